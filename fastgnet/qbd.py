"""Quasi-birth-death processes: chains whose level moves by at most one step.

The k x k blocks `down`, `local` and `up` hold the moves from phase i to phase j that lower, keep and raise
the level. A negative diagonal in `local` means continuous time; otherwise time is discrete.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import FloatArray, as_floats_with_epsilon, batch_shape, require_square
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count, check_flag, check_workers
from fastgnet._markov import blocks as _blocks
from fastgnet._markov import comparison as _comparison
from fastgnet._markov import methods as _methods
from fastgnet._markov import reduction as _reduction
from fastgnet._markov.boundary import qbd_boundary
from fastgnet._markov.chain import Settings
from fastgnet._markov.distribution import LevelDistribution
from fastgnet._markov.finite import finite_qbd
from fastgnet._markov.phases import stable_phases, unique_stationary
from fastgnet._markov.renewal import Renewal
from fastgnet._markov.solutions import Conditioning, QBDSolution, require_converged, stacked
from fastgnet._markov.unbounded import MatrixGeometric

__all__ = ["Conditioning", "LevelDistribution", "QBDSolution", "solve", "stationary"]

_Blocks = tuple[FloatArray, FloatArray, FloatArray]
_TOL = _methods.TOL
_CODES = {name: code for code, name in enumerate(_reduction.METHODS)}
_METHODS = (*_CODES, *_comparison.METHODS, *_methods.SERIES_METHODS)
_FLOAT = np.dtype(np.float64)
# Larger members of a stack are solved one by one, so that Ctrl-C is seen between steps.
_MOST_STACKED_PHASES = 128


def _convert(down: Any, local: Any, up: Any, stacks: bool) -> tuple[_Blocks, float]:
    """The blocks as float64, and the machine epsilon of the coarsest. A scalar is a 1 x 1 block."""
    arrays, epsilon = [], 0.0
    for name, value in (("down", down), ("local", local), ("up", up)):
        array, given = as_floats_with_epsilon(name, value)
        arrays.append(array if array.ndim else array.reshape(1, 1))
        epsilon = max(epsilon, given)
        if require_square(name, arrays[-1].shape, stacked=stacks) != arrays[0].shape[-1]:
            raise InvalidModelError(
                f"{name} has shape {array.shape} and down has {arrays[0].shape}: they must be of one size"
            )
    return (arrays[0], arrays[1], arrays[2]), epsilon


def _solve_one(blocks: _Blocks, method: str, settings: Settings, epsilon: float, trace: bool) -> QBDSolution:
    slack = _blocks.row_slack(3 * len(blocks[0]), epsilon)
    if method in _CODES:
        steps = settings.max_iter or _reduction.MOST_STEPS
        return _reduction.reduce_one(*blocks, _CODES[method], settings.tol, steps, slack, trace)
    _reduction.check_blocks(*blocks, slack)
    return _methods.qbd_from_g(*blocks, method, settings, epsilon, trace)


def solve(
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    *,
    method: str = "auto",
    tol: float = _TOL,
    max_iter: int | None = None,
    trace: bool = False,
    throw: bool = True,
    workers: int = 1,
) -> QBDSolution:
    """The minimal nonnegative solutions G, R and U of a QBD.

    In discrete time G = down + local G + up G² and R = up + R local + R² down; in continuous time the
    left sides are zero. U = local + up G. Rows may sum to less than 1, or less than 0. Leading axes
    broadcast, for sweeps over a parameter.

    Args:
        down: The moves to the level below.
        local: The moves within a level.
        up: The moves to the level above.
        method: "cyclic_reduction" (Bini and Meini) and "logarithmic_reduction" (Latouche and Ramaswami)
            never subtract, so every entry is accurate. "shifted_cyclic_reduction" (He, Meini and Rhee)
            takes fewer steps, but only its large entries are; it hands over to the first where the shift
            does not apply. "auto" takes the shift only where it costs no accuracy. "matrix_sign" (Akar
            and Sohraby) and "chebyshev" are for comparison, and the methods of `fastgnet.mg1.solve`
            work too.
        tol: The relative error to reach.
        max_iter: The most steps to take.
        trace: Keep the error estimate of each step.
        throw: If false, return an answer that has not converged.
        workers: Threads that share a stack; -1 for all cores.

    Raises:
        InvalidModelError: The blocks are neither (sub)stochastic nor those of a generator.
        ConvergenceError: `tol` was not reached.
    """
    if (
        tol is _TOL
        and max_iter is None
        and trace is False
        and throw is True
        and type(workers) is int
        and workers == 1
        and type(method) is str
        and (code := _CODES.get(method)) is not None
        and type(down) is type(local) is type(up) is np.ndarray
        and down.dtype is local.dtype is up.dtype is _FLOAT
        and len(shape := down.shape) == 2
        and shape == local.shape == up.shape
        and shape[0] == shape[1] != 0
        and down.flags.carray
        and local.flags.carray
        and up.flags.carray
    ):
        # The usual call needs no conversion, and the kernel checks the numbers.
        solution = _reduction.reduce_one(
            down, local, up, code, tol, _reduction.MOST_STEPS, _reduction.plan(shape[0])[1]
        )
        return solution if solution.converged else require_converged(solution, tol)

    settings = _methods.checked_settings(method, _METHODS, tol, max_iter)
    trace, throw = check_flag("trace", trace), check_flag("throw", throw)
    workers = check_workers(workers)
    blocks, epsilon = _convert(down, local, up, True)
    shape, k = (), blocks[0].shape[-1]
    if blocks[0].ndim + blocks[1].ndim + blocks[2].ndim > 6:
        shape = batch_shape(down=blocks[0].shape[:-2], local=blocks[1].shape[:-2], up=blocks[2].shape[:-2])

    def solve_member(member: tuple[int, ...]) -> QBDSolution:
        return _solve_one(_reduction.member_blocks(blocks, shape, member), method, settings, epsilon, trace)

    if not shape:
        solution = _solve_one(blocks, method, settings, epsilon, trace)
    elif trace or k > _MOST_STACKED_PHASES or method not in _CODES:
        solution = stacked(QBDSolution, solve_member, shape, (4, k, k), method, trace, workers)
    else:
        steps, slack = settings.max_iter or _reduction.MOST_STEPS, _blocks.row_slack(3 * k, epsilon)
        solution = _reduction.reduce_stack(blocks, shape, _CODES[method], settings.tol, steps, slack, workers)
    return require_converged(solution, settings.tol) if throw else solution


def stationary(
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    local0: ArrayLike | None = None,
    up0: ArrayLike | None = None,
    down1: ArrayLike | None = None,
    capacity: int | None = None,
    *,
    method: str = "auto",
    tol: float = _TOL,
    max_iter: int | None = None,
) -> LevelDistribution:
    """The stationary distribution of a QBD on the levels 0, 1, 2, ...

    Without a capacity it is matrix-geometric (Neuts): ``vector(n + 1) = vector(n) @ R`` for n ≥ 1, and the
    result also has the attribute `R`.

    Args:
        down: The moves to the level below.
        local: The moves within a level.
        up: The moves to the level above.
        local0: The moves within level 0, which may have another number of phases. By default
            ``local + down``: a move below level 0 stays there.
        up0: The moves from level 0 to level 1; by default `up`.
        down1: The moves from level 1 to level 0; by default `down`.
        capacity: The highest level, whose local block is ``local + up``. The drift may then have any sign.
        method: As in `solve`. A finite chain is solved directly, with no use for this or the next two.
        tol: As in `solve`.
        max_iter: As in `solve`.

    Raises:
        InvalidModelError: A row is not stochastic or that of a generator, or the distribution is not unique.
        UnstableError: There is no capacity, and the drift is not negative.
        ConvergenceError: `tol` was not reached.
    """
    settings = _methods.checked_settings(method, _METHODS, tol, max_iter)
    blocks, epsilon = _convert(down, local, up, False)
    down, local, up = blocks
    continuous = _reduction.check_blocks(
        *blocks, _blocks.row_slack(3 * len(down), epsilon), conservative=True
    )
    local0, up0, down1 = qbd_boundary(blocks, local0, up0, down1, continuous, epsilon)
    if capacity is not None:
        return finite_qbd((down, local, up, local0, up0, down1), check_count("capacity", capacity, 0))

    falls, rises, moves = down.sum(1), up.sum(1), down + local + up
    phases = stable_phases(moves, falls, rises)
    solution = _solve_one(blocks, method, settings, epsilon, False)
    _, rate, within, times = require_converged(solution, settings.tol)._matrices
    entering = up0 @ times
    bottom = unique_stationary(local0 + entering @ down1)
    renewal = Renewal(rate, moves, phases, falls, rises, within + down, falls)
    return MatrixGeometric(bottom, bottom @ entering, renewal)
