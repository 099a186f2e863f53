"""The direct pass for networks without cycles: each queue is final once those before it are."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.bound import bound_error, clear_excess
from fastgnet_kernels.gnetwork.flows import append_lanes, measure
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    CONVERGED,
    CYCLIC,
    EPSILON,
    FEEDFORWARD,
    HAS_SHAPE,
    LEAK,
    METHOD,
    MINUS,
    MU,
    OWN,
    PLUS,
    RESIDUAL,
    SHAPE,
    SHAPE_MINUS,
    SHAPE_PLUS,
    STALLED,
    Job,
    Network,
    Q,
    count_step,
)
from fastgnet_kernels.memory import Matrix, as_integers
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    any_lane,
    first_lanes,
    lanes_of,
    largest,
    load,
    load_masked,
    store,
    where,
)

_WAITING, _ORDER = OWN, OWN + 1


@inline
def _links(network: Network, row: int, at: int) -> Mask:
    lanes = first_lanes(network.n - at)
    return load_masked(network.p_plus[row], at, lanes) + load_masked(network.p_minus[row], at, lanes) > 0.0


@inner
def find_order(network: Network, rows: Matrix) -> bool:
    """Sort the queues so that every link points forward; false if there is a cycle."""
    n, waiting, order = network.n, rows[_WAITING], as_integers(rows[_ORDER])
    # Without a queue that sends nothing on, the answer is known from the row sums.
    sinks = lanes_of(0)
    for at in range(0, n, LANES):
        sinks |= first_lanes(n - at) & (load(rows[LEAK], at) >= 1.0)
        store(waiting, at, 0.0)
    if not any_lane(sinks):
        return False
    for row in range(n):
        if network.p_plus[row, row] + network.p_minus[row, row] > 0.0:
            return False
        for at in range(0, n, LANES):
            store(waiting, at, load(waiting, at) + where(_links(network, row, at), 1.0, 0.0))
    count = 0
    for queue in range(n):
        if waiting[queue] == 0.0:
            order[count] = queue
            count += 1
    done = 0
    while done < count < n:
        for at in range(0, n, LANES):
            links = _links(network, order[done], at)
            left = load(waiting, at) - where(links, 1.0, 0.0)
            store(waiting, at, left)
            count = append_lanes(order, count, at, links & (left <= 0.0))
        done += 1
    return count == n


@inner
def solve_in_order(job: Job) -> int:
    """The pass after `find_order`. It carries the shape of the error bound along with the flows."""
    (p_plus, p_minus, n), rows, order = job.network, job.rows, as_integers(job.rows[_ORDER])
    for at in range(0, rows.stride, LANES):
        for row in (Q, PLUS, MINUS, SHAPE, SHAPE_PLUS, SHAPE_MINUS):
            store(rows[row], at, 0.0)
    overload = 1.0 + clear_excess(job.tol)
    for place in range(n):
        queue = order[place]
        mu = rows[MU, queue]
        drain = mu + rows[ARRIVALS_MINUS, queue] + rows[MINUS, queue]
        load_factor = (rows[ARRIVALS_PLUS, queue] + rows[PLUS, queue]) / drain
        q = rows[Q, queue] = min(load_factor, 1.0)
        shape = q + (rows[SHAPE_PLUS, queue] + q * rows[SHAPE_MINUS, queue]) / drain
        shape = rows[SHAPE, queue] = 0.0 if load_factor > overload else shape
        for at in range(0, n, LANES):
            lanes = first_lanes(n - at)
            plus, minus = load_masked(p_plus[queue], at, lanes), load_masked(p_minus[queue], at, lanes)
            if any_lane(plus + minus > 0.0):
                store(rows[PLUS], at, load(rows[PLUS], at) + q * mu * plus)
                store(rows[MINUS], at, load(rows[MINUS], at) + q * mu * minus)
                store(rows[SHAPE_PLUS], at, load(rows[SHAPE_PLUS], at) + shape * mu * plus)
                store(rows[SHAPE_MINUS], at, load(rows[SHAPE_MINUS], at) + shape * mu * minus)
    job.state[METHOD], job.state[HAS_SHAPE] = FEEDFORWARD, True
    job.state[RESIDUAL] = largest(measure(rows))
    count_step(job, job.state[RESIDUAL])
    bound_error(job, 0)
    return CONVERGED if job.tol >= EPSILON else STALLED


@inner
def begin(job: Job, warm: bool) -> None:
    job.state[METHOD] = FEEDFORWARD


@inner
def advance(job: Job) -> int:
    return solve_in_order(job) if find_order(job.network, job.rows) else CYCLIC
