"""Fourneau's iteration as a careful `scipy.sparse` user would write it."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from .gnetwork import TOL


def fourneau(
    steps: int, mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any
) -> tuple[Any, list[float]]:
    """At most `steps` steps. Returns q, and the time that each step took.

    Both bounds go through each matrix together, so a link misses the cache once.
    """
    into_plus, into_minus = p_plus.T, p_minus.T
    bounds, seconds = np.tile([0.0, 1.0], (len(mu), 1)), []
    mu, plus, drain = mu[:, None], plus[:, None], (mu + minus)[:, None]
    for _ in range(steps):
        start = time.perf_counter()
        flows = bounds * mu
        bounds = np.minimum((plus + into_plus @ flows) / (drain + (into_minus @ flows)[:, ::-1]), 1.0)
        done = (bounds[:, 1] - bounds[:, 0]).max() <= TOL * bounds.max()
        seconds.append(time.perf_counter() - start)
        if done:
            break
    return bounds[:, 1], seconds
