"""Dense linear algebra shared by every kernel family."""
