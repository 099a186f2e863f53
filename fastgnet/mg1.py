"""Chains of M/G/1 type: the level falls by at most one step, and may rise by many.

``blocks[0]`` holds the moves one level down, ``blocks[1]`` those within a level, and ``blocks[i]`` those
i - 1 levels up. A negative diagonal in ``blocks[1]`` means continuous time; otherwise time is discrete.
"""

from __future__ import annotations

import functools
from typing import Any

from numpy.typing import ArrayLike

from fastgnet._core.arrays import FloatArray
from fastgnet._markov import methods as _methods
from fastgnet._markov import phases as _phases
from fastgnet._markov import solutions as _solutions
from fastgnet._markov.boundary import mg1_boundary
from fastgnet._markov.chain import Chain, Rates, Settings, as_blocks
from fastgnet._markov.distribution import LevelDistribution
from fastgnet._markov.renewal import Renewal
from fastgnet._markov.series import tails
from fastgnet._markov.solutions import MG1Solution
from fastgnet._markov.unbounded import MatrixGeometric, Ramaswami

__all__ = ["LevelDistribution", "MG1Solution", "solve", "stationary"]


def _solve_one(
    given: FloatArray, epsilon: float, settings: Settings, trace: bool, method: str
) -> MG1Solution:
    chain = Chain(given, epsilon)
    attempt = _methods.find_g(chain, method, settings)
    return MG1Solution(*_solutions.facts_of(attempt, chain.drift, chain.recurrence, trace), attempt.G)


def solve(
    blocks: ArrayLike,
    *,
    method: str = "auto",
    tol: float = _methods.TOL,
    max_iter: int | None = None,
    trace: bool = False,
    throw: bool = True,
    workers: int = 1,
    variant: str | None = None,
    start: str | ArrayLike | None = None,
    shift: bool | None = None,
    max_points: int | None = None,
) -> MG1Solution:
    """The minimal nonnegative solution of G = Σ blocks[i] Gⁱ; in continuous time the left side is zero.

    Args:
        blocks: An array of shape (count, k, k), or a stack of them, or scalars for one phase. Rows may
            sum to less than 1, or less than 0.
        method: "auto" tries an accelerated functional iteration and falls back on "cyclic_reduction";
            neither subtracts, so every entry is accurate. "pointwise_cyclic_reduction" (Bini and Meini)
            works on the Fourier transforms of the series, and hands over to "cyclic_reduction" if it breaks
            down. "functional_iteration" and "regular_splitting" (Favati and Meini) converge linearly.
        tol: The relative error to reach.
        max_iter: The most steps to take.
        trace: Keep the error estimate of each step.
        throw: If false, return an answer that has not converged.
        workers: Threads that share a stack; -1 for all cores.
        variant: Which functional iteration: "natural", "traditional" or, by default, "u_based".
        start: Where it starts: "zero", "stochastic", "spectral" (from the eigenvalues of G) or a matrix.
            If that leads to another solution, it starts again from zero.
        shift: Whether the last three methods move the root 1 away, where the chain allows it. By default
            they do, unless `start` is given.
        max_points: The most Fourier points; by default 16,384, or 16 for each block if that is more.

    Raises:
        InvalidModelError: The blocks are neither (sub)stochastic nor those of a generator.
        ConvergenceError: `tol` was not reached.
    """
    settings = _methods.checked_settings(
        method,
        _methods.METHODS,
        tol,
        max_iter,
        variant=variant,
        start=start,
        shift=shift,
        max_points=max_points,
    )
    solve_one = functools.partial(_solve_one, method=method)
    return _methods.solve_series(solve_one, MG1Solution, blocks, method, settings, trace, throw, workers)


def stationary(
    blocks: ArrayLike,
    boundary: Any = None,
    down1: ArrayLike | None = None,
    *,
    method: str = "auto",
    tol: float = _methods.TOL,
    max_iter: int | None = None,
) -> LevelDistribution:
    """The stationary distribution on the levels 0, 1, 2, ..., by Ramaswami's formula.

    Levels are computed when they are first asked for; tails and moments have closed forms.

    Args:
        blocks: An array of shape (count, k, k), or scalars for one phase.
        boundary: ``boundary[j]`` holds the moves from level 0 to level j. Level 0 may have another number
            of phases. By default it moves like the other levels, and a move below it stays there.
        down1: The moves from level 1 to level 0; by default ``blocks[0]``.
        method: As in `solve`.
        tol: As in `solve`.
        max_iter: As in `solve`.

    Raises:
        InvalidModelError: A row is not stochastic or that of a generator, or the distribution is not unique.
        UnstableError: The drift is not negative.
        ConvergenceError: `tol` was not reached.
    """
    settings = _methods.checked_settings(method, _methods.METHODS, tol, max_iter)
    given, epsilon = as_blocks("blocks", blocks)
    rates = Rates.checked(given, epsilon, conservative=True)
    local0, rising0, down1 = mg1_boundary(given, rates, boundary, down1, epsilon)
    moves, falls, rises = rates.flows()
    phases = _phases.stable_phases(moves, falls, rises)
    g = _solutions.require_converged(_solve_one(given, epsilon, settings, False, method), settings.tol).G
    sums = tails(rates.blocks[1:], g)
    times = _phases.sojourn_times(sums[0], falls)
    weights, entering = sums[1:] @ times, tails(rising0, g) @ times
    bottom = _phases.unique_stationary(local0 + entering[0] @ down1)
    renewal = Renewal(weights.sum(0), moves, phases, falls, rises, sums[0] + rates.blocks[0], falls)
    if len(weights) == len(entering) == 1:
        return MatrixGeometric(bottom, bottom @ entering[0], renewal)
    return Ramaswami(bottom, bottom @ entering, weights, renewal)
