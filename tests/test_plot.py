import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import fastgnet as fg

EXAMPLE = fg.examples.convex(5)


@pytest.fixture
def ax():
    """The caller's own axis, which must also survive being drawn."""
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_each_trace(ax):
    results = [fg.solve(*EXAMPLE, method=method, trace=True) for method in ("fourneau", "newton")]
    assert fg.plot.convergence(results, ax=ax) is ax
    fg.plot.convergence({"QBD": fg.qbd.solve(*fg.examples.qbd_uniform(4), trace=True)}, ax=ax)
    assert (legend(ax), ax.get_yscale()) == (["fourneau", "newton", "QBD"], "log")
    assert ax.lines[0].get_ydata() == pytest.approx(results[0].trace, abs=1e-16)
    assert all((line.get_ydata() > 0).all() for line in ax.lines)


def test_utilization_puts_the_bottleneck_first(ax):
    state = fg.solve(2.0, np.zeros((4, 4)), 0.0, [0.5, 3.0, 1.0, 0.0])
    fg.plot.utilization(state, names=["a", r"$\b$", "c", "d"], top=3, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [1.5, 0.5, 0.25]
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == ["c", "a"]
    assert ax.patches[0].get_facecolor() != ax.patches[1].get_facecolor() == ax.patches[2].get_facecolor()


def test_a_batch_shows_means_in_the_order_of_peaks(ax):
    fg.plot.utilization([[0.5, 0.0], [0.5, 0.8]], ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [0.4, 0.5]


def test_an_infinite_load_is_drawn(ax):
    fg.plot.utilization([np.inf, 0.5], ax=ax)
    assert 1 < ax.patches[0].get_width() < ax.get_xlim()[1]


@pytest.mark.parametrize("log_x", [False, True])
def test_the_tail_of_mm1_is_geometric(log_x, ax):
    fg.plot.tail({"M/M/1": fg.qbd.stationary(1.0, -1.999, 0.999)}, smallest=1e-30, log_x=log_x, ax=ax)
    levels, beyond = ax.lines[0].get_data()
    assert beyond == pytest.approx(0.999 ** (levels + 1), rel=1e-7, abs=0)
    assert 0.999e-30 < beyond[-1] <= 1e-30
    assert legend(ax) == ["M/M/1"]


def test_the_delay_of_mm1_is_exponential(ax):
    fg.plot.tail(fg.queues.map_map_1(1.0, 3.0), delay=True, ax=ax)
    times, beyond = ax.lines[0].get_data()
    assert beyond == pytest.approx(np.exp(-2 * times), rel=1e-9, abs=0)


@pytest.mark.parametrize("capacity", [0, 3])
def test_a_finite_tail_ends(capacity, ax):
    fg.plot.tail(fg.qbd.stationary(2, -3, 1, capacity=capacity), ax=ax)
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == capacity


def test_without_an_axis_there_is_a_new_figure():
    pyplot.switch_backend("agg")
    first, second = fg.plot.utilization([0.5]), fg.plot.utilization(0.5)
    assert first.figure is not second.figure
    pyplot.close("all")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: fg.plot.convergence(fg.solve(*EXAMPLE)), "trace=True"),
        (lambda: fg.plot.convergence(fg.solve(*EXAMPLE[:3], np.ones((2, 5)), trace=True)), "batch"),
        (lambda: fg.plot.convergence([]), "nothing to draw"),
        (lambda: fg.plot.utilization([0.5, np.nan]), "a load is a number"),
        (lambda: fg.plot.utilization([0.5], names=["a", "b"]), "2 names"),
        (lambda: fg.plot.utilization([0.5], ax=Figure()), "one Matplotlib axis"),
        (lambda: fg.plot.utilization(fg.overflow.solve(1, 1, [[0.0]])), "rates / mu"),
        (lambda: fg.plot.tail(fg.qbd.solve(2, -3, 1)), "has no tail"),
        (lambda: fg.plot.tail(fg.qbd.stationary(2, -3, 1), delay=True), "has no delay"),
        (lambda: fg.plot.tail(fg.qbd.stationary(2, -3, 1), smallest=0.0), "smallest"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(draw, message):
    before = pyplot.get_fignums()
    with pytest.raises(fg.InvalidModelError, match=message):
        draw()
    assert pyplot.get_fignums() == before
