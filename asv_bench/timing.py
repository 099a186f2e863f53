"""Time programs side by side, so that a noisy machine slows all of them alike."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from asv_bench.benchmarks.workloads import WRONG, Program

_SAMPLE_SECONDS = 0.002
_LEAST_ROUNDS = 3
# A comparison has many rows to get through, so it takes one round fewer where a round is this long.
_SLOW_ROUND_SECONDS = 1.0
_HOPELESS = 2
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


def race(
    programs: Mapping[str, Program], seconds: float = 0.5, rivals: Collection[str] = ()
) -> dict[str, Measurement]:
    """The best of many short, interleaved samples of each program.

    Of the programs named as `rivals` only the fastest accurate one matters, so hopeless ones retire early.
    """
    found = {}
    for name, program in programs.items():
        # The first call may compile, so it is judged and not timed.
        found[name] = Measurement(math.inf, program.error(program.run()))
    running, deadline = dict(programs), math.inf
    for rounds in itertools.count(1):
        for name, program in running.items():
            best = found[name]
            if best.seconds < _SHORT_SECONDS and not program.own_seconds:
                program.run()
            best.seconds = min(best.seconds, sample(program, calls_per_sample(program, best.seconds)))
        deadline = min(deadline, time.perf_counter() + seconds)
        slow = bool(rivals) and sum(found[name].seconds for name in running) > _SLOW_ROUND_SECONDS
        if rounds >= _LEAST_ROUNDS - slow and time.perf_counter() >= deadline:
            break
        lead = min((found[name].seconds for name in rivals if found[name].error < WRONG), default=math.inf)
        for name in rivals:
            if found[name].seconds > max(_HOPELESS * lead, _SHORT_SECONDS):
                running.pop(name, None)
    return found
