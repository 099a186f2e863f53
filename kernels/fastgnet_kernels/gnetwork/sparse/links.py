"""Passes over the rows of a CSR matrix, given as ``(starts, columns, values)``."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inline, kernel
from fastgnet_kernels.gnetwork.sparse import pairs
from fastgnet_kernels.memory import Array, Pointer, pointer
from fastgnet_kernels.vector import prefetch

Links = tuple[Any, ...]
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
