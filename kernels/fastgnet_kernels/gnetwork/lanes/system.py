"""The Jacobian K of `linearised`, built and solved in lanes.

K is diagonally dominant, so elimination needs no pivoting and no lane ever branches. Its order is
made even with an idle queue, since pivots are taken two at a time to halve the stores and divisions.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.lanes.links import BLOCK, ENTRY, Links, weight
from fastgnet_kernels.gnetwork.workspace import ARRIVALS_MINUS, IMAGE, LEAK, MINUS, MU, Q
from fastgnet_kernels.memory import Matrix, Pointer, matrix, take
from fastgnet_kernels.vector import LANES, Vector, load, minimum, splat, store, where

# Lanes keep no leaks, so that row is free.
PER_MU = LEAK


def system_length(n: int) -> int:
    return (n + 1) * (n + 2) * LANES + LANES


@inline
def carve_system(work: Pointer, n: int) -> tuple[Matrix, Pointer]:
    """A square of vectors, with one more column for the right side."""
    order = n + (n & 1)
    entries, work = take(work, order * (order + 1) * LANES)
    return matrix(entries, (order + 1) * LANES), work


@inner
def invert_mu(rows: Matrix) -> None:
    """Needed once before `build`."""
    for at in range(0, rows.stride, LANES):
        store(rows[PER_MU], at, 1.0 / load(rows[MU], at))


@inline
def _fill_line(line: Pointer, step: int, links: Links, target: int, rows: Matrix, shared: bool) -> None:
    block, column = target // BLOCK, target % BLOCK
    entries, origins = links.weights[block], links.sources + block * links.n
    q, free = load(rows[Q], target * LANES), load(rows[IMAGE], target * LANES) < 1.0
    for slot in range(links.counts[block]):
        place = slot * ENTRY + column
        entry = q * weight(entries, place + BLOCK, shared) - weight(entries, place, shared)
        store(line, origins[slot] * step, where(free, entry, 0.0))


@inner
def build(system: Matrix, links: Links, rows: Matrix, transposed: bool) -> None:
    """K at the current q, without the links into queues whose IMAGE is 1."""
    n = links.n
    order = n + (n & 1)
    per_source, per_target = (1, order + 1) if transposed else (order + 1, 1)
    if n < order:
        for other in range(order):
            store(system[n], other * LANES, 0.0)
            store(system[other], n * LANES, 1.0 if other == n else 0.0)
        store(right_side(system, n), 0, 0.0)
    for target in range(n):
        at, block = target * LANES, target // BLOCK
        line, count = system[0] + at * per_target, links.counts[block]
        if count < n:
            for source in range(n):
                store(line, source * LANES * per_source, 0.0)
        if links.shared[0]:
            _fill_line(line, per_source, links, target, rows, True)
        else:
            _fill_line(line, per_source, links, target, rows, False)
        z = 1.0 + (load(rows[ARRIVALS_MINUS], at) + load(rows[MINUS], at)) * load(rows[PER_MU], at)
        store(system[target], at, load(system[target], at) + z)


@inline
def right_side(system: Matrix, row: int) -> Pointer:
    """Where a row's right side goes, and its unknown comes back."""
    return system[row] + (system.stride - LANES)


@inner
def eliminate(system: Matrix) -> Vector:
    """Solve in place. Returns the smallest determinant of two pivots, which is near 1 if all is well."""
    width = system.stride
    order, weakest = width // LANES - 1, splat(math.inf)
    for k in range(0, order, 2):
        top, bottom, left, rest = system[k], system[k + 1], k * LANES, (k + 2) * LANES
        a, b, c, d = load(top, left), load(top, left + LANES), load(bottom, left), load(bottom, left + LANES)
        determinant = a * d - b * c
        weakest = minimum(weakest, where(determinant < math.inf, determinant, 0.0))
        scale = 1.0 / determinant
        for at in range(rest, width, LANES):
            upper, lower = load(top, at), load(bottom, at)
            store(top, at, (d * upper - b * lower) * scale)
            store(bottom, at, (a * lower - c * upper) * scale)
        for row in range(k + 2, order, 2):
            first, second = system[row], system[row + 1]
            f0, f1 = load(first, left), load(first, left + LANES)
            s0, s1 = load(second, left), load(second, left + LANES)
            for at in range(rest, width, LANES):
                upper, lower = load(top, at), load(bottom, at)
                store(first, at, load(first, at) - f0 * upper - f1 * lower)
                store(second, at, load(second, at) - s0 * upper - s1 * lower)
    for k in range(order - 4, -1, -2):
        x0, x1 = load(right_side(system, k), 0), load(right_side(system, k + 1), 0)
        for known in range(order - 1, k + 1, -1):
            x = load(right_side(system, known), 0)
            x0 -= load(system[k], known * LANES) * x
            x1 -= load(system[k + 1], known * LANES) * x
        store(right_side(system, k), 0, x0)
        store(right_side(system, k + 1), 0, x1)
    return weakest
