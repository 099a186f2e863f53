"""A dense network's arrays in kernel form, and the words for what is wrong with them."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import (
    EPSILON,
    FloatArray,
    as_floats,
    as_floats_with_epsilon,
    batch_shape,
    first_true,
    in_member,
    matrix_as_vector,
    reject_entries,
    require_nonnegative,
    require_square,
    row_sum_slack,
)
from fastgnet._core.errors import InvalidModelError
from fastgnet_kernels.gnetwork.checks import check_network
from fastgnet_kernels.gnetwork.workspace import LARGEST_RATE, SMALLEST_MU

Shape = tuple[int, ...]
# The leading axes of W⁺ and of W⁻, over which their gradients are not summed.
WeightAxes = tuple[Shape, Shape]
_COLD = np.empty(0)


class Model(NamedTuple):
    """Each array has its full trailing axes, after leading axes that broadcast."""

    mu: FloatArray
    p_plus: FloatArray
    p_minus: FloatArray


def as_vectors(name: str, value: Any, n: int, *, copy: bool = False) -> FloatArray:
    """One value a queue, along the last axis."""
    array = as_floats(name, matrix_as_vector(value, n), copy=copy)
    if array.shape[-1:] == (n,):
        return array
    if array.shape[-1:] in ((), (1,)) and array.shape != (n, 1):
        return np.full((*array.shape[:-1], n), array)
    hint = "; is it transposed?" if n in array.shape else ""
    raise InvalidModelError(f"{name} has shape {array.shape}: its last axis must hold the {n} queues{hint}")


def as_inputs(
    arrivals_plus: Any, arrivals_minus: Any, q0: Any, n: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What a solve takes beside the network. A cold start is an empty `q0`."""
    plus = as_vectors("arrivals_plus", arrivals_plus, n)
    minus = as_vectors("arrivals_minus", arrivals_minus, n)
    return plus, minus, _COLD if q0 is None else as_vectors("q0", q0, n)


def _as_matrices(
    names: tuple[str, str], values: tuple[Any, Any], copy: bool
) -> tuple[FloatArray, FloatArray, float]:
    (plus, plus_epsilon), (minus, minus_epsilon) = (
        as_floats_with_epsilon(name, value, copy=copy) for name, value in zip(names, values, strict=True)
    )
    if minus.ndim == 0 and plus.ndim:
        minus = np.full(plus.shape[-2:], minus)
    elif plus.ndim == 0 and minus.ndim:
        plus = np.full(minus.shape[-2:], plus)
    n = require_square(names[0], plus.shape, stacked=True)
    if require_square(names[1], minus.shape, stacked=True) != n:
        raise InvalidModelError(f"{names[1]} has shape {minus.shape}, but {names[0]} has {n} queues")
    if plus.shape != minus.shape:
        batch_shape(**{names[0]: plus.shape[:-2], names[1]: minus.shape[:-2]})
    return plus, minus, max(plus_epsilon, minus_epsilon)


def _make_rows_exact(model: Model, epsilon: float) -> Model:
    """Rescale the rows that miss 1 only because they were given in a coarser dtype."""
    if epsilon == EPSILON:
        return model
    mu, p_plus, p_minus = model
    with np.errstate(all="ignore"):
        sums = p_plus.sum(-1, keepdims=True) + p_minus.sum(-1, keepdims=True)
        rounded = (sums >= 1 - 2 * epsilon) & (sums <= 1 + row_sum_slack(2 * mu.shape[-1], epsilon))
    if not rounded.any():
        return model
    scale = np.where(rounded, sums, 1.0)
    return Model(mu, p_plus / scale, p_minus / scale)


def from_probabilities(mu: Any, p_plus: Any, p_minus: Any, *, copy: bool) -> Model:
    plus, minus, epsilon = _as_matrices(("p_plus", "p_minus"), (p_plus, p_minus), copy)
    return _make_rows_exact(Model(as_vectors("mu", mu, plus.shape[-1], copy=copy), plus, minus), epsilon)


def from_weights(w_plus: Any, w_minus: Any, mu: Any) -> tuple[Model, WeightAxes]:
    plus, minus, epsilon = _as_matrices(("w_plus", "w_minus"), (w_plus, w_minus), False)
    rates = as_vectors("mu", mu, plus.shape[-1], copy=True)
    if rates.shape != plus.shape[:-1] or plus.shape != minus.shape:
        batch_shape(w_plus=plus.shape[:-2], w_minus=minus.shape[:-2], mu=rates.shape[:-1])
    with np.errstate(all="ignore"):
        model = Model(rates, plus / rates[..., None], minus / rates[..., None])
    epsilon = max(epsilon, as_floats_with_epsilon("mu", mu)[1])
    return _make_rows_exact(model, epsilon), (plus.shape[:-2], minus.shape[:-2])


@functools.lru_cache(maxsize=256)
def broadcast_layout(names: tuple[str, ...], shapes: tuple[Shape, ...]) -> tuple[Shape, NDArray[np.int64]]:
    """The batch shape, and the table from which kernels find each member's part of each input."""
    cores = [2 if name.startswith("p_") else 1 for name in names]
    leading = {name: shape[:-core] for name, shape, core in zip(names, shapes, cores, strict=True)}
    batch = batch_shape(**leading)
    layout = np.zeros((1 + len(names), max(len(batch), 1)), dtype=np.int64)
    layout[0] = batch or 1
    for steps, shape, core in zip(layout[1:], shapes, cores, strict=True):
        for axis in range(1, len(shape) - core + 1):
            if shape[-core - axis] > 1:
                steps[-axis] = np.prod(shape[len(shape) - core - axis + 1 :])
    return batch, layout


def require_valid_rates(name: str, rates: FloatArray) -> None:
    require_nonnegative(name, rates, 1)
    if name == "mu":
        reject_entries(name, rates, rates == 0, "a service rate must be positive", 1)
        reject_entries(
            name, rates, rates < SMALLEST_MU, f"it is below {SMALLEST_MU}: change the time unit", 1
        )
    reject_entries(name, rates, rates > LARGEST_RATE, f"it is above {LARGEST_RATE}: change the time unit", 1)


def require_valid_inputs(arrivals_plus: FloatArray, arrivals_minus: FloatArray, q0: FloatArray) -> None:
    require_valid_rates("arrivals_plus", arrivals_plus)
    require_valid_rates("arrivals_minus", arrivals_minus)
    require_nonnegative("q0", q0, 1)
    reject_entries("q0", q0, q0 > 1, "it is a probability, so at most 1", 1)


def overfull_row(
    row: int, member: Shape, sums: FloatArray, column_sums: FloatArray, mu: FloatArray, weights: bool
) -> InvalidModelError:
    """The error for one network's row above 1. With `weights` the sums are of weights."""
    limit = mu if weights else np.ones(len(sums))
    names = "w_plus + w_minus" if weights else "p_plus + p_minus"
    where = f"row {row} of {names}{in_member(member)}"
    if (column_sums <= limit * (1 + 1e-6)).all() and (sums > limit * (1 + 1e-6)).any():
        cause = f"the columns sum to at most {'mu' if weights else 1}: pass the transpose"
    elif sums[row] < limit[row] * 1.01:
        cause = "were the entries rounded? Rescale the row"
    elif weights:
        cause = "a queue cannot send more than it serves"
    elif (sums <= mu * (1 + 1e-6)).all():
        cause = "if the entries are rates, use GNetwork.from_weights"
    else:
        cause = "its entries are the probabilities of going from that queue to each other"
    above = f"mu[{row}] = {float(mu[row])!r}" if weights else "1"
    return InvalidModelError(f"{where} sums to {float(sums[row])!r}, above {above}: {cause}")


def explain_routing(model: Model, weights: bool = False) -> InvalidModelError:
    """For routing that a kernel has refused."""
    mu, plus, minus = model
    scale = mu[..., None] if weights else 1.0
    with np.errstate(all="ignore"):
        for name, matrix in (("plus", plus), ("minus", minus)):
            require_nonnegative(("w_" if weights else "p_") + name, matrix * scale, 2)
        sums = plus.sum(-1) + minus.sum(-1)
        *place, row = first_true((sums > 1 + 1e-9) | (sums == sums.max()))
        member = tuple(place)
        sent = np.broadcast_to((plus + minus) * scale, (*sums.shape, sums.shape[-1]))[member]
        rates = np.broadcast_to(mu, sums.shape)[member] if weights else mu.reshape(-1, mu.shape[-1]).max(0)
        return overfull_row(row, member, sent.sum(1), sent.sum(0), rates, weights)


def require_valid(model: Model, weights: bool = False) -> float:
    """Returns a fingerprint of the network."""
    mu, plus, minus = model
    if plus.shape != minus.shape:
        plus, minus = (np.array(matrix, order="C") for matrix in np.broadcast_arrays(plus, minus))
    fingerprint = check_network(mu.ravel(), plus.ravel(), minus.ravel(), np.empty(mu.shape[-1]))
    if math.isnan(fingerprint):
        require_valid_rates("mu", mu)
        raise explain_routing(model, weights)
    return fingerprint
