"""Reports on networks, with the busiest queues first."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastgnet._core.arrays import in_member, list_briefly
from fastgnet.cli._batches import solve_in_parts
from fastgnet.cli._report import Report, Table, how_solved, labels, long_form, title
from fastgnet.io import Model

_FIGURES = ("method", "converged", "iterations", "residual")
_QUEUES = ("q", "load", "mean_queue_length", "throughput", "lambda_plus", "lambda_minus", "saturated")
_NODES = ("rates", "throughput", "overflow", "lost", "departures", "overloaded")


def _solve(model: Model, keys: tuple[str, ...], options: dict[str, Any], quiet: bool) -> dict[str, Any]:
    def solve(part: Model) -> dict[str, Any]:
        result = part.solve(**options)
        return {key: getattr(result, key) for key in (*_FIGURES, *keys)}

    return solve_in_parts(model, solve, quiet)


def _title(kind: str, shape: tuple[int, ...], noun: str) -> str:
    return title(math.prod(shape[:-1]), kind, shape[-1], noun)


def _mean(values: Any) -> Any:
    return values.reshape(-1, values.shape[-1]).mean(0)


def _ranking(
    noun: str, names: Any, load: Any, full: Any, word: str, columns: dict[str, Any]
) -> list[str | Table]:
    """The table of loads and the verdict. `full` marks the items that are `word`, such as saturated."""
    batch, loads = load.shape[:-1], load.reshape(-1, load.shape[-1])
    peak, full = loads.max(0), full.reshape(loads.shape)
    order = np.argsort(-peak, kind="stable")
    name = names[order[0]] if isinstance(names[0], str) else f"{noun} {order[0]}"
    if not batch:
        columns = {"load": peak} | columns
        verdict = f"Bottleneck: {name}, with load {peak.max():.6g}."
        state = f"{word.capitalize()}: {list_briefly(names[order[full[0, order]]])}."
    else:
        busiest = np.bincount(loads.argmax(1), minlength=len(names))
        columns = {"peak load": peak, "mean load": loads.mean(0), "busiest in": busiest} | columns
        columns |= {f"{word} in": full.sum(0)} if full.any() else {}
        member = in_member([int(i) for i in np.unravel_index(loads[:, order[0]].argmax(), batch)])
        verdict = f"Bottleneck: {name}, with load {peak.max():.6g}{member} (counted from 0)."
        state = f"{full.any(1).sum():,} of {len(loads):,} networks have a {noun} that is {word}."
    table = Table(
        {key: values[order] for key, values in ({noun: names} | columns).items()}, noun, peak[order]
    )
    return [table, verdict, state if full.any() else f"No {noun} is {word}."]


def gnetwork(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    results = _solve(model, ("error_bound", "stable", *_QUEUES), options, quiet)
    load = results["load"]
    names, prefix = labels(model.names, load.shape[-1]), "mean " * (load.ndim > 1)
    columns = {
        "mean length": _mean(results["mean_queue_length"]),
        f"{prefix}throughput": _mean(results["throughput"]),
    }
    parts = [
        _title("G-network", load.shape, "queue"),
        *_ranking("queue", names, load, results["saturated"], "saturated", columns),
        how_solved(results),
    ]
    return Report(
        results,
        lambda: long_form("queue", names, {key: results[key] for key in _QUEUES}),
        parts,
        lambda plot, ax: plot.utilization(load, names=model.names, ax=ax),
    )


def overflow(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    results = _solve(model, ("linear_solves", "unique", *_NODES), options, quiet)
    with np.errstate(over="ignore"):
        results["load"] = load = results["rates"] / model["mu"]
    names, prefix = labels(model.names, load.shape[-1]), "mean " * (load.ndim > 1)
    columns = {prefix + key: _mean(results[key]) for key in ("throughput", "overflow", "lost")}
    lost, left = results["lost"].sum(), results["departures"].sum()
    parts = [
        _title("overflow network", load.shape, "node"),
        *_ranking("node", names, load, results["overloaded"], "overloaded", columns),
        f"Lost: {100 * lost / (lost + left or 1):.4g}% of the flow that arrives.",
        *["The equation has larger solutions too; this is the least."] * (not np.all(results["unique"])),
        how_solved(results),
    ]
    return Report(
        results,
        lambda: long_form("node", names, {key: results[key] for key in ("load", *_NODES)}),
        parts,
        lambda plot, ax: plot.utilization(load, names=model.names, ax=ax),
    )


def jackson(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    results = _solve(model, ("rates", "departures"), options, quiet)
    rates = results["rates"]
    names, prefix = labels(model.names, rates.shape[-1]), "mean " * (rates.ndim > 1)
    means = {prefix + key: _mean(results[key]) for key in ("rates", "departures")}
    order = np.argsort(-_mean(rates), kind="stable")
    columns = {key: values[order] for key, values in ({"node": names} | means).items()}
    return Report(
        results,
        lambda: long_form("node", names, {key: results[key] for key in ("rates", "departures")}),
        [
            _title("Jackson network", rates.shape, "node"),
            Table(columns, "node", _mean(rates)[order] / (_mean(rates).max() or 1)),
            how_solved(results),
        ],
        lambda plot, ax: plot._ranked(rates, model.names, "rate", ax),
    )
