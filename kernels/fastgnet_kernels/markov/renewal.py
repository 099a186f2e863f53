"""The sum of all powers of a rate matrix R, without the subtraction in I - R.

Near saturation I - R is almost singular, and forming it loses as many digits as the queue is long. GTH
needs only a positive row x and b = x (I - R), and both follow from the factorisation A = (I - R) B. Here
A is the generator of the phases, and B that of the phases at level 0 when moves below it stay there.
"""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov.classes import Phases, analyse, sojourn_times
from fastgnet_kernels.markov.records import (
    Cause,
    Failure,
)
from fastgnet_kernels.markov.squares import TINY
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status

# Enough for a mean level of about a million.
_MOST_DOUBLINGS = 27


def _sum_of_powers(rate: Array) -> Array:
    """(I + R)(I + R²)(I + R⁴)...: small entries stay accurate, but each doubling costs one bit."""
    total, power = np.eye(len(rate)), rate
    for _ in range(_MOST_DOUBLINGS):
        added = total @ power
        if (added <= 2.0**-52 * total + TINY).all():
            return total
        total, power = total + added, power @ power
    raise Failure(Status.OUT_OF_RANGE, Cause.RARE_PHASES)


class Renewal:
    """(I - R)⁻¹ and the powers of R, for a positive recurrent chain.

    Args:
        rate: R.
        moves: The off-diagonal part of A.
        phases: Its classes.
        falls: The rate at which the level falls in each phase.
        rises: That at which it rises.
        floor: The off-diagonal part of B.
        blocked: The rate at which level 0 turns moves away, weighted by their depth.
    """

    def __init__(
        self,
        rate: Array,
        moves: Array,
        phases: Phases,
        falls: Array,
        rises: Array,
        floor: Array,
        blocked: Array,
    ) -> None:
        self.rate = rate
        x, b = phases.classes.sum(0), np.zeros(len(rate))
        for pi in phases.classes:
            inside = np.flatnonzero(pi)
            idle = analyse(floor[inside][:, inside]).classes[0]
            # The multiple follows from the drift or from one entry of b; take whichever cancels less.
            best = np.argmax(idle / np.maximum(pi[inside], TINY))
            phase, net = inside[best], pi @ (falls - rises)
            kept = 1 - (pi @ rate[:, phase]) / pi[phase]
            by_entry = kept * (pi @ (falls + rises)) > net
            b[inside] = idle * (kept * pi[phase] / idle[best] if by_entry else net / (idle @ blocked[inside]))
        passing = x == 0
        self._within = passing[:, None] == passing
        if ((x < TINY) & ~passing).any() or rate[~passing][:, passing].any():
            # Some phase is too rare for float64, so there is no x to be had.
            self._balance = None
            self.inverse = _sum_of_powers(rate)
            return
        if passing.any():
            for vector, chain in ((x, moves), (b, floor)):
                rows = chain[passing]
                vector[passing] = sojourn_times(rows[:, passing], rows[:, ~passing].sum(1)).sum(0)
            b[passing] /= x[passing].max()
            x[passing] /= x[passing].max()
        self._balance = x, b
        ratios = x / x[:, None]
        self.inverse = sojourn_times((rate * self._within).T * ratios, b / x).T * ratios
        if passing.any():
            self.inverse += self.inverse @ (rate * ~self._within) @ self.inverse

    def powers(self, count: int) -> Array:
        """R to the 1, 2, 4, ...; the list ends early with a power that is zero.

        Squaring doubles relative errors. Restoring x Rⁿ + b (I + ... + Rⁿ⁻¹) = x each time stops that.
        """
        powers = [self.rate]
        x, b = self._balance or (None, None)
        while len(powers) < count and powers[-1].any():
            last = powers[-1]
            power = last @ last
            if x is not None and b is not None:
                b = b + b @ (last * self._within)
                excess = (x @ (power * self._within) + b) / x
                power, b = np.where(self._within, power / excess, power), b / excess
            powers.append(power)
        return np.array(powers)
