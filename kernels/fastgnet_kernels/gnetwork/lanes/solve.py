"""Solve a batch eight members at a time: the head in one pass, and the core by sweeps or Newton's method.

A member that proves hard leaves the tile as HARD, and one whose head piles up too much rounding as DEFERRED.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.gnetwork import pace, sweeps
from fastgnet_kernels.gnetwork.batch import Input, answer_of, batch_of, report_of, valid_rates
from fastgnet_kernels.gnetwork.bound import CLEAR_OVERLOAD, FLOOR, MILD, most_growth
from fastgnet_kernels.gnetwork.equation import busy, fold_flows, measure, rates, set_q, significant, start
from fastgnet_kernels.gnetwork.lanes import rough
from fastgnet_kernels.gnetwork.lanes.blocks import route
from fastgnet_kernels.gnetwork.lanes.plan import links_of, stage_at
from fastgnet_kernels.gnetwork.lanes.relax import relax
from fastgnet_kernels.gnetwork.lanes.stack import pack
from fastgnet_kernels.gnetwork.lanes.system import (
    LARGEST_FACTORED_ORDER,
    PER_MU,
    build,
    eliminate,
    factoring_cost,
    invert_mu,
    right_side,
)
from fastgnet_kernels.gnetwork.lanes.tile import SPARE_OFFSETS, Core, Tile, carve_tile, has_moved, offsets_of
from fastgnet_kernels.gnetwork.lanes.transfer import (
    consecutive,
    from_lanes,
    in_own_order,
    load_lanes,
    to_lanes,
)
from fastgnet_kernels.gnetwork.workspace import (
    EPSILON,
    REPORT,
    Gauge,
    Method,
    Row,
    every_lane,
    get,
    lanes_where,
    open_job,
    put,
    put_all,
)
from fastgnet_kernels.linalg.dense import fill
from fastgnet_kernels.memory import Array, as_indices, pointer, stack
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    any_lane,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

_MOST_NEWTON_STEPS = 10
# Newton's step from this residual leaves only rounding.
_LAST_NEWTON_RESIDUAL = 1e-8
# Sweeps in lanes are so cheap that waiting for this many beats a member's own factors.
_PATIENCE = 200.0
_MOST_RELAXED_SWEEPS = 60.0
# Balanced sweeps need about this many where Gauss-Seidel's were too slow.
_LEAST_PATIENCE = 30.0


@inner
def _solve_head(tile: Tile) -> tuple[Vector, Vector]:
    """Returns the roundings that can pile up in any q, and the largest q."""
    rows, growth, reach = tile.job.rows, splat(1.0), splat(0.0)
    for level in range(tile.levels + 1):
        stage, links, share = stage_at(tile.plan, level), links_of(tile.plan, level), splat(0.0)
        first, stop = stage.start * LANES, stage.stop * LANES
        if links.blocks:
            route(links, rows[Row.FLOW], rows[Row.PLUS], rows[Row.MINUS], every_lane())
        else:
            fill(rows[Row.PLUS] + first, 0.0, stop - first)
            fill(rows[Row.MINUS] + first, 0.0, stop - first)
        for at in range(first, stop if level < tile.levels else first, LANES):
            arriving, drain = rates(rows, at)
            q = busy(arriving, drain)
            set_q(rows, at, q)
            reach = maximum(q, reach)
            if level:
                passed_on = load(rows[Row.PLUS], at) / arriving + load(rows[Row.MINUS], at) / drain
                share = maximum(
                    where(significant(q, drain) & (arriving <= CLEAR_OVERLOAD * drain), passed_on, 0.0), share
                )
        growth = maximum(1.0 + share * growth, growth)
    return growth, reach


@inner
def _sweep(core: Core, lanes: Mask, target: float) -> None:
    job, state, running = core.job, core.job.state, any_lane(lanes)
    sweeps.begin(job, lanes, target)
    while running:
        if state.rough:
            rough.route(job, core.links, core.rough)
        else:
            plus, minus = job.rows[state.destination], job.rows[state.destination + 1]
            route(core.links, job.rows[Row.FLOW], plus, minus, lanes_of(state.requested))
            if state.may_be_rough and state.destination == Row.PLUS:
                rough.anchor(job, core.rough)
        running = sweeps.advance(job)


@inner
def _approach_by_newton(core: Core, lanes: Mask) -> Mask:
    """Returns the lanes that came close."""
    job, rows, system, active = core.job, core.job.rows, core.system, lanes
    start(job, True)
    job.state.may_be_rough = job.state.has_shape = 0
    put(job, Gauge.DRIFT, lanes, 0.0)
    for _ in range(_MOST_NEWTON_STEPS):
        route(core.links, rows[Row.FLOW], rows[Row.PLUS], rows[Row.MINUS], active)
        residual, _ = measure(job, splat(1.0))
        build(system, core.links, job, rows[Row.IMAGE], True)
        for at in range(0, job.length, LANES):
            excess = rates(rows, at)[1] * (load(rows[Row.IMAGE], at) - load(rows[Row.Q], at))
            store(right_side(system, at // LANES), 0, excess)
        eliminate(system)
        for at in range(0, job.length, LANES):
            q, image = load(rows[Row.Q], at), load(rows[Row.IMAGE], at)
            moved = q + load(right_side(system, at // LANES), 0) * load(rows[PER_MU], at)
            moved = where(image < 1.0, minimum(where(moved >= 0.0, moved, 0.0625 * image), 1.0), 1.0)
            set_q(rows, at, where(active, moved, q))
        put(job, Gauge.ITERATIONS, active, get(job, Gauge.ITERATIONS) + 1.0)
        active &= residual > _LAST_NEWTON_RESIDUAL
        if not any_lane(active):
            break
    return lanes & ~active


@inner
def _solve_core(core: Core, lanes: Mask, method: int, link_count: Vector) -> None:
    """`link_count` is each lane's own, so that its choices do not depend on the others."""
    job, state, n = core.job, core.job.state, core.job.length // LANES
    target, patience, allowed = state.tol / MILD - EPSILON, _PATIENCE, splat(_MOST_RELAXED_SWEEPS)
    factors = n <= LARGEST_FACTORED_ORDER and method != Method.ANDERSON
    if factors:
        # A solve takes three or four of Newton's steps, and rough sweeps cost about half.
        patience = 3.0 + factoring_cost(n, core.links_per_queue) * (5.0 if core.is_rough else 2.5)
        allowed = minimum(3.0 + 2.5 * factoring_cost(n, link_count / n), allowed)
    pace.weigh_costs(job, core.links_per_queue, min(patience, 0.2 * state.max_iter))
    sweeping = lanes_of(0) if method == Method.NEWTON else lanes
    if core.is_rough:
        # Even a loose `tol` waits for one product in float64, which shows whether float32 underflows.
        target = min(target, 1e-6)
        rough.begin(job, core.rough, sweeping)
        fill(job.rows[Row.PLUS], 0.0, job.length)
        fill(job.rows[Row.MINUS], 0.0, job.length)
    else:
        arrived = relax(
            job, core.links, sweeping, max(target, 4.0 * EPSILON), minimum(allowed, 0.2 * state.max_iter)
        )
        sweeping = arrived if factors and patience < _LEAST_PATIENCE else sweeping
    _sweep(core, sweeping, target)
    lanes &= ~lanes_where(job, Gauge.STATUS, Status.CONVERGED)
    if factors and any_lane(lanes):
        _sweep(core, _approach_by_newton(core, lanes), target)
        put(job, Gauge.METHOD, lanes, Method.NEWTON)


@inner
def _solve_tile(tile: Tile, core: Core, valid: Mask, method: int, warm: bool, link_count: Vector) -> None:
    job, deferred, head_bound = tile.job, lanes_of(0), splat(0.0)
    open_job(job, tile.rounding)
    put_all(job, Gauge.STATUS, Status.HARD)
    put_all(job, Gauge.METHOD, Method.FEEDFORWARD)
    if tile.head:
        growth, reach = _solve_head(tile)
        deferred, head_bound = (
            ~(growth <= most_growth(job.state.tol)),
            2.0 * tile.rounding * growth * reach + FLOOR,
        )
        put_all(job, Gauge.INHERITED, growth)
    if core.job.length:
        if tile.head:
            fold_flows(core.job)
        start(core.job, warm)
        _solve_core(core, valid & ~deferred, method, link_count)
        put_all(job, Gauge.ERROR_BOUND, maximum(get(job, Gauge.ERROR_BOUND), head_bound))
        put(job, Gauge.STATUS, ~lanes_where(job, Gauge.STATUS, Status.CONVERGED), Status.HARD)
    else:
        put_all(job, Gauge.STATUS, Status.CONVERGED)
        put_all(job, Gauge.ERROR_BOUND, head_bound)
        put_all(job, Gauge.RESIDUAL, 0.0)
        put_all(job, Gauge.ITERATIONS, 1.0)
    put(job, Gauge.STATUS, deferred | ~valid, where(valid, Status.DEFERRED, Status.INVALID))


@inner
def _prepare_mu(core: Core) -> None:
    """What depends only on μ, which a batch often shares."""
    largest_mu = splat(0.0)
    for at in range(0, core.job.length, LANES):
        largest_mu = maximum(load(core.job.rows[Row.MU], at), largest_mu)
    put_all(core.job, Gauge.SIZE, largest_mu)
    invert_mu(core.job)


@kernel
def solve_members(
    plan: Array,
    p_plus: Array,
    p_minus: Array,
    mu: Array,
    plus: Array,
    minus: Array,
    out: Array,
    work: Array,
    call: Array,
    n: int,
    first: int,
    stop: int,
) -> int:
    """Either the plan or the two stacks are empty. Returns HARD if some member is not CONVERGED."""
    batch, (tile, core) = batch_of(call, out, n), carve_tile(work, plan, n)
    job, rows, places, warm = tile.job, tile.job.rows, tile.places, batch.call.warm
    job.state.tol, job.state.max_iter, job.state.trace_length = batch.call.tol, batch.call.max_iter, 0
    routable, link_count, failed = every_lane(), splat(core.links_per_queue * (n - tile.head)), False
    gauges = in_own_order(as_indices(stack(LANES)), REPORT)
    for group in range(first, stop, LANES):
        if tile.stacked and has_moved(tile, batch, Input.P_PLUS, group, stop) | has_moved(
            tile, batch, Input.P_MINUS, group, stop
        ):
            at_plus, at_minus = offsets_of(tile, Input.P_PLUS), offsets_of(tile, Input.P_MINUS)
            routable, link_count = pack(core.links, n, pointer(p_plus), at_plus, pointer(p_minus), at_minus)
            routable |= lanes_of(-1 if batch.call.any_sums else 0)
        # The head's flows are added to the arrivals of the core, which then no longer serve the next eight.
        folded = 0 < tile.head < n
        for which, row, values in (
            (Input.MU, Row.MU, mu),
            (Input.ARRIVALS_PLUS, Row.ARRIVALS_PLUS, plus),
            (Input.ARRIVALS_MINUS, Row.ARRIVALS_MINUS, minus),
        ):
            if has_moved(tile, batch, which, group, stop) or (folded and row != Row.MU):
                load_lanes(rows[row], values, offsets_of(tile, which), places)
                if row == Row.MU:
                    _prepare_mu(core)
        if warm:
            to_lanes(
                rows[Row.Q], batch.out, consecutive(tile.offsets + SPARE_OFFSETS, n, group, stop), places
            )
        _solve_tile(
            tile, core, routable & valid_rates(rows, job.length, warm), batch.call.method, warm, link_count
        )

        members, answer = min(LANES, stop - group), answer_of(batch, group)
        for at in range(0, job.length, LANES):
            store(rows[Row.PLUS], at, load(rows[Row.PLUS], at) + load(rows[Row.ARRIVALS_PLUS], at))
            store(rows[Row.MINUS], at, load(rows[Row.MINUS], at) + load(rows[Row.ARRIVALS_MINUS], at))
        from_lanes(answer[0], rows[Row.Q], places, members)
        from_lanes(answer[1], rows[Row.PLUS], places, members)
        from_lanes(answer[2], rows[Row.MINUS], places, members)
        from_lanes(report_of(batch, group), job.gauges[0], gauges, members)
        failed |= any_lane(get(job, Gauge.STATUS) > Status.CONVERGED)
    return Status.HARD if failed else Status.CONVERGED
