"""Run workloads on request in another process, which may use another version of fastgnet."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from asv_bench.benchmarks.workloads import Program, all_workloads
from asv_bench.timing import calls_per_sample, sample

_CHECKOUT = Path(__file__).parent.parent


class ProbeError(Exception):
    """A workload raised an error, or its process died."""


class Probe:
    """This checkout's workloads on the fastgnet in `tree`."""

    def __init__(self, tree: Path) -> None:
        self._tree = tree
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Probe:
        return self

    def __exit__(self, *details: object) -> None:
        if self._process:
            with self._process:
                self._process.kill()
            self._process = None

    def _ask(self, request: str) -> Any:
        if self._process is None:
            path = os.pathsep.join(map(str, (self._tree, self._tree / "kernels", _CHECKOUT)))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._tree],
                env={**os.environ, "PYTHONPATH": path},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        assert self._process.stdout
        print(request, file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        if not line:
            code = self._process.wait()
            self.__exit__()
            raise ProbeError(f"its process ended with code {code}")
        answer = json.loads(line)
        if isinstance(answer, str):
            raise ProbeError(answer)
        return answer

    def load(self, workload: str) -> Program:
        """A stand-in for the workload, which takes one short sample of it at each run."""
        error = self._ask(workload)
        return Program(lambda: self._ask(""), lambda _: error, own_seconds=float)


def _processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _undisturbed_sample(program: Program, calls: int) -> float:
    """A long call never has a busy machine to itself, but its processor time leaves out the waiting.

    The clock is the smaller of the two only for a call on several threads.
    """
    start = _processor_seconds()
    seconds = sample(program, calls)
    return min(seconds, (_processor_seconds() - start) / calls or seconds)


def _serve(tree: Path) -> None:
    """Answer a workload's name with its error, and an empty line with a sample."""
    import fastgnet
    import fastgnet_kernels

    for package in (fastgnet, fastgnet_kernels):
        if tree not in Path(str(package.__file__)).parents[1:3]:
            raise SystemExit(f"{package.__file__} was imported instead of the package in {tree}")
    answers, sys.stdout = sys.stdout, sys.stderr
    workloads = {workload.name: workload for workload in all_workloads()}
    program, calls = Program(float, float), 1
    for line in sys.stdin:
        answer: float | str
        try:
            if line.strip():
                program = workloads[line.strip()].prepare()
                answer, calls = float(program.error(program.run())), 1
            else:
                answer = _undisturbed_sample(program, calls)
                calls = calls_per_sample(program, answer)
        except Exception as error:
            answer = f"{type(error).__name__}: {error}"
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
