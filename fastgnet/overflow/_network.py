"""The arguments of a traffic equation as the kernel takes them, and what can be wrong with them."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import (
    EPSILON,
    FloatArray,
    as_floats,
    as_floats_with_epsilon,
    batch_shape,
    in_member,
    matrix_as_vector,
    member_indices,
    reject_entries,
    require_finite,
    require_nonnegative,
    require_square,
    row_sum_slack,
)
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.sparse import Csr, as_csr, holds_sparse

_FLOAT = np.dtype(np.float64)
_NO_FLOATS, _NO_INDICES = np.empty(0), np.empty(0, np.int64)
_ONE_MEMBER = np.zeros((1, 4), np.int64)


class Shares(NamedTuple):
    """A routing or overflow matrix, or a stack. Without `starts` it is dense; without a `shape`, absent."""

    values: FloatArray
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    slack: float
    shape: tuple[int, ...]

    def member(self, place: int) -> Any:
        """One matrix of the stack, dense or sparse as it was given."""
        if len(self.starts):
            columns = self.columns.astype(np.int32)
            return Csr(self.shape, self.starts, columns, self.values, EPSILON).member(place)
        return self.values.reshape(-1, *self.shape[-2:])[place]


_ABSENT = Shares(_NO_FLOATS, _NO_INDICES, _NO_INDICES, 0.0, ())


class Network(NamedTuple):
    n: int
    batch: tuple[int, ...]
    arrivals: FloatArray
    # Empty for unlimited capacity.
    mu: FloatArray
    routing: Shares
    overflow: Shares
    # For each member, its place in each of the four arguments.
    places: NDArray[np.int64]


def _as_shares(name: str, value: Any) -> Shares:
    if type(value) is not np.ndarray and holds_sparse(value):
        csr = as_csr(name, value)
        slack = row_sum_slack(int(np.diff(csr.starts).max(initial=1)), csr.epsilon)
        return Shares(csr.values, csr.starts, csr.columns.astype(np.int64), slack, csr.shape)
    ready = type(value) is np.ndarray and value.dtype is _FLOAT and value.flags.carray
    value, epsilon = (value, EPSILON) if ready else as_floats_with_epsilon(name, value)
    return Shares(value.ravel(), *_dense_layout(name, value.shape, epsilon))


@functools.lru_cache(maxsize=64)
def _dense_layout(
    name: str, shape: tuple[int, ...], epsilon: float
) -> tuple[Any, Any, float, tuple[int, ...]]:
    n = require_square(name, shape, stacked=True)
    return _NO_INDICES, _NO_INDICES, row_sum_slack(n, epsilon), shape


def _as_rates(name: str, value: Any, n: int) -> FloatArray:
    rates = as_floats(name, value if type(value) is np.ndarray else matrix_as_vector(value, n))
    if not rates.ndim:
        return np.full(n, rates)
    if rates.shape[-1] != n:
        raise InvalidModelError(
            f"{name} has shape {rates.shape}: routing has {n} nodes, so it needs (..., {n})"
        )
    return rates


def as_network(arrivals: Any, mu: Any, routing: Any, overflow: Any, *, limited: bool) -> Network:
    p = _as_shares("routing", routing)
    q, n = _ABSENT if overflow is None else _as_shares("overflow", overflow), p.shape[-1]
    if q.shape and q.shape[-1] != n:
        raise InvalidModelError(f"overflow has shape {q.shape}, but routing has {p.shape}")
    alpha = _as_rates("arrivals", arrivals, n)
    capacity = _as_rates("mu", mu, n) if limited else _NO_FLOATS
    if alpha.ndim == capacity.ndim == 1 and len(p.shape) == 2 and len(q.shape) <= 2:
        return Network(n, (), alpha, capacity, p, q, _ONE_MEMBER)
    leading = {
        "arrivals": alpha.shape[:-1],
        "mu": capacity.shape[:-1],
        "routing": p.shape[:-2],
        "overflow": q.shape[:-2],
    }
    batch = batch_shape(**leading)
    places = np.stack([member_indices(axes, batch) for axes in leading.values()], axis=1)
    return Network(n, batch, alpha, capacity, p, q, places)


def _require_substochastic(name: str, shares: Shares, place: int) -> None:
    if not len(shares.starts):
        require_nonnegative(name, shares.values.reshape(shares.shape), 2)
    matrix = shares.member(place)
    with np.errstate(over="ignore"):
        rows, columns = matrix.sum(1), matrix.sum(0)
    # The kernel adds in another order, so a row that it refuses may sum to a little less here.
    if rows.max() > 1 + shares.slack / 2:
        row, member = int(np.argmax(rows)), np.unravel_index(place, shares.shape[:-2])
        hint = "each entry is a share of the flow, not a rate"
        if columns.max() <= 1 + shares.slack:
            hint = "the columns sum to at most 1: pass the transpose"
        raise InvalidModelError(
            f"row {row} of {name}{in_member([int(i) for i in member])} sums to {float(rows[row])!r}, "
            f"which is more than 1; {hint}"
        )


def explain_bad_input(network: Network, member: int) -> NoReturn:
    require_nonnegative("arrivals", network.arrivals, 1)
    unlimited = "it must be finite; fastgnet.overflow.jackson solves for unlimited capacity"
    reject_entries("mu", network.mu, network.mu == np.inf, unlimited, 1)
    require_finite("mu", network.mu, 1)
    reject_entries("mu", network.mu, network.mu <= 0, "a capacity must be positive", 1)
    _require_substochastic("routing", network.routing, int(network.places[member, 2]))
    if network.overflow.shape:
        _require_substochastic("overflow", network.overflow, int(network.places[member, 3]))
    raise InvalidModelError("a row of routing or overflow sums to more than 1")
