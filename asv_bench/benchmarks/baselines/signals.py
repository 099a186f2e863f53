"""The best that a user writes in a few lines of NumPy or Numba, for signals and for classes.

Each returns q, takes one vector of arrivals or a batch of them, and checks nothing.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from .gnetwork import TOL

# Members at a time, to stay in cache.
_ROWS = 256
_MOST_SWEEPS = 3000


def _settle(step: Any, arrivals: Any) -> Any:
    if arrivals.ndim > 1 and len(arrivals) > _ROWS:
        return np.vstack([_settle(step, arrivals[at : at + _ROWS]) for at in range(0, len(arrivals), _ROWS)])
    q = np.zeros_like(arrivals)
    for _ in range(_MOST_SWEEPS):
        q, old = step(q, arrivals), q
        if not abs(q - old).max() > TOL * q.max():
            break
    return q


def signal_sweeps(
    mu: Any,
    p_plus: Any,
    p_minus: Any,
    plus: Any,
    minus: Any,
    trigger: Any,
    batch: Any,
    everyone: Any,
    resets: Any,
) -> Any:
    w_plus, w_minus, moving = mu[:, None] * p_plus, mu[:, None] * p_minus, trigger.sum(1)
    terms, pole = np.cumsum(batch.T[::-1], 0) * (1 - moving), everyone * (1 - moving)
    terms[-1] += moving
    has_pole, has_resets = pole.any(), resets.any()

    def step(q: Any, arrivals: Any) -> Any:
        signals, removed = minus + q @ w_minus, terms[0]
        for term in terms[1:]:
            removed = removed * q + term
        if has_pole:
            removed = removed + pole / (1.0000000000000002 - q)
        customers = arrivals + q @ w_plus + (q * signals) @ trigger
        if has_resets:
            customers += resets * signals
        return np.minimum(1, customers / (mu + signals * removed))

    return _settle(step, plus)


@numba.njit(fastmath=True, error_model="numpy")
def signal_loops(
    mu: Any,
    p_plus: Any,
    p_minus: Any,
    plus: Any,
    minus: Any,
    trigger: Any,
    batch: Any,
    everyone: Any,
    resets: Any,
) -> Any:
    n, sizes = batch.shape
    arrivals = plus.reshape(-1, n)
    out, customers, signals = np.zeros_like(arrivals), np.empty(n), np.empty(n)
    moving, tails = trigger.sum(1), batch.copy()
    for i in range(n):
        for size in range(sizes - 2, -1, -1):
            tails[i, size] += tails[i, size + 1]
    for member in range(len(arrivals)):
        q = out[member]
        for _ in range(_MOST_SWEEPS):
            for j in range(n):
                customers[j], signals[j] = arrivals[member, j], minus[j]
            for i in range(n):
                flow = q[i] * mu[i]
                for j in range(n):
                    customers[j] += flow * p_plus[i, j]
                    signals[j] += flow * p_minus[i, j]
            for i in range(n):
                flow = q[i] * signals[i]
                for j in range(n):
                    customers[j] += flow * trigger[i, j]
            moved = False
            for j in range(n):
                removed = 0.0
                for size in range(sizes - 1, -1, -1):
                    removed = removed * q[j] + tails[j, size]
                if everyone[j]:
                    removed += everyone[j] / (1.0000000000000002 - q[j])
                drain = mu[j] + signals[j] * (moving[j] + (1 - moving[j]) * removed)
                new = min(1.0, (customers[j] + resets[j] * signals[j]) / drain)
                moved |= abs(new - q[j]) > TOL * new
                q[j] = new
            if not moved:
                break
    return out


def class_sweeps(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any, kill: Any) -> Any:
    n, kinds, classes = kill.shape
    rates, passing, signalling = mu.ravel(), p_plus.reshape(mu.size, -1), p_minus.reshape(mu.size, -1)
    if plus.ndim > 2:
        # For a batch it pays to fold `kill` into the weights.
        killing = (p_minus.reshape(-1, n, kinds).swapaxes(0, 1) @ kill).swapaxes(0, 1).reshape(mu.size, -1)
        drain = rates + np.einsum("im,imc->ic", minus, kill).ravel()
        passing, killing = rates[:, None] * passing, rates[:, None] * killing
        return _settle(lambda q, a: (a + q @ passing) / (drain + q @ killing), plus.reshape(len(plus), -1))

    def step(q: Any, arrivals: Any) -> Any:
        flow = q * rates
        signals = minus.reshape(n, 1, kinds) + (flow @ signalling).reshape(n, 1, kinds)
        return (arrivals + flow @ passing) / (rates + (signals @ kill).reshape(n * classes))

    return _settle(step, plus.ravel())


@numba.njit(fastmath=True, error_model="numpy")
def class_loops(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any, kill: Any) -> Any:
    (n, kinds, classes), size = kill.shape, mu.size
    rates, outside, arrivals = mu.ravel(), minus.ravel(), plus.reshape(-1, size)
    passing, signalling = p_plus.reshape(size, size), p_minus.reshape(size, n * kinds)
    out, customers, signals = np.zeros_like(arrivals), np.empty(size), np.empty(n * kinds)
    for member in range(len(arrivals)):
        q = out[member]
        for _ in range(_MOST_SWEEPS):
            for j in range(size):
                customers[j] = arrivals[member, j]
            for j in range(n * kinds):
                signals[j] = outside[j]
            for i in range(size):
                flow = q[i] * rates[i]
                for j in range(size):
                    customers[j] += flow * passing[i, j]
                for j in range(n * kinds):
                    signals[j] += flow * signalling[i, j]
            moved = False
            for i in range(n):
                for c in range(classes):
                    j = i * classes + c
                    drain = rates[j]
                    for m in range(kinds):
                        drain += signals[i * kinds + m] * kill[i, m, c]
                    new = customers[j] / drain
                    moved |= abs(new - q[j]) > TOL * new
                    q[j] = new
            if not moved:
                break
    return out
