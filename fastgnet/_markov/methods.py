"""Choose and run a method for G, and judge what it found."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from fastgnet._core.arrays import FloatArray, as_floats, require_finite
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice, check_count, check_flag, check_tol, check_workers
from fastgnet._markov import comparison, iteration, reduction
from fastgnet._markov.blocks import row_slack
from fastgnet._markov.censoring import censored, grouped
from fastgnet._markov.chain import Attempt, Chain, Settings, as_blocks
from fastgnet._markov.phases import killed_sojourn_times
from fastgnet._markov.pointwise import pointwise_reduction
from fastgnet._markov.solutions import QBDSolution, Solution, facts_of, require_converged, stacked

TOL = 1e-14
SERIES_METHODS = ("pointwise_cyclic_reduction", "functional_iteration", "regular_splitting")
METHODS = ("auto", "cyclic_reduction", *SERIES_METHODS)
# The methods that each special option applies to.
_TAKEN_BY = {
    "variant": SERIES_METHODS[1:2],
    "start": SERIES_METHODS[1:2],
    "shift": SERIES_METHODS,
    "max_points": SERIES_METHODS[:1],
}


def checked_settings(
    method: Any, methods: Collection[str], tol: Any, max_iter: Any, **special: Any
) -> Settings:
    check_choice("method", method, methods)
    given = {name: value for name, value in special.items() if value is not None}
    for name, value in given.items():
        if method not in _TAKEN_BY[name]:
            raise InvalidModelError(
                f"{name} does not apply to method = {method!r}: use {' or '.join(_TAKEN_BY[name])}"
            )
        if name == "variant":
            check_choice(name, value, iteration.VARIANTS)
        elif name == "shift":
            given[name] = check_flag(name, value)
        elif name == "max_points":
            given[name] = check_count(name, value)
        elif isinstance(value, str):
            check_choice(name, value, iteration.STARTS)
        else:
            given[name] = np.atleast_2d(as_floats(name, value))
            require_finite(name, given[name])
    steps = None if max_iter is None else check_count("max_iter", max_iter)
    return Settings(check_tol(tol), steps, **given)


def _attempt(chain: Chain, method: str, settings: Settings) -> Attempt:
    if method == "auto":
        if len(chain.blocks) == 3:
            return grouped(chain, settings, method)
        return iteration.accelerated(chain, settings) or censored(chain, settings)
    if method == "cyclic_reduction":
        return censored(chain, settings)
    if method == "pointwise_cyclic_reduction":
        return pointwise_reduction(chain, settings) or censored(chain, settings)
    if method in comparison.METHODS:
        return comparison.compared(chain, settings, method)
    return iteration.linear(chain, settings, method)


def find_g(chain: Chain, method: str, settings: Settings) -> Attempt:
    """The attempt of a method, with its residual. It has `reached` the answer only if that is small too."""
    attempt = _attempt(chain, method, settings)
    residual = chain.examine(attempt.G)[0] if attempt.residual is None else attempt.residual
    largest = max(settings.largest_residual, comparison.LARGEST_RESIDUAL * (method in comparison.METHODS))
    return attempt._replace(residual=residual, reached=bool(attempt.reached and residual <= largest))


def qbd_from_g(
    down: FloatArray,
    local: FloatArray,
    up: FloatArray,
    method: str,
    settings: Settings,
    epsilon: float,
    trace: bool,
) -> QBDSolution:
    """Solve a QBD by a method that gives only G."""
    chain = Chain(np.array([down, local, up]), epsilon)
    attempt = find_g(chain, method, settings)
    g = np.clip(np.nan_to_num(attempt.G), 0.0, 1.0)
    lost = np.zeros(chain.k) if chain.stochastic else np.maximum(1 - g.sum(1), 0.0)
    _, stays, rises = chain.blocks
    times = killed_sojourn_times(stays + rises @ g, chain.falls + chain.leaks + rises @ lost)[0] / chain.scale
    matrices = np.array([attempt.G, up @ times, local + up @ g, times])
    # A small residual can hide a large error. The default method costs less than these, so it is the judge.
    exact = reduction.reduce_one(
        down, local, up, 0, TOL, reduction.MOST_STEPS, row_slack(3 * chain.k, epsilon)
    )
    allowed = max(1e-9, 1e3 * settings.tol)
    if attempt.reached and not np.allclose(matrices[:2], exact._matrices[:2], allowed, allowed):
        attempt = attempt._replace(
            reached=False, advice="the method is unstable on this chain; use the default one"
        )
    return QBDSolution(*facts_of(attempt, chain.drift, chain.recurrence, trace), matrices, chain.continuous)


def solve_series(
    solve_one: Callable[[FloatArray, float, Settings, bool], Solution],
    kind: type[Solution],
    blocks: Any,
    method: str,
    settings: Settings,
    trace: Any,
    throw: Any,
    workers: Any,
) -> Solution:
    """What `mg1.solve` and `gm1.solve` share: check the input, and solve one chain or each of a stack."""
    trace, throw = check_flag("trace", trace), check_flag("throw", throw)
    workers = check_workers(workers)
    array, epsilon = as_blocks("blocks", blocks, stacked=True)
    shape, k = array.shape[:-3], array.shape[-1]
    if isinstance(settings.start, np.ndarray) and settings.start.shape != (k, k):
        raise InvalidModelError(f"start has shape {settings.start.shape}, but the blocks are {k} x {k}")

    def solve(member: tuple[int, ...]) -> Solution:
        return solve_one(array[member], epsilon, settings, trace)

    solution = stacked(kind, solve, shape, (k, k), method, trace, workers) if shape else solve(())
    return require_converged(solution, settings.tol) if throw else solution
