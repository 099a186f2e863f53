import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fastgnet import queues


@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100])
@pytest.mark.parametrize("phases", [1, 3, 50])
def test_erlang_is_gamma_in_both_tails(phases, unit):
    ours, gamma = queues.erlang(phases, mean=2 * unit), stats.gamma(phases, scale=2 * unit / phases)
    times, shares = unit * np.array([[1e-4, 0.3], [2.0, 25.0]]), [1e-100, 0.01, 0.5, 1 - 1e-12]
    for name in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(ours, name)(times), getattr(gamma, name)(times), 1e-11)
    assert_allclose(ours.ppf(shares), gamma.ppf(shares), 1e-11)
    assert_allclose([ours.mean(), ours.std(), ours.scv()], [gamma.mean(), gamma.std(), 1 / phases], 1e-12)


def test_the_ends_of_a_distribution():
    time = queues.exponential(2.0)
    assert time.cdf([-np.inf, -1, 0, 1e308, np.inf]).tolist() == [0, 0, 0, 1, 1]
    assert time.pdf([-1, 0, np.inf]).tolist() == [0, 2, 0]
    assert time.ppf([0, 1]).tolist() == [0, np.inf]
    assert time.sf([]).shape == time.ppf([]).shape == (0,)
    assert time.moment(0) == 1
    assert isinstance(time.cdf(1), float)


def test_the_truncated_power_tail_follows_its_formulas():
    tail, gamma, j = queues.truncated_power_tail(65, 1.4, mean=2.0), 2 ** (1 / 1.4), np.arange(65)
    weights = 0.5 ** (j + 1) / (1 - 0.5**65)
    rates = weights @ gamma**j / 2 / gamma**j
    times = np.geomspace(1e-3, 1e16, 30)
    assert_allclose(tail.sf(times), np.exp(-np.outer(times, rates)) @ weights, 1e-11)
    assert_allclose([tail.mean(), tail.moment(3)], [2, 6 * weights @ rates**-3], 1e-13)
    assert_allclose(tail.sf(1e7) / tail.sf(1e6), 10**-1.4, 1e-5)
    assert_allclose(tail.sf(tail.ppf(1 - 2.0**-40)), 2.0**-40, 1e-12)


def test_exit_rates_below_the_rounding_of_their_row():
    time = queues.PhaseType([1, 0], [[-1, 1], [1, -1]], exit_rates=[0, 1e-20])
    assert_allclose([time.mean(), time.sf(2e20)], [2e20, math.exp(-1)], 1e-13)


@pytest.mark.parametrize("phases", [2, 10, 30, 65])
def test_hyperexponential_fits_keep_their_moments(phases):
    moments = [queues.truncated_power_tail(phases, 1.4, mean=2.0).moment(n) for n in (1, 2, 3)]
    three, balanced = queues.fit_hyperexponential(moments), queues.fit_hyperexponential(moments[:2])
    rare = queues.fit_hyperexponential(moments[:2], long_probability=1e-10)
    assert_allclose([three.moment(n) for n in (1, 2, 3)], moments, 1e-12)
    for fit in (balanced, rare):
        assert_allclose([fit.mean(), fit.moment(2)], moments[:2], 1e-12)
    assert_allclose(balanced.alpha / balanced.exit_rates, 1.0, 1e-13)
    assert_allclose(rare.alpha[0], 1e-10, 1e-14)


def test_fits_recover_known_distributions():
    known = queues.hyperexponential([0.9, 0.1], [1.0, 20.0])
    fit = queues.fit_hyperexponential([known.moment(n) for n in (1, 2, 3)])
    assert_allclose([fit.alpha, fit.exit_rates], [known.alpha, known.exit_rates], 1e-12)
    assert queues.fit_hyperexponential([2, 8, 48]).T.tolist() == [[-0.5]]
    # The figure that Lipsky and Schwefel give for TPT(30).
    tail = queues.truncated_power_tail(30, 1.4)
    assert f"{queues.fit_hyperexponential([tail.moment(n) for n in (1, 2, 3)]).alpha[0]:.1e}" == "1.6e-08"


@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100])
def test_the_variance_time_curve_of_heffes_and_lucantoni(unit):
    low, high, r0, r1 = 0.01, 1.0, 1e-8, 2e-9
    process = queues.mmpp(unit * np.array([[-r0, r0], [r1, -r1]]), unit * np.array([low, high]))
    times, r = np.geomspace(1e6, 1e12, 13), r0 + r1
    rate, excess = (low * r1 + high * r0) / r, 2 * (low - high) ** 2 * r0 * r1 / r**3
    assert_allclose([process.rate / unit, process.mean() * unit], [rate, 1 / rate], 1e-14)
    exact = rate * times + excess * (times + np.expm1(-r * times) / r)
    assert_allclose(process.variance_time(times / unit), exact, 1e-12)


def test_renewal_processes_have_no_correlation():
    poisson, erlang = queues.poisson(3.0), queues.erlang(4, mean=2.0).renewal_process()
    assert_allclose(poisson.variance_time([0, 1, 1e30]), [0, 3, 3e30], 1e-15)
    assert_allclose(
        [poisson.scv(), poisson.var(), erlang.scv(), erlang.moment(2)], [1, 1 / 9, 1 / 4, 5], 1e-14
    )
    for process in (poisson, erlang, queues.on_off_sources(1, 5.0, 2.0, 8.0)):
        assert_allclose(process.autocorrelation([0, 1, 9]), [1, 0, 0], atol=1e-15)
        assert process.autocorrelation([]).shape == process.variance_time([]).shape == (0,)


def test_superposition_by_occupancy_equals_that_by_kronecker_sums():
    one, other = queues.erlang(3, mean=9.0).renewal_process(), queues.on_off_sources(1, 1.0, 2.0, 8.0)
    parts = [one, other, one, one, other, queues.poisson(0.1)]
    d0, d1 = np.zeros((2, 1, 1))
    for part in parts:
        left, right = np.eye(len(d0)), np.eye(part.phases)
        d0, d1 = np.kron(d0, right) + np.kron(left, part.D0), np.kron(d1, right) + np.kron(left, part.D1)
    merged, product = queues.superpose(*parts), queues.MAP(d0, d1)
    assert (merged.phases, product.phases) == (30, 108)
    assert_allclose(merged.autocorrelation([1, 5]), product.autocorrelation([1, 5]), 1e-11)
    assert_allclose(merged.variance_time(7.0), sum(part.variance_time(7.0) for part in parts), 1e-13)
    assert_allclose(*(queues.map_map_1(both, 1.0).delay_sf(30.0) for both in (merged, product)), 1e-11)
