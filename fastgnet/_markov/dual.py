"""R of a chain of G/M/1 type, from G of its time reversal (Ramaswami's duality)."""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet._markov.blocks import off_diagonal
from fastgnet._markov.chain import Chain, Rates, Settings
from fastgnet._markov.methods import SERIES_METHODS, find_g
from fastgnet._markov.phases import analyse, sojourn_times
from fastgnet._markov.series import left_polynomial
from fastgnet._markov.solutions import GM1Solution, facts_of

# Killing this faint, beside the rarest phase change, moves no digit of R even at zero drift.
_KILLING = 1e-40
_RAREST = 1e-200
# With rarer phases R needs the small entries of G, which only the subtraction-free methods get right.
_LEAST_EVEN = 1e-6


def solve_dual(
    given: FloatArray, epsilon: float, settings: Settings, trace: bool, method: str
) -> GM1Solution:
    """Reversal needs a positive row x with x A ≤ 0, where A is the generator of the phases.

    That is their stationary vector if they are irreducible, and else the time spent in each until a faint
    killing ends the process.
    """
    rates = Rates.checked(given, epsilon)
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
    if method in SERIES_METHODS and x.min() < _LEAST_EVEN * x.max():
        method = "cyclic_reduction"
    if isinstance(settings.start, np.ndarray):
        settings = settings._replace(start=settings.start.T * ratios)
    blocks = np.ascontiguousarray(rates.blocks.transpose(0, 2, 1)) * ratios
    attempt = find_g(Chain(blocks, leaks=leaks), method, settings)
    rate = np.ascontiguousarray(attempt.G.T) * ratios
    residual = _residual(rates.blocks, rate, outflow + killing * scale)
    attempt = attempt._replace(
        residual=residual, reached=attempt.reached and residual <= settings.largest_residual
    )
    if killing:
        # Visits that only the killing ends are visits without end.
        rate[rate * scale * killing > 1e-15 * scale[:, None]] = np.inf
    return GM1Solution(
        *facts_of(attempt, phases.drift, phases.recurrence(bool(rates.leaks.any())), trace), rate
    )


def _residual(blocks: FloatArray, rate: FloatArray, outflow: FloatArray) -> float:
    """The largest row sum of the equation's absolute error, relative to that of its terms or the outflow."""
    with np.errstate(all="ignore"):
        arriving = left_polynomial(rate, blocks)
        sizes = np.maximum(np.maximum(arriving.sum(1), outflow), 1e-300)
        return float((np.abs(arriving - rate * outflow).sum(1) / sizes).max())
