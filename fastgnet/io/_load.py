"""Open files of any format, and put what they hold together as one model."""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from fastgnet._core.arrays import list_briefly
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice
from fastgnet._core.records import Kind, model_types, shape_of
from fastgnet.io import (
    _conventions,
    _csv,
    _document,
    _json,
    _limits,
    _npz,
    _scipy_formats,
    _sheets,
    _text,
    _values,
)
from fastgnet.io._contents import BARE, Contents, Undecoded, Unreadable, unwrapped
from fastgnet.io._keys import canonical, check_family, guess_family, misspelt, unknown_key
from fastgnet.io._model import Model

Path = str | os.PathLike[str]


@contextlib.contextmanager
def _naming(*paths: Path) -> Iterator[None]:
    try:
        yield
    except InvalidModelError as error:
        if not paths:
            raise
        raise InvalidModelError(f"{', '.join(os.fspath(path) for path in paths)}: {error}") from None


@contextlib.contextmanager
def _foreign_reader(kind: str) -> Iterator[None]:
    """NumPy, SciPy and zipfile raise errors of a dozen types for a damaged file."""
    try:
        yield
    except (InvalidModelError, MemoryError):
        raise
    except Exception as error:
        raise InvalidModelError(f"it is not a readable {kind} file: {error!s:.200}") from None


def _read_text(text: str, suffix: str, decimal: str | None, kind: Kind | None) -> Contents:
    if suffix == ".mtx" or re.match(r"\s*%%?MatrixMarket", text, re.IGNORECASE):
        with _foreign_reader("Matrix Market"):
            return _scipy_formats.read_market(text)
    if suffix == ".json" or re.match(r"\s*(\{|\[\s*[-\d\[])", text):
        tree = _json.parse(text)
        is_array = isinstance(tree, list) or (
            isinstance(tree, dict) and "shape" in tree and "format" not in tree
        )
        return (
            Contents({BARE: _document.decode_array("array", tree)}) if is_array else _document.from_tree(tree)
        )
    return _csv.read(text, decimal, kind)


def _read(path: Path, encoding: str | None, decimal: str | None, kind: Kind | None = None) -> Contents:
    """The first bytes tell the format, and the suffix where they do not."""
    suffix = os.path.splitext(path)[1].lower()
    with open(path, "rb") as opened:
        file: BinaryIO = opened
        if not os.path.isfile(path):
            file = io.BytesIO(opened.read(_limits.TEXT_BYTES + 1))
            _limits.require_text_size(len(file.getbuffer()))
        size = file.seek(0, os.SEEK_END)
        if not size:
            raise InvalidModelError("the file is empty")
        file.seek(0)
        start = file.read(10)
        file.seek(0)
        if start.startswith(b"PK\x03\x04") or suffix == ".npz":
            with _foreign_reader("NPZ"):
                return _npz.read(file)
        if start.startswith(b"\x93NUMPY") or suffix == ".npy":
            _limits.require_array_size(size)
            with _foreign_reader("NPY"):
                return Contents({BARE: _npz.read_array(file, size)})
        if re.match(rb"\x80[\x02-\x05]", start):
            raise InvalidModelError("it is a pickle, which could run any code and is never loaded")
        if start.startswith(b"# Created") and suffix == ".mat":
            raise InvalidModelError("it is in Octave's text format: save it again with save -v7")
        if re.match(rb"MATLAB \d\.\d", start) or suffix == ".mat":
            with _foreign_reader("MATLAB"):
                return _scipy_formats.read_matlab(file)
        _limits.require_text_size(size)
        return _read_text(_text.decode(file.read(), encoding), suffix, decimal, kind)


def _readable(key: str, value: Any, kind: Kind = Kind.MATRIX) -> Any:
    if isinstance(value, Undecoded):
        return _document.decode(key, kind, value.tree)
    if isinstance(value, Unreadable):
        raise InvalidModelError(f"{key or 'it'} {value.reason}")
    return value


def _read_one(path: Path, encoding: str | None, decimal: str | None, key: str, kind: Kind) -> Any:
    with _naming(path):
        found = _read(path, encoding, decimal, kind).values
        matches = [name for name in found if name == key or canonical(name) == key] or list(found)
        if len(matches) != 1:
            raise InvalidModelError(
                f"it holds {list_briefly(matches)}, but must hold one array" + f" or {key}" * bool(key)
            )
        return _readable(matches[0], found[matches[0]], kind)


def _check_options(paths: tuple[Any, ...], encoding: Any, decimal: Any) -> None:
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InvalidModelError(f"{path!r:.60} is not the path of a file")
    if encoding is not None:
        _values.as_text("encoding", encoding)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))


def load_array(path: Path, *, encoding: str | None = None, decimal: str | None = None) -> Any:
    """The only array of a CSV, Matrix Market, NPY, NPZ, MATLAB or JSON file, without any labels.

    It is a `scipy.sparse.csr_array` if the file is sparse. The options are those of `load`.
    """
    _check_options((path,), encoding, decimal)
    value = _read_one(path, encoding, decimal, BARE, Kind.MATRIX)
    with _naming(path):
        return _values.checked("array", Kind.MATRIX, unwrapped(value))


def _take_header(contents: Contents) -> None:
    """Find the family and the names among the variables of a plain NPZ or MATLAB file."""
    values = contents.values
    if isinstance(values.get("family"), str):
        contents.family = check_family(values.pop("family"))
    if isinstance(values.get("description"), str):
        contents.description = values.pop("description")
    if isinstance(values.get("names"), str | list):
        names = values.pop("names")
        contents.names = [names] if isinstance(names, str) else names


def _read_model(path: Path, family: str | None, encoding: str | None, decimal: str | None) -> Contents:
    with _naming(path):
        contents = _read(path, encoding, decimal)
        if contents.lenient:
            _take_header(contents)
            _conventions.from_smcsolver(contents, family or contents.family)
        if [type(value) for value in contents.values.values()] == [Unreadable]:
            _readable(*next(iter(contents.values.items())))
        _conventions.name_lone_array(contents, family or contents.family)
        if family and contents.family not in (None, family):
            raise InvalidModelError(f"it holds a model of the family {contents.family}, not {family}")
        return contents


def _sort_out(contents: Contents, family: str, present: set[str]) -> dict[str, Any]:
    """The values of this family. A key that is nearly one of them must not pass for an unrelated one."""
    kinds, kept, ignored = model_types()[family].kinds, {}, []
    for written, value in contents.values.items():
        key = canonical(written)
        if key in kinds and (key == written or key not in contents.values):
            kept[key] = _readable(written, value, kinds[key])
        elif not contents.lenient or misspelt(key, kinds) in kinds.keys() - present:
            raise unknown_key(written, family)
        else:
            ignored.append(written)
    lists = [key for key in ignored if key.endswith("names") and isinstance(contents.values[key], list)]
    if contents.names is None and len(lists) == 1:
        sizes = {shape_of(unwrapped(kept.get(key)))[-1:] for key in model_types()[family].named}
        if (len(contents.values[lists[0]]),) in sizes:
            contents.names = contents.values[lists[0]]
            ignored.remove(lists[0])
    if ignored:
        contents.notes.append(f"Ignored {list_briefly([ascii(key)[1:-1] for key in ignored])}.")
    return kept


def _family_of(files: list[Contents], family: str | None, present: set[str]) -> str:
    stated = {contents.family for contents in files if contents.family}
    if len(stated) > 1:
        raise InvalidModelError(f"the files hold different families: {' and '.join(sorted(stated))}")
    return family or next(iter(stated), None) or guess_family(present)


def _merge(files: list[Contents], family: str, given: dict[str, Any], present: set[str]) -> Model:
    names, description = given.pop("names", None), given.pop("description", None)
    values: dict[str, Any] = {}
    for contents in files:
        found = _sort_out(contents, family, present)
        if twice := sorted(found.keys() & values.keys()):
            raise InvalidModelError(f"more than one file gives {' and '.join(twice)}")
        values |= found
    if unknown := [key for key in given if key not in model_types()[family].kinds]:
        raise unknown_key(unknown[0], family)
    listed = {_values.as_names(contents.names) for contents in files if contents.names is not None}
    if len(listed) > 1:
        raise InvalidModelError("the files have different names, or the same in another order")
    values, names = _sheets.resolve(
        family, values | given, next(iter(listed), None) if names is None else names
    )
    if description is None:
        description = next((contents.description for contents in files if contents.description != ""), "")
    model = Model(family, names=names, description=description, **values)
    model.notes = tuple(note for contents in files for note in contents.notes)
    return model


def load(
    *paths: Path,
    family: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **values: Any,
) -> Model:
    """Read a model from one file or several. Nothing in a file is ever run.

    The formats are fastgnet's own JSON and NPZ, plain NPZ, NPY, MATLAB up to version 7, Matrix Market, and
    CSV with a matrix, a list of edges or a table of queues. Labelled rows are matched by name.

    Args:
        *paths: Files that each give some of the model's values.
        family: One of those of `Model`. It is needed only where the file does not tell.
        encoding: That of text which is not Unicode, such as ``"cp1252"``.
        decimal: The decimal mark of a CSV file, ``"."`` or ``","``. It is needed only where the file
            does not tell.
        **values: Add or replace a value, `names` or `description`. A path stands for the array in that
            file, and None removes a value.

    Raises:
        InvalidModelError: A file is damaged, ambiguous, too large or from a newer version, or the keys make
            no model. The message gives the file, and for text the line.
        OSError: A file cannot be opened.
    """
    _check_options(paths, encoding, decimal)
    if not paths and not values:
        raise InvalidModelError("load needs the path of a file")
    family = None if family is None else check_family(family)
    files = [_read_model(path, family, encoding, decimal) for path in paths]
    given = {canonical(key): value for key, value in values.items()}
    present = {canonical(key) for contents in files for key in contents.values} | given.keys() - {
        "names",
        "description",
    }
    with _naming(*paths):
        family = _family_of(files, family, present)
    sources = list(paths)
    for key, value in given.items():
        kind = model_types()[family].kinds.get(key, Kind.WORD)
        if isinstance(value, str | os.PathLike) and kind not in (Kind.WORD, Kind.COUNT):
            sources.append(value)
            given[key] = _read_one(value, encoding, decimal, key, kind)
    with _naming(*sources):
        return _merge(files, family, given, present)
