"""One small network with default options, in a single call with no workspace."""

from __future__ import annotations

from numba import types

from fastgnet_kernels.compile import MATRIX, VECTOR, kernel_for
from fastgnet_kernels.gnetwork import auto
from fastgnet_kernels.gnetwork.transfer import load_rates, load_row, open_job, unload
from fastgnet_kernels.gnetwork.workspace import (
    CONVERGED,
    MU,
    REPORT,
    RUNNING,
    Job,
    Network,
    Q,
    carve,
    work_length,
)
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, matrix, pointer, stack

LARGEST_ORDER = 192
_WORK = work_length(LARGEST_ORDER, 0)


@kernel_for(VECTOR, MATRIX, MATRIX, VECTOR, VECTOR, VECTOR, types.float64, types.boolean)
def solve_small(
    mu: Array,
    p_plus: Array,
    p_minus: Array,
    arrivals_plus: Array,
    arrivals_minus: Array,
    out: Array,
    tol: float,
    warm: bool,
) -> bool:
    """Fill `out` with q, λ⁺, λ⁻, the report and μ. If `warm`, it holds the first q on entry.

    False for bad input and for hard networks alike: the general path deals with both.
    """
    n = len(p_plus)
    if not (
        0 < n <= LARGEST_ORDER and p_plus.shape[1] == n and p_minus.shape[0] == n and p_minus.shape[1] == n
    ):
        return False
    rows, state, square = carve(stack(_WORK), n)
    network = Network(matrix(pointer(p_plus), n), matrix(pointer(p_minus), n), n)
    job = Job(network, rows, state, square, tol, auto.MAX_ITER, state, 0, False)
    if warm:
        load_row(rows, Q, pointer(out), n, False)
    if not (
        0.0 < tol < 1.0 and load_rates(rows, mu, arrivals_plus, arrivals_minus, n) and open_job(job, warm)
    ):
        return False
    auto.begin(job, warm)
    status = RUNNING
    while status == RUNNING:
        status = auto.advance(job)
    unload(job, status, matrix(pointer(out), n), pointer(out) + 3 * n)
    copy(pointer(out) + (3 * n + REPORT), rows[MU], n)
    return status == CONVERGED
