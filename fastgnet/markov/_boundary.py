"""Check the blocks around level 0."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray, as_floats_with_epsilon, require_square
from fastgnet._core.errors import InvalidModelError
from fastgnet.markov import _checks
from fastgnet_kernels.markov.records import Boundary


class _Checker:
    """Reads boundary blocks, and judges their rows like those of the repeating blocks."""

    def __init__(self, local: FloatArray, terms: int, continuous: bool, epsilon: float) -> None:
        self.k = self.k0 = len(local)
        self._local, self._terms, self._continuous, self._epsilon = local, terms, continuous, epsilon

    def _convert(self, name: str, value: Any) -> FloatArray:
        array, epsilon = as_floats_with_epsilon(name, value)
        self._epsilon, self._terms = max(self._epsilon, epsilon), self._terms + max(array.shape, default=1)
        return array if array.ndim else array.reshape(1, 1)

    def level0(self, name: str, value: Any) -> FloatArray:
        array = self._convert(name, value)
        self.k0 = require_square(name, array.shape)
        _checks.require_rates(name, array, 0)
        return array

    def link(self, name: str, value: Any, upward: bool) -> FloatArray:
        """A block that leaves level 0 if `upward`, and else one that enters it."""
        array, shape = self._convert(name, value), (self.k0, self.k) if upward else (self.k, self.k0)
        if array.shape != shape:
            raise InvalidModelError(
                f"{name} has shape {array.shape}, but it must be {shape}: level 0 has {self.k0} phases and "
                f"the others have {self.k}"
            )
        if not (array.min() >= 0 and array.max() < np.inf):
            _checks.require_rates(name, array)
        return array

    def series(self, boundary: Any, upward: bool) -> tuple[FloatArray, FloatArray]:
        """The first block of `boundary`, and an array of at least one more."""
        if not isinstance(boundary, list | tuple):
            boundary = np.asanyarray(boundary)
        if np.isscalar(boundary) or getattr(boundary, "ndim", 1) in (0, 2) or not len(boundary):
            raise InvalidModelError("boundary must be a sequence of blocks, one for each level from 0")
        local0 = self.level0("boundary[0]", boundary[0])
        links = [self.link(f"boundary[{j}]", boundary[j], upward) for j in range(1, len(boundary))]
        return local0, np.array(links or [np.zeros((self.k0, self.k) if upward else (self.k, self.k0))])

    def require_row(self, name: str, outflow: FloatArray, local: FloatArray | None = None) -> None:
        """Require that `local`, by default the repeating one, and this rate to other levels lose nothing."""
        # The diagonal at level 0 is often what is left of a sum, and carries the rounding of its terms.
        rounding = 0.0 if local is None else 4 * EPSILON * float(np.abs(self._local.diagonal()).max())
        local = self._local if local is None else local
        outflow = outflow + _checks.sum_rows(_checks.off_diagonal(local))
        slack = _checks.row_slack(self._terms, self._epsilon)
        _checks.row_leaks(
            name, local.diagonal(), outflow, self._continuous, slack, conservative=True, rounding=rounding
        )


def _or(value: Any, default: FloatArray) -> Any:
    return default if value is None else value


def qbd_boundary(
    blocks: tuple[FloatArray, FloatArray, FloatArray],
    local0: Any,
    up0: Any,
    down1: Any,
    continuous: bool,
    epsilon: float,
) -> Boundary:
    down, local, up = blocks
    if local0 is None and up0 is None and down1 is None:
        return Boundary()
    checker = _Checker(local, 3 * len(local), continuous, epsilon)
    local0 = checker.level0("local0", _or(local0, local + down))
    up0, down1 = checker.link("up0", _or(up0, up), True), checker.link("down1", _or(down1, down), False)
    checker.require_row("local0 + up0", _checks.sum_rows(up0), local0)
    checker.require_row("down1 + local + up", _checks.sum_rows(down1, up))
    return Boundary(local0, up0[None], down1[None])


def mg1_boundary(given: FloatArray, continuous: bool, boundary: Any, down1: Any, epsilon: float) -> Boundary:
    """The moves within level 0, from it to the levels 1, 2, ..., and from level 1 to it."""
    checker = _Checker(given[1], given[:, 0].size, continuous, epsilon)
    local0 = rising = None
    if boundary is not None:
        local0, rising = checker.series(boundary, True)
        checker.require_row("the sum of boundary", _checks.sum_rows(rising), local0)
    if boundary is None and down1 is None:
        return Boundary()
    down1 = checker.link("down1", _or(down1, given[0]), False)
    checker.require_row("down1 + the sum of blocks[1:]", _checks.sum_rows(down1, given[2:]))
    return Boundary(local0, rising, down1[None])


def gm1_boundary(given: FloatArray, continuous: bool, boundary: Any, up0: Any, epsilon: float) -> Boundary:
    """The moves within level 0, from the levels 1, 2, ... to it, and from it to level 1."""
    checker = _Checker(given[1], given[:, 0].size, continuous, epsilon)
    local0, falling = given[1:].sum(0), None
    if boundary is None and up0 is None:
        return Boundary()
    if boundary is not None:
        local0, falling = checker.series(boundary, False)
        kept = given[0].sum(1)
        for level in range(1, max(len(falling), len(given) - 2) + 1):
            if 1 < level < len(given):
                kept = kept + given[level].sum(1)
            outflow = kept + (_checks.sum_rows(falling[level - 1]) if level <= len(falling) else 0.0)
            checker.require_row(f"boundary[{level}] + the sum of blocks[:{level + 1}]", outflow)
    up0 = checker.link("up0", _or(up0, given[0]), True)
    checker.require_row("boundary[0] + up0", _checks.sum_rows(up0), local0)
    return Boundary(local0, up0[None], falling)
