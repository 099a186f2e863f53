"""Adjoints of a batch, eight members at a time. A member that neither way solves accurately is left HARD."""

from __future__ import annotations

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.gnetwork import adjoint, pace
from fastgnet_kernels.gnetwork.adjoint import Back
from fastgnet_kernels.gnetwork.batch import Input, batch_of, status_of_adjoint
from fastgnet_kernels.gnetwork.equation import rates
from fastgnet_kernels.gnetwork.lanes import rough
from fastgnet_kernels.gnetwork.lanes.blocks import route_back
from fastgnet_kernels.gnetwork.lanes.plan import links_of, stage_at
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
from fastgnet_kernels.gnetwork.lanes.transfer import consecutive, from_lanes, load_lanes, to_lanes
from fastgnet_kernels.gnetwork.workspace import Gauge, Row, lanes_where, put
from fastgnet_kernels.linalg.dense import copy, fill
from fastgnet_kernels.memory import Array, pointer
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    any_lane,
    first_lanes,
    lane_bits,
    lanes_of,
    load,
    load_masked,
    splat,
    store,
    store_masked,
    where,
)

# Weaker pivots have lost digits by cancellation, which GTH elimination keeps.
_SOUND_PIVOT = 1e-4
# Sweeps in lanes are so cheap that waiting for this many beats a member's own factors.
_PATIENCE = 200.0
# Below this cost in sweeps, elimination is faster than a network that mixes well.
_LEAST_PATIENCE = 7.5


@inner
def _by_elimination(core: Core, lanes: Mask) -> Mask:
    """Returns the lanes in which the adjoint is accurate."""
    job, rows, system = core.job, core.job.rows, core.system
    build(system, core.links, job, rows[Row.Q], False)
    for at in range(0, job.length, LANES):
        given = load(rows[Back.SOURCE], at) * rates(rows, at)[1]
        store(right_side(system, at // LANES), 0, given * load(rows[PER_MU], at))
    weakest = eliminate(system)
    for at in range(0, job.length, LANES):
        a = where(load(rows[Row.Q], at) < 1.0, load(right_side(system, at // LANES), 0), 0.0)
        store(rows[Back.ADJOINT], at, where(lanes, a, load(rows[Back.ADJOINT], at)))
    return lanes & (weakest > _SOUND_PIVOT)


@inner
def _by_sweeps(tile: Tile, core: Core, lanes: Mask, patience: float) -> Mask:
    job, rows, state, running = core.job, core.job.rows, core.job.state, True
    row_sums = tile.plan.data + (tile.plan.outline.row_sums + 2 * tile.head)
    for queue in range(job.length // LANES):
        store(rows[Row.IMAGE], queue * LANES, row_sums[2 * queue])
        store(rows[Row.SLOPE], queue * LANES, row_sums[2 * queue + 1])
    state.may_be_rough = 0
    if core.is_rough:
        rough.begin(job, core.rough, lanes)
    pace.weigh_costs(job, core.links_per_queue, patience)
    adjoint.begin(job, lanes)
    while running:
        if state.rough:
            rough.route_back(job, core.links, core.rough)
        else:
            fill(rows[Back.BACK], 0.0, job.length)
            route_back(core.links, rows[Back.ADJOINT], rows[Row.Q], rows[Back.BACK])
            if core.is_rough:
                copy(core.rough.routed, rows[Back.ADJOINT], job.length)
                put(job, Gauge.DRIFT, lanes_of(state.requested), 0.0)
        running = adjoint.advance(job)
    return lanes & lanes_where(job, Gauge.STATUS, Status.CONVERGED)


@inner
def _solve_tile(tile: Tile, core: Core) -> Mask:
    rows, n = tile.job.rows, core.job.length // LANES
    solved = finite = adjoint.prepare(rows, tile.job.length)
    if n:
        factors, cost = n <= LARGEST_FACTORED_ORDER, factoring_cost(n, core.links_per_queue)
        solved = lanes_of(0)
        if not (factors and (tile.stacked or cost < _LEAST_PATIENCE)):
            solved = _by_sweeps(tile, core, finite, 2.0 * cost if factors else _PATIENCE)
        if factors and any_lane(finite & ~solved):
            solved |= _by_elimination(core, finite & ~solved)
    for level in range(tile.levels if tile.head else -1, -1, -1):
        stage = stage_at(tile.plan, level)
        for at in range(stage.start * LANES, stage.stop * LANES if level < tile.levels else 0, LANES):
            store(rows[Back.ADJOINT], at, adjoint.swept(rows, at))
        route_back(links_of(tile.plan, level), rows[Back.ADJOINT], rows[Row.Q], rows[Back.BACK])
    zero = splat(0.0)
    for at in range(0, tile.job.length, LANES):
        zero += 0.0 * load(rows[Back.ADJOINT], at)
    return solved & (zero <= 0.0)


@kernel
def adjoint_members(
    plan: Array,
    p_plus: Array,
    p_minus: Array,
    mu: Array,
    q: Array,
    lambda_minus: Array,
    cotangent: Array,
    out: Array,
    work: Array,
    call: Array,
    n: int,
    first: int,
    stop: int,
) -> int:
    """Either the plan or the two stacks are empty. Returns HARD if some member is."""
    batch, (tile, core), failed = batch_of(call, out, n), carve_tile(work, plan, n), False
    rows, places = tile.job.rows, tile.places
    fill(rows[Row.ARRIVALS_MINUS], 0.0, tile.job.length)
    for group in range(first, stop, LANES):
        if tile.stacked and has_moved(tile, batch, Input.P_PLUS, group, stop) | has_moved(
            tile, batch, Input.P_MINUS, group, stop
        ):
            at_plus, at_minus = offsets_of(tile, Input.P_PLUS), offsets_of(tile, Input.P_MINUS)
            pack(core.links, n, pointer(p_plus), at_plus, pointer(p_minus), at_minus)
        if has_moved(tile, batch, Input.MU, group, stop):
            load_lanes(rows[Row.MU], mu, offsets_of(tile, Input.MU), places)
            invert_mu(core.job)
        has_moved(tile, batch, Input.COTANGENT, group, stop)
        to_lanes(rows[Back.SOURCE], pointer(cotangent), offsets_of(tile, Input.COTANGENT), places)
        offsets = consecutive(tile.offsets + SPARE_OFFSETS, n, group, stop)
        to_lanes(rows[Row.Q], pointer(q), offsets, places)
        to_lanes(rows[Row.MINUS], pointer(lambda_minus), offsets, places)
        solved, members = lane_bits(_solve_tile(tile, core)), min(LANES, stop - group)

        to_plus, busy = batch.out + group * n, pointer(q) + group * n
        from_lanes(to_plus, rows[Back.ADJOINT], places, members)
        for at in range(0, members * n, LANES):
            lanes = first_lanes(members * n - at)
            kills = -load_masked(busy, at, lanes) * load_masked(to_plus, at, lanes)
            store_masked(to_plus + batch.call.members * n, at, kills, lanes)
        statuses = where(lanes_of(solved), Status.CONVERGED, Status.HARD)
        store_masked(status_of_adjoint(batch, group), 0, statuses, first_lanes(members))
        failed |= any_lane(statuses > Status.CONVERGED)
    return Status.HARD if failed else Status.CONVERGED
