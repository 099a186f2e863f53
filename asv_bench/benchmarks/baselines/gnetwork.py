"""G-network solvers as a careful NumPy user would write them. None checks its input."""

from __future__ import annotations

from typing import Any

import numpy as np

TOL = 1e-13
_WINDOW = 5
_MOST_STEPS = 100_000


def fourneau(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    lower, upper, drain = np.zeros(len(mu)), np.ones(len(mu)), mu + minus
    for _ in range(_MOST_STEPS):
        low, high = lower * mu, upper * mu
        lower = np.minimum((plus + low @ p_plus) / (drain + high @ p_minus), 1.0)
        upper = np.minimum((plus + high @ p_plus) / (drain + low @ p_minus), 1.0)
        if (upper - lower).max() <= TOL * upper.max():
            break
    return upper


def newton_z(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    """Meini and Nesti's Newton iteration from T(T(1))."""
    identity, base, scaled = np.eye(len(mu)), 1 + minus / mu, p_minus / mu
    z = np.ones(len(mu))
    for _ in range(2):
        z = base + np.linalg.solve(identity * z - p_plus.T, plus) @ scaled
    for _ in range(_MOST_STEPS):
        inverse = np.linalg.inv(identity * z - p_plus)
        flow = plus @ inverse
        defect = base + flow @ scaled - z
        if abs(defect).max() <= TOL * z.max():
            break
        z = z + np.linalg.solve((identity + flow[:, None] * (inverse @ scaled)).T, defect)
    return flow / mu


def sweep(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    drain = mu + minus
    q = plus / drain
    threshold = TOL * q.max()
    for _ in range(_MOST_STEPS):
        flow, old = q * mu, q
        q = np.minimum((plus + flow @ p_plus) / (drain + flow @ p_minus), 1.0)
        if abs(q - old).max() <= threshold:
            break
    return q


def anderson(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    from scipy.linalg.lapack import dgels

    drain = mu + minus
    q = last_step = last_image = plus / drain
    steps, images = np.empty((2, _WINDOW, len(mu)))
    for count in range(_MOST_STEPS):
        flow = q * mu
        image = np.minimum((plus + flow @ p_plus) / (drain + flow @ p_minus), 1.0)
        step = image - q
        if abs(step).max() <= TOL * image.max():
            break
        q = image
        if count:
            slot, used = (count - 1) % _WINDOW, min(count, _WINDOW)
            steps[slot], images[slot] = step - last_step, image - last_image
            q = image - dgels(steps[:used].T, step)[1][:used] @ images[:used]
        last_step, last_image = step, image
    return image


def root(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    from scipy import optimize

    w_plus, w_minus, drain = mu[:, None] * p_plus, mu[:, None] * p_minus, mu + minus
    return optimize.root(
        lambda q: q * (drain + q @ w_minus) - plus - q @ w_plus,
        plus / drain,
        jac=lambda q: np.diag(drain + q @ w_minus) + w_minus * q - w_plus,
        tol=TOL,
        options={"col_deriv": True},
    ).x


def batched_sweep(mu: Any, p_plus: Any, p_minus: Any, plus: Any, minus: Any) -> Any:
    """The sweep over a whole batch, in place, for one network or a stack."""
    drain = mu + minus
    q = plus / drain
    if p_plus.ndim == 3:
        q, plus = q[:, None], plus[:, None]
    threshold, (flow, arriving, leaving) = TOL * q.max(), (np.empty_like(q) for _ in range(3))
    for _ in range(_MOST_STEPS):
        np.multiply(q, mu, out=flow)
        np.add(np.matmul(flow, p_plus, out=arriving), plus, out=arriving)
        np.add(np.matmul(flow, p_minus, out=leaving), drain, out=leaving)
        np.minimum(np.divide(arriving, leaving, out=arriving), 1.0, out=arriving)
        q, arriving = arriving, q
        if np.abs(np.subtract(q, arriving, out=flow), out=flow).max() <= threshold:
            break
    return q.reshape(-1, q.shape[-1])
