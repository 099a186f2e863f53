"""The links of one sparse network, and the passes over them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgnet._arrays import EPSILON, FloatArray
from fastgnet._workers import run_slices
from fastgnet_kernels.gnetwork.sparse import links as kernels
from fastgnet_kernels.gnetwork.sparse import precise

Mask = NDArray[np.bool_]
# Roughly what it costs to follow a link that misses the cache.
LINK_SECONDS = 1e-8
# Below this order the flows stay in cache, and a pass is too short to share.
_TILED_ORDER = 1 << 15
_BAND = 1 << kernels.TILE_BITS


def in_slices(kernel: Callable[..., Any], count: int, links: int, *arguments: Any, **options: int) -> None:
    """Call ``kernel(*arguments, first, stop)`` over `count` items that hold `links` links in all."""
    if count + links < 1_000_000 and not options:
        kernel(*arguments, 0, count)
    else:
        run_slices(
            partial(kernel, *arguments), count, seconds_each=LINK_SECONDS * (1 + links / count), **options
        )


class Links(NamedTuple):
    """One square CSR matrix."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: FloatArray

    @classmethod
    def empty(cls, n: int) -> Links:
        return cls(np.zeros(n + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    def run(self, kernel: Callable[..., Any], *arguments: Any, **options: int) -> None:
        in_slices(kernel, len(self.starts) - 1, len(self.values), tuple(self), *arguments, **options)

    def times(self, vector: FloatArray, own: FloatArray | None = None) -> FloatArray:
        """Σⱼ P[i, j] (vector[j] - own[i]); without `own`, the plain product."""
        result = np.empty(len(vector))
        self.run(kernels.gather, np.zeros(len(vector)) if own is None else own, vector, result)
        return result

    def row_sums(self) -> FloatArray:
        return self.times(np.ones(len(self.starts) - 1))

    def by_row(self, vector: NDArray[Any]) -> NDArray[Any]:
        """For each link, the value at its row."""
        return np.repeat(vector, np.diff(self.starts))

    def divided(self, divisors: FloatArray) -> Links:
        with np.errstate(over="ignore"):
            return self._replace(values=self.values / self.by_row(divisors))

    def matrix(self) -> Any:
        """A `csr_array` of its own, sorted and without repeats."""
        from scipy import sparse

        n, bands = len(self.starts) - 1, []

        def add_band(first: int, stop: int) -> None:
            part = slice(self.starts[first], self.starts[stop])
            starts = self.starts[first : stop + 1] - part.start
            narrow = starts.astype(np.int32) if starts[-1] < 2**31 else starts
            arrays = self.values[part], self.columns[part], narrow
            bands.append(sparse.csr_array(arrays, shape=(stop - first, n), copy=True))
            bands[-1].sum_duplicates()

        in_slices(add_band, n, 2 * len(self.values))
        return bands[0] if len(bands) == 1 else sparse.vstack(bands, format="csr")


class _Tiles:
    """A copy of a matrix, cut so that each range of columns is summed alone and in cache."""

    def __init__(self, links: Links, workers: int) -> None:
        n, count = len(links.starts) - 1, len(links.values)
        self.bits = min(n.bit_length() - 4, kernels.TILE_BITS - 1)
        sizes = np.zeros((-(-n // _BAND), -(-n >> self.bits)), np.int64)
        links.run(kernels.count_tiles, self.bits, sizes, workers=workers, multiple=_BAND)
        self.begins = np.ascontiguousarray(np.cumsum(sizes.T).reshape(sizes.T.shape).T) - sizes
        self.arrays = self.begins.copy(), np.empty(count, np.uint32), np.empty(count)
        links.run(kernels.fill_tiles, self.bits, self.arrays, workers=workers, multiple=_BAND)


class Routing:
    """P⁺ and P⁻, and what does not depend on the rates."""

    def __init__(self, plus: Links, minus: Links) -> None:
        self.plus, self.minus, self.n = plus, minus, len(plus.starts) - 1
        self.count = len(plus.values) + len(minus.values)
        # How many links lead to each queue.
        self.senders = np.zeros(self.n, np.int32)
        self.fingerprint = 0.0
        shortfall = np.zeros((self.n, 2))
        shortfall[:, 0] = 1.0

        def survey(links: Any, weight: float, first: int, stop: int) -> None:
            self.fingerprint += weight * kernels.survey(links, shortfall, self.senders, first, stop)

        plus.run(survey, 1.0)
        minus.run(survey, np.e)
        # What each row lacks of 1, to full relative accuracy.
        self.shortfall = shortfall[:, 0].copy()
        self.largest_excess = -float(self.shortfall.min(initial=0.0))
        self.most_senders = int(self.senders.max())
        self.longest_row = int((np.diff(plus.starts) + np.diff(minus.starts)).max())
        self._tiles: tuple[_Tiles, _Tiles] | None = None

    @cached_property
    def leak(self) -> FloatArray:
        """The probabilities of leaving. One of a rounding or two counts as 0."""
        return np.where(self.shortfall > 2 * EPSILON, self.shortfall, 0.0)

    @cached_property
    def stretch(self) -> FloatArray:
        """The share by which each row without a leak must grow to sum to 1 exactly."""
        missing = self.shortfall - self.leak
        return missing / (1 - missing)

    @cached_property
    def killing(self) -> FloatArray:
        """The row sums of P⁻."""
        return self.minus.row_sums()

    def prepare(self, workers: int, reused: bool) -> None:
        """Cut the matrices into tiles if threads need that, or if it is worth a second copy of the links."""
        worthwhile = self.n >= 4 * _TILED_ORDER and self.count >= (4 if reused else 18) * self.n
        if self._tiles is None and (worthwhile or (workers > 1 and self.n >= _TILED_ORDER)):
            self._tiles = _Tiles(self.plus, workers), _Tiles(self.minus, workers)

    def route(self, flow: FloatArray, plus: FloatArray, minus: FloatArray, workers: int) -> None:
        """``plus = flow @ P⁺`` and ``minus = flow @ P⁻``, the same to the last bit with tiles or without."""
        if self._tiles is None:
            for links, routed in ((self.plus, plus), (self.minus, minus)):
                routed.fill(0.0)
                if len(links.values):
                    links.run(kernels.scatter, flow, routed)
            return
        pairs = list(zip(self._tiles, (plus, minus), strict=True))

        def route_parts(first: int, stop: int) -> None:
            for tiles, routed in pairs:
                for part in range(first, stop):
                    kernels.scatter_tiles(tiles.arrays, tiles.begins, tiles.bits, flow, routed, part)

        in_slices(route_parts, self._tiles[0].begins.shape[1], (self.count + self.n) // 2, workers=workers)

    def routed(self, flow: FloatArray, workers: int) -> tuple[FloatArray, FloatArray]:
        plus, minus = np.empty(self.n), np.empty(self.n)
        self.route(flow, plus, minus, workers)
        return plus, minus

    def route_precisely(self, rows: FloatArray, q: FloatArray) -> FloatArray:
        """For q as pairs of floats, the pairs of both flows into each queue."""
        sums = np.zeros((self.n, 4))
        arguments = tuple(self.plus), tuple(self.minus), self.stretch, rows, q, sums
        in_slices(precise.route, self.n, 2 * self.count, *arguments)
        return sums

    def _search(self, minus: Links, waiting: NDArray[np.int32]) -> NDArray[np.int64]:
        order, seeds = np.empty(self.n, np.int64), np.flatnonzero(waiting == 0)
        done, count, stride = 0, len(seeds), max(1, 2_000_000 * self.n // (self.n + self.count))
        order[:count] = seeds
        while done < count < self.n:
            count = kernels.search(tuple(self.plus), tuple(minus), waiting, order, count, done, done + stride)
            done += stride
        return order[:count]

    def reached_from(self, sources: Mask) -> Mask:
        """The queues that positive customers can get to."""
        reached = sources.copy()
        if not sources.all():
            reached[self._search(Links.empty(self.n), (~sources).astype(np.int32))] = True
        return reached

    @cached_property
    def order(self) -> NDArray[np.int64] | None:
        """The queues, sorted so that every link points forward; None if there is a cycle."""
        if self.shortfall.max() < 1:
            return None
        order = self._search(self.minus, self.senders.copy())
        return order if len(order) == self.n else None
