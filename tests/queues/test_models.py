"""The models of the three papers."""

import itertools
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fastgnet import queues
from tests.reference.queues import BruteForceQueue, simulate_gprs

BURST = queues.PhaseType([0.5, 0.3, 0.2], [[-2, 1, 0.5], [0, -1, 0.25], [0.1, 0, -0.3]])


def test_the_on_off_buffer():
    on = np.arange(6.0)
    moves = np.diag(0.25 * (5 - on[:-1]), 1) + np.diag(0.5 * on[1:], -1)
    sources = queues.on_off_sources(5, 1.5, 2.0, 4.0)
    assert_allclose(sources.stationary, stats.binom(5, 1 / 3).pmf(on), 1e-13)
    for capacity in (8, None):
        exact = BruteForceQueue.modulated(moves, 1.5 * on, np.full(6, 6.0), capacity or 90)
        assert_allclose(
            queues.map_map_1(sources, 6.0, capacity).queue_length.vector(range(9)), exact.vectors[:9], 1e-11
        )


@pytest.mark.parametrize("unit", [1.0, 1e-100])
@pytest.mark.parametrize("service", [queues.exponential(4.0), queues.erlang(2, mean=0.25)], ids=str)
def test_so_many_sources_that_some_phases_underflow(service, unit):
    sources = queues.on_off_sources(170, unit, 1 / unit, 99 / unit)
    service = queues.PhaseType(service.alpha, unit * service.T)
    result, finite = (queues.map_map_1(sources, service, capacity) for capacity in (None, 1500))
    levels, times = [1, 10, 300], np.array([0.1, 30.0]) / unit
    assert_allclose([result.mean_delay, result.delay_moment(1)], finite.mean_delay, 1e-13)
    assert_allclose(result.overflow_probability(levels), finite.overflow_probability(levels), 1e-12)
    assert_allclose(result.delay_sf(times), finite.delay_sf(times), 1e-12)


def labelled_bursts(sources, lines, starts, backoff):
    """N-Burst with a list of the phases of the active bursts in their order, and a count of those waiting."""
    states = [(phases, 0) for n in range(lines + 1) for phases in itertools.product(range(3), repeat=n)]
    states += [
        (phases, w) for phases, _ in states if len(phases) == lines for w in range(1, sources - lines + 1)
    ]
    moves, rates = np.zeros((len(states),) * 2), np.zeros(len(states))
    for at, (phases, waiting) in enumerate(states):
        row, idle = moves[at], sources - len(phases) - waiting
        start = (idle if starts == "independent" else idle > 0) / 7.0
        if len(phases) < lines:
            for new in range(3):
                row[states.index(((*phases, new), 0))] += start * BURST.alpha[new]
        elif idle:
            row[states.index((phases, waiting + 1))] += start
        for line, old in enumerate(phases):
            speed, rest = backoff[len(phases) - 1][old], phases[:line] + phases[line + 1 :]
            rates[at] += 2.0 * speed
            for new in range(3):
                row[states.index(((*rest, new), waiting))] += speed * BURST.T[old, new] * (new != old)
                after = ((*rest, new), waiting - 1) if waiting else (rest, 0)
                row[states.index(after)] += speed * BURST.exit_rates[old] * BURST.alpha[new]
    return queues.mmpp(moves - np.diag(moves.sum(1)), rates)


@pytest.mark.parametrize("starts", ["independent", "poisson"])
@pytest.mark.parametrize(("sources", "lines"), [(1, 1), (3, 1), (2, 2), (4, 2), (4, 3)])
def test_n_burst_against_labelled_bursts(sources, lines, starts):
    backoff = np.array([[1.0, 1.0, 0.9], [0.8, 1.0, 0.6], [0.5, 1.0, 0.4]])[:lines]
    ours = queues.n_burst(sources, 2.0, BURST, 7.0, lines=lines, starts=starts, backoff=backoff)
    theirs = labelled_bursts(sources, lines, starts, backoff)
    assert ours.phases == math.comb(lines + 3, 3) + (sources - lines) * math.comb(lines + 2, 2)
    assert_allclose(ours.variance_time([1, 50]), theirs.variance_time([1, 50]), 1e-12)
    assert_allclose(*(queues.map_map_1(both, 3.0).delay_moment(2) for both in (ours, theirs)), 1e-11)


def test_the_blow_up_points_of_the_paper():
    tail = queues.truncated_power_tail(30, 1.4, mean=2.0)
    assert_allclose(queues.blow_up_points(2, 5.0, tail, 18.0), [1, 5.5, 10], 1e-13)
    assert_allclose(queues.blow_up_points(2, 5.0, tail, 18.0, lines=1)[1:], [5], 1e-13)
    # This offered traffic solves (6.2) for a mean rate of 1.
    offered = (math.sqrt(0.64 + 0.72) - 0.8) / 1.8
    points = queues.blow_up_points(2, 5.0, tail, 2 / offered, starts="poisson")
    assert_allclose(points[[0, 2]], [1, 10], 1e-13)
    assert round(points[1], 2) == 5.85


@pytest.mark.parametrize("options", [{"lines": 2, "backoff": [1, 0.7]}, {"backoff": [1, 0.8, 0.5, 0.45]}])
def test_blow_up_points_are_the_rates_while_bursts_last_very_long(options):
    points = queues.blow_up_points(4, 2.0, BURST, 7.0, **options)
    assert_allclose(points[0], queues.n_burst(4, 2.0, BURST, 7.0, **options).rate, 1e-13)
    # Add a rare, slow phase, and look at the states with one burst in it.
    local = np.pad(BURST.T, (0, 1))
    local[3, 3] = -1e-10
    mixed = queues.n_burst(4, 2.0, queues.PhaseType([*BURST.alpha, 1e-20], local), 7.0, **options)
    one = (mixed.stationary < 1e-8) & (mixed.stationary > 1e-17)
    assert_allclose(np.average(mixed.D1.diagonal()[one], weights=mixed.stationary[one]), points[1], 1e-8)


def test_the_gprs_cell_is_the_queue_of_the_paper():
    # The paper's order: free channels from 1 to 22, and within each the two arrival states.
    free = np.arange(1.0, 23)
    voice = (np.diag(22 - free[:-1], 1) + 0.3 * 21 * np.eye(22, k=-1)) / 36000
    moves = np.kron(voice, np.eye(2)) + np.kron(np.eye(22), [[0, 1e-5], [1e-6, 0]])
    rates = np.tile([0.02, 0.1], 22), np.repeat(free / 90.519, 2)
    paper = queues.modulated_queue(moves - np.diag(moves.sum(1)), *rates)
    for cell in (queues.gprs_cell(base_rate=0.02), queues.gprs_cell(paper.load)):
        assert_allclose([cell.mean_delay, cell.delay_moment(1)], paper.mean_delay, 1e-12)
        assert_allclose(cell.delay_moment(3), paper.delay_moment(3), 1e-11)
    assert_allclose(cell.delay_sf([10, 5000]), paper.delay_sf([10, 5000]), 1e-10)


def test_the_gprs_cell_against_a_simulation():
    # Calls and arrival states change faster than in Table 2, so that a short run sees many of each.
    model = {"switch_rates": (1e-2, 1e-3), "packet_time": 90.519, "channels": 22, "reserved": 1}
    model |= {"call_time": 600.0, "voice_load": 0.5}
    cell = queues.gprs_cell(base_rate=0.008, **model)
    delays = simulate_gprs(1_500_000, 1, rates=(0.008, 0.04), **model)
    batches = delays[len(delays) % 40 :].reshape(40, -1)
    for samples, exact in [
        (batches, cell.mean_delay),
        (batches <= 10, cell.delay_cdf(10)),
        (batches <= cell.delay_ppf(0.9), 0.9),
    ]:
        error = stats.sem(samples.mean(1))
        assert abs(samples.mean() - exact) < 4 * error < 0.06 * exact


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gprs_delay", "n_burst_delay"])
def test_the_examples_draw_their_figures(name, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "figure.png")])
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / f"{name}.py"))
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    delays = script["figure"].axes[0].lines[0].get_ydata()
    assert (np.diff(delays) > 0).all()
