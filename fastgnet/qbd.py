"""Quasi-birth-death processes: chains whose level moves by at most one step.

The k x k blocks `down`, `local` and `up` hold the moves from phase i to phase j that lower, keep and raise
the level. A negative diagonal in `local` means continuous time; otherwise time is discrete.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet import _arrays, _options
from fastgnet._arrays import FloatArray
from fastgnet._errors import InvalidModelError
from fastgnet._markov import blocks as _blocks
from fastgnet._markov import reduction as _reduction
from fastgnet._markov.distribution import LevelDistribution
from fastgnet._markov.finite import finite_qbd as _finite_qbd
from fastgnet._markov.phases import stable_phases as _stable_phases
from fastgnet._markov.phases import unique_stationary as _unique_stationary
from fastgnet._markov.renewal import Renewal as _Renewal
from fastgnet._markov.solutions import Conditioning, QBDSolution
from fastgnet._markov.solutions import require_converged as _require_converged
from fastgnet._markov.unbounded import MatrixGeometric as _MatrixGeometric

__all__ = ["Conditioning", "LevelDistribution", "QBDSolution", "solve", "stationary"]

_TOL = 1e-14
_METHODS = _reduction.METHODS
_FLOAT = np.dtype(np.float64)
# Larger members of a stack are solved one by one, so that Ctrl-C is seen between steps.
_MOST_STACKED_PHASES = 128


def _convert(
    down: Any, local: Any, up: Any, stacked: bool
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """The blocks as float64, and the machine epsilon of the coarsest. A scalar is a 1 x 1 block."""
    arrays, epsilon = [], 0.0
    for name, value in (("down", down), ("local", local), ("up", up)):
        array, given = _arrays.as_floats_with_epsilon(name, value)
        arrays.append(array if array.ndim else array.reshape(1, 1))
        epsilon = max(epsilon, given)
        if _arrays.require_square(name, arrays[-1].shape, stacked=stacked) != arrays[0].shape[-1]:
            raise InvalidModelError(
                f"{name} has shape {array.shape} and down has {arrays[0].shape}: they must be of one size"
            )
    return arrays[0], arrays[1], arrays[2], epsilon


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
    code = (
        0
        if method.__class__ is str and method == "auto"
        else _METHODS.index(_options.check_choice("method", method, _METHODS))
    )
    if tol is not _TOL:
        tol = _options.check_tol(tol)
    if max_iter is not None:
        max_iter = _options.check_count("max_iter", max_iter)
    if trace is not False or throw is not True:
        trace, throw = _options.check_flag("trace", trace), _options.check_flag("throw", throw)
    if workers.__class__ is not int or workers != 1:
        workers = _options.check_workers(workers)
    steps = max_iter or _reduction.MOST_STEPS
    if (
        type(down) is type(local) is type(up) is np.ndarray
        and down.dtype is local.dtype is up.dtype is _FLOAT
        and len(shape := down.shape) == 2
        and shape == local.shape == up.shape
        and shape[0] == shape[1] != 0
        and down.flags.carray
        and local.flags.carray
        and up.flags.carray
    ):
        solution = _reduction.reduce_one(
            down, local, up, code, tol, steps, _reduction.plan(shape[0])[1], trace
        )
        return solution if solution.converged or not throw else _require_converged(solution, tol)

    down, local, up, epsilon = _convert(down, local, up, True)
    slack = _blocks.row_slack(3 * down.shape[-1], epsilon)
    solve_one = functools.partial(
        _reduction.reduce_one, method=code, tol=tol, max_iter=steps, slack=slack, trace=trace
    )
    if down.ndim == local.ndim == up.ndim == 2:
        solution = solve_one(down, local, up)
    elif trace or down.shape[-1] > _MOST_STACKED_PHASES:
        solution = _reduction.Stack(down, local, up).solve_each(solve_one, method, trace, workers)
    else:
        solution = _reduction.Stack(down, local, up).reduce(code, tol, steps, slack, workers)
    return _require_converged(solution, tol) if throw else solution


def _boundary(
    down: FloatArray,
    local: FloatArray,
    up: FloatArray,
    given: dict[str, Any],
    continuous: bool,
    epsilon: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """local0, up0 and down1, checked and with their defaults."""
    blocks = {"local0": local + down, "up0": up, "down1": down}
    if all(value is None for value in given.values()):
        return blocks["local0"], up, down
    for name, value in given.items():
        if value is not None:
            array, coarse = _arrays.as_floats_with_epsilon(name, value)
            blocks[name], epsilon = array if array.ndim else array.reshape(1, 1), max(epsilon, coarse)
    local0, up0, down1 = blocks.values()
    k, k0 = len(down), _arrays.require_square("local0", local0.shape)
    why = f"level 0 has {k0} phases and the others have {k}"
    _blocks.require_shape("up0", up0, (k0, k), why)
    _blocks.require_shape("down1", down1, (k, k0), why)
    _blocks.require_rates("local0", local0, 0)
    _blocks.require_rates("up0", up0)
    _blocks.require_rates("down1", down1)
    slack = _blocks.row_slack(3 * k + k0, epsilon)
    if given["local0"] is None:
        # Adding down to the diagonal cancels, so the row is judged before that.
        _blocks.require_boundary_row("down + local + up0", local, (down, up0), continuous, slack)
    else:
        fastest = float(np.abs(local.diagonal()).max())
        _blocks.require_boundary_row("local0 + up0", local0, (up0,), continuous, slack, fastest)
    _blocks.require_boundary_row("down1 + local + up", local, (down1, up), continuous, slack)
    return local0, up0, down1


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
    _options.check_choice("method", method, _METHODS)
    tol = _options.check_tol(tol)
    if max_iter is not None:
        max_iter = _options.check_count("max_iter", max_iter)
    down, local, up, epsilon = _convert(down, local, up, False)
    slack = _blocks.row_slack(3 * len(down), epsilon)
    continuous = _reduction.check_blocks(down, local, up, slack, conservative=True)
    given = {"local0": local0, "up0": up0, "down1": down1}
    local0, up0, down1 = _boundary(down, local, up, given, continuous, epsilon)
    if capacity is not None:
        return _finite_qbd(
            (down, local, up, local0, up0, down1), _options.check_count("capacity", capacity, 0)
        )

    falls, rises, moves = down.sum(1), up.sum(1), down + local + up
    phases = _stable_phases(moves, falls, rises)
    solution = _reduction.reduce_one(
        down, local, up, _METHODS.index(method), tol, max_iter or _reduction.MOST_STEPS, slack
    )
    _, rate, within, times = _require_converged(solution, tol)._matrices
    entering = up0 @ times
    bottom = _unique_stationary(local0 + entering @ down1)
    renewal = _Renewal(rate, moves, phases, falls - rises, within + down, falls)
    return _MatrixGeometric(bottom, bottom @ entering, renewal)
