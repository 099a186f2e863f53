"""The linearly convergent methods for G."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov import anderson, functional
from fastgnet_kernels.markov.anderson import Part
from fastgnet_kernels.markov.chain import Attempt, Chain
from fastgnet_kernels.markov.functional import Form
from fastgnet_kernels.markov.layout import aligned_empty, widened
from fastgnet_kernels.markov.records import (
    TOL,
    Method,
    Recurrence,
    Settings,
    Start,
    Variant,
)
from fastgnet_kernels.markov.series import SECONDS_PER_FLOP
from fastgnet_kernels.memory import Array
from fastgnet_kernels.workers import SLICE_SECONDS

_MOST_STEPS = 200_000
_MOST_ACCELERATED_STEPS = 120
# The accelerated iteration is trusted only if its error is at most this multiple of its last change.
_MOST_AMPLIFICATION = 300.0
_MOST_PENCIL_ORDER = 256
# The size of the short problem whose solution starts a long one.
_START_BLOCKS, _START_STEPS = 24, 16


def _steps_per_call(chain: Chain) -> int:
    return 1 + int(SLICE_SECONDS / (1e-6 + 2 * chain.wide.size * max(chain.k, 8) * SECONDS_PER_FLOP))


def _accelerate(chain: Chain, blocks: Array, work: Array, tol: float, most: int) -> Array:
    """Iterate from the state in `work`, and return the error of each step."""
    errors, steps, each = np.empty(most), 0, _steps_per_call(chain)
    while steps == 0 or (steps < most and errors[steps - 1] > tol):
        steps = anderson.accelerate(
            blocks, chain.vectors, not chain.stochastic, work, tol, errors, steps, min(steps + each, most)
        )
    return errors[:steps]


def accelerated(chain: Chain, settings: Settings) -> Attempt | None:
    """The subtraction-free U-based iteration with Anderson acceleration; None unless it is trusted."""
    count, k, width = chain.wide.shape
    work, tol = aligned_empty(anderson.ROWS, k + 1, width), max(settings.tol, TOL) / 4
    state = work[Part.STATE]
    state.fill(0.0)
    if not chain.stochastic:
        state[k, :k] = 1.0
    else:
        state.reshape(-1)[: k * width : width + 1] = 1.0
        if count > 4 * _START_BLOCKS and k > 4:
            # If the phases mix quickly, long jumps differ only in length, and cutting them short keeps G.
            short = chain.wide[:_START_BLOCKS].copy()
            short[-1] += chain.wide[_START_BLOCKS:].sum(0)
            if not np.isfinite(_accelerate(chain, short, work, tol, _START_STEPS)[-1]):
                return None
            state[:] = work[Part.IMAGE]
    errors = _accelerate(
        chain, chain.wide, work, tol, min(settings.max_iter or _MOST_STEPS, _MOST_ACCELERATED_STEPS)
    )
    if not errors[-1] <= tol:
        return None
    g = work[Part.IMAGE, :k, :k].copy()
    residual, amplification = chain.examine(g)
    return (
        Attempt(g, errors, True, Method.FUNCTIONAL_ITERATION, None, residual)
        if amplification <= _MOST_AMPLIFICATION
        else None
    )


def _spectral_start(chain: Chain) -> Array:
    """The matrix with the k smallest roots of det(A(z) - z I) as its eigenvalues, and their vectors.

    This is the start of Favati and Meini. A long series is cut short, and so gives the roots only roughly.
    """
    from scipy import linalg

    k = chain.k
    degree = min(len(chain.blocks) - 1, max(2, _MOST_PENCIL_ORDER // k))
    companion, leading = np.eye(k * degree, k=k), np.eye(k * degree)
    companion[-k:] = -np.hstack(list(chain.blocks[:degree]))
    companion[-k:, k : 2 * k] += np.eye(k)
    leading[-k:, -k:] = chain.blocks[degree:].sum(0)
    with np.errstate(all="ignore"):
        roots, vectors = linalg.eig(companion, leading)
        chosen = np.argsort(np.abs(roots))[:k]
        start = ((vectors[:k, chosen] * roots[chosen]) @ np.linalg.pinv(vectors[:k, chosen], 1e-10)).real
    return np.nan_to_num(start, posinf=0.0, neginf=0.0)


def _iterate(chain: Chain, settings: Settings, start: Array | None, shift: bool) -> Attempt:
    k, method = chain.k, settings.method
    blocks, offset = chain.shifted() if shift else (chain.blocks.copy(), np.zeros((k, k)))
    work = np.zeros((4, *chain.wide.shape[1:]))
    if start is not None:
        work[0, :, :k] = start - offset
    form = Form.DIRECT
    if method == Method.REGULAR_SPLITTING:
        form, work[0, :, :k] = Form.SPLITTING, blocks[0]
        blocks[1:] *= -1
    elif settings.variant == Variant.U_BASED:
        form = Form.INVERTING
    elif settings.variant == Variant.TRADITIONAL:
        blocks = np.linalg.pinv(np.eye(k) - blocks[1]) @ blocks
        blocks[1] = 0.0
    else:
        # The chain as it was given, or uniformised.
        pace = chain.scale / (chain.scale.max() if chain.continuous else 1.0)
        blocks *= pace[:, None]
        blocks[1] += np.diag(1.0 - pace)
    blocks = widened(blocks)
    denominator, changes = np.zeros_like(blocks), np.full(2, np.nan)
    left, errors = settings.max_iter or _MOST_STEPS, list[Array]()
    pauses = len(blocks) * k
    while True:
        some = np.empty(min(left, _steps_per_call(chain)))
        errors.append(
            some[: functional.iterate(blocks, denominator, work, int(form), settings.tol, some, changes)]
        )
        g, error, left = work[0, :, :k] + offset, errors[-1][-1], left - len(errors[-1])
        if error <= settings.tol:
            # A splitting can stand still for some steps, while a gap in the series passes.
            pauses -= 1
            residual = chain.examine(g)[0]
            if residual <= settings.largest_residual or not (pauses and left):
                return Attempt(g, np.concatenate(errors), True, method, residual=residual)
        elif not (left and error < functional.DIVERGED):
            return Attempt(g, np.concatenate(errors), False, method)


def linear(chain: Chain, settings: Settings) -> Attempt:
    """A functional iteration or regular splitting, done again plainly from zero if it goes astray."""
    start = settings.start
    shift = chain.shiftable and (start is None if settings.shift is None else settings.shift)
    # On a transient chain the shift can make a functional iteration swing without end.
    shift &= chain.stochastic or settings.method == Method.REGULAR_SPLITTING
    if chain.recurrence == Recurrence.NULL and not chain.stochastic:
        # No test tells the minimal solution from the others here.
        start = None
    if isinstance(start, Start):
        if start == Start.SPECTRAL:
            start = _spectral_start(chain)
        elif start == Start.STOCHASTIC and chain.stochastic:
            start = np.full((chain.k, chain.k), 1 / chain.k)
        else:
            start = None
    attempt = _iterate(chain, settings, start, shift)
    astray = (
        not chain.is_minimal(attempt.G) if attempt.reached else not attempt.errors[-1] < functional.DIVERGED
    )
    if astray and (shift or start is not None):
        attempt = _iterate(chain, settings, None, False)
    if attempt.reached:
        attempt = attempt._replace(G=np.maximum(attempt.G, 0.0), reached=chain.is_minimal(attempt.G))
    return attempt
