"""The record of product forms for files, the command line and the warm-up."""

from __future__ import annotations

from typing import Any

import numpy as np

import fastgnet as fg
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Axes
from fastgnet._core.records import Kind, ModelType, Record, Values, pick, require_key, row_sums
from fastgnet._core.report import Report, Table, counted, how_solved, labels, long_form
from fastgnet._core.rows import STOCHASTIC
from fastgnet._core.runs import Run

_TARGET = {"target": Kind.VECTOR, "transform": Kind.MATRIX, "offset": Kind.VECTOR}


def _take_apart(model: Any) -> tuple[str, dict[str, Any]] | None:
    forms = fg.productform
    if isinstance(model, forms.BirthDeath):
        return "birth_death", {"death_rates": model._deaths}
    if isinstance(model, forms.ClosedJackson):
        return "closed_jackson", {"routing": model._routing, "customers": model._customers}
    if isinstance(model, forms.PartiteCSMA):
        scheme = "per_class" if model.n_parameters == len(model._sizes) else "common"
        return "partite_csma", {"sizes": model._sizes, "scheme": scheme}
    return ("productform", {"A": model.A, "b": model.b}) if isinstance(model, forms.ProductForm) else None


def _report(run: Run) -> Report:
    with run.progress("Fitting"):
        fit = run.model.solve(**run.options)
    if not fit.parameters.size:
        raise InvalidModelError("the batch of targets is empty, so there is nothing to solve")
    with np.errstate(over="ignore"):
        columns = {"rates": fit.rates, "parameters": fit.parameters, "aggregates": fit.aggregates}
    results = {key: getattr(fit, key) for key in ("method", "converged", "iterations", "residual")} | columns
    d = fit.parameters.shape[-1]
    rows = long_form("parameter", labels(run.names, d), columns)
    return Report(
        results,
        lambda: rows,
        [
            f"Product form of {counted(d, 'parameter')} with {counted(np.size(fit.residual), 'target')}",
            Table(rows, "row"),
            how_solved(results),
        ],
        lambda plot, ax: plot._ranked(columns["rates"], run.names, "rate", ax),
    )


def _target_axis(values: Values) -> str:
    return "n" if values.get("transform") is None and values.get("scheme") != "common" else "t"


def _form(class_name: str, required: dict[str, Kind], optional: dict[str, Kind], **letters: Any) -> ModelType:
    def build(values: Values) -> Any:
        return getattr(fg.productform, class_name)(**pick(values, *required, *optional))

    def fit(values: Values, **options: Any) -> Any:
        require_key(values, "target")
        return build(values).fit(**pick(values, *_TARGET), **options)

    axes = Axes(**letters, transform="tn", target=_target_axis, offset=_target_axis)
    rows = row_sums(STOCHASTIC, "routing")
    return ModelType(
        required, optional | _TARGET, fit, _report, named=(*required,)[:1], axes=axes, rows=rows, build=build
    )


def _warm_productform() -> None:
    forms = fg.productform
    for model, target in (
        (forms.PartiteCSMA([2, 3]), [0.5, 0.5]),
        (forms.ClosedJackson([[0, 1], [1, 0]], 4), [-1.0, -3.0]),
    ):
        parameters = model.fit(target).parameters
        model.distribution(parameters)
        model.covariance(parameters)
        forms.simulate(model, target, periods=2, seed=0)


RECORD = Record(
    {
        "productform": _form("ProductForm", {"A": Kind.MATRIX}, {"b": Kind.VECTOR}, A="sn", b="s"),
        "birth_death": _form("BirthDeath", {"death_rates": Kind.VECTOR}, {}, death_rates="n"),
        "closed_jackson": _form(
            "ClosedJackson", {"routing": Kind.MATRIX, "customers": Kind.COUNT}, {}, routing="nn"
        ),
        "partite_csma": _form("PartiteCSMA", {"sizes": Kind.VECTOR}, {"scheme": Kind.WORD}, sizes="n"),
    },
    {"productform": _warm_productform},
    _take_apart,
)
