"""Other libraries' solvers for structured Markov chains, and what a NumPy user would write.

Only pure Python functions of line-solver are called: its other parts download programs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Solvers = dict[str, Callable[[], Any]]


def qbd_peers(down: Any, local: Any, up: Any) -> Solvers:
    """Each computes G and R from blocks in discrete time, already in the form that it takes."""
    from line_solver.lib.thirdparty.butools.mam import QBDFundamentalMatrices
    from line_solver.lib.thirdparty.smc import qbd_cr
    from most_queue.theory.matrix.qbd import logarithmic_reduction_g

    matrices = [np.matrix(block) for block in (down, local, up)]
    generator = local - np.eye(len(local))

    def most_queue() -> Any:
        g = logarithmic_reduction_g(up, generator, down)
        np.linalg.solve(-(generator + up @ g).T, up.T)
        return g

    return {
        "qbd_cr": lambda: qbd_cr(down, local, up)["G"],
        "QBDFundamentalMatrices": lambda: QBDFundamentalMatrices(*matrices, "GR")[0],
        "most-queue": most_queue,
    }


def mg1_peers(blocks: Any) -> Solvers:
    from line_solver.lib.thirdparty.smc import mg1_cr, mg1_fi

    row = np.hstack(list(blocks))
    return {"mg1_cr": lambda: mg1_cr(row), "mg1_fi": lambda: mg1_fi(row, mode="ShiftU-Based")}


def mg1_distribution_peers(blocks: Any, levels: int) -> Solvers:
    """A move below level 0 stays there."""
    from line_solver.lib.thirdparty.butools.mam import MG1StationaryDistr

    repeating = [np.matrix(block) for block in blocks]
    boundary = [repeating[0] + repeating[1], *repeating[2:]]
    return {"MG1StationaryDistr": lambda: MG1StationaryDistr(repeating, boundary, K=levels)}


def mean_level(down: Any, local: Any, up: Any) -> Any:
    """Cyclic reduction and the matrix-geometric formula in NumPy, for one QBD or a stack."""
    eye = np.eye(down.shape[-1])
    falls, middle, rises, top = down, eye - local, up, eye - local
    while abs(rises).max() > 1e-14:
        inverse = np.linalg.inv(middle)
        falling, rising = falls @ inverse, rises @ inverse
        across = rising @ falls
        falls, middle, rises, top = (
            falling @ falls,
            middle - falling @ rises - across,
            rising @ rises,
            top - across,
        )
    rate = up @ np.linalg.inv(top)
    total = np.linalg.inv(eye - rate)
    system = local + down + rate @ down - eye
    system[..., 0] = total.sum(-1)
    return (np.linalg.inv(system)[..., :1, :] @ rate @ total @ total).sum((-1, -2))


def finite_mean(down: Any, local: Any, up: Any, capacity: int) -> Any:
    """Censor the levels one by one from the top."""
    from quantecon import gth_solve

    eye, rates, stay = np.eye(len(down)), [], local + up
    for _ in range(capacity):
        rates.append(up @ np.linalg.inv(eye - stay))
        stay = local + rates[-1] @ down
    vectors = [gth_solve(stay + down)]
    for rate in reversed(rates):
        vectors.append(vectors[-1] @ rate)
    masses = np.sum(vectors, axis=1)
    return masses @ np.arange(capacity + 1) / masses.sum()


def bulk_rate_matrix(blocks: Any) -> Any:
    """The textbook iteration for R, where the last block is the identity and those before it are zero."""
    inverse, rate = np.linalg.inv(-blocks[1]), 0 * blocks[0]
    while True:
        rate, last = (blocks[0] + np.linalg.matrix_power(rate, len(blocks) - 1)) @ inverse, rate
        if abs(rate - last).max() < 1e-15:
            return rate
