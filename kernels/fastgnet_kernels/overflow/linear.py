"""The linear equation that a group obeys once its modes are fixed: y (I − M) = b, by GTH.

M takes its row from P at a stable node, from Q at an overflowing one, and is zero at a saturated one.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.linalg import lu
from fastgnet_kernels.linalg.dense import fill
from fastgnet_kernels.memory import Matrix, Pointer, matrix
from fastgnet_kernels.overflow import layout as at
from fastgnet_kernels.overflow.layout import integers
from fastgnet_kernels.overflow.links import Links, add_dense, send
from fastgnet_kernels.vector import LANES, padded

BANDED, DENSE, EXTERNAL = range(3)
# Every row leaks at least this, so no system is singular. Where flow is trapped the answer is then
# about the reciprocal, with the sign of the net inflow; where none arrives it is zero.
LEAST_LEAK = 1e-280
UNBOUNDED = 1e140
# A larger group with few links is better left to a sparse solver.
LARGEST_DENSE = 1200
# A multiple of every block size.
_ROWS_PER_STRETCH = 128
_MOST_BANDED_WORK = 1e8


@inline
def _dense_stride(size: int) -> int:
    # Rows a large power of two apart would compete for the same cache lines.
    return padded(size) + (LANES if padded(size) % 64 == 0 else 0)


@inner
def measure_group(p: Links, q: Links, work: Matrix, room: int) -> None:
    """Find the band of the group and choose the `FORM` of its system, given `room` floats for it."""
    state, order, position = integers(work, at.STATE), integers(work, at.ORDER), integers(work, at.POSITION)
    low, high = state[at.LOW], state[at.HIGH]
    size, below, above, entries = high - low, 0, 0, 0
    for links in (p, q):
        if links.width:
            below = above = size
            entries += size * size // 8
            continue
        for place in range(low, high):
            first, last = links.starts[order[place]], links.starts[order[place] + 1]
            entries += last - first
            for entry in range(first, last):
                other = position[links.columns[entry]]
                if low <= other < high:
                    below, above = max(below, place - other), max(above, other - place)
    state[at.BELOW], state[at.ABOVE], state[at.ENTRIES] = below, above, entries
    banded = _banded_cost(size, below, above)
    if banded <= min(_dense_cost(size), _MOST_BANDED_WORK) and size * (below + above + 1) <= room:
        state[at.FORM] = BANDED
    else:
        state[at.FORM] = DENSE if size <= LARGEST_DENSE or p.width + q.width else EXTERNAL


@inline
def _banded_cost(size: int, below: int, above: int) -> float:
    """Costs are in the time that a sweep spends on one entry."""
    return size * (8.0 + 0.25 * (below + 1) * (above + 4))


@inline
def _dense_cost(size: int) -> float:
    return size * (16.0 + size * (0.5 + size / 50.0))


@inline
def solve_cost(work: Matrix) -> float:
    state = integers(work, at.STATE)
    size = state[at.HIGH] - state[at.LOW]
    return (
        _banded_cost(size, state[at.BELOW], state[at.ABOVE])
        if state[at.FORM] == BANDED
        else _dense_cost(size)
    )


@inline
def _system(work: Matrix, space: Pointer) -> Matrix:
    state = integers(work, at.STATE)
    if state[at.FORM] == BANDED:
        # With this stride, the band of each row directly follows that of the row before.
        return matrix(space + state[at.BELOW], state[at.BELOW] + state[at.ABOVE])
    return matrix(space, _dense_stride(state[at.HIGH] - state[at.LOW]))


@inner
def assemble(p: Links, q: Links, work: Matrix, space: Pointer) -> None:
    """Write `SUMS`, `RIGHT_SIDE` in multiples of `UNIT`, and M unless the form is external."""
    state, mode = integers(work, at.STATE), integers(work, at.MODE)
    order, position = integers(work, at.ORDER), integers(work, at.POSITION)
    low, size, form, a = state[at.LOW], state[at.HIGH] - state[at.LOW], state[at.FORM], _system(work, space)
    if form != EXTERNAL:
        fill(space, 0.0, size * (a.stride + (form == BANDED)))
    offered = work[at.PENDING]
    for place in range(size):
        offered[order[low + place]] = work[at.INFLOW, order[low + place]]
    for place in range(size):
        node = order[low + place]
        if mode[node] != at.STABLE:
            send(p, node, work[at.CAPACITY, node], offered)
        links, leak = p if mode[node] == at.STABLE else q, 1.0
        if mode[node] != at.SATURATED:
            leak, scale, first = links.leak[node], links.scale[node], links.starts[node]
            if not links.width:
                for entry in range(first, links.starts[node + 1]):
                    other = position[links.columns[entry]] - low
                    if not 0 <= other < size:
                        leak += scale * links.values[entry]
                    elif form != EXTERNAL:
                        a[place, other] += scale * links.values[entry]
            elif form != EXTERNAL:
                add_dense(a[place], scale, links.values + first, size)
        work[at.SUMS, place] = max(leak, LEAST_LEAK)
    b, unit = work[at.RIGHT_SIDE], 1e-300
    for place in range(size):
        node = order[low + place]
        b[place] = offered[node] - (0.0 if mode[node] == at.STABLE else work[at.CAPACITY, node])
        unit = max(unit, abs(b[place]))
    work[at.STATE, at.UNIT] = unit = _power_of_two(work[at.STATE] + at.UNIT, unit)
    for place in range(size):
        b[place] *= 1.0 / unit


@inline
def _power_of_two(cell: Pointer, value: float) -> float:
    """The largest one up to `value`, so that scaling by it is exact."""
    cell[0] = value
    integers(matrix(cell, 0), 0)[0] &= 0x7FF << 52
    return cell[0]


@inner
def _solve_banded(a: Matrix, size: int, below: int, above: int, sums: Pointer, b: Pointer) -> None:
    for k in range(size):
        row, width = a[k] + (k + 1), min(above, size - 1 - k)
        pivot = sums[k]
        for j in range(width):
            pivot += row[j]
        inverse = 1.0 / pivot
        for i in range(k + 1, min(size, k + below + 1)):
            weight = a[i, k] * inverse
            a[i, k] = weight
            if weight != 0.0:
                sums[i] += weight * sums[k]
                for j in range(width):
                    a[i, k + 1 + j] += weight * row[j]
        b[k] *= inverse
        for j in range(width):
            b[k + 1 + j] += b[k] * row[j]
    for i in range(size - 1, 0, -1):
        for k in range(max(0, i - below), i):
            b[k] += b[i] * a[i, k]


@inner
def eliminate(work: Matrix, space: Pointer) -> float:
    """Advance `ELIMINATED` and return the cost. The last stretch replaces `RIGHT_SIDE` by the solution."""
    state, a = integers(work, at.STATE), _system(work, space)
    size, start = state[at.HIGH] - state[at.LOW], state[at.ELIMINATED]
    if state[at.FORM] == BANDED:
        _solve_banded(a, size, state[at.BELOW], state[at.ABOVE], work[at.SUMS], work[at.RIGHT_SIDE])
        state[at.ELIMINATED] = size
        return solve_cost(work)
    state[at.ELIMINATED] = stop = min(size, start + _ROWS_PER_STRETCH)
    # No pivot is below the least leak, so this cannot fail.
    lu.factor_rows(a, size, work[at.SUMS], True, lu.block_size(size), start, stop)
    if stop == size:
        lu.solve_left(a, size, work[at.RIGHT_SIDE])
    return _dense_cost(size - start) - _dense_cost(size - stop)


@inner
def accept_solution(work: Matrix) -> bool:
    """Move the solution to `VALUE`, as infinity where flow is trapped. Returns whether it is bounded."""
    state, order, bounded = integers(work, at.STATE), integers(work, at.ORDER), True
    for place in range(state[at.HIGH] - state[at.LOW]):
        value = work[at.RIGHT_SIDE, place]
        inside = abs(value) < UNBOUNDED
        work[at.VALUE, order[state[at.LOW] + place]] = value * (
            work[at.STATE, at.UNIT] if inside else math.inf
        )
        bounded &= inside
    return bounded
