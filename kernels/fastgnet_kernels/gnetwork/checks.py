"""Input checks, cheap enough for every call. Python finds the words only when one fails."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork.flows import BAND, clear_sums, route_band
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    EPSILON,
    FLOW,
    LARGEST_RATE,
    LEAK,
    MINUS,
    MU,
    PLUS,
    SMALLEST_MU,
    Network,
    Q,
)
from fastgnet_kernels.memory import Array, Matrix, Pointer, matrix, pointer
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    any_lane,
    first_lanes,
    lanes_of,
    load,
    load_masked,
    minimum,
    splat,
    total,
)


@inline
def row_slack(n: int) -> float:
    """How far above 1 rounding alone can take a row of P⁺ + P⁻."""
    return EPSILON * (4.0 + min(2.0 * n, 2.0 * math.sqrt(2.0 * n)))


@inner
def valid_rates(rows: Matrix, warm: bool) -> Mask:
    valid = ~lanes_of(0)
    for at in range(0, rows.stride, LANES):
        mu, plus, minus = load(rows[MU], at), load(rows[ARRIVALS_PLUS], at), load(rows[ARRIVALS_MINUS], at)
        valid &= (mu >= SMALLEST_MU) & (plus >= 0.0) & (minus >= 0.0)
        valid &= (mu <= LARGEST_RATE) & (plus <= LARGEST_RATE) & (minus <= LARGEST_RATE)
        if warm:
            valid &= (load(rows[Q], at) >= 0.0) & (load(rows[Q], at) <= 1.0)
    return valid


@inner
def valid_band(network: Network, leak: Pointer, top: int, bottom: int) -> bool:
    """Whether these rows are substochastic; `leak` receives what each lacks of 1."""
    p_plus, p_minus, n = network
    last = (n - 1) & -LANES
    lanes, limit = first_lanes(n - last), 1.0 + row_slack(n)
    lowest, valid = splat(0.0), True
    for row in range(top, bottom):
        plus, minus = load_masked(p_plus[row], last, lanes), load_masked(p_minus[row], last, lanes)
        sums, low = plus + minus, minimum(plus, minus)
        for at in range(0, last, LANES):
            plus, minus = load(p_plus[row], at), load(p_minus[row], at)
            sums, low = sums + (plus + minus), minimum(low, minimum(plus, minus))
        row_sum = total(sums)
        leak[row] = 1.0 - row_sum
        valid &= row_sum <= limit
        lowest = minimum(lowest, low)
    return valid and not any_lane(lowest < 0.0)


@inner
def check_and_route(network: Network, rows: Matrix) -> bool:
    """The first pass, which checks the entries as it reads them."""
    n, leak = network.n, rows[LEAK]
    clear_sums(rows[PLUS], rows[MINUS], 0, n)
    limit, lowest, valid = 1.0 + row_slack(n), splat(0.0), True
    for top in range(0, n, BAND):
        s0, s1, s2, s3, least = route_band(network, rows[FLOW], rows[PLUS], rows[MINUS], top, 0, n)
        lowest, a, b, c, d = minimum(lowest, least), total(s0), total(s1), total(s2), total(s3)
        valid &= (a <= limit) & (b <= limit) & (c <= limit) & (d <= limit)
        leak[top], leak[top + 1], leak[top + 2], leak[top + 3] = 1.0 - a, 1.0 - b, 1.0 - c, 1.0 - d
    return valid and not any_lane(lowest < 0.0)


@inner
def checksum(values: Pointer, length: int) -> float:
    """A sum with a different weight for each place, so that moving an entry changes it."""
    sums = splat(0.0)
    for at in range(0, length, LANES):
        weight = 1.0 + (at * 2654435761 & 0xFFFF) / 65536.0
        sums += weight * load_masked(values, at, first_lanes(length - at))
    weighted = 0.0
    for lane in range(LANES):
        weighted += math.sqrt(lane + 2.0) * sums[lane]
    return weighted


@kernel
def check_network(mu: Array, p_plus: Array, p_minus: Array, leak: Array) -> float:
    """A number that tells this network from others, or NaN if it is invalid. The stacks are flattened."""
    n, scale = len(leak), 0.0
    for rate in mu:
        if not SMALLEST_MU <= rate <= LARGEST_RATE:
            return math.nan
        scale = max(scale, rate)
    for at in range(0, len(p_plus), n * n):
        network = Network(matrix(pointer(p_plus) + at, n), matrix(pointer(p_minus) + at, n), n)
        if not valid_band(network, pointer(leak), 0, n):
            return math.nan
    routing = checksum(pointer(p_plus), len(p_plus)) + math.e * checksum(pointer(p_minus), len(p_minus))
    return checksum(pointer(mu), len(mu)) + scale * routing
