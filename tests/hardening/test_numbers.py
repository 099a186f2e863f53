"""Input that invites a plausible wrong number, against answers found in another way."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastgnet as fg
from tests.reference import gnetwork, markov, productform


def test_a_fit_with_nearly_dependent_columns_reports_its_true_error():
    converged = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(7, 3)), rng.normal(size=7)
        a[:, 2] = a[:, :2] @ rng.normal(size=2) + 10 ** -rng.uniform(5, 8) * a[:, 2]
        target = rng.dirichlet(np.ones(7)) @ a
        fit = fg.productform.ProductForm(a, b).fit(target, throw=False)
        with mpmath.workdps(50):
            reached = np.array(productform.exact_moments(a, b, fit.parameters)[2], float)
        error = (np.abs(reached - target) / np.abs(a).max(0)).max()
        assert fit.residual == pytest.approx(error, abs=1e-13)
        assert fit.converged == (error <= 1e-10)
        converged += fit.converged
    assert converged >= 20


@pytest.mark.parametrize("shift", [1e9, -1e15])
def test_a_constant_in_b_changes_only_the_normalizer(shift):
    a, b, r = [[0, 0], [1, 0], [0, 1], [2, 1]], np.array([0.0, 1, -1, 0]), [0.3, -0.7]
    weights = np.exp(np.dot(a, r) + b)
    model, pi = fg.productform.ProductForm(a, b + shift), weights / weights.sum()
    assert_allclose(model.distribution(r), pi, 1e-14)
    assert_allclose(model.fit(pi @ a).parameters, r, 1e-10)
    assert_allclose(model.fit(pi @ a, transform=np.eye(2)).parameters, r, 1e-10)
    assert_allclose(model.log_normalizer(r), shift + np.log(weights.sum()), 1e-15)
    assert (model.b == b + shift).all()


def test_a_closed_network_needs_routing():
    with pytest.raises(fg.InvalidModelError, match="row 0 of routing sums to 0"):
        fg.productform.ClosedJackson([[0]], 2)


@pytest.mark.parametrize("seed", range(12))
def test_the_shift_keeps_r_accurate_on_badly_scaled_rows(seed):
    rng = np.random.default_rng(seed)
    blocks = rng.random((3, 3, 3)) * 10 ** rng.uniform(-9, 0, (3, 3, 3)) + np.eye(3) * rng.random((3, 1, 1))
    blocks[:, :2, 2] *= 1e-10
    blocks[0] += np.roll(np.eye(3), 1, axis=1) * [[0.1], [0], [0.1]]
    blocks *= [[1e6], [1e6], [1e-6]]
    np.fill_diagonal(blocks[1], 0)
    np.fill_diagonal(blocks[1], -blocks.sum((0, 2)))
    solution = fg.qbd.solve(*blocks, method="shifted_cyclic_reduction")
    assert_allclose([solution.G, solution.R], markov.qbd_solution(*blocks), 1e-11, 1e-11)


@pytest.mark.parametrize("mean", [1e-200, 1e-160, 1e200])
def test_spread_where_the_variance_is_beyond_float64(mean):
    time = fg.queues.erlang(4, mean=mean)
    assert_allclose([time.std(), time.scv()], [mean / 2, 0.25], 1e-14)


def test_moments_too_far_apart_are_named():
    with pytest.raises(fg.InvalidModelError, match=r"moments give .* beyond the range"):
        fg.queues.fit_hyperexponential([1e-200, 1e200])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(10))
def test_shuffled_copies_of_a_g_network_in_different_units(seed, form):
    n, copies, rng = 4, 20, np.random.default_rng(seed)
    network = mu, p_plus, p_minus, plus, minus = gnetwork.awkward_network(90_000 + seed, n)
    q = gnetwork.exact_q(*network, fg.solve(*network).q)
    order = rng.permutation(n * copies)
    units = np.repeat(10.0 ** rng.integers(-30, 30, copies), n)
    mu, plus, minus = ((np.tile(rates, copies) * units)[order] for rates in (mu, plus, minus))
    routing = (form(np.kron(np.eye(copies), p)[order][:, order]) for p in (p_plus, p_minus))
    assert_allclose(fg.solve(mu, *routing, plus, minus).q, np.tile(q, copies)[order], 1e-12)


@pytest.mark.parametrize("load", [1e-100, 0.9, 1, 1 + 1e-12, 3, 1e100])
def test_a_finite_queue_whose_environment_changes_nothing(load):
    queue = fg.queues.modulated_queue([[-1e-9, 1e-9], [3, -3]], load, 1, 300)
    *admitted, full = np.array([mpmath.mpf(load) ** level for level in range(301)])
    stages, total = np.arange(1, 301), sum(admitted)
    exact = [full / (total + full), stages @ admitted / total, stages * (stages + 1) @ admitted / total]
    assert_allclose(
        [queue.loss_probability, queue.mean_delay, queue.delay_moment(2)], np.array(exact, float), 1e-12
    )
