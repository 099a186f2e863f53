"""Power tails and rare events, against long floats."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastgnet import queues
from tests.reference.queues import BruteForceQueue, LongMapM1, long_generator, long_stationary


@pytest.fixture(autouse=True)
def long_floats():
    with mpmath.workdps(90):
        yield


def one_burst(phases, theta=0.5):
    return queues.n_burst(1, 5.0, queues.truncated_power_tail(phases, 1.4, mean=2.0, theta=theta), 8.0)


def both_ways(arrivals, service_rate, capacity=None):
    yield queues.map_map_1(arrivals, service_rate, capacity)
    generator = arrivals.D0 - np.diag(arrivals.D0.diagonal())
    generator -= np.diag(generator.sum(1))
    yield queues.modulated_queue(generator, arrivals.D1.diagonal(), service_rate, capacity)


@pytest.mark.parametrize(
    ("phases", "delay"), [(10, 8.28825691448723), (30, 2227.95839790704), (65, 72604283.4263928)]
)
def test_the_mean_delay_of_one_burst(phases, delay):
    for result in both_ways(one_burst(phases), 3.0):
        by_arrivals = (result.seen_by_arrivals.mean() + 1) / 3
        assert_allclose([result.mean_delay, result.delay_moment(1), by_arrivals], delay, 1e-12)


@pytest.mark.parametrize("service_rate", [1.25, 3.0, 4.5])
def test_the_delay_grows_by_theta_gamma_squared(service_rate):
    shorter, longer = (queues.map_map_1(one_burst(phases), service_rate).mean_delay for phases in (64, 65))
    assert_allclose(longer / shorter, 0.5 * 0.5 ** (-2 / 1.4), 1e-5)


def test_the_delay_converges_above_the_blow_up_point():
    shorter, longer = (queues.map_map_1(one_burst(phases), 6.0).mean_delay for phases in (64, 65))
    assert_allclose(longer, shorter, 1e-5)


@pytest.mark.parametrize("service_rate", [3.0, 6.0])
def test_tails_over_fifteen_orders_of_magnitude(service_rate):
    arrivals = one_burst(5, theta=1e-5)
    exact = LongMapM1(arrivals, service_rate)
    times = [1e-9, 1.0, 1e3, 1e8, 1e14, 1e16] if service_rate < 5 else [1e-9, 1.0, 500.0]
    levels = [1, 100, 10**6, 10**14, 10**16] if service_rate < 5 else [1, 100, 3000]
    cdf, sf = np.transpose([exact.delay_tails(t) for t in times])
    for result in both_ways(arrivals, service_rate):
        assert_allclose(result.delay_cdf(times), cdf, 1e-12)
        assert_allclose(result.delay_sf(times), sf, 1e-11)
        assert_allclose(result.delay_moment(3), exact.delay_moment(3), 1e-12)
        assert_allclose(
            result.overflow_probability(levels), [exact.overflow_probability(n) for n in levels], 1e-11
        )


def test_arrivals_that_almost_never_find_a_short_queue():
    arrivals = queues.mmpp([[-1e-20, 1e-20], [1e-10, -1e-10]], [0.0, 1e9])
    exact, levels = LongMapM1(arrivals, 1.0), [0, 1, 1000, 10**12]
    for result in both_ways(arrivals, 1.0):
        assert_allclose(result.seen_by_arrivals.cdf(levels), [exact.seen_cdf(n) for n in levels], 1e-12)
        assert_allclose(result.delay_cdf(10.0), exact.delay_tails(10.0)[0], 1e-12)


@pytest.mark.parametrize(("service_rate", "capacity"), [(3.0, 30), (400.0, 100)])
def test_loss_keeps_its_relative_accuracy(service_rate, capacity):
    arrivals = one_burst(5, theta=1e-5)
    exact = BruteForceQueue.map_map_1(arrivals, queues.poisson(service_rate), capacity)
    for result in both_ways(arrivals, service_rate, capacity):
        assert_allclose(result.loss_probability, exact.seen[-1], 1e-12)


def test_power_tailed_service_in_a_finite_buffer():
    service = queues.truncated_power_tail(3, 1.4, theta=1e-9)
    result, server = queues.map_map_1(0.5, service, 3), service.renewal_process()
    # Poisson arrivals see time averages.
    found = result.queue_length.vector(range(3)).ravel()
    start = mpmath.matrix(found.tolist()).T / mpmath.fsum(found)
    exits = np.kron(np.eye(3, 1), server.D1)
    tagged = long_generator(np.kron(np.eye(3, k=-1), server.D1), exits)
    times = [1e-8, 2.0, 1e6, 1e13, 1e15]
    sf = [float(mpmath.fsum(start * mpmath.expm(tagged * t))) for t in times]
    assert_allclose(result.delay_sf(times), sf, 1e-12)
    assert_allclose(result.delay_moment(2), float(2 * mpmath.fsum(start * tagged**-2)), 1e-12)
    assert_allclose(result.delay_moment(1), result.mean_delay, 1e-12)


def test_three_forms_of_the_delay_agree_on_a_stiff_channel():
    channel = np.array([[-1e-12, 1e-12], [1e-9, -1e-9]])
    source = np.array([[-1.0, 1.0], [3.0, -3.0]])
    pair = queues.mmpp(source, [0.2, 1.0]), queues.mmpp(channel, [2.0, 0.1])
    generator = np.kron(source, np.eye(2)) + np.kron(np.eye(2), channel)
    by_age = queues.map_map_1(*pair, idle="running")
    by_levels = queues.modulated_queue(generator, [0.2, 0.2, 1.0, 1.0], [2.0, 0.1, 2.0, 0.1])
    times = [1e-5, 1.0, 1e5, 1e9, 1e11]
    assert_allclose(by_age.delay_sf(times), by_levels.delay_sf(times), 1e-11)
    assert_allclose(by_age.delay_moment(3), by_levels.delay_moment(3), 1e-12)
    assert_allclose([by_age.delay_moment(1), by_levels.delay_moment(1)], by_age.mean_delay, 1e-12)


@pytest.mark.parametrize("process", [one_burst(4, theta=1e-6), queues.erlang(3).renewal_process()], ids=str)
def test_autocorrelation_and_variance_time(process):
    k = process.phases
    d0, d1, ones = (
        long_generator(process.D0, process.D1),
        mpmath.matrix(process.D1.tolist()),
        mpmath.ones(k, 1),
    )
    pi = long_stationary(d0 + d1)
    rate, times = (pi * d1 * ones)[0], -(d0**-1)
    after = pi * d1 / rate
    variance = 2 * (after * times**2 * ones)[0] - rate**-2
    lags = [1, 2, 77, 10**6, 10**13]
    exact = [((after * times * (times * d1) ** n * times * ones)[0] - rate**-2) / variance for n in lags]
    assert_allclose(process.autocorrelation([0, *lags]), [1, *map(float, exact)], 1e-11, 1e-17)

    deviation, windows = (ones * pi - d0 - d1) ** -1, [0.0, 1e-7, 0.9, 1234.5, 1e9, 1e14, 1e22]
    exact = [
        (rate - 2 * rate**2 + 2 * (pi * d1 * deviation * d1 * ones)[0]) * t
        - 2 * (pi * d1 * (mpmath.eye(k) - mpmath.expm((d0 + d1) * t)) * deviation**2 * d1 * ones)[0]
        for t in windows
    ]
    assert_allclose(process.variance_time(windows), list(map(float, exact)), 1e-12)


def stiff_map(rate, rng):
    phases = rng.integers(1, 5)
    moves, events = 10 ** rng.uniform(-14, 0, (2, phases, phases)) * (
        1 - np.eye(phases),
        np.ones((phases, phases)),
    )
    unit = rate / queues.MAP(moves - np.diag((moves + events).sum(1)), events).rate
    return queues.MAP(unit * (moves - np.diag((moves + events).sum(1))), unit * events)


@given(
    st.sampled_from([1e-6, 0.5, 0.99]),
    st.sampled_from([None, 7]),
    st.sampled_from(["frozen", "running"]),
    st.integers(0, 2**20),
)
def test_the_tail_of_the_delay_integrates_to_littles_law(load, capacity, idle, seed):
    rng = np.random.default_rng(seed)
    result = queues.map_map_1(stiff_map(load, rng), stiff_map(1.0, rng), capacity, idle=idle)
    # On a logarithmic scale the trapezoidal rule is exact to rounding.
    times = result.mean_delay * np.exp(np.arange(-200, 300) / 5)
    assert_allclose(result.delay_sf(times) @ times / 5, result.mean_delay, 1e-11)
