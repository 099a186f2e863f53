"""Gradients for the weights: Σ q[i] a[j] over the members, for each link from i to j."""

from __future__ import annotations

from fastgnet_kernels.compile import formula, inline, kernel
from fastgnet_kernels.gnetwork.lanes.transfer import consecutive, in_own_order, to_lanes
from fastgnet_kernels.gnetwork.reach import SCATTERED
from fastgnet_kernels.gnetwork.surveyed.layout import Side, Survey, column, same_run, span, survey_in
from fastgnet_kernels.memory import Array, Pointer, as_indices, as_integers, matrix, pointer, stack, take
from fastgnet_kernels.vector import (
    LANES,
    first_lanes,
    load,
    load_masked,
    store,
    store_masked,
    total,
    where,
)

# Members at a time: enough that summing the lanes costs less than the products.
_GROUPS = 4
# A smaller block is not worth a call of BLAS.
_LEAST_BLOCK = 32


@inline
def _scale_into(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    whole = count & -LANES
    for at in range(0, whole, LANES):
        store(target, at, factor * load(source, at))
    if whole < count:
        lanes = first_lanes(count - whole)
        store_masked(target, whole, factor * load_masked(source, whole, lanes), lanes)


@inline
def _outer(survey: Survey, side: Side, q: Pointer, adjoint: Pointer, target: Pointer) -> None:
    n = survey.n
    for row in range(n):
        _, columns, first, count = span(side, row)
        busy, values = q[row], target + side.starts[row]
        if survey.facts.dense:
            _scale_into(target + row * n, busy, adjoint, n)
        elif first == SCATTERED:
            for entry in range(count):
                values[entry] = busy * adjoint[columns[entry]]
        else:
            _scale_into(values, busy, adjoint + first, count)


@kernel
def outer_of_one(data: Array, q: Array, adjoints: Array, w_plus: Array, w_minus: Array) -> None:
    """For one member, whose gradients for λ⁺ and λ⁻ follow each other. A dense network gets every entry."""
    survey = survey_in(pointer(data))
    _outer(survey, survey.plus, pointer(q), pointer(adjoints), pointer(w_plus))
    _outer(survey, survey.minus, pointer(q), pointer(adjoints) + survey.n, pointer(w_minus))


@kernel
def write_pattern(data: Array, minus: bool, starts: Array, columns: Array) -> None:
    """The index arrays of one sparse matrix."""
    survey = survey_in(pointer(data))
    side = survey.minus if minus else survey.plus
    starts[0] = 0
    for row in range(survey.n):
        (_, stored, first, count), own = span(side, row), pointer(columns) + side.starts[row]
        starts[row + 1] = side.starts[row + 1]
        if first == SCATTERED:
            for entry in range(count):
                own[entry] = stored[entry]
        else:
            for entry in range(count):
                own[entry] = first + entry


@kernel
def find_blocks(data: Array, minus: bool, blocks: Array, in_block: Array) -> int:
    """Rows that follow each other with one run of targets hold a full matrix.

    Each row of `blocks` receives the first row, the rows, the first target, the targets and the first entry
    of one. Returns how many there are.
    """
    survey, found, row = survey_in(pointer(data)), 0, 0
    side = survey.minus if minus else survey.plus
    while row < survey.n:
        first, count, rows = side.runs[2 * row], side.runs[2 * row + 1], 1
        while row + rows < survey.n and same_run(side, row, row + rows):
            rows += 1
        is_block = first != SCATTERED and rows > 1 and (rows * count >= _LEAST_BLOCK or not count)
        for other in range(row, row + rows):
            in_block[other] = is_block
        if is_block and count:
            block = pointer(blocks) + found * blocks.shape[1]
            block[0], block[1], block[2], block[3], block[4] = row, rows, first, count, side.starts[row]
            found += 1
        row += rows
    return found


@formula
def links_work_length(n: int) -> int:
    return 2 * _GROUPS * (n + 2) * LANES + n + 3 * LANES


@kernel
def sum_over_members(
    data: Array,
    minus: bool,
    in_block: Array,
    q: Array,
    adjoint: Array,
    values: Array,
    work: Array,
    first: int,
    stop: int,
) -> None:
    """Add these members' part to the links of the rows that are in no block."""
    survey = survey_in(pointer(data))
    n, side, offsets = survey.n, survey.minus if minus else survey.plus, as_integers(stack(LANES))
    vectors, rest = take(pointer(work), 2 * _GROUPS * (n + 2) * LANES)
    rows, places = matrix(vectors, (n + 1 | 1) * LANES), in_own_order(as_indices(rest), n)
    for start in range(first, stop, _GROUPS * LANES):
        for group in range(_GROUPS):
            member = start + group * LANES
            consecutive(offsets, n, member, stop)
            to_lanes(rows[group], pointer(q), offsets, places)
            to_lanes(rows[_GROUPS + group], pointer(adjoint), offsets, places)
        for row in range(n):
            if in_block[row]:
                continue
            at, left = row * LANES, stop - start
            q0, q1 = (
                where(first_lanes(left), load(rows[0], at), 0.0),
                where(first_lanes(left - LANES), load(rows[1], at), 0.0),
            )
            q2 = where(first_lanes(left - 2 * LANES), load(rows[2], at), 0.0)
            q3 = where(first_lanes(left - 3 * LANES), load(rows[3], at), 0.0)
            sums, links = pointer(values) + side.starts[row], span(side, row)
            for entry in range(links.count):
                at = column(links, entry) * LANES
                front = q0 * load(rows[_GROUPS], at) + q1 * load(rows[_GROUPS + 1], at)
                sums[entry] += total(
                    front + (q2 * load(rows[_GROUPS + 2], at) + q3 * load(rows[_GROUPS + 3], at))
                )
