"""The picture of the G-network grid, drawn from its saved figures."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from asv_bench.benchmarks.workloads._grid_networks import FAMILIES, SPARSE_SCALE
from asv_bench.benchmarks.workloads.grid import CELLS, SHAPES, WORKS, Cell
from asv_bench.figures import WRONG, Table

# Colours run from a tenth of the rival's speed to ten times it.
_DECADES = 1.0


def speedups(table: Table) -> dict[tuple[str, Cell], float]:
    """Of the cells that were measured with both sides accurate."""
    outcomes = {outcome.workload: outcome for figure in table.figures for outcome in figure.outcomes}
    return {
        (work, cell): found.speedup
        for work in WORKS
        for cell in CELLS
        if (found := outcomes.get(cell.name(work))) and found.accurate and found.rival_error < WRONG
    }


def _short(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 9.95 else f"{ratio:.1f}" if ratio >= 0.995 else f"{ratio:.2g}"


def caption(ratios: Mapping[tuple[str, Cell], float]) -> str:
    total = len(WORKS) * len(CELLS)
    if not ratios:
        return "The grid has not been measured."
    work, cell = worst = min(ratios, key=ratios.__getitem__)
    cells = f"{total} cells" if len(ratios) == total else f"{len(ratios)} of the {total} cells"
    return (
        f"Geometric mean of {cells}: {_short(geometric_mean(ratios.values()))}×. "
        f"Worst cell: {_short(ratios[worst])}×, {WORKS[work].lower()}, family {cell.family}, "
        f"{cell.queues} queues, batch of {cell.members}."
    )


def draw(ratios: Mapping[tuple[str, Cell], float], path: Path) -> None:
    figure = Figure(figsize=(8.4, 6), layout="constrained")
    colours, scale = colormaps["RdBu"].with_extremes(bad="0.85"), Normalize(-_DECADES, _DECADES)
    worst = min(ratios, key=ratios.__getitem__, default=None)
    for work, axes in zip(WORKS, figure.subplots(len(WORKS), sharex=True), strict=True):
        values = np.reshape(
            [ratios.get((work, cell), np.nan) for cell in CELLS], (len(FAMILIES), len(SHAPES))
        )
        axes.pcolormesh(np.log10(values), cmap=colours, norm=scale, edgecolors="white", linewidth=1)
        for (row, column), ratio in np.ndenumerate(values):
            ink = "white" if abs(np.log10(ratio)) > 0.6 * _DECADES else "black"
            text = "–" if np.isnan(ratio) else f"{_short(ratio)}×"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=ink, fontsize=9)
        if worst and worst[0] == work:
            row, column = divmod(CELLS.index(worst[1]), len(SHAPES))
            axes.add_patch(Rectangle((column, row), 1, 1, fill=False, linewidth=2, clip_on=False))
        names = [f"sparse, {SPARSE_SCALE}N" if family == "sparse" else family for family in FAMILIES]
        axes.set_yticks(np.arange(len(FAMILIES)) + 0.5, names)
        axes.set_xticks(np.arange(len(SHAPES)) + 0.5, [f"{n}\n{members}" for n, members in SHAPES])
        axes.set_title(WORKS[work], loc="left", fontsize=11)
        axes.invert_yaxis()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    axes.annotate(
        "queues, N\nbatch", (0, 0), (-4, -3.5), "axes fraction", "offset points", ha="right", va="top"
    )
    figure.suptitle("G-networks: fastgnet's speed over the strongest rival's (blue is faster)", fontsize=12)
    figure.supxlabel(caption(ratios), fontsize=9.5)
    figure.savefig(path, dpi=110, metadata={"Software": None})
