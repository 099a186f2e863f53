import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastgnet as fg
from fastgnet.qbd import level_dependent
from tests.reference.queues import reference_cases


def birth_death(births, deaths):
    return lambda n: (deaths(n), -births(n) - deaths(n), births(n))


def closed(down, local, up):
    return down, local - np.diag(down.sum(1) + local.sum(1) + up.sum(1)), up


def retrial(arrivals, service, retries):
    return lambda n: closed(
        np.array([[0, n * retries], [0, 0.0]]),
        np.array([[0, arrivals], [service, 0.0]]),
        np.array([[0, 0], [0, arrivals]]),
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1, 2, 3, 9, 17]), min_size=1, max_size=6), st.booleans())
def test_levels_of_any_sizes_against_the_whole_chain(sizes, discrete):
    rng, ends = np.random.default_rng(sum(sizes)), np.cumsum([0, *sizes])
    level = np.repeat(np.arange(len(sizes)), sizes)
    whole = rng.random((len(level), len(level))) * (abs(level - level[:, None]) <= 1)
    whole = whole / whole.sum(1, keepdims=True) if discrete else whole - np.diag(whole.sum(1))

    def blocks(n):
        rows = whole[ends[n] : ends[n + 1]]
        return [
            rows[:, level == m] if 0 <= m < len(sizes) else 0 * rows[:, level == n] for m in (n - 1, n, n + 1)
        ]

    pi, levels = fg.mmatrix.stationary(whole), np.arange(len(sizes))
    masses = np.bincount(level, pi)
    for capacity in (None, len(sizes) - 1):
        found = level_dependent(blocks, capacity)
        assert_allclose(found.pmf(levels), masses, 1e-13)
        assert_allclose(found.sf(levels), [masses[n + 1 :].sum() for n in levels], 1e-13)
        assert_allclose([found.mean(), found.moment(2)], [level @ pi, level**2 @ pi], 1e-13)
        assert_allclose(found.var(), (level - level @ pi) ** 2 @ pi, 1e-12, 1e-30)
        for n in levels:
            assert_allclose(found.vector(n)[: sizes[n]], pi[level == n], 1e-13)


@pytest.mark.parametrize("capacity", [None, 1, 40])
def test_constant_blocks_are_a_qbd(capacity):
    down, local, up = fg.examples.random_qbd(5, -0.05)
    found = level_dependent(lambda n: (down, local, up), capacity)
    wanted = fg.qbd.stationary(down, local, up, local + np.diag(down.sum(1)), capacity=capacity)
    assert found.capacity == capacity
    assert_allclose(found.vector(np.arange(45)), wanted.vector(np.arange(45)), 1e-11, 1e-15)
    assert_allclose([found.mean(), found.var()], [wanted.mean(), wanted.var()], 1e-12)


@pytest.mark.parametrize("mean", [1e-3, 7.5, 20_000.0])
def test_infinitely_many_servers(mean):
    found = level_dependent(birth_death(lambda n: mean, float))
    assert_allclose([found.mean(), found.var()], mean, 1e-12)
    assert found.ppf(0.999) == stats.poisson.ppf(0.999, mean)
    assert (found.pmf(10**9), found.cdf(10**9), found.ppf(1)) == (0, 1, math.inf)


def test_a_smaller_tol_shows_more_of_the_tail():
    found = level_dependent(birth_death(lambda n: 1.0, lambda n: 2.0), tol=1e-250)
    assert_allclose(found.sf(599), 2.0**-600, 1e-12)


def test_retrials():
    found = pickle.loads(pickle.dumps(level_dependent(retrial(0.9, 1.5, 0.4))))
    assert_allclose(found.mean(), 0.6 * (0.6 + 0.9 / 0.4) / 0.4, 1e-13)
    assert_allclose(found.vector(0) + found.moment_vector(0), [0.4, 0.6], 1e-14)


def test_reference_cases():
    for inputs, wanted in reference_cases("ldqbd"):

        def blocks(n, model=inputs):
            counts = {"base": 1, "per_server": min(n, model["c"]), "per_waiting": max(n - model["c"], 0)}
            parts = (model[name] for name in ("down", "local", "up"))
            return closed(
                *(sum(count * np.array(part[key]) for key, count in counts.items()) for part in parts)
            )

        found = level_dependent(blocks)
        assert_allclose([found.mean(), *found.pmf(range(5))], [wanted["mean_level"], *wanted["pmf"]], 1e-12)


def test_a_finite_population_is_not_asked_beyond_its_end():
    births = [5.0, 4.0, 3.0, 2.0, 1.0, 0.0]
    found = level_dependent(birth_death(births.__getitem__, float))
    assert_allclose(found.pmf(range(7)), stats.binom.pmf(range(7), 5, 0.5), 1e-14)


def test_transient_levels_get_nothing_and_two_classes_are_refused():
    found = level_dependent(birth_death(lambda n: float(n != 4), lambda n: float(n != 3)), 8)
    assert_allclose(found.pmf(range(9)), [0, 0, 0, 0.5, 0.5, 0, 0, 0, 0], 1e-15)
    with pytest.raises(fg.InvalidModelError, match="not unique"):
        level_dependent(birth_death(lambda n: float(n != 2), lambda n: float(n != 5)), 8)


@pytest.mark.parametrize(
    "blocks",
    [
        birth_death(lambda n: 2.0, lambda n: 1.0),
        birth_death(lambda n: 1.0, lambda n: 1.0),
        retrial(1.0, 1.0, 3.0),
        # The mass falls to 1e-100 before it grows for ever.
        birth_death(lambda n: 1.0, lambda n: 10.0 if n < 100 else 0.5),
    ],
)
def test_a_tail_that_never_dies_away(blocks):
    with pytest.raises(fg.UnstableError, match="no cut-off") as caught:
        level_dependent(blocks)
    assert caught.value.load >= 1 - 1e-12


def test_blocks_that_alternate_are_not_taken_for_unstable():
    found = level_dependent(birth_death(lambda n: 0.1 if n % 2 else 3.0, lambda n: 1.0))
    assert_allclose(found.pmf([0, 1, 2]), np.array([1, 3, 0.3]) * 0.7 / 4, 1e-13)


def test_a_second_mode_behind_a_deep_valley_is_found():
    blocks = birth_death(lambda n: 1.0, lambda n: 0.5 if 100 <= n < 5000 else 2.0)
    assert_allclose(level_dependent(blocks).mean(), 4999, 1e-13)


def test_a_function_may_reuse_its_arrays():
    down, local, up = np.zeros((3, 1, 1))

    def blocks(n):
        down[0], local[0], up[0] = n, -n - 3, 3
        return down, local, up

    assert_allclose(level_dependent(blocks).mean(), 3, 1e-14)


def test_rounding_and_normalize():
    assert_allclose(level_dependent(lambda n: (n, -(n + 3) * (1 + 1e-12), 3)).mean(), 3, 1e-14)
    assert_allclose(level_dependent(lambda n: (n, -1, 3), normalize=True).mean(), 3, 1e-14)
    assert_allclose(
        level_dependent(lambda n: (2 * (n > 0), 1 + 2 * (n == 0), 1), normalize=True).mean(), 1, 1e-13
    )


def test_labels_are_matched():
    pd = pytest.importorskip("pandas")
    plain, names = retrial(0.9, 1.5, 0.4), ["idle", "busy"]

    def blocks(n):
        frames = [pd.DataFrame(block, names, names) for block in plain(n)]
        return [frame.iloc[::-1] if n % 2 else frame for frame in frames]

    assert_allclose(level_dependent(blocks, 4).vector(3), level_dependent(plain, 4).vector(3), 1e-15)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([1, -2, 1], "must be a function"),
        (lambda n: (1, -1), r"blocks\(0\) = .*three blocks"),
        (lambda n: (2, -3 - (n == 7), 1), r"blocks\(7\): row 0 of down \+ local \+ up sums to -1"),
        (lambda n: (2, -3, math.nan if n == 3 else 1), r"blocks\(3\): up\[0, 0\] = nan"),
        (lambda n: (-2, 1, 1) if n == 2 else (2, -3, 1), r"blocks\(2\): down\[0, 0\] = -2.0"),
        (lambda n: (2, -3, 1) if n else (0, 0.5, 0.5), "discrete time"),
        (
            lambda n: (np.eye(2), -2 * np.eye(2), np.eye(2)) if n else (0, -1, 1),
            r"blocks\(1\): down has shape",
        ),
        (lambda n: (1e308, -1.5e308, 1e308) if n else (0, -1, 1), "float64"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        level_dependent(blocks)


def test_a_chain_too_large_is_refused_at_its_first_level():
    with pytest.raises(fg.InvalidModelError, match="GB"):
        level_dependent(lambda n: (None, -np.eye(300), np.eye(300)), 10**6)
