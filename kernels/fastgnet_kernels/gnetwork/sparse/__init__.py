"""Kernels for one sparse G-network. Each takes a range, so that Python can pause or share the work."""
