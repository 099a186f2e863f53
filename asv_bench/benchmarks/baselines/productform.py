"""Product-form fitting in NumPy: damped Newton on listed states, and on Buzen's convolution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def _newton(moments: Callable[[Any], Any], target: Any, r: Any, size: float) -> Any:
    log_z, mean, covariance = moments(r)
    while np.abs(mean - target).max() > 1e-10 * size:
        step = np.linalg.solve(covariance, target - mean)
        while True:
            trial = moments(r + step)
            if trial[0] - step @ target <= log_z + 1e-12 * (1 + abs(log_z)):
                break
            step /= 2
        r, (log_z, mean, covariance) = r + step, trial
    return r


def fit_listed(a: Any, b: Any, target: Any) -> Any:
    def moments(r: Any) -> Any:
        exponents = a @ r + b
        top = exponents.max()
        pi = np.exp(exponents - top)
        total = pi.sum()
        pi /= total
        mean = pi @ a
        rows = (a - mean) * np.sqrt(pi)[:, None]
        return top + np.log(total), mean, rows.T @ rows

    return _newton(moments, target, np.zeros(a.shape[1]), np.abs(target).max())


def fit_closed(routing: Any, customers: int, lengths: Any) -> Any:
    """The log service rates that give these mean queue lengths."""
    from scipy.linalg import hankel

    d, powers = len(routing), np.arange(customers + 1)
    visits = np.linalg.solve((np.eye(d) - routing + 1).T, np.ones(d))

    def moments(r: Any) -> Any:
        logs = np.log(visits) - r
        series = np.exp(np.outer(logs - logs.max(), powers))
        g = series[0]
        for row in series[1:]:
            g = np.convolve(g, row)[: customers + 1]
        tail, ratios = series[:, 1:], g[-2::-1] / g[-1]
        mean = tail @ ratios
        second = tail @ hankel(np.append(ratios[1:], 0)) @ tail.T + np.diag((tail * powers[1:]) @ ratios)
        # The constant term fixes the common factor of the rates, which is otherwise free.
        return np.log(g[-1]) + customers * logs.max(), -mean, second - np.outer(mean, mean) + 1 / d

    return _newton(moments, -lengths, np.log(visits) + np.log1p(1 / lengths), customers)
