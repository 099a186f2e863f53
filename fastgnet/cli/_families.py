"""The report for each family, and those that need only a vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_workers
from fastgnet._core.progress import progress
from fastgnet.cli import _levels, _networks
from fastgnet.cli._exits import UsageError
from fastgnet.cli._report import Report, Table, counted, how_solved, labels, long_form
from fastgnet.io import Model


def _chain(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    with progress("Solving", show=False if quiet else None):
        pi = model.solve()
    names, order = labels(model.names, len(pi)), np.argsort(-pi, kind="stable")
    return Report(
        {"probability": pi},
        lambda: {"state": names, "probability": pi},
        [
            f"Markov chain of {counted(len(pi), 'state')}",
            Table({"state": names[order], "probability": pi[order]}, "state", pi[order]),
        ],
        lambda plot, ax: plot._ranked(pi, model.names, "stationary probability", ax),
    )


def _mmatrix(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    with progress("Solving", show=False if quiet else None):
        solution = model.solve()
    key, names = "x" if "b" in model else "inverse", labels(model.names, len(solution))
    columns = {key: solution} if solution.ndim == 1 else {f"{key}[{j}]": x for j, x in enumerate(solution.T)}
    shown = dict(list(columns.items())[:6])
    return Report(
        {key: solution},
        lambda: {"row": names} | columns,
        [
            f"M-matrix of order {len(solution):,}",
            Table({"row": names} | shown, "row"),
            *[f"--output writes all {len(columns):,} columns."] * (len(shown) < len(columns)),
        ],
        (lambda plot, ax: plot._ranked(solution, model.names, "x", ax)) if solution.ndim == 1 else None,
    )


def _product_form(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    with progress("Fitting", show=False if quiet else None):
        fit = model.solve(**options)
    if not fit.parameters.size:
        raise InvalidModelError("the batch of targets is empty, so there is nothing to solve")
    with np.errstate(over="ignore"):
        columns = {"rates": fit.rates, "parameters": fit.parameters, "aggregates": fit.aggregates}
    results = {key: getattr(fit, key) for key in ("method", "converged", "iterations", "residual")} | columns
    d = fit.parameters.shape[-1]
    rows = long_form("parameter", labels(model.names, d), columns)
    return Report(
        results,
        lambda: rows,
        [
            f"Product form of {counted(d, 'parameter')} with {counted(np.size(fit.residual), 'target')}",
            Table(rows, "row"),
            how_solved(results),
        ],
        lambda plot, ax: plot._ranked(columns["rates"], model.names, "rate", ax),
    )


_ALL = ("method", "tol", "max_iter", "workers")
# How each family is reported, and the options that it takes.
_REPORTS: dict[str, tuple[Callable[[Model, dict[str, Any], bool], Report], tuple[str, ...]]] = {
    "gnetwork": (_networks.gnetwork, _ALL),
    "overflow": (_networks.overflow, _ALL),
    "jackson": (_networks.jackson, _ALL[1:]),
    "chain": (_chain, ()),
    "mmatrix": (_mmatrix, ()),
    **dict.fromkeys(("qbd", "mg1", "gm1"), (_levels.chain, _ALL)),
    **dict.fromkeys(("map_map_1", "modulated_queue"), (_levels.queue, _ALL[:3])),
    **dict.fromkeys(("productform", "birth_death", "closed_jackson", "partite_csma"), (_product_form, _ALL)),
}


def report(model: Model, options: dict[str, Any], quiet: bool) -> Report:
    make, taken = _REPORTS[model.family]
    for name in options:
        if name not in (*taken, "workers") and options[name] != "auto":
            raise UsageError(f"--{name.replace('_', '-')} does not apply to the family {model.family}")
    try:
        check_workers(options.get("workers", 1))
        return make(model, {name: options[name] for name in taken if name in options}, quiet)
    except InvalidModelError as error:
        if error._option in options:
            raise UsageError(f"--{error}") from None
        raise
