"""Learning: whole fits."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines import learn as rivals
from . import Contest, Program, Row, Workload

_SAMPLES = 288
_LAYERS, _EPOCHS = [4, 6, 1], 10


def _samples() -> tuple[Any, Any]:
    features = np.random.default_rng(0).uniform(0.1, 0.9, (_SAMPLES, _LAYERS[0]))
    return features, 0.2 + 0.6 * features[:, 0] * features[:, 1:].mean(1)


def _fit(hidden: int = _LAYERS[1], **settings: Any) -> Program:
    """The error is how far the predictions are from an affine function of the trained network's own q."""
    features, targets = _samples()
    model = fg.learn.RandomNeuralRegressor(hidden, random_state=0, progress=False, **settings)

    def run() -> Any:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return model.fit(features, targets)

    def error(model: Any) -> float:
        network, plus, minus = model.to_gnetwork(features)
        q, predicted = network.solve(plus, minus).q[:, -1], model.predict(features)
        line = np.polynomial.Polynomial.fit(predicted, q, 1)
        return float(np.abs(line(predicted) / q - 1).max())

    return Program(run, error, iterations=lambda model: model.n_iter_)


def _rnnsim() -> dict[str, Program]:
    features, targets = _samples()

    def error(result: dict[str, Any]) -> float:
        network = fg.GNetwork.from_weights(result["w_plus"], result["w_minus"], result["mu"])
        q = network.solve(np.pad(features, ((0, 0), (0, sum(_LAYERS[1:]))))).q[:, -1]
        return float(np.abs(result["q"] / q - 1).max())

    run = partial(rivals.rnnsim_fit, rivals.rnnsim_python(), _LAYERS, features, targets, _EPOCHS)
    return {"rnnsim": Program(run, error, own_seconds=lambda result: result["seconds"])}


_GELENBE = Workload(f"learn.gelenbe.epochs{_EPOCHS}", partial(_fit, method="gelenbe", max_iter=_EPOCHS))

WORKLOADS = [
    _GELENBE,
    Workload("learn.lbfgs.layered", partial(_fit, max_iter=100)),
    Workload("learn.lbfgs.recurrent", partial(_fit, max_iter=100, topology="recurrent")),
    *(
        Workload(
            f"learn.{method}.{topology}.n100",
            partial(_fit, 100, method=method, topology=topology, max_iter=steps),
            quick=False,
        )
        for method, steps in (("lbfgs", 20), ("gelenbe", 3))
        for topology in ("layered", "recurrent")
    ),
]
ROWS = [
    Row("A whole fit of ten epochs, 4-6-1 network, 288 samples", "rnnsim", 500, [Contest(_GELENBE, _rnnsim)]),
]
