"""Distributions, achievability and fitting for listed states."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull
from scipy.special import logit

import fastgnet as fg
from fastgnet.productform import ProductForm, UnachievableError
from tests.reference.productform import exact_moments

SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
seeds = st.integers(0, 2**32)


@pytest.mark.parametrize(("states", "d"), [(1, 1), (2, 1), (7, 3), (9, 9), (300, 2), (12, 11)])
@pytest.mark.parametrize("size", [0.3, 30])
def test_moments_against_high_precision(states, d, size):
    rng = np.random.default_rng(states)
    a, b, r = rng.normal(size=(states, d)), rng.normal(size=states), size * rng.normal(size=d)
    model, (log_z, pi, mean, covariance) = ProductForm(a, b), exact_moments(a, b, r)
    assert_allclose(model.log_normalizer(r), log_z, rtol=1e-14)
    assert_allclose(model.distribution(r), pi, rtol=1e-12, atol=1e-300)
    assert_allclose(model.aggregates(r), mean, atol=1e-13)
    assert_allclose(model.covariance(r), covariance, atol=1e-13)


def test_the_covariance_of_many_parameters():
    a = np.random.default_rng(0).normal(size=(300, 131))
    assert_allclose(ProductForm(a).covariance(0), np.cov(a.T, bias=True), atol=1e-14)


def test_the_exponential_is_accurate_down_to_underflow():
    r = -np.linspace(40, 707, 5001)
    assert_allclose(ProductForm([0, 1]).distribution(r[:, None])[:, 1], np.exp(r), rtol=4e-16)


@pytest.mark.parametrize("size", [1e4, 1e300, 1.7e308])
@pytest.mark.parametrize("scale", [1, 1e299])
def test_huge_parameters_neither_overflow_nor_hide_b(size, scale):
    model = ProductForm(scale * SQUARE, np.log([1, 1, 1, 3]))
    assert model.distribution([size, size]).tolist() == [0, 0, 0, 1]
    assert_allclose(model.distribution([size, 0]), [0, 0.25, 0, 0.75], rtol=1e-15)
    assert model.aggregates([-size, size]).tolist() == [0, scale]


@given(seeds, st.integers(1, 4))
def test_achievability_against_qhull(seed, extra):
    rng = np.random.default_rng(seed)
    a, targets = rng.normal(size=(3 + extra**5, 3)), extra * rng.normal(size=(4, 3)) / 2
    planes = ConvexHull(a).equations
    inside = (targets @ planes[:, :3].T + planes[:, 3]).max(1) < 0
    assert np.array_equal(ProductForm(a).is_achievable(targets), inside)


DISGUISES = {
    "plain": lambda a, rng: a,
    "dependent": lambda a, rng: np.c_[
        a, a @ rng.integers(-2, 3, (a.shape[1], 2)), np.full(len(a), 0.3), 0 * a
    ],
    "scaled": lambda a, rng: a * 10.0 ** rng.integers(-100, 100, a.shape[1]),
    "shifted": lambda a, rng: a + 10,
}


@given(seeds, st.integers(1, 6), st.sampled_from(list(DISGUISES)), st.sampled_from([1, 100]))
def test_targets_near_and_on_a_face(seed, d, disguise, b_size):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.integers(-3, 4, (rng.integers(2, 30), d)), np.full(d, -4)])
    heights = points @ np.append(1, rng.integers(0, 2, d - 1))
    a, b = DISGUISES[disguise](points.astype(float), rng), b_size * rng.normal(size=len(points))
    face = a[heights == heights.max()]
    model, inner, edge = ProductForm(a, b), a.mean(0), rng.dirichlet(np.ones(len(face))) @ face
    for margin in (1, 1e-4, 1e-9):
        target = edge + margin * (inner - edge)
        assert model.is_achievable(target) is True
        reached = exact_moments(a, b, model.fit(target).parameters)[2]
        assert (np.abs(reached - target) <= 1e-10 * np.abs(a).max(0)).all()
    for margin in (0, -1e-12, -1e-6, -3):
        target = edge + margin * (inner - edge)
        assert model.is_achievable(target) is False
        with pytest.raises(UnachievableError):
            model.fit(target)


def test_a_thin_margin_that_leaves_a_parameter_undetermined():
    """Both neighbours of the target along the face are too unlikely to show in the covariance."""
    model = ProductForm([[0, 0], [0, 1], [-1, 0], [1, 0], [0, -5]], [0, 0, -200, -200, 0])
    assert_allclose(model.fit([0, 1 - 1e-9]).aggregates, [0, 1 - 1e-9], atol=1e-14)


@pytest.mark.parametrize("target", [[0.3, 0.9], [1e-30, 0.5], [1e-200, 1 - 1e-6]])
def test_independent_bits_have_logits_for_parameters(target):
    assert_allclose(ProductForm(SQUARE).fit(target).parameters, logit(target), rtol=1e-9, atol=1e-12)


def test_rank_deficient_fit_is_nearest_to_r0():
    model, target = ProductForm(np.eye(4)), np.array([1e-30, 0.2, 0.3, 0.5])
    centred = np.log(target) - np.log(target).mean()
    assert_allclose(model.fit(target).parameters, centred, rtol=1e-12)
    assert_allclose(model.fit(target, r0=[20, 0, 0, 0]).parameters, centred + 5, rtol=1e-12)
    assert model.is_achievable([[0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.3, 0.4 + 1e-9]]).tolist() == [True, False]
    assert model.fit(np.float32([0.1, 0.2, 0.3, 0.4])).converged


def test_nearly_dependent_columns():
    a = np.vander(np.linspace(0, 1, 50), 9)[:, :-1]
    model = ProductForm(a)
    target = model.aggregates(np.cos(np.arange(8)))
    assert_allclose(exact_moments(a, 0, model.fit(target).parameters)[2], target, atol=1e-13)


@pytest.mark.parametrize("distance", [1e-9, 0.5, 1e2, 1e5, 1e12, 1e300])
def test_the_nearest_point_of_a_cube_is_a_clip(distance):
    model = ProductForm(list(itertools.product([0, 1], repeat=3)))
    for target in np.array([[1 + distance, 0.3, 0.8], [-distance, 1 + distance, 0.3], [-distance] * 3]):
        with pytest.raises(UnachievableError, match="nearest point") as caught:
            model.fit(target)
        error = pickle.loads(pickle.dumps(caught.value))
        if distance < 1e100 or target[2] < 0:
            assert_allclose(error.nearest, target.clip(0, 1), atol=1e-14 * min(1 + distance, 1e12))
        assert_allclose(
            error.distance / distance, np.linalg.norm((target - target.clip(0, 1)) / distance), 1e-5
        )


@given(seeds, st.sampled_from([1, 100, 1e4]))
def test_the_nearest_point_leaves_every_row_behind(seed, distance):
    rng = np.random.default_rng(seed)
    a, target = rng.normal(size=(12, 4)), distance * rng.normal(size=4) + 5
    model = ProductForm(a)
    nearest = model.nearest_point(target)
    assert ((a - nearest) @ (target - nearest)).max() < 1e-9 * distance
    assert model.is_achievable(nearest + 1e-6 * (a.mean(0) - nearest))


def test_affine_images():
    model, image = ProductForm(SQUARE, [0, 1, 2, 0.5]), {"transform": [[1, 1], [2, 2]], "offset": [0, 5]}
    targets = [[1.5, 8], [1.5, 8.1], [2, 9], [3, 11]]
    assert model.is_achievable(targets, **image).tolist() == [True, False, False, False]
    assert_allclose(model.nearest_point([3, 11], **image), [2, 9])
    fit = model.fit(targets[0], r0=[1, -1], **image)
    assert_allclose(model.aggregates(fit.parameters).sum(), 1.5, rtol=1e-13)
    assert_allclose(np.diff(fit.parameters), -2)
    shares = ProductForm([[0.1, 0.2, 0.7], [0.3, 0.3, 0.4], [0.6, 0.3, 0.1]])
    assert shares.is_achievable(1, transform=[1, 1, 1])


@pytest.mark.parametrize("workers", [1, 2])
def test_stacks(workers):
    model, r = ProductForm(SQUARE, [0, 1, 2, 0.5]), np.random.default_rng(0).normal(size=(3, 5, 2))
    assert model.distribution(r).shape == (3, 5, 4)
    assert np.array_equal(model.covariance(r)[2, 1], model.covariance(r[2, 1]))
    fit = model.fit(model.aggregates(r), trace=True, workers=workers)
    assert_allclose(fit.parameters, r, atol=1e-11)
    assert fit.trace.shape == (3, 5, fit.iterations.max())
    assert model.fit(np.zeros((0, 2))).parameters.shape == model.aggregates(np.zeros((0, 2))).shape == (0, 2)


def test_the_model_keeps_its_own_copy_and_pickles():
    a = SQUARE.astype(float)
    model = ProductForm(a)
    a[:] = model.A[:] = 0
    fit = model.fit([0.5, 0.75])
    model, fit = pickle.loads(pickle.dumps((model, fit)))
    assert_allclose([fit.rates, model.fit([0.5, 0.75]).rates], [[1, 3]] * 2)


def test_an_unfinished_fit_says_so():
    model = ProductForm(SQUARE)
    with pytest.raises(fg.ConvergenceError, match="raise max_iter") as caught:
        model.fit([0.01, 0.7], max_iter=2)
    fit = model.fit([0.01, 0.7], max_iter=2, throw=False)
    assert (fit.converged, fit.iterations, fit.residual) == (False, 2, caught.value.result.residual)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: ProductForm([[0, np.nan]]), r"A\[0, 1\] = nan"),
        (lambda m: ProductForm(SQUARE, [0, 0, 0, -np.inf]), r"b\[3\] = -inf"),
        (lambda m: ProductForm(SQUARE.T, np.zeros(4)), "transpose"),
        (lambda m: ProductForm(np.zeros((0, 2))), "A has shape"),
        (lambda m: m.distribution([[0, 0], [np.inf, 0]]), "inf in batch member 1"),
        (lambda m: m.aggregates([1, 2, 3]), "r has shape"),
        (lambda m: m.log_normalizer([1e308, 1e308]), "beyond the range"),
        (lambda m: m.is_achievable([np.nan, 0.5]), r"target\[0\] = nan"),
        (lambda m: m.fit([0.5, 1j]), "complex"),
        (lambda m: m.fit([[0.5, 0.5], [0.5, 1]]), "batch member 1 is not achievable: it is on the boundary"),
        (lambda m: m.fit(0.5, transform=np.eye(3)), "transform has shape"),
        (lambda m: m.fit(0.5, r0=np.eye(2)), "r0 has shape"),
        (lambda m: m.fit(0.5, method="bfgs"), "method"),
        (lambda m: m.fit(0.5, tol=-1), "tol"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        call(ProductForm(SQUARE))


@pytest.mark.parametrize(("states", "d"), [(5, 1), (23, 9), (257, 7), (600, 17), (300, 131)])
def test_a_target_that_even_weights_reach_takes_no_step(states, d):
    rng = np.random.default_rng(states)
    a, r = 5 + rng.normal(size=(states, d)) * 10.0 ** rng.integers(-1, 3, d), rng.normal(size=d)
    model = ProductForm(a, 7 - a @ r)
    assert np.array_equal(model.A, a)
    assert np.array_equal(model.b, 7 - a @ r)
    assert_allclose(model.fit(a.mean(0), tol=1e-6).parameters, r, atol=1e-9)
    assert model.fit(a.mean(0), tol=1e-6).iterations == 0


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4, 1e-5, 0])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_columns_on_either_side_of_clear_independence(gap, offset):
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=(3, 301))
    a = np.c_[x, y, x + y + gap * z] + offset
    model = ProductForm(a)
    target = model.aggregates([0.5, -0.2, 0.1])
    assert_allclose(exact_moments(a, 0, model.fit(target).parameters)[2], target, atol=1e-10 * (1 + offset))
    assert model.is_achievable(target + np.array([0, 0, 1e-6])) == (gap > 0)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -2e300])
@pytest.mark.parametrize("place", [(0, 0), (255, 8), (256, 3), (300, 10)])
def test_a_bad_entry_is_found_anywhere(place, value):
    a = np.ones((301, 11))
    a[place] = value
    with pytest.raises(fg.InvalidModelError, match=rf"A\[{place[0]}, {place[1]}\]"):
        ProductForm(a)
    with pytest.raises(fg.InvalidModelError, match=rf"b\[{place[0]}\]"):
        ProductForm(np.ones(301), a[:, place[1]])
