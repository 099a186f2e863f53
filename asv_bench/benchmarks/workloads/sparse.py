"""Sparse G-networks: large random ones, and the slowly mixing grid, ring and tandem."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines import sparse as scipy_solvers
from . import Contest, Program, Row, Workload

_LARGE, _SMALL = 1_000_000, 20_000


@lru_cache(maxsize=1)
def _random(n: int) -> Any:
    return fg.examples.sparse_case("C", n)


def _residual(network: Any, q: Any) -> float:
    mu, p_plus, p_minus, plus, minus = network
    image = np.minimum((plus + (q * mu) @ p_plus) / (mu + minus + (q * mu) @ p_minus), 1)
    return float(np.abs(q / image - 1).max())


def _ours(build: Callable[[], Any], workers: int = 1) -> Program:
    network = build()
    state = fg.solve(*network)
    size = sum(p.data.nbytes + p.indices.nbytes for p in network[1:3])
    return Program(
        partial(fg.solve, *network, workers=workers),
        lambda state: _residual(network, state.q),
        iterations=lambda state: state.iterations,
        bytes_moved=size * state.iterations if state.method == "anderson" else 0.0,
    )


def _anderson() -> dict[str, Program]:
    network = _random(_LARGE)
    return {"anderson": Program(partial(scipy_solvers.anderson, *network), partial(_residual, network))}


def _vjp() -> Program:
    mu, p_plus, p_minus, *arrivals = _random(_SMALL)
    network, cotangent = fg.GNetwork(mu, p_plus, p_minus), np.random.default_rng(2).normal(size=_SMALL)
    state = network.solve(*arrivals)

    def error(gradients: Any) -> float:
        a = gradients.arrivals_plus
        product = (mu + state.lambda_minus) * a + mu * (p_minus @ (state.q * a) - p_plus @ a)
        return float(np.abs(product - cotangent).max() / np.abs(cotangent).max())

    return Program(partial(network.vjp, state, cotangent), error)


_MILLION = Workload("sparse.random.n1000000", partial(_ours, partial(_random, _LARGE)), quick=False)
_SHARED = Workload(f"{_MILLION.name}.workers2", partial(_ours, partial(_random, _LARGE), 2), quick=False)

WORKLOADS = [
    Workload(f"sparse.random.n{_SMALL}", partial(_ours, partial(_random, _SMALL))),
    _MILLION,
    _SHARED,
    Workload("sparse.grid.300x300", partial(_ours, partial(fg.examples.sparse_grid, 300)), quick=False),
    Workload("sparse.ring.n100000", partial(_ours, partial(fg.examples.sparse_ring, 100_000))),
    Workload("sparse.tandem.n100000", partial(_ours, partial(fg.examples.sparse_tandem, 100_000))),
    Workload(f"sparse.vjp.n{_SMALL}", _vjp),
]
ROWS = [
    Row(
        "Sparse, N = 10⁶, 10 links a queue, case C",
        "Anderson on scipy.sparse",
        5,
        [Contest(_MILLION, _anderson)],
    ),
    Row(
        "That one solve on two workers",
        "one worker",
        1,
        [Contest(_SHARED, lambda: {"solve": _MILLION.prepare()})],
    ),
]
