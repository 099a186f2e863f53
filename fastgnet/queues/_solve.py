"""The queues that can be solved, from their arrivals and service."""

from __future__ import annotations

import functools
from typing import Any

from numpy.typing import ArrayLike

from fastgnet._core.labels import Axes
from fastgnet._core.options import check_choice, check_count, check_flag
from fastgnet._core.outcomes import error_for
from fastgnet.markov._checks import row_slack
from fastgnet.markov._input import QBD_METHODS, as_capacity, as_settings
from fastgnet.queues import _checks
from fastgnet.queues._processes import plain_process
from fastgnet.queues._solution import QueueSolution, raise_for
from fastgnet_kernels.markov.records import TOL, Settings, is_flagged
from fastgnet_kernels.queues import driver, stacks
from fastgnet_kernels.queues.chain import Chain, IndependentChain
from fastgnet_kernels.queues.limits import MATRICES_TO_SOLVE


@functools.lru_cache(maxsize=256)
def usual_settings(phases: int) -> Settings:
    return Settings(slack=row_slack(3 * phases))


def _settings(phases: int, method: str, tol: float, max_iter: int | None, workers: int = 1) -> Settings:
    if (
        type(method) is str
        and method == "auto"
        and tol is TOL
        and max_iter is None
        and type(workers) is int
        and workers == 1
    ):
        return usual_settings(phases)
    return as_settings(QBD_METHODS, method, tol, max_iter, workers=workers)._replace(
        slack=row_slack(3 * phases)
    )


def _solve(chain: Chain, capacity: int | None, throw: bool = True) -> QueueSolution:
    if capacity is not None:
        capacity = as_capacity(check_count("capacity", capacity), *chain.up.shape[-2:])
    status, queue, fault = (driver if chain.up.ndim == 2 else stacks).solve(chain, capacity)
    if fault and not throw and is_flagged(status) and chain.up.ndim == 2:
        queue = stacks.solve(chain, capacity).queue
    if fault and (throw or queue is None):
        raise_for(fault, chain.settings)
    if queue is None:
        raise error_for(status, "the queue has neither arrivals nor services, so its length never changes")
    return QueueSolution(queue, throw or type(queue) is driver.SteadyQueue)


def map_map_1(
    arrivals: Any,
    service: Any,
    capacity: int | None = None,
    *,
    idle: str = "frozen",
    method: str = "auto",
    tol: float = TOL,
    max_iter: int | None = None,
    normalize: bool = False,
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
        normalize: Rebuild the diagonal of the D0 of each pair.

    Raises:
        InvalidModelError: A process is not valid, the steady state is not unique, or the model would not
            fit in memory.
        UnstableError: There is no capacity, and the load is 1 or more.
        ConvergenceError: `tol` was not reached.
    """
    normalize = check_flag("normalize", normalize)
    source, server = (
        plain_process("arrivals", arrivals, normalize),
        plain_process("service", service, normalize),
    )
    frozen = check_choice("idle", idle, ("frozen", "running")) == "frozen"
    _checks.require_memory(source.phases * server.phases, MATRICES_TO_SOLVE)
    settings = _settings(source.phases * server.phases, method, tol, max_iter)
    return _solve(IndependentChain(source, server, frozen, settings), capacity)


@Axes(generator="nn", arrival_rates="n", service_rates="n")
def modulated_queue(
    generator: ArrayLike,
    arrival_rates: ArrayLike,
    service_rates: ArrayLike,
    capacity: int | None = None,
    *,
    method: str = "auto",
    tol: float = TOL,
    max_iter: int | None = None,
    throw: bool = True,
    workers: int = 1,
    normalize: bool = False,
) -> QueueSolution:
    """The M/M/1 queue in a Markovian environment (Neuts), first come first served.

    It is the QBD with up = diag(arrival_rates) and down = diag(service_rates). The environment moves
    whether or not the queue is empty, and a change of rate applies to the service in progress. Leading axes
    broadcast, for sweeps over a parameter; but beside one generator, a lone row or column is a vector.

    Args:
        generator: The generator of the environment.
        arrival_rates: The arrival rate in each state. A scalar stands for a constant vector.
        service_rates: The same for the service rate, which may be zero in some states.
        capacity: The most customers, with the one in service; None for no limit.
        method: As in `fastgnet.qbd.solve`.
        tol: As in `fastgnet.qbd.solve`.
        max_iter: As in `fastgnet.qbd.solve`.
        throw: If false, a queue that is unstable or did not converge gets NaN, and is not `converged`. In a
            stack, a mean over no customers is then NaN too.
        workers: Threads that share a stack; -1 for all cores.
        normalize: Rebuild the diagonal of `generator`.

    Raises:
        InvalidModelError: A rate is not valid, the steady state is not unique, or the model would not fit
            in memory.
        UnstableError: There is no capacity, and the load is 1 or more.
        ConvergenceError: `tol` was not reached.
    """
    # A sparse generator is small until it is converted.
    _checks.require_memory(max(getattr(generator, "shape", ())[-2:], default=0), MATRICES_TO_SOLVE)
    moves, up, down = _checks.environment(
        generator, normalize, arrival_rates=arrival_rates, service_rates=service_rates
    )
    settings = _settings(moves.shape[-1], method, tol, max_iter, workers)
    return _solve(driver.modulated(moves, up, down, settings), capacity, check_flag("throw", throw))
