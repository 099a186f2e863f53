"""A QBD whose blocks, and numbers of phases, vary with the level: linear level reduction, by GTH.

Levels are censored one by one from the bottom (Gaver, Jacobs and Latouche), so more can be added at the top
at any time. Local diagonals are never read, and nothing is subtracted.
"""

from __future__ import annotations

import math
from enum import auto

import numpy as np

from fastgnet_kernels.codes import Code
from fastgnet_kernels.compile import kernel
from fastgnet_kernels.interrupt import interruptible
from fastgnet_kernels.linalg import lu
from fastgnet_kernels.linalg.product import product
from fastgnet_kernels.markov.classes import unique_stationary
from fastgnet_kernels.markov.entries import accumulate, add_row_sums, assign, fill, sum_of
from fastgnet_kernels.markov.records import Cause, Failure
from fastgnet_kernels.memory import Array, matrix, pointer
from fastgnet_kernels.status import Status
from fastgnet_kernels.workers import SLICE_SECONDS

# A level's vector is rescaled when its mass leaves this range.
_WIDEST = 2.0**64


class Rung(Code):
    """The columns of a level's row in a table: where its blocks start, and its number of phases."""

    DOWN = auto()
    LOCAL = auto()
    UP = auto()
    PHASES = auto()


def table_for(sizes: Array) -> tuple[Array, int]:
    """The table and the length of blocks that follow each other. `sizes` runs from below level 0 to above."""
    table = np.empty((len(sizes) - 2, len(Rung)), np.int64)
    return table, _tabulate(sizes, table)


@kernel
def _tabulate(sizes: Array, table: Array) -> int:
    at = 0
    for level in range(len(table)):
        table[level, Rung.PHASES] = sizes[level + 1]
        for block in range(Rung.PHASES):
            table[level, block] = at
            at += sizes[level + 1] * sizes[level + block]
    return at


@kernel
def _censor(data: Array, table: Array, work: Array, first: int, last: int, step: int) -> int:
    """Censor the levels from `first` on. Returns `last`, or an earlier level that has no way onward.

    Each next level's local block gains the returns from those censored. Its block that leads back becomes
    the weights that turn its vector into that of its neighbour.
    """
    blocks = pointer(data)
    for level in range(first, last, step):
        k, rows = table[level, Rung.PHASES], table[level + step, Rung.PHASES]
        onward, back = (
            blocks + table[level, Rung.LOCAL + step],
            blocks + table[level + step, Rung.LOCAL - step],
        )
        exits, times, weights = pointer(work), pointer(work) + k, pointer(work) + (k + k * k)
        fill(exits, 0.0, k)
        add_row_sums(exits, onward, 1.0, k, rows)
        assign(times, blocks + table[level, Rung.LOCAL], 1.0, k * k)
        if lu.invert(matrix(times, k), k, exits, True) != lu.NONSINGULAR:
            return level
        product(matrix(weights, k), matrix(back, k), matrix(times, k), rows, k, k, False)
        if not sum_of(weights, rows * k) < math.inf:
            return level
        assign(back, weights, 1.0, rows * k)
        local = blocks + table[level + step, Rung.LOCAL]
        product(matrix(local, rows), matrix(back, k), matrix(onward, rows), rows, k, rows, True)
    return last


@kernel
def _unwind(data: Array, table: Array, vectors: Array, powers: Array, top: int) -> float:
    """From the vector of `top`, fill the zeroed rows below it, and normalise them all.

    Returns the factor that the given vector got, or NaN.
    """
    width, rows = vectors.shape[1], pointer(vectors)
    power = highest = 0
    powers[top] = 0
    for level in range(top, 0, -1):
        k, weights = table[level - 1, Rung.PHASES], pointer(data) + table[level, Rung.DOWN]
        row = rows + (level - 1) * width
        for phase in range(table[level, Rung.PHASES]):
            accumulate(row, weights + phase * k, vectors[level, phase], k)
        mass = sum_of(row, k)
        if mass > _WIDEST or 0.0 < mass < 1.0 / _WIDEST:
            shift = max(math.frexp(mass)[1], -1000)
            assign(row, row, math.ldexp(1.0, -shift), k)
            power += shift
        powers[level - 1], highest = power, max(highest, power)
    total = lost = 0.0
    for level in range(top + 1):
        row = rows + level * width
        if powers[level] != highest:
            # In two halves, since the factor alone can underflow where the product does not.
            gap = max(powers[level] - highest, -4000)
            assign(row, row, math.ldexp(1.0, gap // 2), width)
            assign(row, row, math.ldexp(1.0, gap - gap // 2), width)
        term = sum_of(row, width) - lost
        lost, total = (total + term) - total - term, total + term
    assign(rows, rows, 1.0 / total, (top + 1) * width)
    return math.ldexp(1.0 / total, max(-highest, -4000)) if total < math.inf else math.nan


class Ladder:
    """Blocks that lie in `data` where `table` says, and are overwritten. What fails raises `Failure`.

    Attributes:
        reached: The levels below this one have been censored.
    """

    def __init__(self, data: Array, table: Array, widest: int) -> None:
        self.data, self.table, self.widest, self.reached = data, table, widest, 0

    def block(self, level: int, which: Rung, columns: int | None = None) -> Array:
        row = self.table[level].tolist()
        k = row[Rung.PHASES]
        return self.data[row[which] : row[which] + k * (columns or k)].reshape(k, columns or k)

    def _sweep(self, first: int, last: int, step: int) -> int:
        k = self.widest
        seconds, work = 1e-7 + 3e-10 * k**3, np.empty(k + 2 * k * k)
        if abs(last - first) * seconds < SLICE_SECONDS:
            return _censor(self.data, self.table, work, first, last, step)
        censor, most = interruptible(_censor, seconds), 1 + int(SLICE_SECONDS / seconds)
        while first != last:
            goal = first + step * min(most, abs(last - first))
            if (first := censor(self.data, self.table, work, first, goal, step)) != goal:
                break
        return first

    def climb(self, top: int) -> bool:
        """Censor the levels below `top`. False if a closed class of states lies below it."""
        self.reached = self._sweep(self.reached, top, 1)
        return self.reached == top

    def unwound(self, vector: Array, levels: int) -> tuple[Array, float]:
        """So many rows of vectors with a total of 1, given that of the level reached; and its factor.

        Rows are filled up with zeros.
        """
        vectors = np.zeros((levels, self.widest))
        vectors[self.reached, : len(vector)] = vector
        factor = _unwind(self.data, self.table, vectors, np.empty(levels, np.int64), self.reached)
        if factor != factor:
            raise Failure(Status.OUT_OF_RANGE, Cause.DISTRIBUTION_RANGE)
        return vectors, factor

    def stationary(self) -> Array:
        """The vector of each level, if a move above the last changes the phase alone or else is dropped.

        It is dropped where the level above would have another number of phases. Unless the level `reached`
        stays below the last, levels may be added afterwards.
        """
        top = len(self.table) - 1
        k, start = self.table[top, Rung.PHASES], self.table[top, Rung.UP]
        blocked = self.block(top, Rung.UP) if len(self.data) - start == k * k else 0.0
        if self.climb(top):
            return self.unwound(unique_stationary(self.block(top, Rung.LOCAL) + blocked), top + 1)[0]
        # The levels above have no mass, unless they hold a second closed class.
        self.block(top, Rung.LOCAL)[:] += blocked
        if self._sweep(top, self.reached, -1) != self.reached:
            raise Failure(Status.SINGULAR, Cause.SEVERAL_CLASSES, "2 or more")
        return self.unwound(unique_stationary(self.block(self.reached, Rung.LOCAL)), top + 1)[0]
