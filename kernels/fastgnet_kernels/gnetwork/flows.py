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
    load_up_to,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    where,
)

# Up to here both matrices fit in the fastest cache, and a strip of columns is summed in one go.
_CACHED_ORDER = 48
BAND = 4


@inner
def _route_strips(network: Network, flow: Pointer, plus: Pointer, minus: Pointer) -> None:
    p_plus, p_minus, n = network
    at = 0
    while n - at > LANES:
        lanes = first_lanes(n - at - LANES)
        p0 = p1 = m0 = m1 = splat(0.0)
        for row in range(n):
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
    if at < n:
        lanes = first_lanes(n - at)
        p0 = m0 = splat(0.0)
        for row in range(n):
            p0 += flow[row] * load_masked(p_plus[row], at, lanes)
            m0 += flow[row] * load_masked(p_minus[row], at, lanes)
        store(plus, at, p0)
        store(minus, at, m0)


@inline
def _add_band(
    routing: Matrix, band: tuple[int, ...], flows: tuple[float, ...], sums: Pointer, at: int, count: int
) -> tuple[Vector, Vector, Vector, Vector]:
    r0, r1 = load_up_to(routing[band[0]], at, count), load_up_to(routing[band[1]], at, count)
    r2, r3 = load_up_to(routing[band[2]], at, count), load_up_to(routing[band[3]], at, count)
    store(sums, at, load(sums, at) + (flows[0] * r0 + flows[1] * r1 + flows[2] * r2 + flows[3] * r3))
    return r0, r1, r2, r3


@inline
def route_band(
    network: Network, flow: Pointer, plus: Pointer, minus: Pointer, top: int, left: int, right: int
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """Add the flows from four rows of both matrices: eight streams get the most out of memory.

    Returns each row's lanewise sum and the least entry, which cost nothing where they go unused.
    """
    # Past the last row a band repeats that row, with no flow.
    last = network.n - 1
    band = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
    flows = flow[top], flow[top + 1], flow[top + 2], flow[top + 3]
    s0 = s1 = s2 = s3 = least = splat(0.0)
    at = left
    while at < right:
        p0, p1, p2, p3 = _add_band(network.p_plus, band, flows, plus, at, right - at)
        m0, m1, m2, m3 = _add_band(network.p_minus, band, flows, minus, at, right - at)
        s0, s1, s2, s3 = s0 + (p0 + m0), s1 + (p1 + m1), s2 + (p2 + m2), s3 + (p3 + m3)
        front, back = minimum(minimum(p0, m0), minimum(p1, m1)), minimum(minimum(p2, m2), minimum(p3, m3))
        least = minimum(least, minimum(front, back))
        at += LANES
    return s0, s1, s2, s3, least


@inline
def clear_sums(plus: Pointer, minus: Pointer, left: int, right: int) -> None:
    for at in range(left, right, LANES):
        store(plus, at, 0.0)
        store(minus, at, 0.0)


@inner
def route_columns(
    network: Network, flow: Pointer, plus: Pointer, minus: Pointer, left: int, right: int
) -> None:
    clear_sums(plus, minus, left, right)
    for top in range(0, network.n, BAND):
        route_band(network, flow, plus, minus, top, left, right)


@inline
def route(network: Network, flow: Pointer, plus: Pointer, minus: Pointer) -> None:
    """``plus = flow @ P⁺`` and ``minus = flow @ P⁻``, in one pass."""
    if network.n <= _CACHED_ORDER:
        _route_strips(network, flow, plus, minus)
    else:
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
