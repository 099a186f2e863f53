"""Whole solves for other compiled code, in a workspace that the caller owns."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import formula, inner, kernel
from fastgnet_kernels.gnetwork import auto, newton
from fastgnet_kernels.gnetwork.checks import valid_band
from fastgnet_kernels.gnetwork.gradient import adjoint
from fastgnet_kernels.gnetwork.linearised import INHIBITION
from fastgnet_kernels.gnetwork.transfer import load_rates, load_row, open_job
from fastgnet_kernels.gnetwork.workspace import (
    CONVERGED,
    FLOW,
    HARD,
    INVALID,
    LEAK,
    MINUS,
    OUT_OF_STEPS,
    OUTCOME,
    STALLED,
    Job,
    Network,
    Q,
    carve,
    run_to_end,
    work_length,
)
from fastgnet_kernels.linalg.dense import copy, fill
from fastgnet_kernels.memory import Array, matrix, pointer

needed_length = formula(work_length)


@inner
def solve_loaded(job: Job, warm: bool) -> int:
    """Both stages of ``method="auto"`` on a job whose rates are loaded. Returns a status."""
    if not open_job(job, warm):
        return INVALID
    auto.begin(job, warm)
    status = run_to_end(auto.advance, job)
    if status != HARD:
        return status
    open_job(job, True)
    newton.begin(job, True)
    return run_to_end(newton.advance, job)


@inner
def _fits(p_plus: Array, p_minus: Array, n: int, work: Array) -> bool:
    square = p_plus.shape[0] == n and p_plus.shape[1] == n and p_minus.shape[0] == n and p_minus.shape[1] == n
    return square and n > 0 and len(work) >= needed_length(n, 1)


@kernel
def solve_into(
    mu: Array,
    p_plus: Array,
    p_minus: Array,
    arrivals_plus: Array,
    arrivals_minus: Array,
    q: Array,
    work: Array,
    tol: float,
    warm: bool,
) -> int:
    n, status = len(q), INVALID
    if _fits(p_plus, p_minus, n, work):
        rows, state, square = carve(pointer(work), n)
        network = Network(matrix(pointer(p_plus), n), matrix(pointer(p_minus), n), n)
        load_row(rows, Q, pointer(q), n, False)
        if 0.0 < tol < 1.0 and load_rates(rows, mu, arrivals_plus, arrivals_minus, n):
            status = solve_loaded(
                Job(network, rows, state, square, tol, auto.MAX_ITER, state, 0, False), warm
            )
        # Marks the workspace as holding a solution of this order, for `adjoint_into`.
        state[OUTCOME] = n if status == CONVERGED else 0
        copy(pointer(q), rows[Q], n)
        status = STALLED if status == OUT_OF_STEPS else status
    if status != CONVERGED:
        fill(pointer(q), math.nan, n)
    return status


@kernel
def adjoint_into(p_plus: Array, p_minus: Array, cotangent: Array, out: Array, work: Array) -> int:
    n, status = len(out), INVALID
    if _fits(p_plus, p_minus, n, work) and len(cotangent) == n:
        rows, state, square = carve(pointer(work), n)
        network = Network(matrix(pointer(p_plus), n), matrix(pointer(p_minus), n), n)
        if state[OUTCOME] == n and valid_band(network, rows[LEAK], 0, n):
            copy(rows[INHIBITION], rows[MINUS], rows.stride)
            solved = adjoint(network, rows, square, pointer(cotangent), pointer(out), rows[FLOW])
            status = CONVERGED if solved else STALLED
    if status != CONVERGED:
        fill(pointer(out), math.nan, n)
    return status
