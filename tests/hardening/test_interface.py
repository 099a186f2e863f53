"""The documented interface, called in its documented form, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastgnet as fg


def test_g_networks():
    mu, arrivals_plus, p_plus, p_minus = np.array([2, 4]), [1, 1], [[0, 0.5], [0, 0]], [[0, 0.25], [0, 0]]
    w_plus, w_minus, q = mu[:, None] * p_plus, mu[:, None] * p_minus, np.array([0.5, 1.5 / 4.25])
    state = fg.solve(mu, p_plus, p_minus, arrivals_plus, arrivals_minus=0.0, q0=None, tol=1e-13)
    assert_allclose([state.q, state.lambda_plus, state.lambda_minus], [q, [1, 1.5], [0, 0.25]], 1e-13)
    assert_allclose([state.mean_queue_length, state.throughput], [q / (1 - q), q * mu], 1e-13)
    assert state.stable
    assert state.error_bound < 1e-13
    for net in (fg.GNetwork(mu, p_plus, p_minus), fg.GNetwork.from_weights(w_plus, w_minus, mu)):
        grads = net.vjp(net.solve(arrivals_plus, arrivals_minus=0.0), [1, 0])
        assert_allclose(grads.arrivals_plus, [0.5, 0])
        assert_allclose([grads.mu, grads.arrivals_minus], [[-0.25, 0]] * 2)
        assert_allclose([grads.w_plus[:, 0], grads.w_minus[:, 0]], [q / 2, -q / 4])
    for method in ("auto", "fourneau", "fixed_point", "newton_z", "newton", "anderson", "feedforward"):
        assert_allclose(net.solve(np.ones((288, 2)), method=method).q, [q] * 288, 1e-13)
    bounded = net.solve(1, method="fourneau")
    assert_allclose([bounded.q_lower, bounded.q_upper], [q, q], 1e-12)
    overloaded = net.solve([3, 1])
    assert (overloaded.stable, overloaded.q[0], list(overloaded.saturated)) == (False, 1, [True, False])


def test_m_matrices():
    off_diagonal, row_sums, b = np.array([[0.0, 1], [2, 0]]), [1, 0], [1, 3]
    inverse = np.linalg.inv(np.diag(off_diagonal.sum(1) + row_sums) - off_diagonal)
    for lu in (
        fg.mmatrix.factor(off_diagonal, row_sums),
        fg.mmatrix.factor(off_diagonal, row_sums, overwrite=True),
    ):
        assert_allclose([lu.solve(b), lu.solve_left(b), *lu.inverse()], [inverse @ b, b @ inverse, *inverse])
    assert_allclose(fg.mmatrix.stationary([[-1, 1], [3, -3]]), [0.75, 0.25])


@pytest.mark.parametrize("local", [[[0.25]], [[-0.75]]])
def test_structured_chains(local):
    down, up = [[0.5]], [[0.25]]
    series = ("pointwise_cyclic_reduction", "functional_iteration", "regular_splitting")
    reductions = ("cyclic_reduction", "shifted_cyclic_reduction", "logarithmic_reduction")
    for method in ("auto", *reductions, "matrix_sign", "chebyshev", *series):
        sol = fg.qbd.solve(down, local, up, method=method)
        assert_allclose([sol.G, sol.R, sol.U], [[[1]], [[0.5]], np.add(local, up)], 1e-13)
        assert (sol.drift, sol.recurrence) == (-0.25, "positive")
    for method in series:
        assert_allclose(fg.mg1.solve([up, local, down], method=method).G, 0.5, 1e-13)
        assert_allclose(fg.gm1.solve([up, local, down], method=method).R, 0.5, 1e-13)
    for dist in (
        fg.qbd.stationary(down, local, up, local0=None, up0=None, down1=None, capacity=None),
        fg.mg1.stationary([down, local, up], boundary=None, down1=None),
        fg.gm1.stationary([up, local, down], boundary=None),
    ):
        assert_allclose(
            [*dist.vector(2), *dist.pmf([2]), dist.cdf(2), dist.sf(2)], [1 / 8, 1 / 8, 7 / 8, 1 / 8]
        )
        assert_allclose([dist.ppf(0.8), dist.mean(), dist.var(), dist.moment(3)], [2, 1, 2, 13])


def test_queues():
    for res in (
        fg.queues.map_map_1(([[-1]], [[1]]), fg.queues.PhaseType([1], [[-2]]), capacity=None),
        fg.queues.map_map_1(fg.queues.MAP([[-1]], [[1]]), ([[-2]], [[2]])),
        fg.queues.modulated_queue([[-1, 1], [3, -3]], [1, 1], [2, 2], capacity=None),
    ):
        assert_allclose([res.queue_length.mean(), res.seen_by_arrivals.mean(), res.mean_delay], 1)
        assert_allclose([res.delay_moment(2), res.delay_cdf(1)], [2, 1 - np.exp(-1)])
        assert_allclose([res.loss_probability, res.utilization], [0, 0.5])


@pytest.mark.parametrize(
    ("method", "ran"), [("auto", "sweeps"), ("sweeps", "sweeps"), ("pivoting", "pivoting")]
)
def test_overflow_networks(method, ran):
    res = fg.overflow.solve([3, 0], [2, 2], [[0, 0.5], [0, 0]], overflow=None, method=method)
    assert_allclose(res.rates, [3, 1])
    assert (list(res.overloaded), res.method) == ([True, False], ran)
    assert res.linear_solves <= 3


def test_product_form_control():
    model, r = fg.productform.ProductForm([[0], [2]], [0, np.log(3)]), [np.log(2)]
    assert_allclose([*model.distribution(r), *model.aggregates(r)], [1 / 13, 12 / 13, 24 / 13])
    assert model.is_achievable([24 / 13])
    assert_allclose(model.fit([24 / 13]).parameters, r)
