"""Damped Newton on the convex function f(r) = ln Z(r) − γ · r, for any model.

The caller evaluates the model at the `TRIAL` point, and `advance` judges that point and writes the next.
A step's *reach* is Σ span |δ|, which bounds how far it moves any two log-probabilities apart.

The iteration also proves that γ is achievable. With the undamped step δ, the weights
π (1 + (A − Aᵀπ) δ) sum to 1 and have mean γ, and they are all positive if the reach is below 1.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, Matrix, Pointer, block, matrix, pointer
from fastgnet_kernels.vector import LANES, first_lanes, load_masked, splat, total

# What `advance` returns. STALLED: rounding hides the rest, as it does on the boundary of the region.
RUNNING, PROVEN, STALLED, OUTSIDE = range(4)
# The rows of the workspace. The caller fills the first three; a zero span holds that parameter fixed.
TRIAL, TARGET, SPAN, POINT, _STEP, _NOISE, _SCRATCH, SCALARS, _MATRICES = range(9)
RESIDUAL, _VALUE, _RADIUS, _REACH, _SLOPE, _LEAST_REACH, _IDLE_STEPS = range(7)
LEAST_WIDTH = 7
_PATIENCE = 6
_EPSILON = 2.0**-52
_FIRST_RADIUS = 64.0


def work_rows(d: int) -> int:
    return _MATRICES + 2 * d + 2


@inline
def _dot(x: Pointer, y: Pointer, length: int) -> float:
    sums = splat(0.0)
    for at in range(0, length, LANES):
        lanes = first_lanes(length - at)
        sums += load_masked(x, at, lanes) * load_masked(y, at, lanes)
    return total(sums)


@inner
def _factor(hessian: Matrix, d: int, span: Pointer, damping: float, lower: Matrix) -> bool:
    """Cholesky, holding the inverted diagonal. False if rounding swamped a pivot, which is then raised.

    Each parameter is damped by its own gradient, so a tiny probability moves as freely as a large one.
    """
    sound = True
    for i in range(d):
        for j in range(i):
            lower[i, j] = (hessian[i, j] - _dot(lower[i], lower[j], j)) * lower[j, j]
        pivot = hessian[i, i] + damping * abs(hessian[d, i]) * span[i] - _dot(lower[i], lower[i], i)
        least = 4.0 * _EPSILON * hessian[i, i] + 1e-305
        sound &= pivot > least or span[i] == 0.0
        lower[i, i] = 1.0 / math.sqrt(max(pivot, least)) if span[i] else 0.0
    return sound


@inner
def _solve(lower: Matrix, d: int, span: Pointer, x: Pointer) -> float:
    """Solve in place and return the reach of the solution."""
    for i in range(d):
        x[i] = (x[i] - _dot(lower[i], x, i)) * lower[i, i]
    reach = 0.0
    for i in range(d - 1, -1, -1):
        x[i] = solved = x[i] * lower[i, i]
        for j in range(i):
            x[j] -= solved * lower[i, j]
        reach += span[i] * abs(solved)
    return reach


@inner
def _newton_step(work: Matrix, d: int, damping: float) -> tuple[bool, float]:
    current, lower = block(work, _MATRICES, 0), block(work, _MATRICES + d + 2, 0)
    sound = _factor(current, d, work[SPAN], damping, lower)
    for j in range(d):
        work[_STEP, j] = -current[d, j]
    return sound, _solve(lower, d, work[SPAN], work[_STEP])


@inner
def _reach_of_rounding(work: Matrix, d: int) -> float:
    """Estimate the largest reach that the rounding of the gradient can cause, by seeking its worst signs."""
    probe, reach = work[_SCRATCH], 0.0
    for j in range(d):
        probe[j] = (0.618 * j) % 1.0 - 0.4
    for attempt in range(2):
        for j in range(d):
            probe[j] = work[_NOISE, j] * (math.copysign(1.0, probe[j]) if attempt else probe[j])
        reach = _solve(block(work, _MATRICES + d + 2, 0), d, work[SPAN], probe)
    return reach


@inner
def _judge_point(work: Matrix, d: int, tol: float) -> int:
    current, scalars = block(work, _MATRICES, 0), work[SCALARS]
    residual, audible = 0.0, False
    for j in range(d):
        work[_NOISE, j] = 4.0 * _EPSILON * (abs(work[TARGET, j]) + current[d + 1, j])
        if work[SPAN, j]:
            residual = max(residual, abs(current[d, j]) / work[SPAN, j])
            audible |= abs(current[d, j]) > work[_NOISE, j]
    scalars[RESIDUAL] = residual
    if audible and residual > max(tol, 1e-7):
        return RUNNING
    sound, reach = _newton_step(work, d, 0.0)
    rounding = _reach_of_rounding(work, d)
    halved, scalars[_LEAST_REACH] = reach < 0.5 * scalars[_LEAST_REACH], min(reach, scalars[_LEAST_REACH])
    if sound and reach + rounding < 0.5:
        # Aim well below tol, so that tiny aggregates and the parameters are accurate too.
        scalars[_IDLE_STEPS] = 0.0 if halved else scalars[_IDLE_STEPS] + 1.0
        settled = residual <= 0.01 * tol and reach <= 0.01 * tol + rounding
        return PROVEN if settled or not audible or scalars[_IDLE_STEPS] >= _PATIENCE else RUNNING
    return RUNNING if audible else STALLED


@kernel
def advance(value: float, moments: Array, table: Array, tol: float, floor: float, first: bool) -> int:
    """Take f and the moments at the trial point. The best so far is kept in `POINT`.

    f stays above `floor` for every target in the closed region.
    """
    d = moments.shape[1]
    work, trial = matrix(pointer(table), table.shape[1]), matrix(pointer(moments), d)
    scalars, current = work[SCALARS], block(work, _MATRICES, 0)
    blur = 1.0 + abs(value)
    for j in range(d):
        blur += abs(work[TRIAL, j]) * trial[d + 1, j]
    blur *= 8.0 * _EPSILON
    if first:
        scalars[_RADIUS], scalars[_LEAST_REACH], scalars[_IDLE_STEPS] = _FIRST_RADIUS, math.inf, 0.0
        accepted = True
    else:
        # The last two tests prove descent where it is too small to show in f.
        gain = scalars[_VALUE] - value + blur
        accepted = (
            gain >= -0.01 * scalars[_SLOPE] or scalars[_REACH] <= 1.0 or _dot(trial[d], work[_STEP], d) <= 0.0
        )
        accepted &= abs(value) < math.inf
        if not accepted:
            scalars[_RADIUS] = 0.25 * min(scalars[_RADIUS], scalars[_REACH])
        elif gain >= -0.25 * scalars[_SLOPE]:
            scalars[_RADIUS] = min(3.0 * scalars[_RADIUS], 1e100)
    if accepted:
        scalars[_VALUE] = value
        copy(work[POINT], work[TRIAL], d)
        for row in range(d + 2):
            copy(current[row], trial[row], d)
        verdict = _judge_point(work, d, tol)
        if value + blur < floor - 1.0:
            return OUTSIDE
        if verdict != RUNNING:
            return verdict
    scalars[_REACH] = _newton_step(work, d, 1.0 / scalars[_RADIUS])[1]
    scalars[_SLOPE] = _dot(current[d], work[_STEP], d)
    for j in range(d):
        work[TRIAL, j] = work[POINT, j] + work[_STEP, j]
    return RUNNING
