"""Solve a broadcast batch of sparse networks, member by member."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgnet._core.arrays import FloatArray, batch_shape
from fastgnet.gnetwork import _dense, _model
from fastgnet.gnetwork._settings import Settings, convergence_error
from fastgnet.gnetwork._sparse import newton, sweeps
from fastgnet.gnetwork._sparse.job import Job, Steps
from fastgnet.gnetwork._sparse.model import SparseModel
from fastgnet.gnetwork._state import Details, SteadyState
from fastgnet_kernels.gnetwork import workspace as at
from fastgnet_kernels.gnetwork.fourneau import LOWER, UPPER
from fastgnet_kernels.workers import run_slices

# What Newton's method costs, measured in Anderson steps.
_PATIENCE = 200.0
_LINEARISED = {"newton": at.NEWTON, "fixed_point": at.FIXED_POINT, "newton_z": at.NEWTON_Z}
# Threads share out networks of up to this many links, and work together on larger ones.
_MOST_LINKS_ALONE = 200_000


def _quietly(steps: Steps) -> Steps:
    """Overflow only means saturation, and a NaN fails every test for convergence."""
    while True:
        try:
            with np.errstate(all="ignore"):
                next(steps)
        except StopIteration as end:
            return int(end.value)
        yield


def _steps(job: Job, mu: FloatArray, plus: FloatArray, minus: FloatArray, q0: FloatArray | None) -> Steps:
    job.load(mu, plus, minus, q0)
    method, warm = job.settings.method, q0 is not None
    if method in _LINEARISED:
        return (yield from newton.iterate(job, _LINEARISED[method], warm))
    if method == "fourneau":
        return (yield from sweeps.fourneau(job))
    if method == "anderson":
        return (yield from sweeps.anderson(job))
    if method == "feedforward" or job.routing.order is not None:
        return (yield from sweeps.feedforward(job))
    status = yield from sweeps.anderson(job, _PATIENCE)
    return (yield from newton.iterate(job, at.NEWTON, True)) if status == at.STALLED else status


def solve(
    model: SparseModel,
    arrivals_plus: Any,
    arrivals_minus: Any,
    q0: Any,
    settings: Settings,
    origin: float | None,
) -> SteadyState:
    if model.small is not None:
        return _dense.solve(model.small, arrivals_plus, arrivals_minus, q0, settings, origin)
    n = model.mu.shape[-1]
    plus, minus, start = _model.as_inputs(arrivals_plus, arrivals_minus, q0, n)
    shape = batch_shape(
        network=model.batch,
        arrivals_plus=plus.shape[:-1],
        arrivals_minus=minus.shape[:-1],
        q0=start.shape[:-1],
    )
    _model.require_valid_inputs(plus, minus, start)
    count, routings = math.prod(shape), np.broadcast_to(model.routings, shape)
    out = np.empty(count * (3 * n + at.REPORT))
    answers, reports = (
        out[: 3 * count * n].reshape(3, *shape, n),
        out[3 * count * n :].reshape(*shape, at.REPORT),
    )
    bounds = np.empty((2, *shape, n)) if settings.method == "fourneau" else None
    traces = np.empty(shape, dtype=object)
    links = n + max((routing.count for routing in model.routings.flat), default=0)
    across = settings.workers if count > 1 and links <= _MOST_LINKS_ALONE else 1
    each = settings._replace(workers=1) if across > 1 else settings

    def solve_member(member: tuple[int, ...]) -> Iterator[None]:
        routing = routings[member]
        if routing.order is None or settings.method not in ("auto", "feedforward"):
            routing.prepare(each.workers, origin is not None or count > model.routings.size)
        job = Job(routing, each)
        mu, arriving, killing = (
            np.broadcast_to(array, (*shape, n))[member] for array in (model.mu, plus, minus)
        )
        guess = None if q0 is None else np.broadcast_to(start, (*shape, n))[member]
        status = yield from _quietly(_steps(job, mu, arriving, killing, guess))
        if status == at.CYCLIC:
            raise _dense.cyclic_error(routing.plus.matrix() + routing.minus.matrix(), member)
        answers[0][member] = job[at.Q]
        np.add(arriving, job[at.PLUS], out=answers[1][member])
        np.add(killing, job[at.MINUS], out=answers[2][member])
        reports[member] = job.error_bound, job.residual, len(job.errors), status * at.METHODS + job.method
        traces[member] = np.array(job.errors) if settings.trace else None
        if bounds is not None:
            bounds[0][member], bounds[1][member] = job[LOWER], job[UPPER]

    def task(first: int, stop: int) -> Iterator[None]:
        for number in range(first, stop):
            yield from solve_member(tuple(map(int, np.unravel_index(number, shape))))

    run_slices(task, count, seconds_each=1e-3 + 2e-7 * links, workers=across)
    trace = traces[()] if settings.trace else None
    state = SteadyState(out, n, Details.of(shape, model.mu, plus, minus, bounds, trace), origin)
    if settings.throw and not np.all(state.converged):
        raise convergence_error(state, settings)
    return state
