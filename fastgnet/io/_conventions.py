"""Keys that other programs use, and arrays that come without one."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.arrays import is_sparse
from fastgnet._core.errors import InvalidModelError
from fastgnet.io import _sheets
from fastgnet.io._contents import BARE, Contents, Sheet, unwrapped
from fastgnet.io._keys import canonical, known_keys

_QBD = ("down", "local", "up")
_BOUNDARY_KEYS = {
    "qbd": {"B0": "down1", "B1": "local0", "B2": "up0"},
    "mg1": {"B": "boundary", "C0": "down1"},
    "gm1": {"B": "boundary", "B0": "up0"},
}


def is_array(value: Any) -> bool:
    return isinstance(value, Sheet | np.ndarray) or is_sparse(value)


def _take_numbered(values: dict[str, Any], letter: str, first: int) -> list[Any]:
    blocks: list[Any] = []
    while is_array(values.get(key := f"{letter}{first + len(blocks)}")):
        blocks.append(unwrapped(values.pop(key)))
    return blocks


def _holds_blocks(value: Any) -> bool:
    shape: tuple[int, ...] = unwrapped(value).shape if is_array(value) else ()
    return (
        isinstance(value, list)
        or (len(shape) == 3 and all(shape))
        or (len(shape) == 2 and shape[1] > shape[0] > 0)
    )


def _name_blocks(contents: Contents, blocks: Any, family: str | None) -> None:
    if family not in _BOUNDARY_KEYS:
        raise InvalidModelError(
            "it holds blocks, but not which way they go: give family=mg1 or family=qbd if the first goes "
            "down, or family=gm1 if it goes up"
        )
    if isinstance(blocks, Sheet) or getattr(blocks, "ndim", 3) == 2:
        blocks = _sheets.side_by_side("the matrix", unwrapped(blocks))
    if family == "qbd" and len(blocks) != 3:
        raise InvalidModelError(f"a qbd has three blocks, but there are {len(blocks)}")
    values, contents.family = contents.values, family
    values |= dict(zip(_QBD, blocks, strict=True)) if family == "qbd" else {"blocks": blocks}
    for theirs, ours in _BOUNDARY_KEYS[family].items():
        if theirs in values:
            value = values.pop(theirs)
            values[ours] = Sheet(value) if getattr(value, "ndim", 0) == 2 else value
    if family != "qbd" and (boundary := _take_numbered(values, "B", int(family == "gm1"))):
        values.setdefault("boundary", boundary)


def from_smcsolver(contents: Contents, family: str | None) -> None:
    """Rename A or A0, A1, ..., and the blocks of the boundary that go with them."""
    values = contents.values
    # A saved workspace often has a scalar mu, so only matrices speak for another family.
    others = () if family else ("p_plus", "p_minus", "w_plus", "w_minus", "routing", "target", "b")
    has_own_keys = any(key in (*_QBD, "blocks", *others) for key in values)
    if has_own_keys or family not in (None, *_BOUNDARY_KEYS):
        return
    if "A0" in values and "A1" in values and ("A" not in values or family in (None, "qbd")):
        blocks = _take_numbered(values, "A", 0)
        if family is None and len(blocks) == 3:
            family = "qbd"
            contents.notes.append("Read A0 as down, A1 as local and A2 as up, as SMCSolver does.")
        _name_blocks(contents, blocks, family)
    elif _holds_blocks(values.get("A")):
        _name_blocks(contents, values.pop("A"), family)


def _generator(rates: Sheet) -> Sheet:
    from scipy import sparse

    moves = rates.values - sparse.diags_array(rates.values.diagonal())
    return rates._replace(values=(moves - sparse.diags_array(moves.sum(1))).tocsr())


def name_lone_array(contents: Contents, family: str | None) -> None:
    """A file with one array and no key for it is a Markov chain, or the blocks of a structured one."""
    key, value = next(iter(contents.values.items()), (BARE, None))
    unnamed = key in (BARE, "probability", "rate") or (
        contents.lenient and canonical(key) not in known_keys()
    )
    if len(contents.values) != 1 or not is_array(value) or not unnamed:
        return
    shape = unwrapped(contents.values.pop(key)).shape
    if family in (None, "chain") and len(shape) == 2 and shape[0] == shape[1]:
        is_edge_list = key == "rate" and not contents.lenient
        contents.values["p_or_q"] = _generator(value) if is_edge_list and isinstance(value, Sheet) else value
    elif (family in _BOUNDARY_KEYS and shape) or (
        family is None and _holds_blocks(value) and (len(shape) == 3 or shape[1] % shape[0] == 0)
    ):
        _name_blocks(contents, value, family)
    else:
        raise InvalidModelError(
            f"it holds one array, of shape {shape}, and not what that is: give it a key, as in p_plus=FILE"
        )
