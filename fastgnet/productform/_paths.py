"""Running sample paths: a state that persists from one period of control to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet_kernels.productform import simulate

# (span, waits, picks, used) -> (time left, used), as the kernels describe.
Runner: TypeAlias = Callable[[float, FloatArray, FloatArray, int], tuple[float, int]]


class Path(Protocol):
    def begin(self, rates: FloatArray) -> Runner:
        """Start a period with these controlled rates."""

    def area(self) -> FloatArray:
        """The time integral of the state's row of A over the period."""


class ListedPath:
    """Moves come as (sources, targets, factors, parameters); a move's rate is its factor times that
    parameter's rate, or the factor alone for parameter -1."""

    def __init__(self, rows: FloatArray, *moves: tuple[Any, Any, Any, Any]) -> None:
        sources, targets, factors, parameters = map(
            np.concatenate, zip(*(np.broadcast_arrays(*kind) for kind in moves), strict=True)
        )
        order = np.argsort(sources, kind="stable")
        self._starts = np.searchsorted(sources[order], np.arange(len(rows) + 1)).astype(np.int64)
        self._targets, self._factors = targets[order].astype(np.int64), factors[order]
        self._parameters, self._rows = parameters[order], rows
        self._state, self._time_in = np.zeros(1, np.int64), np.zeros(len(rows))

    def begin(self, rates: FloatArray) -> Runner:
        self._time_in[:] = 0
        moves = self._factors * np.append(rates, 1)[self._parameters]
        fixed = self._starts, self._targets, moves, np.empty(len(moves)), self._state, self._time_in
        return lambda span, waits, picks, used: simulate.run_listed(*fixed, span, waits, picks, used)

    def area(self) -> FloatArray:
        return self._time_in @ self._rows


class ClosedPath:
    """A closed Jackson network that starts with its customers spread evenly."""

    def __init__(self, routing: FloatArray, customers: int) -> None:
        d, routes = len(routing), routing.cumsum(1)
        self._routes, self._area = routes / routes[:, -1:], np.zeros(d)
        self._lengths = (customers + np.arange(d, dtype=np.int64)) // d

    def begin(self, rates: FloatArray) -> Runner:
        self._area[:] = 0
        fixed = self._routes, rates, np.empty(len(rates)), self._lengths, self._area
        return lambda span, waits, picks, used: simulate.run_closed(*fixed, span, waits, picks, used)

    def area(self) -> FloatArray:
        return self._area
