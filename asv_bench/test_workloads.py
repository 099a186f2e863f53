"""The pytest-benchmark suite. With --benchmark-disable it runs each benchmark and each rival once."""

from __future__ import annotations

import math
from typing import Any

import pytest

from asv_bench.benchmarks import families
from asv_bench.benchmarks.workloads import Row, Workload, all_rows, chosen_workloads
from asv_bench.figures import WRONG

# The comparison sets each of these beside a rival that solves the problem to full accuracy.
_CONTESTED = {contest.ours.name for row in all_rows() for contest in row.contests}


@pytest.mark.parametrize("workload", chosen_workloads(), ids=lambda workload: workload.name)
def test_workload(workload: Workload, benchmark: Any) -> None:
    program = workload.prepare()
    benchmark.group = workload.family
    if not benchmark.disabled:
        program.run()  # compiles
    result = benchmark(program.run)
    error = benchmark.extra_info["error"] = float(program.error(result))
    assert error < (WRONG if workload.name in _CONTESTED else math.inf)
    if program.iterations:
        iterations = benchmark.extra_info["iterations"] = float(program.iterations(result))
        assert iterations >= 0


@pytest.mark.parametrize("name", [workload.name for workload in chosen_workloads() if workload.quick])
def test_asv_class(name: str) -> None:
    family, _, workload = name.partition(".")
    suite = getattr(families, f"{family}_Calls")()
    suite.setup(workload)
    start = suite.timer()
    suite.time_call(workload)
    assert suite.timer() > start
    assert suite.track_error(workload) > 0
    assert (suite.track_iterations(workload) >= 0) == bool(suite.program.iterations)
    assert (suite.track_peak_memory(workload) > 0) != bool(suite.program.own_seconds)


# The warnings of other people's programs are not ours to mend.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("row", all_rows(), ids=lambda row: f"{row.title}, against {row.against}")
def test_rivals(row: Row) -> None:
    """The contests of a row differ only in their input, so the first stands for all."""
    try:
        rivals = row.contests[0].rivals()
    except ModuleNotFoundError as error:
        if "." in (error.name or ""):
            raise
        pytest.skip(f"a rival is not installed: {error}")
    errors = [rival.error(rival.run()) for rival in rivals.values()]
    assert any(error < WRONG for error in errors), errors
