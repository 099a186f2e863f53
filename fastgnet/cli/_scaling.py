"""``fastgnet scaling``: time methods over a range of sizes."""

from __future__ import annotations

import argparse
import errno
import importlib.util
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from fastgnet._core.progress import compile_notice, progress, say
from fastgnet._scaling.cases import CASES
from fastgnet.cli._numbers import positive

if TYPE_CHECKING:
    from fastgnet._scaling.study import Point

_LARGEST_SIZE = 10**9
_MOST_SIZES = 1000
_count, _seconds = positive(int, _LARGEST_SIZE), positive(float, _LARGEST_SIZE)


def _spread(low: int, high: int, count: int | None = None) -> list[int]:
    """Evenly spaced on a logarithmic axis; by default one size for each doubling."""
    count = count or max(2, 1 + round(math.log2(high / low)))
    return [round(low * (high / low) ** (step / (count - 1))) for step in range(count)]


def _sizes(text: str) -> list[int]:
    if ":" not in text:
        return [_count(part) for part in text.strip(",").split(",")]
    low, high, *count = (_count(part) for part in text.split(":", 2))
    if low >= high or not all(2 <= number <= _MOST_SIZES for number in count):
        raise argparse.ArgumentTypeError(
            f"{text!r} needs LOW below HIGH, and a COUNT from 2 to {_MOST_SIZES}"
        )
    return _spread(low, high, *count)


def _file(*suffixes: str) -> Callable[[str], Path]:
    def convert(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
        return Path(text)

    return convert


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "\n".join(
        [
            "families:",
            *(f"  {name:<13}{case.summary}" for name, case in CASES.items()),
            "\nexample:\n  fastgnet scaling C --sizes 2:1024 --methods fourneau newton_z",
        ]
    )
    add = parser.add_argument
    add("family", choices=CASES, metavar="FAMILY", help="the models to solve, from the list below")
    add("--sizes", nargs="+", type=_sizes, metavar="N", help="numbers, or LOW:HIGH[:COUNT] on a log scale")
    add("--methods", nargs="+", metavar="METHOD", help="methods of the family's solver")
    add("-o", "--output", type=_file(".csv"), metavar="FILE", help="the CSV (default: scaling-FAMILY.csv)")
    add("--plot", type=_file(".png", ".svg", ".pdf"), metavar="FILE", help="default: a PNG beside the CSV")
    add("--seeds", type=_count, default=3, metavar="K", help="random models a size (default: 3)")
    add("--batch", type=_count, metavar="K", help="solve K members in a call, and time one member")
    add("--seconds", type=_seconds, default=0.5, metavar="S", help="timing a size (default: 0.5)")
    add(
        "--limit",
        type=_seconds,
        default=2.0,
        metavar="S",
        help="drop a method once a call takes this many seconds (default: 2)",
    )
    add("-q", "--quiet", action="store_true", help="write the files and print nothing")


def _study(arguments: argparse.Namespace) -> Iterator[list[Point]]:
    """Yields the points of each size in turn."""
    from fastgnet._scaling.study import measure

    case, batch = CASES[arguments.family], arguments.batch
    sizes = sorted({size for part in arguments.sizes or [_spread(*case.span)] for size in part})
    methods = list(dict.fromkeys(",".join(arguments.methods or case.methods).split(",")))
    with progress("Sizes", len(sizes), show=False if arguments.quiet else None) as advance:
        for size in sizes:
            points = measure(
                case, size, methods, seeds=arguments.seeds, batch=batch, seconds=arguments.seconds
            )
            yield points
            advance(1)
            for point in points:
                if point.seconds * (batch or 1) > arguments.limit and size < sizes[-1]:
                    methods.remove(point.method)
                    if not arguments.quiet:
                        say(f"{point.method} stops at {size} {case.unit}, where a call passes --limit.")
            if not methods:
                return


def run(arguments: argparse.Namespace) -> int:
    import scipy.linalg  # noqa: F401 - its BLAS can be limited only once it is loaded
    from threadpoolctl import threadpool_limits

    from fastgnet._scaling import report

    name, unit = arguments.family, CASES[arguments.family].unit
    output = arguments.output or Path(f"scaling-{name}.csv")
    fits, plot = output.with_stem(f"{output.stem}-fits"), arguments.plot or output.with_suffix(".png")
    for path in (output, plot):
        if not path.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
    can_plot = importlib.util.find_spec("matplotlib") is not None
    no_plot = 'the plot needs Matplotlib: pip install "fastgnet[plot]"'
    if arguments.plot and not can_plot:
        raise ModuleNotFoundError(no_plot, name="matplotlib")

    points: list[Point] = []
    with compile_notice(quiet=arguments.quiet), threadpool_limits(1):
        for measured in _study(arguments):
            points += measured
            # After each size, so that Ctrl-C or a model too large for memory loses only that size.
            report.write_points(output, name, points)
            report.write_fits(fits, points)
    if can_plot:
        batch = f", in batches of {arguments.batch}" if arguments.batch else ""
        report.write_plot(plot, points, f"{name}: {CASES[name].summary}{batch}", unit)
    if not arguments.quiet:
        print(report.as_text(points, unit))
        say(f"Wrote {output}, {fits} and {plot}." if can_plot else f"Wrote {output} and {fits}; {no_plot}.")
    return 0
