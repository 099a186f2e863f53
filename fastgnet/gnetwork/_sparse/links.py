"""One sparse matrix as kernels take it, and its copy in tiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import FloatArray
from fastgnet_kernels.gnetwork.sparse import links as kernels
from fastgnet_kernels.gnetwork.sparse import tiles
from fastgnet_kernels.workers import run_slices

# Roughly what it costs to follow a link that misses the cache.
_LINK_SECONDS = 1e-8
_BAND = 1 << tiles.TILE_BITS
_MOST_COLUMN_BITS = 14
# From this many parts on, their flows are fetched for a group at a time.
_MANY_PARTS, _GROUP = 160, 48
_PAGE = 4096


def in_slices(kernel: Callable[..., Any], count: int, links: int, *arguments: Any, **options: int) -> None:
    """Call ``kernel(*arguments, first, stop)`` over `count` items that hold `links` links in all."""
    if count + links < 1_000_000 and options.get("workers", 1) == 1:
        kernel(*arguments, 0, count)
    else:
        run_slices(
            partial(kernel, *arguments), count, seconds_each=_LINK_SECONDS * (1 + links / count), **options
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


def _paged_in(count: int, dtype: type) -> NDArray[Any]:
    """Tiles are filled all over at once, so the first slice would wait for every page."""
    array: NDArray[Any] = np.empty(count, dtype)
    in_slices(lambda first, stop: array[first : stop : _PAGE // array.itemsize].fill(0), count, 0)
    return array


class Tiles:
    """Of one matrix, or of two with the same pattern."""

    def __init__(self, matrices: list[Links], workers: int) -> None:
        n, count = len(matrices[0].starts) - 1, len(matrices[0].values)
        self._bits, options = (
            min(n.bit_length() - 4, _MOST_COLUMN_BITS),
            {"workers": workers, "multiple": _BAND},
        )
        sizes, places = np.zeros((-(-n // _BAND), -(-n >> self._bits)), np.int64), _paged_in(count, np.uint32)
        matrices[0].run(tiles.count_tiles, self._bits, sizes, **options)
        self._begins = np.ascontiguousarray(np.cumsum(sizes.T).reshape(sizes.T.shape).T) - sizes
        copies = [(self._begins.copy(), places, _paged_in(count, np.float64)) for _ in matrices]
        for links, copy in zip(matrices, copies, strict=True):
            links.run(tiles.fill_tiles, self._bits, copy, **options)
        self._first, self._twin = copies[0], copies[1][2] if len(copies) > 1 else np.empty(0)

    def route(self, flow: FloatArray, routed: tuple[FloatArray, FloatArray], workers: int) -> None:
        """The second of `routed` is filled only if there are two matrices."""
        (ends, places, _), begins = self._first, self._begins
        parts = begins.shape[1]
        # Where links stay near the diagonal, a part reads few flows as it is.
        fetching = parts >= _MANY_PARTS and int(np.count_nonzero(ends - begins)) > ends.size // 2

        def route_parts(first: int, stop: int) -> None:
            scratch, flows = np.empty((1 << self._bits, 2)), flow
            if fetching:
                flows = np.empty(ends[-1, stop - 1] - begins[0, first])
                tiles.fetch_flows(self._first, begins, flow, flows, first, stop)
            for part in range(first, stop):
                own = flows[begins[0, part] - begins[0, first] :] if fetching else flow
                tiles.scatter_tiles(self._first, begins, self._twin, own, fetching, part, scratch, routed)

        work = (len(places) + len(flow)) // 2
        in_slices(route_parts, parts, work, workers=workers, multiple=_GROUP if fetching else 1)
