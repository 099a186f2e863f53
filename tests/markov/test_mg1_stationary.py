import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fastgnet as fg
from fastgnet import examples, gm1, mg1, qbd
from tests.markov.chains import as_generator, assert_entries_close, assert_levels, one_burst, outside_case
from tests.reference.markov import level_vectors

TOP = 110


def _rates(k):
    weights = np.array([8.0, 1.0, 0.5, 0.3, 0.1])
    return as_generator(weights[:, None, None] * np.random.default_rng(k).uniform(0.5, 1, (5, k, k)))


def _spread(rng, outflow, columns):
    shares = rng.random((len(outflow), columns))
    return shares * (outflow / shares.sum(1))[:, None]


def _at(blocks, index):
    return blocks[index] if 0 <= index < len(blocks) else None


@pytest.mark.parametrize(("k", "k0", "reach"), [(1, None, 0), (3, None, 0), (3, 1, 1), (2, 4, 9), (9, 9, 3)])
def test_mg1_against_the_whole_chain(k, k0, reach):
    blocks, rng = _rates(k), np.random.default_rng(0)
    boundary, down1 = [blocks[0] + blocks[1], *blocks[2:]], blocks[0]
    if k0:
        rising, local0 = rng.random((reach, k0, k)), rng.random((k0, k0))
        boundary = [local0 - np.diag(local0.sum(1) + rising.sum((0, 2))), *rising]
        down1 = _spread(rng, blocks[0].sum(1), k0)
    distribution = mg1.stationary(blocks, boundary, down1) if k0 else mg1.stationary(blocks)
    vectors = level_vectors(
        lambda i, j: _at(boundary, j) if i == 0 else down1 if (i, j) == (1, 0) else _at(blocks, j - i + 1),
        TOP,
    )
    assert_levels(distribution, vectors, 30)


@pytest.mark.parametrize(("k", "k0"), [(1, None), (3, None), (3, 1), (2, 4)])
def test_gm1_against_the_whole_chain(k, k0):
    blocks, rng = _rates(k), np.random.default_rng(0)
    blocks = as_generator([blocks[0] / 25, *blocks[1:]])
    boundary, up0 = [blocks[level + 1 :].sum(0) for level in range(4)], blocks[0]
    if k0:
        up0, local0 = rng.random((k0, k)), rng.random((k0, k0))
        falling = [_spread(rng, block.sum(1), k0) for block in boundary[1:]]
        boundary = [local0 - np.diag(local0.sum(1) + up0.sum(1)), *falling]
    distribution = gm1.stationary(blocks, boundary, up0=up0) if k0 else gm1.stationary(blocks)
    vectors = level_vectors(
        lambda i, j: _at(boundary, i) if j == 0 else up0 if (i, j) == (0, 1) else _at(blocks, i - j + 1), TOP
    )
    assert_levels(distribution, vectors, 30)


@pytest.mark.parametrize("load", [0.5, 0.999])
def test_md1_is_never_truncated(load):
    """Pollaczek and Khinchine. At the higher load, 500 levels hold under two thirds of the mass."""
    arrivals = stats.poisson.pmf(np.arange(40), load)
    distribution = mg1.stationary(arrivals, arrivals)
    assert distribution.mean() == pytest.approx(load + load**2 / (2 * (1 - load)), rel=1e-12)
    assert distribution.pmf(0) == pytest.approx(1 - load, rel=1e-12)
    level = int(distribution.ppf(1 - 1e-9))
    assert distribution.pmf(np.arange(level + 1)).sum() + distribution.sf(level) == pytest.approx(
        1, rel=1e-12
    )
    assert distribution.sf(level) <= 1e-9 < distribution.sf(level - 1)


@pytest.mark.parametrize(("k", "count"), [(16, 256), (65, 70)])
def test_large_chains_are_in_balance(k, count):
    blocks = examples.random_mg1(k, count, 0.95)
    vectors = mg1.stationary(blocks).vector(np.arange(2 * count))
    for level in (count, 2 * count - 2):
        sources = vectors[level + 2 - count : level + 2][::-1]
        assert_entries_close(np.einsum("ia,iab->b", sources, blocks), vectors[level])
    assert vectors[0] @ blocks[0].sum(1) == pytest.approx(0.05, rel=1e-12)


def test_threads_share_a_distribution():
    blocks = examples.random_mg1(3, 40, 0.99)
    shared, levels = mg1.stationary(blocks), np.random.default_rng(0).integers(3000, size=64)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(shared.sf, levels)), mg1.stationary(blocks).sf(levels))


def test_far_levels():
    distribution = mg1.stationary([2, -3, 1], [-1, 1, 0])
    assert_entries_close(distribution.sf([3, 990]), [2.0**-4, 2.0**-991], 1e-12, 0)
    assert (distribution.pmf(10**15), distribution.sf(10**15), distribution.cdf(10**15)) == (0, 0, 1)
    assert pickle.loads(pickle.dumps(distribution)).pmf(5) == distribution.pmf(5)


def test_values_do_not_depend_on_the_order_of_questions():
    blocks = examples.random_mg1(3, 40)
    stepwise = mg1.stationary(blocks)
    np.testing.assert_array_equal(
        [stepwise.sf(n) for n in range(200)], mg1.stationary(blocks).sf(np.arange(200))
    )


def test_heavy_traffic_keeps_its_digits():
    blocks = one_burst(65)
    mean = qbd.stationary(*blocks).mean()
    assert mg1.stationary(blocks).mean() == pytest.approx(mean, rel=1e-12)
    assert gm1.stationary(blocks[::-1]).mean() == pytest.approx(mean, rel=1e-12)


def test_answers_of_butools(outside_data):
    for name, module in (("butools_mg1_boundary", mg1), ("butools_gm1", gm1)):
        inputs, expected = outside_case(outside_data, name)
        distribution = module.stationary(inputs["A"], inputs["B"])
        assert_entries_close(distribution.vector(np.arange(len(expected["pi"]))), expected["pi"], atol=1e-13)


def test_unstable_chains():
    with pytest.raises(fg.UnstableError, match=r"drift is 0\.5 \(load 2\)"):
        mg1.stationary([0.5, 0, 0, 0.5])
    with pytest.raises(fg.UnstableError, match="null recurrent"):
        gm1.stationary([2, -3, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mg1.stationary([0.5, 0.25, 0.125]), "0.875, but it must sum to 1"),
        (lambda: mg1.stationary([0.7, 0.2, 0.1], [0.5, 0.6]), "row 0 of the sum of boundary sums to 1.1"),
        (lambda: mg1.stationary([0.7, 0.2, 0.1], [1.5, -0.5]), r"boundary\[1\]\[0, 0\] = -0.5"),
        (lambda: mg1.stationary([0.7, 0.2, 0.1], 1.0), "sequence"),
        (lambda: mg1.stationary([0.7, 0.2, 0.1], [np.eye(2)]), r"down1 has shape \(1, 1\)"),
        (lambda: mg1.stationary([0.7, 0.2, 0.1], None, 0.5), "down1"),
        (
            lambda: gm1.stationary([0.1, 0.2, 0.3, 0.4], [0.9, 0.7]),
            r"boundary\[2\] \+ the sum of blocks\[:3\]",
        ),
        (lambda: gm1.stationary([0.1, 0.2, 0.7], [0.8, 0.7]), r"boundary\[0\] \+ up0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        call()
