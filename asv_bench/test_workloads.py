"""The pytest-benchmark suite. With --benchmark-disable it runs each benchmark and each rival once."""

from __future__ import annotations

from typing import Any

import pytest

from asv_bench.benchmarks import families
from asv_bench.benchmarks.workloads import WRONG, Row, Workload, all_rows, chosen_workloads


@pytest.mark.parametrize("workload", chosen_workloads(), ids=lambda workload: workload.name)
def test_workload(workload: Workload, benchmark: Any) -> None:
    program = workload.prepare()
    benchmark.group = workload.family
    if not benchmark.disabled:
        program.run()  # compiles
    result = benchmark(program.run)
    error = benchmark.extra_info["error"] = float(program.error(result))
    assert error < workload.tolerance
    if program.iterations:
        iterations = benchmark.extra_info["iterations"] = float(program.iterations(result))
        assert iterations >= 0


@pytest.mark.parametrize(
    "quick", [each for each in chosen_workloads() if each.quick], ids=lambda each: each.name
)
def test_asv_class(quick: Workload) -> None:
    family, _, workload = quick.name.partition(".")
    suite = getattr(families, f"{family}_Calls")()
    suite.setup(workload)
    start = suite.timer()
    suite.time_call(workload)
    assert suite.timer() > start
    error = float(suite.program.error(suite.result))
    assert suite.track_error(workload) == pytest.approx(error, rel=1e-6, abs=1e-15)
    assert suite.track_error(workload) < quick.tolerance
    assert (suite.track_iterations(workload) >= 0) == bool(suite.program.iterations)
    assert (suite.track_peak_memory(workload) > 0) != bool(suite.program.own_seconds)


# The warnings of other people's programs are not ours to mend.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("row", all_rows(), ids=lambda row: f"{row.title}, against {row.against}")
def test_rivals(row: Row) -> None:
    """The first contest of a row stands for all. In a grid, the quick cells do."""
    contests = [contest for contest in row.contests if contest.ours.quick] if row.floor else row.contests[:1]
    try:
        fields = [contest.rivals() for contest in contests]
    except ModuleNotFoundError as error:
        if "." in (error.name or ""):
            raise
        pytest.skip(f"a rival is not installed: {error}")
    for rivals in fields:
        errors = [rival.error(rival.run()) for rival in rivals.values()]
        assert any(error < WRONG for error in errors), errors
