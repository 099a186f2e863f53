"""The G-network's kernels for lanes, for a step of training so small that the drivers' set-up would show.

There is one surveyed network, and a member in each row. None means that the drivers must take over.
"""

from __future__ import annotations

import functools
from typing import Any

from numpy import empty

from fastgnet_kernels.gnetwork.batch import AUTO
from fastgnet_kernels.gnetwork.lanes import gradient, solve
from fastgnet_kernels.gnetwork.lanes.choice import run_tiles, suits_lanes
from fastgnet_kernels.gnetwork.routing import Routing
from fastgnet_kernels.gnetwork.settings import Settings, Shape, layout_of, make_call
from fastgnet_kernels.gnetwork.workspace import REPORT
from fastgnet_kernels.memory import Array

# A batch in which some member is hard is solved twice, which a larger one would not make up for.
MOST_RATES = 1 << 14


def _layout(batch: Shape, last: Shape) -> Array:
    found: Any = layout_of((batch[1:], batch, last, (1, 1), (1, 1)))
    return found[1]


@functools.lru_cache(maxsize=64)
def _solving(settings: Settings, plus: Shape, minus: Shape) -> Array:
    return settings.call(_layout(plus, minus), AUTO)


@functools.lru_cache(maxsize=64)
def _pulling(tol: float, q: Shape) -> Array:
    return make_call(_layout(q, q), tol=tol)


def solve_batch(mu: Array, routing: Routing, plus: Array, minus: Array, settings: Settings) -> Array | None:
    """q, λ⁺ and λ⁻ along the first axis. `minus` is one row, or has the shape of `plus`."""
    (count, n), size = plus.shape, plus.size
    if not (0 < size <= MOST_RATES and suits_lanes(routing.facts)):
        return None
    out, call = empty(3 * size + count * REPORT), _solving(settings, plus.shape, minus.shape)
    inputs = mu, plus.ravel(), minus.ravel(), out
    if run_tiles(solve.solve_members, routing, inputs, call, range(count), settings.workers):
        return None
    return out[: 3 * size].reshape(3, count, n)


def adjoint_of_batch(
    mu: Array, routing: Routing, q: Array, lambda_minus: Array, cotangent: Array, workers: int, tol: float
) -> Array | None:
    """The gradients for λ⁺ and λ⁻ along the first axis. The three arrays have one shape."""
    (count, n), size = q.shape, q.size
    if not (0 < size <= MOST_RATES and suits_lanes(routing.facts)):
        return None
    out = empty(2 * size + count)
    inputs = mu, q.ravel(), lambda_minus.ravel(), cotangent.ravel(), out
    if run_tiles(gradient.adjoint_members, routing, inputs, _pulling(tol, q.shape), range(count), workers):
        return None
    return out[: 2 * size].reshape(2, count, n)
