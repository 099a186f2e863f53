"""Kernels that take P⁺ and P⁻ as full matrices, check them as they go, and may factor them."""
