"""Traffic of many sources. Identical ones are counted by how many are in each phase."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgnet._core.arrays import FloatArray, as_floats, matrix_as_vector, reject_entries, require_finite
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice, check_count
from fastgnet.markov._outcomes import unique_stationary
from fastgnet.queues import _checks
from fastgnet.queues._builders import exponential
from fastgnet.queues._matrices import kron, with_diagonal
from fastgnet.queues._processes import MAP, PhaseType, as_process
from fastgnet_kernels.markov.layout import off_diagonal

_Integers = NDArray[np.int64]


def _occupancy_count(sources: int, phases: int) -> int:
    """The ways to spread the sources over the phases, or a huge number if that is huge."""
    return math.comb(sources + phases - 1, min(sources, phases - 1, 64))


def _occupancies(sources: int, phases: int) -> tuple[_Integers, _Integers]:
    """Each way to spread all sources but one, and for each phase of that one the number of the state.

    States are ranked in the combinatorial number system, so those with more in the last phase come first.
    """
    sums = np.array(list(itertools.combinations_with_replacement(range(sources), phases - 1)), dtype=np.int64)
    # binomials[i, s] is s + i choose i.
    binomials = np.ones((phases, sources), dtype=np.int64)
    for row in range(1, phases):
        binomials[row] = binomials[row - 1].cumsum()
    gains = binomials[np.arange(phases - 1), sums]
    ranks = (binomials[np.arange(1, phases), sums] - gains).sum(1)
    states = np.column_stack([ranks, gains[:, ::-1]]).cumsum(1)[:, ::-1]
    return np.diff(sums, prepend=0, append=sources - 1), states


def _add_moves(
    matrix: FloatArray, origins: _Integers, targets: _Integers, speeds: ArrayLike, rates: FloatArray
) -> None:
    """Let one source move by `rates`, times the `speeds` at which the sources in its phase run together."""
    old, new = np.nonzero(rates)
    np.add.at(matrix, (origins[:, old], targets[:, new]), np.asarray(speeds)[:, old] * rates[old, new])


def superpose(*processes: Any) -> MAP:
    """The merged arrivals of independent processes.

    Different processes multiply their numbers of phases. Equal ones are counted by occupancy, so
    ``superpose(*[two_phases] * 100)`` has 101 phases.

    Args:
        *processes: Each a MAP, a PhaseType, a pair (D0, D1) or a rate.
    """
    if not processes:
        raise InvalidModelError("superpose needs at least one process")
    groups: dict[tuple[bytes, bytes], list[MAP]] = {}
    for at, given in enumerate(processes):
        process = as_process(f"processes[{at}]", given)
        groups.setdefault((process.D0.tobytes(), process.D1.tobytes()), []).append(process)
    sizes = [_occupancy_count(len(group), group[0].phases) for group in groups.values()]
    _checks.require_memory(math.prod(sizes))
    merged = [np.zeros((1, 1)), np.zeros((1, 1))]
    for size, group in zip(sizes, groups.values(), strict=True):
        others, states = _occupancies(len(group), group[0].phases)
        for at, rates in enumerate((off_diagonal(group[0].D0), group[0].D1)):
            together = np.zeros((size, size))
            _add_moves(together, states, states, others + 1, rates)
            merged[at] = kron(merged[at], np.eye(size)) + kron(np.eye(len(merged[at])), together)
    return MAP(with_diagonal(*merged), merged[1])


class _Bursts(NamedTuple):
    """The closed queueing system that modulates an N-Burst process."""

    length: PhaseType
    # The rate at which a burst starts while 0, 1, ... are active or waiting.
    start_rates: FloatArray
    # The speed of a burst in each phase, while 1, 2, ... are active.
    backoff: FloatArray

    def chain(self) -> tuple[FloatArray, FloatArray, _Integers]:
        """The moves between its states, and for each the summed speed and the number of active bursts."""
        (lines, phases), length = self.backoff.shape, self.length
        # The phase after those of a burst stands for a free line.
        others, states = _occupancies(lines, phases + 1)
        busy, free, before = states[:, :-1], states[:, -1:], lines - 1 - others[:, -1]
        speeds = (others[:, :-1] + 1) * self.backoff[before]
        served, full = _occupancy_count(lines, phases + 1), _occupancy_count(lines, phases)
        waiting = len(self.start_rates) - lines
        moves = np.zeros((served + waiting * full,) * 2)
        _add_moves(moves, free, busy, self.start_rates[before, None], length.alpha[None])
        _add_moves(moves, busy, busy, speeds, off_diagonal(length.T))
        _add_moves(moves, busy, free, speeds, length.exit_rates[:, None])
        # The states with all lines busy come last, and repeat for each number of waiting bursts.
        crowded = before == lines - 1
        queued = (busy[crowded] + full * np.arange(1, waiting + 1)[:, None, None]).reshape(-1, phases)
        queued_speeds = np.tile(speeds[crowded], (waiting, 1))
        _add_moves(moves, queued, queued, queued_speeds, off_diagonal(length.T))
        _add_moves(moves, queued, queued - full, queued_speeds, np.outer(length.exit_rates, length.alpha))
        longer = np.arange(served, len(moves))
        moves[longer - full, longer] = np.repeat(self.start_rates[lines:], full)
        total, active = np.zeros(len(moves)), np.full(len(moves), lines)
        np.add.at(total, busy, speeds)
        np.add.at(total, queued, queued_speeds)
        active[free[:, 0]] = before
        return moves, total, active


def _bursts(
    on_time: Any,
    off_time: Any,
    sources: Any,
    lines: Any,
    starts: Any,
    backoff: Any,
    *,
    mean_only: bool = False,
) -> _Bursts:
    """Check the parameters. With `mean_only`, drop the phases where mean rates do not depend on them."""
    length = (
        on_time if isinstance(on_time, PhaseType) else exponential(1 / _checks.number("on_time", on_time))
    )
    off_time, sources = _checks.number("off_time", off_time), check_count("sources", sources)
    lines = sources if lines is None else check_count("lines", lines)
    if lines > sources:
        raise InvalidModelError(f"lines = {lines}: it cannot exceed sources = {sources}")
    independent = check_choice("starts", starts, ("independent", "poisson")) == "independent"
    if mean_only and lines == sources:
        length = exponential(1 / length.mean())
    phases = length.phases
    _checks.require_memory(
        _occupancy_count(lines, phases + 1) + (sources - lines) * _occupancy_count(lines, phases)
    )
    given = np.ones(lines) if backoff is None else matrix_as_vector(backoff, lines)
    factors = as_floats("backoff", given)
    if factors.shape != (lines,) and (mean_only or factors.shape != (lines, phases)):
        by_phase = "" if mean_only else f", or ({lines}, {phases}) with a column for each phase of a burst"
        raise InvalidModelError(f"backoff has shape {factors.shape}: it must be ({lines},){by_phase}")
    require_finite("backoff", factors)
    reject_entries("backoff", factors, factors <= 0, "it must be positive")
    idle = np.arange(sources, 0.0, -1) if independent else np.ones(sources)
    return _Bursts(length, idle / off_time, np.broadcast_to(factors.reshape(lines, -1), (lines, phases)))


def n_burst(
    sources: int,
    peak_rate: float,
    on_time: PhaseType | float,
    off_time: float,
    *,
    lines: int | None = None,
    starts: str = "independent",
    backoff: ArrayLike | None = None,
) -> MAP:
    """The N-Burst process of Lipsky and Schwefel: [IS/G/N//K] or [M/G/N//K] in their notation.

    Args:
        sources: K, the most bursts that are active or waiting.
        peak_rate: The Poisson rate at which one burst sends cells.
        on_time: The length of a burst, or the mean of an exponential one.
        off_time: The mean of the exponential time before a burst starts.
        lines: N, the most bursts that are active; by default `sources`. Others wait for a line.
        starts: With "independent" each idle source starts a burst at the rate 1 / `off_time`. With
            "poisson" that is the rate of all starts, and a burst that finds K others is lost.
        backoff: While n bursts are active, each sends and ages at ``backoff[n - 1]`` times its usual
            speed, so it keeps its number of cells. A column for each phase of `on_time` gives each class
            of a traffic mix its own factors.

    Raises:
        InvalidModelError: A parameter is out of range, or the process would not fit in memory.
    """
    peak_rate = _checks.number("peak_rate", peak_rate, zero=True)
    moves, speeds, _ = _bursts(on_time, off_time, sources, lines, starts, backoff).chain()
    events = np.diag(peak_rate * speeds)
    return MAP(with_diagonal(moves, events), events)


def on_off_sources(sources: int, peak_rate: float, on_time: PhaseType | float, off_time: float) -> MAP:
    """Independent sources that send at the Poisson rate `peak_rate` while on, and nothing while off.

    `on_time` and `off_time` are the means of exponential times; phase j then has j sources on. `on_time`
    may also be a distribution.
    """
    return n_burst(sources, peak_rate, on_time, off_time)


def blow_up_points(
    sources: int,
    peak_rate: float,
    on_time: PhaseType | float,
    off_time: float,
    *,
    lines: int | None = None,
    starts: str = "independent",
    backoff: ArrayLike | None = None,
) -> FloatArray:
    """The mean cell rates Λ₀, ..., Λ_N of `n_burst` while 0, ..., N bursts never end.

    This is equation (6.11) of Lipsky and Schwefel. With power-tailed bursts, the delay jumps by orders of
    magnitude each time the service rate falls below one of them. Λ₀ is the mean rate. The arguments are
    those of `n_burst`, with one back-off factor for each number of bursts.
    """
    peak_rate = _checks.number("peak_rate", peak_rate, zero=True)
    length, start_rates, factors = _bursts(on_time, off_time, sources, lines, starts, backoff, mean_only=True)
    points = np.full(len(factors) + 1, len(factors) * factors[-1, 0])
    for endless in range(len(factors)):
        moves, speeds, active = _Bursts(length, start_rates[endless:], factors[endless:]).chain()
        points[endless] = unique_stationary(moves) @ (speeds + endless * factors[endless + active - 1, 0])
    return peak_rate * points
