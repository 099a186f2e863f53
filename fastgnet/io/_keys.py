"""Recognise the keys of the records, and the type of model that some keys make."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_choice, suggestion
from fastgnet._core.records import model_types


def known_keys() -> set[str]:
    return {key for model_type in model_types().values() for key in model_type.kinds}


def canonical(key: str) -> str:
    """A key in the spelling of the records, if it differs only in case, spaces and hyphens."""
    plain = re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", key.strip().casefold())
    return "A" if plain == "a" else plain


def check_family(family: object) -> str:
    return check_choice("family", canonical(family) if isinstance(family, str) else family, model_types())


def misspelt(key: str, known: Collection[str]) -> str | None:
    """The known key from which this one differs by about a letter."""
    return next(iter(difflib.get_close_matches(key[:100], known, n=1, cutoff=0.8)), None)


def unknown_key(key: str, family: str) -> InvalidModelError:
    known = model_types()[family].kinds
    return InvalidModelError(
        f"{key!r:.60} is not a key of the family {family}, which has {', '.join(known)}."
        f"{suggestion(key[:100], [*known, 'family', 'names', 'description'])}"
    )


def guess_family(keys: Collection[str]) -> str:
    """The family that has most of these keys and, among those, lacks the fewest."""
    types, known = model_types(), known_keys()
    meant = {key if key in known else misspelt(key, known) for key in keys} - {None}
    types = {name: own for name, own in types.items() if not own.marks or set(own.marks) & set(keys)}

    def fit(name: str) -> tuple[int, int]:
        family = types[name]
        return len(family.kinds.keys() & meant), -len(family.required.keys() - meant)

    best = max(map(fit, types))
    found = [name for name in types if fit(name) == best]
    if not meant:
        held = ", ".join(f"{key!r:.40}" for key in list(keys)[:8]) or "nothing"
        raise InvalidModelError(
            f"no key of any model is there, such as mu and p_plus, or down, local and up; it holds {held}"
        )
    if len(found) > 1:
        raise InvalidModelError(f"the keys fit more than one family: give family={' or family='.join(found)}")
    return found[0]
