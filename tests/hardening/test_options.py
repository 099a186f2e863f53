"""The one range check, and the marks that the command line reads on an error."""

import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from fastgnet import ConvergenceError, InvalidModelError
from fastgnet._core.errors import with_throw_hint
from fastgnet._core.options import check_number


@pytest.mark.parametrize("half", [0.5, np.float32(0.5), np.array(0.5), Fraction(1, 2), Decimal("0.5")])
def test_every_form_of_one_number_is_taken(half):
    assert check_number("x", half, 0, 1, positive=True, invertible=True) == 0.5


@pytest.mark.parametrize(
    ("value", "limits", "words"),
    [
        *((value, {}, "one number") for value in ("1", None, True, 1j, [1.0], np.ones(1), np.ma.masked)),
        (np.nan, {}, "NaN"),
        (np.inf, {}, "finite"),
        (10**400, {}, "finite"),
        (-1, {}, "not be negative"),
        (1, {"low": 2}, "at least 2"),
        (2, {"high": 1}, "between 0 and 1"),
        (0, {"positive": True}, "must be positive"),
        (1e-310, {"invertible": True}, "the least is 1e-300"),
    ],
)
def test_a_refusal_gives_the_cause_and_marks_the_option(value, limits, words):
    with pytest.raises(InvalidModelError, match=f"^x = .*{words}") as caught:
        check_number("x", value, **limits)
    assert pickle.loads(pickle.dumps(caught.value))._option == "x"


def test_advice_to_python_callers_is_kept_apart():
    error = pickle.loads(pickle.dumps(with_throw_hint(ConvergenceError("too slow", 3))))
    assert (error._brief, error.result) == ("too slow", 3)
    assert str(error) == "too slow; throw=False returns the last iterate"
