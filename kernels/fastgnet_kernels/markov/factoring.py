"""The kernels of `mmatrix`. Factors live in an array whose rows may be padded."""

from __future__ import annotations

import math

from numba import types

from fastgnet_kernels.compile import MATRIX, VECTOR, inline, inner, kernel, kernel_for
from fastgnet_kernels.linalg import lu, stationary
from fastgnet_kernels.linalg.dense import checked_sum, copy, copy_matrix
from fastgnet_kernels.memory import Array, Matrix, Pointer, block, matrix, pointer, stack
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import (
    LANES,
    first_lanes,
    load_masked,
    splat,
    total,
)

# A multiple of every block size. Larger matrices return to Python this often, for Ctrl-C.
ROWS_PER_CALL = 128


@inner
def _all_finite(a: Matrix, rows: int, columns: int) -> bool:
    zero = splat(0.0)
    for row in range(rows):
        for at in range(0, columns, LANES):
            zero += 0.0 * load_masked(a[row], at, first_lanes(columns - at))
    return total(zero) == 0.0


@inline
def _factor_rows(a: Matrix, n: int, sums: Pointer, start: int) -> int:
    failed = lu.factor_rows(a, n, sums, True, lu.block_size(n), start, min(n, start + ROWS_PER_CALL))
    return Status.CONVERGED if failed == lu.NONSINGULAR else Status.SINGULAR


@inner
def _load_and_factor(off_diagonal: Array, row_sums: Array, factors: Array, sums: Pointer) -> int:
    n = len(row_sums)
    source, target = matrix(pointer(off_diagonal), n), matrix(pointer(factors), factors.shape[1])
    for row in range(n):
        if not (row_sums[row] >= 0.0 and checked_sum(source[row], n) + row_sums[row] < math.inf):
            return Status.INVALID
        copy(target[row], source[row], n)
    copy(sums, pointer(row_sums), n)
    return _factor_rows(target, n, sums, 0)


@kernel
def load_and_factor(off_diagonal: Array, row_sums: Array, factors: Array, sums: Array) -> int:
    """Check and copy the input, then factor its first ROWS_PER_CALL rows. Bad input is left untouched."""
    return _load_and_factor(off_diagonal, row_sums, factors, pointer(sums))


@kernel_for(MATRIX, VECTOR, MATRIX)
def factor_small(off_diagonal: Array, row_sums: Array, factors: Array) -> bool:
    """The whole factorisation into an array of the input's shape; false if anything is amiss."""
    n = len(row_sums)
    fits = 0 < n <= ROWS_PER_CALL and off_diagonal.shape[0] == n and off_diagonal.shape[1] == n
    return (
        fits and _load_and_factor(off_diagonal, row_sums, factors, stack(ROWS_PER_CALL)) == Status.CONVERGED
    )


@kernel
def continue_factoring(factors: Array, n: int, sums: Array, start: int) -> int:
    return _factor_rows(matrix(pointer(factors), factors.shape[1]), n, pointer(sums), start)


@kernel_for(MATRIX, VECTOR, VECTOR, types.boolean)
def solve_vector(factors: Array, b: Array, x: Array, left: bool) -> bool:
    """Whether `b` has the right length and the answer is finite."""
    n, a = len(x), matrix(pointer(factors), factors.shape[1])
    if len(b) != n:
        return False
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
        diagonal = source[row, row]
        outflow = checked_sum(source[row], row) + checked_sum(source[row] + (row + 1), n - row - 1)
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
