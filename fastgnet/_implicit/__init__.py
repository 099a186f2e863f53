"""What the PyTorch and JAX fronts share: each solver as an implicit equation, on NumPy arrays."""
