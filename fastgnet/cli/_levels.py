"""Reports on models with a level: structured Markov chains and single queues."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.errors import UnstableError
from fastgnet._core.progress import progress
from fastgnet.cli._batches import solve_in_parts
from fastgnet.cli._report import Report, Table, how_solved, labels, long_form, title
from fastgnet.io import Model

_TITLES = {"qbd": "QBD", "mg1": "M/G/1-type chain", "gm1": "G/M/1-type chain"}
_MATRICES = {"qbd": ("G", "R", "U"), "mg1": ("G",), "gm1": ("R",)}
_FIGURES = ("method", "converged", "iterations", "residual", "drift", "recurrence")
_QUANTILES = np.array([0.5, 0.9, 0.99, 0.999, 0.999999])
# Levels are listed until this much probability is left, but no more than so many of them.
_LAST_TAIL, _MOST_LEVELS = 1e-12, 10_000
_MOST_SHOWN_PHASES = 8


def _distribution(distribution: Any) -> dict[str, Any]:
    last = _MOST_LEVELS - 1
    if distribution.sf(last) <= _LAST_TAIL:
        last = int(distribution.isf(_LAST_TAIL))
    levels = np.arange(last + 1)
    return {
        "mean": distribution.mean(),
        "variance": distribution.var(),
        "quantile_probabilities": _QUANTILES,
        "quantiles": distribution.ppf(_QUANTILES).astype(np.int64),
        "level": levels,
        "pmf": distribution.pmf(levels),
        "sf": distribution.sf(levels),
    }


def _quantile_table(columns: dict[str, Any]) -> Table:
    return Table({"quantile": [f"{100 * p:g}%" for p in _QUANTILES]} | columns)


def _level_rows(results: dict[str, Any]) -> dict[str, Any]:
    return {key: results[key] for key in ("level", "pmf", "sf")}


def _fundamental(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    """G or R, and the drift."""
    matrices = _MATRICES[model.family]

    def solve(part: Model) -> dict[str, Any]:
        solution = part.solve(**options)
        return {key: getattr(solution, key) for key in (*_FIGURES, *matrices)}

    results = solve_in_parts(model, solve, quiet)
    first, drift = results[matrices[0]], np.ravel(results["drift"])
    phases = labels(model.names, first.shape[-1])
    parts: list[str | Table] = [title(len(drift), _TITLES[model.family], len(phases), "phase")]
    if first.ndim > 2:
        order, recurrence = np.argsort(-drift, kind="stable"), np.ravel(results["recurrence"])
        members = [", ".join(map(str, member)) for member in np.ndindex(first.shape[:-2])]
        columns = {"member": np.array(members), "drift": drift, "recurrence": recurrence}
        parts.append(Table({key: values[order] for key, values in columns.items()}, "member"))
        parts.append(f"{np.sum(recurrence == 'positive'):,} of {len(drift):,} are positive recurrent.")
    else:
        if len(phases) <= _MOST_SHOWN_PHASES:
            # Headings are keys, and two phases may share a name.
            headings = (
                [str(name) for name in phases] if len(set(phases)) == len(phases) else range(len(phases))
            )
            columns = {f" {heading}": column for heading, column in zip(headings, first.T, strict=True)}
            parts.append(Table({matrices[0]: phases} | columns))
        recurrence = results["recurrence"] + " recurrent" * (results["recurrence"] != "transient")
        parts.append(f"The drift is {drift[0]:.6g}, and the chain is {recurrence}.")

    def rows() -> dict[str, Any]:
        entries = long_form("to", phases, {key: results[key] for key in matrices})
        *members, start = [key for key in entries if key.startswith("member")]
        renamed = {start: "from"} | ({members[0]: "member"} if len(members) == 1 else {})
        return {
            renamed.get(key, key): phases[values] if key == start else values
            for key, values in entries.items()
        }

    return Report(results, rows, [*parts, how_solved(results)])


def chain(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    if "capacity" in model:
        report = Report({}, dict, [f"QBD with the levels 0 to {model['capacity']:,}"])
    else:
        report = _fundamental(model, options, quiet)
        drift, recurrence = report.results["drift"], report.results["recurrence"]
        if np.ndim(drift):
            return report
        if recurrence != "positive":
            cause = (
                "it loses mass" if drift < 0 and recurrence == "transient" else f"its drift is {drift:.6g}"
            )
            report.failure = UnstableError(f"the chain has no stationary distribution: {cause}", drift=drift)
            return report
    with progress("Stationary distribution", show=False if quiet else None):
        distribution = model.stationary(**{key: value for key, value in options.items() if key != "workers"})
        report.results |= _distribution(distribution)
    results = report.results
    report.parts += [
        _quantile_table({"level": results["quantiles"]}),
        f"The level has mean {results['mean']:.6g} and standard deviation {results['variance'] ** 0.5:.6g}, "
        f"and is 0 with probability {results['pmf'][0]:.6g}.",
    ]
    if "capacity" in model:
        report.parts.append(
            f"It is at the capacity with probability {distribution.pmf(model['capacity']):.6g}."
        )
    report.rows, report.draw = lambda: _level_rows(results), lambda plot, ax: plot.tail(distribution, ax=ax)
    return report


def queue(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    with progress("Solving", show=False if quiet else None):
        solution = model.solve(**options)
        figures = ("utilization", "arrival_rate", "throughput", "loss_probability", "mean_delay")
        results = {key: getattr(solution, key) for key in figures} | _distribution(solution.queue_length)
        results["delay_quantiles"] = solution.delay_ppf(_QUANTILES)
    room = f"room for {model['capacity']:,}" if "capacity" in model else "unlimited room"
    shown = {key.replace("_", " "): results[key] for key in figures} | {"mean length": results["mean"]}
    return Report(
        results,
        lambda: _level_rows(results),
        [
            f"Single-server queue with {room}",
            Table({"figure": list(shown), "value": list(shown.values())}),
            _quantile_table({"length": results["quantiles"], "delay": results["delay_quantiles"]}),
        ],
        lambda plot, ax: plot.tail(solution, ax=ax),
    )
