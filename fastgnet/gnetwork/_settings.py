"""The options of a solve, and what is said when it does not converge."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastgnet._core.arrays import first_true, in_member
from fastgnet._core.errors import ConvergenceError, with_throw_hint
from fastgnet._core.options import check_choice, check_count, check_flag, check_tol, check_workers
from fastgnet.gnetwork._state import SteadyState
from fastgnet_kernels.gnetwork import auto, workspace

_MAX_ITER = {
    "auto": auto.MAX_ITER,
    "fourneau": 100_000,
    "fixed_point": 1000,
    "newton_z": 1000,
    "newton": 1000,
    "anderson": 20_000,
    "feedforward": 1,
}


class Settings(NamedTuple):
    method: str
    tol: float
    max_iter: int
    # Whether `max_iter` is the caller's own.
    limited: bool
    trace: bool
    throw: bool
    workers: int


def check_settings(method: Any, tol: Any, max_iter: Any, trace: Any, throw: Any, workers: Any) -> Settings:
    method = check_choice("method", method, _MAX_ITER)
    return Settings(
        method,
        check_tol(tol),
        _MAX_ITER[method] if max_iter is None else check_count("max_iter", max_iter),
        max_iter is not None,
        check_flag("trace", trace),
        check_flag("throw", throw),
        check_workers(workers),
    )


def convergence_error(state: SteadyState, settings: Settings) -> ConvergenceError:
    failed = ~np.asarray(state.converged)
    member = first_true(failed)
    status = state._report(workspace.OUTCOME)[member] // workspace.METHODS
    if status == workspace.OUT_OF_STEPS:
        advice = "raise max_iter" + ("" if settings.method == "auto" else ", or use method='auto'")
    elif settings.method in ("anderson", "fourneau") and settings.tol > 1e-15:
        advice = "rounding stops sweeps short of tol on this network: use method='auto', or a larger tol"
    else:
        advice = "rounding stops further progress: use a larger tol"
    others = f" (and {failed.sum() - 1} more)" if failed.sum() > 1 else ""
    steps, residual, bound = (
        state._report(slot)[member]
        for slot in (workspace.ITERATIONS, workspace.RESIDUAL, workspace.ERROR_BOUND)
    )
    message = (
        f"{state.method} did not reach tol = {settings.tol:g}{in_member(member)}{others} "
        f"in {steps:.0f} iterations (residual {residual:.1e}, error bound {bound:.1e}); {advice}"
    )
    return with_throw_hint(ConvergenceError(message, state))
