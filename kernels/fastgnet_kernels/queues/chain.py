"""A queue as a QBD, and from its solution what arrivals see and how long they stay.

What has no answer raises `Failure`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgnet_kernels.markov import qbd
from fastgnet_kernels.markov.classes import unique_stationary
from fastgnet_kernels.markov.distribution import Levels
from fastgnet_kernels.markov.finite import Finite
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.markov.records import Boundary, Cause, Failure, Settings
from fastgnet_kernels.memory import Array
from fastgnet_kernels.queues.absorption import Absorption, Countdown, Tour, phase_type
from fastgnet_kernels.queues.matrices import Factors, kron, with_diagonal
from fastgnet_kernels.queues.processes import Process
from fastgnet_kernels.queues.steps import Step
from fastgnet_kernels.status import Status

# Phases are lifted to the first probability. Those below the second are left out of delays.
_FLOOR, _RAREST = 1e-280, 1e-260


@dataclass(frozen=True)
class Chain:
    """The blocks of a queue as a QBD whose level is the number of customers."""

    down: Array
    moves: Array
    up: Array
    # The moves at level 0.
    idle_moves: Array
    settings: Settings

    @cached_property
    def busy_phases(self) -> Array:
        """The stationary vector of the phases, if the queue were never empty."""
        return unique_stationary(self.down + self.moves + self.up)

    def solve(self, capacity: int | None, idle_moves: Array | None = None) -> Levels:
        blocks = self.down, self.moves, self.up, self.idle_moves if idle_moves is None else idle_moves
        with np.errstate(over="ignore"):
            down, moves, up, idle_moves = blocks if capacity is not None else self._lift_rare_phases(*blocks)
        local, local0 = with_diagonal(moves, down, up), with_diagonal(idle_moves, up)
        if not min(local.min(), local0.min()) > -math.inf:
            raise Failure(Status.OUT_OF_RANGE, Cause.QBD_RANGE)
        found = qbd.stationary((down, local, up), Boundary(local0), capacity, self.settings)
        if found.fault:
            raise Failure(found.fault.status, found.fault.cause, *found.fault.facts)
        return found.levels

    def _lift_rare_phases(self, *blocks: Array) -> tuple[Array, ...]:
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

    def delay(self, lengths: Levels) -> Absorption:
        """The delay of an accepted customer: the time for the services of all whom it finds, and its own."""
        labels, moves, completions = self._server()
        entering = self.up / self.up.max() @ np.eye(len(moves))[labels]
        if lengths.capacity is not None:
            return Countdown(
                lengths.vectors_at(np.arange(lengths.capacity)[::-1]) @ entering, moves, completions
            )
        kept, weights, stages = reversed_levels(lengths)
        return Tour(weights[:, None] * entering[kept], moves, completions, stages)

    def _server(self) -> tuple[Array, Array, Array]:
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

    arrivals: Process
    service: Process
    frozen: bool

    def _server(self) -> tuple[Array, Array, Array]:
        return np.arange(len(self.up)) % self.service.phases, self.service.D0, self.service.D1

    def delay(self, lengths: Levels) -> Absorption:
        """Without a capacity the age of the customer in service gives a far smaller chain (Sengupta).

        The age has the density b exp(T t), where b is the rate of arrivals to an empty queue. The phase is
        that of the server, paired with that which the arrivals had just after this customer came.
        """
        if lengths.capacity is not None:
            return super().delay(lengths)
        beside = np.eye(self.arrivals.phases), np.eye(self.service.phases)
        try:
            frozen = lengths if self.frozen else self.solve(None, kron(self.arrivals.D0, beside[1]))
        except Failure as failure:
            if failure.fault.cause == Cause.UNSOLVED:
                raise
            # Periodic arrivals and services can stay in step for ever, unless the idle server runs on.
            return super().delay(lengths)
        falls = self.down.sum(1)
        stays = Factors(self.moves + _rate_matrix(lengths) @ self.down, falls)
        ageing = off_diagonal(kron(beside[0], self.service.D0) + stays.solve(self.up) @ self.down)
        # A frozen server never notices the arrivals, so the integral of the density is a product.
        busy = np.outer(self.arrivals.after_arrival, self.service.stationary).ravel() * frozen.above.sum()
        kept, moves, exits = _reverse(busy, ageing, frozen.bottom, self.up)
        if not self.frozen:
            starts = (lengths.bottom @ self.up)[kept] / busy[kept]
            busy[kept] *= Factors(moves, exits).solve(starts)
            kept, moves, exits = _reverse(busy, ageing, lengths.bottom, self.up)
        return phase_type((busy / busy.max() * falls)[kept], moves, exits)


def _rate_matrix(lengths: Any) -> Array:
    return lengths.rate


def _reverse(weights: Array, rates: Array, empty: Array, entering: Array) -> tuple[Array, Array, Array]:
    """Reverse time in a chain that is fed by ``empty @ entering`` and has these mean sojourn times.

    What was the source becomes the exit, so the exit rates need no subtraction. Returns the phases that
    occur, the rates between them and those exits.
    """
    kept = np.flatnonzero(weights > _RAREST * weights.max())
    unit = max(rates.max(), entering.max())
    flows = weights[kept] * (rates[np.ix_(kept, kept)].T / unit)
    # The least positive float: an exit that underflowed must not close a class.
    exits = np.maximum((empty @ (entering / unit))[kept], 5e-324)
    return kept, flows / weights[kept, None] * unit, exits / weights[kept] * unit


def reversed_levels(lengths: Levels) -> tuple[Array, Array, Step]:
    """The phases that occur, their probabilities x, and the chain H with x[i] H[i, j] = x[j] R[j, i].

    Started in phase i, it takes as many steps before absorption as there are customers (Ozawa).
    """
    empty = lengths.bottom
    weights = empty + lengths.above
    kept, moves, exits = _reverse(weights, _rate_matrix(lengths), empty, np.eye(len(empty)))
    return kept, weights[kept], Step(moves[None], exits)


class _WeightedGeometric(Levels):
    """An unbounded distribution in which each phase counts with a weight, whose mean is 1."""

    def __init__(self, lengths: Levels, weights: Array) -> None:
        super().__init__(lengths.bottom * weights, lengths.above * weights)
        self._lengths, self._weights = lengths, weights
        kept, phases, self._stages = reversed_levels(lengths)
        self._start = phases * weights[kept]
        visits = Factors(self._stages.blocks[0], self._stages.absorbed[0]).solve(self._start, left=True)
        self._tail = _rate_matrix(lengths)[:, kept] @ (visits / phases)

    def vectors(self, levels: Array, members: Array) -> Array:
        return self._lengths.vectors(levels, members) * self._weights

    def masses(self, levels: Array, members: Array) -> Array:
        vectors = self._lengths.vectors(levels, members)
        beyond = vectors @ self._tail
        between = self.above.sum() - beyond
        # There the difference has lost digits.
        if (low := beyond > 0.99).any():
            starts = np.tile(self._start @ self._stages.blocks[0], (1, low.sum(), 1))
            between[low] = self._stages.apply_repeatedly(starts, levels[low].astype(float))
        return np.column_stack([vectors @ self._weights, between, beyond])

    def moment_vector(self, order: int) -> Array:
        return self._lengths.moment_vector(order) * self._weights


def weighted(lengths: Levels, weights: Array) -> Levels:
    """The distribution at events that come at these rates in each phase, relative to their mean rate."""
    if lengths.capacity is None:
        return _WeightedGeometric(lengths, weights)
    vectors = lengths.vectors_at(np.arange(lengths.capacity + 1)) * weights
    return Finite(vectors[0], vectors[1:])
