"""The entry point of `fastgnet.qbd.solve`: check the blocks, reduce them, and form G, R and U."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.markov import reduction as r
from fastgnet_kernels.markov.loading import (
    FAILED,
    FALLS,
    HOLDING,
    MARKS,
    SCALE,
    SCRATCH,
    SHIFTABLE,
    copy_block,
    judge_rows,
    lane_of,
    scale_and_classify,
)
from fastgnet_kernels.markov.phases import TRANSIENT, invert_killing
from fastgnet_kernels.markov.reduction import AUTO, CYCLIC, LOGARITHMIC, SHIFTED, square
from fastgnet_kernels.markov.squares import (
    accumulate,
    assign,
    copy_row,
    largest_ratio,
    multiply,
    norm,
    row_sum,
    set_row,
)
from fastgnet_kernels.memory import Array, Matrix, Pointer, block, matrix, pointer, take
from fastgnet_kernels.vector import (
    LANES,
    first_lanes,
    load,
    maximum,
    minimum,
    padded,
    smallest,
    splat,
    store,
    store_masked,
    total,
    where,
)

CONVERGED, UNCONVERGED, BAD_INPUT, OUT_OF_RANGE, RUNNING = range(5)
# What is known of one chain. It heads the workspace, so that a long solve can pause.
STATUS, STEPS, RESIDUAL, DRIFT, RECURRENCE, METHOD, CONTINUOUS, _CARRIED = range(8)
REPORT = 8
# Past this many steps the shifted equation is so ill-conditioned that the shift is given up.
_MOST_SHIFTED_STEPS = 24
# `auto` tries the shift only if every phase change has this share of an even spread, and for so many steps.
_WELL_MIXED = 1e-3
_MOST_TRIAL_STEPS = 7
_ROUNDING = 1e-14


def workspace_size(k: int, members: int = 1) -> int:
    return REPORT * members + LANES + (r.VECTORS + r.SQUARES * k) * (k + 2 * LANES)


@inline
def _stride(k: int) -> int:
    # Rows a large power of two apart would compete for the same cache lines.
    return padded(k) + (LANES if padded(k) % 64 == 0 else 0)


@inner
def _load(
    space: Matrix,
    k: int,
    down: Matrix,
    local: Matrix,
    up: Matrix,
    slack: float,
    leaks: Pointer,
    report: Pointer,
) -> bool:
    for vector in range(r.VECTORS):
        set_row(space[vector], 0.0, k)
    for row in range(k):
        space[r.ONES, row] = 1.0
    valid = copy_block(square(space, k, r.DOWN), down, k, -1, space)
    valid &= copy_block(square(space, k, r.LOCAL), local, k, 0, space)
    valid &= copy_block(square(space, k, r.UP), up, k, 1, space)
    balanced, report[CONTINUOUS] = judge_rows(space, local, k, slack, leaks)
    return valid and balanced


@inner
def _mixes_well(moves: Matrix, k: int) -> bool:
    least = splat(1.0)
    for row in range(k):
        moves[row, row] = 1.0
    for row in range(k):
        for at in range(0, k, LANES):
            least = minimum(least, where(first_lanes(k - at), load(moves[row], at), 1.0))
    return smallest(least) * k >= _WELL_MIXED


@inner
def _choose(space: Matrix, k: int, method: int, report: Pointer) -> bool:
    """Find the drift, and the method that is to run; false if numbers left the range."""
    moves, visits, marks = square(space, k, r.MIDDLE), square(space, k, r.HAT), space[MARKS]
    kind, drift, recurrence = scale_and_classify(square(space, k, r.DOWN), 3, k, space, moves, visits)
    for state in range(k):
        if marks[state] > 0.0:
            copy_row(space[r.PHASES], visits[state], k)
    if method in (AUTO, SHIFTED):
        shiftable = kind == SHIFTABLE and (method == SHIFTED or _mixes_well(moves, k))
        method = SHIFTED if shiftable else CYCLIC
    report[DRIFT], report[RECURRENCE], report[METHOD] = drift, recurrence, method
    return kind != FAILED


@inner
def _unshift(space: Matrix, k: int, recurrent: bool) -> None:
    """Put the U of the shifted method in the form of the others."""
    hat = square(space, k, r.HAT)
    for row in range(k):
        if not recurrent:
            space[r.HAT_EXITS, row] = max(-row_sum(hat[row], k), space[FALLS, row])
        for at in range(0, k, LANES):
            store(hat[row], at, maximum(0.0, load(hat[row], at)))


@inner
def _form_solution(space: Matrix, k: int) -> tuple[float, float]:
    """Form N, G, R and U from HAT. Returns the residual, and the largest relative change of U."""
    down, up, hat = square(space, k, r.DOWN), square(space, k, r.UP), square(space, k, r.HAT)
    n, g, u = square(space, k, r.STEP_DOWN), square(space, k, r.FALL), square(space, k, r.MIDDLE)
    residual = square(space, k, r.STEP_UP)
    set_row(space[MARKS], 0.0, k)
    if not invert_killing(n, hat, k, space[r.HAT_EXITS], space[MARKS], space[SCRATCH]):
        return math.nan, math.nan
    multiply(g, n, down, k, False)
    multiply(square(space, k, r.RISE), up, n, k, False)
    assign(u, square(space, k, r.LOCAL), k)
    multiply(u, up, g, k, True)
    assign(residual, down, k)
    accumulate(residual, g, -1.0, k)
    multiply(residual, u, g, k, True)
    accumulate(hat, u, -1.0, k)
    for row in range(k):
        hat[row, row] = 0.0
    return norm(residual, k), largest_ratio(hat, u, k)


@inner
def _write(space: Matrix, k: int, local: Matrix, continuous: bool, out: Pointer, spacing: int) -> None:
    """Undo the scaling, and write G, R, U and N `spacing` apart."""
    n, g, u = square(space, k, r.STEP_DOWN), square(space, k, r.FALL), square(space, k, r.MIDDLE)
    rate, holding = square(space, k, r.RISE), space[HOLDING]
    for trap in range(k):
        if space[MARKS, trap] > 0.0:
            # A path that enters a class which never leaves its level visits it without end.
            for row in range(k):
                for column in range(k):
                    if rate[row, trap] > 0.0 and n[trap, column] > 0.0:
                        rate[row, column] = math.inf
    for row in range(k):
        scale, target, returns = space[SCALE, row], out + row * k, u[row, row]
        others = splat(0.0)
        for at in range(0, k, LANES):
            lanes, times = first_lanes(k - at), load(holding, at)
            part = where(lane_of(row, at), 0.0, load(u[row], at))
            others += part
            store_masked(target, at, load(g[row], at), lanes)
            store_masked(target, spacing + at, load(rate[row], at) * (scale * times), lanes)
            store_masked(target, 2 * spacing + at, part * scale, lanes)
            store_masked(target, 3 * spacing + at, load(n[row], at) * times, lanes)
        outflow = (total(others) + space[r.HAT_EXITS, row]) * scale
        target[2 * spacing + row] = -outflow if continuous else local[row, row] + returns * scale


@inline
def _rate_ratio(space: Matrix, k: int) -> float:
    """The fastest phase's rate over the slowest's, by which undoing the scaling magnifies an error in R."""
    fastest = longest = 0.0
    for row in range(k):
        fastest, longest = max(fastest, space[SCALE, row]), max(longest, space[HOLDING, row])
    return fastest * longest


@inner
def _advance(
    space: Matrix, k: int, trial: bool, tol: float, max_iter: int, trace: Array, report: Pointer
) -> int:
    """One step, and the solution if it is the last. With `trial` the shift must cost no accuracy."""
    method, step, recurrent = int(report[METHOD]), int(report[STEPS]), report[RECURRENCE] != TRANSIENT
    if step == 0:
        r.begin(space, k, method, recurrent, trial)
        report[_CARRIED] = 1.0
    if method == SHIFTED:
        error = r.shifted_step(space, k, step, tol, trial, report + _CARRIED)
    else:
        error = r.exact_step(space, k, step, method == LOGARITHMIC, tol, report + _CARRIED)
    report[STEPS] = step + 1
    if step < len(trace):
        trace[step] = error
    finished = error <= tol or step + 1 >= max_iter
    usable = error < math.inf
    if method == SHIFTED and not finished:
        usable &= step + 1 < (_MOST_TRIAL_STEPS if trial else _MOST_SHIFTED_STEPS)
    if usable and not finished:
        return RUNNING
    if usable:
        if method == SHIFTED:
            _unshift(space, k, recurrent)
        residual, change = _form_solution(space, k)
        report[RESIDUAL], floor = residual, max(tol, _ROUNDING)
        usable = residual < math.inf
        solved = error <= tol and residual <= 100.0 * floor
        if method == SHIFTED and error <= tol:
            # The shift knows U only to within rounding, and its inverse magnifies that.
            growth = norm(square(space, k, r.STEP_DOWN), k)
            tolerable = not trial and growth <= 1e4 and growth * _rate_ratio(space, k) <= 1e5
            usable = solved and (tolerable or (change <= floor and growth <= 50.0))
        if usable:
            return CONVERGED if solved else UNCONVERGED
    if method != SHIFTED:
        return OUT_OF_RANGE
    report[METHOD], report[STEPS] = CYCLIC, 0
    return RUNNING


@kernel
def solve(
    down: Array,
    local: Array,
    up: Array,
    leaks: Array,
    members: Array,
    out: Array,
    work: Array,
    trace: Array,
    method: int,
    tol: float,
    max_iter: int,
    slack: float,
    budget: int,
) -> tuple[int, int, float, float, int, int, bool]:
    """Solve some members of a stack, whose k x k blocks lie one below another.

    A row of `members` holds the places of a member's down, local and up blocks and of its output. `work`
    starts with a report for each member, and the last one is returned. After `budget`
    steps the status is RUNNING; a negative `budget` takes that member up again.
    """
    k, spacing = down.shape[1], out.shape[1] * out.shape[2]
    report = pointer(work)
    size = (r.VECTORS + r.SQUARES * k) * _stride(k)
    origin, _ = take(report + REPORT * len(members), size)
    space = matrix(origin, _stride(k))
    for member in range(len(members)):
        report = pointer(work) + REPORT * member
        stay = block(matrix(pointer(local), k), members[member, 1] * k, 0)
        status = RUNNING
        if budget > 0:
            fall = block(matrix(pointer(down), k), members[member, 0] * k, 0)
            rise = block(matrix(pointer(up), k), members[member, 2] * k, 0)
            store(report, 0, 0.0)
            if not _load(space, k, fall, stay, rise, slack, pointer(leaks), report):
                status = BAD_INPUT
            elif not _choose(space, k, method, report):
                status = OUT_OF_RANGE
        steps = abs(budget)
        while status == RUNNING and steps > 0:
            status = _advance(space, k, method == AUTO, tol, max_iter, trace, report)
            steps -= 1
        if status <= UNCONVERGED:
            _write(
                space, k, stay, report[CONTINUOUS] > 0.0, pointer(out) + members[member, 3] * k * k, spacing
            )
        report[STATUS] = status
    return (
        int(report[STATUS]),
        int(report[STEPS]),
        report[RESIDUAL],
        report[DRIFT],
        int(report[RECURRENCE]),
        int(report[METHOD]),
        report[CONTINUOUS] > 0.0,
    )
