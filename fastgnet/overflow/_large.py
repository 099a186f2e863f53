"""The linear system of a sparse group that is too large and too wide for the kernel's elimination."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._core.graphs import communicating_classes
from fastgnet.overflow._network import Network
from fastgnet_kernels.overflow import layout, linear, modes

_KRYLOV_STEPS = 60
_KRYLOV_TOL = 1e-5
_REFINEMENTS = 10
# A rough solution that is this far on the wrong side of a capacity is enough to revise a guess.
_CLEARLY_WRONG = 1e-3


class LargeSystems:
    """Solves y (I − M) = b for the group at which the kernel stopped, and writes y over b."""

    def __init__(self, network: Network, table: FloatArray) -> None:
        self._network, self._table, self._integers = network, table, table.view(np.int64)
        self._group: tuple[int, int] | None = None

    def _open(self, member: int, nodes: Any) -> None:
        network = self._network
        blocks = [
            sparse.diags_array(self._table[own + layout.SCALE, nodes])
            @ sparse.csr_array(shares.member(place))[nodes][:, nodes]
            for shares, place, own in (
                (network.routing, network.places[member, 2], layout.ROUTING),
                (network.overflow, network.places[member, 3], layout.OVERFLOW),
            )
            if shares.shape
        ]
        # A self-loop cancels from the equation.
        self._links = sparse.vstack([block - sparse.diags_array(block.diagonal()) for block in blocks], "csr")
        # Krylov steps suit graphs that mix quickly, whose factors fill in; the others factor well.
        self._factoring = False

    def solve(self) -> None:
        table, state = self._table, self._integers[layout.STATE]
        nodes = self._integers[layout.ORDER, state[layout.LOW] : state[layout.HIGH]]
        if self._group != (group := (state[layout.MEMBER], state[layout.LOW])):
            self._group = group
            self._open(group[0], nodes)
        size, mode = len(nodes), self._integers[layout.MODE, nodes]
        leaks, b = table[layout.SUMS, :size], table[layout.RIGHT_SIDE, :size]
        stable, passes_on = mode == layout.STABLE, mode != layout.SATURATED
        if not self._network.overflow.shape:
            passes_on = stable
        flow = self._links[np.arange(size) + size * (passes_on & ~stable)]
        flow.data *= np.repeat(passes_on, np.diff(flow.indptr))
        with np.errstate(all="ignore"):
            capacity = table[layout.CAPACITY, nodes] / table[layout.STATE, layout.UNIT]

            def revises_guess(y: FloatArray) -> bool:
                wrong = (
                    np.where(stable, y - capacity, -y * (mode == layout.GUESSED)) > _CLEARLY_WRONG * capacity
                )
                return bool(state[layout.PHASE] == modes.GUESSING and wrong.any())

            b[:] = self._solve_with_closed_classes(flow, leaks, b, revises_guess)

    def _solve_with_closed_classes(
        self, flow: Any, leaks: FloatArray, b: FloatArray, is_enough: Callable[[FloatArray], bool]
    ) -> FloatArray:
        leaking = leaks > linear.LEAST_LEAK
        if not leaking.all():
            labels, closed = communicating_classes(flow)
            closed[labels[leaking]] = False
            if closed.any():
                # A closed class first absorbs its flow; the sign of what it has absorbed gives its level.
                trapped = closed[labels]
                flow.data *= np.repeat(~trapped, np.diff(flow.indptr))
                y = self._refine(flow, np.where(trapped, 1.0, leaks), b, lambda y: False)
                return np.where(trapped, np.sign(np.bincount(labels, y)[labels]) / linear.LEAST_LEAK, y)
        return self._refine(flow, leaks, b, is_enough)

    def _refine(
        self, flow: Any, leaks: FloatArray, b: FloatArray, is_enough: Callable[[FloatArray], bool]
    ) -> FloatArray:
        """These solvers subtract, so each answer is corrected from a residual in extended precision."""
        wide = flow.astype(np.longdouble)
        diagonal = wide.sum(1) + leaks
        a = sparse.csr_array(sparse.diags_array(diagonal.astype(float)) - flow).T
        y, residual, factors, last = np.zeros(len(b)), b, None, np.inf
        for _ in range(_REFINEMENTS):
            size = np.abs(residual).max()
            if not 0 < size < np.inf:
                return y + size
            if not self._factoring:
                step, failed = linalg.bicgstab(a, residual / size, rtol=_KRYLOV_TOL, maxiter=_KRYLOV_STEPS)
                self._factoring = bool(failed) or not np.abs(a @ step - residual / size).max() < 0.01
            if self._factoring:
                try:
                    factors = factors or linalg.splu(
                        a, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
                    )
                except RuntimeError:
                    return np.full(len(b), np.nan)
                step = factors.solve(residual / size)
            y += size * step
            change = size * np.abs(step).max()
            if change <= 1024 * EPSILON * np.abs(y).max() or change > last / 2:
                break
            residual, last = (b - (diagonal * y - y @ wide)).astype(float), change
            if np.abs(residual).sum() < _CLEARLY_WRONG * (leaks @ np.abs(y)) and is_enough(y):
                break
        return y
