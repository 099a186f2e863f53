import pickle

import numpy as np
import pandas as pd
import pytest

import fastgnet as fg

EXAMPLE = fg.examples.convex(5, 0.5, 2.0)
FORMS = {
    "list": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "masked": np.ma.masked_array,
    "matrix": lambda a: np.atleast_2d(a).view(np.matrix),
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
}


@pytest.mark.parametrize("form", FORMS)
def test_array_forms(form):
    expected = fg.solve(*EXAMPLE).q
    for place in range(5):
        inputs = [FORMS[form](array) if index == place else array for index, array in enumerate(EXAMPLE)]
        np.testing.assert_array_equal(fg.solve(*inputs).q, expected, strict=True)


def test_scalars_stand_for_constant_vectors():
    np.testing.assert_array_equal(fg.solve(2, *EXAMPLE[1:3], 1.0, np.float64(0.01)).q, fg.solve(*EXAMPLE).q)


def test_float32_rows_that_miss_one_by_rounding_are_exact():
    p_plus = np.float32([[0, 1 / 3, 1 / 3], [0.6, 0, 0.4], [0, 0, 0]])
    p_minus = np.float32([[1 / 3, 0, 0], [0, 0, 0], [0, 0, 0]])
    state = fg.solve(1, p_plus, p_minus, [0.1, 0, 0])
    assert state.throughput[2] + state.q[0] * state.lambda_minus[0] + state.lambda_minus[0] == pytest.approx(
        0.1, 1e-13
    )


def test_results_and_networks_keep_nothing_of_their_input():
    inputs = [array.copy() for array in EXAMPLE]
    states, network = [fg.solve(*inputs), fg.solve(*inputs, method="newton")], fg.GNetwork(*inputs[:3])
    for array in inputs:
        array[...] = np.nan
    for state in (*states, pickle.loads(pickle.dumps(network)).solve(*EXAMPLE[3:])):
        np.testing.assert_allclose(
            pickle.loads(pickle.dumps(state)).throughput, fg.solve(*EXAMPLE).throughput, rtol=1e-13
        )


def changed(name, index, value, count=None):
    inputs = EXAMPLE._asdict()
    inputs[name] = np.array(inputs[name] if count is None else [inputs[name]] * count)
    inputs[name][index] = value
    return inputs


@pytest.mark.parametrize("method", ["auto", "fourneau", "newton"])
@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (changed("mu", 3, np.nan), r"mu\[3\] = nan: NaN"),
        (changed("mu", 3, 0), r"mu\[3\] = 0.0: a service rate must be positive"),
        (changed("mu", 3, 1e300), "time unit"),
        (changed("arrivals_plus", 4, -1), r"arrivals_plus\[4\] = -1.0"),
        (changed("arrivals_minus", 0, np.inf), r"arrivals_minus\[0\] = inf"),
        (changed("p_plus", (4, 4), np.nan), r"p_plus\[4, 4\] = nan"),
        (changed("p_minus", (1, 2), -1e-9), r"p_minus\[1, 2\] = -1e-09"),
        (changed("p_plus", (2, 0), 0.99), r"row 2 of p_plus \+ p_minus sums to 1\.\d+, which is more than 1"),
        (changed("arrivals_plus", (9, 1), np.nan, 11), r"arrivals_plus\[9, 1\] = nan in batch member 9"),
        (changed("p_minus", (10, 1, 1), np.nan, 11), "in batch member 10"),
        (changed("p_minus", (10, 1, 1), -0.1, 11), "in batch member 10"),
        (changed("p_plus", (8, 3, 0), 1, 11), r"row 3 of p_plus \+ p_minus in batch member 8"),
        ({**EXAMPLE._asdict(), "q0": np.full(5, 1.5)}, r"q0\[0\] = 1.5"),
        ({**EXAMPLE._asdict(), "mu": np.ones(4)}, r"mu has shape \(4,\)"),
        ({**EXAMPLE._asdict(), "arrivals_plus": np.ones((5, 1))}, "transposed"),
        ({**EXAMPLE._asdict(), "p_plus": np.zeros((5, 4))}, "square"),
        ({**EXAMPLE._asdict(), "p_minus": np.zeros((4, 4))}, "has 5 queues"),
        ({**EXAMPLE._asdict(), "mu": np.ones((2, 5)), "arrivals_plus": np.ones((3, 5))}, "do not broadcast"),
        ({**EXAMPLE._asdict(), "mu": np.ones(5) * 1j}, "complex"),
        ({**EXAMPLE._asdict(), "arrivals_minus": "1"}, "text"),
        ({**EXAMPLE._asdict(), "tol": 0.0}, "tol"),
        ({**EXAMPLE._asdict(), "workers": 0}, "workers"),
        ({**EXAMPLE._asdict(), "max_iter": 2.5}, "max_iter"),
    ],
)
def test_bad_input_is_named(inputs, message, method):
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.solve(**inputs, method=method)


def test_likely_causes():
    funnel = np.array([[0, 0, 0.9], [0, 0, 0.9], [0, 0, 0]])
    with pytest.raises(fg.InvalidModelError, match="pass the transpose"):
        fg.solve(1, funnel.T, 0, 0.1)
    with pytest.raises(fg.InvalidModelError, match="from_weights"):
        fg.GNetwork(5, 5 * funnel, 0)
    with pytest.raises(fg.InvalidModelError, match=r"w_plus \+ w_minus sums to 4.5, above mu\[0\] = 2.0"):
        fg.GNetwork.from_weights(5 * funnel, 0, 2)
    with pytest.raises(fg.InvalidModelError, match="Did you mean 'fourneau'"):
        fg.solve(*EXAMPLE, method="Forneau")
