"""The networks of the grid, and how an answer for one is judged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..baselines import weights

# The positive share, μ and Λ⁻ of Meini and Nesti's cases.
_PAPER = {"A": (0.05, 100.0, 1.0), "B": (0.5, 1.0, 0.01), "C": (0.95, 100.0, 1.0)}
FAMILIES = (*_PAPER, "neural", "layered", "sparse")
# A sparse network has this many times the queues of its column.
SPARSE_SCALE = 8
_LINKS = 6


class Network(NamedTuple):
    """`mu` includes Λ⁻. A layered network also has the (W⁺, W⁻) `blocks` between its layers."""

    w_plus: Any
    w_minus: Any
    mu: Any
    arrivals: Any
    blocks: Any = None


def _layered(n: int, shape: tuple[int, ...], rng: np.random.Generator) -> Network:
    hidden, outputs = max(n // 4, 2), max(n // 32, 1)
    inputs, (w_plus, w_minus), blocks = n - hidden - outputs, np.zeros((2, n, n)), []
    for a, b, c in ((0, inputs, inputs + hidden), (inputs, inputs + hidden, n)):
        blocks.append(rng.random((2, b - a, c - b)) / (c - b))
        w_plus[a:b, b:c], w_minus[a:b, b:c] = blocks[-1]
    arrivals = rng.random(shape) * (np.arange(n) < inputs)
    return Network(w_plus, w_minus, (w_plus + w_minus).sum(1) + 0.5, arrivals, blocks)


def build(family: str, n: int, members: int, rng: np.random.Generator) -> Network:
    shape = (members, n) if members > 1 else (n,)
    if family in _PAPER:
        positive, mu, killing = _PAPER[family]
        w = rng.random((n, n))
        w *= mu / w.sum(1, keepdims=True)
        np.fill_diagonal(w, 0)
        return Network(
            positive * w, (1 - positive) * w, np.full(n, mu + killing), rng.uniform(0.3, 0.8, shape)
        )
    if family == "neural":
        # Unlike members, in which some queues saturate.
        w_plus, w_minus = rng.lognormal(0, 1, (2, n, n)) / n
        return Network(w_plus, w_minus, (w_plus + w_minus).sum(1) + 0.3, rng.lognormal(-0.5, 1.2, shape))
    if family == "layered":
        return _layered(n, shape, rng)
    values, senders = rng.random(_LINKS * n), np.repeat(np.arange(n), _LINKS)
    links = sparse.csr_array((values, (senders, rng.integers(n, size=_LINKS * n))), (n, n))
    return Network(0.7 * links, 0.3 * links, 1.1 * links.sum(1), rng.uniform(0.1, 0.6, shape))


def _distance(found: Any, wanted: Any) -> float:
    return float(np.abs(found - wanted).max() / np.abs(wanted).max())


def error_of_q(network: Network, q: Any) -> float:
    """The largest residual of any queue of any member, relative to its q."""
    w_plus, w_minus, mu, arrivals, _ = network
    return float(np.abs(q / np.minimum(1, (arrivals + q @ w_plus) / (mu + q @ w_minus)) - 1).max())


def error_of_adjoint(network: Network, g: Any, q: Any, v: Any) -> float:
    w_plus, w_minus, mu = network[:3]
    return _distance(v, (q < 1) * (g + v @ w_plus.T - (v * q) @ w_minus.T) / (mu + q @ w_minus))


def error_of_step(network: Network, g: Any, q: Any, v: Any, *found: Any) -> float:
    """`found` holds the gradients for W⁺ and W⁻: as matrices, or as the links' entries row by row."""
    errors = [error_of_q(network, q), error_of_adjoint(network, g, q, v)]
    for given, wanted in zip(found, weights.gradients(network.w_plus, q, v), strict=True):
        if given.ndim == 1 or sparse.issparse(given):
            links = network.w_plus.nonzero()
            given, wanted = (x if x.ndim == 1 else np.ravel(x[links]) for x in (given, wanted))
        errors.append(_distance(given, wanted))
    return float(np.max(errors))
