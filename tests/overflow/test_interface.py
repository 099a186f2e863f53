"""Array forms, batches, options and messages."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastgnet as fg
from fastgnet.examples import overflow_chain, overflow_grid
from fastgnet.overflow import solve

GRID = overflow_grid(3, 0.6, 0.8)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.matrix,
        read_only,
        np.float32,
        sparse.csc_matrix,
        sparse.dok_array,
    ],
)
def test_matrix_forms(form):
    flows = solve(GRID.arrivals.astype(int), 1, form(GRID.routing), form(GRID.overflow))
    assert_allclose(flows.rates, solve(*GRID).rates, rtol=1e-5 if form is np.float32 else 1e-13)


def test_a_float32_row_that_sums_to_one_does_not_leak():
    thirds = np.full((3, 3), 1 / 3, np.float32)
    flows = solve([1, 0, 0], 1e12, thirds)
    assert not flows.departures.any()
    assert_allclose(flows.throughput, 1e12, rtol=1e-11)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("method", ["auto", "pivoting"])
def test_batch_axes_broadcast(method, workers):
    delta, epsilon, load = (
        np.array([0, 0.4, 1]),
        np.array([[0], [0.9]]),
        np.linspace(0, 1, 7)[:, None, None, None],
    )
    arrivals, mu, routing, overflow = overflow_grid(3, delta, epsilon)
    flows = solve(load * arrivals, mu, routing, overflow, method=method, workers=workers, trace=True)
    assert flows.rates.shape == flows.overloaded.shape == (7, 2, 3, 36)
    for i, j, k in np.ndindex(7, 2, 3):
        one = solve(load.flat[i] * arrivals, mu, routing[k], overflow[j, 0], method=method, trace=True)
        assert np.array_equal(flows.rates[i, j, k], one.rates)
        assert flows.linear_solves[i, j, k] == one.linear_solves
        assert np.array_equal(flows.trace[i, j, k, : one.iterations], one.trace)


def test_a_list_of_sparse_matrices_is_a_stack():
    routings = [overflow_grid(3, delta, sparse=True).routing for delta in (0.1, 0.6)]
    flows = solve(GRID.arrivals, GRID.mu, routings, GRID.overflow)
    assert_allclose(flows.rates, solve(*overflow_grid(3, [0.1, 0.6], 0.8)).rates, rtol=1e-13)


def test_empty_batch():
    flows = solve(np.zeros((0, 36)), *GRID[1:], trace=True)
    assert flows.rates.shape == (0, 36)
    assert flows.converged.shape == (0,)


def test_long_work_pauses_and_resumes():
    assert solve(*overflow_chain(300), method="pivoting").linear_solves == 1 + 300 * 301 // 2
    flows = solve(np.tile(GRID.arrivals, (20_000, 1)), *GRID[1:])
    assert (flows.rates == solve(*GRID).rates).all()


def test_result_is_its_own_and_pickles():
    network = [part.copy() for part in GRID]
    flows = solve(*network, trace=True)
    assert all(map(np.array_equal, network, GRID))
    assert not any(np.shares_memory(flows.rates, part) for part in network)
    assert np.array_equal(pickle.loads(pickle.dumps(flows)).lost, flows.lost)
    assert len(repr(flows)) < 100
    assert len(flows.trace) == flows.iterations
    assert flows.trace[0] > 0.01 > flows.trace[-1]


@pytest.mark.parametrize("method", ["auto", "pivoting"])
def test_max_iter(method):
    with pytest.raises(fg.ConvergenceError, match="max_iter = 2") as caught:
        solve(*GRID, method=method, max_iter=2)
    flows = solve(*GRID, method=method, max_iter=2, throw=False)
    assert (flows.converged, flows.iterations) == (False, 2)
    assert np.array_equal(caught.value.result.rates, flows.rates)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrivals": changed(GRID.arrivals, 3, -1)}, r"arrivals\[3\] = -1.0"),
        ({"arrivals": [GRID.arrivals, changed(GRID.arrivals, 3, np.nan)]}, "nan in batch member 1"),
        ({"arrivals": [1, 2]}, r"arrivals has shape \(2,\)"),
        ({"mu": changed(GRID.mu, 35, 0)}, r"mu\[35\] = 0.0: a capacity must be positive"),
        ({"mu": np.inf}, "jackson"),
        ({"mu": None}, "mu is None"),
        ({"mu": "fast"}, "text"),
        ({"routing": changed(GRID.routing, (35, 0), -1e-9)}, r"routing\[35, 0\]"),
        ({"routing": changed(GRID.routing + 1e-9, (35, 0), -1e-9) / 2}, r"routing\[35, 0\]"),
        ({"routing": changed(GRID.routing, (2, 35), np.nan)}, r"routing\[2, 35\] = nan"),
        ({"routing": GRID.routing * 1j}, "complex"),
        ({"routing": GRID.routing.T}, "pass the transpose"),
        ({"routing": sparse.csr_array(2 * GRID.routing)}, "row .* of routing sums to 2"),
        (
            {"overflow": [GRID.overflow, changed(GRID.overflow, (4, 4), 1)]},
            "row 4 of overflow in batch member 1",
        ),
        ({"overflow": changed(GRID.overflow, (4, 4), np.inf)}, r"overflow\[4, 4\] = inf"),
        ({"overflow": np.eye(3)}, "overflow has shape"),
        ({"arrivals": np.ones((2, 36)), "mu": np.ones((3, 36))}, "do not broadcast"),
        ({"method": "pivot"}, "Did you mean 'pivoting'"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"workers": True}, "workers"),
        ({"trace": 1}, "trace"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        solve(**{**GRID._asdict(), **arguments})
