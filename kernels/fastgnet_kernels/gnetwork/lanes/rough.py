"""Products in float32, at twice the speed. They route only the change since the last product.

So their rounding shrinks with the steps, and DRIFT bounds what it adds up to. A float holds a link's two
weights, and an entry is half as long. The blocks have shared weights and consecutive sources.
"""

from __future__ import annotations

import math
from enum import auto

from fastgnet_kernels.codes import Code
from fastgnet_kernels.compile import WIDE_REGISTERS, inline, inner
from fastgnet_kernels.gnetwork.adjoint import Back
from fastgnet_kernels.gnetwork.equation import rates
from fastgnet_kernels.gnetwork.lanes.blocks import DEPTH, WIDTH, Block, Links, at_targets, block_at
from fastgnet_kernels.gnetwork.workspace import EPSILON, ROWS, Gauge, Job, Row, get, put
from fastgnet_kernels.linalg.dense import copy, fill
from fastgnet_kernels.memory import Pointer
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    add_paired,
    lane_bits,
    lanes_of,
    load,
    maximum,
    minimum,
    pair_up,
    splat,
    split_pairs,
    store,
    where,
)

# Wide registers hold two sums for each target, which hides their latency and halves their terms.
_CHAINS = 2 if WIDE_REGISTERS else 1
# Rates this far below the largest μ could have lost terms to underflow.
_LEAST_RATE = 1e-18


class _Extra(Code):
    """Rows after the job's own."""

    # What the sums so far belong to.
    ROUTED = auto()
    # The change, and the adjoint's sums, as pairs.
    SENT = auto()
    SUMS = auto()


ROUGH_ROWS = len(_Extra)


@inline
def _row(job: Job, extra: int) -> Pointer:
    return job.rows[ROWS + extra]


@inner
def begin(job: Job, lanes: Mask) -> None:
    """Nothing is routed yet."""
    terms = min(job.length // LANES, DEPTH) / _CHAINS
    # For both flows; the roundings of the two factors and of joining the chains come on top.
    job.state.rough_error, job.state.may_be_rough = 2.0 * (terms + 5.0) * 2.0**-24, lane_bits(lanes)
    fill(_row(job, _Extra.ROUTED), 0.0, job.length)


@inline
def _add_entry(sums: tuple[Vector, ...], sent: Pointer, entries: Pointer, slot: int) -> tuple[Vector, ...]:
    change, entry = load(sent, slot * LANES), entries + slot * WIDTH
    return (
        add_paired(sums[0], change, entry[0]),
        add_paired(sums[1], change, entry[1]),
        add_paired(sums[2], change, entry[2]),
        add_paired(sums[3], change, entry[3]),
    )


@inline
def _sum_block(links: Links, block: Block, change: Pointer) -> tuple[Vector, ...]:
    entries, sent = links.paired + (block.weights >> 1), change + links.sources[block.sources]
    zero, one, count = splat(0.0), pair_up(1.0, 1.0), block.entries
    even: tuple[Vector, ...] = zero, zero, zero, zero
    odd = even
    for slot in range(0, count - _CHAINS + 1, _CHAINS):
        even = _add_entry(even, sent, entries, slot)
        if _CHAINS > 1:
            odd = _add_entry(odd, sent, entries, slot + 1)
    if count % _CHAINS:
        even = _add_entry(even, sent, entries, count - 1)
    return (
        add_paired(even[0], odd[0], one),
        add_paired(even[1], odd[1], one),
        add_paired(even[2], odd[2], one),
        add_paired(even[3], odd[3], one),
    )


@inline
def _add(sums: Pointer, at: int, part: Vector, lanes: Mask) -> None:
    old = load(sums, at)
    store(sums, at, where(lanes, maximum(old + part, 0.0), old))


@inner
def send(job: Job) -> None:
    """Before `route`. A shape's flows are routed whole."""
    rows, state, lanes, unit = job.rows, job.state, lanes_of(job.state.requested), get(job, Gauge.SIZE)
    plus, minus, per_unit = rows[state.destination], rows[state.destination + 1], 1.0 / unit
    if state.destination == Row.PLUS:
        change = splat(0.0)
        for at in range(0, job.length, LANES):
            flow, routed = load(rows[Row.FLOW], at), load(_row(job, _Extra.ROUTED), at)
            store(_row(job, _Extra.ROUTED), at, where(lanes, flow, routed))
            step = where(lanes, (flow - routed) * per_unit, 0.0)
            store(_row(job, _Extra.SENT), at, pair_up(step, step))
            change = maximum(abs(flow - routed) / flow, change)
        drift = get(job, Gauge.DRIFT)
        put(job, Gauge.DRIFT, lanes, drift + (drift + state.rough_error) * change)
        additions = 1 + job.length // (LANES * DEPTH)
        put(job, Gauge.ADDED_ROUNDING, lanes, get(job, Gauge.ADDED_ROUNDING) + 2 * additions * EPSILON)
    else:
        for at in range(0, job.length, LANES):
            step = where(lanes, load(rows[Row.FLOW], at) * per_unit, 0.0)
            store(_row(job, _Extra.SENT), at, pair_up(step, step))
            store(plus, at, where(lanes, 0.0, load(plus, at)))
            store(minus, at, where(lanes, 0.0, load(minus, at)))


@inner
def route(job: Job, links: Links) -> None:
    """These blocks' part of the product that the job requests. A shape's flows are rounded up."""
    state, lanes, unit = job.state, lanes_of(job.state.requested), get(job, Gauge.SIZE)
    plus, minus = job.rows[state.destination], job.rows[state.destination + 1]
    if state.destination != Row.PLUS:
        unit *= 1.0 + state.rough_error
    for number in range(links.blocks):
        block = block_at(links, number)
        target, width = block.target, block.width
        s0, s1, s2, s3 = _sum_block(links, block, _row(job, _Extra.SENT))
        for offset in range(WIDTH):
            if offset < width:
                passed, killed = split_pairs(s0)
                _add(plus, target + offset * LANES, unit * passed, lanes)
                _add(minus, target + offset * LANES, unit * killed, lanes)
            s0, s1, s2 = s1, s2, s3


@inner
def anchor(job: Job) -> None:
    """The flows were just routed in float64. Lanes whose rates span too much stay with that."""
    rows, lanes, least = job.rows, lanes_of(job.state.requested), splat(math.inf)
    for at in range(0, job.length, LANES):
        store(
            _row(job, _Extra.ROUTED),
            at,
            where(lanes, load(rows[Row.FLOW], at), load(_row(job, _Extra.ROUTED), at)),
        )
        arriving, drain = rates(rows, at)
        least = minimum(least, minimum(arriving, drain))
    put(job, Gauge.DRIFT, lanes, 0.0)
    put(job, Gauge.ADDED_ROUNDING, lanes, 0.0)
    unfit = lanes & lanes_of(job.state.may_be_rough) & (least < _LEAST_RATE * get(job, Gauge.SIZE))
    job.state.may_be_rough &= ~lane_bits(unfit)
    # The residuals so far were those of another network.
    put(job, Gauge.BEST, unfit, math.inf)
    put(job, Gauge.REVIEWED, unfit, math.inf)


@inner
def send_back(job: Job) -> None:
    """Before `route_back`."""
    rows, unit, change = job.rows, get(job, Gauge.SIZE), splat(0.0)
    per_unit = 1.0 / unit
    for at in range(0, job.length, LANES):
        a = load(rows[Back.ADJOINT], at)
        step = (a - load(_row(job, _Extra.ROUTED), at)) * per_unit
        store(_row(job, _Extra.ROUTED), at, a)
        store(_row(job, _Extra.SENT), at, pair_up(step, -load(rows[Row.Q], at) * step))
        store(_row(job, _Extra.SUMS), at, 0.0)
        change = maximum(abs(step), change)
    put(
        job,
        Gauge.DRIFT,
        lanes_of(job.state.requested),
        get(job, Gauge.DRIFT) + job.state.rough_error * change,
    )


@inner
def route_back(job: Job, links: Links) -> None:
    for number in range(links.blocks):
        block = block_at(links, number)
        entries, sums = (
            links.paired + (block.weights >> 1),
            _row(job, _Extra.SUMS) + links.sources[block.sources],
        )
        a0, a1, a2, a3 = at_targets(block, _row(job, _Extra.SENT))
        for slot in range(block.entries):
            w, at = entries + slot * WIDTH, slot * LANES
            front = add_paired(add_paired(load(sums, at), a0, w[0]), a1, w[1])
            store(sums, at, add_paired(add_paired(front, a2, w[2]), a3, w[3]))


@inner
def receive_back(job: Job) -> None:
    """After the adjoint's product, in either precision."""
    rows, unit = job.rows, get(job, Gauge.SIZE)
    if not job.state.rough:
        copy(_row(job, _Extra.ROUTED), rows[Back.ADJOINT], job.length)
        put(job, Gauge.DRIFT, lanes_of(job.state.requested), 0.0)
        return
    for at in range(0, job.length, LANES):
        passed, killed = split_pairs(load(_row(job, _Extra.SUMS), at))
        store(rows[Back.BACK], at, load(rows[Back.BACK], at) + unit * (passed + killed))
