"""GTH factorisation and stationary vectors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines.mmatrix import superlu_stationary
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


def _tandem(side: int, solver: Any = None) -> Program:
    """Two queues in series, each of capacity side - 1. The error is that of the balance of each state."""
    from scipy import sparse

    eye, more = sparse.eye_array(side), sparse.eye_array(side, k=1)
    rates = (
        0.95 * sparse.kron(more, eye) + sparse.kron(more.T, more) + 1.02 * sparse.kron(eye, more.T)
    ).tocsr()
    generator = rates - sparse.diags_array(rates.sum(1))
    return Program(
        partial(solver or fg.mmatrix.stationary, generator),
        lambda pi: max(float(np.abs(pi @ generator).max() / pi.max()), abs(pi.sum() - 1)),
    )


def _superlu(side: int) -> dict[str, Program]:
    return {"splu": _tandem(side, superlu_stationary)}


def _stack() -> Program:
    weights = np.random.default_rng(0).random((2000, 6, 6))
    weights += weights.swapaxes(1, 2)
    degrees = weights.sum(2)
    run, exact = (
        partial(fg.mmatrix.stationary, weights / degrees[..., None]),
        degrees / degrees.sum(1)[:, None],
    )
    return Program(run, lambda pi: _distance_from_one(pi / exact))


_SOLVES = {
    n: Workload(f"mmatrix.solve.n{n}", partial(_gth_solve, n), n <= 256) for n in (16, 64, 256, 1024, 2048)
}
_VECTORS = {
    n: Workload(f"mmatrix.stationary.n{n}", partial(_stationary, n), n <= 256) for n in (4, 16, 256, 1024)
}
_TANDEMS = {
    side: Workload(f"mmatrix.sparse.n{side**2}", partial(_tandem, side), side < 100) for side in (40, 300)
}
WORKLOADS = [
    *_SOLVES.values(),
    *_VECTORS.values(),
    *_TANDEMS.values(),
    Workload("mmatrix.stationary.stack", _stack),
]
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
        for n, target in ((4, 0.8), (16, 0.8), (256, 5), (1024, 10))
    ),
    *(
        Row(f"Sparse chain of {side**2:,} states", "SuperLU", 1, [Contest(workload, partial(_superlu, side))])
        for side, workload in _TANDEMS.items()
    ),
]
