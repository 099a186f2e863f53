"""The routing of eight networks, packed as the links that at least one of them has.

Links are listed by target and then by source. One that a network lacks adds an exact zero to its
sums, so no lane's answer depends on its neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.checks import row_slack
from fastgnet_kernels.memory import Matrix, Pointer, as_integers, matrix, stack, take
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    first_lanes,
    lane_bits,
    lanes_of,
    load,
    load_masked,
    lowest_bit,
    splat,
    store,
    transpose,
    where,
)

LINK = 2 * LANES
_TILES = 2 * LANES * LANES


class Links(NamedTuple):
    # Row i holds a vector of P⁺ and a vector of P⁻ for each link into queue i.
    weights: Matrix
    # n entries a target: the offset of each link's source in a row of vectors.
    sources: Pointer
    counts: Pointer
    n: int


def links_length(n: int) -> int:
    return n * (n * LINK + LANES) + n * n + n + 3 * LANES


@inline
def carve_links(work: Pointer, n: int) -> tuple[Links, Pointer]:
    weights, work = take(work, n * (n * LINK + LANES))
    sources, work = take(work, n * n)
    counts, work = take(work, n)
    return Links(matrix(weights, n * LINK + LANES), as_integers(sources), as_integers(counts), n), work


@inline
def gather(values: Pointer, offsets: Pointer, at: int, lanes: Mask) -> tuple[Vector, ...]:
    """Up to eight consecutive values from each of eight places."""
    return (
        load_masked(values, offsets[0] + at, lanes), load_masked(values, offsets[1] + at, lanes),
        load_masked(values, offsets[2] + at, lanes), load_masked(values, offsets[3] + at, lanes),
        load_masked(values, offsets[4] + at, lanes), load_masked(values, offsets[5] + at, lanes),
        load_masked(values, offsets[6] + at, lanes), load_masked(values, offsets[7] + at, lanes),
    )  # fmt: skip


@inline
def store_tile(target: Pointer, tile: tuple[Vector, ...]) -> None:
    store(target, 0, tile[0])
    store(target, LANES, tile[1])
    store(target, 2 * LANES, tile[2])
    store(target, 3 * LANES, tile[3])
    store(target, 4 * LANES, tile[4])
    store(target, 5 * LANES, tile[5])
    store(target, 6 * LANES, tile[6])
    store(target, 7 * LANES, tile[7])


@inline
def _used(tile: tuple[Vector, ...]) -> int:
    front = abs(tile[0]) + abs(tile[1]) + (abs(tile[2]) + abs(tile[3]))
    return lane_bits(front + (abs(tile[4]) + abs(tile[5]) + (abs(tile[6]) + abs(tile[7]))) != 0.0)


@inner
def pack(
    links: Links, p_plus: Pointer, plus_offsets: Pointer, p_minus: Pointer, minus_offsets: Pointer
) -> tuple[Mask, Vector]:
    """Returns the lanes whose routing is valid, and the number of links in each."""
    weights, sources, counts, n = links
    tiles, valid, sizes = stack(_TILES), ~lanes_of(0), splat(0.0)
    minus_tile = tiles + LANES * LANES
    for target in range(n):
        counts[target] = 0
    for source in range(n):
        row_sum = splat(0.0)
        for first in range(0, n, LANES):
            lanes = first_lanes(n - first)
            plus_rows = gather(p_plus, plus_offsets, source * n + first, lanes)
            minus_rows = gather(p_minus, minus_offsets, source * n + first, lanes)
            used = _used(plus_rows) | _used(minus_rows)
            if not used:
                continue
            store_tile(tiles, transpose(plus_rows))
            store_tile(minus_tile, transpose(minus_rows))
            while used:
                column = lowest_bit(used)
                used &= used - 1
                plus, minus = load(tiles, column * LANES), load(minus_tile, column * LANES)
                valid &= (plus >= 0.0) & (minus >= 0.0)
                row_sum += plus + minus
                sizes += where(plus + minus > 0.0, 1.0, 0.0)
                target = first + column
                slot = counts[target]
                store(weights[target], slot * LINK, plus)
                store(weights[target], slot * LINK + LANES, minus)
                sources[target * n + slot], counts[target] = source * LANES, slot + 1
        valid &= row_sum <= 1.0 + row_slack(n)
    return valid, sizes


@inner
def route_lanes(links: Links, flow: Pointer, plus: Pointer, minus: Pointer) -> None:
    """``plus = flow @ P⁺`` and ``minus = flow @ P⁻`` in every lane."""
    weights, sources, counts, n = links
    for target in range(n):
        positive = negative = splat(0.0)
        incoming, origins = weights[target], sources + target * n
        for slot in range(counts[target]):
            sent = load(flow, origins[slot])
            positive += sent * load(incoming, slot * LINK)
            negative += sent * load(incoming, slot * LINK + LANES)
        store(plus, target * LANES, positive)
        store(minus, target * LANES, negative)
