"""The methods that only pass over the links: the direct pass, Anderson's and Fourneau's."""

from __future__ import annotations

import math

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet.gnetwork._sparse.job import Job, Steps
from fastgnet.gnetwork._sparse.links import in_slices
from fastgnet_kernels.gnetwork import workspace as at
from fastgnet_kernels.gnetwork.fourneau import LOWER, UPPER
from fastgnet_kernels.gnetwork.sparse import precise, sweeps

_REVIEW_EVERY = 8
_MOST_SHAPE_PASSES = 400


def feedforward(job: Job) -> Steps:
    routing, order, sums = job.routing, job.routing.order, np.zeros((job.n, 4))
    if order is None:
        return at.CYCLIC
    job.method, job.has_shape = at.FEEDFORWARD, True
    job[at.SHAPE_PLUS] = job[at.SHAPE_MINUS] = 0.0
    network = tuple(routing.plus), tuple(routing.minus), routing.stretch, job.rows

    def solve_part(first: int, stop: int) -> None:
        precise.solve_in_order(*network, order[first:stop], sums, 1 + job.excess)

    in_slices(solve_part, job.n, 4 * (routing.count + job.n))
    yield
    job.take_sums(sums)
    job.count_step(job.measure())
    job.certify(0)
    return at.CONVERGED if job.settings.tol >= EPSILON else at.STALLED


class _Progress:
    """Decides every few steps whether Anderson's method goes on, and whether it mixes."""

    def __init__(self, patience: float) -> None:
        self.patience, self.plain_until, self._setbacks, self._best = patience, 0.0, 0, math.inf

    def review(self, errors: list[float], target: float) -> bool:
        """False if rounding has ended progress, or if over `patience` steps remain."""
        steps, best = len(errors), min(errors[-_REVIEW_EVERY:])
        gain, self._best = best / self._best, min(best, self._best)
        # Customers need some steps to get everywhere, and until then the residual says little.
        if steps <= 3 * _REVIEW_EVERY and best > 0.1:
            return True
        if gain < 1:
            remaining = _REVIEW_EVERY * math.log(target / best) / math.log(gain) if gain > 0 else 0.0
            return remaining < self.patience and steps < 3 * self.patience
        if steps >= self.plain_until + 2 * _REVIEW_EVERY or not self._setbacks:
            # Plain sweeps always converge, so each setback earns a longer run of them.
            self._setbacks += 1
            self.plain_until = steps + 4 * 1.5**self._setbacks
        return self.patience == math.inf and not (self._best < 64 * EPSILON and self._setbacks > 2)


def anderson(job: Job, patience: float = math.inf) -> Steps:
    tol, progress, step = job.settings.tol, _Progress(patience), 0
    job.method, target, precisely = at.ANDERSON, max(tol, 2 * EPSILON), False
    while True:
        job.route(precisely)
        residual = job.measure(step)
        if job.needs_precision and not precisely and residual <= max(target, job.rounding):
            precisely = True
            continue
        status = at.OUT_OF_STEPS if job.count_step(residual) else at.RUNNING
        close = residual <= target
        due = (step + 1) % _REVIEW_EVERY == 0 and not close
        if status == at.RUNNING and due and not progress.review(job.errors, target):
            status = at.STALLED
        if close or status != at.RUNNING:
            verdict = job.certify(min(24 + 2 * step, _MOST_SHAPE_PASSES) if close else 0)
            if verdict.estimate <= tol:
                return at.CONVERGED
            reachable = tol / verdict.condition - 0.5 * EPSILON if verdict.condition else 0.0
            if status != at.RUNNING:
                return status
            if residual == 0 or not reachable > 0:
                return at.STALLED
            target = min(0.5 * residual, reachable)
        mix = step > 0 and step >= progress.plain_until
        job.over_blocks(sweeps.move, step, mix, tuple(job.sums.sum(0).tolist()))
        step += 1
        yield


def relative_gap(job: Job, a: FloatArray, b: FloatArray) -> float:
    larger = np.maximum(a, b)
    judged = np.minimum(larger, larger * job.drain()) >= at.NEGLIGIBLE
    return float(np.divide(np.abs(a - b), larger, out=np.zeros(job.n), where=judged).max())


def _finish_fourneau(job: Job) -> float:
    """Take the midpoint, and widen the bounds by the worst rounding. Returns the typical rounding."""
    lower, upper, steps = job[LOWER], job[UPPER], len(job.errors)
    job.set_q(0.5 * (lower + upper))
    job.route(job.needs_precision)
    job.measure()
    growth = min(job.certify(min(24 + steps // 8, _MOST_SHAPE_PASSES)).condition, steps)
    lower *= 1 - job.rounding * growth
    np.minimum(upper * (1 + job.rounding * growth), 1.0, out=upper)
    half_gap = max((upper - job[at.Q]).max(), (job[at.Q] - lower).max())
    if job.error_bound > math.sqrt(EPSILON):
        job.error_bound = min(job.error_bound, float(half_gap) * (1 + EPSILON))
    return 0.25 * EPSILON * growth


def fourneau(job: Job) -> Steps:
    job.method, job[LOWER], job[UPPER] = at.FOURNEAU, 0.0, job.fed()
    lower, upper, tol, status = job[LOWER], job[UPPER], job.settings.tol, at.RUNNING

    def rates(q: FloatArray) -> tuple[FloatArray, FloatArray]:
        job.set_q(q)
        job.route(job.needs_precision)
        return job[at.ARRIVALS_PLUS] + job[at.PLUS], job.drain()

    while status == at.RUNNING:
        (most_arriving, most_drain), (least_arriving, least_drain) = rates(upper), rates(lower)
        below, above = (
            np.minimum(least_arriving / most_drain, 1.0),
            np.minimum(most_arriving / least_drain, 1.0),
        )
        moved = (below > lower).any() or (above < upper).any()
        lower[:], upper[:] = below, above
        gap = relative_gap(job, lower, upper)
        last = job.count_step(gap)
        if max(gap, 0.5 * EPSILON) <= tol:
            status = at.CONVERGED
        elif last or not moved:
            status = at.OUT_OF_STEPS if moved else at.STALLED
        yield
    # Along a long chain both bounds drift together, which their gap does not show.
    drift = _finish_fourneau(job)
    return at.STALLED if status == at.CONVERGED and drift > tol else status
