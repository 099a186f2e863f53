"""Gelenbe's rule: after each sample, one gradient step on the weights, which are then clipped at zero.

The queues come in stages that fill whole vectors. A stage's parameters are a block with one row for
each source queue and a last row for Λ; a row is the positive half, then the negative half. At most one
stage, the core, has links among its own queues, and the G-network solver settles it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork.dense.gradient import solve_adjoint
from fastgnet_kernels.gnetwork.dense.products import Network
from fastgnet_kernels.gnetwork.embedded import solve_loaded
from fastgnet_kernels.gnetwork.members import carve_one
from fastgnet_kernels.gnetwork.workspace import Job, Row
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, Matrix, Pointer, matrix, pointer
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import LANES, load, maximum, minimum, splat, store, total, where

# Columns of the table of stages.
_START, _STOP, _USED, _FIRST_SOURCE, _SOURCE_STOP, _OFFSET = range(6)
# Vectors over all queues.
_MU, Q, _PLUS, _MINUS, _COTANGENT, _TO_PLUS, _TO_MINUS = range(7)
ROWS = 7
_TOL = 1e-10


class Lesson(NamedTuple):
    stages: Array
    parameters: Array
    allowed: Array
    # A sample's row holds Λ⁺ for every queue.
    signals: Array
    targets: Array
    outputs: Array
    order: Array
    rows: Array
    # P⁺ and P⁻ within the core, and the solver's workspace.
    routing: Array
    work: Array
    exit_rates: Array
    gain: float
    softmax: bool


class _Stage(NamedTuple):
    start: int
    width: int
    used: int
    first_source: int
    source_stop: int
    block: Matrix


@inline
def _stage(lesson: Lesson, number: int, values: Array) -> _Stage:
    entry = pointer(lesson.stages) + number * lesson.stages.shape[1]
    width = entry[_STOP] - entry[_START]
    block = matrix(pointer(values) + entry[_OFFSET], 2 * width)
    return _Stage(entry[_START], width, entry[_USED], entry[_FIRST_SOURCE], entry[_SOURCE_STOP], block)


@inline
def _core_job(lesson: Lesson, stage: _Stage) -> tuple[Job, Network]:
    routing, width = pointer(lesson.routing), stage.width
    job, square = carve_one(pointer(lesson.work), stage.used, routing)
    return job, Network(matrix(routing, 2 * width), matrix(routing + width, 2 * width), stage.used, square)


@inner
def _solve_core(lesson: Lesson, rows: Matrix, stage: _Stage) -> bool:
    (job, network), start, width = _core_job(lesson, stage), stage.start, stage.width
    for queue in range(stage.used):
        weights, share = stage.block[start + queue - stage.first_source], 1.0 / rows[_MU, start + queue]
        for at in range(0, 2 * width, LANES):
            store(network.p_plus[queue], at, share * load(weights, at))
    copy(job.rows[Row.MU], rows[_MU] + start, width)
    copy(job.rows[Row.ARRIVALS_PLUS], rows[_PLUS] + start, width)
    copy(job.rows[Row.ARRIVALS_MINUS], rows[_MINUS] + start, width)
    status = solve_loaded(job, network, _TOL, False)
    copy(rows[Q] + start, job.rows[Row.Q], width)
    return status == Status.CONVERGED


@inner
def _reverse_core(lesson: Lesson, rows: Matrix, stage: _Stage) -> bool:
    (job, network), start = _core_job(lesson, stage), stage.start
    given, to_plus, to_minus = rows[_COTANGENT] + start, rows[_TO_PLUS] + start, rows[_TO_MINUS] + start
    return solve_adjoint(job, network, given, to_plus, to_minus, True) == Status.CONVERGED


@inner
def _no_core(lesson: Lesson, rows: Matrix, stage: _Stage) -> bool:
    return False


@inline
def _forward(lesson: Lesson, rows: Matrix, signal: Pointer, solve_core: Any) -> bool:
    for number in range(len(lesson.stages)):
        stage = _stage(lesson, number, lesson.parameters)
        start, width, _, first, source_stop, block = stage
        constants = block[source_stop - first]
        for at in range(0, width, LANES):
            plus, minus = load(constants, at) + load(signal, start + at), load(constants, width + at)
            for source in range(first, min(source_stop, start)):
                plus += rows[Q, source] * load(block[source - first], at)
                minus += rows[Q, source] * load(block[source - first], width + at)
            store(rows[_PLUS], start + at, plus)
            store(rows[_MINUS], start + at, minus)
            store(rows[Q], start + at, minimum(plus / (load(rows[_MU], start + at) + minus), 1.0))
            store(rows[_COTANGENT], start + at, 0.0)
        if source_stop > start and not solve_core(lesson, rows, stage):
            return False
    return True


@inline
def _judge(lesson: Lesson, rows: Matrix, target: Pointer) -> float:
    """The sample's loss. Its gradient goes to the output queues."""
    outputs, gain, loss = lesson.outputs, lesson.gain, 0.0
    if not lesson.softmax:
        for number, queue in enumerate(outputs):
            error = gain * (rows[Q, queue] - 0.5) - target[number]
            rows[_COTANGENT, queue] = gain * error
            loss += 0.5 * error * error
        return loss
    odds = top = 0.0
    for queue in outputs:
        top = max(top, rows[Q, queue])
    for queue in outputs:
        rows[_COTANGENT, queue] = math.exp(gain * (rows[Q, queue] - top))
        odds += rows[_COTANGENT, queue]
    for number, queue in enumerate(outputs):
        rows[_COTANGENT, queue] = gain * (rows[_COTANGENT, queue] / odds - target[number])
        loss -= target[number] * gain * (rows[Q, queue] - top)
    return loss + math.log(odds)


@inline
def _backward(lesson: Lesson, rows: Matrix, reverse_core: Any) -> bool:
    for number in range(len(lesson.stages) - 1, -1, -1):
        stage = _stage(lesson, number, lesson.parameters)
        start, width, _, first, source_stop, block = stage
        for at in range(start, start + width, LANES):
            q, drain = load(rows[Q], at), load(rows[_MU], at) + load(rows[_MINUS], at)
            to_plus = where(q < 1.0, load(rows[_COTANGENT], at) / drain, 0.0)
            store(rows[_TO_PLUS], at, to_plus)
            store(rows[_TO_MINUS], at, -q * to_plus)
        if source_stop > start and not reverse_core(lesson, rows, stage):
            return False
        for source in range(first, min(source_stop, start)):
            sums = splat(0.0)
            for at in range(0, width, LANES):
                sums += load(block[source - first], at) * load(rows[_TO_PLUS], start + at)
                sums += load(block[source - first], width + at) * load(rows[_TO_MINUS], start + at)
            rows[_COTANGENT, source] += total(sums)
    return True


@inline
def _update(lesson: Lesson, rows: Matrix, step: float) -> None:
    """Move the parameters, and make each μ its exit rate plus the weights that leave its queue."""
    copy(rows[_MU], pointer(lesson.exit_rates), rows.stride)
    for number in range(len(lesson.stages)):
        start, width, _, first, source_stop, block = _stage(lesson, number, lesson.parameters)
        allowed = _stage(lesson, number, lesson.allowed).block
        for row in range(source_stop - first + 1):
            source, sums = first + row, splat(0.0)
            is_queue = source < source_stop
            q, to_mu = (rows[Q, source], rows[_TO_MINUS, source]) if is_queue else (1.0, 0.0)
            for half in range(2):
                for at in range(0, width, LANES):
                    place = half * width + at
                    gradient = q * load(rows[_TO_PLUS + half], start + at) + to_mu
                    moved = maximum(0.0, load(block[row], place) - step * gradient) * load(
                        allowed[row], place
                    )
                    store(block[row], place, moved)
                    sums += moved
            if is_queue:
                rows[_MU, source] += total(sums)


@inline
def _teach(lesson: Lesson, step: float, first: int, stop: int, solve_core: Any, reverse_core: Any) -> float:
    rows, loss = matrix(pointer(lesson.rows), lesson.rows.shape[1]), 0.0
    _update(lesson, rows, 0.0)
    for place in range(first, stop):
        sample = lesson.order[place]
        if not _forward(lesson, rows, pointer(lesson.signals) + sample * rows.stride, solve_core):
            return math.nan
        loss += _judge(lesson, rows, pointer(lesson.targets) + sample * len(lesson.outputs))
        if not _backward(lesson, rows, reverse_core):
            return math.nan
        _update(lesson, rows, step)
    return loss


@kernel
def teach_feedforward(lesson: Any, step: float, first: int, stop: int) -> float:
    """`teach_recurrent` without the solver, which takes most of the time to compile."""
    return _teach(Lesson(*lesson), step, first, stop, _no_core, _no_core)


@kernel
def teach_recurrent(lesson: Any, step: float, first: int, stop: int) -> float:
    """Learn from ``order[first:stop]``. Returns the sum of their losses, or NaN if a solve failed."""
    return _teach(Lesson(*lesson), step, first, stop, _solve_core, _reverse_core)
