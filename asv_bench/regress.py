"""Fail if the checkout, with its uncommitted changes, is slower or less accurate than a commit."""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from asv_bench.benchmarks.workloads import chosen_workloads
from asv_bench.probe import Probe, ProbeError
from asv_bench.report import aligned, duration
from asv_bench.timing import Measurement, race

CHECKOUT = Path(__file__).parent.parent
# Where memory happens to lie biases a whole process, so each trial starts new ones. A workload is
# cleared by two trials within the factor and condemned by five beyond it, whichever comes first.
_CLEARING, _CONDEMNING = 2, 5
_FIRST_SECONDS, _LATER_SECONDS = 0.2, 0.6
# An error counts as worse when it is this many times larger, and more than rounding.
_ERROR_FACTOR, _ROUNDING = 100, 1e-12


@dataclass
class Record:
    """The trials of one workload, each a measurement of the base and one of the checkout."""

    name: str
    factor: float
    trials: list[tuple[Measurement, Measurement]] = field(default_factory=list)
    failure: str = ""
    absent_from_base: str = ""

    @property
    def ratios(self) -> list[float]:
        return [new.seconds / old.seconds for old, new in self.trials]

    @property
    def fault(self) -> str:
        if self.failure or not self.trials:
            return self.failure
        old, new = self.trials[0]
        if not new.error <= max(_ROUNDING, _ERROR_FACTOR * old.error):
            return f"LESS ACCURATE: {new.error:.0e}, was {old.error:.0e}"
        return "SLOWER" if sum(ratio > self.factor for ratio in self.ratios) >= _CONDEMNING else ""

    @property
    def settled(self) -> bool:
        within = sum(ratio <= self.factor for ratio in self.ratios)
        # Most workloads are nowhere near the factor, and one trial is enough for them.
        plainly_within = bool(self.trials) and self.ratios[0] <= self.factor**0.5
        return bool(self.fault or self.absent_from_base) or plainly_within or within >= _CLEARING

    def cells(self) -> list[str]:
        if not self.trials:
            return [self.name, "–", "–", "–", "0", self.fault or f"not compared: {self.absent_from_base}"]
        times = [duration(min(trial[side].seconds for trial in self.trials)) for side in (0, 1)]
        ratio = f"{statistics.median(self.ratios):.2f}"
        return [self.name, *times, ratio, str(len(self.trials)), self.fault or "ok"]


def _try_once(record: Record, base: Probe, checkout: Probe) -> None:
    try:
        new = checkout.load(record.name)
        try:
            old = base.load(record.name)
        except ProbeError as error:
            record.absent_from_base = f"on the base, {error}"[:100]
            return
        times = race({"old": old, "new": new}, _LATER_SECONDS if record.trials else _FIRST_SECONDS)
        record.trials.append((times["old"], times["new"]))
    except ProbeError as error:
        record.failure = f"FAILED: {error}"[:200]


def examine(names: Sequence[str], base_tree: Path, tree: Path, factor: float) -> list[Record]:
    records = [Record(name, factor) for name in names]
    while unsettled := [record for record in records if not record.settled]:
        print(f"Timing {len(unsettled)} of {len(records)} workloads in a new pair of processes", flush=True)
        with Probe(base_tree) as base, Probe(tree) as checkout:
            for record in unsettled:
                _try_once(record, base, checkout)
    return records


def _export(commit: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", commit, "fastgnet", "kernels"], cwd=CHECKOUT, stdout=subprocess.PIPE
    )
    if archive.returncode:
        raise SystemExit(f"cannot read {commit!r} from git: name a commit with --base")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only workloads whose name contains one of these")
    parser.add_argument("--base", default="main", help="the commit to compare with (default: main)")
    parser.add_argument("--factor", type=float, default=1.2, help="the slowdown that fails (default: 1.2)")
    options = parser.parse_args(argv)
    names = [workload.name for workload in chosen_workloads()]
    names = [name for name in names if not options.words or any(word in name for word in options.words)]
    if not names:
        parser.error(f"no workload of this profile contains {' or '.join(map(repr, options.words))}")
    if not options.factor > 1:
        parser.error("--factor must be above 1")

    with tempfile.TemporaryDirectory() as folder:
        _export(options.base, Path(folder))
        records = examine(names, Path(folder), CHECKOUT, options.factor)
    headings = ("Workload", options.base, "Checkout", "Ratio", "Trials", "Verdict")
    print(aligned(headings, [record.cells() for record in records]))
    faults, compared = sum(bool(record.fault) for record in records), sum(bool(r.trials) for r in records)
    print(f"{compared} of {len(records)} workloads compared with {options.base}; regressions: {faults}")
    return int(faults > 0 or compared == 0)


if __name__ == "__main__":
    sys.exit(main())
