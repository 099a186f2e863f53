"""Give two-dimensional input the shape that its key calls for, and match its labels by name."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from fastgnet._core.arrays import first_true, is_sparse
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import suggestion
from fastgnet._core.records import Kind, model_types, shape_of
from fastgnet.io import _limits, _values
from fastgnet.io._cells import folded
from fastgnet.io._contents import Labels, Sheet

# Edges between more queues than this stay sparse.
_LARGEST_DENSE = 200


def dense(values: Any) -> Any:
    if not is_sparse(values):
        return values
    _limits.require_array_size(8 * values.shape[0] * values.shape[1])
    return values.toarray()


def side_by_side(key: str, values: Any) -> Any:
    """The stack of square blocks that lie in one row, or on the pages of a MATLAB array."""
    values = dense(values)
    if values.ndim != 2:
        return _pages_first(values)
    k, width = values.shape
    if not k or width % k or width == k:
        raise InvalidModelError(
            f"{key} has shape {values.shape}: blocks side by side have k rows and a multiple of k columns"
        )
    return values.reshape(k, -1, k).transpose(1, 0, 2)


def _pages_first(values: Any) -> Any:
    is_paged = values.ndim > 2 and values.shape[0] == values.shape[1]
    return np.moveaxis(values, (0, 1), (-2, -1)) if is_paged else values


def _boundary(values: Any, k: int, stacked: bool) -> Any:
    """A square block for level 0, then the others: beside it for M/G/1, and below it for G/M/1."""
    values = dense(values)
    if values.ndim != 2:
        return _pages_first(values)
    k0, length = values.shape[::-1] if stacked else values.shape
    if length < k0 or (length - k0) % k:
        way = "below" if stacked else "beside"
        raise InvalidModelError(
            f"boundary has shape {values.shape}: it needs a square block, with blocks of {k} phases {way} it"
        )
    return np.split(values, range(k0, length, k), axis=0 if stacked else 1)


def _unfold(key: str, kind: Kind, values: Any) -> Any:
    if kind is Kind.MATRIX:
        return _pages_first(values)
    values = dense(values)
    # These two set the size of their models, so a scalar cannot stand for them.
    if values.size == 1 and key not in ("death_rates", "sizes"):
        return values.reshape(())
    if kind is Kind.VECTOR:
        return values.ravel() if values.ndim == 2 and 1 in values.shape else values
    return values if kind in (Kind.COUNT, Kind.WORD) else side_by_side(key, values)


def _labels_of(kind: Kind, sheet: Sheet) -> list[Labels]:
    """The labels of the axes that run over queues."""
    if kind is Kind.MATRIX:
        found = [sheet.rows or sheet.columns, sheet.columns or sheet.rows]
        if sheet.values.shape[0] != sheet.values.shape[1]:
            return []
    else:
        found = [sheet.rows if sheet.values.shape[1] == 1 else sheet.columns]
    return [labels for labels in found if labels and kind in (Kind.VECTOR, Kind.MATRIX)]


def _common_names(given: Any, labelled: dict[str, list[Labels]], positional: list[str]) -> dict[str, str]:
    """All names by their folded form, in the order of the model."""
    every = sorted((labels for axes in labelled.values() for labels in axes), key=lambda one: not one.ordered)
    names = {} if given is None else {folded(name): name for name in _values.as_names(given)}
    for labels in every:
        for name, line in zip(labels.names, labels.lines, strict=True):
            if given is not None and folded(name) not in names:
                raise InvalidModelError(
                    f"{name!r} (line {line}) is not among the names of the model.{suggestion(name, names)}"
                )
            names.setdefault(folded(name), name)
    if given is None and not every[0].ordered:
        if all(re.fullmatch(r"[0-9]{1,18}", name) for name in names):
            return dict(sorted(names.items(), key=lambda item: int(item[0])))
        if positional:
            raise InvalidModelError(
                f"{positional[0]} does not name its queues, and a list of edges has no order: label its rows"
            )
    return names


def _places(key: str, labels: Labels, order: dict[str, int]) -> Any:
    lines: dict[str, int] = {}
    for name, line in zip(labels.names, labels.lines, strict=True):
        if folded(name) in lines:
            raise InvalidModelError(f"line {line}: {key} has the label {name!r} twice")
        lines[folded(name)] = line
    return np.array([order[name] for name in lines])


def _missing(key: str, name: str, labelled: dict[str, list[Labels]]) -> InvalidModelError:
    seen = (
        f" (line {labels.lines[labels.names.index(name)]})"
        for axes in labelled.values()
        for labels in axes
        if name in labels.names
    )
    others = {folded(other) for other in labelled[key][0].names} - {folded(name)}
    return InvalidModelError(f"{name!r}{next(seen, '')} has no {key}.{suggestion(name, others)}")


def _align(
    sheets: dict[str, Sheet],
    labelled: dict[str, list[Labels]],
    names: dict[str, str],
    optional: tuple[str, ...],
) -> dict[str, Any]:
    order, n, aligned = {name: place for place, name in enumerate(names)}, len(names), {}
    for key, axes in labelled.items():
        values, places = sheets[key].values, [_places(key, labels, order) for labels in axes]
        if len(axes) == 2:
            if set(places[0]) != set(places[1]):
                odd = list(names.values())[min(set(places[0]) ^ set(places[1]))]
                raise InvalidModelError(f"{key} has the label {odd!r} on only one of its axes")
            if is_sparse(values):
                entries = values.tocoo()
                indices = [axis[index] for axis, index in zip(places, entries.coords, strict=True)]
                matrix = _values.sparse_from(key, (n, n), indices, entries.data)
                aligned[key] = matrix if n > _LARGEST_DENSE else matrix.toarray()
            else:
                aligned[key] = np.zeros((n, n))
                aligned[key][np.ix_(*places)] = values
            continue
        rows = values.ravel() if 1 in values.shape else values
        vector = np.full((*rows.shape[:-1], n), np.nan)
        vector[..., places[0]] = rows
        if np.isnan(vector).any() and key not in optional:
            raise _missing(key, list(names.values())[first_true(np.isnan(vector))[-1]], labelled)
        aligned[key] = np.where(np.isnan(vector), 0.0, vector)
    return aligned


def resolve(family: str, values: dict[str, Any], names: Any) -> tuple[dict[str, Any], Any]:
    """The values without any `Sheet`, and the names that go with them."""
    kinds = model_types()[family].kinds
    sheets = {key: value for key, value in values.items() if isinstance(value, Sheet)}
    labelled = {key: axes for key, sheet in sheets.items() if (axes := _labels_of(kinds[key], sheet))}
    if not model_types()[family].network:
        if any(not labels.ordered for axes in labelled.values() for labels in axes):
            raise InvalidModelError(f"the family {family} needs matrices, since a list of edges has no order")
        labelled = {}
    plain = values | {
        key: _unfold(key, kinds[key], sheet.values)
        for key, sheet in sheets.items()
        if key not in labelled and kinds[key] is not Kind.SERIES
    }
    if "boundary" in sheets and "blocks" in plain:
        shape = shape_of(_values.checked("blocks", Kind.BLOCKS, plain["blocks"]))
        k = shape[-1] if len(shape) > 2 else 1
        plain["boundary"] = _boundary(sheets["boundary"].values, k or 1, family == "gm1")
    if not labelled:
        return plain, names
    positional = [key for key, value in plain.items() if key not in labelled and np.iterable(value)]
    common = _common_names(names, labelled, positional)
    return plain | _align(sheets, labelled, common, model_types()[family].zero_if_missing), list(
        common.values()
    )
