"""What follows from the linear system at a solution: gradients, and the spectral radius of T′."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray, batch_shape, require_finite
from fastgnet._core.errors import ConvergenceError, InvalidModelError
from fastgnet._core.graphs import communicating_classes
from fastgnet.gnetwork import _gradient, _model
from fastgnet.gnetwork._model import Shape
from fastgnet.gnetwork._sparse.iterate import traps
from fastgnet.gnetwork._sparse.linear import ENOUGH, System
from fastgnet.gnetwork._sparse.links import Links, in_slices
from fastgnet.gnetwork._sparse.model import SparseModel
from fastgnet.gnetwork._sparse.routing import Mask, Routing
from fastgnet.gnetwork._state import SteadyState
from fastgnet_kernels.gnetwork.sparse import links as kernels

_MOST_REFINEMENTS = 12


def _columns_system(
    routing: Routing, free: Mask, killed: FloatArray, weight: FloatArray, flow: FloatArray
) -> System:
    system = System(routing, 1, columns=True)
    # Level 0 can miss a slow part of the error, and here no residual is precise enough to reveal that.
    system.level = 1
    system.set(free, killed, weight, np.where(flow > 0, flow, flow[flow > 0].min(initial=1.0)))
    return system


def _refined(system: System, b: FloatArray) -> FloatArray:
    """x in K x = b, to near rounding relative to its largest entry."""
    x, scale, last = np.zeros(len(b)), np.ones(len(b)), np.inf
    for _ in range(_MOST_REFINEMENTS):
        change, left = system.solve_well(b - sum(system.parts(x)), scale, 1e-15 if system.exact else 1e-8)
        x += change
        step, size = np.abs(change).max(), np.abs(x).max()
        accurate = system.exact and left <= 1e-14
        if not size < np.inf or accurate or (left <= ENOUGH and step <= 1e-10 * size):
            return x
        if step > 0.5 * last and not system.strengthen():
            break
        last = step
    raise ConvergenceError("the linear system of this state is too close to singular for a sparse solve")


def _adjoint(
    routing: Routing, mu: FloatArray, q: FloatArray, killing: FloatArray, cotangent: FloatArray
) -> FloatArray:
    """Not finite where there is none."""
    free, drain = q < 1, mu + killing
    if len(traps(routing, ~free | (killing > 0))[0]):
        return np.full(len(q), np.nan)
    adjoint = _gradient.krylov_adjoint(
        lambda a: mu / drain * (routing.plus.times(a) - routing.minus.times(q * a)), free, cotangent / drain
    )
    if adjoint is None:
        adjoint = _refined(_columns_system(routing, free, killing / mu, q, q * mu), cotangent / mu)
    return adjoint


def _on_pattern(model: SparseModel, side: int, leading: Shape, fill: Any) -> Any:
    """Matrices like the stored ones, whose values ``fill(links, place)`` overwrites."""

    def convert(links: Links, place: Shape) -> Any:
        matrix = links.matrix()
        fill(
            Links(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data),
            place,
        )
        return matrix

    return model.matrices(side, leading, convert)[()]


def _restrict(model: SparseModel, side: int, gradient: FloatArray) -> Any:
    """The stored pattern's part of a small network's full gradient."""

    def fill(links: Links, place: Shape) -> None:
        links.values[:] = gradient[place][links.by_row(np.arange(gradient.shape[-1])), links.columns]

    return gradient if model.was_dense[side] else _on_pattern(model, side, gradient.shape[:-2], fill)


def _weight_gradient(
    model: SparseModel, side: int, leading: Shape, q: FloatArray, adjoint: FloatArray
) -> Any:
    left, right = (_gradient._group(vectors, leading).swapaxes(-1, -2) for vectors in (q, adjoint))
    if model.was_dense[side]:
        return left @ right.swapaxes(-1, -2)

    def fill(links: Links, place: Shape) -> None:
        vectors = np.ascontiguousarray(left[place]), np.ascontiguousarray(right[place])
        work = len(links.values) * (1 + left.shape[-1] // 8)
        in_slices(kernels.outer_on_pattern, q.shape[-1], work, tuple(links), *vectors)

    return _on_pattern(model, side, leading, fill)


def vjp(
    model: SparseModel, axes: _model.WeightAxes, state: SteadyState, given: Any, workers: int
) -> _gradient.Gradients:
    if model.small is not None:
        full = _gradient.vjp(model.small, axes, state, given, workers)
        return dataclasses.replace(
            full, w_plus=_restrict(model, 0, full.w_plus), w_minus=_restrict(model, 1, full.w_minus)
        )
    q, cotangent = state.q, _model.as_vectors("cotangent", given, model.mu.shape[-1])
    if batch_shape(state=q.shape[:-1], cotangent=cotangent.shape[:-1]) != q.shape[:-1]:
        raise InvalidModelError(
            f"cotangent has shape {cotangent.shape}: it must broadcast to that of q, {q.shape}"
        )
    require_finite("cotangent", cotangent, 1)
    vectors = np.broadcast_arrays(model.mu, q, state.lambda_minus, cotangent)
    to_plus = np.empty(q.shape)
    for member, routing in np.ndenumerate(np.broadcast_to(model.routings, q.shape[:-1])):
        with np.errstate(all="ignore"):
            to_plus[member] = _adjoint(routing, *(array[member] for array in vectors))
        if not np.isfinite(to_plus[member]).all():
            raise _gradient.no_gradient(routing.plus.matrix(), q[member], state.lambda_minus[member], member)
    to_minus, (plus_axes, minus_axes) = -q * to_plus, state._details.arrival_axes
    return _gradient.Gradients(
        _weight_gradient(model, 0, axes[0], q, to_plus),
        _weight_gradient(model, 1, axes[1], q, to_minus),
        _gradient.sum_to(to_minus, model.mu.shape[:-1]).copy(),
        _gradient.sum_to(to_plus, plus_axes),
        _gradient.sum_to(to_minus, minus_axes),
    )


def spectral_radius(routing: Routing, mu: FloatArray, q: FloatArray, killed: FloatArray) -> float:
    """Of diag(q) M⁻¹ P⁻ on the unsaturated queues, by Arnoldi's method."""
    from scipy.sparse import linalg

    # Links between classes add no eigenvalue, but their long paths would mislead the iteration.
    busy, pair = (q > 0) & (q < 1), (routing.plus, routing.minus)

    def within(labels: Any) -> Routing:
        kept = (links.by_row(busy) & (links.by_row(labels) == labels[links.columns]) for links in pair)
        return Routing(
            *(links._replace(values=links.values * mask) for links, mask in zip(pair, kept, strict=True))
        )

    inner = within(busy)
    inner = within(communicating_classes(inner.plus.matrix() + inner.minus.matrix())[0])
    if not inner.killing.any():
        return 0.0
    system = _columns_system(inner, busy, killed + EPSILON * (killed == 0), np.zeros(len(q)), q * mu)
    operator = linalg.LinearOperator(
        (len(q),) * 2,
        lambda a: q * _refined(system, inner.minus.times(np.ascontiguousarray(a))),
        dtype=np.float64,
    )
    try:
        return float(abs(linalg.eigs(operator, 1, which="LR", v0=q * busy, tol=1e-10, maxiter=300)[0][0]))
    except linalg.ArpackError:
        raise ConvergenceError("the largest eigenvalues of T′ are too close for Arnoldi's method") from None
