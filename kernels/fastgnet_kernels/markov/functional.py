"""Linearly convergent iterations for X = Σ blocks[i] Xⁱ. All arrays have rows padded to whole vectors."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.linalg.lu import NONSINGULAR, invert
from fastgnet_kernels.markov.squares import accumulate, assign, multiply, norm
from fastgnet_kernels.memory import Array, Matrix, block, matrix, pointer

DIRECT, INVERTING, SPLITTING = range(3)
# A change this small that no longer shrinks is rounding.
_ROUNDING = 1e-14
DIVERGED = 1e10


@inner
def evaluate(
    value: Matrix, spare: Matrix, blocks: Matrix, count: int, x: Matrix, k: int, tails: Matrix, summed: bool
) -> None:
    """``value = Σ blocks[i] xⁱ`` by Horner's rule. With `summed`, add its inner values to `tails`."""
    if count % 2 == 0:
        value, spare = spare, value
    assign(value, block(blocks, (count - 1) * k, 0), k)
    for at in range(count - 2, -1, -1):
        if summed:
            accumulate(tails, value, 1.0, k)
        assign(spare, block(blocks, at * k, 0), k)
        multiply(spare, value, x, k, True)
        value, spare = spare, value


@inline
def _split(numerator: Matrix, denominator: Matrix, spare: Matrix, count: int, x: Matrix, k: int) -> None:
    """One regular splitting of the series (I - D(z))⁻¹ P(z), whose value at 0 is x.

    `numerator` holds P, with the sign of every term but the first reversed.
    """
    for at in range(1, count):
        term, lower = block(numerator, at * k, 0), block(denominator, (at - 1) * k, 0)
        multiply(spare, block(denominator, at * k, 0), x, k, False)
        accumulate(lower, term, -1.0, k)
        accumulate(lower, spare, 1.0, k)
        assign(term, spare, k)


@kernel
def iterate(
    blocks: Array, denominator: Array, work: Array, form: int, tol: float, errors: Array, changes: Array
) -> int:
    """Improve ``work[0]`` for at most ``len(errors)`` steps, and return how many were taken.

    `work` has four matrices. `changes` carries the last two changes from call to call. SPLITTING
    overwrites `blocks` and `denominator`: see `_split`.
    """
    count, k, width = blocks.shape
    series, space = matrix(pointer(blocks), width), matrix(pointer(work), width)
    x, new, inverse, spare = space, block(space, k, 0), block(space, 2 * k, 0), block(space, 3 * k, 0)
    for step in range(len(errors)):
        if form == DIRECT:
            evaluate(new, spare, series, count, x, k, spare, False)
        else:
            if form == INVERTING:
                evaluate(inverse, spare, block(series, k, 0), count - 1, x, k, spare, False)
            else:
                _split(series, matrix(pointer(denominator), width), spare, count, x, k)
                assign(inverse, matrix(pointer(denominator), width), k)
            for row in range(k):
                inverse[row, row] -= 1.0
            if invert(inverse, k, spare[0], False) != NONSINGULAR:
                inverse[0, 0] = math.nan
            multiply(new, inverse, series, k, False)
        accumulate(x, new, -1.0, k)
        change = norm(x, k)
        assign(x, new, k)
        # What is left is a geometric series, whose ratio the last changes show.
        ratio = max(change / changes[0], changes[0] / changes[1])
        settled = change == 0.0 or changes[0] <= change <= _ROUNDING
        errors[step] = 0.0 if settled else change / (1.0 - ratio) if ratio < 1.0 else 1.0 + change
        changes[0], changes[1] = change, changes[0]
        if not tol < errors[step] < DIVERGED:
            return step + 1
    return len(errors)
