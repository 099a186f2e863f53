"""A study as text, as CSV files and as a picture."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fastgnet._scaling.fits import crossovers, curve, methods_of, power_law
from fastgnet._scaling.study import QUANTITIES, Point
from fastgnet.io._atomic import atomic_write

_LABELS = dict(zip(QUANTITIES, ("Time (s)", "Iterations", "Peak memory (bytes)"), strict=True))
_MARKERS = "os^Dv<>p"


def _write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def write_points(path: Path, family: str, points: Sequence[Point]) -> None:
    _write_csv(path, [("family", *Point._fields), *((family, *point) for point in points)])


def write_fits(path: Path, points: Sequence[Point]) -> None:
    rows: list[Sequence[Any]] = [("fit", "quantity", "method", "overtaken", "value")]
    for method in methods_of(points):
        laws = {quantity: power_law(points, method, quantity) for quantity in QUANTITIES}
        rows += [("exponent", quantity, method, "", law.exponent) for quantity, law in laws.items() if law]
    rows += [("crossover", "seconds", c.faster_above, c.faster_below, c.size) for c in crossovers(points)]
    _write_csv(path, rows)


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def as_text(points: Sequence[Point], unit: str) -> str:
    methods = methods_of(points)
    cells = {
        (p.size, p.method): f"{p.seconds * 1e6:,.2f} ({p.iterations:.0f})" + "*" * (not p.converged)
        for p in points
    }
    rows = [
        [str(size), *(cells.get((size, method), "-") for method in methods)]
        for size in sorted({point.size for point in points})
    ]
    lines = ["Microseconds a solve (iterations)", *_columns([[unit, *methods], *rows])]
    if not all(point.converged for point in points):
        lines.append("* did not converge, and is left out of the fits")

    laws = {method: [power_law(points, method, quantity) for quantity in QUANTITIES] for method in methods}
    rows = [[method, *(f"{law.exponent:z.2f}" if law else "-" for law in laws[method])] for method in methods]
    lines += ["", "Exponents over the larger half of the sizes"]
    lines += _columns([["method", "time", "iterations", "memory"], *rows])
    found = [
        f"{c.faster_above} overtakes {c.faster_below} at {c.size:.0f} {unit}" for c in crossovers(points)
    ]
    return "\n".join([*lines, "", "Crossover points", *(found or ["none within these sizes"])])


def draw(points: Sequence[Point], title: str, unit: str) -> Any:
    """A Matplotlib figure with a panel for each quantity. A hollow marker did not converge."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 4.8), layout="constrained")
    figure.suptitle(title)
    for ax, quantity in zip(figure.subplots(1, len(QUANTITIES)), QUANTITIES, strict=True):
        ax.set(xscale="log", yscale="log", xlabel=unit.capitalize(), ylabel=_LABELS[quantity])
        ax.grid(alpha=0.25)
        for index, method in enumerate(methods_of(points)):
            style = {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}
            good, bad = curve(points, method, quantity), curve(points, method, quantity, converged=False)
            law = power_law(points, method, quantity)
            label = f"{method}, exponent {law.exponent:z.2f}" if law else method
            ax.plot(list(good), list(good.values()), label=label, linewidth=1.2, **style)
            ax.plot(list(bad), list(bad.values()), linestyle="none", markerfacecolor="none", **style)
            if law:
                ends = law.start, law.stop
                ax.plot(
                    ends, [law.coefficient * size**law.exponent for size in ends], ":", color=style["color"]
                )
        if not any(len(line.get_xdata()) for line in ax.lines):
            # A direct method takes no iterations, and a logarithmic axis cannot scale itself to nothing.
            ax.set(xlim=(1, 10), ylim=(1, 10))
        ax.legend(fontsize="small")
    for crossing in crossovers(points):
        place = crossing.size, crossing.seconds
        figure.axes[0].plot(*place, "kx", markersize=8)
        figure.axes[0].annotate(f"{crossing.size:.0f}", place, (5, -12), textcoords="offset points")
    return figure


def write_plot(path: Path, points: Sequence[Point], title: str, unit: str) -> None:
    figure = draw(points, title, unit)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
