"""Sums that keep their rounding error."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inline


@inline
def add_exactly(rounded: Any, remainder: Any, term: Any) -> tuple[Any, Any]:
    """One step of a compensated sum, of floats or of vectors."""
    result = rounded + term
    added = result - rounded
    return result, remainder + ((rounded - (result - added)) + (term - added))
