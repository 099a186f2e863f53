"""The entry points for M-matrices and finite chains, on C-contiguous float64 arrays."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov import factoring
from fastgnet_kernels.markov.factoring import ROWS_PER_CALL
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import row_stride
from fastgnet_kernels.workers import run_slices

_SECONDS_PER_FLOP = 3e-11


def _empty_factors(n: int) -> Array:
    return np.empty((n, row_stride(n) if n % 64 == 0 else n))


def _finish_factoring(factors: Array, n: int, sums: Array, done: int) -> int:
    for start in range(done, n, ROWS_PER_CALL):
        if status := factoring.continue_factoring(factors, n, sums, start):
            return status
    return Status.CONVERGED


def factor(off_diagonal: Array, row_sums: Array, overwrite: bool = False) -> tuple[int, Array]:
    """The status, which may be INVALID or SINGULAR, and the factors. Invalid input is not overwritten."""
    n = len(row_sums)
    factors, sums = off_diagonal if overwrite else _empty_factors(n), np.empty(n)
    status = factoring.load_and_factor(off_diagonal, row_sums, factors, sums)
    return status or _finish_factoring(factors, n, sums, ROWS_PER_CALL), factors


def solve(factors: Array, b: Array, left: bool = False) -> tuple[int, Array]:
    """The status and x, where A x = b or if `left` x A = b. OUT_OF_RANGE means that x is not finite."""
    n = len(factors)
    if b.ndim == 1:
        x = np.empty(n)
        finite = factoring.solve_vector(factors, b, x, left)
    else:
        x = b.copy()
        run_slices(
            lambda start, stop: factoring.solve_many(factors, n, x, left, start, stop),
            b.shape[not left],
            seconds_each=2 * n * n * _SECONDS_PER_FLOP,
            multiple=ROWS_PER_CALL,
        )
        finite = bool(np.isfinite(x).all())
    return Status.CONVERGED if finite else Status.OUT_OF_RANGE, x


def stationary(chain: Array, slack: float) -> tuple[int, Array]:
    """The status and the stationary vector of a stochastic matrix or a generator.

    HARD means that some state has probability zero, by underflow or because it is transient.
    """
    n = len(chain)
    factors, pi = _empty_factors(n), np.empty(n)
    if not factoring.load_chain(chain, factors, pi, slack):
        return Status.INVALID, pi
    factored = not _finish_factoring(factors, n - 1, pi, 0)
    if factored and factoring.finish_stationary(factors, pi) and pi.min() > 1e-290:
        return Status.CONVERGED, pi
    return Status.HARD if factoring.stationary_rescaled(chain, factors, pi) else Status.SINGULAR, pi
