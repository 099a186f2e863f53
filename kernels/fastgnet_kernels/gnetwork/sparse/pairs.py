"""Numbers of twice the usual precision, held as the unevaluated sum of two floats."""

from __future__ import annotations

from typing import Any

from numba.core import types
from numba.extending import intrinsic

from fastgnet_kernels.compile import inline
from fastgnet_kernels.linalg.compensated import add_exactly
from fastgnet_kernels.memory import Pointer

Pair = tuple[float, float]


@intrinsic
def _fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(*[types.float64] * 3), lambda _, builder, __, args: builder.fma(*args)


@inline
def add(a: Pair, b: Pair) -> Pair:
    return add_exactly(a[0], a[1] + b[1], b[0])


@inline
def subtract(a: Pair, b: Pair) -> Pair:
    return add(a, (-b[0], -b[1]))


@inline
def rounded(a: Pair) -> Pair:
    """The same number, with the nearest float as its first part."""
    return add((a[0], 0.0), (a[1], 0.0))


@inline
def multiply(a: Pair, b: Pair) -> Pair:
    # Written as a * b, the product could be fused into a later sum, which would hide its rounding.
    high = _fused(a[0], b[0], 0.0)
    return high, _fused(a[0], b[0], -high) + (a[0] * b[1] + a[1] * b[0])


@inline
def divide(a: Pair, b: Pair) -> Pair:
    high = a[0] / b[0]
    # The remainder of a quotient is exact, and the reciprocal need not wait for it.
    rest = _fused(-high, b[0], a[0]) + (a[1] - high * b[1])
    return rounded((high, rest * (1.0 / b[0])))


@inline
def read(source: Pointer, at: int) -> Pair:
    return source[at], source[at + 1]


@inline
def write(target: Pointer, at: int, value: Pair) -> None:
    target[at], target[at + 1] = value
