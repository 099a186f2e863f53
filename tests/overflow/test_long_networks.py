"""Networks in which overflow travels far, so that each Newton step would gain only one node."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import fastgnet as fg
from fastgnet.overflow import solve
from tests.reference.overflow import step


def line(n, forwards=0.5, backwards=0.5):
    return sparse.diags_array([forwards, backwards], offsets=[1, -1], shape=(n, n), format="csr")


def ring(n, forwards=0.5, backwards=0.5):
    ends = sparse.diags_array([backwards, forwards], offsets=[n - 1, 1 - n], shape=(n, n))
    return line(n, forwards, backwards) + ends


def tree(n):
    children = np.arange(1, n)
    parents = np.maximum(children - np.random.default_rng(0).integers(1, 6, n - 1), 0)
    links = sparse.csr_array((np.ones(n - 1), (children, parents)), (n, n))
    return sparse.diags_array(1 / (links + links.T).sum(1)) @ (links + links.T)


def surplus(n, node, share):
    return share * n * np.eye(1, n, node)[0]


# Each gives the arrivals, the routing and the overflow.
SHAPES = {
    "line": lambda n: (surplus(n, n // 2, 0.5), 0 * line(n), line(n)),
    "forwards": lambda n: (surplus(n, 0, 0.5), 0 * line(n), line(n, 0.7, 0.3)),
    "backwards": lambda n: (surplus(n, n - 1, 0.5), 0 * line(n), line(n, 0.3, 0.7)),
    "ring": lambda n: (surplus(n, 7, 0.9), 0 * line(n), ring(n)),
    "one-way ring": lambda n: (surplus(n, n // 4, 0.9), 0 * line(n), ring(n, 0.0, 1.0)),
    "tree": lambda n: (surplus(n, 0, 0.5), 0 * line(n), tree(n)),
    "strip": lambda n: (surplus(n, n // 2, 0.1), 0 * line(n), sparse.kronsum(ring(4), line(n // 4)) / 2),
    "against the routing": lambda n: (surplus(n, n - 1, 0.1), line(n, 0.7, 0.0), line(n, 0.0, 1.0)),
    "served along a line": lambda n: (np.full(n, 20 / n**2), line(n), 0.5 * line(n)),
}


@pytest.mark.parametrize(("n", "form"), [(404, lambda a: a.toarray()), (3004, sparse.csr_array)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_solves_do_not_grow_with_the_length(shape, n, form):
    (arrivals, p, q), mu = SHAPES[shape](n), 1 + np.arange(n) / n / 10
    flows = solve(arrivals, mu, form(p), form(q))
    assert flows.linear_solves < 65
    assert flows.overloaded.sum() > n / 12
    assert_allclose(step(flows.rates, arrivals, mu, p, q), flows.rates, rtol=1e-10, atol=1e-10)
    if n < 1000:
        assert_allclose(flows.rates, solve(arrivals, mu, p, q, method="pivoting").rates, 1e-10, 1e-10)


def test_overflow_along_a_line_is_a_parabola():
    n, reach = 30_001, 7500
    distance = np.abs(np.arange(n) - n // 2)
    flows = solve((2 * reach) * (distance == 0), 1, 0 * line(n), line(n))
    inside = np.maximum(reach - distance, 0)
    assert flows.linear_solves < 50
    assert_allclose(flows.overflow, inside**2, rtol=1e-9)
    assert_allclose(flows.throughput, np.clip(reach + 0.5 - distance, 0, 1), atol=1e-9)


@pytest.mark.parametrize("n", [200, 1001])
def test_a_ring_that_is_exactly_full_has_many_solutions_and_a_fuller_one_has_none(n):
    flows = solve(surplus(n, 3, 1), 1, 0 * ring(n), ring(n), max_iter=60)
    assert flows.overloaded.all()
    assert not flows.unique
    assert flows.overflow.min() == 0
    with pytest.raises(fg.UnstableError, match=f"and {n - 8} more"):
        solve(surplus(n, 3, 1 + 1e-6), 1, 0 * ring(n), ring(n), max_iter=60)


@pytest.mark.parametrize("routing", [line(300, 0.9, 0.1), line(300, 0.0, 1.0), tree(300)])
def test_a_flooded_ring_is_found_whatever_the_routing(routing):
    flows = solve(surplus(300, 150, 1.5), 1, routing, ring(300), throw=False)
    assert np.isposinf(flows.rates).all()
    assert flows.linear_solves < 65


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([1e-100, 1, 1e100]), st.sampled_from([0, 0.5, 0.99]))
def test_uneven_lines_against_pivoting(seed, scale, routed):
    rng = np.random.default_rng(seed)
    n, forwards = int(rng.integers(100, 200)), rng.uniform(0.4, 0.6)
    arrivals, mu = surplus(n, rng.integers(n), rng.random() * (1 - routed)), 10 ** rng.uniform(-2, 0.7, n)
    network = scale * arrivals, scale * mu, routed * line(n, 0.2, 0.8), line(n, forwards, 1 - forwards)
    expected = solve(*network, method="pivoting").rates
    assert_allclose(solve(*network).rates, expected, rtol=1e-10, atol=1e-11 * scale)


def test_an_interior_point_that_is_cut_short_says_so():
    flows = solve(surplus(500, 250, 0.5), 1, 0 * line(500), line(500), max_iter=15, throw=False)
    assert (flows.converged, flows.iterations) == (False, 15)
    assert np.isfinite(flows.rates).all()
