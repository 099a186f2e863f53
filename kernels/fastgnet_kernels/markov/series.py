"""Recurrences on power series whose coefficients are matrices."""

from __future__ import annotations

from fastgnet_kernels.compile import kernel
from fastgnet_kernels.linalg.dense import matrix_vector_add
from fastgnet_kernels.linalg.product import product
from fastgnet_kernels.memory import Array, block, matrix, pointer


@kernel
def horner(blocks: Array, x: Array, start: int, stop: int) -> None:
    """``blocks[i] += blocks[i + 1] @ x`` from the top down, counting from the last block but one."""
    count, rows, width = blocks.shape
    series, factor = matrix(pointer(blocks), width), matrix(pointer(x), x.shape[1])
    for at in range(count - 2 - start, count - 2 - stop, -1):
        product(
            block(series, at * rows, 0), block(series, (at + 1) * rows, 0), factor, rows, len(x), width, True
        )


@kernel
def convolve(target: Array, source: Array, weights: Array, lag: int, start: int, stop: int) -> None:
    """``target[:, n] += source[:, n - lag - j] @ weights[-1 - j]``, summed over j, for n from `start` on.

    With a `lag` of 1 the source may be the target, which divides it by a series.
    """
    rows, length, k = source.shape
    count, _, columns = weights.shape
    out, terms = matrix(pointer(target), target.shape[1] * columns), matrix(pointer(source), length * k)
    for n in range(start, stop):
        oldest = n - lag - count + 1
        first, end = max(oldest, 0), min(n - lag + 1, length)
        if first < end:
            factors = block(matrix(pointer(weights), columns), (first - oldest) * k, 0)
            into, recent, depth = block(out, 0, n * columns), block(terms, 0, first * k), (end - first) * k
            if rows > 1 or columns > 1:
                product(into, recent, factors, rows, depth, columns, True)
            else:
                matrix_vector_add(into[0], recent, factors[0], 1, depth)
