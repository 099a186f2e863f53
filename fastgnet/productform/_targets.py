"""A stack of targets for one model, and what can be asked about them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import (
    EPSILON,
    FloatArray,
    as_floats,
    as_floats_with_epsilon,
    in_member,
    list_briefly,
    matrix_as_vector,
    require_finite,
)
from fastgnet._core.errors import ConvergenceError, InvalidModelError
from fastgnet.productform._families import Table
from fastgnet.productform._search import Search
from fastgnet_kernels.productform import newton
from fastgnet_kernels.workers import run_slices

if TYPE_CHECKING:
    from fastgnet.productform._model import ProductForm


class UnachievableError(InvalidModelError):
    """No finite parameters give the target.

    Attributes:
        nearest: The nearest point of the region or its boundary.
        distance: The Euclidean distance from the target to that point.
    """

    def __init__(self, message: str, nearest: Any = None, distance: float | None = None) -> None:
        super().__init__(message)
        self.nearest = nearest
        self.distance = distance


@dataclass(repr=False, eq=False, slots=True)
class Fit:
    """What `ProductForm.fit` returns. For a stack of targets, each field but `method` has their axes.

    Attributes:
        parameters: r.
        aggregates: Aᵀπ(r), before any transform.
        converged: Whether the iteration ended with `residual` at most `tol`.
        iterations: Newton steps, including those that were tried and refused.
        residual: The largest error of an aggregate, relative to the largest value that it can take.
        method: The method that ran.
        trace: The error of each step if it was asked for; zero after a batch member's last step.
    """

    parameters: FloatArray
    aggregates: FloatArray
    converged: Any
    iterations: Any
    residual: Any
    method: str
    trace: FloatArray | None

    @property
    def rates(self) -> FloatArray:
        """exp(r), the rates to set."""
        return np.exp(self.parameters)

    def __repr__(self) -> str:
        return (
            f"Fit(shape={self.parameters.shape}, converged={bool(np.all(self.converged))}, "
            f"residual={np.max(self.residual, initial=0):.1e}, method={self.method!r})"
        )


def as_vectors(name: str, value: Any, length: int) -> FloatArray:
    """A stack of vectors of this length, or the constant vector that a scalar stands for."""
    array = as_floats(name, value if type(value) is np.ndarray else matrix_as_vector(value, length))
    if not array.ndim:
        return np.full(length, array)
    if array.shape[-1] != length:
        raise InvalidModelError(f"{name} has shape {array.shape}: its last axis must have length {length}")
    return array


def as_vector(name: str, value: ArrayLike, length: int) -> FloatArray:
    """One finite vector, copied."""
    vector = as_vectors(name, value, length).copy()
    if vector.ndim > 1:
        raise InvalidModelError(f"{name} has shape {vector.shape}: it must be ({length},)")
    require_finite(name, vector)
    return vector


def _show(vector: FloatArray) -> str:
    return f"[{list_briefly([f'{entry:.10g}' for entry in vector])}]"


class Targets:
    def __init__(
        self,
        model: ProductForm,
        target: ArrayLike,
        transform: ArrayLike | None,
        offset: ArrayLike | None,
        r0: ArrayLike | None = None,
    ) -> None:
        d = width = model.n_parameters
        self._model, self._r0 = model, None if r0 is None else as_vector("r0", r0, d)
        self._search, self._map = model._search, None
        if transform is not None or offset is not None:
            matrix = np.eye(d) if transform is None else np.atleast_2d(as_floats("transform", transform))
            if matrix.shape[1:] != (d,) or not matrix.size:
                raise InvalidModelError(f"transform has shape {matrix.shape}: it must be (outputs, {d})")
            require_finite("transform", matrix)
            width, origin = len(matrix), model._even_start if self._r0 is None else self._r0
            self._map = matrix, as_vector("offset", 0 if offset is None else offset, width), origin
            self._search = Search(model._family.image(*self._map))
        given, self._epsilon = as_floats_with_epsilon("target", matrix_as_vector(target, width))
        given = as_vectors("target", given, width)
        if not np.isfinite(given).all():
            require_finite("target", given, 1)
        self._batch, self._rows = given.shape[:-1], given.reshape(-1, width)

    def _shaped(self, values: Any, dtype: type = float) -> Any:
        """One value for each member: a Python scalar if there is no batch."""
        return np.array(values, dtype).reshape(self._batch) if self._batch else dtype(values[0])

    def _start(self, target: FloatArray) -> FloatArray:
        return self._model._first_guess(target) if self._map is None else np.zeros(len(target))

    def _contains(self, target: FloatArray) -> bool:
        placed = self._search.region.place(target, self._epsilon)
        return placed is not None and self._search.contains(*placed, self._start(placed[0]))

    def achievable(self) -> Any:
        return self._shaped([self._contains(target) for target in self._rows], bool)

    def nearest(self) -> FloatArray:
        points = [self._search.region.nearest_point(target) for target in self._rows]
        return np.reshape(points, (*self._batch, self._rows.shape[1]))

    def _in_member(self, member: int) -> str:
        return in_member([int(i) for i in np.unravel_index(member, self._batch)])

    def _refuse(self, member: int) -> NoReturn:
        region, target = self._search.region, self._rows[member]
        nearest = region.nearest_point(target)
        distance = float(np.hypot.reduce(np.abs(nearest - target)))
        reason = f"the nearest point of the region is {_show(nearest)}, at distance {distance:.3g}"
        if distance <= 1e-13 * region.size.max():
            reason = (
                f"it is on the boundary of the region, whose nearest point {_show(nearest)} only infinite "
                f"parameters reach; move it a little towards {_show(region.centre)}"
            )
        message = f"target {_show(target)}{self._in_member(member)} is not achievable: {reason}"
        raise UnachievableError(message, nearest, distance)

    def _fit_one(self, member: int, tol: float, max_iter: int) -> tuple[Any, ...]:
        model, search, r0 = self._model, self._search, self._r0
        placed = search.region.place(self._rows[member], self._epsilon)
        if placed is None:
            self._refuse(member)
        target, span = placed
        start = self._start(target)
        if r0 is not None and not self._map:
            start = search.better_start(target, start, r0)
        r, verdict, errors = search.attempt(target, span, start, tol, max_iter)
        if verdict != newton.PROVEN and not self._contains(self._rows[member]):
            self._refuse(member)
        if self._map:
            r = self._map[2] + search.region.nearest_equivalent(r, 0.0) @ self._map[0]
        r = model._search.region.nearest_equivalent(r, 0.0 if r0 is None else r0)
        # Where the rounding of A r comes near `tol`, it could hide an error as well as cause one.
        blurred = 100 * EPSILON * np.abs(r).dot(model._search.region.size) > tol
        if blurred and isinstance(model._family, Table):
            aggregates = model._family.precise_aggregates(r)
        else:
            aggregates = model.aggregates(r)
        reached = self._map[0] @ aggregates + self._map[1] if self._map else aggregates
        residual = (np.abs(reached - target) / search.region.size).max()
        return r, aggregates, residual <= tol, residual, errors

    def fit(self, tol: float, max_iter: int, trace: bool, throw: bool, workers: int) -> Fit:
        count, shape = len(self._rows), (*self._batch, self._model.n_parameters)
        fits: list[Any] = [None] * count

        def task(start: int, stop: int) -> None:
            fits[start:stop] = [self._fit_one(member, tol, max_iter) for member in range(start, stop)]

        if workers == 1:
            task(0, count)
        else:
            run_slices(task, count, seconds_each=20 * self._model._family.seconds_each, workers=workers)
        r, aggregates, converged, residual, errors = zip(*fits, strict=True) if fits else [()] * 5
        steps, history = [len(each) for each in errors], None
        if trace:
            longest = max(steps, default=0)
            history = np.reshape(
                [each + [0] * (longest - len(each)) for each in errors], (*self._batch, longest)
            )
        result = Fit(
            np.array(r).reshape(shape), np.array(aggregates).reshape(shape), self._shaped(converged, bool),
            self._shaped(steps, int), self._shaped(residual), "newton", history,
        )  # fmt: skip
        if throw and not all(converged):
            member = converged.index(False)
            advice = "raise max_iter" if steps[member] == max_iter else "rounding allows no better; raise tol"
            raise ConvergenceError(
                f"the residual{self._in_member(member)} is {residual[member]:.1e} after {steps[member]} "
                f"Newton steps, above tol = {tol:g}: {advice}",
                result,
            )
        return result
