"""One valid call of a public function, and a way to compare whatever calls return."""

import copy
import functools
import inspect
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import sparse

import fastgnet as fg

# These tell how the answer was found, which may change with rounding.
DIAGNOSTICS = {"iterations", "residual", "error_bound", "method", "trace", "linear_solves", "names"}


class Refused(Exception):
    """Stands for the status by which `fastgnet.jit` refuses, since compiled code cannot raise."""


@dataclass
class Case:
    name: str
    arguments: dict
    # The case whose result has this method.
    owner: "Case | None" = None
    label: str = ""
    # The arguments that take leading axes.
    batched: tuple = ()
    # The power of the unit of rate in each argument and in the result's attributes; "" is a bare result.
    units: dict = field(default_factory=dict)
    # Takes the function and the arguments, where a plain call will not do.
    through: object = None

    def __str__(self):
        return self.name + f"[{self.label}]" * bool(self.label)

    def fresh(self, scale=1.0):
        """Arguments that the caller may spoil, with the rates multiplied by `scale`."""
        return {
            name: value * scale ** self.units[name] if name in self.units else copy.deepcopy(value)
            for name, value in self.arguments.items()
        }

    def function(self, scale=1.0):
        """The callable; a method is bound to a new object."""
        if self.owner:
            return getattr(self.owner.run(scale), self.name.rpartition(".")[2])
        return functools.reduce(getattr, self.name.split("."), fg)

    def call(self, function, arguments):
        return self.through(function, **arguments) if self.through else function(**arguments)

    def run(self, scale=1.0, /, **changes):
        return self.call(self.function(scale), self.fresh(scale) | changes)

    @functools.cached_property
    def parameters(self):
        return inspect.signature(self.function()).parameters

    @functools.cached_property
    def expected(self):
        return numbers_of(self.run())

    @property
    def checked_by_sklearn(self):
        """Samples keep scikit-learn's rules and words: it converts numeric text, and refuses np.matrix."""
        return self.name.startswith("learn.RandomNeural") and "X" in self.arguments

    @property
    def arrays(self):
        return {name: value for name, value in self.arguments.items() if isinstance(value, np.ndarray)}


def each(cases):
    return pytest.mark.parametrize("case", list(cases), ids=str)


def numbers_of(result, path=""):
    """Copies of all that a result shows, by the path of attributes that leads there."""
    if sparse.issparse(result):
        return {path: result.toarray()}
    if result is None or isinstance(result, np.ndarray | np.generic | int | float | str):
        return {} if result is None else {path: np.array(result)}
    if type(result) is tuple:
        parts = {str(place): part for place, part in enumerate(result)}
    else:
        names = {name for name in dir(result) if name[0] != "_"} - DIAGNOSTICS
        parts = {name: part for name in names if not callable(part := getattr(result, name))}
    if isinstance(result, fg.qbd.LevelDistribution):
        parts |= {"mean": result.mean(), "pmf": result.pmf([0, 1, 3])}
    if isinstance(result, fg.mmatrix.Factorization):
        parts["inverse"] = result.inverse()
    found = {}
    for name, part in parts.items():
        found |= numbers_of(part, f"{path}.{name}")
    return found


def assert_same(found, expected, rtol=1e-9, note=""):
    assert found.keys() == expected.keys(), note
    assert expected
    for path, wanted in expected.items():
        if wanted.dtype.kind == "f":
            assert found[path].dtype == np.float64, f"{note} {path}"
            floor = 1e-3 * rtol * np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
            np.testing.assert_allclose(
                found[path], wanted, rtol, floor, equal_nan=False, err_msg=f"{note} {path}"
            )
        else:
            np.testing.assert_array_equal(found[path], wanted, err_msg=f"{note} {path}")
        assert found[path].shape == wanted.shape, f"{note} {path}"
