"""Drive the reduction kernel over one QBD or a stack of them."""

from __future__ import annotations

import functools
from typing import NoReturn

import numpy as np

from fastgnet._core.arrays import FloatArray, first_true, member_indices
from fastgnet._core.errors import InvalidModelError
from fastgnet._markov import blocks as _blocks
from fastgnet._markov.phases import RECURRENCES
from fastgnet._markov.solutions import QBDSolution, naming
from fastgnet_kernels.interrupt import interruptible
from fastgnet_kernels.markov import qbd as _kernels
from fastgnet_kernels.workers import run_slices

# In the order of the kernel's codes.
METHODS = ("auto", "cyclic_reduction", "shifted_cyclic_reduction", "logarithmic_reduction")
# Each step doubles the span of levels, so this covers rates as far apart as float64 allows.
MOST_STEPS = 1100
_NOTHING = np.empty(0)
_ALONE = np.zeros((1, 4), dtype=np.int64)
_FLOPS_PER_CALL = 4e9


@functools.lru_cache(maxsize=256)
def plan(k: int) -> tuple[int, float, int]:
    """The size of the workspace, the slack of float64 rows, and the steps to take between looks at Ctrl-C."""
    return _kernels.workspace_size(k), _blocks.row_slack(3 * k), max(1, int(_FLOPS_PER_CALL / (14 * k**3)))


def check_blocks(
    down: FloatArray, local: FloatArray, up: FloatArray, slack: float, *, conservative: bool = False
) -> bool:
    """Raise for bad blocks, which the kernel only detects. Returns whether time is continuous."""
    outflow, diagonal = _blocks.off_diagonal(local), local.diagonal()
    if not (min(down.min(), up.min(), outflow.min()) >= 0 and np.isfinite([down, local, up]).all()):
        _blocks.require_rates("down", down)
        _blocks.require_rates("local", local, 0)
        _blocks.require_rates("up", up)
    outflow = _blocks.sum_rows(down, outflow, up)
    continuous = _blocks.is_continuous(diagonal, outflow, slack)
    _blocks.row_leaks(
        "down + local + up",
        diagonal,
        outflow,
        continuous,
        slack,
        conservative=conservative,
        whole=(down, local, up),
    )
    return continuous


def _explain(down: FloatArray, local: FloatArray, up: FloatArray, slack: float) -> NoReturn:
    if slack > 0:
        # The two checks add in different orders, so this one is a little stricter.
        check_blocks(down, local, up, 0.99 * slack)
    raise InvalidModelError(f"the QBD cannot be solved: {_blocks.OUT_OF_RANGE}")


def reduce_one(
    down: FloatArray,
    local: FloatArray,
    up: FloatArray,
    method: int,
    tol: float,
    max_iter: int,
    slack: float,
    trace: bool = False,
    leaks: FloatArray = _NOTHING,
) -> QBDSolution:
    """Solve one QBD. With a negative `slack` the diagonal is ignored, and rows lose the rates `leaks`."""
    k = len(down)
    size, _, budget = plan(k)
    out, work = np.empty((4, k, k)), np.empty(size)
    errors = np.empty(min(max_iter, 4 * MOST_STEPS)) if trace else _NOTHING
    advance = _kernels.solve if budget > 1 else interruptible(_kernels.solve, 3e-10 * k**3)
    while True:
        status, steps, residual, drift, recurrence, ran, continuous = advance(
            down, local, up, leaks, _ALONE, out, work, errors, method, tol, max_iter, slack, budget
        )
        if status <= _kernels.UNCONVERGED:
            history = errors[:steps].copy() if trace else None
            return QBDSolution(
                not status,
                steps,
                residual,
                drift,
                RECURRENCES[recurrence],
                METHODS[ran],
                history,
                "",
                out,
                continuous,
            )
        if status != _kernels.RUNNING:
            _explain(down, local, up, slack)
        budget = -abs(budget)


def reduce_stack(
    blocks: tuple[FloatArray, ...],
    shape: tuple[int, ...],
    method: int,
    tol: float,
    max_iter: int,
    slack: float,
    workers: int,
) -> QBDSolution:
    """Solve small QBDs whose leading axes broadcast to `shape`, many in one kernel call."""
    k = blocks[0].shape[-1]
    leading = [*(block.shape[:-2] for block in blocks), shape]
    members = np.stack([member_indices(axes, shape) for axes in leading], axis=1)
    down, local, up = (block.reshape(-1, k) for block in blocks)
    out, reports = np.empty((4, len(members) * k, k)), np.empty((len(members), _kernels.REPORT))

    def solve(start: int, stop: int) -> None:
        work, some = np.empty(_kernels.workspace_size(k, stop - start)), members[start:stop]
        _kernels.solve(
            down, local, up, _NOTHING, some, out, work, _NOTHING, method, tol, max_iter, slack, 2**62
        )
        reports[start:stop] = work[: len(some) * _kernels.REPORT].reshape(len(some), -1)

    run_slices(solve, len(members), seconds_each=2e-6 + 5e-9 * k**3, workers=workers)
    status, steps, residual, drift, recurrence, ran = reports.T[:6].reshape(6, *shape).copy()
    if (status > _kernels.UNCONVERGED).any():
        member = first_true(status > _kernels.UNCONVERGED)
        with naming(member):
            _explain(*member_blocks(blocks, shape, member), slack)
    return QBDSolution(
        status == _kernels.CONVERGED,
        steps.astype(np.int64),
        residual,
        drift,
        np.array(RECURRENCES)[recurrence.astype(np.intp)],
        "+".join(name for code, name in enumerate(METHODS) if (ran == code).any()) or METHODS[method],
        None,
        "",
        out.reshape(4, *shape, k, k),
    )


def member_blocks(
    blocks: tuple[FloatArray, ...], shape: tuple[int, ...], member: tuple[int, ...]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    down, local, up = (np.broadcast_to(block, shape + block.shape[-2:])[member].copy() for block in blocks)
    return down, local, up
