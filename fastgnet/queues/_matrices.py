"""Assemble the blocks of a model."""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet.markov._checks import sum_rows
from fastgnet_kernels.markov.layout import off_diagonal


def with_diagonal(moves: FloatArray, *others: FloatArray) -> FloatArray:
    """`moves` with the diagonal that makes its rows, and those of `others`, sum to zero."""
    local = off_diagonal(moves)
    np.fill_diagonal(local, 0.0 - sum_rows(local, *others))
    return local


def kron(left: FloatArray, right: FloatArray) -> FloatArray:
    """The Kronecker product of two matrices, without the overhead of `numpy.kron`."""
    return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)
