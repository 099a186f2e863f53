"""Scaling studies: how the time, iterations and memory of each method grow with the size of a model."""
