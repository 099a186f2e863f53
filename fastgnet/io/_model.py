"""A model of any family, as files hold it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import fastgnet
from fastgnet._core.errors import InvalidModelError
from fastgnet.io import _values
from fastgnet.io._families import FAMILIES, PROBABILITIES, WEIGHTS, Kind, check_family, unknown_key

_PRODUCT_FORMS = {
    "productform": "ProductForm",
    "birth_death": "BirthDeath",
    "closed_jackson": "ClosedJackson",
    "partite_csma": "PartiteCSMA",
}
_QUESTION = ("target", "transform", "offset")
CHAINS = ("qbd", "mg1", "gm1")


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of a model's value, which may be a list of sparse matrices."""
    if isinstance(value, list):
        return (len(value), *(value[0].shape if value else ()))
    return tuple(getattr(value, "shape", ()))


def _require_routing(keys: Iterable[str]) -> None:
    forms = [pair for pair in (PROBABILITIES, WEIGHTS) if set(pair) & set(keys)]
    if len(forms) != 1:
        raise InvalidModelError(
            "a gnetwork needs the probabilities p_plus and p_minus, or the weights w_plus and w_minus; "
            + ("it has some of both" if forms else "it has neither")
        )


class Model(Mapping[str, Any]):
    """The arguments of a solver, by name, with the family that they belong to.

    Values are copied, and must be finite numbers. Whether they make a valid model is checked when it is
    solved.

    Args:
        family: ``"gnetwork"``, ``"overflow"``, ``"jackson"``, ``"chain"``, ``"mmatrix"``, ``"qbd"``,
            ``"mg1"``, ``"gm1"``, ``"map_map_1"``, ``"modulated_queue"``, ``"productform"``,
            ``"birth_death"``, ``"closed_jackson"`` or ``"partite_csma"``.
        names: One for each queue, node, state, phase or parameter.
        description: Free text.
        **values: Named as the arguments of the family's solver. None stands for a value left out.

    Attributes:
        notes: What `fastgnet.load` ignored or assumed, in words. They are not saved.

    Raises:
        InvalidModelError: A key is unknown or missing, or a value is not of its kind.
    """

    # Arrays have no single truth value, so the comparison of mappings would raise.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self, family: str, /, *, names: Iterable[str] | None = None, description: str = "", **values: Any
    ) -> None:
        self.family = check_family(family)
        layout = FAMILIES[self.family]
        for key in values:
            if key not in layout.kinds:
                raise unknown_key(key, self.family)
        self._values = {
            key: _values.checked(key, kind, values[key])
            for key, kind in layout.kinds.items()
            if values.get(key) is not None
        }
        if missing := [key for key in layout.required if key not in self]:
            raise InvalidModelError(f"the family {self.family} also needs {' and '.join(missing)}")
        if self.family == "gnetwork":
            _require_routing(self)
        self.names = None if names is None else self._checked_names(names)
        self.description = _values.as_text("description", description, lines=True)
        self.notes: tuple[str, ...] = ()

    def _checked_names(self, given: Iterable[str]) -> tuple[str, ...]:
        names, layout = _values.as_names(given), FAMILIES[self.family]
        if not layout.named:
            raise InvalidModelError(f"the family {self.family} has nothing that names could label")
        key = max((key for key in layout.named if key in self), key=lambda key: len(shape_of(self[key])))
        shape = shape_of(self[key])
        count = shape[-1] if len(shape) >= (1 if layout.kinds[key] is Kind.VECTOR else 2) else 1
        if len(names) != count:
            raise InvalidModelError(f"there are {len(names)} names, but {key} of shape {shape} needs {count}")
        return names

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        parts = (f"{key}={shape_of(value) or value}" for key, value in self.items())
        return f"Model({self.family!r}, {', '.join(parts)})"

    def replace(self, **changes: Any) -> Model:
        """A copy with other values, names or description. None removes a value."""
        return Model(self.family, **{"names": self.names, "description": self.description, **self, **changes})

    def _pick(self, *keys: str) -> dict[str, Any]:
        return {key: self[key] for key in keys if key in self}

    def _require(self, key: str) -> None:
        if key not in self:
            raise InvalidModelError(f"the model has no {key}: add it to the file, or load it with {key}=...")

    def _routing(self, pair: tuple[str, str]) -> list[Any]:
        return [self.get(key, 0.0) for key in pair]

    def build(self) -> Any:
        """The reusable object: a `GNetwork`, a `ProductForm` or an M-matrix `Factorization`.

        Raises:
            InvalidModelError: The model is not valid, or its family has no such object.
        """
        if self.family == "gnetwork":
            if self._pick(*WEIGHTS):
                w_plus, w_minus = self._routing(WEIGHTS)
                return fastgnet.GNetwork.from_weights(w_plus, w_minus, self["mu"])
            return fastgnet.GNetwork(self["mu"], *self._routing(PROBABILITIES))
        if self.family == "mmatrix":
            return fastgnet.mmatrix.factor(self["off_diagonal"], self["row_sums"])
        if self.family in _PRODUCT_FORMS:
            arguments = {key: value for key, value in self.items() if key not in _QUESTION}
            return getattr(fastgnet.productform, _PRODUCT_FORMS[self.family])(**arguments)
        raise InvalidModelError(f"the family {self.family} has no object to build: call solve")

    def solve(self, **options: Any) -> Any:
        """What the family's solver returns for these values, with these options.

        A ``"chain"`` gives its stationary vector, an ``"mmatrix"`` the x of A x = b or without `b` the
        inverse, and a product form the fit to its `target`. A structured chain gives G or R, for which
        the boundary plays no part; see `stationary`.
        """
        match self.family:
            case "gnetwork":
                self._require("arrivals_plus")
                return self.build().solve(**self._pick("arrivals_plus", "arrivals_minus"), **options)
            case "overflow":
                return fastgnet.overflow.solve(**self, **options)
            case "jackson":
                return fastgnet.overflow.jackson(**self, **options)
            case "chain":
                return fastgnet.mmatrix.stationary(**self, **options)
            case "mmatrix":
                factors = self.build()
                return factors.solve(self["b"], **options) if "b" in self else factors.inverse(**options)
            case "qbd" | "mg1" | "gm1":
                repeating = self._pick(*FAMILIES[self.family].required)
                return getattr(fastgnet, self.family).solve(**repeating, **options)
            case "map_map_1":
                pairs = {key: tuple(self[key]) for key in ("arrivals", "service") if self[key].ndim}
                return fastgnet.queues.map_map_1(**{**self, **pairs}, **options)
            case "modulated_queue":
                return fastgnet.queues.modulated_queue(**self, **options)
        self._require("target")
        return self.build().fit(**self._pick(*_QUESTION), **options)

    def stationary(self, **options: Any) -> Any:
        """The stationary distribution of a ``"qbd"``, ``"mg1"`` or ``"gm1"`` model, with these options."""
        if self.family not in CHAINS:
            raise InvalidModelError(f"the family {self.family} has no levels: call solve")
        return getattr(fastgnet, self.family).stationary(**self, **options)
