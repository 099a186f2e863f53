"""The entry points for a QBD whose blocks are read level by level: their check, and the cut-off."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from fastgnet_kernels.compile import kernel
from fastgnet_kernels.linalg.dense import checked_sum
from fastgnet_kernels.markov.classes import analyse
from fastgnet_kernels.markov.ladder import Ladder, Rung, table_for
from fastgnet_kernels.markov.listed import Listed
from fastgnet_kernels.markov.records import Cause, Failure, Stationary
from fastgnet_kernels.memory import Array, pointer
from fastgnet_kernels.status import Status

MOST_LEVELS, MOST_ENTRIES = 2**22, 2**28
_FIRST_LEVELS = 32
# So many levels are read before a chain counts as unstable, in case one of them has no way up.
_LEVELS_IN_DOUBT = 1024
# A far level is judged within a window of four times this many, which most periods in the level divide.
_QUARTER = 30
# The kinds of time that rows allow, as bits.
DISCRETE, CONTINUOUS = 1, 2


class Stretch(NamedTuple):
    """The blocks of consecutive levels in a row, and the numbers of phases from below the first to above."""

    data: Array
    sizes: list[int]


class Source(Protocol):
    """Valid blocks, of which level 0 has none that leads down."""

    def read(self, stop: int) -> Stretch:
        """The levels below `stop` that have not been read. It may end early, at one that has no way up."""

    def glance(self, first: int, stop: int) -> Array | None:
        """Far levels with the shape (levels, 3, k, k), or None if they are not to be had so."""


@kernel
def check(data: Array, sizes: Array, slack: float, kinds: int) -> tuple[int, int]:
    """The first level with a negative rate or a row that fits none of these `kinds` of time, else -1.

    Also returns the kinds that fit all the rows before.
    """
    at = 0
    for level in range(len(sizes) - 2):
        k = sizes[level + 1]
        for row in range(k):
            start, outflow, diagonal = at, 0.0, 0.0
            for block in range(Rung.PHASES):
                width = sizes[level + block]
                entries = pointer(data) + (start + row * width)
                if block == Rung.LOCAL:
                    outflow, diagonal = outflow + checked_sum(entries, row), entries[row]
                    entries, width = entries + (row + 1), width - row - 1
                outflow += checked_sum(entries, width)
                start += k * sizes[level + block]
            fits = DISCRETE * ((abs(1.0 - diagonal - outflow) <= slack) & (diagonal >= -slack))
            fits += CONTINUOUS * (abs(diagonal + outflow) <= slack * outflow < math.inf)
            if not fits & kinds:
                return level, kinds
            kinds &= fits
        at += k * (sizes[level] + k + sizes[level + 2])
    return -1, kinds


class _Growing(Ladder):
    def __init__(self, source: Source) -> None:
        super().__init__(np.empty(0), np.empty((0, len(Rung)), np.int64), 0)
        self._source, self.sizes = source, [0]

    def grow(self, levels: int) -> Array:
        """The stationary vectors of at most so many levels."""
        data, sizes = self._source.read(levels)
        self.sizes[len(self.table) :] = sizes
        # In place, since fresh pages cost more than the arithmetic on them. No view outlives a solve.
        self.data.resize(len(self.data) + len(data), refcheck=False)
        self.data[-len(data) :] = data
        self.table, self.widest = table_for(np.array(self.sizes))[0], max(self.widest, *sizes[:-1])
        return self.stationary()


def _levels_missing(masses: Array, tol: float) -> float:
    """About how many more levels make what is cut off negligible even in the second moment."""
    top, span = len(masses) - 1, len(masses) // 4
    # Sums over stretches, since mass may alternate between levels, and the cut distorts the last few.
    earlier, later = float(masses[-2 * span : -span].sum()), float(masses[-span:].sum())
    if not later:
        return 0.0
    if later >= earlier:
        return math.inf
    ratio, last = later / earlier, float(masses[-max(2, span // 4) :].max())
    # Were the decay to go on as it is, this would be the mean distance of the tail from the top.
    reach = -span / math.log(ratio)
    spread = np.arange(top + 1.0) ** 2 @ masses
    excess = last * (1 + reach) * (top + 2 * reach) ** 2 / (0.1 * tol * spread)
    return reach * math.log(excess) if excess > 1 else 0.0


def _rise(source: Source, level: int) -> tuple[float, float] | None:
    """The drift and the load at a far level if mass does not fall there, else None."""
    blocks = source.glance(level, level + 1)
    if blocks is None:
        return None
    falls, _, rises = blocks[0].sum(2)
    if falls.min() > rises.max():
        return None
    try:
        phases = analyse(blocks[0].sum(0), falls, rises)
        # The drift of one level misleads where the blocks alternate, so a window must confirm it.
        if phases.drift < 0 or (window := source.glance(level, level + 4 * _QUARTER + 1)) is None:
            return None
        k = window.shape[-1]
        masses = Ladder(window.ravel(), table_for(np.full(len(window) + 2, k))[0], k).stationary().sum(1)
    except Failure:
        return None
    if masses[3 * _QUARTER] < (1 - 1e-12) * masses[_QUARTER] or masses[-1] < 1e-200:
        return None
    up, down = (float(phases.classes[0] @ rates) for rates in (rises, falls))
    return phases.drift, up / down if down else math.inf


def _unbounded(ladder: _Growing, source: Source, tol: float) -> Array:
    levels, floor = _FIRST_LEVELS, None
    while True:
        vectors = ladder.grow(levels)
        if len(vectors) < levels or ladder.reached < levels - 1:
            return vectors
        missing = _levels_missing(vectors.sum(1), tol)
        most = min(MOST_LEVELS, MOST_ENTRIES // (3 * ladder.widest**2))
        if floor is None and (not missing or levels >= min(most, _LEVELS_IN_DOUBT)):
            # Mass can dwindle and then grow again, as in an overloaded random-access channel.
            floor, level = 0, MOST_LEVELS
            while level >= levels and not floor and len(set(ladder.sizes[-3:])) == 1:
                if rise := _rise(source, level):
                    floor = level + 4 * _QUARTER
                    if level == MOST_LEVELS:
                        raise Failure(Status.UNSTABLE, Cause.NONE, level, *rise)
                level //= 32
        if not missing and levels > (floor or 0):
            return vectors
        if levels >= most:
            raise Failure(Status.UNSTABLE, Cause.NONE, levels, None, None)
        levels = min(most, levels + int(min(levels, 1.05 * missing + 4) if missing else levels))


def stationary(source: Source, capacity: int | None, tol: float) -> Stationary:
    """The distribution. The facts of UNSTABLE are a level, and the drift and load there or else None."""
    ladder = _Growing(source)
    try:
        vectors = _unbounded(ladder, source, tol) if capacity is None else ladder.grow(capacity + 1)
    except Failure as failure:
        return Stationary(failure.fault.status, None, failure.fault)
    k0, *others = ladder.sizes[1:-1]
    bottom = None
    if len(set(others)) == 1 and others[0] != k0:
        bottom, vectors = vectors[0, :k0].copy(), vectors[:, : others[0]]
        vectors[0] = bottom.sum() / others[0]
    return Stationary(Status.CONVERGED, Listed(vectors, capacity, None, bottom))
