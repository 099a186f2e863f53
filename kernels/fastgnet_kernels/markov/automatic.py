"""The method "auto" for a series: the cheapest way that gets every entry of G right."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov import newton
from fastgnet_kernels.markov.accelerated import MOST_AMPLIFICATION, Iteration, amplification_by_modes
from fastgnet_kernels.markov.censoring import censored, censoring_seconds
from fastgnet_kernels.markov.chain import Attempt, Chain
from fastgnet_kernels.markov.pointwise import pointwise_reduction
from fastgnet_kernels.markov.records import Cause, Fault, Method, Settings
from fastgnet_kernels.markov.series import product_seconds
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status

# The iteration may take as long as the method that would follow it, within these bounds on its steps.
_FEWEST_STEPS, _MOST_STEPS = 30, 600
# About what NumPy takes for the estimate from the eigenvalues of a small G.
_SECONDS_BY_MODES = 2e-4
# Rounding can hold a stiff chain this many times above the residual allowed. That passes if reduction cannot
# do better, or would take so many times as long.
_STIFFEST, _MOST_DELAY = 100, 100
# Pointwise reduction leaves errors near 1e-15, which entries this large can bear.
_LEAST_LARGE_ENTRY = 1e-3


def _state_of(chain: Chain, g: Array) -> Array:
    """Rounding must not make a zero of a loss that is only small."""
    lost = np.zeros(chain.k) if chain.stochastic else np.maximum(1 - g.sum(1), 1e-16)
    return np.vstack([g, lost])


def _by_newton(iteration: Iteration, guess: Array | None, settings: Settings) -> float:
    """The error of the iteration's image. A guess that fails or leads to another solution is dropped."""
    with np.errstate(all="ignore"):
        if guess is not None:
            error = newton.refine(iteration, guess, settings.max_iter)
            if error < np.inf and iteration.chain.is_minimal(iteration.image[:-1]):
                return error
        return newton.refine(iteration, None, settings.max_iter)


def automatic(chain: Chain, settings: Settings) -> Attempt:
    iteration, k, most = Iteration(chain, settings.tol), chain.k, settings.max_iter or _MOST_STEPS
    converged = iteration.run_afresh(min(_FEWEST_STEPS, most))
    if converged and (attempt := iteration.trusted(False)):
        return attempt
    # Measured on random and heavy-tailed chains. Gaps fill in under reduction, and may never close.
    dense, sweep = chain.gap == 1, len(chain.wide) * product_seconds(k)
    by_points, by_newton = 5e-4 + 80 * sweep, 3e-3 + 5e-4 * k + 250 * sweep
    by_censoring, by_others = censoring_seconds(chain), by_points if dense else by_newton
    if iteration.go_on(min(int(min(by_censoring, by_others) / iteration.step_seconds), _MOST_STEPS, most)):
        converged = True
        if attempt := iteration.trusted(False):
            return attempt
    if converged and by_censoring > _SECONDS_BY_MODES and (attempt := iteration.trusted(True)):
        return attempt
    # Without drift, only censoring tells the minimal solution of a confined chain from the others.
    if by_censoring <= by_others or not (chain.stochastic or chain.drift or chain.leaks.any()):
        return censored(chain, settings)
    guess = iteration.image.copy() if converged and chain.is_minimal(iteration.image[:-1]) else None
    if guess is None and dense:
        attempt = pointwise_reduction(chain, settings._replace(method=Method.POINTWISE_CYCLIC_REDUCTION))
        if attempt and attempt.reached:
            guess, large = _state_of(chain, attempt.G), attempt.G.min() >= _LEAST_LARGE_ENTRY
            if large and amplification_by_modes(chain, guess)[1] <= MOST_AMPLIFICATION:
                return attempt
    error = _by_newton(iteration, guess, settings)
    passable = error <= _STIFFEST * settings.largest_residual
    if error <= settings.largest_residual or (passable and by_censoring > _MOST_DELAY * by_newton):
        return iteration.attempt()
    attempt = censored(chain, settings)
    if attempt.reached or error == np.inf:
        return attempt
    return iteration.attempt(passable)._replace(fault=Fault(Status.OUT_OF_STEPS, Cause.STIFF, (error,)))
