"""What the solvers return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastgnet import _arrays
from fastgnet._arrays import FloatArray
from fastgnet._errors import ConvergenceError, InvalidModelError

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


def require_converged(solution: Solution, tol: float, advice: str = "") -> Solution:
    failed = ~np.asarray(solution.converged)
    if not failed.any():
        return solution
    member = _arrays.first_true(failed)
    raise ConvergenceError(
        f"{solution.method} did not reach tol = {tol:g}{_arrays.in_member(member)}: after "
        f"{np.asarray(solution.iterations)[member]} steps the residual is "
        f"{np.asarray(solution.residual)[member]:.1e}; {advice or 'raise max_iter or use the default method'}"
        "; throw=False returns the last iterate",
        solution,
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

    # G, R, U and the inverse of I - U.
    _matrices: FloatArray
    _continuous: Any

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
