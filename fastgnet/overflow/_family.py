"""The record of overflow and Jackson networks for files, the command line and the warm-up."""

from __future__ import annotations

import numpy as np

import fastgnet as fg
from fastgnet._core.labels import Axes
from fastgnet._core.records import Kind, ModelType, Record, row_sums
from fastgnet._core.report import FIGURES, Report, Table, how_solved, labels, long_form
from fastgnet._core.rows import SUBSTOCHASTIC
from fastgnet._core.runs import Run
from fastgnet._core.summaries import (
    batch_mean,
    network_title,
    ranking,
)

_NODES = ("rates", "throughput", "overflow", "lost", "departures", "overloaded")


def _report_overflow(run: Run) -> Report:
    results = run.solve_in_parts((*FIGURES, "linear_solves", "unique", *_NODES))
    with np.errstate(over="ignore"):
        results["load"] = load = results["rates"] / run.model["mu"]
    names, prefix = labels(run.names, load.shape[-1]), "mean " * (load.ndim > 1)
    columns = {prefix + key: batch_mean(results[key]) for key in ("throughput", "overflow", "lost")}
    lost, left = results["lost"].sum(), results["departures"].sum()
    parts = [
        network_title("overflow network", load.shape, "node"),
        *ranking("node", names, load, results["overloaded"], "overloaded", columns),
        f"Lost: {100 * lost / (lost + left or 1):.4g}% of the flow that arrives.",
        *["The equation has larger solutions too; this is the least."] * (not np.all(results["unique"])),
        how_solved(results),
    ]
    return Report(
        results,
        lambda: long_form("node", names, {key: results[key] for key in ("load", *_NODES)}),
        parts,
        lambda plot, ax: plot.utilization(load, names=run.names, ax=ax),
    )


def _report_jackson(run: Run) -> Report:
    results = run.solve_in_parts((*FIGURES, "rates", "departures"))
    rates = results["rates"]
    names, prefix = labels(run.names, rates.shape[-1]), "mean " * (rates.ndim > 1)
    means = {prefix + key: batch_mean(results[key]) for key in ("rates", "departures")}
    order = np.argsort(-batch_mean(rates), kind="stable")
    columns = {key: values[order] for key, values in ({"node": names} | means).items()}
    return Report(
        results,
        lambda: long_form("node", names, {key: results[key] for key in ("rates", "departures")}),
        [
            network_title("Jackson network", rates.shape, "node"),
            Table(columns, "node", batch_mean(rates)[order] / (batch_mean(rates).max() or 1)),
            how_solved(results),
        ],
        lambda plot, ax: plot._ranked(rates, run.names, "rate", ax),
    )


def _warm_overflow() -> None:
    fg.overflow.solve(*fg.examples.overflow_chain(3))


RECORD = Record(
    {
        "overflow": ModelType(
            Kind.VECTOR.of("arrivals mu") | Kind.MATRIX.of("routing"),
            Kind.MATRIX.of("overflow"),
            lambda values, **options: fg.overflow.solve(**values, **options),
            _report_overflow,
            named=("routing",),
            axes=Axes(arrivals="n", mu="n", routing="nn", overflow="nn"),
            rows=row_sums(SUBSTOCHASTIC, "routing", "overflow"),
            network=True,
            zero_if_missing=("arrivals",),
        ),
        "jackson": ModelType(
            Kind.VECTOR.of("arrivals") | Kind.MATRIX.of("routing"),
            {},
            lambda values, **options: fg.overflow.jackson(**values, **options),
            _report_jackson,
            options=("tol", "max_iter", "workers"),
            named=("routing",),
            axes=Axes(arrivals="n", routing="nn"),
            rows=row_sums(SUBSTOCHASTIC, "routing"),
            network=True,
            zero_if_missing=("arrivals",),
        ),
    },
    {"overflow": _warm_overflow},
)
