"""The entry points for chains of M/G/1 type. Blocks are C-contiguous float64, of shape (..., count, k, k)."""

from __future__ import annotations

from fastgnet_kernels.markov.chain import Chain, Rates
from fastgnet_kernels.markov.classes import sojourn_times, stable_phases, unique_stationary
from fastgnet_kernels.markov.distribution import Levels, caught, solved
from fastgnet_kernels.markov.methods import find_g
from fastgnet_kernels.markov.records import Boundary, Failure, Settings, Solution, Stationary, one_by_one
from fastgnet_kernels.markov.renewal import Renewal
from fastgnet_kernels.markov.series import tails
from fastgnet_kernels.markov.unbounded import MatrixGeometric, Ramaswami
from fastgnet_kernels.memory import Array


def _solve_chain(chain: Chain, settings: Settings) -> Solution:
    attempt = find_g(chain, settings)
    return attempt.as_solution(chain, settings, attempt.G)


def solve(blocks: Array, settings: Settings) -> Solution:
    """G."""
    if blocks.ndim > 3:
        return one_by_one(
            lambda at: solve(blocks[at], settings), blocks.shape[:-3], blocks.shape[-2:], settings
        )
    try:
        return _solve_chain(Chain(blocks, settings.slack), settings)
    except Failure as failure:
        return Solution.failed(failure.fault, blocks.shape[1:])


def _levels(given: Array, boundary: Boundary, settings: Settings) -> Levels:
    chain = Chain(given, settings.slack)
    rates = Rates.of(given, chain)
    local0 = given[0] + given[1] if boundary.local is None else boundary.local
    rising0 = rates.blocks[2:] if boundary.rising is None else boundary.rising
    down1 = given[0] if boundary.falling is None else boundary.falling[0]
    moves, falls, rises = rates.flows()
    phases = stable_phases(moves, falls, rises)
    g = solved(_solve_chain(chain, settings))
    sums = tails(rates.blocks[1:], g)
    times = sojourn_times(sums[0], falls)
    weights, entering = sums[1:] @ times, tails(rising0, g) @ times
    bottom = unique_stationary(local0 + entering[0] @ down1)
    renewal = Renewal(weights.sum(0), moves, phases, falls, rises, sums[0] + rates.blocks[0], falls)
    if len(weights) == len(entering) == 1:
        return MatrixGeometric(bottom, bottom @ entering[0], renewal)
    return Ramaswami(bottom, bottom @ entering, weights, renewal)


def stationary(blocks: Array, boundary: Boundary, settings: Settings) -> Stationary:
    """The stationary distribution, by Ramaswami's formula."""
    return caught(lambda: _levels(blocks, boundary, settings))
