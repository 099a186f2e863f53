"""Closed classes and stationary vectors of the finite chains that the solvers meet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastgnet._core.arrays import FloatArray, list_briefly
from fastgnet._core.errors import InvalidModelError, UnstableError
from fastgnet._core.graphs import trapped_states
from fastgnet._markov.blocks import OUT_OF_RANGE, padded
from fastgnet_kernels.markov import loading
from fastgnet_kernels.markov import phases as _kernels
from fastgnet_kernels.vector import LANES

RECURRENCES = ("positive", "null", "transient")


@dataclass(frozen=True)
class Phases:
    """The long-run behaviour of a phase process."""

    # The stationary vector of each closed class, one a row.
    classes: FloatArray
    # The largest drift of any class.
    drift: float

    def recurrence(self, leaking: bool) -> str:
        return "transient" if leaking or self.drift > 0 else "positive" if self.drift < 0 else "null"


def analyse(rates: FloatArray, *flows: FloatArray) -> Phases:
    """The classes of these off-diagonal `rates`; `flows` are the rates at which the level falls and rises."""
    k = len(rates)
    work = np.zeros((loading.VECTORS + 3 * k, k + -k % LANES))
    count, drift = loading.analyse(
        np.ascontiguousarray(rates), np.array(flows) if flows else np.zeros((2, k)), work
    )
    if count == 0:
        raise InvalidModelError(f"the phase process cannot be analysed: {OUT_OF_RANGE}")
    return Phases(work[loading.VECTORS : loading.VECTORS + count, :k].copy(), drift)


def unique_stationary(rates: FloatArray) -> FloatArray:
    """The stationary vector of a chain that may have transient states."""
    classes = analyse(rates).classes
    if len(classes) > 1:
        raise InvalidModelError(
            f"the stationary distribution is not unique: the chain has {len(classes)} closed classes that "
            "never reach each other; solve each on its own"
        )
    return classes[0]


def stable_phases(rates: FloatArray, falls: FloatArray, rises: FloatArray) -> Phases:
    """`analyse`, for a chain that must be positive recurrent."""
    phases = analyse(rates, falls, rises)
    if phases.drift >= 0:
        with np.errstate(all="ignore"):
            loads = (phases.classes @ rises) / (phases.classes @ falls)
        drift, load = phases.drift, float(np.nan_to_num(loads, nan=1.0, posinf=np.inf).max())
        raise UnstableError(
            f"the chain is {'transient' if drift else 'null recurrent'}, so it has no stationary "
            f"distribution: its drift is {drift:.6g} (load {load:.6g}), and must be negative",
            load=load,
            drift=drift,
        )
    return phases


def killed_sojourn_times(rates: FloatArray, exits: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`sojourn_times`, with killing in each class that has no exit, and the rates of that killing."""
    moves, k = padded(rates), len(rates)
    work = np.zeros((k + 2, moves.shape[1]))
    if not _kernels.sojourn(moves, np.ascontiguousarray(exits), work):
        raise InvalidModelError(f"the chain cannot be solved: {OUT_OF_RANGE}")
    return work[:k, :k], work[k, :k]


def sojourn_times(rates: FloatArray, exits: FloatArray) -> FloatArray:
    """The mean time in each state before an exit, for these off-diagonal `rates`, by GTH."""
    times, kills = killed_sojourn_times(rates, exits)
    if not np.count_nonzero(kills):
        return times
    trapped = trapped_states(rates, exits > 0)
    if not len(trapped):
        raise InvalidModelError(f"the chain cannot be solved: {OUT_OF_RANGE}")
    raise InvalidModelError(
        f"the stationary distribution is not unique: from phases {list_briefly(trapped)} the level "
        "stays in a bounded range wherever it starts"
    )
