"""Exponents and crossover points. Solves that did not converge take no part in them."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgnet._scaling.study import Point

# Two times within this factor are a tie, so that noise alone makes no crossover.
_TIE = 1.05


class PowerLaw(NamedTuple):
    """``coefficient * size**exponent``, from the size `start` to `stop`."""

    exponent: float
    coefficient: float
    start: int
    stop: int


class Crossover(NamedTuple):
    size: float
    seconds: float
    faster_below: str
    faster_above: str


def methods_of(points: Sequence[Point]) -> list[str]:
    return list(dict.fromkeys(point.method for point in points))


def curve(points: Sequence[Point], method: str, quantity: str, converged: bool = True) -> dict[int, float]:
    """The values that a logarithmic axis can show, by rising size."""
    values = {p.size: getattr(p, quantity) for p in points if (p.method, p.converged) == (method, converged)}
    return {size: values[size] for size in sorted(values) if values[size] > 0}


def power_law(points: Sequence[Point], method: str, quantity: str) -> PowerLaw | None:
    """Least squares on the larger half of the sizes, since below it the fixed cost of a call hides growth."""
    pairs = list(curve(points, method, quantity).items())
    if len(pairs) < 2:
        return None
    pairs = pairs[min(len(pairs) // 2, len(pairs) - 2) :]
    exponent, offset = statistics.linear_regression(*np.log(pairs).T.tolist())
    return PowerLaw(exponent, math.exp(offset), pairs[0][0], pairs[-1][0])


def crossovers(points: Sequence[Point]) -> list[Crossover]:
    """Where the lines of two methods' times cross on the log-log plot."""
    found = []
    for first, second in itertools.combinations(methods_of(points), 2):
        one, other = curve(points, first, "seconds"), curve(points, second, "seconds")
        leads = {size: math.log(other[size] / one[size]) for size in one if size in other}
        clear = [size for size, lead in leads.items() if abs(lead) > math.log(_TIE)]
        for low, high in itertools.pairwise(clear):
            if leads[low] * leads[high] < 0:
                share = leads[low] / (leads[low] - leads[high])
                size, seconds = low * (high / low) ** share, one[low] * (one[high] / one[low]) ** share
                found.append(
                    Crossover(size, seconds, *((first, second) if leads[low] > 0 else (second, first)))
                )
    return found
