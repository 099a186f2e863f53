import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgnet as fg
from tests.reference.gnetwork import awkward_network, exact_q


def stack(networks):
    return [np.array(arrays) for arrays in zip(*networks, strict=True)]


@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 11), st.sampled_from(["auto", "newton"]))
def test_lanes_match_mpmath_on_awkward_stacks(seed, n, count, method):
    networks = [awkward_network(seed + member, n) for member in range(count)]
    state = fg.solve(*stack(networks), method=method)
    for network, q, bound in zip(networks, state.q, state.error_bound, strict=True):
        exact = exact_q(*network, q)
        np.testing.assert_allclose(q, exact, rtol=2e-13, atol=1e-200)
        assert np.abs(q - exact).max() <= bound


@pytest.mark.parametrize("n", [3, 12, 31, 32, 33])
@pytest.mark.parametrize("method", ["auto", "fourneau", "newton_z"])
def test_leading_axes_broadcast(n, method):
    rng = np.random.default_rng(n)
    mu, p_plus, p_minus = (
        rng.uniform(1, 2, (3, 1, n)),
        rng.random((5, n, n)) / (2 * n),
        rng.random((n, n)) / (2 * n),
    )
    plus, minus = rng.random((2, 1, 5, n)), rng.random((3, 5, n))
    state = fg.solve(mu, p_plus, p_minus, plus, minus, method=method, q0=rng.random((5, n)))
    assert state.q.shape == (2, 3, 5, n)
    assert state.converged.shape == state.iterations.shape == state.stable.shape == (2, 3, 5)
    for a, b, c in np.ndindex(2, 3, 5):
        single = fg.solve(mu[b, 0], p_plus[c], p_minus, plus[a, 0, c], minus[b, c], method="newton")
        for field in ("q", "lambda_plus", "lambda_minus", "throughput"):
            np.testing.assert_allclose(getattr(state, field)[a, b, c], getattr(single, field), rtol=3e-13)


@pytest.mark.parametrize("n", [12, 35])
def test_an_answer_depends_on_neither_workers_nor_neighbours(n):
    inputs = stack([awkward_network(seed, n) for seed in range(403)])
    state = fg.solve(*inputs)
    threaded, shifted = fg.solve(*inputs, workers=3), fg.solve(*(array[3:] for array in inputs))
    np.testing.assert_array_equal(threaded.q, state.q)
    np.testing.assert_array_equal(shifted.q, state.q[3:])
    np.testing.assert_array_equal(shifted.iterations, state.iterations[3:])


@pytest.mark.parametrize("n", [47, 48, 49])
def test_many_inputs_to_one_larger_network(n):
    mu, p_plus, p_minus, plus, minus = fg.examples.convex_case("C", n)
    arrivals = plus * np.random.default_rng(n).random((11, n))
    expected = fg.solve(mu, p_plus, p_minus, arrivals, minus, method="fourneau").q
    np.testing.assert_allclose(fg.solve(mu, p_plus, p_minus, arrivals, minus).q, expected, rtol=2e-13)


def test_an_empty_batch_is_still_checked():
    mu, p_plus, p_minus, _, _ = fg.examples.convex(4)
    state = fg.solve(mu, p_plus, p_minus, np.empty((0, 4)))
    assert state.q.shape == (0, 4)
    assert state.converged.shape == (0,)
    with pytest.raises(fg.InvalidModelError, match="more than 1"):
        fg.solve(mu, 9 * p_plus, p_minus, np.empty((0, 4)))


def test_an_unconverged_member_is_named_and_spares_the_rest():
    mu, p_plus, p_minus, plus, minus = fg.examples.convex_case("C", 6)
    arrivals = np.array([0 * plus, plus, 0 * plus])
    with pytest.raises(fg.ConvergenceError, match="batch member 1 ") as caught:
        fg.solve(mu, p_plus, p_minus, arrivals, minus, max_iter=3, trace=True)
    assert caught.value.result.converged.tolist() == [True, False, True]
    assert [len(trace) for trace in caught.value.result.trace] == [1, 3, 1]


def test_abilene(outside_data):
    with np.load(outside_data / "abilene" / "link_queues.npz") as stored:
        data = dict(stored)
    state = fg.solve(data["mu"], data["p_plus"], data["p_minus"], data["arrivals_plus"])
    np.testing.assert_allclose(state.q, data["q"], rtol=1e-13)
    assert state.error_bound.max() < 1e-11
    jackson = fg.solve(data["mu"], data["p_plus"], 0, data["arrivals_plus"])
    np.testing.assert_allclose(jackson.throughput, data["link_loads"], rtol=1e-12)


@pytest.mark.parametrize("n", [33, 45])
@pytest.mark.parametrize("warm", [False, True])
def test_a_stack_of_unlike_structures(n, warm):
    """Members with no source, no cycle, a head, a deep line, and a source beside a nearly closed core."""
    rng, queues = np.random.default_rng(n), np.arange(n)
    full = np.ones((n, n), bool)
    masks = [full, np.triu(full, 1), full & (queues >= n // 2), np.eye(n, k=1), full & (queues > 0)]
    links = rng.random((2, 5, n, n)) * masks
    links[1, 3:] *= 1e-9
    kept = np.array([0.8, 0.8, 0.8, 1 - 1e-7, 1 - 1e-7])[:, None, None]
    p_plus, p_minus = kept * links / np.maximum(links.sum((0, 3))[..., None], 1e-300)
    mu, plus = rng.uniform(1, 2, n), rng.random((5, n)) * (1 - kept[:, 0]) / 2
    state = fg.solve(mu, p_plus, p_minus, plus, q0=rng.random(n) if warm else None, tol=1e-14)
    assert list(state.iterations[[1, 3]] <= 2) == [True, True]
    for member in range(5):
        exact = exact_q(mu, p_plus[member], p_minus[member], plus[member], np.zeros(n), state.q[member])
        np.testing.assert_allclose(state.q[member], exact, rtol=1e-13)
        assert np.abs(state.q[member] - exact).max() <= state.error_bound[member]
    p_plus[1, 0, 1] = -0.1
    with pytest.raises(fg.InvalidModelError, match=r"p_plus\[1, 0, 1\]"):
        fg.solve(mu, p_plus, p_minus, plus)
