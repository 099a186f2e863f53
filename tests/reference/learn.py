"""Gelenbe's rule (section 3.1 of Nesti's thesis), with an explicit inverse and a loop over links."""

import numpy as np


def gelenbe_step(weights, constants, links, biased, exits, signal, to_q, step):
    """New (weights, constants), each as a positive and a negative half. ``to_q(q)`` is ∂loss/∂q."""
    mu = exits + weights.sum((0, 2))
    q = np.zeros(len(mu))
    for _ in range(400):
        drain = mu + constants[1] + q @ weights[1]
        q = np.minimum((signal + constants[0] + q @ weights[0]) / drain, 1)
    share, unit = (q < 1) / drain, np.eye(len(q))
    # How the loss changes with a rise in λ⁺ at each queue.
    response = share * (np.linalg.inv(unit - (weights[0] - weights[1] * q) * share) @ to_q(q))
    moved = weights.copy()
    for u, v in np.argwhere(links):
        moved[0, u, v] -= step * q[u] * (unit[v] - unit[u]) @ response
        moved[1, u, v] -= step * q[u] * (-q[v] * unit[v] - unit[u]) @ response
    return np.maximum(moved, 0), np.maximum(
        constants - step * np.array([response, -q * response]) * biased, 0
    )
