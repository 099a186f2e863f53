"""The two halves of a sweep: flows through the routing matrices, and the q that they imply."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    FLOW,
    IMAGE,
    MINUS,
    MU,
    NEGLIGIBLE,
    PLUS,
    Network,
    Q,
)
from fastgnet_kernels.memory import Matrix, Pointer, as_integers
from fastgnet_kernels.vector import (
    LANES,
    Mask,
    Vector,
    first_lanes,
    lane_bits,
    load,
    load_masked,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    where,
)

# Up to here both matrices stay in cache, and a strip of columns is summed in one go.
_CACHED_ORDER = 192


@inline
def rows_per_band(n: int) -> int:
    return n if n <= _CACHED_ORDER else 8


@inner
def route_band(
    network: Network,
    flow: Pointer,
    plus: Pointer,
    minus: Pointer,
    top: int,
    bottom: int,
    left: int,
    right: int,
) -> None:
    """Add one block's part of ``flow @ P±``. The band at the top starts the sums."""
    p_plus, p_minus, _ = network
    at = left
    while right - at > LANES:
        lanes = first_lanes(right - at - LANES)
        p0 = p1 = m0 = m1 = splat(0.0)
        if top > 0:
            p0, p1, m0, m1 = load(plus, at), load(plus, at + LANES), load(minus, at), load(minus, at + LANES)
        for row in range(top, bottom):
            weight = flow[row]
            p0 += weight * load(p_plus[row], at)
            p1 += weight * load_masked(p_plus[row], at + LANES, lanes)
            m0 += weight * load(p_minus[row], at)
            m1 += weight * load_masked(p_minus[row], at + LANES, lanes)
        store(plus, at, p0)
        store(plus, at + LANES, p1)
        store(minus, at, m0)
        store(minus, at + LANES, m1)
        at += 2 * LANES
    if at < right:
        lanes = first_lanes(right - at)
        p0 = m0 = splat(0.0)
        if top > 0:
            p0, m0 = load(plus, at), load(minus, at)
        for row in range(top, bottom):
            p0 += flow[row] * load_masked(p_plus[row], at, lanes)
            m0 += flow[row] * load_masked(p_minus[row], at, lanes)
        store(plus, at, p0)
        store(minus, at, m0)


@inner
def route_columns(
    network: Network, flow: Pointer, plus: Pointer, minus: Pointer, left: int, right: int
) -> None:
    band = rows_per_band(network.n)
    top = 0
    while top < network.n:
        route_band(network, flow, plus, minus, top, min(top + band, network.n), left, right)
        top += band


@inline
def route(network: Network, flow: Pointer, plus: Pointer, minus: Pointer) -> None:
    """``plus = flow @ P⁺`` and ``minus = flow @ P⁻``, in one pass."""
    route_columns(network, flow, plus, minus, 0, network.n)


@inline
def set_q(rows: Matrix, at: int, q: Vector) -> None:
    store(rows[Q], at, q)
    store(rows[FLOW], at, q * load(rows[MU], at))


@inline
def rates(rows: Matrix, at: int) -> tuple[Vector, Vector]:
    """λ⁺ and μ + λ⁻."""
    drain = load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at) + load(rows[MINUS], at)
    return load(rows[ARRIVALS_PLUS], at) + load(rows[PLUS], at), drain


@inline
def significant(q: Vector, drain: Vector) -> Mask:
    return minimum(q, q * drain) >= NEGLIGIBLE


@inline
def relative_gap(a: Vector, b: Vector, drain: Vector) -> Vector:
    larger = maximum(a, b)
    return where(significant(larger, drain), abs(a - b) / larger, 0.0)


@inner
def measure(rows: Matrix) -> Vector:
    """Fill IMAGE from the routed flows; return each lane's largest relative distance from q."""
    residual = splat(0.0)
    for at in range(0, rows.stride, LANES):
        arriving, drain = rates(rows, at)
        image = minimum(arriving / drain, 1.0)
        store(rows[IMAGE], at, image)
        residual = maximum(residual, relative_gap(image, load(rows[Q], at), drain))
    return residual


@inner
def evaluate(network: Network, rows: Matrix) -> Vector:
    """Route FLOW and `measure`."""
    route(network, rows[FLOW], rows[PLUS], rows[MINUS])
    return measure(rows)


@inner
def start(rows: Matrix, warm: bool) -> None:
    """Begin at the q already in place, or at what outside arrivals alone would give."""
    for at in range(0, rows.stride, LANES):
        if warm:
            q = load(rows[Q], at)
        else:
            q = load(rows[ARRIVALS_PLUS], at) / (load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at))
        set_q(rows, at, minimum(q, 1.0))


@inline
def append_lanes(queues: Pointer, count: int, at: int, lanes: Mask) -> int:
    """Add the queues of a mask to a list, and return its new length."""
    bits = lane_bits(lanes)
    while bits:
        queues[count] = at + lowest_bit(bits)
        count, bits = count + 1, bits & (bits - 1)
    return count


@inner
def mark_fed(network: Network, rows: Matrix, fed: Pointer, scratch: Pointer) -> None:
    """1 at the queues that a positive customer can reach, else 0. The others stay empty for ever."""
    n, found, count = network.n, as_integers(scratch), 0
    for queue in range(rows.stride):
        fed[queue] = rows[ARRIVALS_PLUS, queue] > 0.0
        if fed[queue]:
            found[count] = queue
            count += 1
    visited = 0
    while visited < count < n:
        links = network.p_plus[found[visited]]
        visited += 1
        for at in range(0, n, LANES):
            new = (load_masked(links, at, first_lanes(n - at)) > 0.0) & (load(fed, at) < 1.0)
            store(fed, at, where(new, 1.0, load(fed, at)))
            count = append_lanes(found, count, at, new)
