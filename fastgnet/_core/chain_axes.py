"""Which axes of a chain's arguments run over the same phases, for arrays and for files."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Axes, has_labels


def _level_0(keys: str, letters: dict[str, str]) -> dict[str, Any]:
    """Level 0 has phases z of its own only if all the blocks that touch it, the `keys`, are given."""

    def chosen(own: str) -> Callable[[Mapping[str, Any]], str]:
        return lambda values: own if all(values.get(key) is not None for key in keys.split()) else "nn"

    return {name: chosen(own) for name, own in letters.items()}


# Sums of blocks are listed so that messages name their rows.
_QBD_EDGE = {"local0": "zz", "up0": "zn", "down1": "nz", "local0 + up0": "zz"}
_MG1_EDGE = {"boundary[0]": "zz", "boundary": "zn", "down1": "nz", "the sum of boundary": "zz"}
_GM1_EDGE = {"boundary[0]": "zz", "boundary": "nz", "up0": "zn", "boundary[0] + up0": "zz"}
AXES = {
    "qbd": Axes(down="nn", local="nn", up="nn", **_level_0("local0 up0 down1", _QBD_EDGE)),
    "mg1": Axes(blocks="nn", start="nn", **_level_0("boundary down1", _MG1_EDGE)),
    "gm1": Axes(blocks="nn", start="nn", **_level_0("boundary up0", _GM1_EDGE)),
    "chain": Axes(p_or_q="nn"),
    "mmatrix": Axes(off_diagonal="nn", row_sums="n", b="n..."),
}


def _by_term(name: str, terms: Any) -> Any:
    """The labels of a Series of scalar blocks number its terms, and name no phases."""
    if getattr(terms, "ndim", 0) != 1 or not has_labels(terms):
        return terms
    labels, count = terms.index.tolist(), len(terms)
    if set(labels) == set(range(count)):
        return terms.sort_index().to_numpy()
    if terms.index.dtype.kind in "iuf" and not any(
        labels == [labels[0] + step * at for at in range(count)] for step in (1, -1)
    ):
        missing = min(set(range(count)) - set(labels))
        raise InvalidModelError(
            f"{name} has no term with the label {missing}: fill the gaps with .reindex; "
            ".to_numpy() goes by position"
        )
    return terms.to_numpy()


def call_with_series(family: str, function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call a function of `mg1` or `gm1` with its arguments matched by name."""
    terms = {name: _by_term(name, arguments[name]) for name in ("blocks", "boundary") if name in arguments}
    return AXES[family].call(function, arguments | terms)
