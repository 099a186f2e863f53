"""Drive the reduction kernel over one QBD or a stack of them."""

from __future__ import annotations

import functools
from typing import Any, NoReturn

import numpy as np

from fastgnet import _arrays
from fastgnet._arrays import FloatArray
from fastgnet._errors import InvalidModelError
from fastgnet._markov import blocks as _blocks
from fastgnet._markov.phases import RECURRENCES
from fastgnet._markov.solutions import QBDSolution
from fastgnet._workers import run_slices
from fastgnet_kernels.markov import qbd as _kernels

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
    while True:
        status, steps, residual, drift, recurrence, ran, continuous = _kernels.solve(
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
                out,
                continuous,
            )
        if status != _kernels.RUNNING:
            _explain(down, local, up, slack)
        budget = -abs(budget)


class Stack:
    """QBDs whose leading axes broadcast."""

    def __init__(self, down: FloatArray, local: FloatArray, up: FloatArray) -> None:
        self.k = k = down.shape[-1]
        self.shape = _arrays.batch_shape(down=down.shape[:-2], local=local.shape[:-2], up=up.shape[:-2])
        self._blocks = [block.reshape(-1, k, k) for block in (down, local, up)]
        leading = [down.shape[:-2], local.shape[:-2], up.shape[:-2], self.shape]
        self._members = np.stack([_arrays.member_indices(axes, self.shape) for axes in leading], axis=1)
        self._out = np.empty((4, len(self._members), k, k))
        self._reports = np.zeros((len(self._members), _kernels.REPORT))

    def _apply(self, function: Any, member: int) -> Any:
        try:
            return function(
                *(block[at] for block, at in zip(self._blocks, self._members[member], strict=False))
            )
        except InvalidModelError as error:
            place = np.unravel_index(member, self.shape)
            raise InvalidModelError(f"{error}{_arrays.in_member(place)}") from None  # type: ignore[arg-type]

    def reduce(self, method: int, tol: float, max_iter: int, slack: float, workers: int) -> QBDSolution:
        """Solve small members, many in one kernel call."""
        k, reports = self.k, self._reports
        down, local, up = (block.reshape(-1, k) for block in self._blocks)
        out = self._out.reshape(4, len(reports) * k, k)

        def solve(start: int, stop: int) -> None:
            work, members = np.empty(_kernels.workspace_size(k, stop - start)), self._members[start:stop]
            _kernels.solve(
                down, local, up, _NOTHING, members, out, work, _NOTHING, method, tol, max_iter, slack, 2**62
            )
            reports[start:stop].flat[:] = work[: (stop - start) * _kernels.REPORT]

        run_slices(solve, len(reports), seconds_each=2e-6 + 5e-9 * k**3, workers=workers)
        for member in np.flatnonzero(reports[:, _kernels.STATUS] > _kernels.UNCONVERGED)[:1]:
            self._apply(functools.partial(_explain, slack=slack), int(member))
        ran = [METHODS[int(code)] for code in np.unique(reports[:, _kernels.METHOD])]
        return self._solution(ran or [METHODS[method]], None)

    def solve_each(self, solve: Any, method: str, trace: bool, workers: int) -> QBDSolution:
        """Solve the members one by one, with ``solve(down, local, up)``."""
        traces, methods = [_NOTHING] * len(self._reports), set()

        def solve_some(start: int, stop: int) -> None:
            for member in range(start, stop):
                one = self._apply(solve, member)
                self._out[:, member], traces[member] = one._matrices, one.trace
                recurrence = RECURRENCES.index(one.recurrence)
                facts = not one.converged, one.iterations, one.residual, one.drift, recurrence
                self._reports[member, : len(facts)] = facts
                methods.add(one.method)

        run_slices(solve_some, len(traces), seconds_each=1e-4 + 5e-9 * self.k**3, workers=workers)
        history = None
        if trace:
            history = np.zeros((len(traces), max(map(len, traces), default=0)))
            for row, errors in zip(history, traces, strict=True):
                row[: len(errors)] = errors
            history = history.reshape(*self.shape, history.shape[1])
        return self._solution(sorted(methods) or [method], history)

    def _solution(self, methods: list[str], trace: FloatArray | None) -> QBDSolution:
        status, steps, residual, drift, recurrence = self._reports.T[:5].reshape(5, *self.shape).copy()
        return QBDSolution(
            status == _kernels.CONVERGED,
            steps.astype(np.int64),
            residual,
            drift,
            np.array(RECURRENCES)[recurrence.astype(np.intp)],
            "+".join(methods),
            trace,
            self._out.reshape(4, *self.shape, self.k, self.k),
            None,
        )
