"""One small network with default options, in a single call with no workspace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types

from fastgnet_kernels.compile import MATRIX, VECTOR, inline, kernel_for
from fastgnet_kernels.gnetwork import auto, newton
from fastgnet_kernels.gnetwork.linearised import bound_sharply
from fastgnet_kernels.gnetwork.transfer import load_rates, load_row, open_job, unload
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    INVALID,
    ITERATIONS,
    MU,
    REPORT,
    Job,
    Network,
    Q,
    carve,
    run_to_end,
    work_length,
)
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, Pointer, matrix, pointer, stack

LARGEST_ORDER = 192
LARGEST_HARD_ORDER = 64
_WORK = work_length(LARGEST_ORDER, 0)
_HARD_WORK = work_length(LARGEST_HARD_ORDER, 1)
_ARGUMENTS = VECTOR, MATRIX, MATRIX, VECTOR, VECTOR, VECTOR, types.float64


@inline
def _solve(
    begin: Callable[[Job, bool], None],
    advance: Callable[[Job], int],
    inputs: Any,
    work: Pointer,
    warm: bool,
    done: float,
) -> tuple[Job, int]:
    mu, p_plus, p_minus, arrivals_plus, arrivals_minus, out, tol = inputs
    n = len(p_plus)
    rows, state, square = carve(work, n)
    network = Network(matrix(pointer(p_plus), n), matrix(pointer(p_minus), n), n)
    job = Job(network, rows, state, square, tol, auto.MAX_ITER, state, 0, False)
    if warm:
        load_row(rows, Q, pointer(out), n, False)
    if not (
        0.0 < tol < 1.0 and load_rates(rows, mu, arrivals_plus, arrivals_minus, n) and open_job(job, warm)
    ):
        return job, INVALID
    state[ITERATIONS] = done
    begin(job, warm)
    return job, run_to_end(advance, job)


@inline
def _unload(job: Job, status: int, out: Array) -> None:
    n = job.network.n
    unload(job, status, matrix(pointer(out), n), pointer(out) + 3 * n)
    for place, row in enumerate((ARRIVALS_PLUS, ARRIVALS_MINUS, MU)):
        copy(pointer(out) + ((3 + place) * n + REPORT), job.rows[row], n)


@kernel_for(*_ARGUMENTS, types.boolean)
def solve_small(
    mu: Array,
    p_plus: Array,
    p_minus: Array,
    arrivals_plus: Array,
    arrivals_minus: Array,
    out: Array,
    tol: float,
    warm: bool,
) -> int:
    """Fill `out` with q, λ⁺, λ⁻, the report, Λ⁺, Λ⁻ and μ. If `warm`, it holds the first q."""
    n = len(p_plus)
    if not (0 < n <= LARGEST_ORDER and p_plus.shape[1] == p_minus.shape[0] == p_minus.shape[1] == n):
        return INVALID
    inputs = mu, p_plus, p_minus, arrivals_plus, arrivals_minus, out, tol
    job, status = _solve(auto.begin, auto.advance, inputs, stack(_WORK), warm, 0.0)
    if status != INVALID:
        _unload(job, status, out)
    return status


@kernel_for(*_ARGUMENTS)
def finish_small(
    mu: Array,
    p_plus: Array,
    p_minus: Array,
    arrivals_plus: Array,
    arrivals_minus: Array,
    out: Array,
    tol: float,
) -> int:
    """Newton's method on what `solve_small` left HARD. It is apart so that easy networks never compile it."""
    inputs, done = (
        (mu, p_plus, p_minus, arrivals_plus, arrivals_minus, out, tol),
        out[3 * len(p_plus) + ITERATIONS],
    )
    job, status = _solve(newton.begin, newton.advance, inputs, stack(_HARD_WORK), True, done)
    bound_sharply(job)
    _unload(job, status, out)
    return status
