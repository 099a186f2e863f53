"""Arithmetic on power series whose coefficients are matrices, in slices short enough for Ctrl-C."""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet_kernels.markov import series as _kernels
from fastgnet_kernels.workers import run_slices

SECONDS_PER_FLOP = 5e-11


def tails(blocks: FloatArray, x: FloatArray) -> FloatArray:
    """For each i the sum of ``blocks[l] @ x**(l - i)`` over l ≥ i. Rows may be padded, alike in both."""
    sums, factor = np.array(blocks, order="C"), np.ascontiguousarray(x)
    run_slices(
        lambda start, stop: _kernels.horner(sums, factor, start, stop),
        len(sums) - 1,
        seconds_each=2 * sums[0].size * len(x) * SECONDS_PER_FLOP,
    )
    return sums


def left_polynomial(x: FloatArray, blocks: FloatArray) -> FloatArray:
    """The sum of ``x**i @ blocks[i]``."""
    return tails(blocks.transpose(0, 2, 1), x.T)[0].T


def sums_from(blocks: FloatArray) -> FloatArray:
    """For each i the sum of ``blocks[i:]``."""
    return blocks[::-1].cumsum(0)[::-1]


def add_convolution(
    target: FloatArray, source: FloatArray, weights: FloatArray, lag: int, start: int = 0
) -> None:
    """``target[:, n] += source[:, n - lag - j] @ weights[-1 - j]``, summed over j, for n from `start` on."""
    run_slices(
        lambda first, stop: _kernels.convolve(target, source, weights, lag, start + first, start + stop),
        target.shape[1] - start,
        seconds_each=1e-8 + 2 * max(len(source), 4) * weights.size * SECONDS_PER_FLOP,
    )
