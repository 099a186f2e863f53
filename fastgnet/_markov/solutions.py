"""What the solvers return."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastgnet._core.arrays import FloatArray, first_true, in_member
from fastgnet._core.errors import ConvergenceError, InvalidModelError, with_throw_hint
from fastgnet._markov.chain import Attempt
from fastgnet_kernels.workers import SLICE_SECONDS, run_slices

# The singular values of a matrix of order k² take time k⁶.
_MOST_CONDITIONED_PHASES = 64


@dataclass(repr=False, eq=False, slots=True)
class _Solution:
    converged: Any
    iterations: Any
    residual: Any
    drift: Any
    recurrence: Any
    method: str
    trace: Any
    # What to try if it did not converge.
    _advice: str
    _matrices: FloatArray

    def __repr__(self) -> str:
        if isinstance(self.converged, np.ndarray):
            done = self.converged
            facts = f"batch={done.shape}, converged={int(done.sum())} of {done.size}"
        else:
            facts = (
                f"recurrence={self.recurrence!r}, drift={self.drift:.6g}, converged={self.converged}, "
                f"iterations={self.iterations}, residual={self.residual:.1e}"
            )
        return f"{type(self).__name__}({facts}, method={self.method!r})"


Solution = TypeVar("Solution", bound=_Solution)


def facts_of(
    attempt: Attempt, drift: float, recurrence: str, trace: bool
) -> tuple[bool, int, Any, float, str, str, FloatArray | None, str]:
    """The fields that every solution starts with."""
    errors = np.array(attempt.errors) if trace else None
    return (
        attempt.reached,
        len(attempt.errors),
        attempt.residual,
        drift,
        recurrence,
        attempt.method,
        errors,
        attempt.advice,
    )


def stacked(
    kind: type[Solution],
    solve: Callable[[tuple[int, ...]], Solution],
    shape: tuple[int, ...],
    core: tuple[int, ...],
    method: str,
    trace: bool,
    workers: int,
) -> Solution:
    """Solve each member of a stack, and join the solutions. `core` is the shape of their matrices."""
    members = list(np.ndindex(shape))
    found: list[Any] = [None] * len(members)

    def solve_some(start: int, stop: int) -> None:
        for at in range(start, stop):
            with naming(members[at]):
                found[at] = solve(members[at])

    def field(name: str, dtype: type) -> Any:
        return np.array([getattr(one, name) for one in found], dtype).reshape(shape)

    run_slices(solve_some, len(members), seconds_each=SLICE_SECONDS, workers=workers)
    steps, errors = field("iterations", np.int64), None
    if trace:
        errors = np.zeros((*shape, steps.max(initial=0)))
        for member, one in zip(members, found, strict=True):
            errors[member][: len(one.trace)] = one.trace
    matrices = np.array([one._matrices for one in found]).reshape(*shape, *core)
    return kind(
        field("converged", bool),
        steps,
        field("residual", float),
        field("drift", float),
        field("recurrence", str),
        "+".join(sorted({one.method for one in found})) or method,
        errors,
        next((one._advice for one in found if not one.converged), ""),
        matrices if len(core) == 2 else np.ascontiguousarray(np.moveaxis(matrices, -3, 0)),
    )


@contextlib.contextmanager
def naming(member: tuple[int, ...]) -> Iterator[None]:
    """Add the member of a stack to the message of an error."""
    try:
        yield
    except InvalidModelError as error:
        raise InvalidModelError(f"{error}{in_member(member)}") from None


def require_converged(solution: Solution, tol: float) -> Solution:
    if solution.converged is True or np.all(solution.converged):
        return solution
    member, advice = (
        first_true(~np.asarray(solution.converged)),
        solution._advice or "raise max_iter or use the default method",
    )
    raise with_throw_hint(
        ConvergenceError(
            f"{solution.method} did not reach tol = {tol:g}{in_member(member)}: after "
            f"{np.asarray(solution.iterations)[member]} steps the residual is "
            f"{np.asarray(solution.residual)[member]:.1e}; "
            f"{advice}",
            solution,
        )
    )


@dataclass(frozen=True)
class Conditioning:
    """How sensitive G is to the blocks; small values mean an ill-conditioned equation.

    These are the measures of He, Meini and Rhee, "A shifted cyclic reduction algorithm for QBDs",
    section 5. In continuous time I - U stands for -U, so they are rates.

    Attributes:
        theta: The second largest modulus of an eigenvalue of G.
        gap: The least modulus of an eigenvalue of I - U - up, which is 1 - ρ(U + up).
        shifted_gap: The same for I - U - theta up.
        sigma_min: The least singular value of W = I ⊗ (I - U) - Gᵀ ⊗ up.
        shifted_sigma_min: The same with G - 1/k in place of G.
    """

    theta: float
    gap: float
    shifted_gap: float
    sigma_min: float
    shifted_sigma_min: float

    @property
    def condition_number(self) -> float:
        """1 / `sigma_min`: to first order, the most that G moves for a unit change of the equation."""
        return 1 / self.sigma_min if self.sigma_min else float("inf")


def spectral_radius(matrices: FloatArray) -> Any:
    finite = np.isfinite(matrices).all((-2, -1))
    radii = np.abs(np.linalg.eigvals(np.where(np.expand_dims(finite, (-2, -1)), matrices, 0.0))).max(-1)
    return np.where(finite, radii, np.inf)[()]


@dataclass(repr=False, eq=False, slots=True)
class QBDSolution(_Solution):
    """The fundamental matrices of a QBD, or of a stack of them.

    Attributes:
        converged: Whether `tol` was reached.
        iterations: The steps of the method that gave the answer.
        residual: The largest absolute row sum of the equation for G, with each row divided by the rate
            of leaving that phase.
        drift: The mean change of level in a step or a unit of time; the largest, if the phases have
            several closed classes.
        recurrence: "positive", "null" or "transient". A chain that loses mass is transient.
        method: The method that gave the answer. Members of a stack may differ: their names are joined by "+".
        trace: With ``trace=True`` the error estimate after each step, padded with zeros in a stack.
    """

    # The matrices are G, R, U and the inverse of I - U.
    _continuous: bool = False

    @property
    def G(self) -> FloatArray:
        """G[i, j] is the probability of first reaching the level below in phase j, from phase i."""
        return self._matrices[0]

    @property
    def R(self) -> FloatArray:
        """The rate matrix, up (I - U)⁻¹; in continuous time up (-U)⁻¹."""
        return self._matrices[1]

    @property
    def U(self) -> FloatArray:
        """local + up G: the moves within a level, until the chain goes below it."""
        return self._matrices[2]

    @property
    def decay_rate(self) -> Any:
        """The spectral radius of R: the factor by which the stationary tail falls from level to level."""
        return spectral_radius(self.R)

    def conditioning(self) -> Conditioning:
        """The conditioning of the equation for G, with and without the shift, for up to 64 phases."""
        k = self.G.shape[-1]
        if self.G.ndim > 2 or k > _MOST_CONDITIONED_PHASES or not np.isfinite(self._matrices).all():
            raise InvalidModelError(
                f"conditioning needs one QBD with a finite R and at most {_MOST_CONDITIONED_PHASES} phases"
            )
        outflow = (0.0 if self._continuous else np.eye(k)) - self.U
        up = self.R @ outflow
        theta = float(np.sort(np.append(np.abs(np.linalg.eigvals(self.G)), 0.0))[-2])
        gaps = [np.abs(np.linalg.eigvals(outflow - weight * up)).min() for weight in (1.0, theta)]
        sigmas = [
            np.linalg.svd(np.kron(np.eye(k), outflow) - np.kron(g.T, up), compute_uv=False)[-1]
            for g in (self.G, self.G - 1 / k)
        ]
        return Conditioning(theta, *map(float, gaps + sigmas))


@dataclass(repr=False, eq=False, slots=True)
class MG1Solution(_Solution):
    """G of a chain of M/G/1 type, or of a stack of them. The attributes are those of `QBDSolution`."""

    @property
    def G(self) -> FloatArray:
        """G[i, j] is the probability of first reaching the level below in phase j, from phase i."""
        return self._matrices


@dataclass(repr=False, eq=False, slots=True)
class GM1Solution(_Solution):
    """R of a chain of G/M/1 type, or of a stack of them. The attributes are those of `QBDSolution`."""

    @property
    def R(self) -> FloatArray:
        """The rate matrix: the time spent one level up before a return, for each unit of time in a phase."""
        return self._matrices

    @property
    def decay_rate(self) -> Any:
        """The spectral radius of R: the factor by which the stationary tail falls from level to level."""
        return spectral_radius(self.R)
