"""The words for each way in which a chain can fail."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from fastgnet._core.arrays import in_member, list_briefly
from fastgnet._core.errors import FastgnetError, InvalidModelError, with_throw_hint
from fastgnet._core.names import ITEMS, items, labels_in_use
from fastgnet._core.outcomes import error_for
from fastgnet_kernels.graphs import trapped_states
from fastgnet_kernels.markov.distribution import HIGHEST_LEVEL, MOST_NUMBERS
from fastgnet_kernels.markov.records import Cause, Failure, Fault
from fastgnet_kernels.status import Status

_RANGE = "the rates span more than the range of float64"
_MEMORY = f"{MOST_NUMBERS >> 27} GB"
_WORDS = {
    Cause.NONE: "raise max_iter or use the default method",
    Cause.QBD_RANGE: f"the QBD cannot be solved: {_RANGE}",
    Cause.CHAIN_RANGE: f"the chain cannot be solved: {_RANGE}",
    Cause.PHASE_RANGE: f"the phase process cannot be analysed: {_RANGE}",
    Cause.DISTRIBUTION_RANGE: f"the distribution cannot be computed: {_RANGE}",
    Cause.VECTOR_RANGE: "the stationary vector cannot be computed: the entries span more than the range of "
    "float64",
    Cause.RARE_PHASES: "the distribution cannot be computed accurately: the queue is very long, and some "
    "phases are too rare for float64; leave those phases out",
    Cause.SEVERAL_CLASSES: "the stationary distribution is not unique: the chain has {} closed classes that "
    "never reach each other; solve each on its own",
    Cause.CONFINED: "the stationary distribution is not unique: from phases {} the level stays in a bounded "
    "range wherever it starts",
    Cause.DRIFT: "the chain{member} is {kind}, so it has no stationary distribution: its drift is {0:.6g} "
    "(load {1:.6g}), and must be negative",
    Cause.TOO_MANY_LEVELS: f"the levels up to {{}} need over {_MEMORY}, and the distribution "
    "has not died out before them; moments need no levels",
    Cause.BEYOND_INTEGERS: f"levels above {HIGHEST_LEVEL} cannot be evaluated, and this distribution reaches "
    "them",
    Cause.TOO_MANY_BUFFERS: f"{{:,}} buffers of capacity {{:,}} need over {_MEMORY}: solve "
    "the stack in parts",
    Cause.TOO_MUCH_FILL: f"eliminating these {{:,}} states needs over {_MEMORY}, since no small sets of "
    "states cut the chain apart; truncate it, or lump states that behave alike",
    Cause.TOO_MANY_CLASSES: f"{{:,}} closed classes of a chain with {{:,}} states need over {_MEMORY} as "
    "rows; split the chain with scipy.sparse.csgraph.connected_components",
    Cause.SEVERAL_VECTORS: "the stationary vector{member} is not unique: the chain is reducible, with {0:,} "
    "closed classes, and states {1} never reach each other; stationary_by_class gives a row for each class",
    Cause.TOO_MANY_TERMS: "the reduced series needs more than {} terms",
    Cause.TOO_MANY_POINTS: "it needs over max_points = {} Fourier points; raise that or use the default "
    "method",
    Cause.SERIES_TOO_LONG: "the series for the arrivals during one service is out of reach at {:,} terms: a "
    "service spans too many changes of phase, or has a long tail beside slow phases or a high level; a "
    "phase-type service in map_map_1 has no such limit",
    Cause.ROUGH_SERVICE: "service cannot be integrated accurately: its pdf, cdf and mean do not agree, or "
    "the pdf is too rough; pass an array of times drawn from it",
    Cause.ROUGH_DELAY: "the delay distribution at t = {:.6g} is found only to within {:.1e}: it jumps there, "
    "or that time is too long beside one service",
    Cause.CANCELLATION: "the moment of order {} is lost to rounding: the arrival phases change too slowly "
    "beside one service; a phase-type service in map_map_1 has no such limit",
    Cause.STIFF: "the phases change so seldom, or the drift is so near zero, that the equation is singular "
    "in float64, and the jumps are too long for reduction",
    Cause.NEAR_ZERO_DRIFT: "the method is unstable near zero drift; use the default one",
    Cause.DISAGREEMENT: "the method is unstable on this chain; use the default one",
}


def error_of(fault: Fault) -> FastgnetError:
    """The error for any fault but that of an unconverged solution."""
    status, cause, facts, member = fault
    if cause == Cause.DRIFT:
        drift, load = facts
        kind = "transient" if drift else "null recurrent"
        message = _WORDS[cause].format(*facts, member=in_member(member), kind=kind)
        return error_for(status, message, load=load, drift=drift)
    if cause == Cause.SEVERAL_VECTORS:
        return error_for(
            status,
            _WORDS[cause].format(len(facts[0]), list_briefly(items(facts[0])), member=in_member(member)),
        )
    if cause == Cause.CONFINED:
        trapped = trapped_states(facts[0], facts[1] > 0)
        # The phases of a queue can be pairs of the named ones.
        named = len(labels_in_use().get(ITEMS, ())) == len(facts[1])
        phases = list_briefly(items(trapped) if named else trapped)
        cause, facts = cause if len(trapped) else Cause.CHAIN_RANGE, (phases,)
    return error_for(status, _WORDS[cause].format(*facts) + in_member(member))


def unconverged(result: Any, fault: Fault, tol: float, facts: tuple[int, float]) -> FastgnetError:
    """The error for a `result` whose faulty member took so many steps and has this residual."""
    message = (
        f"{result.method} did not reach tol = {tol:g}{in_member(fault.member)}: after {facts[0]} steps the "
        f"residual is {facts[1]:.1e}; {_WORDS[fault.cause].format(*fault.facts)}"
    )
    error: Any = error_for(Status.OUT_OF_STEPS, message, result=result)
    return with_throw_hint(error)


@contextlib.contextmanager
def in_words() -> Iterator[None]:
    """Turn a driver's `Failure` into an error."""
    try:
        yield
    except Failure as failure:
        raise error_of(failure.fault) from None


@contextlib.contextmanager
def naming(member: tuple[int, ...]) -> Iterator[None]:
    """Add the member of a stack to the message of an error."""
    try:
        yield
    except InvalidModelError as error:
        raise InvalidModelError(f"{error}{in_member(member)}") from None
