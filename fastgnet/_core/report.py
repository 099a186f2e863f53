"""What a family reports about a solved model. The command line lays it out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastgnet._core.errors import FastgnetError

# What every iterative result says of itself.
FIGURES = ("method", "converged", "iterations", "residual")


@dataclass
class Table:
    """The first column holds labels. A table with a `noun` is cut to its first rows."""

    columns: dict[str, Any]
    noun: str = ""
    # Between 0 and 1 for each row, drawn as a bar.
    bars: Any = None


@dataclass
class Report:
    """`results` go to JSON and NPZ, and `rows` to CSV. `parts` are the lines and tables for a person."""

    results: dict[str, Any]
    rows: Callable[[], dict[str, Any]]
    parts: list[str | Table] = field(default_factory=list)
    # Takes the module `fastgnet.plot` and an axis.
    draw: Callable[[Any, Any], object] | None = None
    # Why part of the answer is missing.
    failure: FastgnetError | None = None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def title(count: int, kind: str, size: int, noun: str) -> str:
    return f"{kind[0].upper() + kind[1:] if count == 1 else counted(count, kind)} of {counted(size, noun)}"


def labels(names: Sequence[str] | None, count: int) -> Any:
    return np.array(names, object) if names is not None and len(names) == count else np.arange(count)


def long_form(noun: str, names: Any, columns: dict[str, Any]) -> dict[str, Any]:
    """One row for each item of each member of a batch, from arrays whose last axis runs over the items."""
    shape = next(iter(columns.values())).shape
    *members, items = np.indices(shape).reshape(len(shape), math.prod(shape))
    places = {f"member_{axis}" if len(members) > 1 else "member": index for axis, index in enumerate(members)}
    return places | {noun: names[items]} | {key: values.ravel() for key, values in columns.items()}


def how_solved(results: dict[str, Any]) -> str:
    """The method, and the worst of its figures over a batch."""
    worst = "at most " if np.ndim(results["residual"]) else ""
    bound = f", error bound {np.max(results['error_bound']):.1e}" if "error_bound" in results else ""
    steps = counted(int(np.max(results["iterations"])), "iteration")
    method = "" if results["method"] == "auto" else f" by {results['method']}"
    return f"Solved{method} in {worst}{steps}: residual {np.max(results['residual']):.1e}{bound}."
