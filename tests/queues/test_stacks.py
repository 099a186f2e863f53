"""A stack of modulated queues gives what its members give one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastgnet as fg
from fastgnet import queues

GENERATOR = np.array([[-1.0, 0.7, 0.3], [0.5, -0.5, 0.0], [2.0, 1.0, -3.0]])
QUESTIONS = [
    *(
        lambda queue, name=name: getattr(queue, name)
        for name in ("mean_delay", "utilization", "throughput", "arrival_rate", "load", "loss_probability")
    ),
    lambda queue: queue.queue_length.var(),
    lambda queue: queue.queue_length.sf(3),
    lambda queue: queue.seen_by_arrivals.mean(),
    lambda queue: queue.seen_by_arrivals.ppf(0.9),
    lambda queue: queue.overflow_probability(4),
    lambda queue: queue.delay_moment(2),
    lambda queue: queue.delay_sf(1.5),
    lambda queue: queue.delay_ppf(0.9),
]


@pytest.mark.parametrize("capacity", [None, 6])
def test_members_are_as_on_their_own(capacity):
    generators = np.array([0.1, 3.0])[:, None, None, None] * GENERATOR
    arrivals = np.linspace(0.1, 0.9, 5)[:, None] * [1, 0, 3]
    stack = queues.modulated_queue(generators, arrivals, [2, 1, 2], capacity, workers=2)
    alone = [
        [queues.modulated_queue(g[0], rates, [2, 1, 2], capacity) for rates in arrivals] for g in generators
    ]
    for question in QUESTIONS:
        assert_allclose(
            question(stack), [[question(one) for one in row] for row in alone], 1e-12, strict=True
        )
    times = np.array([0.5, 2.0, 4.0])
    assert_allclose(stack.delay_cdf(times[:, None, None])[:, 1, 2], alone[1][2].delay_cdf(times), 1e-13)
    with pytest.raises(fg.InvalidModelError, match="broadcast"):
        stack.delay_sf(times)


def test_an_unstable_member_is_named_or_flagged():
    arrivals = np.array([[0.5], [3.0], [0.0], [1.5]])
    with pytest.raises(fg.UnstableError, match="queue in batch member 1 is overloaded") as caught:
        queues.modulated_queue(GENERATOR, arrivals, 2.0)
    assert_allclose(caught.value.load, 1.5)
    stack = queues.modulated_queue(GENERATOR, arrivals, 2.0, throw=False)
    assert stack.converged.tolist() == [True, False, True, True]
    assert_allclose(stack.load, [0.25, 1.5, 0, 0.75], 1e-14)
    assert_allclose(stack.queue_length.mean(), [1 / 3, np.nan, 0, 3], 1e-13)
    assert_allclose(stack.mean_delay, [2 / 3, np.nan, np.nan, 2], 1e-13)
    assert_allclose(stack.delay_sf(1), np.exp([-1.5, np.nan, np.nan, -0.5]), 1e-13)
    assert_allclose(stack.overflow_probability(2), [1 / 16, np.nan, np.nan, 9 / 16], 1e-13)
    with pytest.raises(fg.InvalidModelError, match=r"no customer .* in batch member 1"):
        _ = queues.modulated_queue(GENERATOR, arrivals[::2], 2.0).mean_delay
    lone = queues.modulated_queue(GENERATOR, 3.0, 2.0, throw=False)
    assert not lone.converged
    assert np.isnan(
        [lone.mean_delay, lone.delay_sf(1), lone.queue_length.pmf(0), lone.overflow_probability(1)]
    ).all()


def test_a_member_with_phases_too_rare_for_float64():
    def environment(rate):
        moves = rate * np.eye(12, k=1) + np.eye(12, k=-1)
        return moves - np.diag(moves.sum(1))

    stack = queues.modulated_queue([environment(1.0), environment(1e-40)], 0.999999, 1.0)
    assert_allclose(stack.mean_delay, 1e6, 1e-9)


def test_a_lone_row_or_column_is_a_vector():
    wanted = queues.modulated_queue(GENERATOR, [1, 0, 2], 3).mean_delay
    for rates in ([[1, 0, 2]], [[1], [0], [2]]):
        assert queues.modulated_queue(GENERATOR, rates, 3).mean_delay == wanted


@pytest.mark.parametrize(
    ("generator", "arrivals", "message"),
    [
        ([GENERATOR, GENERATOR + np.eye(3)], 0.1, "in batch member 1"),
        (GENERATOR, [[1, 1, 1], [1, -1, 1]], r"arrival_rates\[1, 1\] = -1.0 in batch member 1"),
        (GENERATOR, np.ones((4, 2)), "each of 3 phases"),
        ([GENERATOR] * 2, np.ones((4, 3)), "broadcast"),
        ([GENERATOR, 0 * GENERATOR], 0.1, "not unique.* in batch member 1"),
    ],
)
def test_bad_members_are_named(generator, arrivals, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        queues.modulated_queue(generator, arrivals, 2.0, throw=False)
