"""The three models of section II-C of the paper."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgnet import mmatrix
from fastgnet._core.arrays import (
    FloatArray,
    as_floats,
    matrix_as_vector,
    reject_entries,
    require_finite,
    require_nonnegative,
    require_square,
)
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice, check_count
from fastgnet.productform._families import Convolution, Table
from fastgnet.productform._model import ProductForm
from fastgnet.productform._paths import ClosedPath, ListedPath, Path

# From this size on, Newton steps gain from a first guess that balances the classes.
_LARGE_CLASS = 50
_MOST_PARAMETERS = 1000
_MOST_ENTRIES = 10_000_000
_MOST_CUSTOMERS = 1_000_000
_MOST_CONVOLUTION_WORK = 1_000_000_000


def _require_at_most(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**15 else f"about 1e{math.log10(size):.0f}"
        raise InvalidModelError(
            f"the model is too large: {what} is {shown}, and the limit is {limit:,}{advice}"
        )


def _as_positive_vector(name: str, value: ArrayLike) -> FloatArray:
    vector = as_floats(name, matrix_as_vector(value), copy=True)
    if vector.ndim != 1 or not vector.size:
        raise InvalidModelError(
            f"{name} has shape {vector.shape}: it must be a vector with at least one entry"
        )
    require_finite(name, vector)
    reject_entries(name, vector, vector <= 0, "it must be positive")
    _require_at_most(f"the length of {name}", len(vector), _MOST_PARAMETERS)
    return vector


def _log_expm1(x: FloatArray) -> FloatArray:
    return x + np.log(-np.expm1(-x))


class BirthDeath(ProductForm):
    """A birth-death process on 0, ..., n whose birth rates are controlled, for n up to 1000.

    ``exp(r[i])`` is the rate from i to i + 1, and ``aggregates(r)[i]`` is P(X > i).

    Args:
        death_rates: Entry i is the rate from i + 1 to i.
    """

    def __init__(self, death_rates: ArrayLike) -> None:
        self._deaths = _as_positive_vector("death_rates", death_rates)
        n = len(self._deaths)
        super().__init__(np.tri(n + 1, n, -1), np.append(0, -np.log(self._deaths).cumsum()))

    @property
    def states(self) -> NDArray[np.int64]:
        """The level of each state."""
        return np.arange(self.n_states)

    def _first_guess(self, target: FloatArray) -> FloatArray:
        pi = np.append(1, target) - np.append(target, 0)
        return np.diff(np.log(pi)) + np.log(self._deaths) if pi.min() > 0 else self._even_start

    def _path(self) -> Path:
        below = np.arange(self.n_parameters)
        return ListedPath(
            self._table.corners, (below, below + 1, 1.0, below), (below + 1, below, self._deaths, -1)
        )


class PartiteCSMA(ProductForm):
    """A CSMA network in which an active node blocks the nodes of every other class.

    A free node activates at rate exp(r) and deactivates at rate 1. There may be up to 1000 classes, and
    A may have up to 10⁷ entries.

    Args:
        sizes: The number of nodes in each class.
        scheme: ``"per_class"``: each class has its own rate, and the aggregates are the mean numbers of
            active nodes of each class. ``"common"``: all share one rate, and the aggregate is their total.
    """

    def __init__(self, sizes: ArrayLike, scheme: str = "per_class") -> None:
        from scipy.special import gammaln

        counts = _as_positive_vector("sizes", sizes)
        reject_entries("sizes", counts, counts % 1 != 0, "it must be a whole number")
        d = len(counts) if check_choice("scheme", scheme, ("per_class", "common")) == "per_class" else 1
        _require_at_most("states × parameters", (1 + sum(map(int, counts))) * d, _MOST_ENTRIES)
        self._sizes = counts.astype(np.int64)
        group = np.repeat(np.arange(len(counts)), self._sizes)
        active, size = (
            np.arange(1, len(group) + 1) - (self._sizes.cumsum() - self._sizes)[group],
            counts[group],
        )
        self._states = np.column_stack([np.append(0, group), np.append(0, active)])
        rows = np.zeros((len(group) + 1, d))
        rows[np.arange(1, len(rows)), group % d] = active
        super().__init__(
            rows, np.append(0, gammaln(size + 1) - gammaln(active + 1) - gammaln(size - active + 1))
        )

    @property
    def states(self) -> NDArray[np.int64]:
        """For each state, the class that is active and its number of active nodes. The first is idle."""
        return self._states.copy()

    def _first_guess(self, target: FloatArray) -> FloatArray:
        sizes = self._sizes
        if len(target) < 2 or sizes.max() < _LARGE_CLASS or (target / sizes).sum() > 1 - 1e-14:
            return self._even_start
        from scipy.optimize import brentq

        # Large classes share the channel only if their weights (1 + rate)^size are near one value, exp(t).
        def shares(t: float) -> FloatArray:
            return target / sizes / -np.expm1(-t / sizes)

        t = np.exp(
            brentq(
                lambda u: shares(np.exp(u)).sum() - 1, np.log(target.sum()) - 1, np.log(50.0 * sizes.max())
            )
        )
        weights = np.logaddexp(0, np.log(shares(t) + 1e-300) + _log_expm1(t))
        return _log_expm1(weights / sizes + 1e-300)

    def _path(self) -> Path:
        group, active = self._states[1:].T
        here = np.arange(1, self.n_states)
        fewer, free = np.where(active > 1, here - 1, 0), self._sizes[group] - active + 1.0
        return ListedPath(
            self._table.corners, (fewer, here, free, group % self.n_parameters), (here, fewer, active, -1)
        )


class ClosedJackson(ProductForm):
    """A closed network of single-server queues whose service rates are controlled.

    ``exp(r[i])`` is the service rate of queue i. A state's row of A is minus its queue lengths, so
    aggregates and targets are *minus* the mean queue lengths.

    Everything comes from convolution, for up to 1000 queues and 10⁶ customers with customers × queues² up
    to 10⁹. Only `distribution`, `states`, `A` and `b` list the states, for up to 10⁷ entries of A.

    Args:
        routing: An irreducible stochastic matrix.
        customers: The population.
    """

    def __init__(self, routing: ArrayLike, customers: int) -> None:
        self._routing = as_floats("routing", routing, copy=True)
        d, self._customers = (
            require_square("routing", self._routing.shape),
            check_count("customers", customers),
        )
        _require_at_most("the number of queues", d, _MOST_PARAMETERS)
        _require_at_most("customers", self._customers, _MOST_CUSTOMERS)
        _require_at_most("customers × queues²", self._customers * d * d, _MOST_CONVOLUTION_WORK)
        require_nonnegative("routing", self._routing)
        if not self._routing.any():
            raise InvalidModelError("routing is zero, but in a closed network each row sums to 1")
        try:
            visits = mmatrix.stationary(routing)
        except InvalidModelError as error:
            raise InvalidModelError(
                str(error).replace("p_or_q", "routing").replace("the chain", "routing")
            ) from None
        if visits.min() < 1e-300:
            raise InvalidModelError(
                f"routing visits queue {visits.argmin()} too seldom for the range of float64"
            )
        self._log_visits = np.log(visits)
        self._family = Convolution(self._log_visits, self._customers)

    @property
    def n_states(self) -> int:
        """The number of ways to share the customers among the queues."""
        return math.comb(self._customers + self.n_parameters - 1, self._customers)

    def __repr__(self) -> str:
        return f"ClosedJackson(queues={self.n_parameters}, customers={self._customers})"

    @property
    def states(self) -> NDArray[np.int64]:
        """The queue lengths of each state, in lexicographic order."""
        advice = "; aggregates and fit do not list the states"
        _require_at_most("states × queues", self.n_states * self.n_parameters, _MOST_ENTRIES, advice)
        # Each column is first written for the partial states, with the partial state that each extends.
        left, steps = np.array([self._customers]), []
        for _ in range(self.n_parameters - 1):
            parent = np.repeat(np.arange(len(left)), left + 1)
            length = np.arange(len(parent)) - ((left + 1).cumsum() - (left + 1))[parent]
            steps.append((parent, length))
            left = left[parent] - length
        columns: list[Any] = [left]
        place = np.arange(len(left))
        for parent, length in reversed(steps):
            columns.append(length[place])
            place = parent[place]
        return np.column_stack(columns[::-1])

    @cached_property
    def _table(self) -> Table:
        lengths = self.states.astype(float)
        return Table(-lengths, lengths @ self._log_visits)

    @cached_property
    def _even_start(self) -> FloatArray:
        return self._log_visits

    def _first_guess(self, target: FloatArray) -> FloatArray:
        # The loads of open M/M/1 queues with these mean lengths.
        lengths = np.maximum(-target, 1e-300)
        return self._log_visits + np.log1p(1 / lengths)

    def _path(self) -> Path:
        return ClosedPath(self._routing, self._customers)
