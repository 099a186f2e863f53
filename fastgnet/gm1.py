"""Chains of G/M/1 type: the level rises by at most one step, and may fall by many.

``blocks[0]`` holds the moves one level up, ``blocks[1]`` those within a level, and ``blocks[i]`` those
i - 1 levels down. A negative diagonal in ``blocks[1]`` means continuous time; otherwise time is discrete.
"""

from __future__ import annotations

import functools
from typing import Any

from numpy.typing import ArrayLike

from fastgnet._markov import methods as _methods
from fastgnet._markov import phases as _phases
from fastgnet._markov import series as _series
from fastgnet._markov.boundary import gm1_boundary
from fastgnet._markov.chain import Rates, as_blocks
from fastgnet._markov.distribution import LevelDistribution
from fastgnet._markov.dual import solve_dual
from fastgnet._markov.renewal import Renewal
from fastgnet._markov.solutions import GM1Solution, require_converged
from fastgnet._markov.unbounded import MatrixGeometric

__all__ = ["GM1Solution", "LevelDistribution", "solve", "stationary"]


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
) -> GM1Solution:
    """The minimal nonnegative solution of R = Σ Rⁱ blocks[i]; in continuous time the left side is zero.

    The time reversal of the chain is of M/G/1 type, and its G gives R (Ramaswami's duality). The arguments
    are those of `fastgnet.mg1.solve`, except that a matrix given as `start` is a guess at R. If the
    phases are reducible or some are very rare, every named method hands over to "cyclic_reduction".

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
    solve_one = functools.partial(solve_dual, method=method)
    return _methods.solve_series(solve_one, GM1Solution, blocks, method, settings, trace, throw, workers)


def stationary(
    blocks: ArrayLike,
    boundary: Any = None,
    *,
    up0: ArrayLike | None = None,
    method: str = "auto",
    tol: float = _methods.TOL,
    max_iter: int | None = None,
) -> LevelDistribution:
    """The stationary distribution on the levels 0, 1, 2, ...

    It is matrix-geometric (Neuts): ``vector(n + 1) = vector(n) @ R`` for n ≥ 1, and the result also has the
    attribute `R`.

    Args:
        blocks: An array of shape (count, k, k), or scalars for one phase.
        boundary: ``boundary[j]`` holds the moves from level j to level 0. Level 0 may have another number
            of phases. By default a move below level 0 stays there.
        up0: The moves from level 0 to level 1; by default ``blocks[0]``.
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
    local0, falling0, up0 = gm1_boundary(given, rates, boundary, up0, epsilon)
    moves, rises, falls = rates.flows()
    phases = _phases.stable_phases(moves, falls, rises)
    rate = require_converged(solve_dual(given, epsilon, settings, False, method), settings.tol).R
    at_rate = functools.partial(_series.left_polynomial, rate)
    # From level j these moves reach level 0 or would pass it; `depths` counts by how much.
    reaching = _series.sums_from(rates.blocks[1:])
    depths = _series.sums_from(reaching[1:].sum(2, keepdims=True))
    returning = at_rate(falling0)
    entering = up0 @ _phases.sojourn_times(at_rate(rates.blocks[1:]), returning.sum(1))
    bottom = _phases.unique_stationary(local0 + entering @ returning)
    renewal = Renewal(rate, moves, phases, falls, rises, at_rate(reaching), at_rate(depths)[:, 0])
    return MatrixGeometric(bottom, bottom @ entering, renewal)
