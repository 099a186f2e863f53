"""Excel workbooks, whose sheets are read as CSV files are."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.rows import Digits
from fastgnet.io import _csv, _limits
from fastgnet.io._cells import Grid, Row, tidy
from fastgnet.io._contents import BARE, Contents, Unreadable
from fastgnet.io._keys import canonical, known_keys

_NEVER_CALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def is_workbook(file: BinaryIO) -> bool:
    with zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _check_archive(file: BinaryIO) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        _limits.require_text_size(size)
        _limits.require_memory(30 * size)
        for name in archive.namelist():
            # Such a cell would pass for an empty one.
            if name.startswith("xl/worksheets/") and (found := _NEVER_CALCULATED.search(archive.read(name))):
                raise InvalidModelError(
                    f"the formula in cell {found[1].decode()} was never calculated: "
                    "open the workbook and save it"
                )


def _rows(book: Any) -> Iterator[tuple[str, Row]]:
    """A few bytes can place a cell far out, or repeat a long text, so the size is counted as that of CSV."""
    size = 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in values]
            size += 256 + 16 * len(cells) + sum(map(len, cells))
            _limits.require_text_size(size)
            if cells := tidy(cells):
                yield sheet.title, Row(line, cells)


def read(file: BinaryIO, decimal: str | None, wanted: _csv.Wanted) -> Contents:
    try:
        import openpyxl
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'reading .xlsx needs openpyxl: pip install "fastgnet[xlsx]"', name=error.name
        ) from None
    _check_archive(file)
    sheets: dict[str, list[Row]] = {}
    # Its warnings concern styles and extensions.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for title, row in _rows(
            openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        ):
            sheets.setdefault(title, []).append(row)
    book = Contents({}, lenient=len(sheets) > 1, digits=Digits())
    for title, rows in sheets.items():
        grid, is_key = Grid(rows, ",", decimal), canonical(title) in known_keys()
        try:
            found = _csv.read_grid(grid, wanted._replace(kind=None))
        except InvalidModelError as error:
            if is_key or not book.lenient or _csv.table_header(grid, wanted) is not None:
                raise InvalidModelError(f"sheet {title!r:.40}: {error}") from None
            found = Contents({BARE: Unreadable(f"is no matrix: {error}")})
        for key, value in found.values.items():
            key = title if key == BARE and (book.lenient or is_key) else key
            if book.values.setdefault(key, value) is not value:
                raise InvalidModelError(f"more than one sheet gives {key}")
        book.notes += found.notes
    if not sheets:
        raise InvalidModelError("the workbook is empty")
    return book
