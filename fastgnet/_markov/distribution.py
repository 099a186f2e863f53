"""The stationary distribution of the level, with the interface of `scipy.stats`."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgnet._core.arrays import FloatArray, as_floats, reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count

Levels = NDArray[np.int64]
_HIGHEST = 2**62
# The most numbers that a distribution may hold.
MOST_NUMBERS = 2**29
# The columns of what `_masses` returns.
_AT, _UP_TO, _BEYOND = range(3)


def running_sums(masses: FloatArray) -> FloatArray:
    """Cumulative sums in two tiers, so that rounding does not grow with a million terms."""
    if len(masses) <= 1024:
        return masses.cumsum()
    rows = np.append(masses, np.zeros(-len(masses) % 1024)).reshape(-1, 1024).cumsum(1)
    rows[1:] += rows[:-1, -1].cumsum()[:, None]
    return rows.ravel()[: len(masses)]


def _real(name: str, value: ArrayLike) -> FloatArray:
    array = as_floats(name, value)
    reject_entries(name, array, np.isnan(array), "NaN is not allowed; is a value missing?")
    return array


class LevelDistribution(abc.ABC):
    """The stationary distribution of a structured chain, over levels 0, 1, 2, ... and their phases.

    Methods mean what they mean in `scipy.stats`, and take scalars or arrays. Nothing is truncated: tails
    and moments cover all levels, and small probabilities keep their relative accuracy.

    Attributes:
        capacity: The highest level, or None if there is none.
    """

    capacity: int | None = None

    def __init__(self, bottom: FloatArray, above: FloatArray) -> None:
        self._bottom, self._above = bottom, above

    def __repr__(self) -> str:
        top = "" if self.capacity is None else f", capacity={self.capacity}"
        return f"LevelDistribution(phases={len(self._above)}{top}, mean={self.mean():.6g})"

    @abc.abstractmethod
    def _vectors(self, levels: Levels) -> FloatArray:
        """A row for each of these levels, which lie between 1 and the capacity."""

    @abc.abstractmethod
    def _masses(self, levels: Levels) -> FloatArray:
        """For each such level a row: its mass, that of the levels from 1 to it, and that beyond it."""

    @abc.abstractmethod
    def _moment_vector(self, order: int) -> FloatArray: ...

    def vector(self, level: ArrayLike) -> FloatArray:
        """The probability of each phase at a level, or a row of them for each of an array of levels."""
        given = as_floats("level", level)
        whole = (given >= 0) & (given == np.floor(given)) & np.isfinite(given)
        reject_entries("level", given, ~whole, "it must be an integer, at least 0")
        if given.ndim == 0 and given == 0:
            return self._bottom.copy()
        vectors = np.zeros((*given.shape, len(self._above)))
        inside = self._inside(given)
        vectors[inside] = self._vectors(given[inside].astype(np.int64))
        if not given.all():
            if len(self._bottom) != len(self._above):
                raise InvalidModelError("level 0 has another number of phases: ask for vector(0) on its own")
            vectors[given == 0] = self._bottom
        return vectors

    def moment_vector(self, order: int = 0) -> FloatArray:
        """The sum of ``level**order * vector(level)`` over the levels from 1 up."""
        order = check_count("order", order, 0)
        if order == 0:
            return self._above.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            vector = self._moment_vector(order) if order <= 1000 else np.array(np.inf)
        if not np.isfinite(vector).all():
            raise InvalidModelError(f"order = {order}: that moment is too large for float64")
        return vector

    def _inside(self, levels: FloatArray) -> NDArray[np.bool_]:
        """Where the levels are from 1 up, and may have mass."""
        top = _HIGHEST if self.capacity is None else self.capacity
        far = self.capacity is None and ((levels > top) & (levels < math.inf)).any()
        if far and self._outlasts_integers():
            raise InvalidModelError(
                f"levels above {top} cannot be evaluated, and this distribution reaches them"
            )
        return (levels > 0) & (levels <= top)

    def _outlasts_integers(self) -> bool:
        # A tail that reaches so far has a huge high moment, which is cheaper to find than the tail.
        return self.moment(8) ** 0.125 > 1e9 and bool(self._masses(np.array([_HIGHEST]))[0, _BEYOND] > 0)

    def _table(self, levels: FloatArray) -> FloatArray:
        """The columns of `_masses` for any whole levels, with level 0 counted."""
        table = np.zeros((*levels.shape, 3))
        table[levels < 0, _BEYOND] = 1.0
        table[levels == 0, _BEYOND] = self._above.sum()
        table[levels == 0, _AT] = self._bottom.sum()
        inside = self._inside(levels)
        table[inside] = self._masses(levels[inside].astype(np.int64))
        # Of a mass and its complement, the smaller one is the accurate one.
        beyond, up_to = table[..., _BEYOND], table[..., _UP_TO] + (levels >= 0) * self._bottom.sum()
        table[..., _UP_TO] = np.where(beyond < 0.5, 1.0 - beyond, up_to)
        table[..., _BEYOND] = np.where(beyond < 0.5, beyond, 1.0 - up_to)
        return table

    def pmf(self, levels: ArrayLike) -> Any:
        """P(level = n)."""
        given = _real("levels", levels)
        return self._table(np.where(given == np.floor(given), given, -1.0))[..., _AT].copy()[()]

    def cdf(self, levels: ArrayLike) -> Any:
        """P(level ≤ n)."""
        return self._table(np.floor(_real("levels", levels)))[..., _UP_TO].copy()[()]

    def sf(self, levels: ArrayLike) -> Any:
        """P(level > n)."""
        return self._table(np.floor(_real("levels", levels)))[..., _BEYOND].copy()[()]

    def ppf(self, q: ArrayLike) -> Any:
        """The lowest level whose `cdf` is at least q. It is -1 for 0, and the capacity or infinity for 1."""
        return self._quantile(q, 0.0, lambda levels, p: self.cdf(levels) >= p)

    def isf(self, q: ArrayLike) -> Any:
        """The lowest level whose `sf` is at most q, which may be as small as 1e-300."""
        return self._quantile(q, 1.0, lambda levels, p: self.sf(levels) <= p)

    def _quantile(self, q: ArrayLike, start: float, reached: Callable[[FloatArray, FloatArray], Any]) -> Any:
        given = _real("q", q)
        reject_entries("q", given, (given < 0) | (given > 1), "it must lie between 0 and 1")
        levels = np.where(given == start, -1.0, math.inf if self.capacity is None else self.capacity)
        inside = (given > 0) & (given < 1)
        wanted = given[inside]
        low, high = np.full(len(wanted), -1.0), np.zeros(len(wanted))
        while not (done := reached(high, wanted)).all():
            low, high = np.where(done, low, high), np.where(done, high, 2 * high + 1)
        while ((low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
            done = reached(middle, wanted)
            low, high = np.where(done, low, middle), np.where(done, middle, high)
        levels[inside] = high
        return levels[()]

    def moment(self, order: int) -> float:
        """The mean of ``level**order``."""
        return float(self.moment_vector(order).sum()) if check_count("order", order, 0) else 1.0

    def mean(self) -> float:
        """The mean level."""
        return self.moment(1)

    def var(self) -> float:
        """The variance of the level."""
        return max(self.moment(2) - self.mean() ** 2, 0.0)

    def std(self) -> float:
        """The standard deviation of the level."""
        return math.sqrt(self.var())

    def median(self) -> float:
        """The lowest level whose `cdf` is at least one half."""
        return float(self.ppf(0.5))
