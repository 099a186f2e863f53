"""What the kernels for eight members at a time keep in their workspace."""

from __future__ import annotations

from typing import NamedTuple

from fastgnet_kernels.compile import formula, inline, inner
from fastgnet_kernels.gnetwork.batch import Batch, Input
from fastgnet_kernels.gnetwork.bound import worst_rounding
from fastgnet_kernels.gnetwork.lanes.blocks import Links
from fastgnet_kernels.gnetwork.lanes.plan import Plan, links_of, places_of, plan_in
from fastgnet_kernels.gnetwork.lanes.rough import Rough
from fastgnet_kernels.gnetwork.lanes.stack import LARGEST_STACKED_ORDER, carve_stack, stack_length
from fastgnet_kernels.gnetwork.lanes.system import carve_system, system_length
from fastgnet_kernels.gnetwork.lanes.transfer import Places, in_own_order, locate
from fastgnet_kernels.gnetwork.workspace import ROWS, Job, carve, job_length
from fastgnet_kernels.memory import Array, Matrix, Pointer, as_indices, as_integers, block, pointer, take
from fastgnet_kernels.vector import LANES

_ROUGH_ROWS = 3
# The offsets of eight members in each input, and one set to spare.
SPARE_OFFSETS = len(Input) * LANES
_OFFSETS = SPARE_OFFSETS + LANES
_PLACES = LARGEST_STACKED_ORDER + LANES


class Core(NamedTuple):
    """The queues that cycles feed, as a network of their own. In a stack they are all the queues."""

    job: Job
    links: Links
    links_per_queue: float
    is_rough: bool
    rough: Rough
    system: Matrix


class Tile(NamedTuple):
    job: Job
    places: Places
    # A stack has no plan, and no head.
    stacked: bool
    plan: Plan
    head: int
    levels: int
    rounding: float
    offsets: Pointer


@formula
def tile_length(n: int, stacked: bool) -> int:
    own = job_length(n * LANES, ROWS + _ROUGH_ROWS) + system_length(n) + _OFFSETS + _PLACES + 2 * LANES
    return own + (stack_length(n) if stacked else 0)


@inner
def carve_tile(work: Array, packed: Array, n: int) -> tuple[Tile, Core]:
    """`packed` is a plan, or empty for a stack."""
    job, rest = carve(pointer(work), n * LANES, ROWS + _ROUGH_ROWS, True, pointer(work))
    offsets, rest = take(rest, _OFFSETS)
    numbers, rest = take(rest, _PLACES)
    for at in range(_OFFSETS):
        as_integers(offsets)[at] = -1
    if len(packed):
        plan = plan_in(pointer(packed))
        outline = plan.outline
        tile = Tile(
            job,
            places_of(plan),
            False,
            plan,
            outline.head,
            outline.levels,
            outline.rounding,
            as_integers(offsets),
        )
        system, _ = carve_system(rest, n - outline.head)
        links, per_queue, is_rough, paired = (
            links_of(plan, outline.levels + 1),
            outline.links_per_queue,
            outline.rough,
            outline.paired,
        )
    else:
        places, plan = in_own_order(as_indices(numbers), n), plan_in(pointer(work))
        tile = Tile(job, places, True, plan, 0, 0, worst_rounding(n), as_integers(offsets))
        system, rest = carve_system(rest, n)
        links, per_queue, is_rough, paired = carve_stack(rest, n), float(n), False, 0
    rows, skipped = block(job.rows, 0, tile.head * LANES), tile.head * LANES
    own = Job(rows, job.length - skipped, True, job.state, job.gauges, job.scalars, job.trace)
    rough = Rough(plan.data + paired, rows[ROWS], rows[ROWS + 1], rows[ROWS + 2])
    return tile, Core(own, links, per_queue, is_rough, rough, system)


@inline
def offsets_of(tile: Tile, which: int) -> Pointer:
    return tile.offsets + which * LANES


@inline
def has_moved(tile: Tile, batch: Batch, which: int, first: int, stop: int) -> bool:
    """Whether these members' part of an input differs from that of the last eight."""
    return locate(offsets_of(tile, which), batch, which, first, stop)
