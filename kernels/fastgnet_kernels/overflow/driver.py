"""The entry point. It can stop between any two steps and carry on from its workspace."""

from __future__ import annotations

import functools
import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.linalg.compensated import add_exactly
from fastgnet_kernels.memory import Array, Matrix, Pointer, as_integers, block, matrix, pointer, take
from fastgnet_kernels.overflow import graph, linear, modes
from fastgnet_kernels.overflow import layout as at
from fastgnet_kernels.overflow.layout import integers
from fastgnet_kernels.overflow.links import Links, check_compressed, check_dense, compress, send
from fastgnet_kernels.vector import LANES

# Why `advance` returned.
FINISHED, PAUSED, NEEDS_SOLUTION, BAD_INPUT, ISOLATED = range(5)
# The rows of `flows`, of `marks` and of `report`.
RATES, THROUGHPUT, OVERFLOW, LOST, DEPARTURES = range(5)
OVERLOADED, UNDETERMINED = range(2)
RESIDUAL, ITERATIONS, LINEAR_SOLVES, UNIQUE, CUT_SHORT = range(5)
# Where a member finds its arguments, in its row of `places`.
_ARRIVALS, _MU, _ROUTING, _OVERFLOW = range(4)
_WORK_PER_CALL = 3e7
# Renumbering a smaller group costs more than it saves.
_SMALL_GROUP = 24
# Up to this size a dense network is solved as one block, whatever its pattern.
_ALWAYS_DENSE = 16
_WIDEST_BAND = 256


@functools.lru_cache(maxsize=64)
def plan_space(n: int, any_dense: bool) -> tuple[int, int]:
    """The most entries for which a dense matrix is compressed, and the length of `space`.

    Most of `space` is never touched, and so costs no memory.
    """
    compressed = n * n // 8 if any_dense and n > _ALWAYS_DENSE else 0
    largest = n if any_dense else min(n, linear.LARGEST_DENSE)
    system = max(largest * (largest + 2 * LANES), min(n, _WIDEST_BAND) * n)
    return compressed, 4 * (compressed + n) + system + LANES


@inner
def _load_links(
    values: Array, starts: Array, columns: Array, place: int, n: int, slack: float, own: Matrix,
    buffer: Pointer, room: int, known: bool,
) -> tuple[bool, Links]:  # fmt: skip
    """One matrix of a stack: compressed if there are `starts`, else dense, or zero without `values`."""
    rows, targets, shares, width = as_integers(own[at.STARTS]), pointer(columns), pointer(values), 0
    if len(starts):
        rows = pointer(starts) + place * n
    elif values.size:
        targets, shares, kept = as_integers(buffer), shares + place * n * n, buffer + (room + n)
        if rows[n] < n * n if known else compress(shares, n, rows, targets, kept, room):
            shares = kept
        else:
            width = n
    elif not known:
        for node in range(n + 1):
            rows[node] = 0
    valid = known or (
        check_dense(shares, n, slack, own) if width else check_compressed(rows, shares, n, slack, own)
    )
    return valid, Links(width, rows, targets, shares, own[at.SCALE], own[at.LEAK])


@inline
def _load_rates(arrivals: Pointer, mu: Pointer, limited: bool, n: int, work: Matrix) -> bool:
    valid = True
    for node in range(n):
        work[at.INFLOW, node], work[at.CAPACITY, node] = arrivals[node], mu[node] if limited else math.inf
        valid &= 0.0 <= arrivals[node] < math.inf and (not limited or 0.0 < mu[node] < math.inf)
    return valid


@inner
def _open_group(p: Links, q: Links, work: Matrix, room: int, pivoting: bool) -> None:
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    state[at.LOW] = state[at.HIGH]
    state[at.HIGH] = integers(work, at.GROUP_END)[state[at.LOW]]
    state[at.STEPS] = state[at.SOLVES] = state[at.ELIMINATED] = state[at.FRESH] = 0
    state[at.PHASE] = modes.PIVOTING if pivoting else modes.SWEEPING
    for place in range(state[at.LOW], state[at.HIGH]):
        node = order[place]
        mode[node] = at.SATURATED if pivoting else at.STABLE
        work[at.VALUE, node], work[at.PENDING, node] = 0.0, work[at.INFLOW, node]
    linear.measure_group(p, q, work, room)
    wide = state[at.FORM] != linear.BANDED and state[at.HIGH] - state[at.LOW] > _SMALL_GROUP
    if wide and state[at.NEW_ORDER] and not (pivoting or p.width + q.width):
        graph.narrow_band(p, q, work, state[at.LOW], state[at.HIGH])
        linear.measure_group(p, q, work, room)
        if state[at.FORM] != linear.BANDED:
            # The given order reads memory in sequence.
            graph.swap_order(work, state[at.LOW], state[at.HIGH])


@inline
def _step(p: Links, q: Links, work: Matrix, has_overflow: bool, pivoting: bool) -> float:
    """Sweep, or act on the solution of the linear system. Returns the error."""
    state = integers(work, at.STATE)
    state[at.STEPS] += 1
    if state[at.PHASE] == modes.SWEEPING:
        return modes.sweep(p, q, work)
    state[at.ELIMINATED], state[at.SOLVES] = 0, state[at.SOLVES] + 1
    bounded = linear.accept_solution(work)
    if state[at.PHASE] == modes.GUESSING:
        return modes.revise_guess(work, bounded)
    return modes.revise_pivots(work, has_overflow, pivoting)


@inner
def _close_group(p: Links, q: Links, work: Matrix, flows: Matrix) -> None:
    """Record the flows of the group and add them to the inflow of every node, its own included."""
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    for place in range(state[at.LOW], state[at.HIGH]):
        node = order[place]
        served, excess = modes.split_rate(work[at.VALUE, node], work[at.CAPACITY, node], mode[node])
        flows[RATES, node], flows[THROUGHPUT, node], flows[OVERFLOW, node] = served + excess, served, excess
        flows[DEPARTURES, node] = served * p.leak[node] if p.leak[node] else 0.0
        flows[LOST, node] = excess * q.leak[node] if q.leak[node] else 0.0
        if 0.0 < served < math.inf:
            send(p, node, served, work[at.INFLOW])
        if 0.0 < excess < math.inf:
            send(q, node, excess, work[at.INFLOW])


@inner
def _residual(arrivals: Pointer, n: int, work: Matrix, flows: Matrix) -> float:
    """The larger of two relative errors: in the equation, and in the balance of the whole network.

    The second catches what the first cannot, which is a wrong level in a loop that hardly leaks.
    """
    worst = top = balance = remainder = turnover = 0.0
    for node in range(n):
        rate = flows[RATES, node]
        if not rate + work[at.INFLOW, node] < math.inf:
            return math.inf
        worst, top = max(worst, abs(work[at.INFLOW, node] - rate)), max(top, rate)
        kept = arrivals[node] - flows[DEPARTURES, node] - flows[LOST, node]
        balance, remainder = add_exactly(balance, remainder, kept)
        turnover += arrivals[node] + (flows[THROUGHPUT, node] if rate >= work[at.CAPACITY, node] else 0.0)
    return max(worst / top, abs(balance + remainder) / turnover) if top else (1.0 if worst else 0.0)


@inner
def _classify(p: Links, q: Links, n: int, work: Matrix, flows: Matrix, marks: Pointer, stride: int) -> int:
    """Mark the nodes. Returns 0 for a unique solution, 1 for the least of many, 2 for an isolated class.

    Another solution exists exactly if a little more fluid could circle for ever. The solve itself
    rules that out, except through a node that is dry or ties.
    """
    mode, doubtful, verdict = integers(work, at.MODE), False, 0
    for node in range(n):
        full = flows[RATES, node] >= work[at.CAPACITY, node]
        marks[OVERLOADED * stride + node], marks[UNDETERMINED * stride + node] = full, False
        mode[node] = at.OVERFLOWING if full else at.STABLE
        if full:
            doubtful |= flows[OVERFLOW, node] == 0.0 and q.leak[node] == 0.0
        else:
            doubtful |= flows[RATES, node] == 0.0 and p.leak[node] == 0.0
    if doubtful:
        graph.mark_closed_nodes(p, q, n, work)
        closed, label, wet = integers(work, at.PATH), integers(work, at.LABEL), integers(work, at.WAITING)
        for node in range(n):
            wet[node] = 0
        for node in range(n):
            wet[label[node]] |= flows[RATES, node] > 0.0
        for node in range(n):
            if closed[node]:
                marks[UNDETERMINED * stride + node] = True
                verdict = max(verdict, 1 if wet[label[node]] else 2)
    return verdict


@kernel
def advance(
    arrivals: Array, mu: Array, places: Array,
    p_values: Array, p_starts: Array, p_columns: Array, p_slack: float,
    q_values: Array, q_starts: Array, q_columns: Array, q_slack: float,
    flows: Array, marks: Array, report: Array, trace: Array,
    table: Array, space: Array, compressed: int,
    pivoting: bool, max_iter: int, start: int, stop: int, resume: bool,
) -> int:  # fmt: skip
    """Solve members `start` to `stop` of a batch, or `resume` doing so. Empty `mu` is unlimited capacity.

    `table` is the workspace. `space` holds two compressed matrices and then a linear system. After
    `NEEDS_SOLUTION`, the caller replaces `RIGHT_SIDE` by the solution of the group's system.
    """
    members, n = len(places), flows.shape[2]
    work = matrix(pointer(table), table.shape[1])
    state, each = integers(work, at.STATE), 2 * (compressed + n)
    room, spent = len(space) - 2 * each - LANES, 0.0
    system, _ = take(pointer(space) + 2 * each, room)
    if not resume:
        state[at.MEMBER], state[at.PHASE] = start, modes.NEW
        state[at.ROUTING_PLACE] = state[at.OVERFLOW_PLACE] = -1
    while state[at.MEMBER] < stop:
        member = state[at.MEMBER]
        place = pointer(places) + 4 * member
        p_known = state[at.ROUTING_PLACE] == place[_ROUTING]
        q_known = state[at.OVERFLOW_PLACE] == place[_OVERFLOW]
        p_valid, p = _load_links(
            p_values, p_starts, p_columns, place[_ROUTING], n, p_slack, block(work, at.ROUTING, 0),
            pointer(space), compressed, p_known,
        )  # fmt: skip
        q_valid, q = _load_links(
            q_values, q_starts, q_columns, place[_OVERFLOW], n, q_slack, block(work, at.OVERFLOW, 0),
            pointer(space) + each, compressed, q_known,
        )  # fmt: skip
        state[at.ROUTING_PLACE], state[at.OVERFLOW_PLACE] = place[_ROUTING], place[_OVERFLOW]
        alpha = pointer(arrivals) + n * place[_ARRIVALS]
        out, row = matrix(pointer(flows) + member * n, members * n), pointer(report) + 5 * member
        if state[at.PHASE] == modes.NEW:
            rates_valid = _load_rates(alpha, pointer(mu) + n * place[_MU], mu.size > 0, n, work)
            if not (p_valid and q_valid and rates_valid):
                return BAD_INPUT
            state[at.NEW_ORDER] = not (p_known and q_known)
            if state[at.NEW_ORDER]:
                graph.order_groups(p, q, n, work, pivoting or p.width + q.width > 0)
            state[at.PHASE], state[at.HIGH] = modes.OPENING, 0
            row[ITERATIONS] = row[LINEAR_SOLVES] = row[CUT_SHORT] = 0.0
            spent += n * n / 4 if p_values.size and not (len(p_starts) or (p_known and q_known)) else 16.0 * n
        while state[at.PHASE] != modes.OPENING or state[at.HIGH] < n:
            if spent > _WORK_PER_CALL:
                return PAUSED
            if state[at.PHASE] == modes.OPENING:
                _open_group(p, q, work, room, pivoting)
            phase, size = state[at.PHASE], state[at.HIGH] - state[at.LOW]
            spent += 16.0 * size + state[at.ENTRIES]
            if phase != modes.SWEEPING and state[at.ELIMINATED] < size:
                if not state[at.ELIMINATED]:
                    linear.assemble(p, q, work, system)
                if state[at.FORM] == linear.EXTERNAL:
                    state[at.ELIMINATED] = size
                    return NEEDS_SOLUTION
                spent += linear.eliminate(work, system)
                continue
            error = _step(p, q, work, q_values.size + len(q_starts) > 0, pivoting)
            if state[at.STEPS] <= trace.shape[1]:
                trace[member, state[at.STEPS] - 1] = max(trace[member, state[at.STEPS] - 1], error)
            if state[at.PHASE] == modes.CLOSING or state[at.STEPS] >= max_iter:
                if state[at.PHASE] != modes.CLOSING:
                    row[CUT_SHORT] = 1.0
                if phase == modes.PIVOTING:
                    graph.empty_dry_nodes(p, q, work, state[at.LOW], state[at.HIGH])
                _close_group(p, q, work, out)
                row[ITERATIONS] = max(row[ITERATIONS], state[at.STEPS])
                row[LINEAR_SOLVES] = max(row[LINEAR_SOLVES], state[at.SOLVES])
                state[at.PHASE] = modes.OPENING
        row[RESIDUAL] = _residual(alpha, n, work, out)
        verdict = _classify(p, q, n, work, out, pointer(marks) + member * n, members * n)
        if verdict == 2 and not row[CUT_SHORT]:
            return ISOLATED
        row[UNIQUE] = verdict == 0
        state[at.MEMBER], state[at.PHASE] = member + 1, modes.NEW
    return FINISHED
