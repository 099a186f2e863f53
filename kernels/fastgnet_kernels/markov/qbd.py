"""The entry point of `fastgnet.qbd.solve`: check the blocks, reduce them, and form G, R and U."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.markov import reduction as r
from fastgnet_kernels.markov.phases import TRANSIENT, classify, find_classes, invert_killing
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
    load_masked,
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
STATUS, STEPS, RESIDUAL, DRIFT, RECURRENCE, METHOD, CONTINUOUS, _ESCAPE = range(8)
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


@inline
def _sum_and_least(row: Pointer, k: int, skipped: int, target: Pointer) -> tuple[float, float]:
    """Copy a row without its entry `skipped`."""
    sums = least = splat(0.0)
    for at in range(0, k, LANES):
        part = load_masked(row, at, first_lanes(k - at))
        part = where(first_lanes(skipped + 1 - at) ^ first_lanes(skipped - at), 0.0, part)
        store(target, at, part)
        sums, least = sums + part, minimum(least, part)
    return total(sums), smallest(least)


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
    """Copy and scale the blocks; false if they are bad. A negative `slack` says that `leaks` is given."""
    for vector in range(r.VECTORS):
        set_row(space[vector], 0.0, k)
    falls, rises, scale = space[r.FALLS], space[r.RISES], space[r.SCALE]
    continuous, valid = slack < 0.0, True
    for row in range(k):
        falls[row], least_down = _sum_and_least(down[row], k, -1, square(space, k, r.DOWN)[row])
        stays, least_local = _sum_and_least(local[row], k, row, square(space, k, r.LOCAL)[row])
        rises[row], least_up = _sum_and_least(up[row], k, -1, square(space, k, r.UP)[row])
        scale[row] = falls[row] + stays + rises[row]
        valid &= least_down + least_local + least_up == 0.0 and scale[row] + abs(local[row, row]) < math.inf
        continuous |= local[row, row] < (-slack if scale[row] > 0.5 else 0.0)
    report[CONTINUOUS] = continuous
    for row in range(k):
        if slack < 0.0:
            leak = leaks[row]
        else:
            leak = (0.0 if continuous else 1.0) - local[row, row] - scale[row]
            allowed = slack * scale[row] if continuous else slack
            valid &= leak >= -allowed
            leak = leak if leak > allowed else 0.0
        scale[row] = max(scale[row] + leak, 1e-300) if scale[row] + leak > 0.0 else 1.0
        holding = space[r.HOLDING, row] = 1.0 / scale[row]
        space[r.LEAK, row], space[r.ONES, row] = leak * holding, 1.0
        falls[row] *= holding
        rises[row] *= holding
        for at in range(0, k, LANES):
            moves = splat(0.0)
            for index in range(3):
                part = load(square(space, k, index)[row], at) * holding
                store(square(space, k, index)[row], at, part)
                moves += part
            store(square(space, k, r.MIDDLE)[row], at, moves)
    return valid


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
    moves, visits, marks = square(space, k, r.MIDDLE), square(space, k, r.HAT), space[r.MARKS]
    classes = find_classes(visits, moves, k, marks, space[r.EXITS], space[r.SCRATCH])
    drift, recurrence = classify(
        visits, marks, k, space[r.FALLS], space[r.RISES], space[r.HOLDING], space[r.RETURNING]
    )
    leaking = row_sum(space[r.LEAK], k) > 0.0
    for state in range(k):
        if marks[state] > 0.0:
            copy_row(space[r.PHASES], visits[state], k)
    if method in (AUTO, SHIFTED):
        shiftable = classes == 1 and not leaking and (method == SHIFTED or _mixes_well(moves, k))
        method = SHIFTED if shiftable else CYCLIC
    report[DRIFT], report[RECURRENCE], report[METHOD] = drift, TRANSIENT if leaking else recurrence, method
    return classes > 0


@inner
def _unshift(space: Matrix, k: int, recurrent: bool) -> float:
    """Put the U of the shifted method in the form of the others; returns its least row sum that cancels."""
    hat, least = square(space, k, r.HAT), 1.0
    for row in range(k):
        if not recurrent:
            space[r.HAT_EXITS, row] = max(-row_sum(hat[row], k), space[r.FALLS, row])
            least = min(least, space[r.HAT_EXITS, row])
        for at in range(0, k, LANES):
            store(hat[row], at, maximum(0.0, load(hat[row], at)))
    return least


@inner
def _form_solution(space: Matrix, k: int) -> tuple[float, float]:
    """Form N, G, R and U from HAT. Returns the residual, and the largest relative change of U."""
    down, up, hat = square(space, k, r.DOWN), square(space, k, r.UP), square(space, k, r.HAT)
    n, g, u = square(space, k, r.STEP_DOWN), square(space, k, r.FALL), square(space, k, r.MIDDLE)
    residual = square(space, k, r.STEP_UP)
    set_row(space[r.MARKS], 0.0, k)
    if not invert_killing(n, hat, k, space[r.HAT_EXITS], space[r.MARKS], space[r.SCRATCH]):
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
    rate, holding = square(space, k, r.RISE), space[r.HOLDING]
    for trap in range(k):
        if space[r.MARKS, trap] > 0.0:
            # A path that enters a class which never leaves its level visits it without end.
            for row in range(k):
                for column in range(k):
                    if rate[row, trap] > 0.0 and n[trap, column] > 0.0:
                        rate[row, column] = math.inf
    for row in range(k):
        scale, target, returns = space[r.SCALE, row], out + row * k, u[row, row]
        others = splat(0.0)
        for at in range(0, k, LANES):
            lanes, times = first_lanes(k - at), load(holding, at)
            part = where(first_lanes(row + 1 - at) ^ first_lanes(row - at), 0.0, load(u[row], at))
            others += part
            store_masked(target, at, load(g[row], at), lanes)
            store_masked(target, spacing + at, load(rate[row], at) * (scale * times), lanes)
            store_masked(target, 2 * spacing + at, part * scale, lanes)
            store_masked(target, 3 * spacing + at, load(n[row], at) * times, lanes)
        outflow = (total(others) + space[r.HAT_EXITS, row]) * scale
        target[2 * spacing + row] = -outflow if continuous else local[row, row] + returns * scale


@inner
def _advance(
    space: Matrix, k: int, trial: bool, tol: float, max_iter: int, trace: Array, report: Pointer
) -> int:
    """One step, and the solution if it is the last. With `trial` the shift must cost no accuracy."""
    method, step, recurrent = int(report[METHOD]), int(report[STEPS]), report[RECURRENCE] != TRANSIENT
    if step == 0:
        r.begin(space, k, method, recurrent)
        report[_ESCAPE] = 1.0
    if method == SHIFTED:
        error = r.shifted_step(space, k, step, tol)
    else:
        error = r.exact_step(space, k, step, method == LOGARITHMIC, tol, report + _ESCAPE)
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
        least_exit = _unshift(space, k, recurrent) if method == SHIFTED else 1.0
        residual, change = _form_solution(space, k)
        report[RESIDUAL], floor = residual, max(tol, _ROUNDING)
        usable = residual < math.inf
        solved = error <= tol and residual <= 100.0 * floor
        if method == SHIFTED and error <= tol:
            usable = solved and (not trial or (change <= floor and least_exit >= 0.05))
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
