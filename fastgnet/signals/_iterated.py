"""What the solvers for signals and for classes share: their options, their report and its errors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import (
    FloatArray,
    as_floats,
    first_true,
    in_member,
    reject_entries,
    require_finite,
    require_nonnegative,
)
from fastgnet._core.errors import FastgnetError, InvalidModelError, with_throw_hint
from fastgnet._core.labels import Named
from fastgnet._core.options import check_count, check_flag, check_tol, check_workers
from fastgnet._core.outcomes import error_for
from fastgnet_kernels.gnetwork.settings import Shape
from fastgnet_kernels.gnetwork.workspace import LARGEST_RATE, REPORT, SMALLEST_MU, Gauge, Method
from fastgnet_kernels.status import Status

# Defaults are recognised by identity, the quickest test. An equal object merely takes a longer way.
TOL, ONE, MOST_STEPS = 1e-13, 1, 5000
FLOAT = np.dtype(np.float64)


def check_options(
    tol: Any, max_iter: Any, throw: Any, workers: Any, normalize: Any
) -> tuple[float, int, int]:
    """Returns `tol`, `max_iter` and the number of threads."""
    check_flag("throw", throw)
    check_flag("normalize", normalize)
    steps = MOST_STEPS if max_iter is None else check_count("max_iter", max_iter)
    return check_tol(tol), steps, check_workers(workers)


def require_rates(name: str, rates: FloatArray, core: int) -> None:
    if name != "mu" and rates.min(initial=0) >= 0 and rates.max(initial=0) <= LARGEST_RATE:
        return
    require_nonnegative(name, rates, core)
    if name == "mu":
        tiny = (rates > 0) & (rates < SMALLEST_MU)
        reject_entries(name, rates, tiny, f"it is below {SMALLEST_MU}: change the time unit", core)
    reject_entries(
        name, rates, rates > LARGEST_RATE, f"it is above {LARGEST_RATE}: change the time unit", core
    )


def require_probabilities(name: str, values: FloatArray, core: int) -> None:
    require_nonnegative(name, values, core)
    reject_entries(name, values, values > 1, "it is a probability, so at most 1", core)


def as_counts(lengths: ArrayLike, shape: Shape) -> FloatArray:
    counts = as_floats("lengths", lengths)
    require_nonnegative("lengths", counts)
    reject_entries("lengths", counts, counts != np.floor(counts), "it must be a whole number")
    try:
        np.broadcast_shapes(counts.shape, shape)
    except ValueError:
        raise InvalidModelError(f"lengths has shape {counts.shape}, but q has {shape}") from None
    return counts


def as_cotangent(given: FloatArray, shape: Shape) -> FloatArray:
    require_finite("cotangent", given)
    try:
        return np.broadcast_to(given, shape)
    except ValueError:
        raise InvalidModelError(
            f"cotangent has shape {given.shape}: it must broadcast to that of q, {shape}"
        ) from None


def require_gradient(found: Any) -> None:
    if not found.all():
        raise error_for(
            Status.SINGULAR,
            f"there is no gradient{in_member(first_true(~found))}: it overflows, or some queues are empty "
            "and no customer could leave them, so that the smallest arrival rate would saturate one",
        )


class Iterated(Named):
    """A result that reads its figures from a driver's one output array on demand."""

    _data: FloatArray
    _batch: Shape
    # The entries of one member's q.
    _size: int

    def _vectors(self, block: int, *core: int) -> FloatArray:
        size = math.prod(self._batch) * self._size
        return self._data[block * size : block * size + size].reshape(*self._batch, *core)

    def _report(self, gauge: int) -> FloatArray:
        count = math.prod(self._batch)
        start = 3 * count * self._size
        return self._data[start + gauge : start + count * REPORT : REPORT].reshape(self._batch)

    def _per_network(self, values: Any) -> Any:
        return values if self._batch else values.item()

    def _describe(self, sizes: str) -> str:
        batch = f"batch={self._batch}, " if self._batch else ""
        converged = np.count_nonzero(self.converged) if self._batch else self.converged
        return f"SteadyState({batch}{sizes}, converged={converged}, method={self.method!r})"

    def _failure(self, tol: float) -> FastgnetError:
        failed = self._report(Gauge.STATUS) != Status.CONVERGED
        member = first_true(failed)
        status, steps, residual = (
            self._report(gauge)[member] for gauge in (Gauge.STATUS, Gauge.ITERATIONS, Gauge.RESIDUAL)
        )
        advice = "rounding stops further progress: use a larger tol"
        others = f" (and {failed.sum() - 1} more)" if failed.sum() > 1 else ""
        message = (
            f"{self.method} did not reach tol = {tol:g}{in_member(member)}{others} in {steps:.0f} iterations "
            f"(residual {residual:.1e}); {'raise max_iter' if status == Status.OUT_OF_STEPS else advice}"
        )
        return with_throw_hint(error_for(int(status), message, result=self))

    @property
    def converged(self) -> Any:
        """Whether the estimated error of every q is within `tol`, relative to its own size."""
        return self._per_network(self._report(Gauge.STATUS) == Status.CONVERGED)

    @property
    def iterations(self) -> Any:
        """The sweeps and Newton steps taken."""
        return self._per_network(self._report(Gauge.ITERATIONS).astype(np.int64))

    @property
    def residual(self) -> Any:
        """The largest relative distance of a q from the one that its queue's arrival rates give."""
        return self._per_network(self._report(Gauge.RESIDUAL))

    @property
    def method(self) -> str:
        """The method that gave the answer; in a batch, the costliest that any member needed."""
        return Method(int(self._report(Gauge.METHOD).max(initial=Method.FEEDFORWARD))).name.lower()
