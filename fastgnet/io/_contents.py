"""What a reader finds in one file, before the family is known."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

# The key of a file's only array, where the file does not say what it is.
BARE = ""


class Labels(NamedTuple):
    names: list[str]
    # The line on which each first appears.
    lines: list[int]
    # False for the ends of edges, whose order is an accident.
    ordered: bool = True


class Sheet(NamedTuple):
    """An array from a format in which numbers, vectors and lists of blocks are all matrices.

    In a labelled column, NaN stands for an empty cell.
    """

    values: Any
    rows: Labels | None = None
    columns: Labels | None = None


def unwrapped(value: Any) -> Any:
    return value.values if isinstance(value, Sheet) else value


class Undecoded(NamedTuple):
    """A value of fastgnet's own format, which is read once the family tells its kind."""

    tree: Any


class Unreadable(NamedTuple):
    """An entry that is an error only if the model needs it."""

    reason: str


@dataclass
class Contents:
    values: dict[str, Any]
    family: str | None = None
    names: Any = None
    description: Any = ""
    # Whether the file may hold other things beside the model.
    lenient: bool = False
    notes: list[str] = field(default_factory=list)
