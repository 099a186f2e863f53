"""Time programs side by side, so that a noisy machine slows all of them alike."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass

from asv_bench.benchmarks.workloads import Program

_SAMPLE_SECONDS = 0.002
_LEAST_ROUNDS = 3
# A shorter call is made once before each sample, or it would pay for the caches that the others emptied.
_SHORT_SECONDS = 0.05


@dataclass
class Measurement:
    seconds: float
    error: float


def sample(program: Program, calls: int) -> float:
    """The mean seconds of this many calls in a row."""
    run = program.run
    start = time.perf_counter()
    for _ in range(calls):
        result = run()
    elapsed = (time.perf_counter() - start) / calls
    return program.own_seconds(result) if program.own_seconds else elapsed


def calls_per_sample(program: Program, seconds_each: float) -> int:
    return 1 if program.own_seconds else max(1, round(_SAMPLE_SECONDS / seconds_each))


def race(programs: Mapping[str, Program], seconds: float = 0.5) -> dict[str, Measurement]:
    """The best of many short, interleaved samples of each program, after one call to warm it up."""
    errors = {name: program.error(program.run()) for name, program in programs.items()}
    best = {name: sample(program, 1) for name, program in programs.items()}
    deadline = time.perf_counter() + seconds
    rounds = 1
    while rounds < _LEAST_ROUNDS or time.perf_counter() < deadline:
        for name, program in programs.items():
            if best[name] < _SHORT_SECONDS and not program.own_seconds:
                program.run()
            best[name] = min(best[name], sample(program, calls_per_sample(program, best[name])))
        rounds += 1
    return {name: Measurement(best[name], errors[name]) for name in programs}
