"""A QBD with a highest level, solved by bisection without subtraction.

Censoring the levels inside a gap leaves four blocks between its ends. Two gaps join into one at the cost
of one GTH inverse, and halving meets at most two lengths at each depth, so the cubic work grows with the
logarithm of the capacity. The levels inside then follow from the ends. The drift may have either sign.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgnet_kernels.markov.classes import sojourn_times, unique_stationary
from fastgnet_kernels.markov.distribution import Levels, running_sums
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.memory import Array

_STATES_AT_ONCE = 2**18


class _Gap(NamedTuple):
    """The rates from each end of a gap to the other, and back to itself."""

    up: Array
    down: Array
    back_to_low: Array
    back_to_high: Array
    # The vector at the middle level is low @ from_low + high @ from_high.
    from_low: Array
    from_high: Array


class Finite(Levels):
    """A distribution that holds the vector of every level."""

    def __init__(self, bottom: Array, vectors: Array) -> None:
        masses = vectors.sum(1)
        total = bottom.sum() + masses.sum()
        vectors /= total
        masses /= total
        self.capacity, self._levels = len(vectors), vectors
        super().__init__(bottom / total, self.moment_vector(0))
        beyond = np.append(running_sums(masses[:0:-1])[::-1], 0.0)[: len(masses)]
        self._columns = np.stack([masses, running_sums(masses), beyond], axis=1)

    def vectors(self, levels: Array, members: Array) -> Array:
        return self._levels[levels - 1]

    def masses(self, levels: Array, members: Array) -> Array:
        return self._columns[levels - 1]

    def moment_vector(self, order: int) -> Array:
        return np.arange(1.0, len(self._levels) + 1) ** order @ self._levels

    def variance(self) -> float:
        # About the mean, since an overloaded buffer has a small variance beside a huge mean.
        masses = np.append(self.bottom.sum(), self._columns[:, 0])
        offsets = np.arange(len(masses)) - float(np.argmax(masses))
        return float((offsets - offsets @ masses) ** 2 @ masses)


def _gaps(down: Array, local: Array, up: Array, length: int) -> dict[int, _Gap]:
    """The gap of this length and all that halving it leads to, shortest first."""
    zero = np.zeros_like(local)
    gaps = {1: _Gap(up, down, zero, zero, zero, zero)}
    lengths = {
        part for depth in range(length.bit_length()) for part in (length >> depth, -(-length >> depth))
    }
    for whole in sorted(lengths - {1}):
        low, high = gaps[whole // 2], gaps[whole - whole // 2]
        times = sojourn_times(local + low.back_to_high + high.back_to_low, low.down.sum(1) + high.up.sum(1))
        from_low, from_high = low.up @ times, high.down @ times
        gaps[whole] = _Gap(
            from_low @ high.up,
            from_high @ low.down,
            low.back_to_low + from_low @ low.down,
            high.back_to_high + from_high @ high.up,
            from_low,
            from_high,
        )
    return gaps


def _fill_gaps(vectors: Array, gaps: dict[int, _Gap]) -> None:
    """Fill in the rows between the first and the last."""
    starts = {length: [np.zeros(int(length == len(vectors) - 1), dtype=np.int64)] for length in gaps}
    batch = max(1, _STATES_AT_ONCE // vectors.shape[1])
    for length in sorted(gaps.keys() - {1}, reverse=True):
        lows, half, gap = np.concatenate(starts.pop(length)), length // 2, gaps[length]
        for at in range(0, len(lows), batch):
            low = lows[at : at + batch]
            vectors[low + half] = vectors[low] @ gap.from_low + vectors[low + length] @ gap.from_high
        starts[half].append(lows)
        starts[length - half].append(lows + half)


def finite_qbd(blocks: tuple[Array, ...], capacity: int) -> Finite:
    """The distribution for down, local, up, local0, up0 and down1. A move above `capacity` stays there."""
    down, local, up, local0, up0, down1 = blocks
    k0, k = up0.shape
    if capacity == 0:
        return Finite(unique_stationary(local0 + up0), np.zeros((0, k)))
    # Rates near 1 leave the whole range of float64 to the probabilities.
    local, local0 = off_diagonal(local), off_diagonal(local0)
    fastest = max(down.max(), local.max(), up.max()) or 1.0
    down, local, up, local0, up0, down1 = (block / fastest for block in (down, local, up, local0, up0, down1))
    if capacity == 1:
        ends = unique_stationary(np.block([[local0, up0], [down1, local + up]]))
        return Finite(ends[:k0], ends[None, k0:])
    gaps = _gaps(down, local, up, capacity - 1)
    whole = gaps[capacity - 1]
    chain = np.zeros((k0 + 2 * k, k0 + 2 * k))
    bottom, first, top = slice(k0), slice(k0, k0 + k), slice(k0 + k, None)
    chain[bottom, bottom], chain[bottom, first], chain[first, bottom] = local0, up0, down1
    chain[first, first], chain[first, top] = local + whole.back_to_low, whole.up
    chain[top, first], chain[top, top] = whole.down, local + up + whole.back_to_high
    # Elimination ends at the likely end, so that the other can underflow harmlessly.
    order = slice(None, None, 1 if whole.up.sum() > whole.down.sum() else -1)
    ends = unique_stationary(chain[order, order])[order]
    vectors = np.empty((capacity, k))
    vectors[0], vectors[-1] = ends[first], ends[top]
    _fill_gaps(vectors, gaps)
    return Finite(ends[bottom], vectors)
