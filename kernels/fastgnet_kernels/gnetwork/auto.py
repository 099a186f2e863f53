"""The first stage of ``method="auto"``.

It takes the direct pass if there is no cycle, else Anderson's method for as long as that looks
cheaper than Newton's. A job that it leaves HARD goes on to Newton's method.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inner
from fastgnet_kernels.gnetwork import anderson, feedforward
from fastgnet_kernels.gnetwork.workspace import (
    FEEDFORWARD,
    HARD,
    METHOD,
    STALLED,
    Job,
)

MAX_ITER = 1000


@inner
def begin(job: Job, warm: bool) -> None:
    if feedforward.find_order(job.network, job.rows):
        job.state[METHOD] = FEEDFORWARD
    else:
        anderson.begin(job, warm)


@inner
def advance(job: Job) -> int:
    if job.state[METHOD] == FEEDFORWARD:
        return feedforward.solve_in_order(job)
    # What Newton's method costs, measured in Anderson steps.
    patience = min(24.0 + 0.28 * job.network.n, 180.0)
    status = anderson.react(job, patience)
    return HARD if status == STALLED else status
