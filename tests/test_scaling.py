"""Scaling studies. No test depends on how long anything takes."""

import argparse
import csv
import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import fastgnet as fg
from fastgnet._scaling import fits, report, study
from fastgnet._scaling.cases import CASES
from fastgnet._scaling.study import Point
from fastgnet.cli import _scaling

SIZES = [2**power for power in range(1, 11)]


def points_of(method, seconds, sizes=SIZES, iterations=7.0):
    return [Point(method, n, seconds(n), iterations, 8 * n * n, 1e-16, True) for n in sizes]


SWEEPS, NEWTON = points_of("sweeps", lambda n: 44e-9 * n**2), points_of("newton", lambda n: 1e-9 * n**3)


def test_exponents_see_past_the_fixed_cost_of_a_call():
    points = points_of("newton", lambda n: 1e-6 + 1e-9 * n**3)
    exponents = [fits.power_law(points, "newton", quantity).exponent for quantity in study.QUANTITIES]
    assert exponents == pytest.approx([3, 0, 2], abs=0.002)
    assert fits.power_law(NEWTON, "newton", "seconds") == pytest.approx((3, 1e-9, 64, 1024))
    assert fits.power_law(NEWTON[:2], "newton", "seconds").exponent == pytest.approx(3)
    assert fits.power_law(NEWTON[:1], "newton", "seconds") is None


@pytest.mark.parametrize("points", [SWEEPS + NEWTON, NEWTON[:7] + SWEEPS[::-1]])
def test_two_power_laws_cross_where_they_are_equal(points):
    assert fits.crossovers(points) == [(pytest.approx(44), pytest.approx(1e-9 * 44**3), "newton", "sweeps")]


def test_noise_makes_no_crossover():
    noisy = points_of("twin", lambda n: 1e-9 * n**3 * (1.03 if n in (4, 64) else 0.98))
    assert fits.crossovers(NEWTON + noisy) == []


def test_a_solve_that_failed_is_shown_but_not_fitted():
    points = SWEEPS + NEWTON[:-1] + [NEWTON[-1]._replace(seconds=1e-6, converged=False)]
    assert fits.power_law(points, "newton", "seconds").exponent == pytest.approx(3)
    text = report.as_text(points, "queues")
    assert "1.00 (7)*" in text
    assert text.endswith("Crossover points\nsweeps overtakes newton at 44 queues")


def test_the_picture_has_three_log_log_panels_with_exponents_and_crossovers():
    time, iterations, memory = report.draw(SWEEPS + NEWTON, "title", "queues").axes
    assert {scale for ax in (time, iterations, memory) for scale in (ax.get_xscale(), ax.get_yscale())} == {
        "log"
    }
    assert time.get_legend_handles_labels()[1] == ["sweeps, exponent 2.00", "newton, exponent 3.00"]
    assert [text.get_text() for text in time.texts] == ["44"]
    assert list(memory.lines[0].get_ydata()) == [8 * n * n for n in SIZES]


@pytest.mark.filterwarnings("error")
def test_a_method_without_iterations_can_be_drawn(tmp_path):
    report.write_plot(tmp_path / "plot.svg", points_of("direct", float, iterations=0.0), "title", "nodes")
    assert "<svg" in (tmp_path / "plot.svg").read_text()


@pytest.fixture
def scaling(tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    _scaling.add_arguments(parser)
    return lambda line: _scaling.run(parser.parse_args(["--seconds=0.001", *line.split()]))


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_study_writes_what_the_solver_reports(scaling, capsys):
    assert scaling("C --sizes 16:64 5,16 --methods fourneau,newton_z fourneau --seeds 2") == 0
    rows = read("scaling-C.csv")
    assert [(int(row["size"]), row["method"]) for row in rows] == [
        (size, method) for size in (5, 16, 32, 64) for method in ("fourneau", "newton_z")
    ]
    for row in rows:
        models = [fg.examples.convex_case("C", int(row["size"]), seed=seed) for seed in (0, 1)]
        steps = [fg.solve(*model, method=row["method"]).iterations for model in models]
        assert (float(row["iterations"]), row["converged"]) == (np.mean(steps), "True")
        assert float(row["seconds"]) > 0
    # Newton's method holds two matrices, and Fourneau's none.
    assert int(rows[-2]["peak_bytes"]) < 8 * 64**2 < int(rows[-1]["peak_bytes"]) / 2
    assert sum(row["fit"] == "exponent" for row in read("scaling-C-fits.csv")) == 6
    assert imread("scaling-C.png").std() > 0
    assert "Exponents" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_family_runs_with_its_default_methods(name):
    family = CASES[name]
    for batch in (None, 3):
        points = study.measure(family, family.span[0], family.methods, seeds=1, batch=batch, seconds=0)
        assert [(point.method, point.converged) for point in points] == [(m, True) for m in family.methods]
        assert max(point.residual for point in points) < 1e-12


def test_a_method_that_does_not_converge_is_recorded(monkeypatch):
    solve = fg.gnetwork.solve
    monkeypatch.setattr(fg.gnetwork, "solve", lambda *model, **options: solve(*model, max_iter=3, **options))
    (point,) = study.measure(CASES["C"], 8, ["fourneau"], seeds=1, batch=None, seconds=0)
    assert (point.converged, point.iterations) == (False, 3)


def test_a_slow_method_is_dropped_and_an_interrupted_study_keeps_its_sizes(scaling, monkeypatch, capsys):
    def measure(family, size, methods, **options):
        if size == 16:
            raise KeyboardInterrupt
        return [Point(method, size, size if method == "slow" else 0.1, 1, 1, 0, True) for method in methods]

    monkeypatch.setattr(study, "measure", measure)
    with pytest.raises(KeyboardInterrupt):
        scaling("A --sizes 2:16 --methods slow fast --limit 3 -o out.csv")
    assert [row["size"] + row["method"] for row in read("out.csv")] == [
        "2slow",
        "2fast",
        "4slow",
        "4fast",
        "8fast",
    ]
    assert "slow stops at 4 queues" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        *("D", "A --seeds 0", "A --limit nan", "A --plot a.gif", "A -o a.png"),
        *(f"A --sizes {sizes}" for sizes in ("0", "ten", "2.5", "8:4", "2:8:1", "2:8:3:4", ",")),
    ],
)
def test_a_bad_command_line_is_refused(line, scaling):
    with pytest.raises(SystemExit, match="2"):
        scaling(line)


def test_mistakes_are_found_before_anything_is_written(scaling, tmp_path):
    with pytest.raises(fg.InvalidModelError, match="Did you mean 'fourneau'"):
        scaling("A --methods forneau")
    with pytest.raises(FileNotFoundError, match="absent"):
        scaling("A --plot absent/plot.png")
    assert not list(tmp_path.iterdir())


def test_without_matplotlib_only_a_plot_that_was_asked_for_is_an_error(
    scaling, monkeypatch, capsys, tmp_path
):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "matplotlib" else find(name)
    )
    with pytest.raises(ModuleNotFoundError, match="Matplotlib"):
        scaling("A --plot plot.png")
    assert scaling("A --sizes 4 --methods fourneau") == 0
    assert "needs Matplotlib" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scaling-A-fits.csv", "scaling-A.csv"]


def test_the_command_line_loads_nothing_heavy():
    code = "import sys, fastgnet.cli._scaling; print(*{'numpy', 'numba', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
