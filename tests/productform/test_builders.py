"""The three models, against the balance equations of their Markov processes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastgnet as fg
from fastgnet.productform import BirthDeath, ClosedJackson, PartiteCSMA, ProductForm
from tests.reference import productform as reference


def random_routing(d):
    return np.random.default_rng(d).dirichlet(np.ones(d), size=d)


def test_birth_death():
    births, deaths = np.array([2, 0.5, 3, 1]), [1, 2, 1.5, 4]
    model, pi = BirthDeath(deaths), reference.birth_death(births, deaths)
    assert_allclose(model.distribution(np.log(births)), pi, rtol=1e-13)
    assert_allclose(model.fit(1 - pi.cumsum()[:-1]).rates, births, rtol=1e-12)
    to_probabilities = np.eye(4) - np.eye(4, k=1)
    assert_allclose(model.fit(pi[1:], transform=to_probabilities).rates, births, rtol=1e-11)
    assert not model.is_achievable([[0.8, 0.5, 0.5, 0.1], [0.8, 0.5, 0.6, 0.1], [1, 0.5, 0.3, 0.1]]).any()


def test_a_geometric_tail_far_below_rounding():
    model, tail = BirthDeath(np.ones(200)), 0.5 ** np.arange(1, 201)
    assert model.is_achievable(tail)
    assert_allclose(model.fit(tail).rates[:-1], 0.5, rtol=1e-12)


@pytest.mark.parametrize(("d", "customers"), [(1, 3), (2, 1), (3, 5), (4, 3)])
def test_closed_jackson(d, customers):
    routing, mu = random_routing(d), np.arange(1.0, d + 1)
    model, (states, pi) = ClosedJackson(routing, customers), reference.closed_jackson(routing, mu, customers)
    assert np.array_equal(model.states, states)
    assert_allclose(model.distribution(np.log(mu)), pi, rtol=1e-11)
    assert_allclose(model.aggregates(np.log(mu)), -pi @ states, rtol=1e-12)
    assert_allclose(model.fit(-pi @ states, r0=np.log(mu).mean()).rates, mu, rtol=1e-10)


@pytest.mark.parametrize("size", [0.5, 40])
@pytest.mark.parametrize(("d", "customers"), [(3, 20), (9, 2), (11, 2)])
def test_convolution_against_the_listed_states(d, customers, size):
    model, r = ClosedJackson(random_routing(d), customers), size * np.cos(np.arange(d))
    log_z, _, mean, covariance = reference.exact_moments(model.A, model.b, r)
    assert_allclose(model.log_normalizer(r), log_z, rtol=1e-13)
    assert_allclose(model.aggregates(r), mean, rtol=1e-12)
    assert_allclose(model.covariance(r), covariance, atol=1e-12 * covariance.max())


def test_twenty_queues_with_two_hundred_customers():
    model, lengths = ClosedJackson(random_routing(20), 200), 200 * np.arange(1, 21) ** 3 / 210**2
    fit = model.fit(-lengths)
    # Buzen's convolution, written out.
    loads = fg.mmatrix.stationary(random_routing(20)) / fit.rates
    loads, g = loads / loads.max(), np.eye(201)[0]
    for load in loads:
        g = np.convolve(g, load ** np.arange(201))[:201]
    assert_allclose(loads[:, None] ** np.arange(1, 201) @ g[-2::-1] / g[-1], lengths, rtol=1e-11)
    assert_allclose(model.fit([150, 20], transform=-np.eye(2, 20)).aggregates[:2], [-150, -20], rtol=1e-11)
    with pytest.raises(fg.InvalidModelError, match="the limit is 10,000,000"):
        model.distribution(0)
    with pytest.raises(fg.productform.UnachievableError) as caught:
        model.fit(np.full(20, -11))
    assert_allclose(caught.value.nearest, -10)


def test_a_constant_that_overflows_float64():
    model = ClosedJackson(np.full((200, 200), 1 / 200), 20_000)
    assert_allclose(model.aggregates(0), -100, rtol=1e-12)
    assert_allclose(model.log_normalizer(-np.log(200)), sum(np.log1p(20_000 / np.arange(1, 200))), rtol=1e-12)
    assert model.aggregates(1.7e308 * np.append(-1, np.ones(199)))[0] == -20_000


def test_csma():
    sizes, rates = [2, 1, 3], np.array([0.5, 2, 1.5])
    each, common = PartiteCSMA(sizes), PartiteCSMA(sizes, "common")
    assert_allclose(each.fit(reference.csma_activity(sizes, rates)).rates, rates, rtol=1e-11)
    assert_allclose(common.fit(reference.csma_activity(sizes, [4] * 3).sum()).rates, 4, rtol=1e-11)
    assert each.is_achievable([[1, 0.25, 0.749], [1, 0.25, 0.75], [0, 0.1, 0.1]]).tolist() == [
        True,
        False,
        False,
    ]
    assert common.is_achievable([[2.999], [3], [0]]).tolist() == [True, False, False]
    assert each.states.tolist() == [[0, 0], [0, 1], [0, 2], [1, 1], [2, 1], [2, 2], [2, 3]]


@pytest.mark.parametrize("load", [1e-9, 1e-3, 0.5, 1 - 1e-9])
def test_large_csma_classes_take_few_steps(load):
    sizes = np.array([20_000, 3000, 7])
    model = PartiteCSMA(sizes)
    fit = model.fit(load * sizes * [0.2, 0.3, 0.5])
    assert fit.iterations < 25
    assert_allclose(
        ProductForm(model.A, model.b).distribution(fit.parameters) @ model.A / sizes,
        load * np.array([0.2, 0.3, 0.5]),
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BirthDeath([1, 0]), r"death_rates\[1\] = 0.0"),
        (lambda: BirthDeath(np.ones(1001)), "the limit is 1,000"),
        (lambda: PartiteCSMA([2, 1.5]), "whole number"),
        (lambda: PartiteCSMA([1e30]), "too large"),
        (lambda: PartiteCSMA([2], "shared"), "scheme"),
        (lambda: ClosedJackson([[0, 1], [0.5, 0]], 3), "row 1 of routing sums to 0.5"),
        (lambda: ClosedJackson([[-1, 1], [1, -1]], 3), "must not be negative"),
        (lambda: ClosedJackson(np.eye(2), 3), "routing is reducible"),
        (lambda: ClosedJackson([[1, 1e-200, 0], [1, 0, 1e-200], [0, 1, 0]], 3), "queue 2 too seldom"),
        (lambda: ClosedJackson([[1]], 0), "customers"),
        (lambda: ClosedJackson([[1]], 10**7), "too large"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        build()


@pytest.mark.parametrize("miss", [0, 1e-11, -1e-11, 1e-8, -1e-8])
def test_a_closed_network_has_the_region_of_its_listed_states(miss):
    model = ClosedJackson(random_routing(3), 4)
    listed = ProductForm(model.A, model.b)
    targets = np.array([[-1, -1, -2], [-4, 0, 0], [-2, -2, 0], [-5, 0.5, 0.5], [-1e-6, -1, -3 + 1e-6]])
    targets[:, 0] += miss
    assert np.array_equal(model.is_achievable(targets), listed.is_achievable(targets))
    if abs(miss) < 1e-10:
        expected = listed.fit(targets[0], r0=[1, 2, 4]).parameters
        assert_allclose(model.fit(targets[0], r0=[1, 2, 4]).parameters, expected, rtol=1e-10)
