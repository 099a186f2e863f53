"""`qbd.level_dependent`, and how it reads the user's blocks."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray, as_floats_with_epsilon, require_finite, require_square
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Axes, has_labels, with_labels
from fastgnet._core.names import Labels
from fastgnet._core.options import check_count, check_flag, check_tol
from fastgnet._core.outcomes import error_for
from fastgnet._core.rows import CHAIN, GENERATOR, STOCHASTIC, settle
from fastgnet.markov import _checks
from fastgnet.markov._distribution import LevelDistribution
from fastgnet.markov._outcomes import error_of
from fastgnet_kernels.markov import level_dependent as _numerics
from fastgnet_kernels.markov.level_dependent import CONTINUOUS, DISCRETE, MOST_ENTRIES, Stretch
from fastgnet_kernels.markov.records import TOL
from fastgnet_kernels.status import Status

_FLOAT = np.dtype(np.float64)
_NAMES = ("down", "local", "up")
_AXES = Axes(local="nn", down="nn", up="nn")
_RULES = {DISCRETE: STOCHASTIC, CONTINUOUS: GENERATOR, DISCRETE | CONTINUOUS: CHAIN}
_NUMBERS = frozenset({float, int, np.float64})
# Those of 0.0 and -0.0. For a small block, looking at its bytes is ten times as fast as asking NumPy.
_ZERO_BYTES = b"\x00\x80"
_pack_three = struct.Struct("3d").pack


class _Reader:
    """The `Source` of a function's blocks. They are copied at once, since it may reuse its arrays."""

    def __init__(self, blocks: Callable[[int], Any], bounded: bool, normalize: bool) -> None:
        self._blocks, self._bounded, self._normalize = blocks, bounded, normalize
        self._kinds, self._epsilon = DISCRETE | CONTINUOUS, EPSILON
        # The next level, and the numbers of phases below it and at it.
        self._next, self._edge = 0, (0, 0)
        self._unused_down: Any = None
        self.labels: Labels = {}

    def _converted(self, level: int, given: Any, below: int, k: int) -> list[FloatArray]:
        if has_labels(*given):
            matched, self.labels = _AXES.match(dict(zip(_NAMES, given, strict=True)), self.labels)
            given = [matched[name] for name in _NAMES]
        arrays = []
        for name, value in list(zip(_NAMES, given, strict=True))[not level :]:
            array, epsilon = as_floats_with_epsilon(name, value)
            arrays.append(array if array.ndim else array.reshape(1, 1))
            self._epsilon = max(self._epsilon, epsilon)
        if not level:
            k, self._unused_down = require_square("local", arrays[0].shape), given[0]
            if type(given[0]) is np.ndarray:
                self._unused_down = given[0].copy()
            arrays.insert(0, np.empty((k, 0)))
        above = arrays[2].shape[-1] or 1
        for name, array, columns in zip(_NAMES, arrays, (below, k, above), strict=True):
            if array.shape != (k, columns):
                # A lone NaN is a missing block, not one of another size.
                require_finite("local", arrays[1])
                raise InvalidModelError(
                    f"{name} has shape {array.shape}, but it must be {(k, columns)}: the level has {k} phases"
                    + f" and the one below has {below}" * (name == "down")
                )
        return arrays

    def _gather(self, first: int, stop: int, below: int, k: int) -> Stretch:
        blocks, data, sizes, ends = self._blocks, bytearray(), [below, k], not self._bounded
        square, last = (k, k) if k == below > 0 else None, b""
        for level in range(first, stop):
            given = blocks(level)
            try:
                down, local, up = given
            except (TypeError, ValueError):
                raise InvalidModelError(
                    f"blocks({level}) = {given!r:.60}: it must be the three blocks down, local and up"
                ) from None
            if (
                type(down) is type(local) is type(up) is np.ndarray
                and down.shape == local.shape == up.shape == square
                and down.dtype is local.dtype is up.dtype is _FLOAT
            ):
                data += down.tobytes()
                data += local.tobytes()
                data += (rises := up.tobytes())
            elif square == (1, 1) and {type(down), type(local), type(up)} <= _NUMBERS:
                data += (packed := _pack_three(down, local, up))
                rises = packed[16:]
            else:
                try:
                    down, local, up = self._converted(level, (down, local, up), *sizes[-2:])
                except InvalidModelError as error:
                    raise InvalidModelError(f"blocks({level}): {error}") from None
                data += down.tobytes()
                data += local.tobytes()
                data += (rises := up.tobytes())
                sizes[-1], k = up.shape
                square = (k, k) if k == len(up) else None
                self._require_room(level, (stop - level) * up.size * 3 + len(data) // 8)
            sizes.append(k)
            if ends and rises != last:
                last = rises
                if not (rises.strip(_ZERO_BYTES) if k < 8 else np.frombuffer(rises).any()):
                    break
        return Stretch(np.frombuffer(data), sizes)

    def _require_room(self, level: int, entries: int) -> None:
        if entries > MOST_ENTRIES:
            raise error_for(
                Status.TOO_LARGE,
                f"blocks as large as those of level {level} would need over {MOST_ENTRIES >> 27} GB for "
                "all the levels: use a lower capacity or fewer phases",
            )

    def _fit(self, blocks: list[FloatArray], slack: float) -> bool:
        sizes = np.array([block.shape[1] for block in blocks])
        return _numerics.check(np.concatenate(blocks, axis=None), sizes, slack, self._kinds)[0] < 0

    def _allow_for_down(self, local: FloatArray, up: FloatArray) -> None:
        """Take level 0's `down` off its diagonal, if the rows come nearer to a valid sum with it."""
        try:
            down = np.atleast_2d(as_floats_with_epsilon("down", self._unused_down)[0])
        except InvalidModelError:
            return
        require_finite("down", down)
        falls = down.sum(1)
        sums, total = _checks.sum_rows(local, up), float(local.diagonal().min() >= 0)
        if falls.shape == sums.shape and abs(sums + falls - total).max() < abs(sums - total).max():
            local += np.diag(falls)

    def _mend(self, level: int, blocks: list[FloatArray], slack: float) -> None:
        """Put right in place the rows of a level that the check refused, or raise."""
        _, local, up = blocks
        if not level:
            with np.errstate(all="ignore"):
                self._allow_for_down(local, up)
            if self._fit(blocks, slack):
                return
        used = blocks[not level :]
        name, rule = " + ".join(_NAMES[not level :]), _RULES[self._kinds]
        if rule is STOCHASTIC and local.diagonal().min() < -slack:
            raise InvalidModelError(
                "local has a negative diagonal, but the levels below are in discrete time"
            )
        for block, settled in zip(
            used, settle(name, used, rule, local=int(level > 0), normalize=self._normalize), strict=True
        ):
            block[:] = settled
        if not self._fit(blocks, slack):
            for name, block in zip(_NAMES, blocks, strict=True):
                _checks.require_rates(name, block, 0 if name == "local" else None)
            raise InvalidModelError("the rates of a row add up to more than float64 holds")

    def _checked(self, first: int, stretch: Stretch) -> Stretch:
        data, sizes = stretch.data, np.array(stretch.sizes)
        slack = _checks.row_slack(3 * max(stretch.sizes), self._epsilon)
        while True:
            passed, self._kinds = _numerics.check(data, sizes, slack, self._kinds)
            if passed < 0:
                return stretch
            lengths = sizes[1 : passed + 1] * (sizes[:passed] + sizes[1 : passed + 1] + sizes[2 : passed + 2])
            data, sizes, first = data[lengths.sum() :], sizes[passed:], first + passed
            below, k, above = sizes[:3].tolist()
            parts = data[: k * below], data[k * below :][: k * k], data[k * (below + k) :][: k * above]
            try:
                self._mend(first, [part.reshape(k, len(part) // k) for part in parts], slack)
            except InvalidModelError as error:
                raise InvalidModelError(f"blocks({first}): {error}") from None

    def read(self, stop: int) -> Stretch:
        stretch = self._checked(self._next, self._gather(self._next, stop, *self._edge))
        self._next, self._edge = stop, (stretch.sizes[-2], stretch.sizes[-1])
        return stretch

    def glance(self, first: int, stop: int) -> FloatArray | None:
        k, kinds = self._edge[1], self._kinds
        try:
            # A formula need not hold at levels that the chain never reaches.
            with np.errstate(all="ignore"):
                data, sizes = self._checked(first, self._gather(first, stop, k, k))
        except (ArithmeticError, LookupError, ValueError):
            return None
        finally:
            self._kinds = kinds
        return data.reshape(-1, 3, k, k) if sizes == [k] * (stop - first + 2) else None


def level_dependent(
    blocks: Callable[[int], Any], capacity: int | None = None, *, tol: float = TOL, normalize: bool = False
) -> LevelDistribution:
    """The stationary distribution of a QBD whose blocks vary with the level, as with retrials or impatience.

    It is found by the linear level reduction of Gaver, Jacobs and Latouche (Adv. Appl. Probab. 16, 1984,
    715–731), without subtraction.

    Args:
        blocks: ``blocks(n)`` gives `down`, `local` and `up`, the moves out of level n, as in `stationary`.
            The `down` of level 0 is ignored, whether or not the diagonal of `local` allows for it. Levels may
            differ in their numbers of phases; shorter vectors are then filled up with zeros.
        capacity: The highest level, where `up` changes the phase alone. Without it the levels end at the
            first whose `up` is zero, or are cut off where that does not show. `blocks` is then also asked
            for a few levels far above, to see that the chain does not escape there.
        tol: What the cut-off may take from any probability, or relatively from the mean and the second
            moment. Levels above it get probability 0, so a smaller `tol` shows more of the tail.
        normalize: Rebuild the diagonal of a generator, or divide a row of probabilities by its sum.

    Raises:
        InvalidModelError: A row is not stochastic or that of a generator, or the distribution is not unique.
        UnstableError: There is no capacity, and the tail does not die away.
    """
    if not callable(blocks):
        raise InvalidModelError(
            f"blocks = {blocks!r:.60}: it must be a function from a level to its down, local and up"
        )
    if capacity is not None and (capacity := check_count("capacity", capacity, 0)) > MOST_ENTRIES // 16:
        raise InvalidModelError(f"capacity = {capacity}: the most is {MOST_ENTRIES // 16}; try capacity=None")
    reader = _Reader(blocks, capacity is not None, check_flag("normalize", normalize))
    status, levels, fault = _numerics.stationary(reader, capacity, tol if tol is TOL else check_tol(tol))
    if fault is None:
        return with_labels(LevelDistribution(levels), reader.labels)
    if status != Status.UNSTABLE:
        raise error_of(fault)
    level, drift, load = fault.facts
    if drift is None:
        cause = f"the tail has not died away after {level:,} levels, which is the most; raise tol or"
    else:
        cause = (
            f"at level {level:,} its drift is still {drift:.6g} (load {load:.6g}), and must turn negative; or"
        )
    message = f"the chain has no cut-off: {cause} give a capacity"
    raise error_for(status, message, load=load, drift=drift)
