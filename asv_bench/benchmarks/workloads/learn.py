"""Learning: a solve and its gradient in PyTorch, and whole fits."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastgnet as fg

from ..baselines import learn as rivals
from . import Contest, Program, Row, Workload

_SAMPLES, _QUEUES = 288, 12
_LAYERS, _EPOCHS = [4, 6, 1], 10
# The error to which the rival is unrolled: the most that the speed table accepts as accurate.
_UNROLLED_ERROR = 1e-10


def _in_torch(solve: Callable[..., Any]) -> Program:
    """The error is the largest in q and in the gradient for Λ⁺, against dense linear algebra."""
    import torch

    mu, p_plus, p_minus, _, minus = fg.examples.convex_case("C", _QUEUES)
    random = np.random.default_rng(1)
    plus, cotangent = random.uniform(0.5, 1.0, (_SAMPLES, _QUEUES)), random.normal(size=(_SAMPLES, _QUEUES))
    w_plus, w_minus = mu[:, None] * p_plus, mu[:, None] * p_minus
    inputs = [
        torch.tensor(array, requires_grad=True) for array in (w_plus, w_minus, mu, plus, minus + 0 * mu)
    ]
    given = torch.tensor(cotangent)

    def run() -> Any:
        q = solve(*inputs)
        return q, torch.autograd.grad(q, inputs, given)

    def error(result: Any) -> float:
        q, to_plus = result[0].detach().numpy(), result[1][3].numpy()
        drain, free = mu + minus + q @ w_minus, q < 1
        jacobian = drain[:, None] * np.eye(_QUEUES) + (w_minus * q[:, None] - w_plus) * free[:, None]
        residual = drain * (np.minimum((plus + q @ w_plus) / drain, 1) - q)
        step = np.linalg.solve(jacobian.swapaxes(1, 2), residual[..., None])[..., 0]
        exact = np.linalg.solve(jacobian, cotangent[..., None])[..., 0] * free
        return float(max(np.abs(step / q).max(), np.abs(to_plus - exact).max() / np.abs(exact).max()))

    return Program(run, error)


def _unrolled() -> dict[str, Program]:
    """With the fewest sweeps that are accurate, found beforehand."""
    low, high = 0, 1024
    while high - low > 1:
        middle = (low + high) // 2
        program = _in_torch(partial(rivals.unrolled_sweeps, sweeps=middle))
        low, high = (low, middle) if program.error(program.run()) <= _UNROLLED_ERROR else (middle, high)
    return {f"{high} sweeps": _in_torch(partial(rivals.unrolled_sweeps, sweeps=high))}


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


_TORCH = Workload("learn.torch", lambda: _in_torch(fg.torch.steady_state), quick=False)
_GELENBE = Workload(f"learn.gelenbe.epochs{_EPOCHS}", partial(_fit, method="gelenbe", max_iter=_EPOCHS))

WORKLOADS = [
    _TORCH,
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
    Row(
        "Solve and gradient in PyTorch, 288 × 12", "autograd through sweeps", 30, [Contest(_TORCH, _unrolled)]
    ),
    Row("A whole fit of ten epochs, 4-6-1 network, 288 samples", "rnnsim", 500, [Contest(_GELENBE, _rnnsim)]),
]
