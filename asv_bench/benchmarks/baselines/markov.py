"""Other libraries' solvers for structured Markov chains. Each entry returns G, or the level vectors.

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
