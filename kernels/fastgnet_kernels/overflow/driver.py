"""`solve`: run the kernel over a batch, and solve the systems that it hands back."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.overflow import member
from fastgnet_kernels.overflow.layout import ROWS, State
from fastgnet_kernels.overflow.records import Flow, Mark, Report, Solution, Traffic
from fastgnet_kernels.status import Status
from fastgnet_kernels.workers import run_slices

# Both methods end by themselves.
NO_LIMIT = 2**62
_NO_TRACE = np.empty((0, 0))
_FLOWS, _MARKS = len(Flow), len(Mark)
_CONVERGED: int = Status.CONVERGED
_SECONDS_PER_NODE = 1e-7


def solve(
    traffic: Traffic,
    tol: float,
    max_iter: int = NO_LIMIT,
    pivoting: bool = False,
    trace: bool = False,
    workers: int = 1,
) -> tuple[Solution, int, int]:
    """The least solutions, a status, and the member that it is about.

    That is the first member that was refused, as INVALID or SINGULAR, or else the first that failed. After a
    refusal, other members may not have been solved.
    """
    n, members = traffic.n, len(traffic.places)
    out = Solution(
        np.empty((_FLOWS, members, n)),
        np.empty((_MARKS, members, n), bool),
        np.zeros((members, Report.size)),
        _NO_TRACE,
    )
    failed = _run(traffic, out, (pivoting, tol, max_iter), workers)
    status, culprit = _CONVERGED, 0
    if failed:
        statuses = Report.view(out.reports)["status"]
        refused = (statuses == Status.INVALID) | (statuses == Status.SINGULAR)
        culprit = int(np.argmax(refused if refused.any() else statuses != Status.CONVERGED))
        status = int(statuses[culprit])
    if trace:
        # Only a first run tells how long the trace is.
        out = out._replace(trace=np.zeros((members, Report.view(out.reports)["iterations"].max(initial=0))))
        _run(traffic, out, (pivoting, tol, max_iter), workers)
    return out, status, culprit


def _run(traffic: Traffic, out: Solution, options: member.Options, workers: int) -> list[int]:
    """The statuses of the slices of the batch in which a member failed."""
    n, arrivals, mu, p, q, places = traffic
    compressed, room = member.plan_space(n, not len(p.starts) or (len(q.values) > 0 and not len(q.starts)))
    given, results, failures = (n, arrivals, mu, p[:], q[:], places), out[:], []

    def task(start: int, stop: int) -> None:
        table, space = np.empty((ROWS, n + State.size)), np.empty(room)
        resume, systems = False, None
        while status := member.advance(
            given, results, options, table, space, compressed, start, stop, resume
        ):
            resume = True
            if status == Status.WAITING:
                from fastgnet_kernels.overflow.large import LargeSystems  # SciPy is slow to import

                systems = systems or LargeSystems(traffic, table)
                systems.solve()
            elif status != Status.RUNNING:
                failures.append(status)
                return

    if workers == 1:
        task(0, len(places))
    else:
        run_slices(task, len(places), seconds_each=_SECONDS_PER_NODE * n, workers=workers)
    return failures
