"""Networks at the very edge of saturation."""

import numpy as np
import pytest
from scipy import sparse

import fastgnet as fg
from tests.reference.gnetwork import exact_q
from tests.reference.sparse import relative_errors

METHODS = ["auto", "newton", "fixed_point", "newton_z"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("load", [0.999, 0.9999, 1 - 1e-9, 1.0001])
@pytest.mark.parametrize(
    ("n", "power", "form"), [(2, 40, np.array), (13, 48, np.array), (300, 40, sparse.csr_array)]
)
def test_a_nearly_closed_ring(n, power, form, load, start, method):
    leak = 2.0**-power
    ring = form(np.roll(np.eye(n), 1, 1) * (1 - leak))
    for arrivals in (np.full(n, load * leak), np.full((2, n), load * leak)):
        state = fg.solve(np.ones(n), ring, 0 * ring, arrivals, q0=start, method=method)
        np.testing.assert_allclose(state.q, min(load, 1), rtol=1e-13)
        assert np.all(state.stable == (load < 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [None, 1.0])
def test_a_saturated_cluster_that_feeds_one_just_short_of_it(start, method):
    """Left free, the first would overload the second."""
    leak = 2.0**-48
    routing = np.kron(np.eye(2), np.roll(np.eye(3), 1, 1)) * (1 - leak)
    routing[[0, 1, 2], [3, 4, 5]] = 0.999 * leak
    state = fg.solve(1.0, routing, 0.0, 1.5 * leak * (np.arange(6) < 3), q0=start, method=method)
    np.testing.assert_allclose(state.q, [1, 1, 1, 0.999, 0.999, 0.999], rtol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_nearly_closed_networks_with_negative_customers(seed, method):
    rng, n, leak = np.random.default_rng(seed), 3 + seed, 2.0**-44
    mixed = np.mean([np.eye(n)[rng.permutation(n)] for _ in range(3)] + [np.roll(np.eye(n), 1, 1)], 0)
    network = np.ones(n), mixed * (1 - 2 * leak), mixed * leak, np.full(n, 2.999 * leak), np.zeros(n)
    state = fg.solve(*network, q0=1.0, method=method)
    assert state.stable
    np.testing.assert_allclose(state.q, exact_q(*network, state.q), rtol=1e-13)


def line(n, forward=0.5):
    return sparse.diags_array(
        [np.full(n - 1, forward), np.full(n - 1, 1 - forward)], offsets=[1, -1], format="csr"
    )


@pytest.mark.parametrize(
    ("routing", "arrivals"),
    [
        (line(200), 5e-4),
        (line(20_000), 5e-8),
        (line(20_000), 4e-7 * (np.arange(20_000) % 7000 > 5000)),
        (line(20_000, 0.5 + 2.0**-14), 5e-8),
    ],
)
def test_a_line_whose_middle_saturates(routing, arrivals):
    state = fg.solve(1.0, routing, 0, arrivals)
    errors = relative_errors(1.0, routing, 0, arrivals, 0.0, state.q)
    assert not state.stable
    assert errors.max() <= 1e-13
    assert errors.max() <= state.error_bound < 1e-5
    assert state.iterations < 120
