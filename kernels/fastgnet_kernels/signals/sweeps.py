"""Mixed sweeps, up to a stop that the condition of the equations justifies.

To first order a change e in q moves the right side by at most e M, where M has the absolute values of all
the derivatives. Given a shape v > v M, a relative residual r leaves a relative error of at most
r max(v / q) max(q / (v - v M)). The shape q usually serves, at no cost; otherwise v ← q + v M is iterated.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork import mixing, pace
from fastgnet_kernels.gnetwork.equation import most
from fastgnet_kernels.gnetwork.workspace import EPSILON, Gauge, Row, get, lanes_where, put
from fastgnet_kernels.linalg.dense import copy, fill
from fastgnet_kernels.memory import Pointer
from fastgnet_kernels.signals.equation import Extra, Tile, linearise, measure, signals
from fastgnet_kernels.signals.layout import Form
from fastgnet_kernels.signals.links import multiply
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    any_lane,
    lanes_of,
    load,
    maximum,
    splat,
    store,
    where,
)

# The relative error that rounding typically leaves in the right side.
_ROUNDING = 1.5 * EPSILON
# The condition that the first target allows for, and one that is not worth improving on.
_MILD, _FAIR = 8.0, 32.0
_MOST_SHAPE_SWEEPS = 200


@inner
def _route(tile: Tile, for_shape: bool) -> None:
    """The flows of q, or the most that they change if q moves by SHAPE."""
    job, rows, extra = tile.job, tile.job.rows, tile.extra
    if for_shape:
        x, plus, minus = rows[Row.SHAPE], rows[Row.SHAPE_PLUS], rows[Row.SHAPE_MINUS]
    else:
        x, plus, minus = rows[Row.Q], rows[Row.PLUS], rows[Row.MINUS]
    for at in range(0, job.length, LANES):
        store(rows[Row.FLOW], at, load(x, at) * load(rows[Row.MU], at))
    multiply(job, tile.p_minus, rows[Row.FLOW], minus, False)
    multiply(job, tile.p_plus, rows[Row.FLOW], plus, False)
    if tile.trigger.form != Form.ABSENT:
        for at in range(0, job.length, LANES):
            struck = load(x, at) * signals(rows, at)
            if for_shape:
                struck += load(rows[Row.Q], at) * load(minus, at)
            store(extra[Extra.STRUCK], at, struck)
        triggered = extra[Extra.SHAPE_TRIGGERED] if for_shape else extra[Extra.TRIGGERED]
        multiply(job, tile.trigger, extra[Extra.STRUCK], triggered, False)


@inner
def _judge_and_grow(
    tile: Tile, plus: Pointer, minus: Pointer, triggered: Pointer, times: float
) -> tuple[Vector, Vector]:
    """The condition that SHAPE shows, and max(v / q), below which no later shape gets it."""
    job, rows, spread, gain = tile.job, tile.job.rows, splat(1.0), splat(1.0)
    for at in range(0, job.length, LANES):
        q, shape, response = (
            load(rows[Row.Q], at),
            load(rows[Row.SHAPE], at),
            load(tile.extra[Extra.RESPONSE], at),
        )
        moved = (
            load(plus, at)
            + times * load(triggered, at)
            + abs(load(tile.extra[Extra.LOSS], at)) * load(minus, at)
        )
        passed, free = moved * response, response > 0.0
        gain = maximum(where(free, where(shape > passed, q / (shape - passed), math.inf), 0.0), gain)
        spread = maximum(where(free, shape / q, 0.0), spread)
        store(rows[Row.SHAPE], at, where(free, q + passed, 0.0))
    spread = most(job, spread)
    return spread * most(job, gain), spread


@inline
def _condition(tile: Tile, lanes: Mask) -> Vector:
    """Infinite where no shape was found."""
    job, rows, extra = tile.job, tile.job.rows, tile.extra
    linearise(tile, False)
    copy(rows[Row.SHAPE], rows[Row.Q], job.length)
    # Both factors of q λ⁻ grow with q.
    condition, spread = _judge_and_grow(tile, rows[Row.PLUS], rows[Row.MINUS], extra[Extra.TRIGGERED], 2.0)
    for _ in range(_MOST_SHAPE_SWEEPS):
        lanes &= (condition > maximum(_FAIR, 1.5 * spread)) & (spread * _ROUNDING < job.state.tol)
        if not any_lane(lanes):
            break
        _route(tile, True)
        found, spread = _judge_and_grow(
            tile, rows[Row.SHAPE_PLUS], rows[Row.SHAPE_MINUS], extra[Extra.SHAPE_TRIGGERED], 1.0
        )
        condition = where(lanes & (found < condition), found, condition)
    return condition


@inner
def _sweep(tile: Tile, lanes: Mask) -> None:
    """Go on from IMAGE until each lane reaches its target, or gets a status."""
    job, rows = tile.job, tile.job.rows
    while any_lane(lanes):
        mixed = lanes & lanes_of(job.state.mixing)
        if any_lane(mixed):
            mixing.mix(job, mixed, rows[Row.Q], splat(0.0))
        for at in range(0, job.length, LANES):
            store(rows[Row.Q], at, where(lanes, load(rows[Row.IMAGE], at), load(rows[Row.Q], at)))
        _route(tile, False)
        close, stopped = pace.record(job, lanes, measure(tile))
        lanes &= ~(close | stopped)


@inner
def solve(tile: Tile, lanes: Mask) -> None:
    """Leaves each lane CONVERGED, OUT_OF_STEPS, or HARD for Newton's method."""
    job, tol = tile.job, tile.job.state.tol
    for row in (job.rows[Row.Q], job.rows[Row.PLUS], job.rows[Row.MINUS], tile.extra[Extra.TRIGGERED]):
        fill(row, 0.0, job.length)
    measure(tile)
    pace.begin(job, lanes, tol / _MILD - _ROUNDING)
    _sweep(tile, lanes)
    close = lanes & (get(job, Gauge.RESIDUAL) <= get(job, Gauge.TARGET))
    needed = tol / _condition(tile, close) - _ROUNDING
    put(job, Gauge.TARGET, close, needed)
    going_on = close & lanes_where(job, Gauge.STATUS, Status.RUNNING)
    _sweep(tile, going_on & (needed > 0.5 * EPSILON) & (get(job, Gauge.RESIDUAL) > needed))
    spent = get(job, Gauge.ITERATIONS) >= job.state.max_iter
    status = where(spent, Status.OUT_OF_STEPS, Status.HARD)
    put(
        job,
        Gauge.STATUS,
        lanes,
        where(close & (get(job, Gauge.RESIDUAL) <= needed), Status.CONVERGED, status),
    )
