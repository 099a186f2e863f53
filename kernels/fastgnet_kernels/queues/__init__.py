"""Single-server queues: their blocks, their steady state, and the distributions of their delays."""
