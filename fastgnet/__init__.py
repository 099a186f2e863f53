"""Fast, checked solvers for the nonlinear equations of queueing."""

from __future__ import annotations

import importlib
from typing import Any

from fastgnet._errors import ConvergenceError, FastgnetError, InvalidModelError, UnstableError

__version__ = "0.1.0"
__all__ = ["ConvergenceError", "FastgnetError", "InvalidModelError", "UnstableError"]

_SUBMODULES = (
    *("gnetwork", "mmatrix", "qbd", "mg1", "gm1", "queues", "overflow", "productform"),
    *("learn", "torch", "jit", "dask", "examples", "io", "plot"),
)
_HOMES = {
    "solve": "gnetwork",
    "GNetwork": "gnetwork",
    "SteadyState": "gnetwork",
    "load": "io",
    "save": "io",
}


def __getattr__(name: str) -> Any:
    """Load on first use, so that ``import fastgnet`` costs almost nothing."""
    if name in _SUBMODULES:
        return importlib.import_module(f"fastgnet.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"fastgnet.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'fastgnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, *_HOMES, "__version__"})
