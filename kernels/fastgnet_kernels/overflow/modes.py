"""Three ways to find which nodes overflow: monotone sweeps, Newton guesses, and pivoting.

Each step returns its error: the share of the flow that is not yet where it belongs.
"""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.overflow import layout as at
from fastgnet_kernels.overflow import linear
from fastgnet_kernels.overflow.layout import TIE, integers
from fastgnet_kernels.overflow.links import Links, send

# Phases. A member starts in NEW, and each of its groups in OPENING.
NEW, OPENING, SWEEPING, GUESSING, PIVOTING, CLOSING = range(6)
_ROUNDING = 2.0**-55
# After this many Newton steps without progress, one node changes at a time; then pivoting takes over.
_CAUTION, _PATIENCE = 3, 20
_MOST_SWEEPS = 400.0


@inline
def _sweeps_per_solve(work: Matrix) -> float:
    state = integers(work, at.STATE)
    sweep_cost = 4.0 * (state[at.HIGH] - state[at.LOW]) + 0.5 * state[at.ENTRIES]
    return min(linear.solve_cost(work) / sweep_cost, _MOST_SWEEPS)


@inner
def sweep(p: Links, q: Links, work: Matrix) -> float:
    """Pass on the pending flow of each node in turn.

    Rates only rise, and never past the least solution, so a node that overflows here overflows there.
    Sweeps go on while they are likely to cost less than a linear solve.
    """
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    value, pending, capacity = work[at.VALUE], work[at.PENDING], work[at.CAPACITY]
    low, high, flips = state[at.LOW], state[at.HIGH], 0
    # Overflow often runs against the routing. After that, one direction converges faster than two.
    backwards = state[at.STEPS] == 2
    for place in range(low, high):
        node = order[low + high - 1 - place if backwards else place]
        amount, before = pending[node], value[node]
        if amount == 0.0:
            continue
        pending[node], value[node] = 0.0, before + amount
        if mode[node] == at.STABLE:
            if not value[node] > capacity[node] * (1.0 + TIE):
                send(p, node, amount, pending)
                continue
            send(p, node, capacity[node] - before, pending)
            mode[node], flips = at.OVERFLOWING, flips + 1
            amount = value[node] = value[node] - capacity[node]
        send(q, node, amount, pending)
    mass, placed, settled = 0.0, 0.0, True
    for place in range(low, high):
        node = order[place]
        mass, placed = mass + abs(pending[node]), placed + value[node]
        settled &= abs(pending[node]) <= _ROUNDING * value[node]
    error = mass / (mass + placed) if mass else 0.0
    if settled:
        state[at.PHASE] = CLOSING
    elif state[at.STEPS] >= 3:
        left = _sweeps_per_solve(work) - state[at.STEPS]
        if left <= 0.0 or not (
            flips or error * (mass / work[at.STATE, at.MASS]) ** left < _ROUNDING / (high - low)
        ):
            state[at.PHASE], state[at.IDLE_STEPS] = GUESSING, 0
            state[at.FEWEST_FLIPS], state[at.MOST_GUESSED] = high - low + 1, 0
    work[at.STATE, at.MASS] = mass
    return error


@inline
def _misfit(excess: float, capacity: float) -> float:
    """How wrong the mode of a node was, between 0 and 1."""
    return 1.0 - capacity / (capacity + abs(excess))


@inner
def revise_guess(work: Matrix, bounded: bool) -> float:
    """A Newton step: believe the last solution about each node that is not known to overflow.

    A bounded solution that agrees with its modes is the least one. Newton steps can cycle. Murty's rule,
    to change only the first wrong node, breaks most cycles; pivoting from the known nodes ends the rest.
    """
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    flips, guessed, error = 0, 0, 0.0
    for place in range(state[at.LOW], state[at.HIGH]):
        node = order[place]
        capacity, was_stable = work[at.CAPACITY, node], mode[node] == at.STABLE
        excess = work[at.VALUE, node] - (capacity if was_stable else 0.0)
        stable = not excess > TIE * capacity
        if mode[node] != at.OVERFLOWING and stable != was_stable:
            if not flips or state[at.IDLE_STEPS] < _CAUTION:
                mode[node] = at.STABLE if stable else at.GUESSED
                work[at.VALUE, node] = excess + capacity if stable else excess
            flips, error = flips + 1, max(error, _misfit(excess, capacity))
        guessed += mode[node] == at.GUESSED
    progress = flips < state[at.FEWEST_FLIPS] or guessed > state[at.MOST_GUESSED]
    state[at.IDLE_STEPS] = 0 if progress else state[at.IDLE_STEPS] + 1
    state[at.FEWEST_FLIPS] = min(state[at.FEWEST_FLIPS], flips)
    state[at.MOST_GUESSED] = max(state[at.MOST_GUESSED], guessed)
    if flips == 0 and bounded:
        state[at.PHASE] = CLOSING
    elif flips == 0 or state[at.IDLE_STEPS] == _PATIENCE:
        _replace_mode(work, at.GUESSED, at.SATURATED)
        state[at.PHASE], state[at.FRESH] = PIVOTING, 1
    return error if bounded else 1.0


@inner
def _replace_mode(work: Matrix, old: int, new: int) -> None:
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    for place in range(state[at.LOW], state[at.HIGH]):
        node = order[place]
        if mode[node] == old:
            mode[node] = new
            if old == at.STABLE:
                work[at.VALUE, node] -= work[at.CAPACITY, node]


@inner
def revise_pivots(work: Matrix, has_overflow: bool, from_scratch: bool) -> float:
    """The bookkeeping of Algorithm 2 of Fleuren, Jansen, Lefeber and Nazarathy after one solve.

    The inner loop moves nodes from saturated to stable; the outer loop lets the rest overflow. Neither
    moves a node that ties, or takes a move back, so both end. Unless each inner loop starts
    `from_scratch`, its first step may also find that a stable node is no longer so.
    """
    state, mode, order = integers(work, at.STATE), integers(work, at.MODE), integers(work, at.ORDER)
    value, capacity, low, high = work[at.VALUE], work[at.CAPACITY], state[at.LOW], state[at.HIGH]
    error = 0.0
    for place in range(low, high):
        node = order[place]
        if mode[node] == at.SATURATED and value[node] < -TIE * capacity[node]:
            error = max(error, _misfit(value[node], capacity[node]))
            mode[node], value[node] = at.STABLE, value[node] + capacity[node]
        elif state[at.FRESH] and mode[node] == at.STABLE and abs(value[node]) > capacity[node] * (1.0 + TIE):
            mode[node], value[node] = at.SATURATED, abs(value[node]) - capacity[node]
            error = max(error, _misfit(value[node], capacity[node]))
    state[at.FRESH] = 0
    if error > 0.0:
        return error
    for place in range(low, high if has_overflow else low):
        node = order[place]
        if mode[node] == at.SATURATED and value[node] > TIE * capacity[node]:
            mode[node], error = at.OVERFLOWING, max(error, _misfit(value[node], capacity[node]))
    if error == 0.0:
        state[at.PHASE] = CLOSING
    elif from_scratch:
        _replace_mode(work, at.STABLE, at.SATURATED)
    else:
        state[at.FRESH] = 1
    return error


@inline
def split_rate(value: float, capacity: float, mode: int) -> tuple[float, float]:
    """The flow that a node serves and the flow that it turns away. A tie turns nothing away."""
    if capacity == math.inf:
        return value, 0.0
    rate, excess = (value, value - capacity) if mode == at.STABLE else (value + capacity, value)
    if excess == math.inf and mode != at.OVERFLOWING:
        return math.nan, 0.0
    if rate < capacity * (1.0 - TIE):
        return max(rate, 0.0), 0.0
    return capacity, 0.0 if excess <= TIE * capacity else excess
