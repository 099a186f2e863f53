"""`fastgnet.solve`, and the short way that one small network takes through it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import empty, ndarray
from numpy.typing import ArrayLike

from fastgnet._core.sparse import holds_sparse
from fastgnet.gnetwork import _dense, _model, _sparse
from fastgnet.gnetwork._settings import check_settings
from fastgnet.gnetwork._state import Details, SteadyState
from fastgnet_kernels.gnetwork.single import LARGEST_HARD_ORDER, LARGEST_ORDER, finish_small, solve_small
from fastgnet_kernels.gnetwork.workspace import CONVERGED, HARD, REPORT

# Defaults are recognised by identity, the quickest test. An equal object merely takes the longer way.
AUTO, ONE = "auto", 1
_PLAIN = Details()
_ZERO = np.zeros(1)
_SCALARS = (float, int, np.float64)


def _as_vector(value: Any) -> Any:
    """A scalar as an array. Anything else becomes None, which no kernel accepts."""
    if type(value) not in _SCALARS or not 0 <= value < 1e300:
        return None
    return _ZERO if value == 0 else np.array([float(value)])


def try_small(
    mu: Any,
    p_plus: Any,
    p_minus: Any,
    arrivals_plus: Any,
    arrivals_minus: Any,
    q0: Any,
    tol: Any,
    origin: float | None,
) -> SteadyState | None:
    """Solve with no set-up. None if the input needs conversion or anything is amiss."""
    if not (type(p_plus) is ndarray is type(p_minus) and p_plus.ndim == 2 and type(tol) is float):
        return None
    n = len(p_plus)
    # Once Numba has seen an unaligned array, its dispatch overlooks byte order.
    if n > LARGEST_ORDER or not (p_plus.dtype.isnative and p_minus.dtype.isnative):
        return None
    if not (type(arrivals_plus) is ndarray and arrivals_plus.dtype.isnative):
        arrivals_plus = _as_vector(arrivals_plus)
    elif arrivals_plus.ndim != 1:
        return None
    if not (type(mu) is ndarray and mu.dtype.isnative):
        mu = _as_vector(mu)
    if not (type(arrivals_minus) is ndarray and arrivals_minus.dtype.isnative):
        arrivals_minus = _as_vector(arrivals_minus)
    out = empty(6 * n + REPORT)
    if q0 is not None:
        if type(q0) is not ndarray or q0.shape != (n,) or q0.dtype is not out.dtype:
            return None
        out[:n] = q0
    status = solve_small(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, out, tol, q0 is not None)
    if status == HARD and n <= LARGEST_HARD_ORDER:
        status = finish_small(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, out, tol)
    return SteadyState(out, n, _PLAIN, origin) if status == CONVERGED else None


def solve(
    mu: ArrayLike,
    p_plus: ArrayLike,
    p_minus: ArrayLike,
    arrivals_plus: ArrayLike,
    arrivals_minus: ArrayLike = 0.0,
    *,
    q0: ArrayLike | None = None,
    method: str = "auto",
    tol: float = 1e-13,
    max_iter: int | None = None,
    trace: bool = False,
    throw: bool = True,
    workers: int = 1,
) -> SteadyState:
    """The steady state of a G-network (Gelenbe, 1991).

    Solves q = min(1, λ⁺ / (μ + λ⁻)), where λ⁺ = Λ⁺ + (q μ) P⁺ and λ⁻ = Λ⁻ + (q μ) P⁻. Leading axes of all
    arrays broadcast, and a scalar stands for a constant vector. An overloaded network is no error:
    q is 1 at its saturated queues. The routing may be in any `scipy.sparse` format.

    Args:
        mu: Service rates μ, one a queue.
        p_plus: ``p_plus[i, j]`` is the probability that a customer served at i joins j.
        p_minus: The probability that it cancels a customer at j instead. Rows of
            ``p_plus + p_minus`` sum to at most 1; the rest leave.
        arrivals_plus: Rates Λ⁺ of customers from outside.
        arrivals_minus: Rates Λ⁻ of negative customers from outside.
        q0: A first guess, such as the q of a nearby network. Fourneau's method and the direct pass
            have no use for one.
        method: ``"auto"``, ``"fourneau"``, ``"fixed_point"``, ``"newton_z"``, ``"newton"``,
            ``"anderson"`` or ``"feedforward"``.
        tol: The error allowed in each q, relative to its size.
        max_iter: The most iterations; by default enough for the method.
        trace: Keep the error measure of each step.
        throw: If false, return an unconverged state instead of raising.
        workers: Threads to use; -1 for all cores. The answer does not depend on it.

    Raises:
        InvalidModelError: The input is no G-network, or an option is bad.
        ConvergenceError: `tol` was not reached.
    """
    if method is AUTO and max_iter is None and trace is False and throw is True and workers is ONE:
        state = try_small(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, q0, tol, None)
        if state is not None:
            return state
    settings = check_settings(method, tol, max_iter, trace, throw, workers)
    if holds_sparse(p_plus) or holds_sparse(p_minus):
        sparse = _sparse.from_matrices(mu, p_plus, p_minus, weights=False, copy=False)
        return _sparse.solve(sparse, arrivals_plus, arrivals_minus, q0, settings, None)
    model = _model.from_probabilities(mu, p_plus, p_minus, copy=False)
    return _dense.solve(model, arrivals_plus, arrivals_minus, q0, settings, None)
