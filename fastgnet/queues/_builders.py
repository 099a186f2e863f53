"""The usual distributions and processes, from their parameters."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import as_floats, matrix_as_vector, reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count
from fastgnet.queues import _checks
from fastgnet.queues._matrices import with_diagonal
from fastgnet.queues._processes import MAP, PhaseType


def poisson(rate: float) -> MAP:
    """The Poisson process."""
    rate = _checks.number("rate", rate, zero=True)
    return MAP(-rate, rate)


def mmpp(generator: ArrayLike, rates: ArrayLike) -> MAP:
    """The Markov-modulated Poisson process, whose rate is ``rates[i]`` while `generator` is in state i."""
    moves = _checks.generator_moves(generator)
    events = np.diag(_checks.rates("rates", rates, len(moves)))
    return MAP(with_diagonal(moves, events), events)


def exponential(rate: float) -> PhaseType:
    """The exponential distribution with mean 1 / `rate`."""
    return PhaseType(1.0, -_checks.number("rate", rate))


def erlang(phases: int, *, mean: float = 1.0) -> PhaseType:
    """The sum of `phases` equal exponential times, with this `mean` in all."""
    phases = check_count("phases", phases)
    _checks.require_memory(phases)
    rate = phases / _checks.number("mean", mean)
    return PhaseType(np.eye(1, phases), rate * (np.eye(phases, k=1) - np.eye(phases)))


def hyperexponential(probabilities: ArrayLike, rates: ArrayLike) -> PhaseType:
    """The exponential distribution with ``rates[i]``, where i is drawn with these probabilities."""
    start = _checks.probabilities("probabilities", probabilities)
    _checks.require_memory(len(start))
    exits = _checks.rates("rates", rates, len(start))
    reject_entries("rates", exits, exits == 0, "it must be positive")
    return PhaseType(start, np.diag(-exits))


def fit_hyperexponential(moments: ArrayLike, *, long_probability: float | None = None) -> PhaseType:
    """The hyperexponential distribution with two phases that has these moments. The long phase is first.

    Args:
        moments: E[X] and E[X²], and optionally E[X³]. Two moments leave a parameter free; by default both
            phases then contribute equally to the mean.
        long_probability: With two moments, the probability of the long phase.

    Raises:
        InvalidModelError: No such distribution exists.
    """
    given = as_floats("moments", matrix_as_vector(moments))
    if given.shape not in ((2,), (3,)):
        raise InvalidModelError(f"moments has shape {given.shape}: pass the first two or three moments")
    if len(given) == 3 and long_probability is not None:
        raise InvalidModelError("three moments leave nothing free: omit long_probability or the third moment")
    mean, *higher = (_checks.number(f"moments[{at}]", moment) for at, moment in enumerate(given))
    # These are moments of the mean of the phase that is drawn, in units of the overall mean.
    second, third = higher[0] / mean / mean / 2, higher[-1] / mean / mean / mean / 6
    if math.isinf(second):
        raise InvalidModelError("moments give a squared coefficient of variation beyond the range of float64")
    spread = second - 1
    if abs(spread) <= 1e-14 and (len(given) == 2 or abs(third - 1) <= 1e-14):
        return exponential(1 / mean)
    if spread <= 0:
        raise InvalidModelError(
            f"moments give a squared coefficient of variation of {2 * second - 1:.6g}, but that of a "
            "hyperexponential distribution is above 1; are they raw moments, not central ones?"
        )
    if len(given) == 3:
        if third <= second * second:
            least = 6 * (second * mean) ** 2 * mean
            raise InvalidModelError(
                f"moments[2] = {higher[1]!r}: after the first two it must exceed {least!r}"
            )
        skew = (third - 3 * second + 2) / spread
        root = math.hypot(skew, 2 * math.sqrt(spread))
        above = (skew + root) / 2 if skew > 0 else 2 * spread / (root - skew)
        weights = spread / above, above
        means = 1 + above, (third - second * second) / spread / (1 + above)
    elif long_probability is None:
        larger = (1 + math.sqrt(spread / second)) / 2
        weights = 1 / (4 * second * larger), larger
        means = 0.5 / weights[0], 0.5 / weights[1]
    else:
        rare = _checks.number("long_probability", long_probability)
        if rare * second >= 1:
            raise InvalidModelError(
                f"long_probability = {rare!r}: these moments need it below {1 / second!r}"
            )
        weights = rare, 1 - rare
        means = 1 + math.sqrt(spread * (1 - rare) / rare), 1 - math.sqrt(spread * rare / (1 - rare))
    return hyperexponential(np.divide(weights, sum(weights)), 1 / (mean * np.array(means)))


def truncated_power_tail(phases: int, alpha: float, *, mean: float = 1.0, theta: float = 0.5) -> PhaseType:
    """The distribution whose tail falls like t^-alpha, up to a point that moves out with `phases`.

    Phase j has a probability proportional to θʲ and a mean proportional to γʲ, where θ γ^alpha = 1. This
    is equation (5.17) of Lipsky and Schwefel, after Greiner, Jobmann and Lipsky.

    Args:
        phases: The truncation T.
        alpha: The exponent. At or below 2 the variance grows without bound as `phases` does.
        mean: The mean.
        theta: The ratio θ, between 0 and 1.
    """
    phases, alpha = check_count("phases", phases), _checks.number("alpha", alpha)
    mean, theta = _checks.number("mean", mean), _checks.number("theta", theta)
    if theta >= 1:
        raise InvalidModelError(f"theta = {theta!r}: it must lie between 0 and 1")
    if -math.log10(theta) * (phases - 1) / min(alpha, 1.0) > 200:
        raise InvalidModelError(f"phases = {phases}: the tail would span more than 200 orders of magnitude")
    _checks.require_memory(phases)
    weights, means = theta ** np.arange(phases), theta ** (-np.arange(phases) / alpha)
    weights /= weights.sum()
    return hyperexponential(weights, weights @ means / mean / means)
