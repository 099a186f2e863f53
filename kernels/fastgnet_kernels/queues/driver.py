"""`solve`: the steady state of a queue, whose blocks come from `independent` or `modulated`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastgnet_kernels.markov.distribution import Levels
from fastgnet_kernels.markov.layout import off_diagonal
from fastgnet_kernels.markov.records import Failure, Fault, Settings
from fastgnet_kernels.memory import Array
from fastgnet_kernels.queues.absorption import Absorption
from fastgnet_kernels.queues.chain import Chain, IndependentChain, weighted
from fastgnet_kernels.queues.matrices import kron
from fastgnet_kernels.queues.processes import Process
from fastgnet_kernels.status import Status


def independent(arrivals: Process, service: Process, frozen: bool, settings: Settings) -> Chain:
    """The MAP/MAP/1 queue. A server that is not `frozen` keeps changing phase while it is idle."""
    left, right = np.eye(arrivals.phases), np.eye(service.phases)
    down, up = kron(left, service.D1), kron(arrivals.D1, right)
    waiting = kron(off_diagonal(arrivals.D0), right)
    moves = waiting + kron(left, off_diagonal(service.D0))
    idle_moves = waiting if frozen else moves + down
    return IndependentChain(down, moves, up, idle_moves, settings, arrivals, service, frozen)


def modulated(moves: Array, arrival_rates: Array, service_rates: Array, settings: Settings) -> Chain:
    """The M/M/1 queue in an environment with these off-diagonal rates."""
    return Chain(np.diag(service_rates), moves, np.diag(arrival_rates), moves, settings)


class SteadyQueue:
    """A solved queue. A question that has no answer raises `Failure`."""

    def __init__(self, chain: Chain, lengths: Levels) -> None:
        self.chain, self.lengths, busy = chain, lengths, lengths.above
        self.arrival_rate = float((lengths.bottom + busy) @ chain.up.sum(1))
        self.throughput = self.arrival_rate if lengths.capacity is None else float(busy @ chain.down.sum(1))
        self.utilization = min(float(busy.sum()), 1.0)

    def load(self) -> float:
        service = float(self.chain.busy_phases @ self.chain.down.sum(1))
        return self.arrival_rate / service if service else math.inf

    def seen_by_arrivals(self) -> Levels:
        """The arrival rate must be positive."""
        return weighted(self.lengths, self.chain.up.sum(1) / self.arrival_rate)

    def loss_probability(self) -> float:
        """There must be a capacity, and the arrival rate must be positive."""
        full = self.lengths.vectors(np.array([self.lengths.capacity]), np.zeros(1, np.int64))[0]
        return min(float(full @ (self.chain.up.sum(1) / self.arrival_rate)), 1.0)

    def delay(self) -> Absorption:
        """The throughput must be positive."""
        return self.chain.delay(self.lengths)


class Solved(NamedTuple):
    """There is a `queue` if the status is CONVERGED. INVALID means that it has no arrivals and no services.

    Any other status comes with the `fault` of the QBD. The facts of UNSTABLE are the drift and the load.
    """

    status: int
    queue: SteadyQueue | None = None
    fault: Fault | None = None


def solve(chain: Chain, capacity: int | None = None) -> Solved:
    if not (chain.up.any() or chain.down.any()):
        return Solved(Status.INVALID)
    try:
        return Solved(Status.CONVERGED, SteadyQueue(chain, chain.solve(capacity)))
    except Failure as failure:
        fault = failure.fault
    if fault.status == Status.UNSTABLE:
        # The QBD may have been solved in another unit of time.
        rises, falls = (float(chain.busy_phases @ block.sum(1)) for block in (chain.up, chain.down))
        fault = fault._replace(facts=(rises - falls, rises / falls if falls else math.inf))
    return Solved(fault.status, None, fault)
