"""Gradients of a loss through the steady state, by the adjoint method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgnet._core.arrays import FloatArray, first_true, in_member, list_briefly, require_finite
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.graphs import trapped_states
from fastgnet.gnetwork import _model
from fastgnet.gnetwork._dense import step_seconds
from fastgnet.gnetwork._state import SteadyState
from fastgnet_kernels.gnetwork import gradient, workspace
from fastgnet_kernels.gnetwork.lanes import gradient as lanes_gradient
from fastgnet_kernels.gnetwork.lanes import solve as lanes
from fastgnet_kernels.interrupt import interruptible
from fastgnet_kernels.vector import LANES
from fastgnet_kernels.workers import run_slices

_INPUTS = ("mu", "p_plus", "p_minus", "state", "cotangent")
# From this order a few products with J cost less than its factors.
_KRYLOV_ORDER = 300
# BLAS multiplies this many narrow rows where they lie. It would first copy more, which takes as long again.
_CHUNK = 512


@dataclass(frozen=True, repr=False)
class Gradients:
    """The derivatives of a loss, each summed over the batch members that share that input.

    Attributes:
        w_plus: With respect to the weights ``mu[i] * p_plus[i, j]``.
        w_minus: With respect to the weights ``mu[i] * p_minus[i, j]``.
        mu: With respect to the service rates, with the weights held fixed.
        arrivals_plus: With respect to Λ⁺; a vector even if a scalar was given.
        arrivals_minus: With respect to Λ⁻; likewise.
    """

    w_plus: Any
    w_minus: Any
    mu: FloatArray
    arrivals_plus: FloatArray
    arrivals_minus: FloatArray

    def __repr__(self) -> str:
        return f"Gradients(weights={self.w_plus.shape}, arrivals={self.arrivals_plus.shape})"


def _group(vectors: FloatArray, leading: tuple[int, ...]) -> FloatArray:
    """Arrange a batch of vectors as (*leading, the members that share each place, n)."""
    batch, n = vectors.shape[:-1], vectors.shape[-1]
    if not leading:
        return vectors.reshape(-1, n)
    padded = (1,) * (len(batch) - len(leading)) + leading
    shared = [axis for axis, size in enumerate(padded) if size != batch[axis]]
    moved = np.moveaxis(vectors, shared, range(len(batch) - len(shared), len(batch)))
    return moved.reshape(*leading, math.prod(batch[axis] for axis in shared), n)


def sum_to(vectors: FloatArray, leading: tuple[int, ...]) -> FloatArray:
    if vectors.shape[:-1] == leading:
        return vectors
    grouped = _group(vectors, leading)
    return np.ones(grouped.shape[-2]) @ grouped


def _sum_outer(q: FloatArray, adjoint: FloatArray, leading: tuple[int, ...]) -> FloatArray:
    if q.shape[:-1] == leading:
        return q[..., None] * adjoint[..., None, :]
    q, adjoint = _group(q, leading), _group(adjoint, leading)
    whole, n = len(q) - len(q) % _CHUNK, q.shape[-1]
    if leading or whole < 2 * _CHUNK or n > lanes.LARGEST_ORDER:
        return q.swapaxes(-1, -2) @ adjoint
    chunks = q[:whole].reshape(-1, _CHUNK, n).swapaxes(1, 2) @ adjoint[:whole].reshape(-1, _CHUNK, n)
    return chunks.sum(0) + q[whole:].T @ adjoint[whole:]


def krylov_adjoint(
    send: Callable[[FloatArray], FloatArray], free: Any, target: FloatArray
) -> FloatArray | None:
    """Solve a - send(a) = target on the free queues by GMRES; None unless the error is near rounding."""
    from scipy.sparse.linalg import LinearOperator, gmres

    size = np.abs(target[free]).max(initial=0.0)
    if size == 0:
        return np.zeros(len(target))
    operator = LinearOperator((len(target),) * 2, lambda a: a - free * send(a), dtype=np.float64)
    adjoint = None
    for tolerance in (1e-14, 1e-12):
        adjoint, failed = gmres(
            operator, free * target / size, adjoint, rtol=tolerance, restart=30, maxiter=2
        )
        if not failed:
            # Rounding in the products grows as much as the answer does.
            return adjoint * size if np.abs(adjoint).max() < 1e4 else None
    return None


def _solve_by_krylov(
    problem: gradient.Adjoints, arrays: tuple[FloatArray, ...], shape: tuple[int, ...]
) -> None:
    n = problem.n
    cores = [(n,), (n, n), (n, n), (n,), (n,), (n,)]
    spread = [np.broadcast_to(array, shape + core) for array, core in zip(arrays, cores, strict=True)]
    for number, member in enumerate(np.ndindex(shape)):
        mu, p_plus, p_minus, q, lambda_minus, cotangent = (array[member] for array in spread)
        drain = mu + lambda_minus

        def send(
            a: FloatArray, p_plus: Any = p_plus, p_minus: Any = p_minus, q: Any = q, share: Any = mu / drain
        ) -> Any:
            return share * (p_plus @ a - p_minus @ (q * a))

        adjoint = krylov_adjoint(send, q < 1, cotangent / drain)
        if adjoint is not None:
            place = slice(number * n, number * n + n)
            problem.to_plus[place], problem.to_minus[place], problem.solved[number] = (
                adjoint,
                -q * adjoint,
                True,
            )


def no_gradient(p_plus: Any, q: FloatArray, lambda_minus: FloatArray, member: Any) -> InvalidModelError:
    free, place = q < 1, in_member(member)
    kept = np.asarray(p_plus @ free.astype(float))
    trapped = trapped_states(p_plus, ~free | (kept < 1 - 1e-14) | (lambda_minus > 0))
    if not len(trapped):
        return InvalidModelError(f"the gradient overflows{place}: rescale the cotangent or the rates")
    return InvalidModelError(
        f"there is no gradient{place}: queues {list_briefly(trapped)} are empty, and no "
        "customer could leave them, so the smallest arrival rate would saturate one"
    )


def vjp(
    model: _model.Model, weight_axes: _model.WeightAxes, state: SteadyState, given: Any, workers: int
) -> Gradients:
    n, q = model.mu.shape[-1], state.q
    cotangent = _model.as_vectors("cotangent", given, n)
    shapes = (model.mu.shape, model.p_plus.shape, model.p_minus.shape, q.shape, cotangent.shape)
    shape, layout = _model.broadcast_layout(_INPUTS, shapes)
    if shape != q.shape[:-1]:
        raise InvalidModelError(
            f"cotangent has shape {cotangent.shape}: it must broadcast to that of q, {q.shape}"
        )
    count, arrays = math.prod(shape), (*model, q, state.lambda_minus, cotangent)
    to_plus, to_minus, solved = np.empty(q.shape), np.empty(q.shape), np.zeros(count, dtype=bool)
    inputs = (*(array.ravel() for array in arrays), layout, to_plus.ravel(), to_minus.ravel(), solved, n)

    if shape and n <= lanes.LARGEST_ORDER:
        run_slices(
            lambda first, stop: lanes_gradient.adjoint_members(
                inputs, np.empty(lanes.work_length(n)), first, stop
            ),
            count,
            seconds_each=1e-9 * n * n + 3e-8,
            workers=workers,
            multiple=LANES,
        )
    elif n >= _KRYLOV_ORDER:
        require_finite("cotangent", cotangent, 1)
        _solve_by_krylov(gradient.Adjoints._make(inputs), arrays, shape)
    if not solved.all():
        factor_members = interruptible(gradient.adjoint_members, step_seconds(n, 1))
        run_slices(
            lambda first, stop: factor_members(inputs, np.empty(workspace.work_length(n, 1)), first, stop),
            count,
            seconds_each=step_seconds(n, 1),
            workers=workers,
        )
        if not solved.all():
            require_finite("cotangent", cotangent, 1)
            member = first_true(~solved.reshape(shape))
            p_plus = np.broadcast_to(model.p_plus, (*shape, n, n))[member]
            raise no_gradient(p_plus, q[member], state.lambda_minus[member], member)

    (plus, minus), (plus_axes, minus_axes) = weight_axes, state._details.arrival_axes
    return Gradients(
        _sum_outer(q, to_plus, plus),
        _sum_outer(q, to_minus, minus),
        sum_to(to_minus, model.mu.shape[:-1]).copy(),
        sum_to(to_plus, plus_axes),
        sum_to(to_minus, minus_axes),
    )
