"""G-networks with several classes, as plain G-networks with a queue for each class of each queue."""
