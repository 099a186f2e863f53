"""Exact or sampled triangular factors of a sparse M-matrix."""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet.gnetwork._sparse.links import Links, in_slices
from fastgnet.gnetwork._sparse.routing import Mask, Routing
from fastgnet_kernels.gnetwork.sparse import elimination, graph

_WORK_PER_CALL = 10_000_000


def _repacked(order: np.ndarray, nodes: FloatArray, pool: FloatArray, state: np.ndarray) -> FloatArray:
    """A pool without the gaps that moved lists have left, and with room to go on."""
    fields = nodes.view(np.int64)
    held = int(
        np.where(fields[:, graph.ROUND] == graph.GONE, fields[:, graph.LENGTH], fields[:, graph.ROOM]).sum()
    )
    larger = np.empty((2 * held + int(state[graph.NEEDED]), graph.ENTRY))
    state[graph.USED] = 0
    in_slices(graph.repack, len(order), held + 8 * len(order), order, nodes, pool, state, larger)
    return larger


class Factors:
    """The `free` block of the matrix M that has -P⁺ off the diagonal, and rows that sum to `loss`.

    `flow` is a guess at a positive solution of x M = b with b ≥ 0; samples are tuned to it. `budget` sets
    how much fill is kept, as in `elimination.eliminate`.
    """

    def __init__(
        self, routing: Routing, free: Mask, loss: FloatArray, flow: FloatArray, budget: float
    ) -> None:
        n = routing.n
        nodes, state = np.zeros((n, graph.FIELDS)), np.zeros(graph.SLOTS, np.int64)
        fields, room = nodes.view(np.int64), (np.diff(routing.plus.starts) + routing.senders + 2) * free
        fields[:, graph.ROOM], fields[:, graph.START] = room, np.cumsum(room) - room
        nodes[:, graph.LOSS], nodes[:, graph.FLOW] = np.where(free, loss, 1.0), flow
        state[graph.USED], state[graph.THIS_ROUND] = room.sum(), 1
        pool = np.empty((3 * state[graph.USED] + 1, graph.ENTRY))
        in_slices(graph.insert_rows, n, 10 * routing.count, tuple(routing.plus), free, nodes, pool, state)
        in_slices(graph.tidy_lists, n, 4 * routing.count, nodes, pool, state)
        self._order, scratch = np.arange(n), np.empty(2 * n, np.int64)
        while state[graph.DONE] < n:
            elimination.eliminate(self._order, nodes, pool, state, scratch, budget, _WORK_PER_CALL)
            if state[graph.NEEDED]:
                pool, state[graph.NEEDED] = _repacked(self._order, nodes, pool, state), 0
        self.exact = not state[graph.SAMPLED]
        self._pivots, self._size = nodes[self._order, graph.LOSS], int(fields[:, graph.LENGTH].sum())
        self._sides = []
        for side in (graph.OUT, graph.IN):
            factor = tuple(
                Links(np.zeros(n + 1, np.int64), np.empty(self._size, np.int32), np.empty(self._size))
            )
            in_slices(
                elimination.extract, n, self._size + 8 * n, self._order, nodes, pool, state, side, factor
            )
            self._sides.append(factor)

    def solve(self, b: FloatArray, columns: bool) -> FloatArray:
        """x in x M = b, or with `columns` in M x = b."""
        x, (first, second) = b.copy(), self._sides[::-1] if columns else self._sides
        for kernel, factor in (
            (elimination.substitute_forward, first),
            (elimination.substitute_back, second),
        ):
            in_slices(kernel, len(x), self._size, self._order, factor, self._pivots, x)
        return x
