"""Training loops for random neural networks."""
