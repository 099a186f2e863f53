"""Checks for model parameters, and for the memory that a model needs."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.arrays import (
    FloatArray,
    as_floats,
    as_floats_with_epsilon,
    reject_entries,
    require_finite,
    require_nonnegative,
    require_square,
    row_sum_slack,
)
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_number
from fastgnet._core.rows import GENERATOR, STOCHASTIC, forgiving
from fastgnet.markov import _checks as _blocks
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.queues.limits import MATRICES_TO_BUILD, memory, most_phases


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number that is positive, or with `zero` not negative."""
    array = as_floats(name, value)
    if array.ndim:
        raise InvalidModelError(f"{name} has shape {array.shape}: it must be one number")
    return check_number(name, array, positive=not zero, invertible=True)


def rates(name: str, value: Any, phases: int) -> FloatArray:
    """A rate for each phase. A scalar stands for a constant vector."""
    array = as_floats(name, value)
    if array.ndim and (array.size != phases or array.squeeze().ndim > 1):
        raise InvalidModelError(
            f"{name} has shape {array.shape}: it needs one entry for each of {phases} phases"
        )
    require_nonnegative(name, array)
    return np.full(phases, array.ravel())


def probabilities(name: str, value: Any, phases: int | None = None, normalize: bool = False) -> FloatArray:
    array, epsilon = as_floats_with_epsilon(name, value)
    count = array.size if phases is None else phases

    def strictly(given: FloatArray) -> FloatArray:
        vector = rates(name, given, count)
        total = float(_blocks.sum_rows(vector[None])[0])
        if not abs(total - 1) <= _blocks.row_slack(len(vector), epsilon):
            raise InvalidModelError(f"{name} sums to {total!r}: probabilities must sum to 1")
        # Leaving a sum within rounding alone lets a saved model load bit for bit.
        return vector if abs(total - 1) <= row_sum_slack(len(vector)) else vector / total

    if array.ndim and (array.size != count or array.squeeze().ndim > 1):
        return strictly(array)
    return forgiving(strictly, name, [np.full(count, array.ravel())], STOCHASTIC, normalize)


def square(name: str, value: Any, *, negative_diagonal: bool = True) -> tuple[FloatArray, float]:
    """A matrix of rates, and how far from exact its row sums may be. A scalar is a 1 x 1 matrix."""
    array, epsilon = as_floats_with_epsilon(name, value)
    array = array if array.ndim else array.reshape(1, 1)
    order = require_square(name, array.shape)
    require_finite(name, array)
    if negative_diagonal:
        reject_entries(name, array, off_diagonal(array) < 0, "only the diagonal may be negative")
    else:
        require_nonnegative(name, array)
    return array, _blocks.row_slack(2 * order, epsilon)


def leaks(name: str, local: FloatArray, *others: FloatArray, slack: float, none: bool = True) -> FloatArray:
    """What the rows of these blocks lack to sum to zero; with `none` that must be nothing."""
    outflow = _blocks.sum_rows(off_diagonal(local), *others)
    whole = [local, *(block for block in others if block.shape == local.shape)]
    return _blocks.row_leaks(name, local.diagonal(), outflow, True, slack, conservative=none, whole=whole)


def _moves(value: Any) -> FloatArray:
    generator, slack = square("generator", value)
    leaks("generator", generator, slack=slack)
    return off_diagonal(generator)


def generator_moves(value: Any, normalize: bool) -> FloatArray:
    """The off-diagonal part of a generator."""
    return forgiving(_moves, "generator", [value], GENERATOR, normalize)


def real(name: str, value: Any) -> FloatArray:
    """Points at which to evaluate a function. Infinity is one."""
    array = as_floats(name, value)
    reject_entries(name, array, np.isnan(array), "NaN is not allowed; is a value missing?")
    return array


def require_memory(phases: int, matrices: int = MATRICES_TO_BUILD) -> None:
    most = most_phases(matrices)
    if phases > most:
        count = f"{phases:,}" if phases < 10**15 else "over 10¹⁵"
        raise InvalidModelError(
            f"the model has {count} phases, but {memory() / 2**30:.3g} GB of memory hold at most {most:,}: "
            "use fewer sources or fewer phases for each"
        )
