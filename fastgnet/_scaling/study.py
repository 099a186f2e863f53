"""Measure methods side by side at one size."""

from __future__ import annotations

import math
import os
import statistics
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fastgnet as fg
from fastgnet._scaling.cases import Case

_SAMPLE_SECONDS = 0.002
_LEAST_ROUNDS = 2
# Processor time leaves out the waits of a busy machine, but Windows counts it in coarse ticks.
_clock = time.perf_counter if os.name == "nt" else time.thread_time
QUANTITIES = ("seconds", "iterations", "peak_bytes")


class Point(NamedTuple):
    """One method at one size. Time and iterations are means over the models; the rest are the worst."""

    method: str
    size: int
    seconds: float
    iterations: float
    peak_bytes: int
    residual: float
    converged: bool


def _peak_bytes(call: Callable[[], Any]) -> int:
    """Kernels allocate nothing, so Python's own accounts hold all that a solve uses."""
    watched_already = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        call()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not watched_already:
            tracemalloc.stop()


def _best_seconds(calls: Mapping[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """The methods take turns in short samples, so that a busy machine slows all alike."""
    best = dict.fromkeys(calls, math.inf)
    rounds, deadline = 0, time.perf_counter() + seconds
    while rounds < _LEAST_ROUNDS or time.perf_counter() < deadline:
        rounds += 1
        for method, call in calls.items():
            count, start = max(1, int(_SAMPLE_SECONDS / best[method])), _clock()
            for _ in range(count):
                call()
            best[method] = min(best[method], (_clock() - start) / count)
    return best


def _measure_model(
    case: Case, size: int, seed: int, methods: Sequence[str], batch: int | None, seconds: float
) -> list[Point]:
    arguments, solve = list(case.build(size, seed)), getattr(fg, case.solver).solve
    if batch:
        arguments[case.repeated] = np.repeat(arguments[case.repeated][None], batch, axis=0)
    calls, facts = {}, {}
    for method in methods:
        # The default takes the shortest way through the interface, as in a user's call.
        call = partial(solve, *arguments) if method == "auto" else partial(solve, *arguments, method=method)
        try:
            result = call()
        except fg.ConvergenceError as error:
            call, result = partial(call, throw=False), error.result
        calls[method], converged = call, bool(np.all(result.converged))
        iterations, residual = float(np.mean(result.iterations)), float(np.max(result.residual))
        facts[method] = iterations, _peak_bytes(call), residual, converged
    times = _best_seconds(calls, seconds)
    return [Point(method, size, times[method] / (batch or 1), *facts[method]) for method in methods]


def measure(
    case: Case, size: int, methods: Sequence[str], *, seeds: int, batch: int | None, seconds: float
) -> list[Point]:
    """Each method on `seeds` models, which share about `seconds` of timing. A batch's time is per member."""
    models = [_measure_model(case, size, seed, methods, batch, seconds / seeds) for seed in range(seeds)]
    return [
        Point(
            method,
            size,
            statistics.fmean(point.seconds for point in points),
            statistics.fmean(point.iterations for point in points),
            max(point.peak_bytes for point in points),
            float(np.max([point.residual for point in points])),
            all(point.converged for point in points),
        )
        for method, points in zip(methods, zip(*models, strict=True), strict=True)
    ]
