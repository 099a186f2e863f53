"""The entry points for chains of G/M/1 type. R comes from G of the time reversal (Ramaswami's duality)."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov.chain import Chain, Rates
from fastgnet_kernels.markov.classes import analyse, sojourn_times, stable_phases, unique_stationary
from fastgnet_kernels.markov.distribution import Levels, caught, solved
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.markov.methods import find_g
from fastgnet_kernels.markov.records import (
    NO_DIAGONAL,
    SERIES_METHODS,
    Boundary,
    Failure,
    Method,
    Settings,
    Solution,
    Stationary,
    one_by_one,
)
from fastgnet_kernels.markov.renewal import Renewal
from fastgnet_kernels.markov.series import left_polynomial, sums_from
from fastgnet_kernels.markov.unbounded import MatrixGeometric
from fastgnet_kernels.memory import Array

# Killing this faint, beside the rarest phase change, moves no digit of R even at zero drift.
_KILLING = 1e-40
_RAREST = 1e-200
# With rarer phases R needs the small entries of G, which only the subtraction-free methods get right.
_LEAST_EVEN = 1e-6


def _solve_reversed(rates: Rates, forward: Chain, settings: Settings) -> Solution:
    """Reversal needs a positive row x with x A ≤ 0, where A is the generator of the phases.

    That is their stationary vector if they are irreducible, and else the time spent in each until a faint
    killing ends the process.
    """
    moves, rises, falls = rates.flows()
    phases, outflow = analyse(moves, falls, rises), moves.sum(1) + rates.leaks
    scale = np.where(outflow > 0, outflow, 1.0)
    x, leaks, killing = phases.classes.sum(0), np.zeros(len(moves)), 0.0
    if x.min() < _RAREST or rates.leaks.any():
        changes = off_diagonal(moves) / scale[:, None]
        killing = max(_KILLING * changes[changes > 0].min(initial=1.0), _RAREST)
        visits = sojourn_times(changes, rates.leaks / scale + killing).sum(0)
        x, leaks = visits * (scale.min() / scale), scale / visits
    ratios = x / x[:, None]
    if settings.method in SERIES_METHODS and x.min() < _LEAST_EVEN * x.max():
        settings = settings._replace(method=Method.CYCLIC_REDUCTION)
    if isinstance(settings.start, np.ndarray):
        settings = settings._replace(start=settings.start.T * ratios)
    blocks = np.ascontiguousarray(rates.blocks.transpose(0, 2, 1)) * ratios
    attempt = find_g(Chain(blocks, NO_DIAGONAL, leaks), settings)
    rate = np.ascontiguousarray(attempt.G.T) * ratios
    residual = _residual(rates.blocks, rate, outflow + killing * scale)
    attempt = attempt._replace(
        residual=residual, reached=attempt.reached and residual <= settings.largest_residual
    )
    if killing:
        # Visits that only the killing ends are visits without end.
        rate[rate * scale * killing > 1e-15 * scale[:, None]] = np.inf
    solution = attempt.as_solution(forward, settings, rate)
    return solution._replace(drift=phases.drift, recurrence=phases.recurrence(bool(rates.leaks.any())))


def _residual(blocks: Array, rate: Array, outflow: Array) -> float:
    """The largest row sum of the equation's absolute error, relative to that of its terms or the outflow."""
    with np.errstate(all="ignore"):
        arriving = left_polynomial(rate, blocks)
        sizes = np.maximum(np.maximum(arriving.sum(1), outflow), 1e-300)
        return float((np.abs(arriving - rate * outflow).sum(1) / sizes).max())


def solve(blocks: Array, settings: Settings) -> Solution:
    """R, for C-contiguous float64 blocks of shape (..., count, k, k)."""
    if blocks.ndim > 3:
        return one_by_one(
            lambda at: solve(blocks[at], settings), blocks.shape[:-3], blocks.shape[-2:], settings
        )
    try:
        chain = Chain(blocks, settings.slack)
        return _solve_reversed(Rates.of(blocks, chain), chain, settings)
    except Failure as failure:
        return Solution.failed(failure.fault, blocks.shape[1:])


def _levels(given: Array, boundary: Boundary, settings: Settings) -> Levels:
    chain = Chain(given, settings.slack)
    rates = Rates.of(given, chain)
    # From level j these moves reach level 0 or would pass it; `depths` counts by how much.
    reaching = sums_from(rates.blocks[1:])
    depths = sums_from(reaching[1:].sum(2, keepdims=True))
    local0 = reaching[0] if boundary.local is None else boundary.local
    falling0 = reaching[1:] if boundary.falling is None else boundary.falling
    up0 = given[0] if boundary.rising is None else boundary.rising[0]
    moves, rises, falls = rates.flows()
    phases = stable_phases(moves, falls, rises)
    rate = solved(_solve_reversed(rates, chain, settings))
    returning = left_polynomial(rate, falling0)
    entering = up0 @ sojourn_times(left_polynomial(rate, rates.blocks[1:]), returning.sum(1))
    bottom = unique_stationary(local0 + entering @ returning)
    floor, blocked = left_polynomial(rate, reaching), left_polynomial(rate, depths)[:, 0]
    renewal = Renewal(rate, moves, phases, falls, rises, floor, blocked)
    return MatrixGeometric(bottom, bottom @ entering, renewal)


def stationary(blocks: Array, boundary: Boundary, settings: Settings) -> Stationary:
    """The stationary distribution, which is matrix-geometric."""
    return caught(lambda: _levels(blocks, boundary, settings))
