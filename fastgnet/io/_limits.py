"""The largest input that is read. They may rise in a later release, but never fall."""

from __future__ import annotations

from fastgnet._core.errors import InvalidModelError

TEXT_BYTES = 2**28
ARRAY_BYTES = 2**32
AXES = 32
SPARSE_ROWS = 2**27
ARRAYS = 2**17


def require_at_most(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**30 else "astronomical"
        raise InvalidModelError(f"{what} is {shown}, and the limit is {limit:,}{advice}")


def require_text_size(size: int) -> None:
    require_at_most("the size of the text in bytes", size, TEXT_BYTES, ": use NPZ for large arrays")


def require_array_size(size: int) -> None:
    require_at_most("the size of the arrays in bytes", size, ARRAY_BYTES)
