"""The record of single queues for files, the command line and the warm-up."""

from __future__ import annotations

from typing import Any

import numpy as np

import fastgnet as fg
from fastgnet._core.labels import Axes
from fastgnet._core.records import Kind, Mend, ModelType, Record, Values, row_sums
from fastgnet._core.report import Report, Table
from fastgnet._core.rows import GENERATOR
from fastgnet._core.runs import Run
from fastgnet._core.summaries import (
    QUANTILES,
    level_figures,
    level_rows,
    quantile_table,
)

_OPTIONS = ("method", "tol", "max_iter")


def _solve_map_map_1(values: Values, **options: Any) -> Any:
    pairs = {key: tuple(values[key]) for key in ("arrivals", "service") if values[key].ndim}
    return fg.queues.map_map_1(**{**values, **pairs}, **options)


def _process_rows(values: Values, mend: Mend, whole: bool) -> dict[str, Any]:
    pairs = {key: values[key] for key in ("arrivals", "service") if values[key].ndim}
    mended = {
        key: mend(key, {f"{key}[0]": d0, f"{key}[1]": d1}, GENERATOR) for key, (d0, d1) in pairs.items()
    }
    return {key: pair for key, pair in mended.items() if pair}


def _report(run: Run) -> Report:
    with run.progress("Solving"):
        solution = run.model.solve(**run.options)
        figures = ("utilization", "arrival_rate", "throughput", "loss_probability", "mean_delay")
        results = {key: getattr(solution, key) for key in figures} | level_figures(solution.queue_length)
        results["delay_quantiles"] = solution.delay_ppf(QUANTILES)
    room = f"room for {run.model['capacity']:,}" if "capacity" in run.model else "unlimited room"
    shown = {key.replace("_", " "): results[key] for key in figures} | {"mean length": results["mean"]}
    return Report(
        results,
        lambda: level_rows(results),
        [
            f"Single-server queue with {room}",
            Table({"figure": list(shown), "value": list(shown.values())}),
            quantile_table({"length": results["quantiles"], "delay": results["delay_quantiles"]}),
        ],
        lambda plot, ax: plot.tail(solution, ax=ax),
    )


def _warm_queues() -> None:
    for capacity in (None, 5):
        fg.queues.map_map_1(1.0, fg.queues.erlang(2, mean=0.5), capacity).delay_sf(np.linspace(0, 5, 5000))


RECORD = Record(
    {
        "map_map_1": ModelType(
            Kind.PROCESS.of("arrivals service"),
            {"capacity": Kind.COUNT, "idle": Kind.WORD},
            _solve_map_map_1,
            _report,
            options=_OPTIONS,
            axes=Axes(arrivals="aa", service="ss"),
            rows=_process_rows,
        ),
        "modulated_queue": ModelType(
            Kind.MATRIX.of("generator") | Kind.VECTOR.of("arrival_rates service_rates"),
            {"capacity": Kind.COUNT},
            lambda values, **options: fg.queues.modulated_queue(**values, **options),
            _report,
            options=_OPTIONS,
            named=("generator",),
            axes=Axes(generator="nn", arrival_rates="n", service_rates="n"),
            rows=row_sums(GENERATOR, "generator"),
            network=True,
            zero_if_missing=("arrival_rates",),
        ),
    },
    {"queues": _warm_queues},
)
