"""The sweep q ← F(q), accelerated by Anderson's method with a window of four steps."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.balance import rebalance
from fastgnet_kernels.gnetwork.bound import bound_error
from fastgnet_kernels.gnetwork.flows import mark_fed, measure, route, set_q
from fastgnet_kernels.gnetwork.workspace import (
    ANDERSON,
    CONVERGED,
    EPSILON,
    FLOW,
    IMAGE,
    ITERATIONS,
    METHOD,
    MINUS,
    NEGLIGIBLE,
    OUT_OF_STEPS,
    OWN,
    OWN_SLOTS,
    PLUS,
    RESIDUAL,
    RUNNING,
    STALLED,
    Job,
    Q,
    count_step,
)
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.vector import (
    LANES,
    any_lane,
    lanes_of,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where,
)

Weights = tuple[float, float, float, float]
WINDOW = 4
_STEPS, _IMAGES = OWN, OWN + WINDOW
_TARGET, _BEST, _BEST_AT_REVIEW, _PLAIN_UNTIL, _SETBACKS, _MIXING = range(OWN_SLOTS, OWN_SLOTS + 6)
_REVIEW_EVERY = 8
# Below this order a sweep costs less than the mixing, which then waits until sweeps prove slow.
_ALWAYS_MIX = 40
_FAST_SWEEP = 0.2
# From this order rebalancing costs next to nothing. A network that needs more steps has other slow errors.
_REBALANCED_ORDER, _REBALANCED_STEPS = 200, 12


@inline
def _reciprocal(pivot: float, diagonal: float) -> float:
    """Zero for a step that the newer ones nearly span, which drops it."""
    return 1.0 / pivot if pivot > 1e-11 * diagonal else 0.0


@inline
def normal_equations(rows: Matrix, step: int, start: int, stop: int) -> tuple[float, ...]:
    """Least squares on relative residuals, so that small queues count as much as large ones."""
    newest, second = rows[_STEPS + (step - 1 & 3)], rows[_STEPS + (step - 2 & 3)]
    third, oldest = rows[_STEPS + (step - 3 & 3)], rows[_STEPS + (step & 3)]
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = af = bf = cf = df = splat(0.0)
    for at in range(start, stop, LANES):
        image, q = load(rows[IMAGE], at), load(rows[Q], at)
        f = image - q
        scale = where(image >= NEGLIGIBLE, 1.0 / (image + q), 0.0)
        a, b = (f - load(newest, at)) * scale, (f - load(second, at)) * scale
        c, d = (f - load(third, at)) * scale, (f - load(oldest, at)) * scale
        f *= scale
        aa, ab, ac, ad, af = aa + a * a, ab + a * b, ac + a * c, ad + a * d, af + a * f
        bb, bc, bd, bf = bb + b * b, bc + b * c, bd + b * d, bf + b * f
        cc, cd, cf, dd, df = cc + c * c, cd + c * d, cf + c * f, dd + d * d, df + d * f
    first = total(aa), total(ab), total(ac), total(ad), total(af)
    later = total(bb), total(bc), total(bd), total(bf), total(cc), total(cd), total(cf), total(dd), total(df)
    return first + later


@inline
def mixing_weights(sums: tuple[float, ...]) -> Weights:
    """Solve the normal equations, by L D Lᵀ."""
    g00, g01, g02, g03, r0, g11, bc, bd, bf, g22, cd, cf, g33, df = sums
    i0 = _reciprocal(g00, g00)
    l1, l2, l3 = g01 * i0, g02 * i0, g03 * i0
    g12, g13, r1 = bc - l1 * g02, bd - l1 * g03, bf - l1 * r0
    i1 = _reciprocal(g11 - l1 * g01, g11)
    m2, m3 = g12 * i1, g13 * i1
    g23, r2 = cd - l2 * g03 - m2 * g13, cf - l2 * r0 - m2 * r1
    i2 = _reciprocal(g22 - l2 * g02 - m2 * g12, g22)
    n3 = g23 * i2
    w3 = (df - l3 * r0 - m3 * r1 - n3 * r2) * _reciprocal(g33 - l3 * g03 - m3 * g13 - n3 * g23, g33)
    w2 = r2 * i2 - n3 * w3
    w1 = r1 * i1 - m3 * w3 - m2 * w2
    return r0 * i0 - l3 * w3 - l2 * w2 - l1 * w1, w1, w2, w3


@inline
def move_q(rows: Matrix, step: int, mix: bool, weights: Weights, start: int, stop: int) -> None:
    """`next_q` on a range of queues."""
    if step == 0:
        for slot in range(WINDOW):
            for at in range(start, stop, LANES):
                store(rows[_STEPS + slot], at, load(rows[IMAGE], at) - load(rows[Q], at))
                store(rows[_IMAGES + slot], at, load(rows[IMAGE], at))
    w0, w1, w2, w3 = weights
    newest, second = rows[_IMAGES + (step - 1 & 3)], rows[_IMAGES + (step - 2 & 3)]
    third, oldest = rows[_IMAGES + (step - 3 & 3)], rows[_IMAGES + (step & 3)]
    for at in range(start, stop, LANES):
        q = image = load(rows[IMAGE], at)
        if mix:
            q -= w3 * (image - load(oldest, at)) + w2 * (image - load(third, at))
            q -= w1 * (image - load(second, at)) + w0 * (image - load(newest, at))
            # Empty and saturated queues stay exact, and a wild or NaN mixture is cut back.
            q = where((image > 0.0) & (image < 1.0), minimum(maximum(q, 0.125 * image), 1.0), image)
        store(rows[_STEPS + (step & 3)], at, image - load(rows[Q], at))
        store(oldest, at, image)
        set_q(rows, at, q)


@inner
def next_q(rows: Matrix, step: int, mix: bool) -> None:
    """Move q to IMAGE, or with `mix` to the best mixture of recent images. `step` counts from 0."""
    mix &= step > 0
    weights = mixing_weights(normal_equations(rows, step, 0, rows.stride)) if mix else (0.0, 0.0, 0.0, 0.0)
    move_q(rows, step, mix, weights, 0, rows.stride)


@inner
def _empty_unfed_queues(job: Job) -> None:
    """From a warm start they would take for ever to reach zero in relative terms."""
    rows, changed = job.rows, lanes_of(0)
    mark_fed(job.network, rows, rows[_STEPS], rows[_IMAGES])
    for at in range(0, rows.stride, LANES):
        q = load(rows[Q], at) * load(rows[_STEPS], at)
        changed |= q < load(rows[Q], at)
        set_q(rows, at, q)
    if any_lane(changed):
        route(job.network, rows[FLOW], rows[PLUS], rows[MINUS])


@inner
def begin(job: Job, warm: bool) -> None:
    if warm:
        _empty_unfed_queues(job)
    state = job.state
    state[METHOD] = ANDERSON
    state[_TARGET] = max(job.tol, 2.0 * EPSILON)
    state[RESIDUAL] = state[_BEST] = state[_BEST_AT_REVIEW] = math.inf
    state[_PLAIN_UNTIL] = state[_SETBACKS] = 0.0
    state[_MIXING] = job.network.n >= _ALWAYS_MIX


@inner
def _review(job: Job, steps: int, patience: float) -> bool:
    """Whether to go on: false if rounding has ended progress, or over `patience` steps remain."""
    state = job.state
    best, gain = state[_BEST], state[_BEST] / state[_BEST_AT_REVIEW]
    state[_BEST_AT_REVIEW] = best
    if gain < 1.0:
        remaining = _REVIEW_EVERY * math.log(state[_TARGET] / best) / math.log(gain) if gain > 0.0 else 0.0
        return remaining < patience and steps < 3.0 * patience
    if steps >= state[_PLAIN_UNTIL] + 2 * _REVIEW_EVERY or state[_SETBACKS] == 0:
        # Plain sweeps always converge, so each setback earns a longer run of them.
        state[_SETBACKS] += 1
        state[_PLAIN_UNTIL] = steps + 4.0 * 1.5 ** state[_SETBACKS]
    return patience == math.inf and not (best < 64.0 * EPSILON and state[_SETBACKS] > 2)


@inner
def react(job: Job, patience: float) -> int:
    """One step, given the routed flows of q."""
    state, step = job.state, int(job.state[ITERATIONS])
    if job.network.n >= _REBALANCED_ORDER and step < _REBALANCED_STEPS:
        rebalance(job.rows)
    residual = largest(measure(job.rows))
    if residual > _FAST_SWEEP * state[RESIDUAL]:
        state[_MIXING] = True
    state[RESIDUAL], state[_BEST] = residual, min(residual, state[_BEST])
    status = OUT_OF_STEPS if count_step(job, residual) else RUNNING
    if status == RUNNING and (step + 1) % _REVIEW_EVERY == 4 and not _review(job, step + 1, patience):
        status = STALLED
    close = residual <= state[_TARGET]
    if close or status != RUNNING:
        verdict = bound_error(job, min(24 + 2 * step, 400) if close else 0)
        if verdict.estimate[0] <= job.tol:
            return CONVERGED
        reachable = job.tol / verdict.condition[0] - 0.5 * EPSILON
        if status == RUNNING and (residual == 0.0 or not reachable > 0.0):
            return STALLED
        state[_TARGET] = min(0.5 * residual, reachable)
    if status == RUNNING:
        next_q(job.rows, step, state[_MIXING] > 0.0 and step >= state[_PLAIN_UNTIL])
        if not job.caller_routes:
            route(job.network, job.rows[FLOW], job.rows[PLUS], job.rows[MINUS])
    return status


@inner
def advance(job: Job) -> int:
    return react(job, math.inf)
