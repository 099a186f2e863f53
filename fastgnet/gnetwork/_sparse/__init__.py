"""Sparse G-networks, in time and memory proportional to their links."""

from fastgnet.gnetwork._sparse.batch import solve
from fastgnet.gnetwork._sparse.derivatives import spectral_radius, vjp
from fastgnet.gnetwork._sparse.model import SparseModel, from_matrices

__all__ = ["SparseModel", "from_matrices", "solve", "spectral_radius", "vjp"]
