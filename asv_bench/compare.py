"""Print fastgnet's speed beside its baselines: ``python -m asv_bench.compare [WORD ...]``."""

from __future__ import annotations

import argparse
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from asv_bench.benchmarks.workloads import Contest, Row, all_rows
from asv_bench.figures import WRONG, Figure, Outcome, Table
from asv_bench.machine import Machine, measure_machine
from asv_bench.report import duration, render, write_between_markers
from asv_bench.timing import race

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
SAVED = Path(__file__).parent / "figures"
# The page's tables, by the NUMBA_CPU_NAME of their run.
_BUILDS = {"": "native", "haswell": "avx2"}
_FAILED = "it failed with"


def _hold(contest: Contest, machine: Machine, seconds: float) -> Outcome:
    program = contest.ours.prepare()
    programs = {"fastgnet": program, **contest.rivals()}
    with threadpool_limits(1):
        times = race(programs, seconds)
    ours = times.pop("fastgnet")
    name = min(times, key=lambda rival: (not times[rival].error < WRONG, times[rival].seconds))
    theirs = times[name]
    print(
        f"  {contest.ours.name}: {duration(ours.seconds)} (error {ours.error:.0e}), "
        f"{name} {duration(theirs.seconds)} (error {theirs.error:.0e})",
        file=sys.stderr,
    )
    figures = ours.seconds, float(ours.error), name, theirs.seconds, float(theirs.error)
    return Outcome(contest.ours.name, *figures, *machine.limit(program))


def compare(row: Row, machine: Machine, seconds: float = 0.5) -> Figure:
    """One row's failure is recorded in its figure, so that it does not cost the rest of a long run."""
    figure = Figure(row.title, row.against, row.target, row.at_most, row.worst)
    try:
        figure.outcomes = [_hold(contest, machine, seconds) for contest in row.contests]
    except ImportError as error:
        figure.trouble = f"a package cannot be imported ({error})"
    except Exception as error:
        traceback.print_exc()
        figure.trouble = f"{_FAILED} {type(error).__name__} ({error})"
    return figure


def _matches(row: Row, words: Sequence[str]) -> bool:
    text = " ".join([row.title, row.against, *(contest.ours.name for contest in row.contests)])
    return not words or any(word in text for word in words)


def _earlier_figures(path: Path, machine: Machine) -> list[Figure]:
    if not path.exists():
        raise SystemExit(f"{path} does not exist yet: measure every row first")
    saved = Table.load(path)
    if saved.machine.description != machine.description:
        raise SystemExit(
            f"the saved rows come from another machine, so measure every row:\n"
            f"  saved: {saved.machine.description}\n  here:  {machine.description}"
        )
    return saved.figures


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only rows whose names contain one of these")
    parser.add_argument("--seconds", type=float, default=0.5, help="the least time to sample each contest")
    parser.add_argument("--write", action="store_true", help="save the rows and put the table in the docs")
    options = parser.parse_args(argv)
    rows = [row for row in all_rows() if _matches(row, options.words)]
    build = _BUILDS.get(os.environ.get("NUMBA_CPU_NAME", ""), "")
    if not rows:
        parser.error(f"no row contains {' or '.join(map(repr, options.words))}")
    if options.write and not build:
        parser.error("the docs have no table for this NUMBA_CPU_NAME")

    machine, path = measure_machine(), SAVED / f"{build}.json"
    measured = Table(machine)
    kept = Table(machine, _earlier_figures(path, machine) if options.write and options.words else [])
    for row in rows:
        print(f"{row.title}, against {row.against}", file=sys.stderr)
        figure = compare(row, machine, options.seconds)
        measured.put(figure)
        kept.put(figure)
    print(render(measured))
    if options.write:
        kept.save(path)
        write_between_markers(PAGE, build, render(kept))
    # Speed is for people to judge; a wrong answer or a crash is a failure.
    return int(any(f.verdict[0] == "INACCURATE" or f.trouble.startswith(_FAILED) for f in measured.figures))


if __name__ == "__main__":
    sys.exit(main())
