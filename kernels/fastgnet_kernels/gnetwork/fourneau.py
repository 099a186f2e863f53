"""Fourneau's iteration, which closes in on q from above and below."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.bound import bound_error, worst_rounding
from fastgnet_kernels.gnetwork.flows import evaluate, mark_fed, relative_gap, set_q
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    CONVERGED,
    EPSILON,
    ERROR_BOUND,
    FOURNEAU,
    ITERATIONS,
    METHOD,
    MU,
    OUT_OF_STEPS,
    OWN,
    RESIDUAL,
    RUNNING,
    STALLED,
    Job,
    Network,
    Q,
    count_step,
)
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.vector import (
    LANES,
    any_lane,
    first_lanes,
    lanes_of,
    largest,
    load,
    load_masked,
    maximum,
    minimum,
    splat,
    store,
)

LOWER, UPPER, _LOW_FLOW, _HIGH_FLOW, _LOW_PLUS, _HIGH_PLUS, _LOW_MINUS, _HIGH_MINUS = range(OWN, OWN + 8)


@inner
def begin(job: Job, warm: bool) -> None:
    rows = job.rows
    job.state[METHOD] = FOURNEAU
    mark_fed(job.network, rows, rows[UPPER], rows[LOWER])
    for at in range(0, rows.stride, LANES):
        store(rows[LOWER], at, 0.0)
        store(rows[_LOW_FLOW], at, 0.0)
        store(rows[_HIGH_FLOW], at, load(rows[UPPER], at) * load(rows[MU], at))


@inline
def _route_both(network: Network, rows: Matrix) -> None:
    """All four products, reading each matrix once."""
    p_plus, p_minus, n = network
    # Larger matrices leave the cache, so they are streamed a few rows at a time.
    top, band = 0, n if n <= 192 else 4
    while top < n:
        for at in range(0, n, LANES):
            lanes = first_lanes(n - at)
            low_plus = high_plus = low_minus = high_minus = splat(0.0)
            if top > 0:
                low_plus, high_plus = load(rows[_LOW_PLUS], at), load(rows[_HIGH_PLUS], at)
                low_minus, high_minus = load(rows[_LOW_MINUS], at), load(rows[_HIGH_MINUS], at)
            for row in range(top, min(top + band, n)):
                low, high = rows[_LOW_FLOW, row], rows[_HIGH_FLOW, row]
                plus, minus = load_masked(p_plus[row], at, lanes), load_masked(p_minus[row], at, lanes)
                low_plus, high_plus = low_plus + low * plus, high_plus + high * plus
                low_minus, high_minus = low_minus + low * minus, high_minus + high * minus
            store(rows[_LOW_PLUS], at, low_plus)
            store(rows[_HIGH_PLUS], at, high_plus)
            store(rows[_LOW_MINUS], at, low_minus)
            store(rows[_HIGH_MINUS], at, high_minus)
        top += band


@inner
def _finish(job: Job) -> None:
    """Take the midpoint, and move the bounds out by what rounding can have moved them in."""
    rows, state = job.rows, job.state
    for at in range(0, rows.stride, LANES):
        set_q(rows, at, 0.5 * (load(rows[LOWER], at) + load(rows[UPPER], at)))
    state[RESIDUAL] = largest(evaluate(job.network, rows))
    condition = bound_error(job, 24).condition[0]
    drift = worst_rounding(job.network.n) * min(condition, state[ITERATIONS])
    half_gap = splat(0.0)
    for at in range(0, rows.stride, LANES):
        q = load(rows[Q], at)
        lower, upper = (
            load(rows[LOWER], at) * (1.0 - drift),
            minimum(load(rows[UPPER], at) * (1.0 + drift), 1.0),
        )
        store(rows[LOWER], at, lower)
        store(rows[UPPER], at, upper)
        half_gap = maximum(half_gap, maximum(upper - q, q - lower))
    if state[ERROR_BOUND] > math.sqrt(EPSILON):
        state[ERROR_BOUND] = min(state[ERROR_BOUND], largest(half_gap) * (1.0 + EPSILON))


@inner
def advance(job: Job) -> int:
    rows = job.rows
    _route_both(job.network, rows)
    gap, moved = splat(0.0), lanes_of(0)
    for at in range(0, rows.stride, LANES):
        mu, arrivals = load(rows[MU], at), load(rows[ARRIVALS_PLUS], at)
        drain = mu + load(rows[ARRIVALS_MINUS], at)
        lower = minimum((arrivals + load(rows[_LOW_PLUS], at)) / (drain + load(rows[_HIGH_MINUS], at)), 1.0)
        upper = minimum((arrivals + load(rows[_HIGH_PLUS], at)) / (drain + load(rows[_LOW_MINUS], at)), 1.0)
        # Rounding is monotone too, so bounds that stop moving have stopped for good.
        moved |= (lower > load(rows[LOWER], at)) | (upper < load(rows[UPPER], at))
        store(rows[LOWER], at, lower)
        store(rows[UPPER], at, upper)
        store(rows[_LOW_FLOW], at, lower * mu)
        store(rows[_HIGH_FLOW], at, upper * mu)
        gap = maximum(gap, relative_gap(lower, upper, drain))
    widest = largest(gap)
    last = count_step(job, widest)
    if max(widest, 0.5 * EPSILON) <= job.tol:
        status = CONVERGED
    elif not any_lane(moved):
        status = STALLED
    elif last:
        status = OUT_OF_STEPS
    else:
        return RUNNING
    _finish(job)
    return status
