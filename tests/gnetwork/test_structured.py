"""Batches and single solves on networks of every structure, against mpmath and plain linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fastgnet as fg
from tests.reference.gnetwork import awkward_network, exact_q
from tests.reference.sparse import relative_errors


def layered(sizes, rng, core=None, skip=False, shuffle=False, density=1.0):
    """Each layer sends to the next, or with `skip` to all later ones. Layer `core` sends to itself too."""
    layer = np.repeat(np.arange(len(sizes)), sizes)
    links = layer[:, None] < layer if skip else layer[:, None] + 1 == layer
    links |= (layer[:, None] == core) & (layer == core)
    weights = rng.random((2, *links.shape)) * (links & (rng.random(links.shape) < density))
    weights /= np.maximum(weights.sum((0, 2)), 1)[:, None]
    order = rng.permutation(len(layer)) if shuffle else np.arange(len(layer))
    weights = weights[:, order][:, :, order]
    return weights[0], weights[1], weights.sum((0, 2)) + rng.uniform(0.05, 0.5, len(layer))


STRUCTURES = {
    "layers": lambda rng: layered([45, 13, 3], rng),
    "long layers": lambda rng: layered([300, 21, 2], rng),
    "shuffled layers": lambda rng: layered([19, 22, 9], rng, shuffle=True),
    "thin layers": lambda rng: layered([60, 50, 40], rng, density=0.05),
    "skip links": lambda rng: layered([9, 1, 5, 11, 2, 7], rng, skip=True),
    "triangle": lambda rng: layered([1] * 37, rng, skip=True),
    "small core": lambda rng: layered([20, 7, 3], rng, core=1),
    "large core": lambda rng: layered([33, 53, 5], rng, core=1, shuffle=True),
    "thin core": lambda rng: layered([90, 70], rng, core=1, density=0.08),
    "thin and small": lambda rng: layered([27], rng, core=0, density=0.1),
    "dense": lambda rng: layered([23], rng, core=0),
    "dense, past one block": lambda rng: layered([261], rng, core=0),
    "no links": lambda rng: layered([17], rng),
}


def exact_adjoint(w_plus, w_minus, mu, state, cotangent):
    free = state.q < 1
    drain = (mu + state.lambda_minus)[..., None] * np.eye(len(mu))
    system = drain + free[..., None] * (w_minus * state.q[..., None, :] - w_plus)
    return np.linalg.solve(system, (free * cotangent)[..., None])[..., 0]


def assert_accurate(network, plus, minus, state, members):
    routing = sparse.csr_array(network.p_plus), sparse.csr_array(network.p_minus)
    for member in members:
        errors = relative_errors(network.mu, *routing, plus[member], minus[member], state.q[member])
        assert errors.max() <= 1e-13
        assert (errors * state.q[member]).max() <= np.asarray(state.error_bound)[member] < 1e-9


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("batch", [(), (37,)])
@pytest.mark.parametrize("name", STRUCTURES)
def test_a_learning_step(name, batch, form):
    rng = np.random.default_rng(len(name))
    w_plus, w_minus, mu = STRUCTURES[name](rng)
    plus, minus = rng.lognormal(-2, 1, (2, *batch, len(mu))) * (
        rng.random((2, 1)[: 1 + len(batch)] + mu.shape) < 0.9
    )
    network, cotangent = (
        fg.GNetwork.from_weights(form(w_plus), form(w_minus), mu),
        rng.normal(size=plus.shape),
    )
    state = network.solve(plus, minus)
    assert_accurate(network, plus, minus, state, [(-1,) * len(batch)])
    assert (state.method == "feedforward") == network.is_feedforward
    np.testing.assert_allclose(state.lambda_plus, plus + state.q @ w_plus, rtol=1e-13)
    np.testing.assert_allclose(state.lambda_minus, minus + state.q @ w_minus, rtol=1e-13)
    np.testing.assert_allclose(state.q, np.minimum(state.load, 1), rtol=1e-13)
    np.testing.assert_allclose(network.solve(plus, minus, q0=rng.random(plus.shape)).q, state.q, rtol=2e-13)

    found, adjoint = network.vjp(state, cotangent), exact_adjoint(w_plus, w_minus, mu, state, cotangent)
    q, a = np.atleast_2d(state.q, adjoint)
    for ours, exact, weights in [(found.w_plus, q.T @ a, w_plus), (found.w_minus, -q.T @ (q * a), w_minus)]:
        stored = exact if form is np.array else exact * (weights > 0)
        np.testing.assert_allclose(
            sparse.csr_array(ours).toarray(), stored, rtol=0, atol=1e-12 * abs(exact).max()
        )
    np.testing.assert_allclose(found.arrivals_plus, adjoint, rtol=0, atol=1e-12 * abs(adjoint).max())
    np.testing.assert_allclose(found.mu, -(q * a).sum(0), rtol=0, atol=1e-11 * abs(adjoint).max())


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_member_depends_on_neither_workers_nor_neighbours(name):
    rng = np.random.default_rng(0)
    network = fg.GNetwork.from_weights(*STRUCTURES[name](rng))
    # Unlike members: some overloaded, some nearly idle, and some beyond the range of float32.
    plus = rng.random((43, network.n_queues)) * 10.0 ** rng.choice([-60, -9, -1, 0, 1], (43, 1))
    plus[::5, ::2] *= 1e-45
    cotangent, state = rng.normal(size=plus.shape), network.solve(plus)
    adjoint = network.vjp(state, cotangent).arrivals_plus
    for part, workers in [
        (slice(None), 3),
        (slice(3, None), 1),
        (slice(None, None, -1), 1),
        (slice(11, 12), 1),
    ]:
        other = network.solve(plus[part], workers=workers)
        for field in ("q", "lambda_minus", "iterations", "error_bound"):
            np.testing.assert_array_equal(getattr(other, field), getattr(state, field)[part])
        np.testing.assert_array_equal(
            network.vjp(other, cotangent[part], workers=workers).arrivals_plus, adjoint[part]
        )


@settings(max_examples=60)
@given(
    st.integers(0, 10**6), st.sampled_from([2, 7, 11, 24, 29]), st.sampled_from([np.array, sparse.csr_array])
)
def test_many_inputs_to_an_awkward_network(seed, n, form):
    mu, p_plus, p_minus, plus, minus = awkward_network(seed, n)
    arrivals = plus * np.array([1.0, 0.3, 1e-50])[:, None]
    state = fg.solve(mu, form(p_plus), form(p_minus), arrivals, minus)
    member = seed % 3
    exact = exact_q(mu, p_plus, p_minus, arrivals[member], minus, state.q[member])
    np.testing.assert_allclose(state.q[member], exact, rtol=2e-13, atol=1e-200)
    assert np.abs(state.q[member] - exact).max() <= state.error_bound[member]


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-13])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("n", [30, 255, 700])
def test_float32_roundings_that_all_go_one_way(n, unit, tol):
    """Equal weights and arrivals: q = Λ⁺ / (μ (1 - x)) without negative customers."""
    arrivals = np.linspace(0.001, 0.045, 9)[:, None] * np.ones(n)
    state = fg.solve(unit, np.full((n, n), 0.9 / n), 0.0, unit * arrivals, tol=tol)
    exact = arrivals / (1 - n * np.longdouble(0.9 / n))
    assert (abs(state.q - exact) <= tol * exact).all()
    assert (abs(state.q - exact).max(1) <= state.error_bound).all()


@pytest.mark.parametrize("tol", [1e-3, 1e-13])
def test_a_queue_fed_only_below_the_range_of_float32(tol):
    p_plus = np.full((40, 40), 0.01)
    p_plus[:, 0] = 1e-60
    state = fg.solve(1.0, p_plus, 0.0, np.outer([0.1, 0.2], np.arange(40) > 0), tol=tol)
    np.testing.assert_allclose(state.q[:, 0], 1e-60 * state.q.sum(1), rtol=tol)


def test_a_deep_network_in_a_batch_does_not_drift():
    n, routing = 5000, fg.examples.sparse_tandem(5000, 1e-6, 0).p_plus
    plus = np.outer([0.5, 0.25], np.arange(n) == 0)
    network = fg.GNetwork(1.0, routing, 0)
    assert_accurate(network, plus, np.full((2, n), 1e-6), network.solve(plus, 1e-6), [0, 1])


@pytest.mark.parametrize("n", [5, 41])
def test_networks_that_each_take_many_inputs(n):
    rng = np.random.default_rng(n)
    weights, plus = rng.random((2, 3, 1, n, n)) / (2 * n), rng.random((3, 9, n))
    network = fg.GNetwork.from_weights(*weights, 1.0)
    state = network.solve(plus)
    found = network.vjp(state, plus)
    for member in range(3):
        one = fg.GNetwork.from_weights(*weights[:, member, 0], 1.0)
        alone = one.solve(plus[member])
        np.testing.assert_allclose(state.q[member], alone.q, rtol=2e-13)
        np.testing.assert_allclose(found.w_minus[member, 0], one.vjp(alone, plus[member]).w_minus, rtol=1e-11)


def test_a_batch_reports_the_method_that_ran():
    def method(network, **options):
        return fg.solve(*network[:3], [network[3]] * 3, network[4], **options).method

    assert method(fg.examples.convex_case("A", 12)) == method(fg.examples.convex_case("C", 90)) == "anderson"
    assert method(fg.examples.convex_case("C", 12)) == "newton"
    assert method(fg.examples.convex_case("C", 12), method="anderson") == "anderson"
    assert method(fg.examples.convex_case("A", 12), method="newton") == "newton"


@pytest.mark.parametrize("name", ["layers", "large core", "dense"])
@pytest.mark.parametrize("queue", [0, -1])
def test_bad_values_in_a_batch_are_found_at_any_queue(name, queue):
    network = fg.GNetwork.from_weights(*STRUCTURES[name](np.random.default_rng(0)))
    good, bad = np.full((2, 11, network.n_queues), 0.1)
    bad[9, queue] = np.nan
    for call in [
        lambda: network.solve(bad),
        lambda: network.solve(good, bad),
        lambda: network.solve(good, q0=bad),
        lambda: network.vjp(network.solve(100 * good), bad),
    ]:
        with pytest.raises(fg.InvalidModelError, match="nan in batch member 9"):
            call()


@pytest.mark.parametrize(
    "arrange",
    [
        lambda a: np.repeat(a, 2)[::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: np.frombuffer(a.tobytes()),
        lambda a: np.frombuffer(b"." + a.tobytes(), offset=1),
    ],
    ids=["strided", "reversed", "big-endian", "read-only", "unaligned"],
)
def test_the_default_solve_reads_any_layout(arrange):
    rng = np.random.default_rng(0)
    network, arrivals = fg.GNetwork.from_weights(*STRUCTURES["dense"](rng)), rng.random(23)
    want = network.solve(arrivals).q
    np.testing.assert_array_equal(network.solve(arrange(arrivals)).q, want)
    with pytest.raises(fg.InvalidModelError, match="arrivals_plus"):
        network.solve(arrivals[:-1])
