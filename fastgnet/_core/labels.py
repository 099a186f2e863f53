"""Match pandas arguments by their labels, and give the labels back with the result."""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from fastgnet._core.arrays import list_briefly
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.names import ITEMS, LEVEL_0, MEMBERS, Labels, Spellings, in_messages, spread

Function = TypeVar("Function", bound=Callable[..., Any])
_PLAIN = frozenset({np.ndarray, float, int, bool, str, type(None)})


class Named:
    """A model or a result that keeps the labels of the arguments that it came from."""

    # An object gets its own only if it has labels, so others pay nothing.
    _labels: Labels = {}  # noqa: RUF012

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The labels of the queues, nodes, phases or parameters, in the order of the arrays; or None."""
        return labels_of(self).get(ITEMS)


class Tabular(Named):
    """A result whose `_COLUMNS` are arrays with the batch axes first and the named items last."""

    _COLUMNS: ClassVar[tuple[str, ...]]
    # Two letters make a row for each entry of a matrix.
    _LETTERS: ClassVar[str] = ITEMS

    def to_frame(self) -> Any:
        """A pandas table with a row for each item, or in a batch for each member and item."""
        pandas, labels = import_pandas(), labels_of(self)
        columns = {name: np.asarray(getattr(self, name)) for name in self._COLUMNS}
        shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
        levels = [
            pandas.Index(labels[letter]) if len(labels.get(letter, ())) == size else pandas.RangeIndex(size)
            for letter, size in zip(spread(self._LETTERS, len(shape)), shape, strict=True)
        ]
        flat = [level.to_flat_index() for level in levels]
        index = pandas.MultiIndex.from_product(flat) if len(levels) > 1 else levels[0]
        return pandas.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index)


def import_pandas() -> Any:
    try:
        import pandas
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("to_frame needs pandas: pip install pandas", name=error.name) from None
    return pandas


def labels_of(value: object) -> Labels:
    return value._labels if isinstance(value, Named) else {}


def with_labels(result: Any, labels: Labels) -> Any:
    if isinstance(result, Named) and labels:
        object.__setattr__(result, "_labels", labels)
    return result


def _labelled_axes(value: Any) -> list[Any]:
    """For each axis of a Series or DataFrame its index, or None for the default one. Else nothing."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.Series | pandas.DataFrame):
        return []
    return [
        None if isinstance(axis, pandas.RangeIndex) and axis.equals(pandas.RangeIndex(len(axis))) else axis
        for axis in value.axes
    ]


def _is_stack(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and not isinstance(value[0], int | float)


def has_labels(*values: Any) -> bool:
    """Whether any is a labelled Series or DataFrame, or a list that holds one."""
    if "pandas" in sys.modules:
        for value in values:
            if type(value) in _PLAIN:
                continue
            for part in value if _is_stack(value) else (value,):
                if hasattr(part, "axes") and any(axis is not None for axis in _labelled_axes(part)):
                    return True
    return False


class _Axis(NamedTuple):
    """The labels of one axis of an argument."""

    where: str
    labels: tuple[Any, ...]


def _places(axis: _Axis, order: _Axis, spellings: Spellings) -> list[int] | slice:
    """Where each label of `order` lies on `axis`."""
    wanted, keys = ([spellings.key(label) for label in side.labels] for side in (order, axis))
    if keys == wanted:
        return slice(None)
    places, known = {key: place for place, key in enumerate(keys)}, set(wanted)
    faults = []
    for side, own, other, others in ((axis, keys, order, known), (order, wanted, axis, places)):
        if odd := [
            f"{label!r:.60}" for label, key in zip(side.labels, own, strict=True) if key not in others
        ]:
            faults.append(
                f"{list_briefly(odd)} {'are' if odd[1:] else 'is'} in {side.where} but not in {other.where}"
            )
    if faults:
        raise InvalidModelError(
            f"{', and '.join(faults)}: labels are matched by name; .to_numpy() goes by position"
        )
    for side, own in ((axis, keys), (order, wanted)):
        last = {key: place for place, key in enumerate(own)}
        if twice := [side.labels[place] for place, key in enumerate(own) if last[key] != place]:
            raise InvalidModelError(
                f"{twice[0]!r:.60} is twice in {side.where}, so it cannot be matched by name"
            )
    return [places[key] for key in wanted]


class _Table(NamedTuple):
    value: Any
    letters: str
    axes: list[_Axis | None]


def _table(name: str, value: Any, letters: str, *, stacked: bool) -> _Table | None:
    if not (indexes := _labelled_axes(value)):
        return None
    own = spread(letters, value.ndim).replace(MEMBERS, " " if stacked else MEMBERS)
    sides = ("the rows of ", "the columns of ") if value.ndim == 2 else ("",)
    axes = [
        None if index is None or letter == " " else _Axis(side + name, tuple(index.tolist()))
        for side, index, letter in zip(sides, indexes, own, strict=True)
    ]
    if own[0] == MEMBERS and len(value) == 1:
        # One row serves every member.
        axes[0] = None
    elif len(own) == 2 and own[0] == own[1] and value.shape[0] == value.shape[1]:
        axes = [axes[0] or axes[1], axes[1] or axes[0]]
    return _Table(value, own, axes)


def _in_order(table: _Table, orders: dict[str, _Axis], spellings: Spellings) -> Any:
    """Still a pandas object, since its columns may differ in precision, but with default labels."""
    value = table.value
    for number, (letter, axis) in enumerate(zip(table.letters, table.axes, strict=True)):
        if axis:
            value = value.iloc[(slice(None),) * number + (_places(axis, orders[letter], spellings),)]
        value = value.set_axis(sys.modules["pandas"].RangeIndex(value.shape[number]), axis=number)
    return value


class Axes:
    """Which axes of a function's arguments run over the same things, as in ``Axes(mu="n", p="nn")``.

    Letters name an argument's last axes, or with ``"n..."`` its first. `names` are those of ``n``. In place
    of the letters may stand a function that takes all the arguments and returns them.

    As a decorator it matches the labels of the arguments, with each other and for a method with those of
    its object. A function that cannot spare 0.3 µs tests `has_labels` itself, and then uses `call`.
    """

    def __init__(self, **letters: str | Callable[[Mapping[str, Any]], str]) -> None:
        self._letters = letters

    def letters(self, arguments: Mapping[str, Any]) -> dict[str, str]:
        return {name: own if isinstance(own, str) else own(arguments) for name, own in self._letters.items()}

    def match(
        self, arguments: Mapping[str, Any], known: Labels, members: bool = False
    ) -> tuple[dict[str, Any], Labels]:
        """The arguments in one order and without labels, and the labels of that order.

        With `members`, a batch among the arguments is the batch that is `known`.
        """
        tables: dict[tuple[str, int | None], _Table] = {}
        letters, matched = self.letters(arguments), dict(arguments)
        for name in filter(letters.__contains__, arguments):
            value = arguments[name]
            parts = dict(enumerate(value)) if _is_stack(value) else {None: value}
            for place, part in parts.items():
                where = name if place is None else f"{name}[{place}]"
                if table := _table(where, part, letters.get(where, letters[name]), stacked=place is not None):
                    tables[name, place] = table
        orders = {key: _Axis("the model", own) for key, own in known.items() if members or key != MEMBERS}
        groups = [order.labels for order in orders.values()]
        # Matrices come first, and of a matrix its rows.
        for key in sorted(tables, key=lambda key: len(letters[key[0]]) != 2):
            for letter, axis in zip(tables[key].letters, tables[key].axes, strict=True):
                if axis:
                    orders.setdefault(letter, axis)
                    groups.append(axis.labels)
        spellings = Spellings(groups)
        if LEVEL_0 in orders and ITEMS in orders:
            own, others = (set(map(spellings.key, orders[letter].labels)) for letter in (LEVEL_0, ITEMS))
            if own == others:
                orders[LEVEL_0] = orders[ITEMS]
        for (name, place), table in tables.items():
            value = _in_order(table, orders, spellings)
            if place is not None:
                stack = matched[name]
                value = (tuple if isinstance(stack, tuple) else list)(
                    [*stack[:place], value, *stack[place + 1 :]]
                )
            matched[name] = value
        if note := spellings.note():
            warnings.warn(note, stacklevel=4)
        return matched, {letter: order.labels for letter, order in orders.items()}

    def call(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        owner: object = None,
        members: bool = False,
    ) -> Any:
        """Call with matched arguments, and with labels in messages and on the result.

        `owner` is the model whose method this is.
        """
        matched, labels = self.match(arguments, labels_of(owner), members)
        with in_messages(self.letters(arguments), labels):
            result = function(**matched)
        with_labels(owner if function.__name__ == "__init__" else result, labels)
        return result

    def __call__(self, function: Function) -> Function:
        first = function.__code__.co_varnames[0]

        @functools.wraps(function)
        def by_name(*given: Any, **keywords: Any) -> Any:
            owner = given[0] if given else keywords.get(first)
            if not (isinstance(owner, Named) and owner._labels):
                for value in (*given, *keywords.values()) if keywords else given:
                    if type(value) not in _PLAIN and not isinstance(value, Named) and has_labels(value):
                        break
                else:
                    return function(*given, **keywords)
            return self.call(function, inspect.signature(function).bind(*given, **keywords).arguments, owner)

        return cast(Function, by_name)
