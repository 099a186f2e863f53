"""Other libraries' solvers for queues. Each gets its input in the form that it takes.

Only pure Python functions of line-solver are called: its other parts download programs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Solvers = dict[str, Callable[[], Any]]


def map_map_1(arrivals: Any, service: Any, times: Any) -> Solvers:
    """The distribution function of the delay at these times, or without them its mean."""
    from line_solver.lib.thirdparty.butools.queues import MAPMAP1
    from scipy.linalg import expm

    matrices = [np.matrix(block) for block in (*arrivals, *service)]

    def cdf() -> Any:
        start, rates = map(np.asarray, MAPMAP1(*matrices, "stDistrME"))
        return 1 - (start @ expm(times[:, None, None] * rates)).sum((1, 2))

    return {"BuTools": (lambda: MAPMAP1(*matrices, "stMoms", 1)) if times is None else cdf}


def _mean_wait(calculator: Any, sources: Any, servers: Any) -> float:
    calculator.set_sources(sources)
    calculator.set_servers(servers)
    return calculator.get_w(1)[0]


def map_ph_c(arrivals: Any, service: Any, servers: int) -> Solvers:
    """The mean wait."""
    from line_solver.api.qsys import qsys_mapmc
    from line_solver.api.qsys.mapphc import qsys_mapphc
    from most_queue.random.map_ph import MAPParams, PHParams
    from most_queue.theory.matrix.map_mmc import MapMMcCalc
    from most_queue.theory.matrix.map_phc import MapPhCCalc

    sources, (alpha, t) = MAPParams(*arrivals), service

    def line_solver() -> float:
        try:
            return qsys_mapphc(*arrivals, alpha, t, servers, num_w_moms=1).meanWaitingTime
        except ValueError:
            # Its reduction can overflow, which counts as a wrong answer.
            return np.nan

    solvers = {
        "line-solver": line_solver,
        "most-queue": lambda: _mean_wait(MapPhCCalc(servers), sources, PHParams(alpha, t)),
    }
    if len(t) == 1:
        solvers["line-solver MAP/M/c"] = lambda: qsys_mapmc(*arrivals, -t.item(), servers).meanWaitingTime
        solvers["most-queue MAP/M/c"] = lambda: _mean_wait(MapMMcCalc(servers), sources, -t.item())
    return solvers


def map_g_1(arrivals: Any, mean: float, shape: float | None) -> Solvers:
    """The mean wait with a gamma service, or without a shape a fixed one."""
    from line_solver import Det, Gamma
    from line_solver.api.qsys.mmapgk1 import qsys_mmapgk1

    service = Det(mean) if shape is None else Gamma(shape, mean / shape)
    return {
        "line-solver": lambda: qsys_mmapgk1([*arrivals, arrivals[1]], [service], num_w_moms=1).meanWaitingTime
    }


def bmap_ph_1(blocks: Any, service: Any) -> Solvers:
    """The mean wait."""
    from most_queue.random.map_ph import BMAPParams, PHParams
    from most_queue.theory.calc_params import CalcParams
    from most_queue.theory.matrix.bmap_ph1 import BmapPh1Calc

    # It solves a dense truncated chain, by default of thousands of levels. So it starts with 64.
    options = CalcParams(p_num=16, tolerance=1e-11)
    return {"most-queue": lambda: _mean_wait(BmapPh1Calc(options), BMAPParams(blocks), PHParams(*service))}


def level_dependent(levels: Any) -> Solvers:
    """The mean level, from down, local and up of each."""
    from line_solver.api.mam.ldqbd import ldqbd

    down, local, up = map(list, zip(*levels, strict=True))
    local[-1] = local[-1] + up[-1]
    return {"line-solver": lambda: np.ravel(ldqbd(up[:-1], local, down[1:]).pi) @ np.arange(len(levels))}
