"""Move one network's vectors into a job, and its answer out."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.checks import check_and_route, valid_rates
from fastgnet_kernels.gnetwork.flows import start
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    HAS_SHAPE,
    ITERATIONS,
    METHOD,
    METHODS,
    MINUS,
    MU,
    OUTCOME,
    PLUS,
    REPORT,
    Job,
    Q,
)
from fastgnet_kernels.memory import Array, Matrix, Pointer, pointer
from fastgnet_kernels.vector import (
    LANES,
    all_lanes,
    first_lanes,
    load,
    load_masked,
    store,
    store_masked,
    where,
)


@inner
def load_row(rows: Matrix, row: int, source: Pointer, n: int, constant: bool) -> None:
    """Fill a row from `n` values, or from one. The queues that pad it are idle."""
    idle = 1.0 if row == MU else 0.0
    for at in range(0, n, LANES):
        lanes = first_lanes(n - at)
        if constant:
            store(rows[row], at, where(lanes, source[0], idle))
        else:
            store(rows[row], at, where(lanes, load_masked(source, at, lanes), idle))


@inline
def load_rates(rows: Matrix, mu: Array, arrivals_plus: Array, arrivals_minus: Array, n: int) -> bool:
    """Load vectors of length n or 1; false if a length is neither."""
    if not ((len(mu) == n or len(mu) == 1) and (len(arrivals_plus) == n or len(arrivals_plus) == 1)):
        return False
    if len(arrivals_minus) != n and len(arrivals_minus) != 1:
        return False
    load_row(rows, MU, pointer(mu), n, len(mu) == 1)
    load_row(rows, ARRIVALS_PLUS, pointer(arrivals_plus), n, len(arrivals_plus) == 1)
    load_row(rows, ARRIVALS_MINUS, pointer(arrivals_minus), n, len(arrivals_minus) == 1)
    return True


@inner
def open_job(job: Job, warm: bool) -> bool:
    """Check the loaded job, set its first q and route that; false if the input is invalid."""
    job.state[ITERATIONS] = job.state[HAS_SHAPE] = 0.0
    if not all_lanes(valid_rates(job.rows, warm)):
        return False
    start(job.rows, warm)
    return check_and_route(job.network, job.rows)


@inner
def unload(job: Job, status: int, answer: Matrix, report: Pointer) -> None:
    """Write q, λ⁺ and λ⁻ to the three rows of `answer`."""
    rows, n = job.rows, job.network.n
    for at in range(0, n, LANES):
        lanes = first_lanes(n - at)
        store_masked(answer[0], at, load(rows[Q], at), lanes)
        store_masked(answer[1], at, load(rows[ARRIVALS_PLUS], at) + load(rows[PLUS], at), lanes)
        store_masked(answer[2], at, load(rows[ARRIVALS_MINUS], at) + load(rows[MINUS], at), lanes)
    job.state[OUTCOME] = status * METHODS + job.state[METHOD]
    for slot in range(REPORT):
        report[slot] = job.state[slot]
