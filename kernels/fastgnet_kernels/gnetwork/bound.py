"""Error bounds from the residual, which hold whatever method found q.

With D = μ + λ⁻, a change e in q moves the right side F by at most e M to first order, where
M[j, i] = μ[j] (P⁺[j, i] + F[i] P⁻[j, i]) / D[i]. Take a shape v whose margin v - v M is positive. F then maps
the box q ± c v into itself once c times the margin covers the residual, the rounding in it and the
second-order term, so the box holds the solution. The shape q itself usually serves, at no cost;
otherwise v ← q + v M is iterated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.checks import row_slack
from fastgnet_kernels.gnetwork.flows import rates, route, significant
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    EPSILON,
    ERROR_BOUND,
    FLOW,
    HAS_SHAPE,
    IMAGE,
    LEAK,
    MINUS,
    MU,
    PLUS,
    SHAPE,
    SHAPE_MINUS,
    SHAPE_PLUS,
    Job,
    Q,
)
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    any_lane,
    first_lanes,
    largest,
    load,
    maximum,
    smallest,
    splat,
    store,
    total,
    where,
)

# Covers the queues that are too close to underflow to be judged.
_FLOOR = 1e-40
MILD = 4.0


class Verdict(NamedTuple):
    """Each is infinite where the shape proves nothing."""

    # Bounds the ratio of the relative error to the relative residual.
    condition: Vector
    # The largest relative error if rounding is typical, which is what `tol` is compared with.
    estimate: Vector
    # The largest absolute error if rounding is at its worst.
    bound: Vector


@inline
def worst_rounding(terms: int) -> float:
    """The relative error of F from sums of `terms` flows, and from rows that count as summing to 1."""
    return (terms + 4) * EPSILON + row_slack(terms)


@inline
def clear_excess(tol: float) -> float:
    """An overload by this share cannot be undone by an error of `tol`."""
    return 1e-8 + 16.0 * tol


@inline
def roles(rows: Matrix, at: int, excess: float) -> tuple[Mask, Mask]:
    """The queues whose error matters, and those saturated by more than `excess`, which have none."""
    arriving, drain = rates(rows, at)
    q = load(rows[Q], at)
    pinned = (q >= 1.0) & (arriving > drain * (1.0 + excess))
    return significant(maximum(q, load(rows[IMAGE], at)), drain) & ~pinned, pinned


@inline
def _over_queues(value: Vector, one_network: bool) -> Vector:
    return splat(largest(value)) if one_network else value


@inner
def judge(rows: Matrix, rounding: float, excess: float, one_network: bool) -> Verdict:
    """What SHAPE proves about q. IMAGE and the flows must belong to q."""
    spread = reach = gain = defect = curvature = closeness = splat(0.0)
    for at in range(0, rows.stride, LANES):
        free, pinned = roles(rows, at, excess)
        arriving, drain = rates(rows, at)
        q, image, shape = load(rows[Q], at), load(rows[IMAGE], at), load(rows[SHAPE], at)
        inhibition = load(rows[SHAPE_MINUS], at)
        margin = shape * drain - load(rows[SHAPE_PLUS], at) - image * inhibition
        per_margin = where(free, 1.0 / margin, 0.0)
        unproved = free & ~((margin > 0.0) & (q > 0.0) & (per_margin < math.inf))
        gain = maximum(where(unproved, math.inf, maximum(q, image) * drain * per_margin), gain)
        defect = maximum(abs(image - q) * drain * per_margin, defect)
        curvature = maximum(inhibition * shape * per_margin, curvature)
        spread = maximum(where(free | pinned, shape / q, 0.0), spread)
        reach = maximum(shape, reach)
        if any_lane(pinned):
            closeness = maximum(where(pinned, drain / (arriving - drain), 0.0), closeness)
    spread, gain = _over_queues(spread, one_network), _over_queues(gain, one_network)
    defect = _over_queues(defect, one_network)
    condition = where(gain < math.inf, spread * gain, math.inf)
    radius = 2.0 * (defect + rounding * gain)
    proved = radius * _over_queues(curvature, one_network) + rounding * condition <= 0.5
    proved &= 4.0 * (radius * spread + rounding) * _over_queues(closeness, one_network) <= 1.0
    proved &= radius * spread <= 0.25
    estimate = where(proved, spread * defect + 0.5 * EPSILON * condition, math.inf)
    return Verdict(
        condition, estimate, where(proved, radius * _over_queues(reach, one_network) + _FLOOR, math.inf)
    )


@inner
def judge_quickly(rows: Matrix, residual: Vector, rounding: float) -> Verdict:
    """`judge` for the shape q in lanes, without a division: it asks only if the condition is at most MILD."""
    mild, reach = residual <= 1e-4, splat(0.0)
    for at in range(0, rows.stride, LANES):
        q, image, drain = load(rows[Q], at), load(rows[IMAGE], at), rates(rows, at)[1]
        margin = q * drain - load(rows[PLUS], at) - image * load(rows[MINUS], at)
        mild &= maximum(q, image) * drain <= MILD * margin
        reach = maximum(q, reach)
    condition = where(mild, MILD, math.inf)
    bound = where(mild, 2.0 * MILD * (residual + rounding) * reach + _FLOOR, math.inf)
    return Verdict(condition, condition * (residual + 0.5 * EPSILON), bound)


@inner
def shape_like_q(rows: Matrix) -> None:
    for at in range(0, rows.stride, LANES):
        store(rows[SHAPE], at, load(rows[Q], at))
        store(rows[SHAPE_PLUS], at, load(rows[PLUS], at))
        store(rows[SHAPE_MINUS], at, load(rows[MINUS], at))


@inner
def grow_shape(rows: Matrix, lanes: Mask, excess: float) -> Vector:
    """v ← q + v M in the given lanes, and FLOW ← v μ. Returns max v / q, a floor of the condition."""
    spread = splat(0.0)
    for at in range(0, rows.stride, LANES):
        free, _ = roles(rows, at, excess)
        q = load(rows[Q], at)
        passed_on = load(rows[SHAPE_PLUS], at) + load(rows[IMAGE], at) * load(rows[SHAPE_MINUS], at)
        shape = where(lanes, where(free, q + passed_on / rates(rows, at)[1], 0.0), load(rows[SHAPE], at))
        store(rows[SHAPE], at, shape)
        store(rows[FLOW], at, shape * load(rows[MU], at))
        spread = maximum(where(free, shape / q, 0.0), spread)
    return spread


@inner
def certify(
    router: Callable[..., None],
    network: Any,
    rows: Matrix,
    lanes: Mask,
    tol: float,
    sweeps: int,
    one_network: bool,
) -> Verdict:
    """Improve SHAPE, for at most `sweeps` passes, until `tol` is within reach. FLOW is overwritten."""
    rounding, excess = worst_rounding(network.n), clear_excess(tol)
    # Residuals of a few roundings cannot be improved on.
    wanted = max(min(tol / (4.0 * EPSILON), 1e4), 64.0)
    while True:
        verdict = judge(rows, rounding, excess, one_network)
        lanes &= ~(verdict.condition <= wanted) & ~(verdict.estimate <= tol)
        if sweeps == 0 or not any_lane(lanes):
            return verdict
        spread = _over_queues(grow_shape(rows, lanes, excess), one_network)
        router(network, rows[FLOW], rows[SHAPE_PLUS], rows[SHAPE_MINUS])
        lanes &= verdict.condition > 1.5 * spread
        sweeps -= 1


@inner
def balance_bound(rows: Matrix, n: int, rounding: float) -> float:
    """A cruder bound that holds far from the solution too: Σ (μ d + λ⁻) |error| ≤ Σ D |F - q|."""
    imbalance, weakest = splat(0.0), splat(math.inf)
    for at in range(0, rows.stride, LANES):
        image, lanes = load(rows[IMAGE], at), first_lanes(n - at)
        imbalance += rates(rows, at)[1] * (abs(image - load(rows[Q], at)) + rounding * image)
        leaving = load(rows[MU], at) * maximum(load(rows[LEAK], at) - rounding, 0.0)
        loss = leaving + load(rows[ARRIVALS_MINUS], at) + load(rows[MINUS], at)
        weakest = where(lanes & (loss < weakest), loss, weakest)
    bound = (1.0 + 4.0 * rounding) * total(imbalance) / smallest(weakest) + _FLOOR
    return bound if bound < 1.0 else 1.0


@inner
def bound_error(job: Job, sweeps: int) -> Verdict:
    """Set the job's ERROR_BOUND. IMAGE and the flows must belong to q."""
    if not job.state[HAS_SHAPE]:
        shape_like_q(job.rows)
        job.state[HAS_SHAPE] = True
    verdict = certify(route, job.network, job.rows, first_lanes(LANES), job.tol, sweeps, True)
    bound, n = verdict.bound[0], job.network.n
    job.state[ERROR_BOUND] = bound if bound < 1.0 else balance_bound(job.rows, n, worst_rounding(n))
    return verdict
