import mpmath
import numpy as np
import pytest

from fastgnet_kernels.learn.softplus import LEAST_MU, MARGIN, fill_rates, pull_back


def exactly(function, values):
    with mpmath.workdps(40):
        return np.vectorize(lambda x: float(function(mpmath.mpf(float(x)))))(values)


@pytest.mark.parametrize("n", [1, 7, 8, 19])
@pytest.mark.parametrize("size", [1e-3, 1.0, 100.0])
def test_rates_and_their_gradients_against_many_digits(n, size):
    random = np.random.default_rng(n)
    free, cotangents = random.normal(size=(2, 2 * n + 1, n))
    free, mask = size * free, random.random((n, n)) < 0.7
    rates, slopes = np.full((2, 2 * n + 1, n), np.nan)
    fill_rates(free[:n], free[n:-1], free[-1], mask, rates, slopes)
    exists = np.vstack([mask, mask, np.ones(n)])
    wanted = exists * exactly(lambda x: mpmath.log1p(mpmath.exp(x)), free)
    wanted[-1] += (wanted[:n] + wanted[n:-1]).sum(1) * MARGIN + LEAST_MU
    np.testing.assert_allclose(rates, wanted, rtol=1e-15)

    through_mu = np.append(np.tile(cotangents[-1] * MARGIN, 2), 0.0)[:, None]
    wanted = exists * exactly(lambda x: 1 / (1 + mpmath.exp(-x)), free) * (cotangents + through_mu)
    pull_back(cotangents[:n], cotangents[n:-1], cotangents[-1], slopes)
    np.testing.assert_allclose(cotangents, wanted, rtol=1e-12)
