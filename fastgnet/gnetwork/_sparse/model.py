"""A sparse network's arrays, checked and in kernel form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import (
    EPSILON,
    FloatArray,
    as_floats,
    as_floats_with_epsilon,
    batch_shape,
    member_indices,
    row_sum_slack,
)
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.sparse import Csr, as_csr, holds_sparse
from fastgnet.gnetwork import _model
from fastgnet.gnetwork._model import Shape
from fastgnet.gnetwork._sparse.links import Links
from fastgnet.gnetwork._sparse.routing import Routing

# Up to here a full matrix is no larger than the vectors and lists of a sparse solve, and the dense
# kernels are many times faster.
SMALL_ORDER = 64


class SparseModel(NamedTuple):
    mu: FloatArray
    # A `Routing` for each place along the leading axes.
    routings: NDArray[Any]
    # The leading axes of the two matrices as they were given, and whether each was a dense array.
    axes: _model.WeightAxes
    was_dense: tuple[bool, bool]
    small: _model.Model | None

    @property
    def batch(self) -> Shape:
        return batch_shape(mu=self.mu.shape[:-1], routing=self.routings.shape)

    def fingerprint(self) -> float:
        links = sum(routing.fingerprint * (1 + place) for place, routing in enumerate(self.routings.flat))
        weights = 1 + np.arange(self.mu.size) * 0.6180339887 % 1
        return float((self.mu.ravel() * weights).sum() + self.mu.max(initial=0.0) * links)

    def full_inflow(self) -> FloatArray:
        """μ P⁺."""
        sent = np.empty((*self.batch, self.mu.shape[-1]))
        for member, routing in np.ndenumerate(np.broadcast_to(self.routings, self.batch)):
            sent[member] = routing.routed(np.broadcast_to(self.mu, sent.shape)[member].copy(), 1)[0]
        return sent

    def matrices(self, side: int, leading: Shape, convert: Callable[[Links, Shape], Any]) -> NDArray[Any]:
        """``convert(links, place)`` of P⁺ or of P⁻, for each place along these leading axes."""
        routings = np.broadcast_to(self.routings, np.broadcast_shapes(leading, self.routings.shape))
        converted = np.empty(leading, dtype=object)
        for place in np.ndindex(leading):
            routing = routings[(0,) * (routings.ndim - len(leading)) + place]
            converted[place] = convert(routing.minus if side else routing.plus, place)
        return converted


def _as_small(mu: FloatArray, routings: NDArray[Any]) -> _model.Model | None:
    n = mu.shape[-1]
    if n > SMALL_ORDER:
        return None
    full = np.zeros((2, *routings.shape, n, n))
    for place, routing in np.ndenumerate(routings):
        for side, links in enumerate((routing.plus, routing.minus)):
            np.add.at(full[side][place], (links.by_row(np.arange(n)), links.columns), links.values)
    return _model.Model(mu, full[0], full[1])


def _as_matrices(names: tuple[str, str], values: tuple[Any, Any]) -> list[Csr]:
    """At least one is sparse. The other may be dense, or the scalar 0."""
    given: dict[str, Csr] = {}
    for name, value in zip(names, values, strict=True):
        if holds_sparse(value) or (array := as_floats(name, value)).ndim:
            given[name] = as_csr(name, value)
        elif array != 0:
            raise InvalidModelError(
                f"{name} = {float(array)!r} would link every pair of queues: beside a sparse matrix, "
                "pass a matrix or 0"
            )
    n = next(iter(given.values())).shape[-1]
    plus, minus = (given.get(name) or Csr((n, n), *Links.empty(n), EPSILON) for name in names)
    if minus.shape[-1] != n:
        raise InvalidModelError(f"{names[1]} has shape {minus.shape}, but {names[0]} has {n} queues")
    return [plus, minus]


def _member(matrix: Csr, place: int, copy: bool) -> Links:
    n = matrix.shape[-1]
    starts = matrix.starts[place * n : place * n + n + 1]
    part = slice(starts[0], starts[-1])
    arrays = starts - starts[0] if place else starts, matrix.columns[part], matrix.values[part]
    return Links._make(array.copy() if copy else array for array in arrays)


def _checked_routing(
    pair: list[Links], epsilon: float, mu: FloatArray, member: Shape, weights: bool
) -> Routing:
    if weights:
        pair = [links.divided(mu) for links in pair]
    routing = Routing(*pair)
    if epsilon > EPSILON:
        # These rows miss 1 only because they were given in a coarser dtype.
        missing, slack = routing.shortfall, row_sum_slack(routing.longest_row, epsilon)
        rounded = (missing <= 2 * epsilon) & (missing >= -slack)
        if rounded.any():
            routing = Routing(*(links.divided(np.where(rounded, 1 - missing, 1.0)) for links in pair))
    overfull = ~(routing.shortfall >= -row_sum_slack(2 * routing.n))
    if overfull.any():
        with np.errstate(all="ignore"):
            sent = routing.plus.matrix() + routing.minus.matrix()
            scale = mu if weights else np.ones(routing.n)
            raise _model.overfull_row(
                int(overfull.argmax()), member, sent.sum(1) * scale, scale @ sent, mu, weights
            )
    return routing


def from_matrices(mu: Any, plus: Any, minus: Any, *, weights: bool, copy: bool) -> SparseModel:
    """The matrices hold probabilities, or with `weights` rates."""
    names = ("w_plus", "w_minus") if weights else ("p_plus", "p_minus")
    matrices = _as_matrices(names, (plus, minus))
    n, axes = matrices[0].shape[-1], (matrices[0].shape[:-2], matrices[1].shape[:-2])
    rates, epsilon = _model.as_vectors("mu", mu, n, copy=copy), max(matrix.epsilon for matrix in matrices)
    _model.require_valid_rates("mu", rates)
    shape = batch_shape(**dict(zip(names, axes, strict=True)), mu=rates.shape[:-1])
    if weights:
        epsilon, each = max(epsilon, as_floats_with_epsilon("mu", mu)[1]), rates
    else:
        shape, each = np.broadcast_shapes(*axes), rates.reshape(-1, n).max(0, initial=0.0)
    routings, places = np.empty(shape, dtype=object), [member_indices(own, shape) for own in axes]
    for number, member in enumerate(np.ndindex(shape)):
        pair = [_member(matrix, place[number], copy) for matrix, place in zip(matrices, places, strict=True)]
        routings[member] = _checked_routing(
            pair, epsilon, np.broadcast_to(each, (*shape, n))[member], member, weights
        )
    was_dense = [not holds_sparse(value) and np.ndim(value) > 0 for value in (plus, minus)]
    return SparseModel(rates, routings, axes, (was_dense[0], was_dense[1]), _as_small(rates, routings))
