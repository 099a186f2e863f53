"""The work of a sweep on the queues themselves, over the same rows as for a dense network."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, kernel
from fastgnet_kernels.gnetwork import anderson, bound
from fastgnet_kernels.gnetwork.flows import rates, relative_gap
from fastgnet_kernels.gnetwork.sparse.links import Links, opened
from fastgnet_kernels.gnetwork.workspace import IMAGE, Q
from fastgnet_kernels.memory import Array, Matrix, matrix, pointer
from fastgnet_kernels.vector import LANES, first_lanes, largest, load, maximum, minimum, splat, store

# Sums are formed block by block, so they do not depend on how threads share the blocks.
BLOCK = 4096
SUMS = 14


@inline
def _as_matrix(rows: Array) -> Matrix:
    return matrix(pointer(rows), rows.shape[1])


@kernel
def measure(table: Array, step: int, residuals: Array, sums: Array, first: int, stop: int) -> None:
    """Fill IMAGE. Each block leaves its residual and, after the first step, its normal equations."""
    rows = _as_matrix(table)
    for block in range(first, stop):
        start, end, residual = block * BLOCK, min(block * BLOCK + BLOCK, rows.stride), splat(0.0)
        for at in range(start, end, LANES):
            arriving, drain = rates(rows, at)
            image = minimum(arriving / drain, 1.0)
            store(rows[IMAGE], at, image)
            residual = maximum(residual, relative_gap(image, load(rows[Q], at), drain))
        residuals[block] = largest(residual)
        if step > 0:
            for slot, value in enumerate(anderson.normal_equations(rows, step, start, end)):
                sums[block, slot] = value


@kernel
def move(table: Array, step: int, mix: bool, sums: tuple[float, ...], first: int, stop: int) -> None:
    rows = _as_matrix(table)
    anderson.move_q(
        rows, step, mix, anderson.mixing_weights(sums), first * BLOCK, min(stop * BLOCK, rows.stride)
    )


@kernel
def judge(table: Array, rounding: float, excess: float) -> tuple[float, float, float]:
    verdict = bound.judge(_as_matrix(table), rounding, excess, True)
    return verdict.condition[0], verdict.estimate[0], verdict.bound[0]


@kernel
def grow_shape(table: Array, excess: float) -> float:
    return largest(bound.grow_shape(_as_matrix(table), first_lanes(LANES), excess))


@kernel
def balance_bound(table: Array, n: int, rounding: float) -> float:
    return bound.balance_bound(_as_matrix(table), n, rounding)


@kernel
def drain_locally(
    plus: Links, mu: Array, drain: Array, arriving: Array, q: Array, ring: Array, count: int, visits: int
) -> None:
    """Lower q to λ⁺ / (μ + λ⁻) at the first `count` queues of `ring`, and wherever that is felt next.

    It costs only as much as the region that changes, and ends after following `visits` links. While a
    queue is in the ring, its entry in `drain` is negated.
    """
    (starts, columns, values), n, head = opened(plus), len(q), 0
    for place in range(count):
        drain[ring[place]] *= -1.0
    while count and visits > 0:
        queue = ring[head]
        head, count = head + 1 if head + 1 < n else 0, count - 1
        drain[queue] *= -1.0
        fall = q[queue] - max(arriving[queue], 0.0) / drain[queue]
        if not fall > 1e-12 * q[queue]:
            continue
        q[queue] -= fall
        visits -= 1 + starts[queue + 1] - starts[queue]
        for entry in range(starts[queue], starts[queue + 1]):
            target = columns[entry]
            arriving[target] -= fall * mu[queue] * values[entry]
            if drain[target] > 0.0:
                drain[target] *= -1.0
                ring[head + count if head + count < n else head + count - n] = target
                count += 1
