"""A stationary distribution over levels and phases: what its kinds share."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from enum import auto
from typing import Any

import numpy as np

from fastgnet_kernels.codes import Code
from fastgnet_kernels.markov.records import Cause, Failure, Solution, Stationary
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status

HIGHEST_LEVEL = 2**62
# The most numbers that a distribution may hold.
MOST_NUMBERS = 2**29


class Mass(Code):
    """The columns of a table of masses."""

    AT = auto()
    UP_TO = auto()
    BEYOND = auto()


def running_sums(masses: Array) -> Array:
    """Cumulative sums in two tiers, so that rounding does not grow with a million terms."""
    if len(masses) <= 1024:
        return masses.cumsum()
    rows = np.append(masses, np.zeros(-len(masses) % 1024)).reshape(-1, 1024).cumsum(1)
    rows[1:] += rows[:-1, -1].cumsum()[:, None]
    return rows.ravel()[: len(masses)]


class Levels(abc.ABC):
    """The distribution of one chain, or of each of a stack. A question that has no answer raises `Failure`.

    Levels and probabilities broadcast against the shape of the stack. A member that failed is NaN throughout.

    Attributes:
        bottom: The vector of level 0. The axes before the last are those of the stack.
        above: The sum of the vectors of all other levels.
        capacity: The highest level, or None.
    """

    capacity: int | None = None

    def __init__(self, bottom: Array, above: Array) -> None:
        self.bottom, self.above = bottom, above

    @abc.abstractmethod
    def vectors(self, levels: Array, members: Array) -> Array:
        """A row for each of these whole levels, from 1 to the capacity, and places in the flattened stack."""

    @abc.abstractmethod
    def masses(self, levels: Array, members: Array) -> Array:
        """For each such pair a row: the level's mass, that of the levels from 1 to it, and that beyond it."""

    @abc.abstractmethod
    def moment_vector(self, order: int) -> Array:
        """The sum of ``level**order * vector`` over the levels from 1 up. It may overflow."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.above.shape[:-1]

    def mean(self) -> Any:
        return self.moment_vector(1).sum(-1)

    def variance(self) -> Any:
        return np.maximum(self.moment_vector(2).sum(-1) - self.mean() ** 2, 0.0)

    def _paired(self, values: Array) -> tuple[Array, Array]:
        """The values and their members, in one shape."""
        if not self.shape:
            return values, np.zeros(values.shape, np.int64)
        values, members = np.broadcast_arrays(values, np.arange(math.prod(self.shape)).reshape(self.shape))
        return values, members

    def _inside(self, levels: Array, members: Array, sound: Array) -> Array:
        """Where the levels are from 1 up, and may have mass."""
        top = HIGHEST_LEVEL if self.capacity is None else self.capacity
        if self.capacity is None and (far := (levels > top) & (levels < math.inf) & sound).any():
            # A tail that reaches so far has a huge high moment, which is cheaper to find than the tail.
            with np.errstate(over="ignore", invalid="ignore"):
                light = np.ravel(self.moment_vector(8).sum(-1) <= 1e72)
            heavy = np.unique(members[far & ~light[members]])
            if len(heavy) and self.masses(np.full(len(heavy), top), heavy)[:, Mass.BEYOND].any():
                raise Failure(Status.OUT_OF_RANGE, Cause.BEYOND_INTEGERS)
        return (levels > 0) & (levels <= top) & sound

    def vectors_at(self, levels: Array) -> Array:
        """The vectors of whole levels. Level 0 must have as many phases as the others, if it is asked for."""
        levels, members = self._paired(levels)
        k, sound = self.above.shape[-1], ~np.isnan(self.above[..., 0].ravel()[members])
        vectors, inside = np.zeros((*levels.shape, k)), self._inside(levels, members, sound)
        vectors[inside] = self.vectors(levels[inside].astype(np.int64), members[inside])
        if not levels.all():
            vectors[levels == 0] = self.bottom.reshape(-1, k)[members[levels == 0]]
        vectors[~sound] = np.nan
        return vectors

    def _table(self, levels: Array, members: Array) -> Array:
        empty, busy = np.ravel(self.bottom.sum(-1))[members], np.ravel(self.above.sum(-1))[members]
        table, first = np.zeros((*levels.shape, len(Mass))), levels == 0
        table[..., Mass.AT], table[..., Mass.BEYOND] = first * empty, first * busy + (levels < 0)
        inside = self._inside(levels, members, empty == empty)
        table[inside] = self.masses(levels[inside].astype(np.int64), members[inside])
        # Of a mass and its complement, the smaller one is the accurate one.
        beyond, up_to = table[..., Mass.BEYOND], table[..., Mass.UP_TO] + (levels >= 0) * empty
        table[..., Mass.UP_TO] = np.where(beyond < 0.5, 1.0 - beyond, up_to)
        table[..., Mass.BEYOND] = np.where(beyond < 0.5, beyond, 1.0 - up_to)
        return table

    def mass(self, levels: Array, column: Mass) -> Array:
        """P(level = n), P(level ≤ n) or P(level > n), for any n but NaN."""
        whole = np.floor(levels)
        wanted = np.where(whole == levels, whole, -1.0) if column == Mass.AT else np.asarray(whole)
        return self._table(*self._paired(wanted))[..., column].copy()

    def quantile(self, q: Array, column: Mass) -> Array:
        """The lowest level whose mass UP_TO is at least q, or whose mass BEYOND is at most q."""
        q, members = self._paired(q)
        sign = 1.0 if column == Mass.UP_TO else -1.0
        levels = np.where(q == (sign < 0), -1.0, math.inf if self.capacity is None else self.capacity)
        sound = ~np.isnan(self.above[..., 0].ravel()[members])
        inside = (q > 0) & (q < 1) & sound
        wanted, members = q[inside], members[inside]

        def reached(trial: Array) -> Array:
            return sign * self._table(trial, members)[:, column] >= sign * wanted

        low, high = np.full(len(wanted), -1.0), np.zeros(len(wanted))
        while not (done := reached(high)).all():
            low, high = np.where(done, low, high), np.where(done, high, 2 * high + 1)
        while ((low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
            done = reached(middle)
            low, high = np.where(done, low, middle), np.where(done, middle, high)
        levels[inside], levels[~sound] = high, np.nan
        return levels


def solved(solution: Solution) -> Array:
    """The matrices of one chain's solution, which must have converged."""
    if solution.fault is None:
        return solution.matrices
    if solution.status == Status.OUT_OF_STEPS:
        raise Failure(Status.OUT_OF_STEPS, Cause.UNSOLVED, solution)
    raise Failure(solution.fault.status, solution.fault.cause, *solution.fault.facts)


def caught(find: Callable[[], Levels]) -> Stationary:
    try:
        return Stationary(Status.CONVERGED, find())
    except Failure as failure:
        return Stationary(failure.fault.status, None, failure.fault)
