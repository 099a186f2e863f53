"""The families of models, and the keys of each. Files hold these words, so none may change."""

from __future__ import annotations

import difflib
import enum
import re
from collections.abc import Collection
from typing import NamedTuple

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice, suggestion


class Kind(enum.Enum):
    VECTOR = enum.auto()
    MATRIX = enum.auto()
    # Square matrices of one size.
    BLOCKS = enum.auto()
    # A list of matrices whose sizes may differ.
    SERIES = enum.auto()
    # A rate, or the pair D0, D1.
    PROCESS = enum.auto()
    COUNT = enum.auto()
    WORD = enum.auto()


class Family(NamedTuple):
    required: dict[str, Kind]
    optional: dict[str, Kind]
    # The keys whose last axis the names label.
    named: tuple[str, ...] = ()
    # Whether every axis runs over the named items, so that labelled files can be matched up.
    network: bool = False

    @property
    def kinds(self) -> dict[str, Kind]:
        return self.required | self.optional


def _all(kind: Kind, keys: str) -> dict[str, Kind]:
    return dict.fromkeys(keys.split(), kind)


PROBABILITIES, WEIGHTS = ("p_plus", "p_minus"), ("w_plus", "w_minus")
_CAPACITY = {"capacity": Kind.COUNT}
_TARGET = {"target": Kind.VECTOR, "transform": Kind.MATRIX, "offset": Kind.VECTOR}

FAMILIES = {
    "gnetwork": Family(
        {"mu": Kind.VECTOR},
        dict.fromkeys(PROBABILITIES + WEIGHTS, Kind.MATRIX)
        | _all(Kind.VECTOR, "arrivals_plus arrivals_minus"),
        PROBABILITIES + WEIGHTS,
        network=True,
    ),
    "overflow": Family(
        {"arrivals": Kind.VECTOR, "mu": Kind.VECTOR, "routing": Kind.MATRIX},
        {"overflow": Kind.MATRIX},
        ("routing",),
        network=True,
    ),
    "jackson": Family({"arrivals": Kind.VECTOR, "routing": Kind.MATRIX}, {}, ("routing",), network=True),
    "chain": Family({"p_or_q": Kind.MATRIX}, {}, ("p_or_q",), network=True),
    "mmatrix": Family(
        {"off_diagonal": Kind.MATRIX, "row_sums": Kind.VECTOR}, {"b": Kind.VECTOR}, ("off_diagonal",)
    ),
    "qbd": Family(
        _all(Kind.MATRIX, "down local up"), _all(Kind.MATRIX, "local0 up0 down1") | _CAPACITY, ("local",)
    ),
    "mg1": Family({"blocks": Kind.BLOCKS}, {"boundary": Kind.SERIES, "down1": Kind.MATRIX}, ("blocks",)),
    "gm1": Family({"blocks": Kind.BLOCKS}, {"boundary": Kind.SERIES, "up0": Kind.MATRIX}, ("blocks",)),
    "map_map_1": Family(_all(Kind.PROCESS, "arrivals service"), _CAPACITY | {"idle": Kind.WORD}),
    "modulated_queue": Family(
        {"generator": Kind.MATRIX} | _all(Kind.VECTOR, "arrival_rates service_rates"),
        _CAPACITY,
        ("generator",),
        network=True,
    ),
    "productform": Family({"A": Kind.MATRIX}, {"b": Kind.VECTOR} | _TARGET, ("A",)),
    "birth_death": Family({"death_rates": Kind.VECTOR}, _TARGET, ("death_rates",)),
    "closed_jackson": Family({"routing": Kind.MATRIX, "customers": Kind.COUNT}, _TARGET, ("routing",)),
    "partite_csma": Family({"sizes": Kind.VECTOR}, {"scheme": Kind.WORD} | _TARGET, ("sizes",)),
}
KINDS = {key: kind for family in FAMILIES.values() for key, kind in family.kinds.items()}


def canonical(key: str) -> str:
    """A key in the spelling of `FAMILIES`, if it differs only in case, spaces and hyphens."""
    plain = re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", key.strip().casefold())
    return "A" if plain == "a" else plain


def check_family(family: object) -> str:
    return check_choice("family", canonical(family) if isinstance(family, str) else family, FAMILIES)


def misspelt(key: str, known: Collection[str]) -> str | None:
    """The known key from which this one differs by about a letter."""
    return next(iter(difflib.get_close_matches(key[:100], known, n=1, cutoff=0.8)), None)


def unknown_key(key: str, family: str) -> InvalidModelError:
    known = FAMILIES[family].kinds
    return InvalidModelError(
        f"{key!r:.60} is not a key of the family {family}, which has {', '.join(known)}."
        f"{suggestion(key[:100], [*known, 'family', 'names', 'description'])}"
    )


def guess_family(keys: Collection[str]) -> str:
    """The family that has most of these keys and, among those, lacks the fewest."""
    meant = {key if key in KINDS else misspelt(key, KINDS) for key in keys} - {None}

    def fit(name: str) -> tuple[int, int]:
        family = FAMILIES[name]
        return len(family.kinds.keys() & meant), -len(family.required.keys() - meant)

    best = max(map(fit, FAMILIES))
    found = [name for name in FAMILIES if fit(name) == best]
    if not meant:
        held = ", ".join(f"{key!r:.40}" for key in list(keys)[:8]) or "nothing"
        raise InvalidModelError(
            f"no key of any model is there, such as mu and p_plus, or down, local and up; it holds {held}"
        )
    if len(found) > 1:
        raise InvalidModelError(f"the keys fit more than one family: give family={' or family='.join(found)}")
    return found[0]
