"""Drive the kernels over a broadcast batch of dense networks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgnet._core.arrays import FloatArray, first_true, in_member, list_briefly
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.graphs import communicating_classes
from fastgnet.gnetwork import _model
from fastgnet.gnetwork._settings import Settings, convergence_error
from fastgnet.gnetwork._state import Details, SteadyState
from fastgnet_kernels.gnetwork import members, workspace
from fastgnet_kernels.gnetwork.batch import Batch
from fastgnet_kernels.gnetwork.lanes import solve as lanes
from fastgnet_kernels.interrupt import interruptible
from fastgnet_kernels.vector import LANES
from fastgnet_kernels.workers import SLICE_SECONDS, run_slices

# Each method's kernel, and the scratch matrices that it needs.
_KERNELS = {
    "auto": (members.run_auto, 0),
    "anderson": (members.run_anderson, 0),
    "feedforward": (members.run_feedforward, 0),
    "fourneau": (members.run_fourneau, 0),
    "newton": (members.run_newton, 1),
    "fixed_point": (members.run_fixed_point, 1),
    "newton_z": (members.run_newton_z, 2),
}
_INPUTS = ("mu", "p_plus", "p_minus", "arrivals_plus", "arrivals_minus", "q0")
_NOTHING = np.empty(0)
_LONGEST_TRACE = 10_000_000
# From this order one pass over the matrices is worth sharing among threads.
_SHARED_ORDER = 512


def step_seconds(n: int, squares: int) -> float:
    """Roughly what one step costs, with this many matrices to factor."""
    return 1e-7 + n * n * (1e-9 + squares * n * 5e-11)


def _route_on_threads(inputs: tuple[Any, ...], work: FloatArray, n: int, workers: int) -> None:
    width = -(-n // (2 * LANES * workers)) * 2 * LANES

    def route(first: int, stop: int) -> None:
        members.route_part(inputs, work, 0, first * width, min(stop * width, n))

    run_slices(route, -(-n // width), seconds_each=SLICE_SECONDS, workers=workers)


def _run_members(
    batch: Batch,
    method: str,
    workers: int,
    bounds: FloatArray,
    traces: list[FloatArray],
    only_hard: bool = False,
) -> None:
    (kernel, squares), inputs, n = _KERNELS[method], tuple(batch), batch.n
    seconds = step_seconds(n, squares)
    kernel = interruptible(kernel, seconds)
    threaded = batch.members == 1 and workers > 1 and n >= _SHARED_ORDER and method in ("auto", "anderson")
    steps = 1 if threaded else max(1, int(SLICE_SECONDS / seconds))

    def task(member: int, stop: int) -> Iterator[None]:
        work, resume = np.empty(workspace.work_length(n, squares)), False
        while member < stop:
            trace, last = (traces[member], member + 1) if traces else (_NOTHING, stop)
            member, resume = kernel(
                inputs, (work, trace, bounds, member, last, steps, resume, only_hard, threaded)
            )
            if threaded and resume:
                _route_on_threads(inputs, work, n, workers)
            yield

    run_slices(task, batch.members, seconds_each=(4 if squares else 12) * seconds, workers=workers)


def _run_lanes(batch: Batch, settings: Settings) -> None:
    inputs, n = tuple(batch), batch.n

    def task(first: int, stop: int) -> None:
        lanes.solve_members(inputs, np.empty(lanes.work_length(n)), first, stop, settings.method == "auto")

    run_slices(
        task, batch.members, seconds_each=3e-9 * n * n + 5e-8, workers=settings.workers, multiple=LANES
    )


def cyclic_error(links: Any, member: tuple[int, ...] = ()) -> InvalidModelError:
    labels, _ = communicating_classes(links)
    on_cycle = (np.bincount(labels)[labels] > 1) | (links.diagonal() > 0)
    cycle = np.flatnonzero(labels == labels[np.argmax(on_cycle)])
    return InvalidModelError(
        f"method='feedforward' needs a network without cycles, but customers return to queues "
        f"{list_briefly(cycle)}{in_member(member)}: use method='auto'"
    )


def _collect_traces(traces: list[FloatArray], steps: FloatArray, shape: tuple[int, ...]) -> Any:
    kept = np.empty(len(traces), dtype=object)
    for member, trace in enumerate(traces):
        kept[member] = trace[: int(steps[member])].copy()
    return kept.reshape(shape)[()]


def solve(
    model: _model.Model,
    arrivals_plus: Any,
    arrivals_minus: Any,
    q0: Any,
    settings: Settings,
    origin: float | None,
) -> SteadyState:
    n = model.mu.shape[-1]
    given = _model.as_inputs(arrivals_plus, arrivals_minus, q0, n)
    arrays = (*model, *given)
    shape, layout = _model.broadcast_layout(_INPUTS, tuple([array.shape for array in arrays]))
    count = math.prod(shape)
    out = np.empty(count * (3 * n + workspace.REPORT))
    flat = [array.ravel() for array in arrays]
    batch = Batch._make((*flat, layout, out, n, count, settings.tol, settings.max_iter))
    bounds = np.empty((2, *shape, n)) if settings.method == "fourneau" else None
    traces = (
        [np.empty(min(settings.max_iter, _LONGEST_TRACE)) for _ in range(count)] if settings.trace else []
    )
    reports = out[3 * count * n :].reshape(count, workspace.REPORT)
    outcomes = reports[:, workspace.OUTCOME]

    largest = (
        lanes.LARGEST_SHARED_ORDER if model.p_plus.ndim == model.p_minus.ndim == 2 else lanes.LARGEST_ORDER
    )
    in_lanes = shape and n <= largest and not settings.limited and not settings.trace
    if in_lanes and settings.method in ("auto", "newton"):
        _run_lanes(batch, settings)
    else:
        _run_members(
            batch, settings.method, settings.workers, _NOTHING if bounds is None else bounds.ravel(), traces
        )
    worst = outcomes.max() // workspace.METHODS if count else None
    if worst == workspace.INVALID or not count:
        _model.require_valid_inputs(*given)
        _model.require_valid(model)
    if worst == workspace.INVALID:
        raise _model.explain_routing(model)
    if worst == workspace.CYCLIC:
        member = first_true(outcomes.reshape(shape) // workspace.METHODS == worst)
        raise cyclic_error(np.broadcast_to(model.p_plus + model.p_minus, (*shape, n, n))[member], member)
    if worst == workspace.HARD:
        _run_members(batch, "newton", settings.workers, _NOTHING, traces, only_hard=True)
        worst = outcomes.max() // workspace.METHODS

    trace = _collect_traces(traces, reports[:, workspace.ITERATIONS], shape) if settings.trace else None
    details = Details.of(shape, model.mu, given[0], given[1], bounds, trace)
    state = SteadyState(out, n, details, origin)
    if worst and settings.throw:
        raise convergence_error(state, settings)
    return state
