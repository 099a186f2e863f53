"""Solve eight networks in lanes: sweeps while they are the cheaper way, then Newton's method.

Each lane decides for itself and stands still once it is done, so none depends on its neighbours.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.bound import MILD, certify, judge_quickly, shape_like_q, worst_rounding
from fastgnet_kernels.gnetwork.flows import measure, rates, set_q, start
from fastgnet_kernels.gnetwork.lanes.links import (
    BLOCK,
    Links,
    route_block,
    route_lanes,
)
from fastgnet_kernels.gnetwork.lanes.system import (
    PER_MU,
    build,
    eliminate,
    right_side,
)
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    EPSILON,
    FLOW,
    IMAGE,
    MINUS,
    MU,
    NEGLIGIBLE,
    PLUS,
    Q,
)
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    any_lane,
    lanes_of,
    load,
    log2_roughly,
    maximum,
    minimum,
    splat,
    store,
    where,
)

_NEWTON_STEPS = 10
_SHAPE_SWEEPS = 40


@inline
def sweeps_worth_trying(n: int, link_count: Vector) -> Vector:
    """How many sweeps cost as much as a solve by Newton's method."""
    sweep = 2.0 * link_count + 8.0 * n
    return 3.0 + 2.5 * (n * n * (0.45 * n + 4.0) + 2.0 * link_count) / sweep


@inner
def _newton_step(links: Links, rows: Matrix, system: Matrix, lanes: Mask) -> None:
    build(system, links, rows, True)
    for queue in range(links.n):
        at = queue * LANES
        store(right_side(system, queue), 0, rates(rows, at)[1] * (load(rows[IMAGE], at) - load(rows[Q], at)))
    eliminate(system)
    for queue in range(links.n):
        at = queue * LANES
        q, image = load(rows[Q], at), load(rows[IMAGE], at)
        moved = q + load(right_side(system, queue), 0) * load(rows[PER_MU], at)
        moved = where(image < 1.0, minimum(where(moved >= 0.0, moved, 0.0625 * image), 1.0), 1.0)
        set_q(rows, at, where(lanes, moved, q))


@inline
def _sweep(links: Links, rows: Matrix, lanes: Mask) -> tuple[Vector, Vector, Vector]:
    """A Gauss-Seidel sweep by blocks, which leaves its changes in IMAGE.

    Returns the sums of the changes, of their sizes and of q.
    """
    rise = moved = size = splat(0.0)
    for first in range(0, links.n, BLOCK):
        p0, p1, p2, p3, m0, m1, m2, m3 = route_block(links, first // BLOCK, rows[FLOW])
        for offset in range(BLOCK):
            if first + offset < links.n:
                at = (first + offset) * LANES
                old, drain = load(rows[Q], at), load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at) + m0
                q = where(lanes, minimum((load(rows[ARRIVALS_PLUS], at) + p0) / drain, 1.0), old)
                set_q(rows, at, q)
                store(rows[IMAGE], at, q - old)
                rise, moved, size = rise + (q - old), moved + abs(q - old), size + q
            p0, p1, p2, m0, m1, m2 = p1, p2, p3, m1, m2, m3
    return rise, moved, size + NEGLIGIBLE


@inline
def _extrapolate(rows: Matrix, lanes: Mask, rate: Vector) -> None:
    """Add the rest of a geometric series of changes."""
    rest = where(lanes, rate / (1.0 - rate), 0.0)
    for at in range(0, rows.stride, LANES):
        q = load(rows[Q], at)
        set_q(rows, at, where(q < 1.0, minimum(maximum(q + rest * load(rows[IMAGE], at), 0.5 * q), 1.0), q))


@inner
def _sweep_while_cheap(
    links: Links, rows: Matrix, lanes: Mask, target: Vector, allowed: Vector
) -> tuple[Mask, Vector]:
    """Returns the lanes that seem to have reached `target` within `allowed` sweeps, and the sweeps taken."""
    taken, previous, last_rise, rate, arrived, count = (
        splat(0.0),
        splat(0.0),
        splat(0.0),
        splat(1.0),
        lanes_of(0),
        0,
    )
    lanes &= allowed > 0.0
    while any_lane(lanes):
        rise, moved, size = _sweep(links, rows, lanes)
        taken, count = taken + where(lanes, 1.0, 0.0), count + 1
        if count < 4 or count & 1:
            rate = minimum(moved / previous, 1.0)
        change, left = moved / size, allowed - taken
        arrived |= lanes & (1.5 * change * rate <= target)
        # Early rates mislead while customers are still spreading, so a share of the sweeps is a trial.
        too_slow = log2_roughly(change) + left * log2_roughly(rate) > log2_roughly(target)
        quitting = (left <= 0.0) | (too_slow & (taken >= 1.5 + 0.1 * allowed))
        if count & 1 and count > 1:
            # Changes that keep one sign come from the slowest error alone.
            steady = lanes & ~arrived & (abs(rise) > 0.9 * moved) & (rate < 0.98)
            if any_lane(steady):
                _extrapolate(rows, steady, where(rise * last_rise > 0.0, rate, -rate))
        lanes &= ~arrived & ~quitting
        previous, last_rise = moved, rise
    return arrived, taken


@inner
def _iterate(
    links: Links, rows: Matrix, system: Matrix, active: Mask, target: Vector, sweeps: Vector
) -> tuple[Vector, Vector]:
    """Bring the residual of the active lanes down to `target`. Returns residuals and steps taken."""
    sweeping, steps, newton_steps = active, splat(0.0), 0
    while True:
        if any_lane(sweeping):
            sweeping, taken = _sweep_while_cheap(links, rows, sweeping, target, sweeps - steps)
            steps += taken
        route_lanes(links, rows[FLOW], rows[PLUS], rows[MINUS])
        residual = measure(rows)
        active &= residual > target
        sweeping &= active
        if not any_lane(active) or newton_steps == _NEWTON_STEPS:
            return residual, steps
        if not any_lane(sweeping):
            steps += where(active, 1.0, 0.0)
            newton_steps += 1
            _newton_step(links, rows, system, active)


@inner
def solve_group(
    links: Links, rows: Matrix, system: Matrix, lanes: Mask, tol: float, sweeps: Vector
) -> tuple[Mask, Vector, Vector, Vector]:
    """Solve from the q in place, given PER_MU. Returns converged lanes, bounds, residuals and iterations."""
    target = splat(max(tol / MILD - EPSILON, 4.0 * EPSILON))
    residual, steps = _iterate(links, rows, system, lanes, target, sweeps)
    quick = judge_quickly(rows, residual, worst_rounding(links.n))
    proved = lanes & (quick.estimate <= tol)
    pending = lanes & ~proved & (residual <= target)
    if not any_lane(pending):
        return proved, quick.bound, residual, steps
    shape_like_q(rows)
    verdict = certify(route_lanes, links, rows, pending, tol, _SHAPE_SWEEPS, False)
    reachable = tol / verdict.condition - 0.5 * EPSILON
    again = pending & (verdict.estimate > tol) & (reachable > 0.0)
    if any_lane(again):
        start(rows, True)
        residual, taken = _iterate(links, rows, system, again, minimum(reachable, 0.5 * residual), sweeps)
        steps += taken
        verdict = certify(route_lanes, links, rows, again, tol, _SHAPE_SWEEPS, False)
    converged = proved | (pending & (verdict.estimate <= tol))
    return converged, where(proved, quick.bound, verdict.bound), residual, steps
