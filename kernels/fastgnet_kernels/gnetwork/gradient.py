"""The adjoint a, which solves J a = ∂L/∂q on the unsaturated queues, by GTH elimination."""

from __future__ import annotations

from typing import Any, NamedTuple

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.gnetwork.batch import MU_STEPS, network_of, offset
from fastgnet_kernels.gnetwork.checks import valid_band
from fastgnet_kernels.gnetwork.linearised import FREE, INHIBITION, SOLUTION, factor, refine_leaks
from fastgnet_kernels.gnetwork.transfer import load_row
from fastgnet_kernels.gnetwork.workspace import ARRIVALS_MINUS, LEAK, MU, Network, Q, carve
from fastgnet_kernels.linalg import lu
from fastgnet_kernels.linalg.dense import fill
from fastgnet_kernels.memory import Array, Matrix, Pointer, pointer
from fastgnet_kernels.vector import (
    LANES,
    first_lanes,
    load,
    load_masked,
    splat,
    store,
    store_masked,
    total,
    where,
)

# Rows of the layout, after those of the network.
STATE_STEPS, COTANGENT_STEPS = 4, 5


class Adjoints(NamedTuple):
    """Laid out like a `Batch`."""

    mu: Array
    p_plus: Array
    p_minus: Array
    q: Array
    lambda_minus: Array
    cotangent: Array
    layout: Array
    # The gradients for Λ⁺, which is a, and for Λ⁻, which is -q a.
    to_plus: Array
    to_minus: Array
    solved: Array
    n: int


@inner
def adjoint(
    network: Network, rows: Matrix, square: Matrix, cotangent: Pointer, to_plus: Pointer, to_minus: Pointer
) -> bool:
    """The rows hold MU, Q, LEAK, and λ⁻ as ARRIVALS_MINUS + INHIBITION. False if no finite answer exists."""
    n, zero = network.n, splat(0.0)
    refine_leaks(network, rows[LEAK])
    for at in range(0, n, LANES):
        free = first_lanes(n - at) & (load(rows[Q], at) < 1.0)
        store(rows[FREE], at, where(free, 1.0, 0.0))
        given = load_masked(cotangent, at, first_lanes(n - at))
        zero += 0.0 * given
        store(rows[SOLUTION], at, where(free, given / load(rows[MU], at), 0.0))
    if factor(network, rows, square, 1.0) != lu.NONSINGULAR:
        return False
    lu.solve(square, n, rows[SOLUTION])
    for at in range(0, n, LANES):
        a = load(rows[SOLUTION], at)
        store_masked(to_plus, at, a, first_lanes(n - at))
        store_masked(to_minus, at, -load(rows[Q], at) * a, first_lanes(n - at))
        zero += 0.0 * a
    return total(zero) == 0.0


@kernel
def adjoint_members(inputs: Any, work: Array, first: int, stop: int) -> None:
    """Solve those members that are not solved yet."""
    problem = Adjoints(*inputs)
    n, layout = problem.n, problem.layout
    rows, _, square = carve(pointer(work), n)
    fill(rows[ARRIVALS_MINUS], 0.0, rows.stride)
    for member in range(first, stop):
        if problem.solved[member]:
            continue
        network, state = (
            network_of(problem.p_plus, problem.p_minus, layout, n, member),
            offset(layout, STATE_STEPS, member),
        )
        valid_band(network, rows[LEAK], 0, n)
        load_row(rows, MU, pointer(problem.mu) + offset(layout, MU_STEPS, member), n, False)
        load_row(rows, Q, pointer(problem.q) + state, n, False)
        load_row(rows, INHIBITION, pointer(problem.lambda_minus) + state, n, False)
        cotangent = pointer(problem.cotangent) + offset(layout, COTANGENT_STEPS, member)
        to_plus, to_minus = pointer(problem.to_plus) + member * n, pointer(problem.to_minus) + member * n
        problem.solved[member] = adjoint(network, rows, square, cotangent, to_plus, to_minus)
