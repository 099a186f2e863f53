"""Split CSV text into cells and read their numbers, in whichever dialect it was saved."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from fastgnet._core.errors import InvalidModelError

# In order of preference, since a comma may also be a decimal mark.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_LOOKS_NUMERIC = re.compile(r"[-+−]?[.,]?\d(?:[\d.,]|[ '’]\d{3})*(?:[eE][-+−]?\d+)? ?%?", re.ASCII)
_NUMBER = {
    mark: re.compile(
        rf"([-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?)"
        r"(?:[eE]([-+]?\d{1,5}))? ?(%?)"
    )
    for mark, other in (".,", ",.")
}
# What programs write, which needs none of the slow care below.
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_MARK_NAMES = {".": "point", ",": "comma"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return _LOOKS_NUMERIC.fullmatch(cell) is not None


def folded(name: str) -> str:
    """The form in which names are matched."""
    return unicodedata.normalize("NFC", name.translate(_NARROW)).casefold()


def _clean(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    cell = " ".join(cell.replace("\u200b", "").replace("\ufeff", "").split())
    # The two ways of keeping a cell text in a spreadsheet.
    if cell.startswith("'"):
        cell = cell[1:-1] if len(cell) > 1 and cell.endswith("'") else cell[1:]
    elif cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    # Full-width digits become plain ones, but a power such as 10² must not become 102.
    return unicodedata.normalize(
        "NFC", cell.translate(_NARROW) if is_number(cell.translate(_NARROW)) else cell
    )


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [_clean(cell) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InvalidModelError(f"line {line}: {error}; is a quotation mark not closed?") from None


def _guess_delimiter(text: str, decimal: str | None) -> str:
    def rows_split_by(delimiter: str) -> int:
        with contextlib.suppress(InvalidModelError):
            sample = itertools.islice(_split(text, delimiter), _SAMPLE_ROWS)
            return sum(len(row.cells) > 1 and any(map(is_number, row.cells)) for row in sample)
        return 0

    counts = {delimiter: rows_split_by(delimiter) for delimiter in _DELIMITERS}
    # One column, with a separator after each number.
    if re.search(r"(?m)^[-\d.,]+;+$", text) and not counts[";"]:
        return ";"
    if decimal == "," and not re.search(r'\d,\d+"', text):
        del counts[","]
    # A title or a note may split at something else.
    most = max(counts.values())
    if most:
        return next(delimiter for delimiter, count in counts.items() if 2 * count > most)
    # One column, or no numbers at all.
    return next((delimiter for delimiter in "\t;|," if delimiter in counts and delimiter in text), "\t")


class Grid:
    """The rows of a file that are neither empty nor comments."""

    def __init__(self, text: str, decimal: str | None) -> None:
        declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        text = re.sub(r"(?m)^(?:#(?:[ #].*)?|% .*)$", "", text[declared.end() - 1 :] if declared else text)
        self.delimiter = declared[1] if declared else _guess_delimiter(text, decimal)
        self.rows = list(_split(text, self.delimiter))
        self.decimal = decimal

    def numbers(self, cells: list[tuple[int, str]]) -> list[float]:
        """The values of these cells, each given with its line. All share one decimal mark."""
        is_point = self.decimal == "." or (self.decimal is None and self.delimiter != ";")
        if is_point and all(_PLAIN.fullmatch(cell) for _, cell in cells):
            return [float(cell) for _, cell in cells]
        for line, cell in cells:
            if not is_number(cell):
                found = f"{cell!r:.40} is not a number" if cell else "a cell is empty; write 0 for none"
                raise InvalidModelError(f"line {line}: {found}")
        mark = self.decimal or self._decimal_mark(cells)
        values = []
        for line, cell in cells:
            if (value := _parse(cell, mark)) is None:
                raise InvalidModelError(
                    f"line {line}: {cell!r:.40} is not a number with a decimal {_MARK_NAMES[mark]}"
                    + ("" if self.decimal else ", and all numbers of a file must have the same mark")
                )
            values.append(value)
        return values

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        doubtful = None
        for line, cell in cells:
            point, comma = _parse(cell, "."), _parse(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # Beside commas and blanks a point is a decimal point; beside semicolons it may group thousands.
            if point != comma and ("," in cell or self.delimiter == ";"):
                doubtful = doubtful or (line, cell, sorted((point or 0, comma or 0)))
        if doubtful:
            line, cell, (small, large) = doubtful
            raise InvalidModelError(
                f"line {line}: {cell!r} may be {small:g} or {large:g}. Name the decimal mark, with "
                "decimal=. or decimal=,"
            )
        return "."


def _parse(cell: str, mark: str) -> float | None:
    if not (match := _NUMBER[mark].fullmatch(cell.replace("−", "-"))):
        return None
    digits, exponent, percent = match.groups()
    digits = re.sub(rf"[^-\d{mark}]", "", digits).replace(mark, ".")
    # Moving the exponent rounds once, where dividing by 100 would round twice.
    return float(f"{digits}e{int(exponent or 0) - 2 * len(percent)}")
