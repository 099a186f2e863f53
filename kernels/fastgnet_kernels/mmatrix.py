"""Entry points of `fastgnet.mmatrix`. Factors live in an array whose rows may be padded."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.linalg import lu, stationary
from fastgnet_kernels.linalg.dense import copy, copy_matrix
from fastgnet_kernels.memory import Array, Matrix, Pointer, block, matrix, pointer
from fastgnet_kernels.vector import LANES, any_lane, first_lanes, lanes_of, load_masked, splat, total, where

DONE = lu.NONSINGULAR
BAD_INPUT = -2


@inner
def _checked_sum(row: Pointer, n: int, skipped: int) -> float:
    """The sum of all entries but one, or NaN if one of them is negative."""
    sums, negative = splat(0.0), lanes_of(0)
    for at in range(0, n, LANES):
        lanes = first_lanes(n - at) & ~(first_lanes(skipped + 1 - at) ^ first_lanes(skipped - at))
        part = where(lanes, load_masked(row, at, first_lanes(n - at)), 0.0)
        sums += part
        negative |= part < 0.0
    return math.nan if any_lane(negative) else total(sums)


@inner
def _all_finite(a: Matrix, rows: int, columns: int) -> bool:
    zero = splat(0.0)
    for row in range(rows):
        for at in range(0, columns, LANES):
            zero += 0.0 * load_masked(a[row], at, first_lanes(columns - at))
    return total(zero) == 0.0


@kernel
def load_and_factor(off_diagonal: Array, row_sums: Array, factors: Array, sums: Array, stop: int) -> int:
    """Check and copy the input, then factor its first `stop` rows. Bad input is left untouched."""
    n = len(row_sums)
    source, target = matrix(pointer(off_diagonal), n), matrix(pointer(factors), factors.shape[1])
    for row in range(n):
        if not (row_sums[row] >= 0.0 and _checked_sum(source[row], n, -1) + row_sums[row] < math.inf):
            return BAD_INPUT
        copy(target[row], source[row], n)
    copy(pointer(sums), pointer(row_sums), n)
    return lu.factor_rows(target, n, pointer(sums), True, lu.block_size(n), 0, stop)


@kernel
def continue_factoring(factors: Array, n: int, sums: Array, start: int, stop: int) -> int:
    a = matrix(pointer(factors), factors.shape[1])
    return lu.factor_rows(a, n, pointer(sums), True, lu.block_size(n), start, stop)


@kernel
def solve_vector(factors: Array, b: Array, x: Array, left: bool) -> bool:
    """Whether the answer is finite."""
    n, a = len(b), matrix(pointer(factors), factors.shape[1])
    copy(pointer(x), pointer(b), n)
    if left:
        lu.solve_left(a, n, pointer(x))
    else:
        lu.solve(a, n, pointer(x))
    return _all_finite(matrix(pointer(x), n), 1, n)


@kernel
def solve_many(factors: Array, n: int, x: Array, left: bool, start: int, stop: int) -> None:
    """Solve in place for some rows of `x` if `left`, else for some columns."""
    a, b = matrix(pointer(factors), factors.shape[1]), matrix(pointer(x), x.shape[1])
    if left:
        lu.solve_rows(a, n, block(b, start, 0), stop - start)
    else:
        lu.solve_columns(a, n, block(b, 0, start), stop - start)


@kernel
def load_chain(chain: Array, factors: Array, sums: Array, slack: float) -> bool:
    """Copy a chain for factoring; false unless it is a stochastic matrix or a generator."""
    n = len(chain)
    source, target = matrix(pointer(chain), n), matrix(pointer(factors), factors.shape[1])
    stochastic = generator = True
    for row in range(n):
        outflow, diagonal = _checked_sum(source[row], n, row), source[row, row]
        stochastic &= diagonal >= -slack and abs(outflow + diagonal - 1.0) <= slack
        generator &= abs(outflow + diagonal) <= slack * outflow < math.inf
        copy(target[row], source[row], n)
    stationary.copy_last_column(target, n, pointer(sums))
    return stochastic or generator


@kernel
def finish_stationary(factors: Array, pi: Array) -> bool:
    return stationary.stationary_from_factors(
        matrix(pointer(factors), factors.shape[1]), len(pi), pointer(pi)
    )


@kernel
def stationary_rescaled(chain: Array, factors: Array, pi: Array) -> bool:
    n, a = len(pi), matrix(pointer(factors), factors.shape[1])
    copy_matrix(a, matrix(pointer(chain), n), n, n)
    return stationary.stationary_rescaled(a, n, pointer(pi))
