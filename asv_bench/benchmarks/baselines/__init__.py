"""The programs that fastgnet is timed against. Peers are imported only when they run."""
