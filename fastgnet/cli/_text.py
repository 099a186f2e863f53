"""Lay a report out as text."""

from __future__ import annotations

import math
import sys
import unicodedata
from typing import Any

import numpy as np

from fastgnet._core.report import Table, counted

_BAR_WIDTH = 20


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
