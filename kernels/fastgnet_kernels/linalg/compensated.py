"""Sums that keep their rounding error."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inline
from fastgnet_kernels.vector import Vector, total


@inline
def add_exactly(rounded: Any, remainder: Any, term: Any) -> tuple[Any, Any]:
    """One step of a compensated sum, of floats or of vectors."""
    result = rounded + term
    added = result - rounded
    return result, remainder + ((rounded - (result - added)) + (term - added))


@inline
def shortfall(high: Vector, low: Vector) -> float:
    """What compensated sums in lanes lack of 1, to full relative accuracy."""
    # Parts on a common grid add without rounding.
    coarse = (high + 1024.0) - 1024.0
    return (1.0 - total(coarse)) - total(high - coarse) - total(low)
