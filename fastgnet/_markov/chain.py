"""A chain of M/G/1 type in the one form that all its methods take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray, as_floats_with_epsilon, is_sparse, require_square
from fastgnet._core.errors import InvalidModelError
from fastgnet._markov import blocks as _blocks
from fastgnet._markov.phases import RECURRENCES, killed_sojourn_times
from fastgnet._markov.series import sums_from
from fastgnet_kernels.markov import functional, loading
from fastgnet_kernels.vector import LANES

# Rounding alone leaves a residual near 1e-15.
ROUNDING = 1e-14
_NO_LEAKS = np.empty(0)


def as_blocks(name: str, value: Any, *, stacked: bool = False) -> tuple[FloatArray, float]:
    """A sequence of square blocks and the epsilon of its dtype. A sequence of scalars has one phase."""
    if isinstance(value, (list, tuple)) and any(is_sparse(block) for block in value):
        value = [block.toarray() if is_sparse(block) else block for block in value]
    array, epsilon = as_floats_with_epsilon(name, value)
    if array.ndim == 1:
        array = array.reshape(-1, 1, 1)
    if array.ndim < 3 or (array.ndim > 3 and not stacked) or array.shape[-3] < 2:
        raise InvalidModelError(
            f"{name} has shape {np.shape(value)}: it must be a sequence of at least two square blocks, with "
            "shape (count, k, k); split blocks that lie side by side with np.hsplit"
        )
    require_square(name, array.shape, stacked=True)
    return array, epsilon


class Rates(NamedTuple):
    """Checked blocks, without trailing zero blocks but at least three, and without the local diagonal."""

    blocks: FloatArray
    leaks: FloatArray
    continuous: bool

    @classmethod
    def checked(cls, given: FloatArray, epsilon: float, *, conservative: bool = False) -> Rates:
        count, k = len(given), given.shape[1]
        if not given[-1].any():
            count = int(np.flatnonzero(given.any((1, 2))).max(initial=1)) + 1
        blocks = np.zeros((max(count, 3), k, k))
        blocks[:count] = given[:count]
        np.fill_diagonal(blocks[1], 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            outflow, diagonal = blocks.sum(0).sum(1), given[1].diagonal()
            if not (blocks.min() >= 0 and np.isfinite(outflow - diagonal).all()):
                _blocks.require_rates("blocks", given, 1)
        slack = _blocks.row_slack(k * len(blocks), epsilon)
        continuous = _blocks.is_continuous(diagonal, outflow, slack)
        leaks = _blocks.row_leaks(
            "the sum of the blocks",
            diagonal,
            outflow,
            continuous,
            slack,
            conservative=conservative,
            whole=given,
        )
        return cls(blocks, leaks, continuous)

    def flows(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The phase changes, and the rates at which the level moves by the first block and by the others."""
        count, k, _ = self.blocks.shape
        weights = np.ones((2, count))
        weights[1] = np.arange(-1.0, count - 1)
        weights[1, 0] = 0.0
        moves, jumps = (weights @ self.blocks.reshape(count, -1)).reshape(2, k, k)
        return moves, self.blocks[0].sum(1), jumps.sum(1)


class Attempt(NamedTuple):
    """What a method found, before its residual is known."""

    G: FloatArray
    errors: Sequence[float] | FloatArray
    reached: bool
    method: str
    advice: str = ""
    residual: float | None = None


class Settings(NamedTuple):
    tol: float
    max_iter: int | None = None
    variant: str = "u_based"
    start: Any = None
    shift: bool | None = None
    max_points: int | None = None

    @property
    def largest_residual(self) -> float:
        return 100 * max(self.tol, ROUNDING)


class Chain:
    """The blocks as probabilities: each row is divided by the rate of leaving its phase, which keeps G.

    Args:
        given: The blocks.
        epsilon: That of the dtype they came in.
        leaks: If given, the rates at which rows lose mass. The local diagonal is then ignored.

    Attributes:
        wide: The probabilities, with padded rows and a zero local diagonal, up to the last block not zero.
        stochastic: Whether G is sure to be. With no drift it need not be, if the level is confined.
        vectors: The padded vectors of the kernel module `loading`.
    """

    def __init__(self, given: FloatArray, epsilon: float = EPSILON, leaks: FloatArray | None = None) -> None:
        count, k, _ = given.shape
        width = k + -k % LANES
        wide, self.vectors = (
            _blocks.aligned_empty(max(count, 3), k, width),
            np.empty((loading.VECTORS + 2 * k, width)),
        )
        slack = _blocks.row_slack(k * count, epsilon) if leaks is None else -1.0
        count, kind, self.drift, recurrence, self.continuous = loading.load_series(
            given, slack, _NO_LEAKS if leaks is None else leaks, wide, self.vectors
        )
        if kind == loading.FAILED:
            if leaks is None:
                Rates.checked(given, epsilon)
            raise InvalidModelError(f"the chain cannot be solved: {_blocks.OUT_OF_RANGE}")
        self.k, self.wide, self.recurrence = k, wide[:count], RECURRENCES[recurrence]
        self.shiftable = kind == loading.SHIFTABLE
        self.stochastic = self.recurrence == "positive" or (self.recurrence == "null" and self.shiftable)

    @property
    def blocks(self) -> FloatArray:
        return self.wide[:, :, : self.k]

    @property
    def scale(self) -> FloatArray:
        return self.vectors[loading.SCALE, : self.k]

    @property
    def falls(self) -> FloatArray:
        return self.vectors[loading.FALLS, : self.k]

    @property
    def leaks(self) -> FloatArray:
        return self.vectors[loading.LEAK, : self.k]

    @property
    def returning(self) -> FloatArray:
        """1 at the phases that can reach a class which does not drift up."""
        return self.vectors[loading.RETURNING, : self.k]

    @property
    def visits(self) -> FloatArray:
        """A multiple of the stationary vector of the scaled phase process, if it has one closed class."""
        visits = self.vectors[loading.VECTORS + int(self.vectors[loading.MARKS].argmax()), : self.k]
        return visits / visits.max()

    def shifted(self) -> tuple[FloatArray, FloatArray]:
        """Blocks with the root 1 moved to zero if recurrent, else to infinity, and G less their solution."""
        blocks, k = self.blocks.copy(), self.k
        if self.stochastic:
            landing = blocks[0].sum(0) / self.falls.sum()
            beyond = sums_from(blocks[1:].sum(2))
            blocks[1:-1] += beyond[1:, :, None] * landing
            blocks[0] -= self.falls[:, None] * landing
            return blocks, np.ones((k, 1)) * landing
        visits = self.visits
        rising = blocks[2:].sum((0, 2))
        spread = (rising / (visits @ rising))[:, None]
        flows = visits @ blocks
        blocks[1] += spread * flows[0]
        blocks[2:] -= spread * sums_from(flows[2:])[:, None]
        return blocks, np.zeros((k, k))

    def descend(self, within: FloatArray, exits: FloatArray) -> FloatArray:
        """G, from the off-diagonal part of U and the row sums of I - U."""
        return killed_sojourn_times(within, exits)[0] @ self.blocks[0]

    def examine(self, g: FloatArray) -> tuple[float, float]:
        """The residual of `g`, and a bound on its error over the change that one more step would make."""
        work = np.empty((4, *self.wide.shape[1:]))
        return functional.examine(self.wide, _blocks.padded(g), self.stochastic, -1.0, work)

    def is_minimal(self, g: FloatArray) -> bool:
        """Whether a solution is the minimal one: else the rate matrix that it implies has a radius over 1."""
        if not g.min() >= -1e-9 or not g.sum(1).max() <= 1 + 1e-9:
            return False
        if self.stochastic:
            return bool(g.sum(1).min() >= 1 - 1e-9)
        work = np.empty((4, *self.wide.shape[1:]))
        functional.examine(self.wide, _blocks.padded(g), False, 1.0, work)
        return bool(np.abs(np.linalg.eigvals(work[0, :, : self.k])).max() <= 1 + 1e-9)
