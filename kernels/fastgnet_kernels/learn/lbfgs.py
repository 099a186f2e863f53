"""Projected L-BFGS for nonnegative parameters, on a stack of independent problems.

The caller evaluates every problem at its TRIAL point, and `advance` chooses the next. So problems that
are in the middle of a line search share each evaluation with those that are not.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.memory import Array, Matrix, Pointer, matrix, pointer, stack
from fastgnet_kernels.vector import LANES, load, maximum, splat, store, total, where

_PAIRS = 16
# Rows of a problem, each padded with zeros to whole vectors. ALLOWED and _FREE hold 1 or 0.
POINT, TRIAL, TRIAL_GRADIENT, ALLOWED, _GRADIENT, _DIRECTION, _FREE, _MOVES = range(8)
_CHANGES = _MOVES + _PAIRS
ROWS = _CHANGES + _PAIRS

# Slots of its state, which starts as zeros.
LOSS, DONE, _STEPS, _STORED, _LENGTH, _REFUSALS, _EARLIER_LOSS = range(7)
SLOTS = 7

# Progress is judged over this many steps, since a single one can be short.
_WINDOW = 10
_MOST_REFUSALS = 8
# Below this loss, progress is judged in absolute terms.
SMALL_LOSS = 0.01


@inner
def _free_dot(rows: Matrix, a: int, b: int) -> float:
    sums = splat(0.0)
    for at in range(0, rows.stride, LANES):
        sums += load(rows[_FREE], at) * load(rows[a], at) * load(rows[b], at)
    return total(sums)


@inner
def _turn(rows: Matrix, kept: float, factor: float, row: int) -> None:
    """Set the direction to `kept` of itself and `factor` of a row, on the free parameters."""
    for at in range(0, rows.stride, LANES):
        turned = kept * load(rows[_DIRECTION], at) + factor * load(rows[row], at)
        store(rows[_DIRECTION], at, turned * load(rows[_FREE], at))


@inner
def _choose_direction(rows: Matrix, stored: int) -> None:
    """The two-loop recursion, on the parameters that the gradient does not press against zero."""
    for at in range(0, rows.stride, LANES):
        loose = (load(rows[POINT], at) > 0.0) | (load(rows[_GRADIENT], at) < 0.0)
        store(rows[_FREE], at, where(loose, load(rows[ALLOWED], at), 0.0))
    _turn(rows, 0.0, -1.0, _GRADIENT)
    inverses, shares, scale = stack(_PAIRS), stack(_PAIRS), 0.0
    oldest = max(0, stored - _PAIRS)
    for age in range(stored - 1, oldest - 1, -1):
        pair = age % _PAIRS
        move, change = _MOVES + pair, _CHANGES + pair
        curvature, size = _free_dot(rows, move, change), _free_dot(rows, change, change)
        inverses[pair] = 1.0 / curvature if curvature > max(1e-10 * size, 1e-100) else 0.0
        if scale == 0.0 and inverses[pair] > 0.0:
            scale = curvature / size
        shares[pair] = inverses[pair] * _free_dot(rows, move, _DIRECTION)
        _turn(rows, 1.0, -shares[pair], change)
    if scale == 0.0:
        scale = 0.1 / max(math.sqrt(_free_dot(rows, _GRADIENT, _GRADIENT)), 1e-100)
    _turn(rows, scale, 0.0, _GRADIENT)
    for age in range(oldest, stored):
        pair = age % _PAIRS
        correction = shares[pair] - inverses[pair] * _free_dot(rows, _CHANGES + pair, _DIRECTION)
        _turn(rows, 1.0, correction, _MOVES + pair)


@inline
def _accept(rows: Matrix, state: Pointer, loss: float, tol: float) -> None:
    steps = int(state[_STEPS])
    if steps:
        pair = int(state[_STORED]) % _PAIRS
        for at in range(0, rows.stride, LANES):
            store(rows[_MOVES + pair], at, load(rows[TRIAL], at) - load(rows[POINT], at))
            store(rows[_CHANGES + pair], at, load(rows[TRIAL_GRADIENT], at) - load(rows[_GRADIENT], at))
        state[_STORED] += 1
    if steps % _WINDOW == 0:
        state[DONE] = steps > 0 and state[_EARLIER_LOSS] - loss <= tol * (loss + SMALL_LOSS)
        state[_EARLIER_LOSS] = loss
    copy(rows[POINT], rows[TRIAL], rows.stride)
    copy(rows[_GRADIENT], rows[TRIAL_GRADIENT], rows.stride)
    state[LOSS], state[_STEPS], state[_REFUSALS] = loss, steps + 1, 0


@inner
def _advance_one(rows: Matrix, state: Pointer, loss: float, tol: float) -> None:
    slopes = splat(0.0)
    for at in range(0, rows.stride, LANES):
        slopes += load(rows[_GRADIENT], at) * (load(rows[TRIAL], at) - load(rows[POINT], at))
    slope = min(total(slopes), 0.0)
    if state[_STEPS] == 0 or loss <= state[LOSS] + 1e-4 * slope:
        _accept(rows, state, loss, tol)
    elif state[_REFUSALS] < _MOST_REFUSALS:
        state[_REFUSALS] += 1
        # The lowest point of the parabola through what is known.
        lowest = -0.5 * slope / (loss - state[LOSS] - slope)
        state[_LENGTH] *= min(lowest, 0.5) if lowest > 0.1 else 0.1
    else:
        # Saturation puts kinks in the loss. Forget the curvature; stop if that was tried already.
        state[DONE] = state[_STORED] == 0
        state[_STORED] = state[_REFUSALS] = 0
    if state[_REFUSALS] == 0:
        _choose_direction(rows, int(state[_STORED]))
        state[_LENGTH] = 1.0
    for at in range(0, rows.stride, LANES):
        moved = load(rows[POINT], at) + state[_LENGTH] * load(rows[_DIRECTION], at)
        store(rows[TRIAL], at, maximum(moved, 0.0))


@kernel
def advance(problems: Array, states: Array, losses: Array, tol: float) -> int:
    """Take in the loss and TRIAL_GRADIENT of each problem. Returns how many are not done."""
    running, stride = 0, problems.shape[2]
    for problem in range(len(losses)):
        state = pointer(states) + problem * SLOTS
        if not state[DONE]:
            rows = matrix(pointer(problems) + problem * ROWS * stride, stride)
            _advance_one(rows, state, losses[problem], tol)
            running += not state[DONE]
    return running
