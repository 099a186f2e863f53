"""The links of one sparse network, and the passes over them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet.gnetwork._sparse.links import Links, Tiles, in_slices
from fastgnet_kernels.gnetwork.sparse import links as kernels
from fastgnet_kernels.gnetwork.sparse import precise

Mask = NDArray[np.bool_]
# Below this order the flows stay in cache, and a pass is too short to share.
_TILED_ORDER = 1 << 15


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
        self._tiles: list[Tiles] = []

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
        if not self._tiles and (worthwhile or (workers > 1 and self.n >= _TILED_ORDER)):
            plus, minus = self.plus, self.minus
            alike = np.array_equal(plus.starts, minus.starts) and np.array_equal(plus.columns, minus.columns)
            self._tiles = [
                Tiles(group, workers)
                for group in ([[plus, minus]] if alike and self.count else [[plus], [minus]])
            ]

    def route(self, flow: FloatArray, plus: FloatArray, minus: FloatArray, workers: int) -> None:
        """``plus = flow @ P⁺`` and ``minus = flow @ P⁻``, the same to the last bit with tiles or without."""
        if self._tiles:
            for tiles, routed in zip(self._tiles, (plus, minus), strict=False):
                tiles.route(flow, (routed, minus), workers)
            return
        for links, routed in ((self.plus, plus), (self.minus, minus)):
            routed.fill(0.0)
            if len(links.values):
                links.run(kernels.scatter, flow, routed)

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
