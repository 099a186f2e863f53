"""The two iterations of Meini and Nesti on z = 1 + λ⁻ / μ.

T(z) solves the Jackson network with the negative flows held at z, and returns the negative flows that
result. Here that network may saturate, which extends T to overloaded G-networks and leaves it
decreasing: from z = 1 the iterates still alternate around the solution.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inner
from fastgnet_kernels.gnetwork.flows import evaluate, rates, relative_gap
from fastgnet_kernels.gnetwork.linearised import (
    FREE,
    INHIBITION,
    PREVIOUS,
    SOLUTION,
    SUMS,
    prepare,
    solve_flows,
)
from fastgnet_kernels.gnetwork.workspace import (
    CONVERGED,
    EPSILON,
    FIXED_POINT,
    ITERATIONS,
    METHOD,
    MINUS,
    NEWTON_Z,
    OUT_OF_STEPS,
    OWN_SLOTS,
    RESIDUAL,
    RUNNING,
    STALLED,
    Job,
    Q,
    count_step,
)
from fastgnet_kernels.linalg import lu
from fastgnet_kernels.memory import Matrix, block
from fastgnet_kernels.vector import LANES, first_lanes, largest, load, load_masked, maximum, splat, store

LAST_STEP, _BEST, _IDLE, _REVISIONS, _SOLVES = range(OWN_SLOTS, OWN_SLOTS + 5)
# Steps in a row that set no record, once they are down to rounding, before giving up.
_MOST_IDLE = 6
_ROUNDING_LEVEL = 1e-11


@inner
def restart(job: Job, warm: bool) -> None:
    """Take z from the current q, or z = 1."""
    rows, state = job.rows, job.state
    state[RESIDUAL] = largest(evaluate(job.network, rows))
    state[LAST_STEP] = state[_BEST] = math.inf
    state[_IDLE] = state[_REVISIONS] = state[_SOLVES] = 0.0
    for at in range(0, rows.stride, LANES):
        store(rows[INHIBITION], at, load(rows[MINUS], at) if warm else splat(0.0))
        store(rows[PREVIOUS], at, load(rows[Q], at))


@inner
def step_size(rows: Matrix) -> float:
    """The largest relative change in q since the last call."""
    change = splat(0.0)
    for at in range(0, rows.stride, LANES):
        q = load(rows[Q], at)
        change = maximum(change, relative_gap(q, load(rows[PREVIOUS], at), rates(rows, at)[1]))
        store(rows[PREVIOUS], at, q)
    return largest(change)


@inner
def conclude_step(job: Job, step: float, estimate: float) -> int:
    state = job.state
    last = count_step(job, step)
    state[_IDLE] = 0.0 if step < state[_BEST] else state[_IDLE] + 1.0
    state[LAST_STEP], state[_BEST] = step, min(step, state[_BEST])
    if max(estimate, 0.5 * EPSILON) <= job.tol:
        return CONVERGED
    if state[_IDLE] >= _MOST_IDLE and step < _ROUNDING_LEVEL:
        return STALLED
    return OUT_OF_STEPS if last else RUNNING


@inner
def _apply_t(job: Job) -> tuple[int, float]:
    """One factorisation towards T(z). Returns a status, and the step once T(z) is in MINUS, else -1."""
    state = job.state
    if not solve_flows(job, 0.0):
        state[_REVISIONS] += 1
        return STALLED if state[_REVISIONS] > 4 * job.network.n + 16 else RUNNING, -1.0
    state[_REVISIONS] = 0.0
    state[_SOLVES] += 1
    step = step_size(job.rows)
    if state[_SOLVES] == 1:
        # This step is measured from the start, which is no iterate and brackets nothing.
        return conclude_step(job, max(step, state[RESIDUAL]), math.inf), step
    return conclude_step(job, step, step), step


@inner
def accept_t(rows: Matrix) -> None:
    for at in range(0, rows.stride, LANES):
        store(rows[INHIBITION], at, load(rows[MINUS], at))


@inner
def begin(job: Job, warm: bool) -> None:
    job.state[METHOD] = FIXED_POINT
    prepare(job)
    restart(job, warm)


@inner
def advance(job: Job) -> int:
    status, step = _apply_t(job)
    if step >= 0.0:
        accept_t(job.rows)
    return status


@inner
def begin_newton_z(job: Job, warm: bool) -> None:
    begin(job, warm)
    job.state[METHOD] = NEWTON_Z


@inner
def _newton_update(job: Job) -> bool:
    """Solve δ (I - T′) = T(z) - z in units of λ⁻, where -T′ = diag(q) K⁻¹ P⁻ and K is still factored."""
    (_, p_minus, n), rows = job.network, job.rows
    derivative = block(job.square, n, 0)
    for row in range(n):
        for at in range(0, n, LANES):
            store(derivative[row], at, rows[FREE, row] * load_masked(p_minus[row], at, first_lanes(n - at)))
    lu.solve_columns(job.square, n, derivative, n)
    for row in range(n):
        for at in range(0, n, LANES):
            store(derivative[row], at, -rows[Q, row] * load(derivative[row], at))
        derivative[row, row] -= 1.0
    if lu.factor(derivative, n, rows[SUMS], False) != lu.NONSINGULAR:
        return False
    for at in range(0, rows.stride, LANES):
        store(rows[SOLUTION], at, load(rows[MINUS], at) - load(rows[INHIBITION], at))
    lu.solve_left(derivative, n, rows[SOLUTION])
    for at in range(0, rows.stride, LANES):
        moved = load(rows[INHIBITION], at) + load(rows[SOLUTION], at)
        store(rows[INHIBITION], at, maximum(moved, load(rows[MINUS], at) / 16.0))
    return True


@inner
def advance_newton_z(job: Job) -> int:
    """Newton's steps start from T(T(1)). Wherever one sets no record, a plain step follows."""
    state = job.state
    status, step = _apply_t(job)
    if status == RUNNING and step >= 0.0:
        promising = (
            state[_SOLVES] > 2 and state[_IDLE] == 0.0 and state[ITERATIONS] < 60 and step > _ROUNDING_LEVEL
        )
        if not (promising and _newton_update(job)):
            accept_t(job.rows)
    return status
