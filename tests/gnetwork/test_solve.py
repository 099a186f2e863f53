import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgnet as fg
from tests.reference.gnetwork import awkward_network, chain_distribution, exact_q

SWEEPS = ("anderson", "fourneau")
METHODS = ("auto", "newton", "fixed_point", "newton_z", *SWEEPS)
awkward = st.builds(awkward_network, st.integers(0, 10**6), st.integers(1, 11))


def assert_solves(state, exact):
    np.testing.assert_allclose(state.q, exact, rtol=2e-13, atol=1e-200)
    assert np.abs(state.q - exact).max() <= state.error_bound


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 2, 8, 9, 17])
@pytest.mark.parametrize("family", ["convex", "almost_triangular", "tridiagonal"])
def test_every_method_matches_mpmath(family, n, method):
    mu, p_plus, p_minus, plus, minus = example = getattr(fg.examples, family)(n, seed=n)
    state = fg.solve(*example, method=method, trace=True)
    assert_solves(state, exact_q(*example, state.q))
    assert state.error_bound < 1e-11
    assert len(state.trace) == state.iterations
    assert method in ("auto", state.method)
    np.testing.assert_allclose(state.lambda_plus, plus + state.throughput @ p_plus, rtol=1e-13)
    np.testing.assert_allclose(state.lambda_minus, minus + (state.q * mu) @ p_minus, rtol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [41, 131, 203])
def test_larger_networks_have_the_solution_they_were_built_around(n, method):
    rng = np.random.default_rng(n)
    mu, q, (p_plus, p_minus) = rng.uniform(1, 2, n), rng.uniform(0.5, 1, n), rng.random((2, n, n)) * 0.5 / n
    q[::7] = 1
    plus = q * (mu + (q * mu) @ p_minus) - (q * mu) @ p_plus + (q == 1)
    state = fg.solve(mu, p_plus, p_minus, plus, method=method)
    np.testing.assert_allclose(state.q, q, rtol=2e-13)
    np.testing.assert_array_equal(state.saturated, q == 1)


@settings(max_examples=300)
@given(awkward, st.booleans())
def test_auto_solves_every_valid_network(network, warm):
    q0 = np.random.default_rng(0).random(len(network[0])) if warm else None
    state = fg.solve(*network, q0=q0)
    assert_solves(state, exact_q(*network, state.q))


@settings(max_examples=200)
@given(awkward, st.sampled_from(METHODS), st.sampled_from([1, 2, 5, 2000]))
def test_a_method_is_right_or_says_that_it_is_not(network, method, max_iter):
    exact = exact_q(*network, fg.solve(*network).q)
    state = fg.solve(*network, method=method, max_iter=max_iter, throw=False)
    assert state.iterations <= max_iter
    assert np.abs(state.q - exact).max() <= state.error_bound
    if state.converged or (max_iter == 2000 and method not in SWEEPS):
        assert_solves(state, exact)
    if method == "fourneau":
        assert (state.q_lower <= exact).all()
        assert (exact <= state.q_upper).all()


@pytest.mark.parametrize("power", [10, 30, 48])
def test_a_nearly_closed_ring_keeps_every_digit(power):
    n, leak = 13, 2.0**-power
    ring = np.roll(np.eye(n), 1, axis=1) * (1 - leak)
    np.testing.assert_allclose(fg.solve(1.0, ring, 0.0, leak / 3).q, 1 / 3, rtol=1e-14)


def test_closed_classes_saturate_if_fed_and_stay_empty_if_not():
    swap = np.array([[0, 1], [1, 0.0]])
    state = fg.solve([1, 4, 1, 1], np.kron(np.eye(2), swap), 0, [1e-6, 0, 0, 0], q0=0.5)
    np.testing.assert_allclose(state.q, [1, 0.25, 0, 0], rtol=1e-13)
    assert not state.stable
    assert state.mean_queue_length.tolist() == pytest.approx([np.inf, 1 / 3, 0, 0])
    with pytest.raises(fg.UnstableError, match=r"queue 0 is saturated") as caught:
        state.joint_probability([0, 0, 0, 0])
    assert caught.value.load == pytest.approx(1 + 1e-6, rel=1e-12)


def test_a_long_chain_of_bottlenecks():
    n = 60
    mu, chain = np.linspace(1, 2, n), np.eye(n, k=1)
    chain[-1, 0] = 0.5
    state = fg.solve(mu, chain, 0, np.eye(n)[0] * 50, method="newton", q0=1.0)
    np.testing.assert_allclose(state.q, 1 / mu, rtol=1e-13)


@pytest.mark.parametrize("n", [1, 7, 26, 250])
def test_the_direct_pass_finds_the_order(n):
    rng = np.random.default_rng(n)
    order = rng.permutation(n)
    p_plus, p_minus = np.triu(rng.random((2, n, n)) / (2 * n), 1)[:, order][:, :, order]
    inputs = rng.uniform(1, 2, n), p_plus, p_minus, rng.uniform(0, 1.5, n)
    state = fg.solve(*inputs)
    assert (state.method, state.iterations) == ("feedforward", 1)
    assert fg.GNetwork(*inputs[:3]).is_feedforward
    np.testing.assert_array_equal(fg.solve(*inputs, method="feedforward").q, state.q)
    np.testing.assert_allclose(state.q, fg.solve(*inputs, method="fourneau").q, rtol=1e-13)


def test_the_direct_pass_names_a_cycle():
    p_plus = np.zeros((4, 4))
    p_plus[[0, 1, 3], [1, 3, 1]] = 0.5
    assert not fg.GNetwork(1, p_plus, 0).is_feedforward
    with pytest.raises(fg.InvalidModelError, match="return to queues 1, 3"):
        fg.solve(1, p_plus, 0, 0.1, method="feedforward")


def test_the_product_form_is_the_distribution_of_the_markov_chain():
    mu, plus, minus = np.array([2.0, 3.0, 4.0]), np.array([0.3, 0.1, 0.2]), np.array([0.5, 0.0, 0.1])
    p_plus = np.array([[0, 0.4, 0.1], [0.2, 0, 0.3], [0.1, 0, 0]])
    p_minus = np.array([[0, 0.1, 0.3], [0.3, 0, 0.1], [0, 0.5, 0]])
    chain = chain_distribution(mu, p_plus, p_minus, plus, minus, limit=13)
    state = fg.solve(mu, p_plus, p_minus, plus, minus)
    lengths = np.moveaxis(np.indices((4, 4, 4)), 0, -1)
    np.testing.assert_allclose(state.joint_probability(lengths), chain[:4, :4, :4], rtol=1e-5)
    np.testing.assert_allclose(
        state.marginal_probability(np.arange(4)[:, None])[:, 1], chain.sum((0, 2))[:4], rtol=1e-6
    )
    assert state.mean_queue_length[0] == pytest.approx(np.arange(14) @ chain.sum((1, 2)), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_steps_raises_with_the_last_iterate(method):
    example = fg.examples.convex_case("C", 10)
    with pytest.raises(fg.ConvergenceError, match="raise max_iter") as caught:
        fg.solve(*example, method=method, max_iter=2)
    assert not caught.value.result.converged
    np.testing.assert_array_equal(
        caught.value.result.q, fg.solve(*example, method=method, max_iter=2, throw=False).q
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_tolerance_stops_soon(method):
    with pytest.raises(fg.ConvergenceError, match="rounding") as caught:
        fg.solve(*fg.examples.convex_case("C", 10), method=method, tol=1e-30)
    assert caught.value.result.iterations < 500


def test_a_warm_start_saves_steps():
    example = fg.examples.convex_case("C", 20)
    cold = fg.solve(*example)
    assert fg.solve(*example, q0=cold.q).iterations == 1 < cold.iterations


def test_one_large_solve_is_the_same_on_two_workers():
    example = fg.examples.convex_case("C", 1203)
    np.testing.assert_array_equal(fg.solve(*example, workers=2).q, fg.solve(*example).q)
    network = fg.GNetwork(*example[:3])
    np.testing.assert_array_equal(network.solve(*example[3:], workers=2).q, network.solve(*example[3:]).q)


def test_damped_networks():
    network = fg.GNetwork([1, 1], [[0, 0.5], [0, 0]], [[0, 0], [1, 0]])
    assert network.is_damped([0.9, 0.4]) is True
    assert network.is_damped([[0.9, 0.6], [0.9, 0.6]], [[0, 0], [0, 0.2]]).tolist() == [False, True]


@pytest.mark.parametrize("start", [0.0, 1e-310, 1e-306, 1e-300])
def test_a_start_near_underflow_is_not_taken_for_the_answer(start):
    state = fg.solve(
        [1e10], [[0.0]], [[1e-300]], [1e-270], q0=[start], max_iter=1, method="anderson", throw=False
    )
    assert not state.converged
    assert state.error_bound >= abs(state.q[0] - 1e-280)


@pytest.mark.parametrize("n", [1200, 1500, 1800, 2000])
def test_sweeps_settle_where_only_rounding_is_left(n):
    """Its condition asks for a residual of a few roundings, which passes in changing order do not reach."""
    example = fg.examples.tridiagonal(n)
    np.testing.assert_allclose(fg.solve(*example, method="anderson").q, fg.solve(*example).q, rtol=2e-13)
