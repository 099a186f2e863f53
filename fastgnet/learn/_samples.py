"""What scikit-learn's checks of samples let through: masks, and columns whose labels are not text."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Axes, has_labels
from fastgnet._core.names import Labels

_COLUMNS = Axes(X=" n", y=" t", link_loads=" l", od=" n")


@contextlib.contextmanager
def checked_by_sklearn(**samples: Any) -> Iterator[None]:
    """Refuse what would be read as other numbers, and make scikit-learn's refusals ours."""
    for name, value in samples.items():
        rows = value if isinstance(value, list | tuple) else (value,)
        if any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows):
            raise InvalidModelError(f"{name} has masked entries: fill them first")
        held = value.flat if isinstance(value, np.ndarray) and value.dtype == object else ()
        if any(isinstance(entry, np.complexfloating) for entry in held):
            raise InvalidModelError(f"{name} is complex: pass real numbers")
    try:
        # Its check of labels casts a NaN to an integer before it refuses it.
        with np.errstate(invalid="ignore"):
            yield
    except (ValueError, OverflowError) as error:
        raise InvalidModelError(str(error)) from None


def has_feature_names(table: Any) -> bool:
    """Whether scikit-learn records the columns, and refuses others."""
    return hasattr(table, "columns") and all(type(label) is str for label in table.columns)


def by_column(name: str, table: Any, known: Labels) -> tuple[Any, Labels]:
    """A table with its columns in the order that is `known`, and their labels. Rows stay as they are."""
    if not has_labels(table) or (name == "y" and np.ndim(table) < 2):
        return table, known
    matched, labels = _COLUMNS.match({name: table}, known)
    return matched[name], labels
