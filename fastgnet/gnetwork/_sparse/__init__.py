"""Sparse G-networks, in time and memory proportional to their links.

The modules load on first use, which spares a program with only dense networks their import time.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastgnet.gnetwork._sparse.batch import solve
    from fastgnet.gnetwork._sparse.derivatives import spectral_radius, vjp
    from fastgnet.gnetwork._sparse.model import SparseModel, from_matrices

__all__ = ["SparseModel", "from_matrices", "solve", "spectral_radius", "vjp"]
_HOMES = {
    "SparseModel": "model",
    "from_matrices": "model",
    "solve": "batch",
    "spectral_radius": "derivatives",
    "vjp": "derivatives",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
