"""Structured Markov chains: the test problems of the papers, and random ones.

A QBD is returned as ``(down, local, up)``, and a chain of M/G/1 type as an array of blocks.
"""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet._core.options import check_count, check_number

_Blocks = tuple[FloatArray, FloatArray, FloatArray]


def _with_diagonal(down: FloatArray, local: FloatArray, up: FloatArray) -> _Blocks:
    return down, local - np.diag((down + local + up).sum(1)), up


def qbd_two_phase(p: float = 0.1) -> _Blocks:
    """Example 1 of He, Meini and Rhee: one phase goes down, one goes up, and they swap at rates p and 2p."""
    p = check_number("p", p, 0, 0.5)
    return np.diag([1 - p, 0.0]), np.array([[0.0, p], [2 * p, 0.0]]), np.diag([0.0, 1 - 2 * p])


def qbd_teletraffic(
    sources: int = 512, load: float = 0.28, rate: float = 1 / 300, offered: float = 18.244
) -> _Blocks:
    """Example 2 of He, Meini and Rhee, uniformised: data served by the channels that 23 calls leave free.

    The arguments are the paper's M, ρ_d, r and a. The phases mix very slowly.
    """
    sources = check_count("sources", sources, 23)
    named = ("load", load), ("rate", rate), ("offered", offered)
    load, rate, offered = (check_number(name, value, 0, 1e100) for name, value in named)
    calls = np.arange(24.0)
    local = np.diag(offered * rate * (sources - calls[:-1]) / sources, 1) + np.diag(rate * calls[1:], -1)
    down, local, up = _with_diagonal(np.diag(192 * (1 - calls / 24)), local, 192 * load * np.eye(24))
    fastest = -local.diagonal().min()
    return down / fastest, np.eye(24) + local / fastest, up / fastest


def qbd_uniform(k: int = 16, delta: float = 0.1) -> _Blocks:
    """Example 3 of He, Meini and Rhee: equal off-diagonal entries, and a drift of -delta."""
    k = check_count("k", k, 2)
    delta = check_number("delta", delta, 0, 1)
    spread = (1 - np.eye(k)) * (1 - delta) / (3 * (k - 1))
    return spread + delta * np.eye(k), spread, spread.copy()


def qbd_ring() -> _Blocks:
    """Problem 1 of Bini, Latouche and Meini: 32 phases, with roots close to the unit circle on both sides."""
    up = np.roll(np.eye(32), 1, axis=1)
    up[-1, -1] = 0.001
    return _with_diagonal(np.roll(np.diag(np.repeat([1.2, 0.85], 16)), -1, axis=1), np.zeros((32, 32)), up)


def qbd_random_environment(scale: float = 0.99) -> _Blocks:
    """Problem 2 of the same paper: an M/M/1 queue in a cycle of eight environments, one overloaded."""
    scale = check_number("scale", scale, 0, 1e100)
    arrivals = scale * np.array([0.2, 0.2, 0.2, 0.2, 13, 1, 1, 0.2])
    return _with_diagonal(2 * np.eye(8), np.roll(np.eye(8), 1, axis=1), np.diag(arrivals))


def _random_stochastic(count: int, k: int, mixing: float, seed: int) -> FloatArray:
    k = check_count("k", k)
    mixing = check_number("mixing", mixing, 0, 1)
    blocks = np.random.default_rng(check_count("seed", seed, 0)).random((count, k, k))
    return mixing * blocks / blocks.sum(2, keepdims=True) + (1 - mixing) * np.eye(k)


def random_qbd(k: int, drift: float = -0.01, *, mixing: float = 1.0, seed: int = 0) -> _Blocks:
    """Three random stochastic blocks, weighted for `drift`, that change phase with probability `mixing`."""
    drift = check_number("drift", drift, -2 / 3, 2 / 3)
    down, local, up = _random_stochastic(3, k, mixing, seed)
    return (1 / 3 - drift / 2) * down, local / 3, (1 / 3 + drift / 2) * up


def random_mg1(k: int, count: int, load: float = 0.9, *, mixing: float = 1.0, seed: int = 0) -> FloatArray:
    """`count` random stochastic blocks, with a drift of ``load - 1``.

    The weights after the first fall geometrically, by a factor of 1e-12 in all. Each block changes phase with
    probability `mixing`.
    """
    count = check_count("count", count, 3)
    weights = np.append(0.0, np.geomspace(1.0, 1e-12, count - 1))
    mean = weights @ np.arange(count)
    load = check_number("load", load, 0, mean / weights.sum())
    weights *= load / mean
    weights[0] = 1 - weights.sum()
    return weights[:, None, None] * _random_stochastic(count, k, mixing, seed)
