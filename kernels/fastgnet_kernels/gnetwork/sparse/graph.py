"""A directed graph that changes as its nodes are eliminated.

Each node has a list in one pool. An entry is a neighbour, the weight of the link to it and that of the
link from it. New entries are only appended: repeats and eliminated neighbours stay until `tidy`.
"""

from __future__ import annotations

from typing import NamedTuple

from fastgnet_kernels.compile import inline, inner, kernel
from fastgnet_kernels.gnetwork.sparse.links import Links, opened
from fastgnet_kernels.memory import Array, Matrix, Pointer, as_integers, matrix, pointer

# A node's fields fill one cache line. All but the last two are integers. DEGREE counts repeats, PLACE is
# scratch for `tidy`, and LOSS, the weight of leaving the graph, becomes the pivot.
START, LENGTH, ROOM, DEGREE, PLACE, ROUND, LOSS, FLOW = range(8)
FIELDS = 8
NEIGHBOUR, OUT, IN = range(3)
ENTRY = 3
# The ROUND of a node that has been eliminated.
GONE = -1
# Slots of the state. USED and NEEDED count entries of the pool.
USED, NEEDED, DONE, CURSOR, THIS_ROUND, THRESHOLD, ROUND_WORK, SEED, SAMPLED = range(9)
SLOTS = 9


class Graph(NamedTuple):
    nodes: Matrix
    pool: Matrix
    state: Pointer


@inline
def graph_of(nodes: Array, pool: Array, state: Array) -> Graph:
    return Graph(matrix(pointer(nodes), FIELDS), matrix(pointer(pool), ENTRY), pointer(state))


@inline
def fields(graph: Graph, node: int) -> Pointer:
    return as_integers(graph.nodes[node])


@inline
def neighbour(graph: Graph, entry: int) -> int:
    return as_integers(graph.pool[entry])[NEIGHBOUR]


@inline
def put(pool: Matrix, entry: int, other: int, outward: float, inward: float) -> None:
    as_integers(pool[entry])[NEIGHBOUR], pool[entry, OUT], pool[entry, IN] = other, outward, inward


@inner
def tidy(graph: Graph, node: int) -> None:
    own, pool = fields(graph, node), graph.pool
    start = end = own[START]
    for entry in range(start, start + own[LENGTH]):
        other = neighbour(graph, entry)
        theirs = fields(graph, other)
        if theirs[ROUND] == GONE:
            continue
        place = theirs[PLACE]
        if start <= place < end and neighbour(graph, place) == other:
            pool[place, OUT] += pool[entry, OUT]
            pool[place, IN] += pool[entry, IN]
        else:
            put(pool, end, other, pool[entry, OUT], pool[entry, IN])
            theirs[PLACE] = end
            end += 1
    own[LENGTH] = own[DEGREE] = end - start


@inner
def _relocate(graph: Graph, node: int, pool: Matrix, room: int) -> None:
    own, start = fields(graph, node), graph.state[USED]
    for offset in range(own[LENGTH]):
        entry = own[START] + offset
        put(pool, start + offset, neighbour(graph, entry), graph.pool[entry, OUT], graph.pool[entry, IN])
    own[START], own[ROOM], graph.state[USED] = start, room, start + room


@inline
def growth_limit(entries: int, lists: int) -> int:
    """The most that `append` takes from the pool while this many lists grow to this many entries."""
    return 6 * entries + 12 * lists


@inline
def append(graph: Graph, node: int, other: int, outward: float, inward: float) -> None:
    own = fields(graph, node)
    if own[LENGTH] == own[ROOM]:
        tidy(graph, node)
        if 4 * own[LENGTH] >= 3 * own[ROOM]:
            _relocate(graph, node, graph.pool, 2 * own[LENGTH] + 4)
    put(graph.pool, own[START] + own[LENGTH], other, outward, inward)
    own[LENGTH] += 1
    own[DEGREE] += 1


@inline
def link(graph: Graph, source: int, target: int, weight: float) -> None:
    if source != target and weight > 0.0:
        append(graph, source, target, weight, 0.0)
        append(graph, target, source, 0.0, weight)


@kernel
def insert_rows(
    plus: Links, free: Array, nodes: Array, pool: Array, state: Array, first: int, stop: int
) -> None:
    """Link the free queues, whose lists must have room. A link to any other queue is a loss."""
    (starts, columns, values), graph = opened(plus), graph_of(nodes, pool, state)
    for row in range(first, stop):
        for entry in range(starts[row], starts[row + 1] if free[row] else 0):
            if free[columns[entry]]:
                link(graph, row, columns[entry], values[entry])
            else:
                graph.nodes[row, LOSS] += values[entry]


@kernel
def repack(
    order: Array, nodes: Array, pool: Array, state: Array, larger: Array, first: int, stop: int
) -> None:
    """Move lists to a new pool, which they fill from USED on."""
    graph = graph_of(nodes, pool, state)
    for place in range(first, stop):
        own = fields(graph, order[place])
        room = own[LENGTH] if own[ROUND] == GONE else own[ROOM]
        _relocate(graph, order[place], matrix(pointer(larger), ENTRY), room)


@kernel
def tidy_lists(nodes: Array, pool: Array, state: Array, first: int, stop: int) -> None:
    for node in range(first, stop):
        tidy(graph_of(nodes, pool, state), node)
