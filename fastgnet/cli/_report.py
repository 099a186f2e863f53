"""What is known about a solved model, and its layout as text."""

from __future__ import annotations

import math
import sys
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastgnet._core.errors import FastgnetError

_BAR_WIDTH = 20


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


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
    )


def _cells(values: Any) -> list[str]:
    """Numbers share their decimals if that leaves each at least three digits."""
    column = np.asarray(values)
    if column.dtype.kind != "f":
        return [str(value) for value in column.tolist()]
    sizes = np.abs(column[np.isfinite(column) & (column != 0)])
    form = ".6g"
    if len(sizes) and 1e-3 <= sizes.max() < 1e6 and sizes.max() < 1000 * sizes.min():
        form = f".{5 - math.floor(math.log10(sizes.max()))}f"
    return [format(value, form) for value in column.tolist()]


def _bar(share: float) -> str:
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    full, empty = "█·" if unicode else "#."
    return (full * round(_BAR_WIDTH * min(share, 1.0))).ljust(_BAR_WIDTH, empty)


def _table_lines(table: Table, top: int) -> list[str]:
    count = len(next(iter(table.columns.values())))
    shown = min(count, top) if table.noun else count
    columns = []
    for place, (heading, values) in enumerate(table.columns.items()):
        cells = [heading, *_cells(values[:shown])]
        width = max(map(_width, cells))
        gaps = [" " * (width - _width(cell)) for cell in cells]
        columns.append([gap + cell if place else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    if table.bars is not None:
        columns.insert(2, [" " * _BAR_WIDTH, *map(_bar, table.bars[:shown])])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if shown < count:
        lines.append(f"... and {counted(count - shown, 'more ' + table.noun)}; --top {count} shows all")
    return ["", *lines, ""]


def as_text(parts: list[str | Table], top: int) -> str:
    lines = [
        line for part in parts for line in ([part] if isinstance(part, str) else _table_lines(part, top))
    ]
    return "\n".join(lines).replace("\n\n\n", "\n\n").strip("\n")


def how_solved(results: dict[str, Any]) -> str:
    """The method, and the worst of its figures over a batch."""
    worst = "at most " if np.ndim(results["residual"]) else ""
    bound = f", error bound {np.max(results['error_bound']):.1e}" if "error_bound" in results else ""
    steps = counted(int(np.max(results["iterations"])), "iteration")
    method = "" if results["method"] == "auto" else f" by {results['method']}"
    return f"Solved{method} in {worst}{steps}: residual {np.max(results['residual']):.1e}{bound}."
