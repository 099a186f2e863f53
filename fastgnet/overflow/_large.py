"""The linear system of a group that is too large and too wide for the kernel's own elimination."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet import _graphs, mmatrix
from fastgnet._arrays import EPSILON, FloatArray, is_sparse
from fastgnet.overflow._network import Network
from fastgnet_kernels.overflow import layout, linear

_KRYLOV_STEPS = 60
_REFINEMENTS = 8


class LargeSystems:
    """Solves y (I − M) = b for the group at which the kernel stopped, and writes y over b."""

    def __init__(self, network: Network, table: FloatArray) -> None:
        self._network, self._table = network, table
        # Krylov steps suit graphs that mix quickly, whose factors fill in; the others factor well.
        self._factoring = False

    def solve(self) -> None:
        table, whole = self._table, self._table.view(np.int64)
        state = whole[layout.STATE]
        nodes = whole[layout.ORDER, state[layout.LOW] : state[layout.HIGH]]
        mode, places = whole[layout.MODE, nodes], self._network.places[state[layout.MEMBER]]
        passes_on = (mode == layout.OVERFLOWING) | (mode == layout.GUESSED)
        flow: Any = None
        for shares, place, own, used in (
            (self._network.routing, places[2], layout.ROUTING, mode == layout.STABLE),
            (self._network.overflow, places[3], layout.OVERFLOW, passes_on),
        ):
            if shares.shape:
                part = shares.member(place)[np.ix_(nodes, nodes)]
                part = part * (used * table[own + layout.SCALE, nodes])[:, None]
                flow = part if flow is None else flow + part
        leaks, b = table[layout.SUMS, : len(nodes)], table[layout.RIGHT_SIDE, : len(nodes)]
        if not np.isfinite(b).all():
            b[:] = np.nan
        elif is_sparse(flow):
            b[:] = self._solve_sparse(flow, leaks, b)
        else:
            b[:] = mmatrix.factor(flow, leaks, overwrite=True).solve_left(b)

    def _solve_sparse(self, flow: Any, leaks: FloatArray, b: FloatArray) -> FloatArray:
        from scipy import sparse

        # A closed class first absorbs its flow; the sign of what it has absorbed then gives its level.
        labels, closed = _graphs.communicating_classes(flow)
        closed[labels[leaks > linear.LEAST_LEAK]] = False
        trapped = closed[labels]
        links = sparse.coo_array(flow)
        kept = (links.row != links.col) & ~trapped[links.row] & (links.data > 0)
        inflows = sparse.csr_array((links.data[kept], (links.col[kept], links.row[kept])), shape=flow.shape)
        y = self._refine(inflows, np.where(trapped, 1.0, leaks), b)
        absorbed = np.bincount(labels, y)[labels]
        return np.where(trapped, np.sign(absorbed) / linear.LEAST_LEAK, y)

    def _refine(self, inflows: Any, leaks: FloatArray, b: FloatArray) -> FloatArray:
        """These solvers subtract, so each answer is corrected from a residual in extended precision."""
        from scipy import sparse
        from scipy.sparse import linalg

        wide = inflows.astype(np.longdouble)
        diagonal = wide.sum(0) + leaks
        a = sparse.csr_array(sparse.diags_array(diagonal.astype(float)) - inflows)
        y, factors, last = np.zeros(len(b)), None, np.inf
        for _ in range(_REFINEMENTS):
            residual = (b - (diagonal * y - wide @ y)).astype(float)
            size = np.abs(residual).max()
            if not size:
                break
            if not self._factoring:
                with np.errstate(all="ignore"):
                    step, failed = linalg.bicgstab(a, residual / size, rtol=1e-7, maxiter=_KRYLOV_STEPS)
                    self._factoring = bool(failed) or not np.linalg.norm(a @ step - residual / size) < 1e-3
            if self._factoring:
                try:
                    factors = factors or linalg.splu(
                        a.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
                    )
                except RuntimeError:
                    return np.full(len(b), np.nan)
                step = factors.solve(residual / size)
            y += size * step
            change = size * np.abs(step).max()
            if change <= 64 * EPSILON * np.abs(y).max() or change > last / 2:
                break
            last = change
        return y
