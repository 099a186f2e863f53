"""Move the vectors of eight batch members into lanes and back."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.batch import offset
from fastgnet_kernels.gnetwork.lanes.links import gather, store_tile
from fastgnet_kernels.memory import Array, Matrix, Pointer, matrix, take
from fastgnet_kernels.vector import LANES, first_lanes, load, store, store_masked, transpose

# Whole tiles are read, so the last one can reach this far past its row.
OVERHANG = LANES * LANES


@inline
def carve_rows(work: Pointer, count: int, n: int) -> tuple[Matrix, Pointer]:
    rows, work = take(work, count * n * LANES + OVERHANG)
    return matrix(rows, n * LANES), work


@inner
def locate(offsets: Pointer, layout: Array, steps: int, first: int, stop: int) -> bool:
    """Find one input for the eight members from `first`; true if any place differs from before.

    Lanes past `stop` repeat the last member.
    """
    if layout.shape[1] == 1 and layout[steps, 0] == 0 and offsets[0] == offsets[LANES - 1] == 0:
        return False
    moved = False
    for lane in range(LANES):
        place = offset(layout, steps, min(first + lane, stop - 1))
        moved |= place != offsets[lane]
        offsets[lane] = place
    return moved


@inner
def to_lanes(row: Pointer, values: Pointer, offsets: Pointer, n: int) -> None:
    for at in range(0, n, LANES):
        tile = transpose(gather(values, offsets, at, first_lanes(n - at)))
        if n - at >= LANES:
            store_tile(row + at * LANES, tile)
        else:
            for queue in range(n - at):
                store(row, (at + queue) * LANES, tile[queue])


@inner
def from_lanes(target: Pointer, row: Pointer, n: int, members: int) -> None:
    """Write the first `members` lanes as consecutive vectors of length n."""
    for at in range(0, n, LANES):
        part, lanes = row + at * LANES, first_lanes(n - at)
        front = load(part, 0), load(part, LANES), load(part, 2 * LANES), load(part, 3 * LANES)
        back = load(part, 4 * LANES), load(part, 5 * LANES), load(part, 6 * LANES), load(part, 7 * LANES)
        tile = transpose(front + back)
        for lane in range(LANES):
            if lane < members:
                store_masked(target, lane * n + at, tile[lane], lanes)
