"""Overflow traffic equations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines.overflow import algorithm_2
from . import Contest, Program, Row, Workload

# The (delta, epsilon) of the grid: from a quarter of the nodes overloaded to nearly all.
_POINTS = ((0.9, 0.2), (0.5, 0.5), (0.2, 0.9), (1.0, 1.0))


def _residual(network: Any, rates: Any) -> float:
    arrivals, mu, routing, overflow = network
    offered = arrivals + np.minimum(rates, mu) @ routing + np.maximum(rates - mu, 0) @ overflow
    return float(np.abs(offered - rates).max() / rates.max())


def _ours(build: Callable[[], Any], method: str = "auto") -> Program:
    network, solve = build(), fg.overflow.solve
    return Program(
        lambda: solve(*network, method=method),
        lambda flows: _residual(network, flows.rates),
        lambda flows: flows.iterations,
        bytes_moved=sum(getattr(matrix, "data", matrix).nbytes for matrix in network[2:]),
    )


def _numpy(build: Callable[[], Any]) -> dict[str, Program]:
    network = build()
    return {"Algorithm 2": Program(lambda: algorithm_2(*network), lambda out: _residual(network, out[0]))}


def _grid(m: int, point: tuple[float, float], sparse: bool = False) -> Callable[[], Any]:
    return lambda: fg.examples.overflow_grid(m, *point, sparse=sparse)


def _chain() -> Any:
    return fg.examples.overflow_chain(50)


def _smaller_grid(point: tuple[float, float]) -> dict[str, Program]:
    return {"m = 16": _ours(_grid(16, point, True))}


def _heat_map() -> Program:
    steps = np.linspace(0, 1, 101)
    network = fg.examples.overflow_grid(5, steps, steps[:, None])
    middle = fg.examples.overflow_grid(5, 0.5, 0.5)
    return Program(
        lambda: fg.overflow.solve(*network),
        lambda flows: _residual(middle, flows.rates[50, 50]),
        lambda flows: flows.iterations.mean(),
    )


def _name(stem: str, point: tuple[float, float]) -> str:
    return f"overflow.{stem}.delta{100 * point[0]:.0f}_epsilon{100 * point[1]:.0f}"


_DENSE = {point: Workload(_name("grid.m5", point), partial(_ours, _grid(5, point))) for point in _POINTS}
_SPARSE = {
    point: Workload(_name("sparse_grid.m50", point), partial(_ours, _grid(50, point, True)))
    for point in _POINTS
}
_CHAIN = Workload("overflow.chain.n50", partial(_ours, _chain))
WORKLOADS = [
    *_DENSE.values(),
    *_SPARSE.values(),
    _CHAIN,
    Workload("overflow.chain.n50.pivoting", partial(_ours, _chain, "pivoting")),
    Workload("overflow.heat_map.m5", _heat_map),
]
ROWS = [
    Row(
        "Overflow grid, m = 5",
        "Algorithm 2 in NumPy",
        20,
        [Contest(workload, partial(_numpy, _grid(5, point))) for point, workload in _DENSE.items()],
    ),
    Row(
        "Worst-case overflow chain, n = 50",
        "Algorithm 2 in NumPy",
        50,
        [Contest(_CHAIN, partial(_numpy, _chain))],
    ),
    Row(
        "Sparse overflow grid, m = 50 (10,000 nodes), worst of four",
        "m = 16",
        30,
        [Contest(workload, partial(_smaller_grid, point)) for point, workload in _SPARSE.items()],
        at_most=True,
        worst=True,
    ),
]
