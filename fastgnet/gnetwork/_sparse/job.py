"""One sparse network under way: its vectors, its report and its error bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray, row_sum_slack
from fastgnet.gnetwork._settings import Settings
from fastgnet.gnetwork._sparse.links import in_slices
from fastgnet.gnetwork._sparse.routing import Mask, Routing
from fastgnet_kernels.gnetwork import bound
from fastgnet_kernels.gnetwork import workspace as at
from fastgnet_kernels.gnetwork.sparse import sweeps
from fastgnet_kernels.vector import LANES

# A method pauses after each step, and returns a status.
Steps = Generator[None, None, int]
# Plain sums of more terms than this can round badly enough to matter.
_MOST_PLAIN_TERMS = 64


class Verdict(NamedTuple):
    """As `fastgnet_kernels.gnetwork.bound.Verdict`."""

    condition: float
    estimate: float
    bound: float


class Job:
    """``job[ROW]`` is one of the vectors that `fastgnet_kernels.gnetwork.workspace` names."""

    def __init__(self, routing: Routing, settings: Settings) -> None:
        self.routing, self.settings, self.n = routing, settings, routing.n
        # An odd number of cache lines, or the rows would compete for the same ones.
        self.rows = np.empty((at.ROWS, (-(-self.n // LANES) | 1) * LANES))
        self.rows[:, self.n :] = 0.0
        self.rows[at.MU, self.n :] = 1.0
        blocks = -(-self.rows.shape[1] // sweeps.BLOCK)
        self._residuals, self.sums = np.empty(blocks), np.zeros((blocks, sweeps.SUMS))
        terms = max(routing.most_senders, routing.longest_row)
        self.rounding = (terms + 4) * EPSILON + row_sum_slack(2 * terms) + routing.largest_excess
        self.needs_precision = (
            routing.most_senders > _MOST_PLAIN_TERMS or routing.largest_excess > 4 * EPSILON
        )
        self.excess = bound.clear_excess.py_func(settings.tol)  # type: ignore[attr-defined]
        self.method, self.residual, self.error_bound, self.has_shape = at.ANDERSON, math.inf, 1.0, False
        self.errors: list[float] = []

    def __getitem__(self, row: int) -> FloatArray:
        return self.rows[row, : self.n]

    def __setitem__(self, row: int, values: Any) -> None:
        self.rows[row, : self.n] = values

    def load(self, mu: FloatArray, plus: FloatArray, minus: FloatArray, q0: FloatArray | None) -> None:
        self[at.MU], self[at.ARRIVALS_PLUS], self[at.ARRIVALS_MINUS] = mu, plus, minus
        self.set_q(np.minimum(plus / (mu + minus), 1.0) if q0 is None else q0 * self.fed())

    def fed(self) -> Mask:
        """The queues that a positive customer can reach. The others stay empty for ever."""
        return self.routing.reached_from(self[at.ARRIVALS_PLUS] > 0)

    def drain(self) -> FloatArray:
        """μ + λ⁻."""
        return self[at.MU] + self[at.ARRIVALS_MINUS] + self[at.MINUS]

    def set_q(self, q: FloatArray) -> None:
        self[at.Q] = q
        np.multiply(q, self[at.MU], out=self[at.FLOW])

    def count_step(self, error: float) -> bool:
        """Record one iteration; true if it was the last one allowed."""
        self.errors.append(error)
        return len(self.errors) >= self.settings.max_iter

    def over_blocks(self, kernel: Callable[..., None], *arguments: Any) -> None:
        in_slices(kernel, len(self.sums), self.n, self.rows, *arguments, workers=self.settings.workers)

    def route(self, precisely: bool = False) -> None:
        """Fill PLUS and MINUS from q."""
        if precisely:
            self.take_sums(
                self.routing.route_precisely(self.rows, np.stack([self[at.Q], np.zeros(self.n)], 1))
            )
        else:
            self.routing.route(self[at.FLOW], self[at.PLUS], self[at.MINUS], self.settings.workers)

    def take_sums(self, sums: FloatArray) -> None:
        self[at.PLUS], self[at.MINUS] = sums[:, 0] + sums[:, 1], sums[:, 2] + sums[:, 3]

    def measure(self, step: int = 0) -> float:
        """Fill IMAGE and set the residual. After step 0, also fill `sums` for Anderson's method."""
        self.over_blocks(sweeps.measure, step, self._residuals, self.sums)
        self.residual = float(self._residuals.max())
        return self.residual

    def route_shape(self) -> None:
        """FLOW holds the shape times μ."""
        self.routing.route(self[at.FLOW], self[at.SHAPE_PLUS], self[at.SHAPE_MINUS], self.settings.workers)
        self.has_shape = True

    def judge(self, excess: float) -> Verdict:
        return Verdict(*sweeps.judge(self.rows, self.rounding, excess))

    def certify(self, passes: int) -> Verdict:
        """Set the error bound, after improving its shape as `bound.certify` does. FLOW is overwritten."""
        tol = self.settings.tol
        if not self.has_shape:
            self.rows[at.SHAPE], self.has_shape = self.rows[at.Q], True
            self.rows[at.SHAPE_PLUS], self.rows[at.SHAPE_MINUS] = self.rows[at.PLUS], self.rows[at.MINUS]
        wanted = max(min(tol / (4 * EPSILON), 1e4), 64.0)
        verdict = self.judge(self.excess)
        for _ in range(passes):
            if verdict.condition <= wanted or verdict.estimate <= tol:
                break
            floor = sweeps.grow_shape(self.rows, self.excess)
            self.route_shape()
            verdict = self.judge(self.excess)
            if verdict.condition <= 1.5 * floor:
                break
        self.error_bound = verdict.bound
        if not verdict.bound < 1:
            self[at.LEAK] = self.routing.shortfall
            crude = sweeps.balance_bound(self.rows, self.n, self.rounding)
            self.error_bound = min(crude * (1 + self.n * EPSILON), 1.0)
        return verdict
