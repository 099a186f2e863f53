"""Questions about a phase-type time or a delay: their checks, and their failures in words."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from fastgnet._core.arrays import reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count
from fastgnet._core.outcomes import error_for
from fastgnet.markov._outcomes import error_of
from fastgnet.queues import _checks
from fastgnet_kernels.markov.records import Failure
from fastgnet_kernels.queues.absorption import Absorption, Column
from fastgnet_kernels.status import Status

_HIGHEST_ORDER = 1000


def _ask(question: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return question(*arguments)
    except Failure as failure:
        fault = failure.fault
    if fault.status != Status.TOO_LARGE:
        raise error_of(fault)
    t, states, jumps = fault.facts
    raise error_for(
        fault.status,
        f"t = {t:.6g} is out of reach: the delay is a chain of {states:,} states that jumps {jumps:.3g} "
        "times by then; ask for shorter times or for moments",
    )


def moment(time: Absorption, order: int, unit: int = 0) -> float:
    order = check_count("order", order, 0)
    if order > _HIGHEST_ORDER:
        raise InvalidModelError(f"order = {order}: that is too large; the most is {_HIGHEST_ORDER}")
    value = _ask(time.moment, order, unit)
    if value == math.inf:
        raise error_for(Status.OUT_OF_RANGE, f"order = {order}: that moment is too large for float64")
    return value


def evaluate(time: Absorption, t: ArrayLike, column: Column) -> Any:
    return _ask(time.evaluate, _checks.real("t", t), column)


def ppf(time: Absorption, q: ArrayLike) -> Any:
    given = _checks.real("q", q)
    reject_entries("q", given, (given < 0) | (given > 1), "it must lie between 0 and 1")
    return _ask(time.ppf, given)
