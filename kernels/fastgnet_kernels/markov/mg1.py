"""The entry points for chains of M/G/1 type. Blocks are C-contiguous float64, of shape (..., count, k, k)."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.markov.chain import Chain
from fastgnet_kernels.markov.methods import find_g
from fastgnet_kernels.markov.packing import Chains, trimmed
from fastgnet_kernels.markov.records import (
    Boundary,
    Failure,
    Settings,
    Solution,
    Stationary,
    one_by_one,
    spread,
)
from fastgnet_kernels.markov.routes import unbounded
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


def stationary(blocks: Array, boundary: Boundary, settings: Settings) -> Stationary:
    """The stationary distribution, by Ramaswami's formula."""
    blocks = trimmed(blocks)
    if not boundary.is_default:
        boundary = boundary.completed(
            lambda: blocks[..., :2, :, :].sum(-3), blocks[..., 2:, :, :], blocks[..., :1, :, :]
        )
    chains = Chains((blocks,), boundary, settings)

    def find(series: Any) -> Solution:
        return solve(spread(blocks, chains.shape, 3) if series is None else series, settings)

    return unbounded(chains, settings, find)
