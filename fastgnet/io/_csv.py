"""CSV files: a matrix with or without labels, or a table of queues and the edges between them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import suggestion
from fastgnet._core.records import Kind, model_types
from fastgnet.io import _values
from fastgnet.io._cells import Grid, Row, folded, is_number
from fastgnet.io._contents import BARE, Contents, Labels, Sheet
from fastgnet.io._keys import canonical, misspelt

_FROM, _TO = "from", "to"
_ENDS = dict.fromkeys(("from", "source", "src", "queue", "node", "state", "name"), _FROM) | dict.fromkeys(
    ("to", "target", "destination", "dst"), _TO
)
# Columns that do not say which array they are.
_GENERIC = ("probability", "rate", "weight", "value")
_MOST_TITLE_ROWS = 50


def _column_kinds() -> dict[str, set[Kind]]:
    """The keys that can head a column, each with the kinds that it has in some network."""
    found: dict[str, set[Kind]] = {}
    for model_type in model_types().values():
        for key, kind in model_type.kinds.items():
            if model_type.network and kind in (Kind.VECTOR, Kind.MATRIX):
                found.setdefault(key, set()).add(kind)
    return found


def _heading(cell: str) -> str:
    """A column's name without its unit, as in "Mu (1/s)"."""
    return canonical(re.sub(r" ?[(\[].*[)\]]$|[:*]$", "", cell[:100]))


def _is_header(row: Row) -> bool:
    headings = {_heading(cell) for cell in row.cells}
    if any(map(is_number, row.cells)):
        return False
    ends = {_ENDS.get(heading) for heading in headings}
    return {_FROM, _TO} <= ends or bool(headings & {*_column_kinds(), *(_GENERIC if _FROM in ends else ())})


def _one_column_or_two(grid: Grid) -> bool:
    rows = [row.cells for row in grid.rows if any(map(is_number, row.cells))]
    whole = all(len(row) <= 2 and re.fullmatch(r"-?\d+([. ']\d{3})*(,\d+)?", ",".join(row)) for row in rows)
    return grid.delimiter == "," and not grid.decimal and whole and max(map(len, rows), default=0) == 2


def read(text: str, decimal: str | None, kind: Kind | None = None) -> Contents:
    """`kind` is that of the array that the caller takes the file for, if any."""
    grid = Grid(text, decimal)
    if kind is Kind.VECTOR and _one_column_or_two(grid):
        row = next(row for row in grid.rows if len(row.cells) == 2 and is_number(row.cells[0]))
        raise InvalidModelError(
            f"line {row.line}: {','.join(row.cells)!r:.40} may be one number or two. Name the decimal mark, "
            "with decimal=. or decimal=,"
        )
    for place, row in enumerate(grid.rows[:_MOST_TITLE_ROWS]):
        below = grid.rows[place + 1 :]
        is_title = below and len(row.cells) == 1 < len(below[0].cells)
        if _is_header(row) and below and not is_title and not _heads_matrix(row, below):
            return _Table(grid, row, below).contents()
    return Contents({BARE: _matrix(grid)})


def _heads_matrix(row: Row, below: list[Row]) -> bool:
    """Whether the row's cells after its corner are the labels of the rows below."""
    return {folded(cell) for cell in row.cells[1:]} == {folded(other.cells[0]) for other in below}


def _matrix(grid: Grid) -> Sheet:
    def has_numbers(row: Row) -> bool:
        # Under an empty corner, numbers are labels. A title may hold a year.
        return bool(row.cells[0]) and any(map(is_number, row.cells))

    body = [place for place, row in enumerate(grid.rows) if has_numbers(row)]
    if not body:
        raise InvalidModelError("it holds no row of numbers")
    header, rows = grid.rows[body[0] - 1] if body[0] else None, grid.rows[body[0] :]
    skip = int(not is_number(rows[0].cells[0]) and not is_number(rows[-1].cells[0]))
    if not is_number(rows[0].cells[0]) and rows[1:] and _heads_matrix(rows[0], rows[1:]):
        header, rows, skip = rows[0], rows[1:], 1
    elif header and not header.cells[0] and len(header.cells) == len(rows[0].cells):
        skip = 1
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InvalidModelError(
                f"line {row.line} has {len(row.cells)} of the {width} cells that line {rows[0].line} has"
                if len(row.cells) < width
                else f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {width}"
            )
    if not is_number(rows[0].cells[min(1, width - 1)]) and skip:
        raise InvalidModelError(
            f"line {rows[0].line}: {rows[0].cells[1]!r:.40} is not a number. A list of edges or queues needs "
            "a header, such as from,to,p_plus or queue,mu,arrivals_plus"
        )
    values = grid.numbers([(row.line, cell) for row in rows for cell in row.cells[skip:]])
    row_labels = Labels([row.cells[0] for row in rows], [row.line for row in rows]) if skip else None
    column_labels = None
    if header and len(header.cells) in (width, width - skip):
        column_labels = Labels(header.cells[skip - width :], [header.line] * (width - skip))
    return Sheet(np.reshape(values, (len(rows), width - skip)), row_labels, column_labels)


class _Table:
    """Each row is an edge or, without a destination, a queue. A vector's cell belongs to the row's queue."""

    def __init__(self, grid: Grid, header: Row, rows: list[Row]) -> None:
        self._grid, self._header, self._notes = grid, header, list[str]()
        headings = [_heading(cell) for cell in header.cells]
        # Pages of a printout repeat the header.
        self._rows = [row for row in rows if row.cells != header.cells]
        for row in self._rows:
            if len(row.cells) > len(headings):
                raise InvalidModelError(
                    f"line {row.line} has {len(row.cells)} cells, but the header on line {header.line} has "
                    f"{len(headings)}" + "; is a decimal comma not in quotes?" * (grid.delimiter == ",")
                )
        if not headings[0] and _FROM not in map(_ENDS.get, headings):
            headings[0] = _FROM
        self._columns: dict[str, list[str]] = {}
        for place, heading in enumerate(headings):
            cells = [row.cells[place] if place < len(row.cells) else "" for row in self._rows]
            self._add_column(_ENDS.get(heading, heading), header.cells[place], cells)

    def _add_column(self, key: str, written: str, cells: list[str]) -> None:
        where, known = (
            f"line {self._header.line}: the column {written!r:.40}",
            (_FROM, _TO, *_column_kinds(), *_GENERIC),
        )
        if key in self._columns:
            raise InvalidModelError(f"{where} repeats an earlier one")
        if key in known:
            self._columns[key] = cells
        elif key and (any(map(is_number, cells)) or misspelt(key, known)):
            advice = suggestion(key, known) or " Remove it, or name it as a key of the model."
            raise InvalidModelError(f"{where} is not known.{advice}")
        elif key:
            self._notes.append(f"Ignored the column {written!r:.40}.")

    def _labels(self, starts: list[str], ends: list[str]) -> Labels:
        """Queues with a row of their own come first, in the order of those rows."""
        mentions = list(zip(self._rows, starts, ends, strict=True))
        first: dict[str, tuple[str, int]] = {}
        for row, start, end in mentions:
            if not start:
                raise InvalidModelError(f"line {row.line} names no queue")
            if not end:
                if folded(start) in ("total", "sum") and row is self._rows[-1] and start not in ends:
                    raise InvalidModelError(
                        f"line {row.line}: {start!r} looks like a row of totals; remove it"
                    )
                first.setdefault(folded(start), (start, row.line))
        listed = len(first)
        for row, start, end in mentions:
            for name in filter(None, (start, end)):
                first.setdefault(folded(name), (name, row.line))
        names, lines = zip(*first.values(), strict=True)
        return Labels(list(names), list(lines), len(first) == listed)

    def contents(self) -> Contents:
        starts, ends = self._columns.pop(_FROM, None), self._columns.pop(_TO, None)
        if not self._columns or not self._rows:
            raise InvalidModelError(
                f"line {self._header.line}: the table has no numbers, such as p_plus or mu"
            )
        filled = [
            (key, place, cell)
            for key, cells in self._columns.items()
            for place, cell in enumerate(cells)
            if cell or starts is None
        ]
        numbers = self._grid.numbers([(self._rows[place].line, cell) for _, place, cell in filled])
        entries: dict[str, list[tuple[int, float]]] = {key: [] for key in self._columns}
        for (key, place, _), number in zip(filled, numbers, strict=True):
            entries[key].append((place, number))
        if starts is None:
            if ends is not None:
                raise InvalidModelError(f"line {self._header.line}: the table has no column 'from'")
            return Contents(
                {key: Sheet(np.array([[number] for _, number in pairs])) for key, pairs in entries.items()},
                notes=self._notes,
            )
        labels = self._labels(starts, ends or [""] * len(starts))
        index = {folded(name): place for place, name in enumerate(labels.names)}
        links = [
            tuple(index[folded(name)] for name in names if name)
            for names in zip(starts, ends or [""] * len(starts), strict=True)
        ]
        values = {}
        for key, pairs in entries.items():
            kinds = _column_kinds().get(key, set())
            is_matrix = Kind.MATRIX in kinds if len(kinds) == 1 else ends is not None
            values[key] = (self._edges if is_matrix else self._vector)(key, pairs, links, labels)
        return Contents(values, notes=self._notes)

    def _vector(self, key: str, pairs: list[tuple[int, float]], links: list[Any], labels: Labels) -> Sheet:
        column, lines = np.full((len(labels.names), 1), np.nan), dict[int, int]()
        for place, number in pairs:
            queue, line = links[place][0], self._rows[place].line
            if lines.setdefault(queue, line) != line and column[queue, 0] != number:
                raise InvalidModelError(
                    f"line {line}: {labels.names[queue]!r} already has another {key}, on line {lines[queue]}"
                )
            column[queue] = number
        return Sheet(column, labels)

    def _edges(self, key: str, pairs: list[tuple[int, float]], links: list[Any], labels: Labels) -> Sheet:
        lines: dict[tuple[int, int], int] = {}
        pairs = [(place, number) for place, number in pairs if number]
        for place, _ in pairs:
            link, line = links[place], self._rows[place].line
            if len(link) < 2:
                raise InvalidModelError(f"line {line} has a {key}, but no queue in a column 'to'")
            if lines.setdefault(link, line) != line:
                start, end = (labels.names[queue] for queue in link)
                raise InvalidModelError(
                    f"line {line}: the {key} from {start!r} to {end!r} is already on line {lines[link]}"
                )
        indices = np.array(list(lines), int).reshape(-1, 2).T
        matrix = _values.sparse_from(key, (len(labels.names),) * 2, indices, [number for _, number in pairs])
        return Sheet(matrix, labels, labels)
