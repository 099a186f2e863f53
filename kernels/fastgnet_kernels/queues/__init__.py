"""Kernels for delay distributions."""
