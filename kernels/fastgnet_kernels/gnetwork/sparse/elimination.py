"""Sparse GTH elimination of an M-matrix in order of least degree, with a limit on the fill.

Eliminating a node joins each of its senders to each of its receivers. Where that is too many links, a
random sample takes their place: it has no more links than the node had, is right on average, and keeps
every row sum and every node's inflow under the given flows. The factors are then a preconditioner.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork.sparse.graph import (
    CURSOR,
    DEGREE,
    DONE,
    FLOW,
    GONE,
    IN,
    LENGTH,
    LOSS,
    NEEDED,
    OUT,
    ROUND,
    ROUND_WORK,
    SAMPLED,
    SEED,
    START,
    THIS_ROUND,
    THRESHOLD,
    USED,
    Graph,
    append,
    fields,
    graph_of,
    growth_limit,
    link,
    neighbour,
    put,
    tidy,
)
from fastgnet_kernels.gnetwork.sparse.links import Links, opened
from fastgnet_kernels.memory import Array, Pointer, pointer

_SMALLEST_PIVOT = 1e-300
_SMALLEST_SHARE = 1e-150


@inline
def _uniform(graph: Graph) -> float:
    graph.state[SEED] = graph.state[SEED] * 6364136223846793005 + 1442695040888963407
    return (graph.state[SEED] >> 11 & (1 << 52) - 1) * 2.0**-52


@inner
def _partition(graph: Graph, start: int, end: int, side: int, present: bool) -> int:
    """Put first the entries that have a link on this side, or those that lack one. Returns their end."""
    pool = graph.pool
    for entry in range(start, end):
        if (pool[entry, side] > 0.0) == present:
            other, outward, inward = neighbour(graph, entry), pool[entry, OUT], pool[entry, IN]
            put(pool, entry, neighbour(graph, start), pool[start, OUT], pool[start, IN])
            put(pool, start, other, outward, inward)
            start += 1
    return start


@inner
def _join_all(graph: Graph, start: int, receivers: int, senders_end: int, end: int, pivot: float) -> None:
    pool, per_pivot = graph.pool, 1.0 / pivot
    for entry in range(start, end):
        node, inward, share = neighbour(graph, entry), pool[entry, IN], pool[entry, OUT] * per_pivot
        first, stop = start if entry >= receivers else receivers, end if entry < senders_end else senders_end
        for other in range(first, stop):
            if other != entry:
                outward = inward * (pool[other, OUT] * per_pivot)
                append(graph, node, neighbour(graph, other), outward, pool[other, IN] * share)
        if fields(graph, node)[LENGTH] <= 4 * (stop - first) + 8:
            tidy(graph, node)


@inner
def _shuffle(graph: Graph, entries: Pointer, start: int, stop: int) -> None:
    for count in range(stop - start):
        place = int(_uniform(graph) * (count + 1))
        entries[count] = entries[place]
        entries[place] = start + count


@inline
def _inflow(graph: Graph, entry: int) -> float:
    return graph.nodes[neighbour(graph, entry), FLOW] * graph.pool[entry, IN]


@inner
def _join_some(
    graph: Graph, start: int, receivers: int, senders_end: int, end: int, pivot: float, scratch: Pointer
) -> None:
    """Lay the inflows and the outflows around a circle, each in random order, and link those that overlap."""
    pool, senders, count = graph.pool, senders_end - start, end - receivers
    targets, inflow, outflow = scratch + senders, _SMALLEST_PIVOT, 0.0
    _shuffle(graph, scratch, start, senders_end)
    _shuffle(graph, targets, receivers, end)
    for entry in range(start, end):
        inflow, outflow = inflow + _inflow(graph, entry), outflow + pool[entry, OUT]
    turn, room, moves = -1, -_uniform(graph), 0
    while room <= 0.0 and turn < count - 1:
        turn += 1
        room += pool[targets[turn], OUT] / outflow
    for place in range(senders):
        entry = scratch[place]
        left = share = max(_inflow(graph, entry) / inflow, _SMALLEST_SHARE)
        passed_on = pool[entry, IN] * (outflow / pivot)
        while left > 0.0:
            piece = max(min(left, room), 0.0) if moves < count else left
            link(graph, neighbour(graph, entry), neighbour(graph, targets[turn]), passed_on * (piece / share))
            left, room = left - piece, room - piece
            if left > 0.0:
                turn, moves = turn + 1 if turn + 1 < count else 0, moves + 1
                room = pool[targets[turn], OUT] / outflow


@inner
def _eliminate_node(graph: Graph, node: int, most_links: float, capacity: int, scratch: Pointer) -> int:
    """Returns the work done, or 0 with NEEDED set if the pool may be too small."""
    own, pool, state = fields(graph, node), graph.pool, graph.state
    start, end = own[START], own[START] + own[LENGTH]
    # The senders come first and the receivers last, overlapping in the neighbours that are both.
    receivers = _partition(graph, start, end, OUT, False)
    senders_end = _partition(graph, receivers, end, IN, True)
    senders, count = senders_end - start, end - receivers
    exact = senders * count <= max(most_links, senders + count + 3)
    added = 2 * (senders * count if exact else senders + count)
    pivot, held = graph.nodes[node, LOSS], 0
    for entry in range(start, end):
        pivot += pool[entry, OUT]
        held += fields(graph, neighbour(graph, entry))[LENGTH]
    state[NEEDED] = growth_limit(held + added, end - start)
    if state[USED] + state[NEEDED] > capacity:
        return 0
    pivot = max(pivot, _SMALLEST_PIVOT)
    lost, graph.nodes[node, LOSS], own[ROUND], state[NEEDED] = graph.nodes[node, LOSS] / pivot, pivot, GONE, 0
    for entry in range(start, end):
        other = neighbour(graph, entry)
        graph.nodes[other, LOSS] += pool[entry, IN] * lost
        fields(graph, other)[ROUND] = state[THIS_ROUND]
        fields(graph, other)[DEGREE] -= 1
    if exact:
        _join_all(graph, start, receivers, senders_end, end, pivot)
    else:
        _join_some(graph, start, receivers, senders_end, end, pivot, scratch)
        state[SAMPLED] += 1
    return 1 + end - start + (added if exact else 8 * added)


@kernel
def eliminate(
    order: Array, nodes: Array, pool: Array, state: Array, scratch: Array, budget: float, work: int
) -> None:
    """Go on for about `work` entries, or until the pool is short. Eliminated nodes come first in `order`.

    A round takes the nodes of small degree that are not neighbours of each other. One is eliminated
    exactly if doing as much for every remaining node would make at most `budget` links.
    """
    graph, n = graph_of(nodes, pool, state), len(order)
    while state[DONE] < n and work > 0:
        remaining = n - state[DONE]
        if state[CURSOR] == n:
            if state[ROUND_WORK] < remaining:
                state[THRESHOLD] += 1 + state[THRESHOLD] // 8
            state[CURSOR], state[THIS_ROUND], state[ROUND_WORK] = state[DONE], state[THIS_ROUND] + 1, 0
        node = order[state[CURSOR]]
        own = fields(graph, node)
        if own[ROUND] < state[THIS_ROUND] and own[DEGREE] <= state[THRESHOLD]:
            tidy(graph, node)
            done = _eliminate_node(graph, node, budget / remaining, len(pool), pointer(scratch))
            if not done:
                return
            order[state[CURSOR]], order[state[DONE]] = order[state[DONE]], node
            state[DONE] += 1
            state[ROUND_WORK] += done
            work -= done
        state[CURSOR] += 1
        work -= 1


@kernel
def substitute_forward(order: Array, factors: Links, pivots: Array, b: Array, first: int, stop: int) -> None:
    starts, neighbours, weights = opened(factors)
    vector = pointer(b)
    for place in range(first, stop):
        value = vector[order[place]] = vector[order[place]] / pivots[place]
        for entry in range(starts[place], starts[place + 1]):
            vector[neighbours[entry]] += value * weights[entry]


@kernel
def substitute_back(order: Array, factors: Links, pivots: Array, b: Array, first: int, stop: int) -> None:
    """`first` and `stop` count from the last node eliminated."""
    starts, neighbours, weights = opened(factors)
    vector = pointer(b)
    for place in range(len(order) - 1 - first, len(order) - 1 - stop, -1):
        total = 0.0
        for entry in range(starts[place], starts[place + 1]):
            total += vector[neighbours[entry]] * weights[entry]
        vector[order[place]] += total / pivots[place]


@kernel
def extract(
    order: Array, nodes: Array, pool: Array, state: Array, side: int, factors: Links, first: int, stop: int
) -> None:
    """Copy one triangular factor, made of the OUT or of the IN weights, to CSR rows in order."""
    graph, (starts, neighbours, weights) = graph_of(nodes, pool, state), opened(factors)
    for place in range(first, stop):
        own, end = fields(graph, order[place]), starts[place]
        for entry in range(own[START], own[START] + own[LENGTH]):
            if graph.pool[entry, side] > 0.0:
                neighbours[end], weights[end] = neighbour(graph, entry), graph.pool[entry, side]
                end += 1
        starts[place + 1] = end
