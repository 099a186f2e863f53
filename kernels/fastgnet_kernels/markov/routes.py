"""Lead each member of a stack to the code that can find its unbounded distribution."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgnet_kernels.markov import irregular
from fastgnet_kernels.markov.packing import Chains
from fastgnet_kernels.markov.plan import Plan, plan_for
from fastgnet_kernels.markov.records import (
    Cause,
    Failure,
    Fault,
    Method,
    Settings,
    Solution,
    Stationary,
    is_flagged,
)
from fastgnet_kernels.markov.sweeps import fill_records
from fastgnet_kernels.markov.unbounded import MatrixGeometric, Ramaswami
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status

# Gives G or R for the series of one chain or of a stack; for None, those of all the chains at hand.
Solver = Callable[[Any], Solution]

_NOTHING = np.empty((0, 1, 1))
_AUTO, _CONVERGED = Method.AUTO, Status.CONVERGED
# Lanes beat whole rows up to these many phases: for a lone QBD, and for a stack of at least so many members.
_MOST_LONE_PHASES, _MOST_PHASES, _LEAST_MEMBERS = 4, 12, 4
# A tile of this many entries still fits the second-level cache.
_LARGEST_TILE = 2**14


def _solved(solution: Solution) -> Array:
    """G or R of one chain, which must have converged."""
    if solution.fault is None:
        return solution.matrices if solution.matrices.ndim == 2 else solution.matrices[0]
    if solution.status == Status.OUT_OF_STEPS:
        raise Failure(Status.OUT_OF_STEPS, Cause.UNSOLVED, solution)
    raise Failure(solution.fault.status, solution.fault.cause, *solution.fault.facts)


def _found(solution: Solution, count: int, k: int) -> Array:
    """G or R of each member, with NaN where there is none."""
    found = solution.matrices.reshape(-1, k, k)[:count]
    if solution.fault is not None:
        found = np.where(np.reshape(solution.status, (-1, 1, 1)), np.nan, found)
    return found


def _settle(
    chains: Chains, plan: Plan, records: Array, known: dict[int, Array], solve: Solver
) -> Fault | None:
    """Solve the HARD members, and blank the flagged ones. Returns the fault that matters most."""
    status, flagged = records[:, plan.at["status"]], None

    def find(member: int, blocks: Array) -> Array:
        return known[member] if member in known else _solved(solve(blocks))

    for member in np.flatnonzero(status).tolist():
        # The kernels do not say how unstable a chain is, so the first such one is looked at again.
        if status[member] == Status.HARD or flagged is None:
            blocks, boundary = chains.member(member)
            try:
                irregular.fill_record(
                    records[member], plan, blocks, boundary, functools.partial(find, member, blocks)
                )
            except Failure as failure:
                fault = failure.fault._replace(member=chains.index(member))
                status[member], flagged = fault.status, flagged or fault
                if not is_flagged(fault.status):
                    return fault
    records[status != Status.CONVERGED, plan.at["mean"] :] = np.nan
    return flagged


def unbounded(chains: Chains, settings: Settings, solve: Solver) -> Stationary:
    """The distributions on all the levels 0, 1, 2, ..."""
    if fault := chains.refusal():
        return Stationary(fault.status, None, fault)
    sizes, starts, workers = chains.sizes, chains.starts, settings.workers
    plan, k, count, quadratic = plan_for(sizes, settings.tol), sizes.k, len(starts), sizes.blocks == 3
    if count >= _LEAST_MEMBERS:
        in_lanes = k <= _MOST_PHASES
    else:
        in_lanes = k <= _MOST_LONE_PHASES if quadratic else k == 1 and not sizes.downward
    in_lanes = in_lanes and plan.in_lanes <= _LARGEST_TILE
    searching = in_lanes and settings.method is _AUTO and settings.max_iter is None
    # The G of an unstable QBD costs little, which is not so for a long series.
    found = _NOTHING if searching or not quadratic or not count else _found(solve(None), count, k)
    records, failed = fill_records(chains, plan, starts, found, in_lanes, workers)
    status: Any = np.zeros(chains.shape, np.int64) if chains.shape else _CONVERGED
    if failed:
        column, members = records[:, plan.at["status"]], np.arange(len(found))
        if len(waiting := np.flatnonzero(column == Status.WAITING)):
            series = (
                None if len(waiting) == count else np.array([chains.member(at)[0] for at in waiting.tolist()])
            )
            members, found = waiting, _found(solve(series), len(waiting), k)
            records[waiting], _ = fill_records(chains, plan, starts[waiting], found, in_lanes, workers)
        if column.any():
            known = {int(at): one for at, one in zip(members, found, strict=True) if not np.isnan(one[0, 0])}
            fault = _settle(chains, plan, records, known, solve)
            status = column.astype(np.int64).reshape(chains.shape)[()]
            if fault and not is_flagged(fault.status):
                return Stationary(fault.status, None, fault)
    geometric = plan.at["source_count"] == plan.at["weight_count"] == 1
    return Stationary(
        status, (MatrixGeometric if geometric else Ramaswami)(records, plan, chains.shape), fault
    )
