"""A solved queue, and from it what arrivals see and how long they stay."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgnet import mmatrix, qbd
from fastgnet._core.arrays import FloatArray
from fastgnet._core.errors import InvalidModelError
from fastgnet.markov._distribution import LevelDistribution
from fastgnet.markov._outcomes import unique_stationary
from fastgnet.queues._absorption import Absorption, Countdown, Tour, phase_type
from fastgnet.queues._matrices import kron, with_diagonal
from fastgnet.queues._processes import MAP
from fastgnet.queues._steps import Step
from fastgnet_kernels.markov.distribution import Levels
from fastgnet_kernels.markov.finite import Finite
from fastgnet_kernels.markov.layout import off_diagonal

# Phases are lifted to the first probability. Those below the second are left out of delays.
_FLOOR, _RAREST = 1e-280, 1e-260


@dataclass(frozen=True)
class Chain:
    """The blocks of a queue as a QBD whose level is the number of customers."""

    down: FloatArray
    moves: FloatArray
    up: FloatArray
    # The moves at level 0.
    idle_moves: FloatArray
    options: dict[str, Any]

    @cached_property
    def busy_phases(self) -> FloatArray:
        """The stationary vector of the phases, if the queue were never empty."""
        return unique_stationary(self.down + self.moves + self.up)

    def solve(self, capacity: int | None, idle_moves: FloatArray | None = None) -> LevelDistribution:
        blocks = self.down, self.moves, self.up, self.idle_moves if idle_moves is None else idle_moves
        down, moves, up, idle_moves = blocks if capacity is not None else self._lift_rare_phases(*blocks)
        local, local0 = with_diagonal(moves, down, up), with_diagonal(idle_moves, up)
        return qbd.stationary(down, local, up, local0, capacity=capacity, **self.options)

    def _lift_rare_phases(self, *blocks: FloatArray) -> tuple[FloatArray, ...]:
        """Feed a trickle into the phases whose probability would underflow, as with hundreds of sources.

        The QBD solver can only avoid subtraction if every phase has a probability that float64 holds.
        """
        rare, changes = self.busy_phases < _FLOOR, off_diagonal(self.down + self.moves + self.up)
        if not changes[:, rare][~rare].any():
            return blocks
        # A power of two changes the unit of time, and nothing else.
        unit = 2.0 ** math.frexp(changes.max())[1]
        down, moves, up, idle_moves = (block / unit for block in blocks)
        for block in moves, idle_moves:
            block[np.argmax(self.busy_phases), rare] += _FLOOR * (changes[rare].sum(1) / unit)
        return down, moves, up, idle_moves

    def delay(self, lengths: LevelDistribution) -> Absorption:
        """The delay of an accepted customer: the time for the services of all whom it finds, and its own."""
        labels, moves, completions = self._server()
        entering = self.up / self.up.max() @ np.eye(len(moves))[labels]
        if lengths.capacity is not None:
            return Countdown(lengths.vector(np.arange(lengths.capacity)[::-1]) @ entering, moves, completions)
        kept, weights, stages = reversed_levels(lengths)
        return Tour(weights[:, None] * entering[kept], moves, completions, stages)

    def _server(self) -> tuple[Any, FloatArray, FloatArray]:
        """The class of each phase, where phases that serve alike share one, and the MAP of the classes.

        Neither arrivals nor services change the phase here.
        """
        signatures, count = self.down.diagonal()[:, None], 0
        while True:
            _, first, labels = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
            labels = labels.ravel()
            flows = self.moves @ np.eye(len(first))[labels]
            flows[np.arange(len(labels)), labels] = 0.0
            if len(first) in (count, len(labels)):
                return labels, flows[first], np.diag(self.down.diagonal()[first])
            signatures, count = np.column_stack([labels, flows]), len(first)


@dataclass(frozen=True)
class IndependentChain(Chain):
    """A queue whose phase is a pair: that of the arrivals, and that of an independent server."""

    arrivals: MAP
    service: MAP
    frozen: bool

    def _server(self) -> tuple[Any, FloatArray, FloatArray]:
        return np.arange(len(self.up)) % self.service.phases, self.service.D0, self.service.D1

    def delay(self, lengths: LevelDistribution) -> Absorption:
        """Without a capacity the age of the customer in service gives a far smaller chain (Sengupta).

        The age has the density b exp(T t), where b is the rate of arrivals to an empty queue. The phase is
        that of the server, paired with that which the arrivals had just after this customer came.
        """
        if lengths.capacity is not None:
            return super().delay(lengths)
        beside = np.eye(self.arrivals.phases), np.eye(self.service.phases)
        try:
            frozen = lengths if self.frozen else self.solve(None, kron(self.arrivals.D0, beside[1]))
        except InvalidModelError:
            # Periodic arrivals and services can stay in step for ever, unless the idle server runs on.
            return super().delay(lengths)
        falls = self.down.sum(1)
        stays = mmatrix.factor(self.moves + _rate_matrix(lengths) @ self.down, falls)
        ageing = off_diagonal(kron(beside[0], self.service.D0) + stays.solve(self.up) @ self.down)
        # A frozen server never notices the arrivals, so the integral of the density is a product.
        after = self.arrivals.stationary @ self.arrivals.D1 / self.arrivals.rate
        busy = np.outer(after, self.service.stationary).ravel() * frozen.moment_vector(0).sum()
        kept, moves, exits = _reverse(busy, ageing, frozen.vector(0), self.up)
        if not self.frozen:
            starts = (lengths.vector(0) @ self.up)[kept] / busy[kept]
            busy[kept] *= mmatrix.factor(moves, exits).solve(starts)
            kept, moves, exits = _reverse(busy, ageing, lengths.vector(0), self.up)
        return phase_type((busy / busy.max() * falls)[kept], moves, exits)


def _rate_matrix(lengths: Any) -> FloatArray:
    return lengths.R


def _reverse(
    weights: FloatArray, rates: FloatArray, empty: FloatArray, entering: FloatArray
) -> tuple[Any, FloatArray, FloatArray]:
    """Reverse time in a chain that is fed by ``empty @ entering`` and has these mean sojourn times.

    What was the source becomes the exit, so the exit rates need no subtraction. Returns the phases that
    occur, the rates between them and those exits.
    """
    kept = np.flatnonzero(weights > _RAREST * weights.max())
    unit = max(rates.max(), entering.max())
    flows = weights[kept] * (rates[np.ix_(kept, kept)].T / unit)
    exits = np.maximum((empty @ (entering / unit))[kept], 5e-324)
    return kept, flows / weights[kept, None] * unit, exits / weights[kept] * unit


def reversed_levels(lengths: LevelDistribution) -> tuple[Any, FloatArray, Step]:
    """The phases that occur, their probabilities x, and the chain H with x[i] H[i, j] = x[j] R[j, i].

    Started in phase i, it takes as many steps before absorption as there are customers (Ozawa).
    """
    empty = lengths.vector(0)
    weights = empty + lengths.moment_vector(0)
    kept, moves, exits = _reverse(weights, _rate_matrix(lengths), empty, np.eye(len(empty)))
    return kept, weights[kept], Step(moves[None], exits)


class _WeightedGeometric(Levels):
    """An unbounded distribution in which each phase counts with a weight, whose mean is 1."""

    def __init__(self, lengths: LevelDistribution, weights: FloatArray) -> None:
        super().__init__(lengths.vector(0) * weights, lengths.moment_vector(0) * weights)
        self._lengths, self._weights = lengths, weights
        kept, phases, self._stages = reversed_levels(lengths)
        self._start = phases * weights[kept]
        visits = mmatrix.factor(self._stages.blocks[0], self._stages.absorbed[0]).solve_left(self._start)
        self._tail = _rate_matrix(lengths)[:, kept] @ (visits / phases)

    def vectors(self, levels: Any, members: Any) -> FloatArray:
        return self._lengths.vector(levels) * self._weights

    def masses(self, levels: Any, members: Any) -> FloatArray:
        vectors = self._lengths.vector(levels)
        beyond = vectors @ self._tail
        between = self.above.sum() - beyond
        # There the difference has lost digits.
        if (low := beyond > 0.99).any():
            starts = np.tile(self._start @ self._stages.blocks[0], (1, low.sum(), 1))
            between[low] = self._stages.apply_repeatedly(starts, levels[low].astype(float))
        return np.column_stack([vectors @ self._weights, between, beyond])

    def moment_vector(self, order: int) -> FloatArray:
        return self._lengths.moment_vector(order) * self._weights


def weighted(lengths: LevelDistribution, weights: FloatArray) -> LevelDistribution:
    """The distribution at events that come at these rates in each phase, relative to their mean rate."""
    if lengths.capacity is None:
        return LevelDistribution(_WeightedGeometric(lengths, weights))
    vectors = lengths.vector(np.arange(lengths.capacity + 1)) * weights
    return LevelDistribution(Finite(vectors[0], vectors[1:]))
