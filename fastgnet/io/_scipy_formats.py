"""MATLAB and Matrix Market files, which SciPy reads once their size is known to be harmless."""

from __future__ import annotations

import inspect
import io
import math
import re
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from fastgnet._core.arrays import is_sparse
from fastgnet._core.errors import InvalidModelError
from fastgnet.io import _limits
from fastgnet.io._contents import BARE, Contents, Sheet, Unreadable, unwrapped

# SciPy stops at the first character that is no part of a number, so it would read 0,5 as 0.
_NUMBER = r"-?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_BAD_LINE = re.compile(rf"^(?![ \t]*+(?:%.*|(?:{_NUMBER}(?:[ \t]++|$))*+)$).+", re.MULTILINE | re.ASCII)


def _read_with(reader: Callable[..., Any], file: BinaryIO) -> Any:
    """SciPy before 1.15 lacks the option `spmatrix`, and from 1.18 warns unless it is given."""
    known = "spmatrix" in inspect.signature(reader).parameters
    return reader(file, spmatrix=False) if known else reader(file)


def _from_matlab(value: Any) -> Any:
    if is_sparse(value):
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        return Sheet(value)
    if value.dtype.kind == "U":
        rows = [row.rstrip() for row in value.ravel().tolist()]
        return rows[0] if len(rows) == 1 else rows
    if value.dtype.kind == "O":
        cells = [_from_matlab(cell) for cell in value.ravel()]
        if all(isinstance(cell, str | Sheet) for cell in cells):
            return [unwrapped(cell) for cell in cells]
    if value.dtype.kind in "biufc":
        return Sheet(value) if value.size else None
    return Unreadable("is a struct, an object or a nested cell array; save(file, '-struct', 's') unpacks one")


def read_matlab(file: BinaryIO) -> Contents:
    from scipy.io import matlab

    if matlab.matfile_version(file)[0] == 2:
        raise InvalidModelError(
            "it is a MATLAB 7.3 file, which is HDF5: save it again with save(file, '-v7')"
        )
    variables = matlab.whosmat(file)
    _limits.require_array_size(sum(8 * math.prod(shape) for _, shape, kind in variables if kind != "sparse"))
    file.seek(0)
    loaded = _read_with(matlab.loadmat, file)
    found = {name: value for name, value in loaded.items() if not name.startswith("__")}
    return Contents({name: _from_matlab(value) for name, value in found.items()}, lenient=True)


def read_market(text: str) -> Contents:
    from scipy.io import mminfo, mmread

    text = text.rstrip() + "\n"
    if bad := _BAD_LINE.search(text):
        line = text.count("\n", 0, bad.start()) + 1
        raise InvalidModelError(f"line {line}: {bad[0]!r:.60} is not a row of numbers with decimal points")
    data = text.lstrip().encode()
    rows, columns, entries, form, field, symmetry = mminfo(io.BytesIO(data))
    _limits.require_at_most("the longest axis", max(rows, columns), _limits.SPARSE_ROWS)
    stored = entries if form == "coordinate" or symmetry == "general" else (entries - rows) // 2
    if 2 * stored > len(data):
        raise InvalidModelError(
            f"its header promises {entries:,} entries, but the file is too short for them"
        )
    if field == "integer" and re.search(r"^(?!%).*[.eE]", text, re.MULTILINE):
        raise InvalidModelError("its header says integer, but the entries are not: write real there")
    matrix = _read_with(mmread, io.BytesIO(data)) if rows * columns else np.empty((rows, columns))
    return Contents({BARE: Sheet(matrix)})
