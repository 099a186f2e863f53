"""Run the kernel on a network or a batch, and turn what it finds into a result or an error."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import FloatArray, in_member, list_briefly
from fastgnet._core.errors import ConvergenceError, InvalidModelError, UnstableError
from fastgnet._core.graphs import communicating_classes
from fastgnet._core.options import check_choice, check_count, check_flag, check_tol, check_workers
from fastgnet.overflow._network import Network, as_network, explain_bad_input
from fastgnet.overflow._result import Flows
from fastgnet_kernels.overflow import driver, layout
from fastgnet_kernels.workers import run_slices

_METHODS = ("auto", "sweeps", "pivoting")
_TOL = 1e-10
# Both methods end by themselves.
_NO_LIMIT = 2**62
_NO_TRACE = np.empty((0, 0))


def solve(
    arrivals: ArrayLike,
    mu: ArrayLike,
    routing: Any,
    overflow: Any = None,
    *,
    method: str = "auto",
    tol: float = _TOL,
    max_iter: int | None = None,
    trace: bool = False,
    throw: bool = True,
    workers: int = 1,
) -> Flows:
    """Find the least λ ≥ 0 with λ = α + min(λ, μ) P + (λ − μ)⁺ Q.

    This is the overflow traffic equation of Fleuren, Jansen, Lefeber and Nazarathy. Without `overflow`
    it is the equation of Goodman and Massey, in which all excess is lost. Leading axes broadcast.

    Args:
        arrivals: α, the flow into each node from outside. A scalar stands for a constant vector.
        mu: μ, the capacity of each node; positive. A scalar stands for a constant vector.
        routing: P, where ``P[i, j]`` is the share of the flow served at i that goes to j. Dense or
            sparse; a list of sparse matrices is a stack.
        overflow: Q, the same for the flow that i turns away.
        method: ``"auto"``, which is ``"sweeps"``, or ``"pivoting"`` for Algorithms 1 and 2 of the paper,
            step by step.
        tol: The largest residual to accept. Both methods are exact up to rounding whatever it is.
        max_iter: The most sweeps and linear solves. Both methods end without a limit.
        trace: Keep the error of each step.
        throw: If false, a solve that fails returns with `converged` false.
        workers: Threads for a batch; -1 for all cores.

    Raises:
        InvalidModelError: Bad input, or an isolated class: nodes that no flow enters or leaves.
        UnstableError: There is no solution, because overflow is trapped in a loop. With ``throw=False``
            the rates of that loop are infinite.
        ConvergenceError: `max_iter` was reached, or the residual is above `tol`.
    """
    if type(method) is not str or method != "auto":
        check_choice("method", method, _METHODS)
    network = as_network(arrivals, mu, routing, overflow, limited=True)
    return _solve(network, method, tol, max_iter, trace, throw, workers)


def jackson(
    arrivals: ArrayLike,
    routing: Any,
    *,
    tol: float = _TOL,
    max_iter: int | None = None,
    trace: bool = False,
    throw: bool = True,
    workers: int = 1,
) -> Flows:
    """Solve Jackson's traffic equation λ = α + λ P, in which capacity is unlimited.

    The arguments and errors are those of `solve`. There is no solution if flow enters a class of nodes
    that it cannot leave.
    """
    network = as_network(arrivals, None, routing, None, limited=False)
    return _solve(network, "auto", tol, max_iter, trace, throw, workers)


def _solve(
    network: Network, method: str, tol: float, max_iter: int | None, trace: bool, throw: bool, workers: int
) -> Flows:
    if tol is not _TOL or trace is not False or throw is not True or type(workers) is not int or workers != 1:
        tol, workers = check_tol(tol), check_workers(workers)
        trace, throw = check_flag("trace", trace), check_flag("throw", throw)
    limit = _NO_LIMIT if max_iter is None else check_count("max_iter", max_iter)
    flows, marks, report = _run(network, method == "pivoting", limit, _NO_TRACE, workers)
    errors, batch = None, network.batch
    if trace:
        # Only a first run tells how long the trace is.
        errors = np.zeros((len(report), int(report[:, driver.ITERATIONS].max(initial=0))))
        _run(network, method == "pivoting", limit, errors, workers)
        errors = errors.reshape(*batch, errors.shape[1])
    if batch:
        flows, marks = flows.reshape(5, *batch, network.n), marks.reshape(2, *batch, network.n)
        residual, steps, solves, unique, cut_short = report.T.reshape(5, *batch)
        steps, solves = steps.astype(int), solves.astype(int)
    else:
        flows, marks = flows[:, 0], marks[:, 0]
        residual, steps, solves, unique, cut_short = report.tolist()[0]
        steps, solves = int(steps), int(solves)
    converged = (residual <= tol) & (cut_short == 0)
    result = Flows(
        flows[0], flows[1], flows[2], flows[3], flows[4], marks[0], marks[1],
        unique != 0, converged, steps, solves, residual, "sweeps" if method == "auto" else method, errors,
    )  # fmt: skip
    if throw and not (converged.all() if batch else converged):
        _explain_failure(network, result, report, tol)
    return result


def _run(network: Network, pivoting: bool, limit: int, errors: FloatArray, workers: int) -> Any:
    n, _, arrivals, mu, p, q, places = network
    members = len(places)
    flows, marks, report = np.empty((5, members, n)), np.empty((2, members, n), bool), np.empty((members, 5))
    compressed, room = driver.plan_space(n, not len(p.starts) or (q.values.size > 0 and not len(q.starts)))

    def task(start: int, stop: int) -> None:
        table, space = np.empty((layout.ROWS, n + layout.LEAST_WIDTH)), np.empty(room)
        resume, large = False, None
        while status := driver.advance(
            arrivals.ravel(), mu.ravel(), places,
            p.values, p.starts, p.columns, p.slack, q.values, q.starts, q.columns, q.slack,
            flows, marks, report, errors, table, space, compressed, pivoting, limit, start, stop, resume,
        ):  # fmt: skip
            resume, member = True, int(table.view(np.int64)[layout.STATE, layout.MEMBER])
            if status == driver.NEEDS_SOLUTION:
                from fastgnet.overflow._large import LargeSystems  # SciPy is slow to import

                large = large or LargeSystems(network, table)
                large.solve()
            elif status == driver.BAD_INPUT:
                explain_bad_input(network, member)
            elif status == driver.ISOLATED:
                dry = marks[driver.UNDETERMINED, member] & (flows[driver.RATES, member] == 0)
                _explain_isolated_class(network, member, dry)

    if workers == 1:
        task(0, members)
    else:
        run_slices(task, members, seconds_each=1e-7 * n, workers=workers)
    return flows, marks, report


def _in_member(network: Network, member: int) -> str:
    return in_member([int(i) for i in np.unravel_index(member, network.batch)])


def _explain_isolated_class(network: Network, member: int, dry: Any) -> NoReturn:
    labels, closed = communicating_classes(network.routing.member(network.places[member, 2]))
    closed[labels[~dry]] = False
    nodes = np.flatnonzero(labels == labels[np.argmax(closed[labels])])
    raise InvalidModelError(
        f"nodes {list_briefly(nodes)}{_in_member(network, member)} form an isolated class: no flow "
        "enters it and none leaves it, so its rates are not determined. Remove these nodes, or give one of "
        "them arrivals or a routing row that sums to less than 1"
    )


def _explain_failure(network: Network, result: Flows, report: FloatArray, tol: float) -> NoReturn:
    member = int(np.argmin(result.converged))
    where, (residual, steps, _, _, cut_short) = _in_member(network, member), report[member]
    if cut_short:
        raise ConvergenceError(
            f"max_iter = {int(steps)} steps did not find the overloaded nodes{where}", result
        )
    trapped = np.flatnonzero(result.rates.reshape(-1, network.n)[member] == np.inf)
    if len(trapped):
        raise UnstableError(
            f"the traffic equation has no solution{where}: more flow reaches nodes "
            f"{list_briefly(trapped)} than can leave them, so it circles there and their rates grow "
            "without bound"
        )
    cause = "the rates are too large for float64" if residual == np.inf else "some loop hardly leaks"
    raise ConvergenceError(f"the residual{where} is {residual:.1e}, above tol = {tol:g}: {cause}", result)
