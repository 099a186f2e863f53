"""The time until a Markovian server has completed a random number of services.

Every delay and every phase-type distribution is such a time. Nothing here subtracts, so both tails keep
their relative accuracy, however stiff the chain.
"""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Iterator
from enum import auto
from functools import cached_property
from typing import Any

import numpy as np

from fastgnet_kernels.codes import Code
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.markov.records import Cause, Failure
from fastgnet_kernels.memory import Array
from fastgnet_kernels.queues import limits, poisson, walk
from fastgnet_kernels.queues.matrices import EPSILON, Factors
from fastgnet_kernels.queues.steps import Step, split_times, uniformised
from fastgnet_kernels.status import Status
from fastgnet_kernels.workers import run_slices

# A walk ends when the mass that is left is about to underflow.
_GONE = 1e-305
# Rough costs, which only choose between two exact methods.
_SECONDS_PER_CALL, _SECONDS_PER_ENTRY, _SECONDS_PER_FLOP = 4e-6, 2e-9, 3e-11
_MOST_SECONDS = 3600.0
# Each jump adds a rounding, and a row to a table.
_MOST_JUMPS = 2.0**24
_ENTRIES_AT_ONCE = 2**24
# After a Newton step this short, relatively, the next would be below rounding.
_LAST_STEP = 1e-9


class Column(Code):
    """The functions of time: P(X > t), P(X ≤ t) and the density."""

    SF = auto()
    CDF = auto()
    PDF = auto()


def _product_seconds(rows: float, phases: int) -> float:
    return _SECONDS_PER_CALL + rows * phases * (_SECONDS_PER_ENTRY + 2 * phases * _SECONDS_PER_FLOP)


class Absorption(abc.ABC):
    """A time that starts in the states `start`, of shape (stages, phases), and ends with some completion.

    The server changes phase at the rates `moves`, and with a completion at the rates `completions`.
    A question that has no answer raises `Failure`. For a time that is out of reach its status is TOO_LARGE,
    and its facts are that time, the number of states and the number of jumps.
    """

    def __init__(self, start: Array, moves: Array, completions: Array) -> None:
        self.start, self.moves, self.completions = start / start.sum(), off_diagonal(moves), completions
        self._jumps, self._rate = uniformised(self.moves, completions)

    @abc.abstractmethod
    def _add_later_stages(self, rewards: Array, onward: Step) -> None:
        """Add what follows the next completion, after which the phases have moved by `onward`."""

    @abc.abstractmethod
    def _walk(self) -> Iterator[tuple[float, float]]:
        """For each jump of the uniformised chain, the mass before it and the mass that it absorbs."""

    @abc.abstractmethod
    def _seconds(self, times: int, doublings: float) -> tuple[float, float]:
        """The cost of one jump, and that of `_by_squaring`."""

    @abc.abstractmethod
    def _by_squaring(self, times: Array) -> Array:
        """The columns SF, CDF and PDF, at a cost that grows with the logarithm of the times."""

    @cached_property
    def _service(self) -> tuple[Factors, Step]:
        """The factors for the time until a completion, and the change of phase from one to the next."""
        factors = Factors(self.moves, self.completions.sum(1))
        return factors, Step(factors.solve(self.completions)[None], np.zeros(len(self.moves)))

    def _earned(self, rates: Array) -> Array:
        """From each state, the mean reward until the end if it accrues at these rates."""
        factors, onward = self._service
        rewards = factors.solve(rates.T).T
        self._add_later_stages(rewards, onward)
        return rewards

    def moment(self, order: int, unit: int = 0) -> float:
        """The moment of the time over 2 to the power `unit`. It is infinite if it overflows."""
        # Rewards stay near 1, and their scale is held as a power of two.
        rewards, exponent = np.ones_like(self.start), 0
        for power in range(1, order + 1):
            rewards = power * self._earned(rewards)
            shift = math.frexp(rewards.max())[1]
            rewards, exponent = np.ldexp(rewards, -shift), exponent + shift - unit
        try:
            return math.ldexp(np.vdot(self.start, rewards), exponent) if order else 1.0
        except OverflowError:
            return math.inf

    @cached_property
    def _longest_mean(self) -> float:
        return float(self._earned(np.ones_like(self.start)).max())

    def _table(self, jumps: float) -> Array:
        """Rows SF, CDF and PDF after 0, 1, ... jumps, up to that many or until nothing is left."""
        walk = itertools.takewhile(lambda masses: masses[0] > _GONE, self._walk())
        masses: Any = np.fromiter(itertools.islice(walk, int(jumps)), np.dtype((float, 2)))
        return _tabulate(masses[:, 0], masses[:, 1])

    def _columns(self, times: Array) -> Array:
        """Follow the chain jump by jump where that is the cheaper way."""
        with np.errstate(over="ignore"):
            means = np.minimum(self._rate * times, 1e300)
        longest = float(means.max())
        # Beyond 40 standard deviations, a Poisson probability underflows.
        needed = longest + 40 * math.sqrt(longest) + 200
        each, squaring = self._seconds(len(times), math.log2(8 + 8 * longest))
        affordable = min(squaring / each, _MOST_SECONDS / each, _MOST_JUMPS) if each else math.inf
        # A walk also ends when everything is absorbed, which is well after the mean from any state.
        if needed <= affordable or (affordable > 1000 and self._rate * self._longest_mean < affordable / 10):
            table = self._table(min(needed, affordable))
            if needed <= affordable or len(table) < affordable - 1:
                columns = np.empty((len(times), 3))
                run_slices(
                    lambda start, stop: poisson.mix(table, means[start:stop], columns[start:stop]),
                    len(times),
                    seconds_each=3e-6 + 5e-7 * math.sqrt(len(table)),
                )
                return columns * (1.0, 1.0, self._rate)
        if squaring > _MOST_SECONDS:
            raise Failure(Status.TOO_LARGE, Cause.NONE, float(times.max()), self.start.size, longest)
        return self._by_squaring(times)

    def evaluate(self, times: Array, column: Column) -> Any:
        """One of the functions, at any times but NaN."""
        columns = np.where(times[..., None] < 0, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
        inside = (times >= 0) & (times < math.inf)
        if inside.any():
            columns[inside] = self._columns(times[inside])
        if column == Column.PDF:
            return columns[..., Column.PDF].copy()[()]
        # Of a mass and its complement, the smaller one is the accurate one.
        wanted, other = columns[..., column], columns[..., Column.SF + Column.CDF - column]
        return np.where(wanted <= other, wanted, 1.0 - other)[()]

    def ppf(self, q: Array) -> Any:
        """The quantiles, for any q from 0 to 1."""
        times = np.where(q == 1, math.inf, 0.0)
        inside = (q > 0) & (q < 1)
        if inside.any():
            times[inside] = self._quantiles(q[inside])
        return times[()]

    def _quantiles(self, q: Array) -> Array:
        """Newton's method on the logarithms of the time and of the smaller tail, kept inside a bracket."""
        upper = q > 0.5
        wanted = np.where(upper, 1 - q, q)
        if (mean := self.moment(1)) == math.inf:
            raise Failure(Status.OUT_OF_RANGE, Cause.DISTRIBUTION_RANGE)
        times, low, high = np.full(len(q), mean), np.zeros(len(q)), np.full(len(q), math.inf)
        reach, active = 2.0, np.ones(len(q), dtype=bool)
        while active.any():
            columns = self._columns(times)
            tail = np.where(upper, columns[:, Column.SF], columns[:, Column.CDF])
            with np.errstate(all="ignore"):
                excess = np.where(upper, -1.0, 1.0) * np.log(tail / wanted)
                low, high = np.where(excess < 0, times, low), np.where(excess < 0, high, times)
                change = -excess * tail / (times * columns[:, Column.PDF])
                newton = times * np.exp(np.clip(change, -reach, 2.0))
                middle = np.where(low == 0, high / 8, np.minimum(np.sqrt(low) * np.sqrt(high), 8 * low))
            close = np.abs(change) < _LAST_STEP
            proposed = np.where(close | ((low < newton) & (newton < high)), newton, middle)
            moved = np.abs(proposed - times) > 4 * EPSILON * times
            times, active = np.where(active, proposed, times), active & moved & ~close
            reach = min(2 * reach, 64.0)
        return times


def _tabulate(left: Array, absorbed: Array) -> Array:
    """The last row, in which everything is absorbed, stands for all later jumps."""
    rows = np.column_stack([left, np.append(0.0, absorbed[:-1].cumsum()), absorbed])
    return np.vstack([rows, (0.0, 1.0, 0.0)])


class Countdown(Absorption):
    """Each completion leads to the next stage, and that in the last stage ends the time."""

    def __init__(self, start: Array, moves: Array, completions: Array) -> None:
        super().__init__(start[np.argmax(start.any(1)) :], moves, completions)

    def _add_later_stages(self, rewards: Array, onward: Step) -> None:
        for bit, step in zip(range((len(rewards) - 1).bit_length()), onward.doublings(), strict=False):
            rewards[: -(1 << bit)] += rewards[1 << bit :] @ step.blocks[0].T

    def _walk(self) -> Iterator[tuple[float, float]]:
        stages, phases = self.start.shape
        width = stages + -stages % walk.STRIP + walk.STRIP
        states = np.zeros((2, phases, width))
        states[0, :, -stages:] = walk.MASS * self.start.T
        targets, origins, advances = np.nonzero(self._jumps.T)
        ends, offsets = np.searchsorted(targets, np.arange(phases + 1)), origins * width - advances
        weights, exits = self._jumps[advances, origins, targets], self._jumps[1].sum(1)
        masses, first = np.empty((2 + 2 * min(127, int(0.01 / self._jump_seconds())), 2)), walk.STRIP
        while True:
            first = walk.walk(states, ends, offsets, weights, exits, masses, first)
            yield from map(tuple, masses.tolist())

    def _table(self, jumps: float) -> Array:
        if len(self.moves) > 1:
            return super()._table(jumps)
        # With one phase every jump is a completion.
        return _tabulate(self.start.cumsum()[::-1], self.start[::-1, 0])

    def _jump_seconds(self) -> float:
        operations = (np.count_nonzero(self._jumps) + 2 * len(self.moves)) * (len(self.start) + walk.STRIP)
        return _SECONDS_PER_CALL / 8 + 4 * _SECONDS_PER_FLOP * float(operations)

    def _seconds(self, times: int, doublings: float) -> tuple[float, float]:
        stages, phases = self.start.shape
        if phases == 1:
            return 0.0, math.inf
        return self._jump_seconds(), _squaring_seconds(stages, phases, times, doublings)

    def _by_squaring(self, times: Array) -> Array:
        interval, counts, rests = split_times(times, self._rate)
        jump = Step(self._jumps, np.zeros(len(self.moves)), len(self.start))
        step = jump.repeated_poisson(interval) if counts.any() else jump
        columns, batch = np.empty((len(times), 3)), max(1, _ENTRIES_AT_ONCE // self.start.size)
        for at in range(0, len(times), batch):
            part = slice(at, at + batch)
            vectors, absorbed = jump.apply_poisson(self.start, rests[part])
            columns[part, Column.CDF] = absorbed + step.apply_repeatedly(vectors, counts[part])
            columns[part, Column.SF], columns[part, Column.PDF] = (
                vectors.sum((0, 2)),
                vectors[-1] @ self.completions.sum(1),
            )
        return columns


def _squaring_seconds(stages: int, phases: int, times: int, doublings: float) -> float:
    if 8 * limits.MATRICES_TO_BUILD * stages * phases**2 > limits.memory():
        return math.inf
    return (doublings + 20) * (stages + 1) * _product_seconds(stages * (phases + times / 2) / 2, phases)


def phase_type(start: Array, moves: Array, exits: Array) -> Countdown:
    return Countdown(start[None], moves, np.diag(exits))


class Tour(Absorption):
    """Each completion moves the stage by the chain `stages`, until that is absorbed."""

    def __init__(self, start: Array, moves: Array, completions: Array, stages: Step) -> None:
        super().__init__(start, moves, completions)
        self._stages = stages

    def _add_later_stages(self, rewards: Array, onward: Step) -> None:
        for stage, phase in zip(self._stages.doublings(), onward.doublings(), strict=False):
            later = stage.blocks[0] @ rewards @ phase.blocks[0].T
            rewards += later
            if not (later > EPSILON * rewards).any():
                return

    def _walk(self) -> Iterator[tuple[float, float]]:
        vectors, onward, closing = self.start, self._stages.blocks[0].T, self._stages.absorbed[0]
        while True:
            staying, served = vectors @ self._jumps
            yield vectors.sum(), (closing @ served).sum()
            vectors = staying + onward @ served

    def _seconds(self, times: int, doublings: float) -> tuple[float, float]:
        stages, phases = self.start.shape
        each = 3 * _product_seconds(stages, phases) + _product_seconds(phases, stages)
        return each, _squaring_seconds(1, stages * phases, times, doublings)

    def _by_squaring(self, times: Array) -> Array:
        moves = np.kron(self._stages.blocks[0], self.completions)
        moves += np.kron(np.eye(len(self.start)), self.moves)
        exits = np.kron(self._stages.absorbed[0], self.completions.sum(1))
        return phase_type(self.start.ravel(), moves, exits)._by_squaring(times)
