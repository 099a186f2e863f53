"""Newton's method on q with an active set, backed by the fixed point on z, which always converges."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inner
from fastgnet_kernels.gnetwork import fixed_point
from fastgnet_kernels.gnetwork.linearised import solve_flows
from fastgnet_kernels.gnetwork.workspace import METHOD, NEWTON, OWN_SLOTS, RESIDUAL, Job

_TURNS = OWN_SLOTS + 5
# Newton's method is only locally convergent, so after this many steps the fixed point takes over.
_MOST_STEPS = 30


@inner
def begin(job: Job, warm: bool) -> None:
    fixed_point.begin(job, True)
    job.state[METHOD], job.state[_TURNS] = NEWTON, 0.0


@inner
def advance(job: Job) -> int:
    state = job.state
    state[_TURNS] += 1
    if state[_TURNS] > _MOST_STEPS:
        return fixed_point.advance(job)
    settled = solve_flows(job, 1.0)
    step = fixed_point.step_size(job.rows)
    fixed_point.accept_t(job.rows)
    # What a step leaves is the product of its changes in q and in λ⁻, each at most `step` of its size.
    estimate = min(step, 16.0 * step * step) if settled and state[RESIDUAL] < 1e-7 + job.tol else math.inf
    return fixed_point.conclude_step(job, step, estimate)
