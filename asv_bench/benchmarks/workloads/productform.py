"""Product-form control."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines.productform import fit_closed, fit_listed
from . import Contest, Program, Row, Workload

_QUEUES, _CUSTOMERS = 20, 200


def _listed(states: int, d: int) -> tuple[Any, Any, Any]:
    """A model, the parameters to recover, and their aggregates."""
    rng = np.random.default_rng(states)
    model = fg.productform.ProductForm(rng.normal(size=(states, d)), rng.normal(size=states))
    r = rng.normal(size=d) / d**0.5
    return model, r, model.aggregates(r)


def _fit(states: int, d: int) -> Program:
    model, r, target = _listed(states, d)
    return Program(
        lambda: model.fit(target), lambda fit: np.abs(fit.parameters - r).max(), lambda fit: fit.iterations
    )


def _first_fit(states: int, d: int) -> Program:
    """From the user's arrays, so with all the set-up that later fits of one model share."""
    model, r, target = _listed(states, d)
    a, b = model.A, model.b
    return Program(
        lambda: fg.productform.ProductForm(a, b).fit(target),
        lambda fit: np.abs(fit.parameters - r).max(),
        lambda fit: fit.iterations,
    )


def _numpy_fit(states: int, d: int) -> dict[str, Program]:
    model, r, target = _listed(states, d)
    return {
        "Newton": Program(
            partial(fit_listed, model.A, model.b, target), lambda found: np.abs(found - r).max()
        )
    }


def _achievability() -> Program:
    model, _, target = _listed(1000, 10)
    return Program(lambda: model.is_achievable(target), lambda achievable: float(not achievable))


def _closed() -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    routing = rng.dirichlet(np.ones(_QUEUES), size=_QUEUES)
    return (
        fg.productform.ClosedJackson(routing, _CUSTOMERS),
        routing,
        _CUSTOMERS * rng.dirichlet(np.ones(_QUEUES)),
    )


def _closed_fit() -> Program:
    model, routing, lengths = _closed()
    return Program(
        lambda: fg.productform.ClosedJackson(routing, _CUSTOMERS).fit(-lengths),
        lambda fit: np.abs(model.aggregates(fit.parameters) + lengths).max() / _CUSTOMERS,
        lambda fit: fit.iterations,
    )


def _numpy_closed_fit() -> dict[str, Program]:
    model, routing, lengths = _closed()
    run = partial(fit_closed, routing, _CUSTOMERS, lengths)
    return {"Newton": Program(run, lambda r: np.abs(model.aggregates(r) + lengths).max() / _CUSTOMERS)}


def _simulation() -> Program:
    model, target = fg.productform.PartiteCSMA([2, 3, 4]), [0.5, 0.6, 1]
    exact = model.fit(target).parameters
    return Program(
        partial(fg.productform.simulate, model, target, 200, seed=0),
        lambda run: np.abs(run.parameters - exact).max(),
    )


_SIZES = ((10, 3), (1000, 10), (100_000, 20))
_FIRST_FITS = {
    size: Workload(f"productform.first_fit.states{size[0]}", partial(_first_fit, *size)) for size in _SIZES
}
_CLOSED = Workload("productform.first_fit.closed_jackson.queues20", _closed_fit)
WORKLOADS = [
    *(Workload(f"productform.fit.states{size[0]}", partial(_fit, *size)) for size in _SIZES),
    *_FIRST_FITS.values(),
    _CLOSED,
    Workload("productform.is_achievable.states1000", _achievability),
    # The parameters are estimated from a random path.
    Workload("productform.simulate.csma", _simulation, tolerance=0.1),
]
ROWS = [
    *(
        Row(
            f"First fit of a product form, {size[0]:,} states",
            "damped Newton in NumPy",
            1.5,
            [Contest(workload, partial(_numpy_fit, *size))],
        )
        for size, workload in _FIRST_FITS.items()
    ),
    Row(
        "First fit of a closed Jackson network, 20 queues, 200 customers",
        "Newton on Buzen's convolution in NumPy",
        1,
        [Contest(_CLOSED, _numpy_closed_fit)],
    ),
]
