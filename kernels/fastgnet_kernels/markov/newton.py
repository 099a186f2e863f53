"""Newton's iteration for G, as a correction of the subtraction-free map of `anderson`.

From zero it rises to the minimal solution of any chain (Latouche, IMA J. Numer. Anal. 14, 1994). A step is
linear in the count of blocks, and its size shows the error that the residual hides.
"""

from __future__ import annotations

import numpy as np

from fastgnet_kernels.markov.accelerated import Iteration, lesser_mass, normalised
from fastgnet_kernels.markov.chain import Chain
from fastgnet_kernels.markov.classes import killed_sojourn_times
from fastgnet_kernels.markov.records import Failure
from fastgnet_kernels.markov.series import tails
from fastgnet_kernels.memory import Array

# Without drift a step only halves the error.
_MOST_STEPS, _MOST_FROM_GUESS = 80, 8
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 30, 40
# Once so little is missing from a stochastic G, the root 1 is moved away.
_NEARLY_STOCHASTIC = 1e-7
# Entries of a correction this far below its largest one are the rounding of the Schur form.
_NOISE = 1e-12


def _solve(weights: Array, g: Array, change: Array) -> Array:
    """E = change + Σ weights[j - 1] E gʲ, column by column in the Schur form of g."""
    from scipy import linalg

    (count, k, _), (triangle, basis) = weights.shape, linalg.schur(g, output="complex")
    powers, known = np.empty((count, k, k), complex), 1
    powers[0] = triangle
    while known < count:
        more = min(known, count - known)
        powers[known : known + more] = (powers[:more].reshape(-1, k) @ powers[known - 1]).reshape(-1, k, k)
        known += more
    roots, flat = powers.diagonal(0, 1, 2).T, weights.reshape(count, -1)
    systems = np.eye(k) - (roots.real.copy() @ flat + 1j * (roots.imag.copy() @ flat)).reshape(k, k, k)
    inverses, sideways = np.linalg.inv(systems), weights.transpose(1, 0, 2).reshape(k, -1)
    columns = basis.T @ change.T
    for at in range(k):
        earlier = (powers[:, :at, at] @ columns[:at]).view(float).reshape(-1, 2)
        columns[at] = inverses[at] @ (columns[at] + (sideways @ earlier).view(complex)[:, 0])
    return (columns.T @ basis.conj().T).real


def _correction(chain: Chain, state: Array, change: Array, stochastic: bool) -> Array:
    """The error of a state, if one step of the map changes it so."""
    k, g, sums = chain.k, state[:-1], tails(chain.blocks[1:], state[:-1])
    exits = chain.falls + chain.leaks + sums[1:].sum(0) @ state[-1]
    sideways = sums[1:].transpose(1, 0, 2).reshape(k, -1)
    weights = (killed_sojourn_times(sums[0], exits)[0] @ sideways).reshape(k, -1, k).transpose(1, 0, 2)
    # The largest entry of a row changes by its own rounding too; the others give that change exactly.
    change[np.arange(k), g.argmax(1)] -= change[:-1].sum(1) + change[-1]
    step = _solve(weights.copy(), g - stochastic * g.mean(0), change[:-1])
    if not np.isfinite(step).all():
        raise np.linalg.LinAlgError
    return np.vstack([step, np.zeros(k) if stochastic else -step.sum(1)])


def _step(iteration: Iteration, state: Array, stochastic: bool, least: float = 0.0) -> tuple[Array, Array]:
    """The next state and the correction. Entries whose relative residual is under `least` count as right."""
    if not iteration.run(state, 1, not stochastic) and not np.isfinite(iteration.errors[-1]):
        raise np.linalg.LinAlgError
    image = iteration.image.copy()
    change = np.where(np.abs(image - state) > least * image, image - state, 0.0)
    step = _correction(iteration.chain, state, change, stochastic)
    meant = (np.abs(step) > _NOISE * np.abs(step).max()) & (image > 0)
    return normalised(np.where(meant, np.maximum(state + step, 1e-8 * image), image)), step


def _relative(step: Array, state: Array) -> float:
    """The size of a correction beside the lesser mass of each row."""
    sizes, weights = np.abs(step[:-1] * (state[:-1] > 0)).max(1), lesser_mass(state)
    return float((sizes[weights > 0] / weights[weights > 0]).max(initial=0.0))


def _large_entries(iteration: Iteration, state: Array, most: int) -> tuple[Array, float]:
    """The state where the corrections stop falling, and its error."""
    chain, last = iteration.chain, np.inf
    for _ in range(most):
        stochastic = chain.stochastic and state[-1].max() < _NEARLY_STOCHASTIC
        state[-1] *= not stochastic
        state, step = _step(iteration, normalised(state), stochastic)
        error = _relative(step, state)
        if stochastic == chain.stochastic and (error <= 4 * iteration.tol or last <= error <= 1e-8):
            # A residual can round to zero, so the effect of one rounding in each entry counts too.
            rounding = 2.0**-53 * np.random.default_rng(0).uniform(0.5, 1.5, state.shape) * state
            return state, max(error, _relative(_correction(chain, state, rounding, stochastic), state))
        last = error
    return state, np.inf


def refine(iteration: Iteration, guess: Array | None, max_iter: int | None) -> float:
    """Leave the solution in the iteration's image, and return its relative error, which may be infinite."""
    most = max_iter or _MOST_STEPS
    try:
        start = iteration.from_below() if guess is None else guess
        found, error = _large_entries(
            iteration, start, most if guess is None else min(most, _MOST_FROM_GUESS)
        )
        state = found
        # The plain steps and the corrections each settle entries that were too small for the other to see.
        for _ in range(min(most, _MOST_ROUNDS) if error < np.inf else 0):
            if iteration.run(state, min(most, _STEPS_IN_A_ROUND)):
                return max(error, float(np.abs(iteration.image - found).max()))
            state = normalised(iteration.image)
            for _ in range(2):
                state = _step(iteration, state, iteration.chain.stochastic, 10 * iteration.tol)[0]
    except (np.linalg.LinAlgError, Failure):
        pass
    return np.inf
