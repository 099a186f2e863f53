"""Entry points that take the members of a batch in turn, one for each method so that each compiles alone.

A call is ``(work, trace, bounds, member, stop, steps, resume, only_hard, caller_routes)``. It works from
`member` towards `stop` for at most `steps` steps, and returns the member that it reached and whether
that one is under way, which is the next call's `resume`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork import anderson, auto, feedforward, fixed_point, fourneau, newton
from fastgnet_kernels.gnetwork.batch import (
    ARRIVALS_MINUS_STEPS,
    ARRIVALS_PLUS_STEPS,
    MU_STEPS,
    Q0_STEPS,
    Batch,
    answer_of,
    network_of,
    offset,
    report_of,
)
from fastgnet_kernels.gnetwork.flows import route_columns
from fastgnet_kernels.gnetwork.linearised import bound_sharply
from fastgnet_kernels.gnetwork.transfer import load_row, open_job, unload
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    FLOW,
    HARD,
    INVALID,
    ITERATIONS,
    METHODS,
    MINUS,
    MU,
    OUTCOME,
    PLUS,
    RUNNING,
    Job,
    Q,
    carve,
)
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, pointer

Progress = tuple[int, bool]


@inner
def _open_member(batch: Batch, job: Job, member: int, hard: bool) -> bool:
    rows, layout, n = job.rows, batch.layout, batch.n
    for row, values, steps in (
        (MU, batch.mu, MU_STEPS),
        (ARRIVALS_PLUS, batch.arrivals_plus, ARRIVALS_PLUS_STEPS),
        (ARRIVALS_MINUS, batch.arrivals_minus, ARRIVALS_MINUS_STEPS),
    ):
        load_row(rows, row, pointer(values) + offset(layout, steps, member), n, False)
    warm = hard or len(batch.q0) > 0
    if warm:
        first = answer_of(batch, member)[0] if hard else pointer(batch.q0) + offset(layout, Q0_STEPS, member)
        load_row(rows, Q, first, n, False)
    valid = open_job(job, warm)
    if hard:
        job.state[ITERATIONS] = report_of(batch, member)[ITERATIONS]
    return valid


@inline
def _run(
    begin: Callable[[Job, bool], None],
    advance: Callable[[Job], int],
    finish: Callable[[Job], None],
    inputs: Any,
    call: Any,
) -> Progress:
    batch = Batch(*inputs)
    work, trace, bounds, first, stop, steps, resume, only_hard, caller_routes = call
    n = batch.n
    rows, state, square = carve(pointer(work), n)
    for member in range(first, stop):
        report = report_of(batch, member)
        if only_hard and report[OUTCOME] // METHODS != HARD:
            continue
        network = network_of(batch.p_plus, batch.p_minus, batch.layout, n, member)
        job = Job(
            network, rows, state, square, batch.tol, batch.max_iter, pointer(trace), len(trace), caller_routes
        )
        if not resume:
            if steps <= 0:
                return member, False
            if not _open_member(batch, job, member, only_hard):
                report[OUTCOME] = INVALID * METHODS
                continue
            begin(job, len(batch.q0) > 0)
        resume, status = False, RUNNING
        while status == RUNNING:
            if steps <= 0:
                return member, True
            status = advance(job)
            steps -= 1
        finish(job)
        unload(job, status, answer_of(batch, member), report)
        if len(bounds):
            copy(pointer(bounds) + member * n, rows[fourneau.LOWER], n)
            copy(pointer(bounds) + (batch.members + member) * n, rows[fourneau.UPPER], n)
    return stop, False


@inline
def _already_bounded(job: Job) -> None:
    pass


@kernel
def run_auto(inputs: Any, call: Any) -> Progress:
    return _run(auto.begin, auto.advance, _already_bounded, inputs, call)


@kernel
def run_anderson(inputs: Any, call: Any) -> Progress:
    return _run(anderson.begin, anderson.advance, _already_bounded, inputs, call)


@kernel
def run_feedforward(inputs: Any, call: Any) -> Progress:
    return _run(feedforward.begin, feedforward.advance, _already_bounded, inputs, call)


@kernel
def run_fourneau(inputs: Any, call: Any) -> Progress:
    return _run(fourneau.begin, fourneau.advance, _already_bounded, inputs, call)


@kernel
def run_newton(inputs: Any, call: Any) -> Progress:
    return _run(newton.begin, newton.advance, bound_sharply, inputs, call)


@kernel
def run_fixed_point(inputs: Any, call: Any) -> Progress:
    return _run(fixed_point.begin, fixed_point.advance, bound_sharply, inputs, call)


@kernel
def run_newton_z(inputs: Any, call: Any) -> Progress:
    return _run(fixed_point.begin_newton_z, fixed_point.advance_newton_z, bound_sharply, inputs, call)


@kernel
def route_part(inputs: Any, work: Array, member: int, left: int, right: int) -> None:
    """Some columns of the routing that `caller_routes` leaves out; `left` is a multiple of 16."""
    batch = Batch(*inputs)
    rows, _, _ = carve(pointer(work), batch.n)
    network = network_of(batch.p_plus, batch.p_minus, batch.layout, batch.n, member)
    route_columns(network, rows[FLOW], rows[PLUS], rows[MINUS], left, right)
