"""Distributions over infinitely many levels, where each level follows from those below it."""

from __future__ import annotations

import math

import numpy as np

from fastgnet_kernels.markov import levels as _kernels
from fastgnet_kernels.markov.distribution import MOST_NUMBERS, Levels, running_sums
from fastgnet_kernels.markov.layout import aligned_empty, widened
from fastgnet_kernels.markov.records import (
    Cause,
    Failure,
)
from fastgnet_kernels.markov.renewal import Renewal
from fastgnet_kernels.markov.series import SECONDS_PER_FLOP, add_convolution, sums_from
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status
from fastgnet_kernels.workers import run_slices

# Rounding can hold a subnormal number above zero for ever.
_EXTINCT = 1e-318


class _Unbounded(Levels):
    """Level n ≥ 1 has the vector ``sources[n - 1]`` plus the sum of ``vector(n - j) @ weights[j - 1]``.

    `renewal` is that of the sum of the weights. `bottom` and `sources` need not be normalised.
    """

    def __init__(self, bottom: Array, sources: Array, weights: Array, renewal: Renewal) -> None:
        above = sources.sum(0) @ renewal.inverse
        mass = bottom.sum() + above.sum()
        if not math.isfinite(mass):
            raise Failure(Status.OUT_OF_RANGE, Cause.DISTRIBUTION_RANGE)
        super().__init__(bottom / mass, above / mass)
        self._sources, self._weights, self._renewal = sources / mass, weights, renewal

    def moment_vector(self, order: int) -> Array:
        levels, jumps = np.arange(1.0, len(self._sources) + 1), np.arange(1.0, len(self._weights) + 1)
        flat = self._weights.reshape(len(jumps), -1)
        moments, weighted = [self.above], []
        for power in range(1, order + 1):
            weighted.append((jumps**power @ flat).reshape(self._weights.shape[1:]))
            inflow = levels**power @ self._sources
            for lower, moment in enumerate(moments):
                inflow += float(math.comb(power, lower)) * (moment @ weighted[power - lower - 1])
            moments.append(inflow @ self._renewal.inverse)
            if not np.isfinite(moments[-1]).all():
                break
        return moments[-1]


class MatrixGeometric(_Unbounded):
    """The distribution whose vector at level n ≥ 1 is ``vector(1) @ R**(n - 1)``."""

    def __init__(self, bottom: Array, first: Array, renewal: Renewal) -> None:
        super().__init__(bottom, first[None], renewal.rate[None], renewal)
        self._tables: tuple[Array, Array] | None = None

    @property
    def rate(self) -> Array:
        return self._renewal.rate

    def _powers(self, bits: int) -> tuple[Array, Array]:
        tables = self._tables
        if tables is None or (len(tables[0]) < bits and tables[0][-1].any()):
            powers = self._renewal.powers(-(-bits // 8) * 8)
            sums = np.ones(powers.shape[:2])
            for bit in range(1, len(powers)):
                sums[bit] = sums[bit - 1] + powers[bit - 1] @ sums[bit - 1]
            tables = self._tables = widened(powers), widened(sums)
        return tables

    def _evaluate(self, levels: Array, with_vectors: bool) -> tuple[Array, Array]:
        k = len(self.above)
        powers, sums = self._powers(max(1, int(levels.max(initial=1) - 1).bit_length()))
        # Where the powers end early, the last one is zero and stands for all higher ones.
        exponents = np.minimum(levels - 1, (1 << min(len(powers), 62)) - 1)
        powers, sums = powers[:62], sums[:62]
        tail = widened(self._renewal.rate @ self._renewal.inverse.sum(1))
        masses, vectors = np.empty((len(levels), 3)), np.empty((len(levels) if with_vectors else 0, k))
        prefixes = np.zeros((len(powers) + 1, len(tail) + 8))
        prefixes[-1, :k] = self._sources[0]

        def evaluate(start: int, stop: int) -> None:
            part = slice(start, stop)
            _kernels.geometric(powers, sums, tail, prefixes, exponents[part], masses[part], vectors[part])

        run_slices(evaluate, len(levels), seconds_each=1e-7 + 2e-9 * k * k)
        return masses, vectors

    def vectors(self, levels: Array, members: Array) -> Array:
        return self._evaluate(levels, True)[1]

    def masses(self, levels: Array, members: Array) -> Array:
        return self._evaluate(levels, False)[0]


class Ramaswami(_Unbounded):
    """The distribution of a chain of M/G/1 type. Levels are computed in order, as far as they are needed."""

    def __init__(self, bottom: Array, sources: Array, weights: Array, renewal: Renewal) -> None:
        super().__init__(bottom, sources, weights, renewal)
        # The vectors of the levels from 1, and the columns of `masses`. Threads replace the pair as one.
        self._known = np.empty((0, len(self.above))), np.empty((0, 3))

    def _has_died_out(self, vectors: Array) -> bool:
        return len(vectors) > len(self._sources) and bool(vectors[-len(self._weights) :].max() < _EXTINCT)

    def _extended(self, known: Array, length: int) -> Array:
        done, k = known.shape
        length, count = length + -length % _kernels.GROUP, max(len(self._weights), _kernels.GROUP)
        if length * (k + 8) > MOST_NUMBERS:
            raise Failure(Status.TOO_LARGE, Cause.TOO_MANY_LEVELS, length)
        weights, rows = aligned_empty(count, k, k), np.zeros((count + length, k))
        weights[: -len(self._weights)], weights[-len(self._weights) :] = 0.0, self._weights[::-1]
        vectors = rows[count:]
        vectors[: len(self._sources)] = self._sources[:length]
        vectors[:done] = known
        run_slices(
            lambda start, stop: _kernels.ramaswami(rows, weights, count + done + start, count + done + stop),
            length - done,
            seconds_each=2 * count * k * max(k, 8) * SECONDS_PER_FLOP,
            multiple=_kernels.GROUP,
        )
        return vectors

    def _columns(self, vectors: Array) -> Array:
        # All that lies beyond a level descends from the jumps that pass it.
        offspring, length = self._renewal.inverse.sum(1), len(vectors)
        passing = np.ascontiguousarray((self._weights @ offspring)[::-1].cumsum(0))
        beyond = np.zeros((1, length, 1))
        beyond[0, : len(self._sources) - 1, 0] = sums_from(self._sources[1:] @ offspring)[:length]
        add_convolution(beyond, vectors[None], passing[:, :, None], 0)
        masses = vectors.sum(1)
        return np.stack([masses, running_sums(masses), beyond[0, :, 0]], axis=1)

    def _look_up(self, levels: Array, masses: bool) -> Array:
        (vectors, columns), highest = self._known, int(levels.max(initial=1))
        while (done := len(vectors)) < highest and not self._has_died_out(vectors):
            vectors = self._extended(vectors, max(min(highest, 2 * done + 4096), done + done // 4 + 16))
        if masses and len(columns) < len(vectors):
            columns = self._columns(vectors)
        self._known = vectors, columns
        table = columns if masses else vectors
        return table[np.minimum(levels, len(table)) - 1] * (levels <= len(table))[:, None]

    def vectors(self, levels: Array, members: Array) -> Array:
        return self._look_up(levels, False)

    def masses(self, levels: Array, members: Array) -> Array:
        return self._look_up(levels, True)
