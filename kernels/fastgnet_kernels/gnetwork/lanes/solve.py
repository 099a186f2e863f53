"""Solve a batch eight members at a time: sweeps while they are the cheaper way, then Newton's method.

Each lane decides for itself and stands still once it is done. One that needs more than a few steps,
or whose error cannot be bounded, is left HARD for the careful solver.
"""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork.batch import (
    ARRIVALS_MINUS_STEPS,
    ARRIVALS_PLUS_STEPS,
    MU_STEPS,
    P_MINUS_STEPS,
    P_PLUS_STEPS,
    Q0_STEPS,
    Batch,
    answer_of,
    report_of,
)
from fastgnet_kernels.gnetwork.bound import certify, shape_like_q
from fastgnet_kernels.gnetwork.checks import valid_rates
from fastgnet_kernels.gnetwork.flows import measure, rates, set_q, start
from fastgnet_kernels.gnetwork.lanes.links import (
    BLOCK,
    Links,
    carve_links,
    links_length,
    pack,
    route_block,
    route_lanes,
)
from fastgnet_kernels.gnetwork.lanes.system import (
    PER_MU,
    build,
    carve_system,
    eliminate,
    invert_mu,
    right_side,
    system_length,
)
from fastgnet_kernels.gnetwork.lanes.transfer import OVERHANG, carve_rows, from_lanes, locate, to_lanes
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    CONVERGED,
    EPSILON,
    ERROR_BOUND,
    FLOW,
    HARD,
    IMAGE,
    INVALID,
    ITERATIONS,
    METHODS,
    MINUS,
    MU,
    NEGLIGIBLE,
    NEWTON,
    OUTCOME,
    OWN,
    PLUS,
    REPORT,
    RESIDUAL,
    Q,
)
from fastgnet_kernels.memory import Array, Matrix, as_integers, pointer, stack
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    any_lane,
    lanes_of,
    load,
    log2_roughly,
    minimum,
    splat,
    store,
    where,
)

# Up to here lanes beat one member at a time. Eight networks leave the cache sooner than one does.
LARGEST_ORDER, LARGEST_SHARED_ORDER = 32, 48
_NEWTON_STEPS = 10
_SHAPE_SWEEPS = 40
_OFFSETS = 6 * LANES
_REPORTS = LANES * LANES


def work_length(n: int) -> int:
    return OWN * n * LANES + OVERHANG + LANES + links_length(n) + system_length(n)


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


@inner
def _sweep(links: Links, rows: Matrix, lanes: Mask) -> tuple[Vector, Vector]:
    """A Gauss-Seidel sweep by blocks. Leaves the changes in IMAGE, and returns their size and that of q."""
    change = size = splat(0.0)
    for first in range(0, links.n, BLOCK):
        p0, p1, p2, p3, m0, m1, m2, m3 = route_block(links, first // BLOCK, rows[FLOW])
        for offset in range(BLOCK):
            if first + offset < links.n:
                at = (first + offset) * LANES
                old, drain = load(rows[Q], at), load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at) + m0
                q = where(lanes, minimum((load(rows[ARRIVALS_PLUS], at) + p0) / drain, 1.0), old)
                set_q(rows, at, q)
                store(rows[IMAGE], at, q - old)
                change, size = change + abs(q - old), size + q
            p0, p1, p2, m0, m1, m2 = p1, p2, p3, m1, m2, m3
    return change, size + NEGLIGIBLE


@inner
def _extrapolate(rows: Matrix, lanes: Mask, rate: Vector) -> None:
    """Add the rest of the geometric series wherever q was still rising, as a start for Newton's method."""
    rest = where(lanes & (rate < 0.98), rate / (1.0 - rate), 0.0)
    for at in range(0, rows.stride, LANES):
        rest = where(load(rows[IMAGE], at) >= 0.0, rest, 0.0)
    for at in range(0, rows.stride, LANES):
        set_q(rows, at, minimum(load(rows[Q], at) + rest * load(rows[IMAGE], at), 1.0))


@inner
def _sweep_while_cheap(
    links: Links, rows: Matrix, lanes: Mask, target: Vector, allowed: Vector
) -> tuple[Mask, Vector]:
    """Returns the lanes that seem to have reached `target` within `allowed` sweeps, and the sweeps taken."""
    taken, previous, arrived = splat(0.0), splat(0.0), lanes_of(0)
    lanes &= allowed > 0.0
    while any_lane(lanes):
        moved, size = _sweep(links, rows, lanes)
        taken += where(lanes, 1.0, 0.0)
        change, rate, left = moved / size, minimum(moved / previous, 1.0), allowed - taken
        arrived |= lanes & (2.0 * change * rate <= target)
        # Early rates mislead while customers are still spreading, so a share of the sweeps is a trial.
        too_slow = log2_roughly(change) + left * log2_roughly(rate) > log2_roughly(target)
        quitting = lanes & ~arrived & ((left <= 0.0) | (too_slow & (taken >= 1.5 + 0.1 * allowed)))
        if any_lane(quitting):
            _extrapolate(rows, quitting, rate)
        lanes &= ~arrived & ~quitting
        previous = moved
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
            if newton_steps == 0:
                invert_mu(rows)
            newton_steps += 1
            _newton_step(links, rows, system, active)


@inner
def solve_group(
    links: Links, rows: Matrix, system: Matrix, lanes: Mask, tol: float, sweeps: Vector
) -> tuple[Mask, Vector, Vector, Vector]:
    """Solve from the q in place. Returns the lanes that converged, bounds, residuals and iterations."""
    target, steps, pending = splat(max(tol / 16.0, 4.0 * EPSILON)), splat(0.0), lanes
    for attempt in range(2):
        residual, taken = _iterate(links, rows, system, pending, target, sweeps)
        steps += taken
        if attempt == 0:
            shape_like_q(rows)
        verdict = certify(route_lanes, links, rows, pending & (residual <= target), tol, _SHAPE_SWEEPS, False)
        reachable = tol / verdict.condition - 0.5 * EPSILON
        pending &= (residual <= target) & (verdict.estimate > tol) & (reachable > 0.0)
        if not any_lane(pending):
            break
        target = minimum(reachable, 0.5 * residual)
        start(rows, True)
    return lanes & (verdict.estimate <= tol), verdict.bound, residual, steps


@kernel
def solve_members(inputs: Any, work: Array, first: int, stop: int, with_sweeps: bool) -> None:
    batch = Batch(*inputs)
    n, layout, warm = batch.n, batch.layout, len(batch.q0) > 0
    rows, rest = carve_rows(pointer(work), OWN, n)
    links, rest = carve_links(rest, n)
    system, _ = carve_system(rest, n)
    places, reports = as_integers(stack(_OFFSETS)), stack(_REPORTS)
    for at in range(_OFFSETS):
        places[at] = -1
    plus_places, minus_places = places + 4 * LANES, places + 5 * LANES
    routable, sweeps = lanes_of(0), splat(0.0)
    for group in range(first, stop, LANES):
        moved = locate(plus_places, layout, P_PLUS_STEPS, group, stop)
        if locate(minus_places, layout, P_MINUS_STEPS, group, stop) or moved:
            routable, link_count = pack(
                links, pointer(batch.p_plus), plus_places, pointer(batch.p_minus), minus_places
            )
            sweeps = sweeps_worth_trying(n, link_count) if with_sweeps else splat(0.0)
        for row, values, steps in (
            (MU, batch.mu, MU_STEPS),
            (ARRIVALS_PLUS, batch.arrivals_plus, ARRIVALS_PLUS_STEPS),
            (ARRIVALS_MINUS, batch.arrivals_minus, ARRIVALS_MINUS_STEPS),
        ):
            if locate(places + row * LANES, layout, steps, group, stop):
                to_lanes(rows[row], pointer(values), places + row * LANES, n)
        if warm:
            locate(places + 3 * LANES, layout, Q0_STEPS, group, stop)
            to_lanes(rows[Q], pointer(batch.q0), places + 3 * LANES, n)
        valid = routable & valid_rates(rows, warm)
        start(rows, warm)
        converged, bound, residual, steps_taken = solve_group(links, rows, system, valid, batch.tol, sweeps)

        members, answer = min(LANES, stop - group), answer_of(batch, group)
        for at in range(0, rows.stride, LANES):
            store(rows[PLUS], at, load(rows[PLUS], at) + load(rows[ARRIVALS_PLUS], at))
            store(rows[MINUS], at, load(rows[MINUS], at) + load(rows[ARRIVALS_MINUS], at))
        from_lanes(answer[0], rows[Q], n, members)
        from_lanes(answer[1], rows[PLUS], n, members)
        from_lanes(answer[2], rows[MINUS], n, members)
        store(reports, ERROR_BOUND * LANES, bound)
        store(reports, RESIDUAL * LANES, residual)
        store(reports, ITERATIONS * LANES, steps_taken)
        status = where(converged, CONVERGED, where(valid, HARD, INVALID))
        store(reports, OUTCOME * LANES, status * METHODS + NEWTON)
        from_lanes(report_of(batch, group), reports, REPORT, members)
