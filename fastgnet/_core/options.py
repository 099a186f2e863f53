"""Checks for the options that every solver shares."""

from __future__ import annotations

import contextlib
import difflib
import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from fastgnet._core.errors import InvalidModelError


def suggestion(word: object, known: Collection[str]) -> str:
    """``" Did you mean 'x'?"``, or nothing where no known word is close."""
    close = difflib.get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(repr(choice) for choice in choices)
    raise InvalidModelError(f"{name} = {value!r:.60} is not one of {listed}.{suggestion(value, choices)}")


def check_tol(tol: object) -> float:
    if isinstance(tol, numbers.Real) and not isinstance(tol, numbers.Integral) and 0 < float(tol) < 1:
        return float(tol)
    raise InvalidModelError(f"tol = {tol!r:.60}: it is a relative error, so it must lie between 0 and 1")


def check_count(name: str, value: object, least: int = 1) -> int:
    """A whole number such as `max_iter`. Huge values are clipped to what a kernel can count."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return min(int(value), 2**62)
    raise InvalidModelError(f"{name} = {value!r:.60}: it must be an integer, at least {least}")


def check_between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            if low <= float(value) <= high:
                return float(value)
    raise InvalidModelError(f"{name} = {value!r:.60}: it must lie between {low:g} and {high:g}")


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InvalidModelError(f"{name} = {value!r:.60}: it must be True or False")


def check_workers(workers: object) -> int:
    """The number of threads that `workers` stands for."""
    if isinstance(workers, numbers.Integral) and not isinstance(workers, bool):
        if int(workers) == -1:
            return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if int(workers) >= 1:
            return int(workers)
    raise InvalidModelError(f"workers = {workers!r:.60}: it must be a positive integer, or -1 for all cores")
