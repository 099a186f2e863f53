"""From arrivals and service to the blocks of a QBD, and its solution."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.errors import InvalidModelError, UnstableError
from fastgnet._core.options import check_choice, check_count
from fastgnet.queues import _checks
from fastgnet.queues._chain import Chain, IndependentChain
from fastgnet.queues._matrices import kron
from fastgnet.queues._processes import as_process
from fastgnet.queues._solution import QueueSolution
from fastgnet_kernels.markov.layout import off_diagonal


def _solve(chain: Chain, capacity: int | None) -> QueueSolution:
    if not (chain.up.any() or chain.down.any()):
        raise InvalidModelError("the queue has neither arrivals nor services, so its length never changes")
    try:
        lengths = chain.solve(None if capacity is None else check_count("capacity", capacity))
    except UnstableError:
        rises, falls = (float(chain.busy_phases @ block.sum(1)) for block in (chain.up, chain.down))
        load = rises / falls if falls else math.inf
        raise UnstableError(
            f"the queue is overloaded: its load is {load:.6g}, and an infinite buffer needs a load below 1; "
            "lower it or give a capacity",
            load=load,
            drift=rises - falls,
        ) from None
    return QueueSolution(chain, lengths)


def map_map_1(
    arrivals: Any,
    service: Any,
    capacity: int | None = None,
    *,
    idle: str = "frozen",
    method: str = "auto",
    tol: float = 1e-14,
    max_iter: int | None = None,
) -> QueueSolution:
    """The first-come first-served queue with independent Markovian arrivals and service.

    With arrivals (D0, D1) and service (S0, S1) it is the QBD with up = D1 ⊗ I, local = D0 ⊕ S0 and
    down = I ⊗ S1. Phase ``i * service.phases + j`` pairs arrival phase i with service phase j.

    Args:
        arrivals: A MAP, a PhaseType for independent intervals, a pair (D0, D1), or a Poisson rate.
        service: The same for the completions of a busy server.
        capacity: The most customers, with the one in service; None for no limit. An arrival that finds
            the queue full is lost, but changes the arrival phase as any other does.
        idle: What the service phase does while the queue is empty. With "frozen" it stays where the last
            completion left it, so the service times are the successive intervals of `service`. With
            "running" it goes on by S0 + S1 and the completions are wasted, as on a channel whose speed
            varies whether it is used or not.
        method: As in `fastgnet.qbd.solve`.
        tol: As in `fastgnet.qbd.solve`.
        max_iter: As in `fastgnet.qbd.solve`.

    Raises:
        InvalidModelError: A process is not valid, the steady state is not unique, or the model would not
            fit in memory.
        UnstableError: There is no capacity, and the load is 1 or more.
        ConvergenceError: `tol` was not reached.
    """
    source, server = as_process("arrivals", arrivals), as_process("service", service)
    frozen = check_choice("idle", idle, ("frozen", "running")) == "frozen"
    _checks.require_memory(source.phases * server.phases, _checks.MATRICES_TO_SOLVE)
    left, right = np.eye(source.phases), np.eye(server.phases)
    down, up = kron(left, server.D1), kron(source.D1, right)
    waiting = kron(off_diagonal(source.D0), right)
    moves = waiting + kron(left, off_diagonal(server.D0))
    options = {"method": method, "tol": tol, "max_iter": max_iter}
    chain = IndependentChain(
        down, moves, up, waiting if frozen else moves + down, options, source, server, frozen
    )
    return _solve(chain, capacity)


def modulated_queue(
    generator: ArrayLike,
    arrival_rates: ArrayLike,
    service_rates: ArrayLike,
    capacity: int | None = None,
    *,
    method: str = "auto",
    tol: float = 1e-14,
    max_iter: int | None = None,
) -> QueueSolution:
    """The M/M/1 queue in a Markovian environment (Neuts), first come first served.

    It is the QBD with up = diag(arrival_rates) and down = diag(service_rates). The environment moves
    whether or not the queue is empty, and a change of rate applies to the service in progress.

    Args:
        generator: The generator of the environment.
        arrival_rates: The arrival rate in each state. A scalar stands for a constant vector.
        service_rates: The same for the service rate, which may be zero in some states.
        capacity: The most customers, with the one in service; None for no limit.
        method: As in `fastgnet.qbd.solve`.
        tol: As in `fastgnet.qbd.solve`.
        max_iter: As in `fastgnet.qbd.solve`.

    Raises:
        InvalidModelError: A rate is not valid, the steady state is not unique, or the model would not fit
            in memory.
        UnstableError: There is no capacity, and the load is 1 or more.
        ConvergenceError: `tol` was not reached.
    """
    # A sparse generator is small until it is converted.
    _checks.require_memory(max(getattr(generator, "shape", ()), default=0), _checks.MATRICES_TO_SOLVE)
    moves = _checks.generator_moves(generator)
    up = np.diag(_checks.rates("arrival_rates", arrival_rates, len(moves)))
    down = np.diag(_checks.rates("service_rates", service_rates, len(moves)))
    return _solve(
        Chain(down, moves, up, moves, {"method": method, "tol": tol, "max_iter": max_iter}), capacity
    )
