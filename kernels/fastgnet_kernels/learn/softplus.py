"""The rates of a G-network from free parameters, and the way back for their gradients.

Each weight and each rate of leaving is the softplus of a parameter, and μ is the sum of those of its queue.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.exponential import exp
from fastgnet_kernels.memory import Array, Pointer, matrix, pointer
from fastgnet_kernels.vector import (
    LANES,
    Vector,
    first_lanes,
    load_masked,
    maximum,
    splat,
    store_masked,
    total,
    where,
)

# Softplus can underflow, and a network that nobody leaves may have no gradient.
MARGIN, LEAST_MU = 1 + 1e-9, 1e-30
# The series of 2 atanh(s) / s in s², which reaches rounding for s up to 1/3.
_ATANH = tuple(2 / odd for odd in range(33, 0, -2))


@inline
def _log1p(x: Vector) -> Vector:
    """For x from 0 to 1."""
    s, series = x / (2.0 + x), splat(0.0)
    for coefficient in _ATANH:
        series = series * (s * s) + coefficient
    return s * series


@inner
def _soften(rates: Pointer, slopes: Pointer, free: Pointer, n: int) -> float:
    """One row, whose sum is returned. `slopes` starts as 1 where there is a rate, and 0 elsewhere."""
    sums = splat(0.0)
    for at in range(0, n, LANES):
        lanes = first_lanes(n - at)
        x, exists = load_masked(free, at, lanes), load_masked(slopes, at, lanes)
        odds = exp(-abs(x))
        rate = exists * (maximum(x, 0.0) + _log1p(odds))
        store_masked(rates, at, rate, lanes)
        store_masked(slopes, at, exists * where(x > 0.0, 1.0, odds) / (1.0 + odds), lanes)
        sums += rate
    return total(sums)


@kernel
def fill_rates(plus: Array, minus: Array, leaving: Array, mask: Array, rates: Array, slopes: Array) -> None:
    """The rows of `rates` receive W⁺, W⁻ and μ, and those of `slopes` the derivative of each softplus."""
    n = len(leaving)
    rate, slope, links = matrix(pointer(rates), n), matrix(pointer(slopes), n), pointer(mask)
    for queue in range(n):
        slope[2 * n, queue] = 1.0
    _soften(rate[2 * n], slope[2 * n], pointer(leaving), n)
    for queue in range(n):
        for target in range(n):
            slope[queue, target] = slope[n + queue, target] = 1.0 if links[queue * n + target] else 0.0
        sent = _soften(rate[queue], slope[queue], pointer(plus) + queue * n, n)
        sent += _soften(rate[n + queue], slope[n + queue], pointer(minus) + queue * n, n)
        rate[2 * n, queue] += sent * MARGIN + LEAST_MU


@kernel
def pull_back(to_plus: Array, to_minus: Array, to_mu: Array, slopes: Array) -> None:
    """Turn the gradients for W⁺, W⁻ and μ into those for the free parameters, in place."""
    n, to_rates = len(to_mu), pointer(to_mu)
    plus, minus, slope = pointer(to_plus), pointer(to_minus), pointer(slopes)
    for queue in range(n):
        through_mu = to_rates[queue] * MARGIN
        for at in range(queue * n, queue * n + n, LANES):
            lanes = first_lanes(queue * n + n - at)
            for target, own in ((plus, slope), (minus, slope + n * n)):
                found = (load_masked(target, at, lanes) + through_mu) * load_masked(own, at, lanes)
                store_masked(target, at, found, lanes)
        to_rates[queue] *= slope[2 * n * n + queue]
