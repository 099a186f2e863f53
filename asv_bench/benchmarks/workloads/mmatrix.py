"""GTH factorisation and stationary vectors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from . import Contest, Program, Row, Workload


def _system(n: int) -> tuple[Any, Any]:
    """A random M-matrix. With its row sums as right-hand side, the solution is all ones."""
    rng = np.random.default_rng(n)
    return rng.random((n, n)), rng.random(n)


def _distance_from_one(x: Any) -> float:
    return float(np.abs(x - 1).max())


def _gth_solve(n: int) -> Program:
    off, sums = _system(n)
    factor = fg.mmatrix.factor
    return Program(lambda: factor(off, sums).solve(sums), _distance_from_one, flops=2 * n**3 / 3)


def _lapack_solve(n: int) -> dict[str, Program]:
    from scipy.linalg.lapack import dgesv

    off, sums = _system(n)
    a = np.asfortranarray(np.diag(off.sum(1) + sums) - off)
    return {"dgesv": Program(lambda: dgesv(a, sums)[2], _distance_from_one)}


def _stationary(n: int, solver: Any = None) -> Program:
    weights = np.random.default_rng(n).random((n, n))
    weights += weights.T
    degrees = weights.sum(1)
    chain, exact = weights / degrees[:, None], degrees / degrees.sum()
    run = partial(solver or fg.mmatrix.stationary, chain)
    return Program(run, lambda pi: _distance_from_one(pi / exact), flops=2 * n**3 / 3)


def _quantecon(n: int) -> dict[str, Program]:
    from quantecon import gth_solve

    return {"gth_solve": _stationary(n, gth_solve)}


_SOLVES = {
    n: Workload(f"mmatrix.solve.n{n}", partial(_gth_solve, n), n <= 256) for n in (16, 64, 256, 1024, 2048)
}
_VECTORS = {n: Workload(f"mmatrix.stationary.n{n}", partial(_stationary, n), n <= 256) for n in (256, 1024)}
WORKLOADS = [*_SOLVES.values(), *_VECTORS.values()]
ROWS = [
    Row(
        "GTH factor and solve, worst of n = 16 to 2048",
        "LAPACK dgesv",
        1.25,
        [Contest(workload, partial(_lapack_solve, n)) for n, workload in _SOLVES.items()],
        at_most=True,
        worst=True,
    ),
    *(
        Row(
            f"Stationary vector, n = {n}", "quantecon", target, [Contest(_VECTORS[n], partial(_quantecon, n))]
        )
        for n, target in ((256, 5), (1024, 10))
    ),
]
