"""Print fastgnet's speed beside its baselines: ``python -m asv_bench.compare [WORD ...]``."""

from __future__ import annotations

import argparse
import statistics

from threadpoolctl import threadpool_limits

from asv_bench.benchmarks.workloads import Row, all_rows
from asv_bench.timing import race

# A rival further off than this has not solved the problem, so its time does not count.
_WRONG = 1e-6


def compare(row: Row) -> None:
    ratios = []
    for contest in row.contests:
        programs = {"fastgnet": contest.ours.prepare(), **contest.rivals()}
        with threadpool_limits(1):
            times = race(programs)
        ours = times.pop("fastgnet")
        name = min(times, key=lambda rival: (not times[rival].error < _WRONG, times[rival].seconds))
        theirs = times[name]
        ratios.append(theirs.seconds / ours.seconds)
        print(
            f"  {contest.ours.name}: {ours.seconds * 1e6:,.2f} µs (error {ours.error:.0e}), "
            f"{name} {theirs.seconds * 1e6:,.2f} µs (error {theirs.error:.0e})"
        )
    speedup = min(ratios) if row.worst else statistics.geometric_mean(ratios)
    ratio = 1 / speedup if row.at_most else speedup
    met = ratio <= row.target if row.at_most else ratio >= row.target
    print(
        f"{row.title}, against {row.against}: {ratio:.2f}x, target {row.target:g}x{'' if met else '  MISS'}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="run only rows whose title or workload contains one of these"
    )
    words = parser.parse_args().words
    for row in all_rows():
        text = " ".join([row.title, *(contest.ours.name for contest in row.contests)])
        if not words or any(word in text for word in words):
            compare(row)


if __name__ == "__main__":
    main()
