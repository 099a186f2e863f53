"""The linear system under Newton's method, the fixed point on z, the gradient and the sharpest bound.

In terms of flows x = q μ it is K = diag(1 + λ⁻ / μ) - P⁺ + sign P⁻ diag(q), on the queues that are
free, that is neither saturated nor unfed. Its row sums are sums of nonnegative terms, so GTH
elimination keeps its accuracy however nearly closed the network is.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.bound import bound_error, judge, roles, worst_rounding
from fastgnet_kernels.gnetwork.flows import evaluate, mark_fed, rates, route, set_q
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    EPSILON,
    ERROR_BOUND,
    FLOW,
    HAS_SHAPE,
    LEAK,
    MINUS,
    MU,
    OWN,
    PLUS,
    RESIDUAL,
    SHAPE,
    SHAPE_MINUS,
    SHAPE_PLUS,
    Job,
    Network,
    Q,
)
from fastgnet_kernels.linalg import lu
from fastgnet_kernels.linalg.compensated import add_exactly
from fastgnet_kernels.memory import Matrix, Pointer
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    any_lane,
    first_lanes,
    lanes_of,
    largest,
    load,
    load_masked,
    splat,
    store,
    total,
    where,
)

# FED and FREE hold 1 or 0. INHIBITION is the part of λ⁻ that comes from other queues.
FED, FREE, INHIBITION, SOLUTION, PREVIOUS, SUMS, _SPARE = range(OWN, OWN + 7)


@inner
def refine_leaks(network: Network, leak: Pointer) -> None:
    """The probabilities of leaving, to full relative accuracy. One of a rounding or two counts as 0."""
    p_plus, p_minus, n = network
    for row in range(n):
        if leak[row] > 0.25:
            continue
        high = low = splat(0.0)
        for at in range(0, n, LANES):
            high, low = add_exactly(high, low, load_masked(p_plus[row], at, first_lanes(n - at)))
            high, low = add_exactly(high, low, load_masked(p_minus[row], at, first_lanes(n - at)))
        # Parts on a common grid add without rounding.
        coarse = (high + 1024.0) - 1024.0
        exact = (1.0 - total(coarse)) - total(high - coarse) - total(low)
        leak[row] = exact if exact > 2.0 * EPSILON else 0.0


@inner
def prepare(job: Job) -> None:
    rows = job.rows
    refine_leaks(job.network, rows[LEAK])
    mark_fed(job.network, rows, rows[FED], rows[FREE])
    for at in range(0, rows.stride, LANES):
        set_q(rows, at, load(rows[Q], at) * load(rows[FED], at))
        store(rows[FREE], at, where(load(rows[Q], at) < 1.0, load(rows[FED], at), 0.0))


@inner
def factor(network: Network, rows: Matrix, square: Matrix, sign: float) -> int:
    """Factor K, with the identity in place of the other queues. Returns as `lu.factor` does."""
    p_plus, p_minus, n = network
    for row in range(n):
        share, lost = rows[FREE, row], splat(0.0)
        for at in range(0, n, LANES):
            lanes, free = first_lanes(n - at), load(rows[FREE], at) > 0.0
            plus, minus = load_masked(p_plus[row], at, lanes), load_masked(p_minus[row], at, lanes)
            weight = sign * load(rows[Q], at)
            store(square[row], at, where(free, share * (plus - weight * minus), 0.0))
            lost += where(free, minus * (1.0 + weight), plus + minus)
        killed = (rows[ARRIVALS_MINUS, row] + rows[INHIBITION, row]) / rows[MU, row]
        rows[SUMS, row] = rows[LEAK, row] + killed + total(lost) if share else 1.0
    return lu.factor(square, n, rows[SUMS], True)


@inline
def saturated(rows: Matrix, at: int) -> Mask:
    return load(rows[FED], at) > load(rows[FREE], at)


@inner
def solve_flows(job: Job, sign: float) -> bool:
    """Solve for q with the current set of saturated queues, then revise that set.

    With sign 0 the negative flows stay at INHIBITION; with sign 1 this is a step of Newton's method.
    The right side is nonnegative in both. Returns whether the set was right.
    """
    network, rows, n = job.network, job.rows, job.network.n
    closed = factor(network, rows, job.square, sign)
    if closed != lu.NONSINGULAR:
        # Customers enter a class and never leave it, so some queue in it saturates.
        rows[FREE, closed], rows[Q, closed], rows[FLOW, closed] = 0.0, 1.0, rows[MU, closed]
        evaluate(network, rows)
        return False
    overloaded = lanes_of(0)
    for at in range(0, rows.stride, LANES):
        overloaded |= saturated(rows, at)
        store(rows[SOLUTION], at, 0.0)
    if any_lane(overloaded):
        for at in range(0, rows.stride, LANES):
            store(rows[_SPARE], at, load(rows[FLOW], at) * load(rows[FREE], at))
            store(rows[FLOW], at, where(saturated(rows, at), load(rows[MU], at), 0.0))
        route(network, rows[FLOW], rows[SOLUTION], rows[SUMS])
        route(network, rows[_SPARE], rows[SUMS], rows[MINUS])
    for at in range(0, rows.stride, LANES):
        inflow = load(rows[ARRIVALS_PLUS], at) + load(rows[SOLUTION], at)
        inflow += sign * load(rows[Q], at) * load(rows[MINUS], at)
        store(rows[SOLUTION], at, inflow * load(rows[FREE], at))
    lu.solve_left(job.square, n, rows[SOLUTION])

    changed = lanes_of(0)
    for at in range(0, rows.stride, LANES):
        old, free = load(rows[Q], at), load(rows[FREE], at) > 0.0
        q = load(rows[SOLUTION], at) / load(rows[MU], at)
        over = free & ~(q <= 1.0 + 4.0 * EPSILON)
        changed |= over
        store(rows[_SPARE], at, where(saturated(rows, at), 1.0, 0.0))
        store(rows[FREE], at, where(over, 0.0, load(rows[FREE], at)))
        set_q(rows, at, where(free, where(q < 0.0, old / 16.0, where(q < 1.0, q, 1.0)), old))
    job.state[RESIDUAL] = largest(evaluate(network, rows))
    # A tie stays saturated, or the set could flip for ever.
    clearly_below = 1.0 - EPSILON * (4.0 + n**0.5)
    for at in range(0, rows.stride, LANES):
        arriving, drain = rates(rows, at)
        if sign == 0.0:
            drain = load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at) + load(rows[INHIBITION], at)
        released = (load(rows[_SPARE], at) > 0.0) & (arriving < clearly_below * drain)
        changed |= released
        store(rows[FREE], at, where(released, 1.0, load(rows[FREE], at)))
    return not any_lane(changed)


@inner
def bound_sharply(job: Job) -> None:
    """Set ERROR_BOUND, solving for the best shape if a few sweeps do not find a good one."""
    network, rows, n = job.network, job.rows, job.network.n
    job.state[HAS_SHAPE] = False
    if bound_error(job, 4 + n // 8).condition[0] < 1e4 and job.state[ERROR_BOUND] < 1e-6:
        return
    rounding = worst_rounding(n)
    for at in range(0, rows.stride, LANES):
        free, _ = roles(rows, at, 8.0 * rounding)
        store(rows[FREE], at, where(free, 1.0, 0.0))
        store(rows[INHIBITION], at, load(rows[MINUS], at))
        store(rows[FLOW], at, where(free, load(rows[ARRIVALS_PLUS], at) + load(rows[PLUS], at), 0.0))
    if factor(network, rows, job.square, -1.0) != lu.NONSINGULAR:
        return
    lu.solve_left(job.square, n, rows[FLOW])
    route(network, rows[FLOW], rows[SHAPE_PLUS], rows[SHAPE_MINUS])
    for at in range(0, rows.stride, LANES):
        store(rows[SHAPE], at, load(rows[FLOW], at) / load(rows[MU], at))
    job.state[ERROR_BOUND] = min(job.state[ERROR_BOUND], judge(rows, rounding, 8.0 * rounding, True).bound[0])
