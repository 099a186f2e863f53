"""Distributions of the form π(r) = exp(A r + b) / Z(r), and the r that gives them a wanted mean."""
