"""A broadcast batch as kernels see it."""

from __future__ import annotations

from typing import NamedTuple

from fastgnet_kernels.compile import inline
from fastgnet_kernels.gnetwork.workspace import REPORT, Network
from fastgnet_kernels.memory import Array, Matrix, Pointer, matrix, pointer

# Rows of `layout` after the first, which is the batch shape: each input's step along each batch axis.
MU_STEPS, P_PLUS_STEPS, P_MINUS_STEPS, ARRIVALS_PLUS_STEPS, ARRIVALS_MINUS_STEPS, Q0_STEPS = range(1, 7)


class Batch(NamedTuple):
    """Arrays are flattened. Python passes a plain tuple, which Numba recognises far sooner."""

    mu: Array
    p_plus: Array
    p_minus: Array
    arrivals_plus: Array
    arrivals_minus: Array
    # Empty for a cold start.
    q0: Array
    layout: Array
    # All the q, all the λ⁺, all the λ⁻, then the reports.
    out: Array
    n: int
    members: int
    tol: float
    max_iter: int


@inline
def offset(layout: Array, steps: int, member: int) -> int:
    """Where a member's part of one input starts."""
    place = 0
    for axis in range(layout.shape[1] - 1, 0, -1):
        place += member % layout[0, axis] * layout[steps, axis]
        member //= layout[0, axis]
    return place + member * layout[steps, 0]


@inline
def network_of(p_plus: Array, p_minus: Array, layout: Array, n: int, member: int) -> Network:
    plus = pointer(p_plus) + offset(layout, P_PLUS_STEPS, member)
    return Network(matrix(plus, n), matrix(pointer(p_minus) + offset(layout, P_MINUS_STEPS, member), n), n)


@inline
def answer_of(batch: Batch, member: int) -> Matrix:
    return matrix(pointer(batch.out) + member * batch.n, batch.members * batch.n)


@inline
def report_of(batch: Batch, member: int) -> Pointer:
    return pointer(batch.out) + (3 * batch.members * batch.n + REPORT * member)
