import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError
from scipy import sparse

import fastgnet as fg

NAMES = ("w_plus", "w_minus", "mu", "arrivals_plus", "arrivals_minus")


def random_inputs(rng, n, leading):
    weights = [rng.uniform(0.1, 1, (*axes, n, n)) / n for axes in leading[:2]]
    # The largest arrival rates saturate their queues.
    rates = [
        rng.uniform(*span, (*axes, n))
        for span, axes in zip([(2.1, 3), (0.1, 4), (0.1, 1)], leading[2:], strict=True)
    ]
    return [*weights, *rates]


def solve(inputs):
    network = fg.GNetwork.from_weights(*inputs[:3])
    return network, network.solve(*inputs[3:])


def assert_matches_finite_differences(inputs, rng):
    network, state = solve(inputs)
    cotangent = rng.normal(size=state.q.shape)
    gradients = network.vjp(state, cotangent)
    for place, name in enumerate(NAMES):
        direction = 1e-6 * rng.normal(size=inputs[place].shape)
        ahead, behind = (
            solve([x + sign * direction if i == place else x for i, x in enumerate(inputs)])[1].q
            for sign in (1, -1)
        )
        assert getattr(gradients, name).shape == direction.shape
        slope = (getattr(gradients, name) * direction).sum()
        assert slope == pytest.approx((cotangent * (ahead - behind)).sum() / 2, rel=1e-5, abs=1e-11)


@given(st.integers(0, 999), st.integers(1, 14), st.tuples(*[st.sampled_from([(), (3,), (4, 1), (4, 3)])] * 5))
def test_gradients_of_any_broadcast(seed, n, leading):
    rng = np.random.default_rng(seed)
    assert_matches_finite_differences(random_inputs(rng, n, leading), rng)


@pytest.mark.parametrize("n", [32, 33, 101, 303])
def test_gradients_of_larger_networks(n):
    rng = np.random.default_rng(n)
    assert_matches_finite_differences(random_inputs(rng, n, [(), (), (), (2,), ()]), rng)


@pytest.mark.parametrize("n", [5, 303])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_nearly_closed_network_has_an_exact_gradient(n, batch):
    leak = 2.0**-40
    network = fg.GNetwork(1.0, np.roll(np.eye(n), 1, axis=1) * (1 - leak), 0)
    gradients = network.vjp(network.solve(np.full((*batch, n), leak / 2)), 1.0)
    np.testing.assert_allclose(gradients.arrivals_plus, 1 / leak, rtol=1e-12)


def test_a_long_batch_sums_its_weight_gradients():
    network, state = solve(random_inputs(np.random.default_rng(0), 3, [(), (), (), (1100,), ()]))
    gradients = network.vjp(state, 1.0)
    np.testing.assert_allclose(
        gradients.w_plus, np.einsum("bu,bv->uv", state.q, gradients.arrivals_plus), rtol=1e-12
    )


def test_a_batch_can_share_one_cotangent():
    rng = np.random.default_rng(0)
    network, state = solve(random_inputs(rng, 5, [(), (), (), (19,), ()]))
    cotangent = rng.normal(size=5)
    shared, repeated = network.vjp(state, cotangent), network.vjp(state, np.tile(cotangent, (19, 1)))
    np.testing.assert_array_equal(shared.arrivals_plus, repeated.arrivals_plus)


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, lambda p: [p, p], lambda p: [sparse.csr_array(p)] * 2]
)
def test_a_state_from_the_plain_function_must_fit_the_network(n, form):
    mu, p_plus, p_minus, plus, minus = fg.examples.convex_case("C", n)
    state = fg.solve(mu, form(p_plus), form(p_minus), plus, minus)
    network = fg.GNetwork(mu, form(p_plus), form(p_minus))
    expected = network.vjp(network.solve(plus, minus), 1.0).mu
    np.testing.assert_allclose(network.vjp(state, 1.0).mu, expected, rtol=1e-10)
    with pytest.raises(fg.InvalidModelError, match="another network"):
        fg.GNetwork(mu, form(p_plus), form(0.999 * p_minus)).vjp(state, 1.0)


def test_what_has_no_gradient_is_refused():
    network = fg.GNetwork(1.0, [[0, 0, 0], [0, 0, 1], [0, 1, 0]], 0)
    with pytest.raises(fg.InvalidModelError, match="no gradient: queues 1, 2 are empty"):
        network.vjp(network.solve([0.5, 0, 0]), 1.0)
    example = fg.examples.convex(3)
    network = fg.GNetwork(*example[:3])
    state = network.solve(np.ones((4, 3)))
    with pytest.raises(fg.InvalidModelError, match=r"cotangent\[1\] = nan"):
        network.vjp(state, [0, np.nan, 0])
    with pytest.raises(fg.InvalidModelError, match="must broadcast"):
        network.vjp(state, np.ones((2, 4, 3)))
    with pytest.raises(fg.InvalidModelError, match="another network"):
        fg.GNetwork(example.mu, example.p_plus * 0.999, example.p_minus).vjp(state, 1.0)


@numba.njit
def compiled_loop(mu, p_plus, p_minus, inputs, minus, q, adjoints, work):
    failures = 0
    for row in range(len(inputs)):
        failures += (
            fg.jit.solve_into(mu, p_plus, p_minus, inputs[row], minus, q[row], work) != fg.jit.CONVERGED
        )
        failures += fg.jit.adjoint_into(p_plus, p_minus, mu, adjoints[row], work) != fg.jit.CONVERGED
    return failures


@pytest.mark.parametrize("leak", [0.3, 2.0**-40])
def test_a_users_compiled_loop(leak):
    n = 11
    mu, ring, none = np.linspace(1, 2, n), np.roll(np.eye(n), 1, axis=1) * (1 - leak), np.zeros((n, n))
    inputs, (q, adjoints) = leak * np.random.default_rng(0).random((4, n)), np.empty((2, 4, n))
    inputs[2, 0] = -1
    assert compiled_loop(mu, ring, none, inputs, np.zeros(1), q, adjoints, fg.jit.workspace(n)) == 2
    assert np.isnan(q[2]).all()
    assert np.isnan(adjoints[2]).all()
    network, good = fg.GNetwork(mu, ring, none), [0, 1, 3]
    state = network.solve(inputs[good])
    np.testing.assert_allclose(q[good], state.q, rtol=2e-13)
    np.testing.assert_allclose(adjoints[good], network.vjp(state, mu).arrivals_plus, rtol=1e-11)
    assert not any("NRT_MemInfo_alloc" in code for code in compiled_loop.inspect_asm().values())


def test_solve_into_checks_shapes_and_layouts():
    example, q = fg.examples.convex(20), np.empty(20)
    work = fg.jit.workspace(20)
    assert fg.jit.solve_into(*example, q, work) == fg.jit.CONVERGED
    assert fg.jit.adjoint_into(example.p_plus, -example.p_minus, np.ones(20), q, work) == fg.jit.INVALID
    assert fg.jit.solve_into(*example, q, fg.jit.workspace(3)) == fg.jit.INVALID
    assert fg.jit.solve_into(*example, q[:19], fg.jit.workspace(20)) == fg.jit.INVALID
    transposed = example._replace(p_plus=example.p_plus.T)
    with pytest.raises(fg.InvalidModelError, match="p_plus must be a C-contiguous"):
        fg.jit.solve_into(*transposed, q, fg.jit.workspace(20))
    with pytest.raises(TypingError, match="p_plus must be a C-contiguous"):
        compiled_loop(*transposed[:3], np.ones((1, 20)), example[4], q[None], q[None], fg.jit.workspace(20))


@pytest.mark.slow
def test_compiled_code_may_pass_strided_views():
    @numba.njit
    def by_columns(mu, p_plus, p_minus, inputs, q):
        work = fg.jit.workspace(len(mu))
        for k in range(inputs.shape[1]):
            fg.jit.solve_into(mu, p_plus, p_minus, inputs[:, k], np.zeros(1), q[:, k], work, tol=1e-14)

    network, inputs, q = fg.examples.convex(5)[:3], np.random.default_rng(0).random((5, 3)), np.empty((5, 3))
    by_columns(*network, inputs, q)
    np.testing.assert_allclose(q.T, fg.solve(*network, inputs.T).q, rtol=1e-13)
