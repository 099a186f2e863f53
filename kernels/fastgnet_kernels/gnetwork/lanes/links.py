"""The routing of eight networks, packed for sweeps.

Targets are taken in blocks of four, which keeps eight sums in registers. Each block lists the sources
that have a link into it in at least one network. A link that a network lacks adds an exact zero to its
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
    maximum,
    splat,
    store,
    transpose,
    where,
)

BLOCK = 4
# A source's entry in a block holds four weights of P⁺, then four of P⁻.
ENTRY = 2 * BLOCK
_TILES = 2 * LANES * LANES


class Links(NamedTuple):
    # A row of entries for each block. A weight is a vector, or one float if the lanes share a network.
    weights: Matrix
    # n places a block: the offset of each entry's source in a row of vectors.
    sources: Pointer
    counts: Pointer
    shared: Pointer
    n: int


def links_length(n: int) -> int:
    return (n // BLOCK + 1) * ((n * ENTRY + 1) * LANES + n + 1) + 5 * LANES


@inline
def carve_links(work: Pointer, n: int) -> tuple[Links, Pointer]:
    blocks, stride = (n + BLOCK - 1) // BLOCK, (n * ENTRY + 1) * LANES
    weights, work = take(work, blocks * stride)
    sources, work = take(work, blocks * n)
    counts, work = take(work, blocks)
    shared, work = take(work, 1)
    return Links(
        matrix(weights, stride), as_integers(sources), as_integers(counts), as_integers(shared), n
    ), work


@inline
def weight(entries: Pointer, place: int, shared: bool) -> Vector:
    return splat(entries[place]) if shared else load(entries, place * LANES)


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
    weights, sources, counts, _, n = links
    tiles, valid, sizes = stack(_TILES), ~lanes_of(0), splat(0.0)
    minus_tile, shared = tiles + LANES * LANES, True
    for lane in range(LANES):
        shared &= plus_offsets[lane] == plus_offsets[0] and minus_offsets[lane] == minus_offsets[0]
    links.shared[0] = shared
    for block in range((n + BLOCK - 1) // BLOCK):
        counts[block] = 0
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
            for half in range(0, LANES, BLOCK):
                if not used >> half & (1 << BLOCK) - 1:
                    continue
                block = (first + half) // BLOCK
                slot, largest = counts[block], splat(0.0)
                sources[block * n + slot], counts[block] = source * LANES, slot + 1
                for column in range(BLOCK):
                    plus, minus = (
                        load(tiles, (half + column) * LANES),
                        load(minus_tile, (half + column) * LANES),
                    )
                    valid &= (plus >= 0.0) & (minus >= 0.0)
                    row_sum, largest = row_sum + (plus + minus), maximum(largest, plus + minus)
                    place = slot * ENTRY + column
                    if shared:
                        weights[block, place], weights[block, place + BLOCK] = plus[0], minus[0]
                    else:
                        store(weights[block], place * LANES, plus)
                        store(weights[block], (place + BLOCK) * LANES, minus)
                sizes += where(largest > 0.0, BLOCK, 0.0)
        valid &= row_sum <= 1.0 + row_slack(n)
    return valid, sizes


@inline
def _sum_block(links: Links, block: int, flow: Pointer, shared: bool) -> tuple[Vector, ...]:
    entries, origins = links.weights[block], links.sources + block * links.n
    p0 = p1 = p2 = p3 = m0 = m1 = m2 = m3 = splat(0.0)
    for slot in range(links.counts[block]):
        sent, at = load(flow, origins[slot]), slot * ENTRY
        p0, p1 = p0 + sent * weight(entries, at, shared), p1 + sent * weight(entries, at + 1, shared)
        p2, p3 = p2 + sent * weight(entries, at + 2, shared), p3 + sent * weight(entries, at + 3, shared)
        m0, m1 = m0 + sent * weight(entries, at + 4, shared), m1 + sent * weight(entries, at + 5, shared)
        m2, m3 = m2 + sent * weight(entries, at + 6, shared), m3 + sent * weight(entries, at + 7, shared)
    return p0, p1, p2, p3, m0, m1, m2, m3


@inline
def route_block(links: Links, block: int, flow: Pointer) -> tuple[Vector, ...]:
    """The positive flows into the four queues of a block, then the negative ones."""
    return _sum_block(links, block, flow, True) if links.shared[0] else _sum_block(links, block, flow, False)


@inner
def route_lanes(links: Links, flow: Pointer, plus: Pointer, minus: Pointer) -> None:
    """``plus = flow @ P⁺`` and ``minus = flow @ P⁻`` in every lane."""
    for first in range(0, links.n, BLOCK):
        p0, p1, p2, p3, m0, m1, m2, m3 = route_block(links, first // BLOCK, flow)
        for offset in range(BLOCK):
            if first + offset < links.n:
                store(plus, (first + offset) * LANES, p0)
                store(minus, (first + offset) * LANES, m0)
            p0, p1, p2, m0, m1, m2 = p1, p2, p3, m1, m2, m3
