"""Passes over the rows of a CSR matrix, given as ``(starts, columns, values)``."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inline, kernel
from fastgnet_kernels.gnetwork.sparse import pairs
from fastgnet_kernels.memory import Array, Pointer, pointer
from fastgnet_kernels.vector import prefetch

Links = tuple[Any, ...]
# A tile's link packs its row and its column within the tile into 32 bits.
TILE_BITS = 16
_IN_TILE = (1 << TILE_BITS) - 1
_LOOK_AHEAD = 64


@inline
def opened(links: Links) -> tuple[Pointer, Pointer, Pointer]:
    return pointer(links[0]), pointer(links[1]), pointer(links[2])


@kernel
def survey(links: Links, shortfall: Array, senders: Array, first: int, stop: int) -> float:
    """Subtract each row from its pair in `shortfall`, and count each column's positive entries.

    Returns a sum that tells these rows from others.
    """
    (starts, columns, values), counts, checksum = opened(links), pointer(senders), 0.0
    for row in range(first, stop):
        left = pairs.read(pointer(shortfall), 2 * row)
        for entry in range(starts[row], starts[row + 1]):
            left = pairs.add(left, (-values[entry], 0.0))
            counts[columns[entry]] += values[entry] > 0.0
            checksum += values[entry] * ((row * 40503 + columns[entry] * 2654435761 >> 7 & 0xFFFF) + 65536)
        pairs.write(pointer(shortfall), 2 * row, pairs.rounded(left))
    return checksum / 65536.0


@kernel
def scatter(links: Links, flow: Array, routed: Array, first: int, stop: int) -> None:
    """Add these rows' part of ``flow @ P``."""
    (starts, columns, values), sums = opened(links), pointer(routed)
    last = starts[stop] - 1
    for row in range(first, stop):
        sent = flow[row]
        for entry in range(starts[row], starts[row + 1]):
            prefetch(sums, columns[min(entry + _LOOK_AHEAD, last)])
            sums[columns[entry]] += sent * values[entry]


@kernel
def gather(links: Links, own: Array, vector: Array, result: Array, first: int, stop: int) -> None:
    """``result[i] = Σ P[i, j] (vector[j] - own[i])``, in which nearly equal values cancel exactly."""
    (starts, columns, values), source = opened(links), pointer(vector)
    for row in range(first, stop):
        level, total = own[row], 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * (source[columns[entry]] - level)
        result[row] = total


@kernel
def count_tiles(links: Links, bits: int, counts: Array, first: int, stop: int) -> None:
    """Tile ``[r, c]`` has the rows from ``r << TILE_BITS`` and the columns from ``c << bits``."""
    starts, columns, _ = opened(links)
    for row in range(first, stop):
        band = pointer(counts) + (row >> TILE_BITS) * counts.shape[1]
        for entry in range(starts[row], starts[row + 1]):
            band[columns[entry] >> bits] += 1


@kernel
def fill_tiles(links: Links, bits: int, tiles: Links, first: int, stop: int) -> None:
    """Copy these rows' links to their tiles, moving each tile's start past them."""
    (starts, columns, values), (cursors, places, packed) = opened(links), opened(tiles)
    for row in range(first, stop):
        band = cursors + (row >> TILE_BITS) * tiles[0].shape[1]
        for entry in range(starts[row], starts[row + 1]):
            part = columns[entry] >> bits
            at = band[part]
            band[part] = at + 1
            places[at] = (row & _IN_TILE) << TILE_BITS | columns[entry] - (part << bits)
            packed[at] = values[entry]


@kernel
def scatter_tiles(tiles: Links, begins: Array, bits: int, flow: Array, routed: Array, part: int) -> None:
    """One range of columns of ``flow @ P``. It stays in cache, and its sums match those of `scatter`."""
    (_, places, values), ends = opened(tiles), tiles[0]
    sums = pointer(routed) + (part << bits)
    for column in range(min(1 << bits, len(routed) - (part << bits))):
        sums[column] = 0.0
    for band in range(len(ends)):
        sent = pointer(flow) + (band << TILE_BITS)
        for entry in range(begins[band, part], ends[band, part]):
            place = places[entry]
            sums[place & _IN_TILE] += sent[place >> TILE_BITS] * values[entry]


@inline
def _count_down(links: Links, row: int, waiting: Pointer, order: Pointer, count: int) -> int:
    starts, columns, values = opened(links)
    for entry in range(starts[row], starts[row + 1]):
        if values[entry] > 0.0:
            waiting[columns[entry]] -= 1
            if waiting[columns[entry]] == 0:
                order[count] = columns[entry]
                count += 1
    return count


@kernel
def search(plus: Links, minus: Links, waiting: Array, order: Array, count: int, first: int, stop: int) -> int:
    """Follow the links of ``order[first:stop]``. A queue joins `order` once `waiting` links have reached it.

    Returns the new length of `order`.
    """
    place = first
    while place < min(stop, count):
        count = _count_down(plus, order[place], pointer(waiting), pointer(order), count)
        count = _count_down(minus, order[place], pointer(waiting), pointer(order), count)
        place += 1
    return count


@kernel
def outer_on_pattern(links: Links, left: Array, right: Array, first: int, stop: int) -> None:
    """Overwrite the values with the matching entries of ``left @ right.T``."""
    starts, columns, values = opened(links)
    for row in range(first, stop):
        for entry in range(starts[row], starts[row + 1]):
            total = 0.0
            for member in range(left.shape[1]):
                total += left[row, member] * right[columns[entry], member]
            values[entry] = total
