"""QBDs and chains of M/G/1 type."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines import markov as peers
from . import Contest, Program, Row, Workload

_STEPS = attrgetter("iterations")
_LEVELS = 1000
_POINTWISE = "pointwise_cyclic_reduction"


def _error_of_g(blocks: Any) -> Callable[[Any], float]:
    """The residual, or the distance from a stochastic matrix: together they pin down a recurrent G."""

    def error(answer: Any) -> float:
        g = np.asarray(getattr(answer, "G", answer))
        value = np.zeros_like(g)
        for block in blocks[::-1]:
            value = block + value @ g
        return float(max(np.abs(value - g).sum(-1).max(), np.abs(g.sum(-1) - 1).max()))

    return error


def _rivals(solvers: peers.Solvers, error: Callable[[Any], float]) -> dict[str, Program]:
    return {name: Program(solver, error) for name, solver in solvers.items()}


def _qbd(build: Callable[[], Any]) -> Program:
    blocks = build()
    run = partial(fg.qbd.solve, *blocks)
    # A step is an inverse and six products.
    flops = 14.0 * blocks[0].shape[-1] ** 3 * np.sum(run().iterations)
    return Program(run, _error_of_g(blocks), lambda solution: np.max(solution.iterations), flops=flops)


def _random_qbd(k: int) -> Any:
    return fg.examples.random_qbd(k)


def _qbd_rivals(k: int) -> dict[str, Program]:
    blocks = _random_qbd(k)
    return _rivals(peers.qbd_peers(*blocks), _error_of_g(blocks))


def _sweep() -> Any:
    down, local, up = fg.examples.random_qbd(4, 0.0)
    drifts = np.linspace(0.01, 0.5, 1000)[:, None, None]
    return down * (1 + 1.5 * drifts), local, up * (1 - 1.5 * drifts)


def _finite_buffer() -> Program:
    blocks = fg.examples.random_qbd(16, 0.01)
    run = partial(fg.qbd.stationary, *blocks, capacity=100_000)
    # An overloaded buffer turns away exactly its drift.
    return Program(run, lambda found: abs(found.vector(100_000) @ blocks[2].sum(1) / 0.01 - 1))


def _mg1(method: str, k: int, count: int, load: float, mixing: float) -> Program:
    blocks = fg.examples.random_mg1(k, count, load, mixing=mixing)
    return Program(partial(fg.mg1.solve, blocks, method=method), _error_of_g(blocks), _STEPS)


def _mg1_rivals(method: str, k: int, count: int, load: float, mixing: float) -> dict[str, Program]:
    blocks = fg.examples.random_mg1(k, count, load, mixing=mixing)
    solvers = peers.mg1_peers(blocks)
    return _rivals(solvers if method == "auto" else {"mg1_cr": solvers["mg1_cr"]}, _error_of_g(blocks))


def _mg1_contests(method: str, k: int, count: int, mixing: float) -> list[Contest]:
    label = f"mg1.{method.split('_')[0]}.k{k}.{'fast' if mixing == 1 else 'slow'}"
    cases = {f"{label}.load{round(100 * load)}": (method, k, count, load, mixing) for load in (0.9, 0.99)}
    return [
        Contest(Workload(name, partial(_mg1, *case)), partial(_mg1_rivals, *case))
        for name, case in cases.items()
    ]


def _error_of_levels(blocks: Any) -> Callable[[Any], float]:
    """How far level 0 is from turning away exactly the drift, and level 1 from balance."""

    def error(answer: Any) -> float:
        vectors = np.asarray(answer).reshape(-1, blocks.shape[1])
        inflow = vectors[0] @ blocks[2] + vectors[1] @ blocks[1] + vectors[2] @ blocks[0]
        return float(
            max(abs(vectors[0] @ blocks[0].sum(1) / 0.01 - 1), np.abs(inflow / vectors[1] - 1).max())
        )

    return error


def _levels() -> Program:
    blocks, levels = fg.examples.random_mg1(16, 256, 0.99), np.arange(_LEVELS)
    return Program(
        lambda: fg.mg1.stationary(blocks).vector(levels),
        _error_of_levels(blocks),
        flops=2.0 * _LEVELS * blocks.size,
    )


def _levels_rivals() -> dict[str, Program]:
    blocks = fg.examples.random_mg1(16, 256, 0.99)
    return _rivals(peers.mg1_distribution_peers(blocks, _LEVELS), _error_of_levels(blocks))


_SIZES = ((4, 64), (16, 256))
ROWS = [
    *(
        Row(
            f"QBD G and R, k = {k}",
            "the fastest peer",
            target,
            [
                Contest(
                    Workload(f"qbd.solve.k{k}", partial(_qbd, partial(_random_qbd, k))),
                    partial(_qbd_rivals, k),
                )
            ],
        )
        for k, target in ((4, 15), (16, 10), (64, 3), (256, 1.8))
    ),
    *(
        Row(
            f"Pointwise cyclic reduction, k = {k}, {count} blocks",
            "mg1_cr",
            15,
            _mg1_contests(_POINTWISE, k, count, 1),
        )
        for k, count in _SIZES
    ),
    *(
        Row(
            f"M/G/1 auto, k = {k}, {count} blocks, {pace} mixing",
            "the fastest peer",
            5,
            _mg1_contests("auto", k, count, mixing),
        )
        for k, count in _SIZES
        for pace, mixing in (("fast", 1), ("slow", 0.01))
    ),
    Row(
        f"{_LEVELS} levels of the M/G/1 distribution, k = 16",
        "MG1StationaryDistr",
        50,
        [Contest(Workload("mg1.stationary.k16", _levels), _levels_rivals)],
    ),
]
WORKLOADS = [
    *(contest.ours for row in ROWS for contest in row.contests),
    Workload("qbd.solve.teletraffic", partial(_qbd, lambda: fg.examples.qbd_teletraffic())),
    Workload("qbd.solve.sweep", partial(_qbd, _sweep)),
    Workload("qbd.stationary.finite", _finite_buffer),
]
