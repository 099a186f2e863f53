"""What a front needs to know of a solver, and the rules of differentiation that follow from it.

A solver finds x with F(x, θ) = 0. With K = -∂F/∂x, a tangent t solves K t = ∂F/∂θ dθ and an adjoint a solves
Kᵀ a = ∂L/∂x. Those two solves are opaque to a framework; all else is written in its own operations, so it can
be batched, compiled and differentiated again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgnet._core.arrays import FloatArray, as_floats_with_epsilon, batch_shape, matrix_as_vector
from fastgnet._core.labels import Axes, has_labels
from fastgnet._implicit.terms import ONES, Library, Polynomial, along, gradient

Shape = tuple[int, ...]
# From a cotangent or None for each unknown, and which parameters need one, to their gradients.
Pullback = Callable[[Sequence[Any], Sequence[bool]], Sequence[Any]]


def filled(array: FloatArray, shape: Shape) -> FloatArray:
    """The array as a kernel takes it, broadcast to `shape`."""
    return array if array.shape == shape else np.full(shape, array)


@dataclass(frozen=True, eq=False)
class Equation:
    """Dictionaries give the number of axes that each array has after its leading ones, which broadcast."""

    name: str
    parameters: dict[str, int]
    # So many of the first parameters must add up, to within the rounding of their dtype.
    summed: int
    unknowns: dict[str, int]
    # What else a solve leaves for the linear systems.
    extras: dict[str, int]
    # The first is always that rounding, `epsilon`.
    options: dict[str, type]
    # a·F, where "bar_x" is the multiplier of the equation for x. Terms without a parameter may be left out.
    lagrangian: Polynomial
    # From the parameters' shapes to those that they stand for. It raises if they do not fit.
    conform: Callable[[Sequence[Shape]], list[Shape]]
    # (parameters, *options) gives the unknowns and extras, and a pullback that holds its own copies.
    solve: Callable[..., tuple[Sequence[FloatArray], Pullback]]
    # (parameters, unknowns and extras, sides, forward, *options) gives tangents if `forward`, else adjoints.
    solve_linear: Callable[..., Sequence[FloatArray]]

    @property
    def solved(self) -> dict[str, int]:
        return {**self.unknowns, **self.extras}

    def batch(self, shapes: Sequence[Shape]) -> Shape:
        """The leading axes of the parameters, and of any solved arrays and sides that follow them."""
        axes = [*self.parameters.items(), *self.solved.items(), *self.unknowns.items()]
        leading = [tuple(shape[:-core]) for shape, (_, core) in zip(shapes, axes, strict=False)]
        # NumPy would fix the sizes that a compiler keeps symbolic.
        batch = [1] * max(len(own) for own in leading)
        for own in leading:
            for axis in range(-len(own), 0):
                if batch[axis] == 1:
                    batch[axis] = own[axis]
                elif own[axis] != 1 and own[axis] != batch[axis]:
                    batch_shape(**dict(zip(self.parameters, leading, strict=False)))
        return tuple(batch)

    def shapes_of(self, arrays: Mapping[str, int], shapes: Sequence[Shape]) -> list[Shape]:
        batch = self.batch(shapes)
        return [batch + (shapes[0][-1],) * core for core in arrays.values()]

    def solve_as_given(
        self, arrays: Sequence[FloatArray], options: Sequence[Any]
    ) -> tuple[Sequence[FloatArray], Pullback]:
        """The unknowns and the pullback, for parameters whose shapes have yet to be checked."""
        shapes = _conformed(self, tuple([array.shape for array in arrays]))
        solved, pullback = self.solve(list(map(filled, arrays, shapes)), *options)
        return solved[: len(self.unknowns)], pullback

    def linear(
        self, arrays: Sequence[FloatArray], forward: bool, options: Sequence[Any]
    ) -> Sequence[FloatArray]:
        """`solve_linear` for the parameters, solved arrays and sides in one list. Any may lack batch axes."""
        first, last = len(self.parameters), len(arrays) - len(self.unknowns)
        full = list(
            map(filled, arrays[first:], _linear_shapes(self, tuple([array.shape for array in arrays])))
        )
        return self.solve_linear(
            arrays[:first], full[: last - first], full[last - first :], forward, *options
        )

    def read(self, values: Sequence[Any], is_native: Callable[[Any], bool]) -> list[tuple[Any, float]]:
        """Each value as a float64 copy with the rounding of its dtype. A framework's own stay as they are."""
        given = dict(zip(self.parameters, values, strict=True))
        foreign = {name: value for name, value in given.items() if not is_native(value)}
        if has_labels(*foreign.values()):
            foreign = Axes(**{name: "n" * self.parameters[name] for name in foreign}).match(foreign, {})[0]
        for name, value in foreign.items():
            vector = self.parameters[name] == 1
            foreign[name] = as_floats_with_epsilon(
                name, matrix_as_vector(value) if vector else value, copy=True
            )
        return [foreign.get(name, (value, 0.0)) for name, value in given.items()]


@functools.lru_cache(maxsize=256)
def _conformed(equation: Equation, shapes: tuple[Shape, ...]) -> list[Shape]:
    found = equation.conform(shapes)
    equation.batch(found)
    return found


@functools.lru_cache(maxsize=256)
def _linear_shapes(equation: Equation, shapes: tuple[Shape, ...]) -> list[Shape]:
    """Only the sides get the axes that the solution lacks, so that one factorisation can serve many."""
    solved = equation.shapes_of(equation.solved, shapes[: -len(equation.unknowns)])
    return solved + equation.shapes_of(equation.unknowns, shapes)


def _named(prefix: str, names: Any, arrays: Sequence[Any]) -> dict[str, Any]:
    return {prefix + name: array for name, array in zip(names, arrays, strict=True)}


class Linearised:
    """An equation at a solution. `point` holds the parameters and then the unknowns, as arrays of `xp`."""

    def __init__(self, xp: Library, equation: Equation, point: Sequence[Any]) -> None:
        self._xp, self._equation = xp, equation
        self._names = [*equation.parameters, *equation.unknowns]
        self._values = _named("", self._names, point)
        if any(factor.name == ONES for term in equation.lagrangian for factor in term.factors):
            self._values[ONES] = xp.zeros_like(point[-1]) + 1
        self._unknowns = point[len(equation.parameters) :]
        # -a K t
        self._bilinear = along(equation.lagrangian, "dot_", equation.unknowns)

    def _gradients(self, terms: Polynomial, like: Mapping[str, Any], given: Mapping[str, Any]) -> list[Any]:
        values = {**self._values, **given}
        return [
            None if array is None else gradient(self._xp, terms, name, values, array)
            for name, array in like.items()
        ]

    def _wanted(self, needed: Sequence[bool]) -> dict[str, Any]:
        return {
            name: self._values[name] if need else None
            for name, need in zip(self._names, needed, strict=False)
        }

    def push(self, changes: Sequence[Any]) -> list[Any]:
        """∂F/∂θ dθ."""
        equation = self._equation
        terms, like = along(equation.lagrangian, "d_", equation.parameters), self._unknowns
        return self._gradients(
            terms, _named("bar_", equation.unknowns, like), _named("d_", equation.parameters, changes)
        )

    def pull(self, adjoints: Sequence[Any], needed: Sequence[bool]) -> list[Any]:
        """a ∂F/∂θ."""
        given = _named("bar_", self._equation.unknowns, adjoints)
        return self._gradients(self._equation.lagrangian, self._wanted(needed), given)

    def minus_k(
        self, solved: Sequence[Any], forward: bool, changes: Sequence[Any] | None = None
    ) -> list[Any]:
        """-K t if `forward`, else -Kᵀ a. With `changes` of the point, the change of that."""
        unknowns, (own, other) = self._equation.unknowns, ("dot_", "bar_") if forward else ("bar_", "dot_")
        terms, given = self._bilinear, _named(own, unknowns, solved)
        if changes is not None:
            terms, given = along(terms, "d_", self._names), given | _named("d_", self._names, changes)
        return self._gradients(terms, _named(other, unknowns, solved), given)

    def pull_twice(
        self, adjoints: Sequence[Any], tangents: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        """The gradient of -a K t for the point."""
        unknowns = self._equation.unknowns
        given = _named("bar_", unknowns, adjoints) | _named("dot_", unknowns, tangents)
        return self._gradients(self._bilinear, self._wanted(needed), given)
