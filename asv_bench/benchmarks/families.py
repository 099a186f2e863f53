"""The asv suite: five benchmarks for each solver family, over that family's workloads."""

from __future__ import annotations

import functools
import math
import time
import tracemalloc
from pathlib import Path
from typing import Any

# asv forks a process for every figure, and each inherits these slow imports.
import numba  # noqa: F401
import scipy.linalg  # noqa: F401

from .workloads import Program, Workload, chosen_workloads, full_profile
from .workloads._process import run_fresh

_WORKLOADS = {workload.name: workload for workload in chosen_workloads()}
# Below this an error is rounding, whose changes asv would list as regressions.
_ROUNDING = 1e-15
_DOES_NOT_APPLY = math.nan
_COMPILE = """
import sys
sys.path.append({folder!r})
from numba.core import event
from benchmarks.workloads import all_workloads
with event.install_listener("numba:compile", event.TimingListener()) as timer:
    for workload in all_workloads():
        if workload.name in {names!r} and not (program := workload.prepare()).own_seconds:
            program.run()
print(timer.duration if timer.done else 0.0)
"""


@functools.lru_cache(maxsize=1)
def _warmed_up(name: str) -> tuple[Program, Any]:
    """Kept, since asv repeats `setup` before every sample."""
    program = _WORKLOADS[name].prepare()
    return program, program.run()


def _in(unit: str) -> Any:
    def label(function: Any) -> Any:
        function.unit = unit
        return function

    return label


def _suites(family: str, workloads: list[Workload]) -> list[type]:
    class Calls:
        params = ([workload.name.partition(".")[2] for workload in workloads],)
        param_names = ("workload",)
        timeout = 600
        # With a `setup`, asv times single calls. The median of many is steady even at microseconds.
        repeat = (5, 1000, 1.0) if full_profile() else (3, 300, 0.2)
        rounds = 2 if full_profile() else 1
        warmup_time = 0.01
        # Fixed, so that editing this file does not discard the history.
        version = "1"
        reported = 0.0

        def setup(self, workload: str) -> None:
            self.program, self.result = _warmed_up(f"{family}.{workload}")
            self.timer = (lambda: self.reported) if self.program.own_seconds else time.perf_counter

        def time_call(self, workload: str) -> None:
            result = self.program.run()
            if self.program.own_seconds:
                self.reported += self.program.own_seconds(result)

        @_in("bytes")
        def track_peak_memory(self, workload: str) -> float:
            if self.program.own_seconds:
                return _DOES_NOT_APPLY
            # The process's own peak would show the imports and the compiler, not the call.
            tracemalloc.start()
            try:
                self.program.run()
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

        @_in("iterations")
        def track_iterations(self, workload: str) -> float:
            return float(self.program.iterations(self.result)) if self.program.iterations else _DOES_NOT_APPLY

        @_in("error")
        def track_error(self, workload: str) -> float:
            error = float(self.program.error(self.result))
            if not math.isfinite(error):
                raise ArithmeticError(f"the error of {family}.{workload} is {error}")
            return max(error, _ROUNDING)

    class Compilation:
        params = (["first workload", "every workload"][: 1 + full_profile()],)
        param_names = ("scope",)
        timeout = 1200
        version = "1"

        @_in("seconds")
        def track_compile_time(self, scope: str) -> float:
            names = [
                workload.name for workload in (workloads if scope == "every workload" else workloads[:1])
            ]
            code = _COMPILE.format(folder=str(Path(__file__).parent.parent), names=names)
            return run_fresh(code, empty_cache=True) or _DOES_NOT_APPLY

    for suite in (Calls, Compilation):
        for name, function in vars(suite).items():
            if name.startswith(("time_", "track_")):
                function.benchmark_name = f"{family}.{name}"
    return [Calls, Compilation]


# asv finds benchmarks among a module's globals.
for _family in dict.fromkeys(workload.family for workload in _WORKLOADS.values()):
    for _suite in _suites(
        _family, [workload for workload in _WORKLOADS.values() if workload.family == _family]
    ):
        globals()[f"{_family}_{_suite.__name__}"] = _suite
