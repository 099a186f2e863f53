"""The entry points for QBDs. Blocks are C-contiguous float64 arrays whose leading axes broadcast."""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov.chain import Chain
from fastgnet_kernels.markov.classes import killed_sojourn_times, stable_phases, unique_stationary
from fastgnet_kernels.markov.distribution import Levels, caught, solved
from fastgnet_kernels.markov.finite import finite_qbd
from fastgnet_kernels.markov.methods import find_g
from fastgnet_kernels.markov.records import (
    REDUCTIONS,
    Boundary,
    Cause,
    Failure,
    Fault,
    Settings,
    Solution,
    Stationary,
    member_of,
    one_by_one,
)
from fastgnet_kernels.markov.reduce import Blocks, reduce_one, reduce_stack
from fastgnet_kernels.markov.renewal import Renewal
from fastgnet_kernels.markov.unbounded import MatrixGeometric
from fastgnet_kernels.status import Status

# Larger members of a stack are solved one by one, so that Ctrl-C is seen between steps.
_MOST_STACKED_PHASES = 128


def _from_g(blocks: Blocks, settings: Settings) -> Solution:
    """Solve a QBD by a method that gives only G."""
    _, local, up = blocks
    chain = Chain(np.array(blocks), settings.slack)
    attempt = find_g(chain, settings)
    g = np.clip(np.nan_to_num(attempt.G), 0.0, 1.0)
    lost = np.zeros(chain.k) if chain.stochastic else np.maximum(1 - g.sum(1), 0.0)
    _, stays, rises = chain.blocks
    times = killed_sojourn_times(stays + rises @ g, chain.falls + chain.leaks + rises @ lost)[0] / chain.scale
    matrices = np.array([attempt.G, up @ times, local + up @ g, times])
    # A small residual can hide a large error. The default method costs less than these, so it is the judge.
    exact = reduce_one(blocks, Settings(slack=settings.slack))
    if exact.status > Status.OUT_OF_STEPS:
        return exact
    allowed = max(1e-9, 1e3 * settings.tol)
    if attempt.reached and not np.allclose(matrices[:2], exact.matrices[:2], allowed, allowed):
        attempt = attempt._replace(reached=False, fault=Fault(Status.OUT_OF_STEPS, Cause.DISAGREEMENT))
    return attempt.as_solution(chain, settings, matrices)


def solve(blocks: Blocks, settings: Settings) -> Solution:
    """G, R, U and the inverse of I - U, for the blocks down, local and up."""
    down, local, up = blocks
    k, reducing = down.shape[-1], settings.method in REDUCTIONS
    if down.ndim + local.ndim + up.ndim == 6:
        try:
            return reduce_one(blocks, settings) if reducing else _from_g(blocks, settings)
        except Failure as failure:
            return Solution.failed(failure.fault, (4, k, k))
    shape = np.broadcast_shapes(down.shape[:-2], local.shape[:-2], up.shape[:-2])
    if reducing and k <= _MOST_STACKED_PHASES and not settings.trace:
        return reduce_stack(blocks, shape, settings)

    def solve_member(at: tuple[int, ...]) -> Solution:
        return solve(
            (member_of(down, shape, at), member_of(local, shape, at), member_of(up, shape, at)), settings
        )

    return one_by_one(solve_member, shape, (4, k, k), settings)


def _levels(blocks: Blocks, boundary: Boundary, capacity: int | None, settings: Settings) -> Levels:
    down, local, up = blocks
    local0 = local + down if boundary.local is None else boundary.local
    up0 = up if boundary.rising is None else boundary.rising[0]
    down1 = down if boundary.falling is None else boundary.falling[0]
    if capacity is not None:
        return finite_qbd((down, local, up, local0, up0, down1), capacity)
    falls, rises, moves = down.sum(1), up.sum(1), down + local + up
    phases = stable_phases(moves, falls, rises)
    _, rate, within, times = solved(solve(blocks, settings))
    entering = up0 @ times
    bottom = unique_stationary(local0 + entering @ down1)
    renewal = Renewal(rate, moves, phases, falls, rises, within + down, falls)
    return MatrixGeometric(bottom, bottom @ entering, renewal)


def stationary(blocks: Blocks, boundary: Boundary, capacity: int | None, settings: Settings) -> Stationary:
    """The stationary distribution, up to the level `capacity` if there is one."""
    return caught(lambda: _levels(blocks, boundary, capacity, settings))
