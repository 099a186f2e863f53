"""The overflow algorithm of Fleuren, Jansen, Lefeber and Nazarathy (Algorithm 2) in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np


def algorithm_2(arrivals: Any, mu: Any, routing: Any, overflow: Any) -> tuple[Any, int]:
    """The rates and the number of linear solves."""
    n = len(mu)
    identity, unstable, solves = np.eye(n), np.zeros(n, bool), 0
    while True:
        system = identity - unstable[:, None] * overflow
        constant = arrivals - (mu * unstable) @ overflow
        stable = np.zeros(n, bool)
        while True:
            rates = np.linalg.solve(
                (system - stable[:, None] * routing).T, constant + (mu * ~stable) @ routing
            )
            solves += 1
            before, stable = stable, (rates < mu) & ~unstable
            if np.array_equal(before, stable):
                break
        before, unstable = unstable, rates >= mu
        if np.array_equal(before, unstable):
            return rates, solves
