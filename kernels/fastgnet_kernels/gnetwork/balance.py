"""Scale q so that the network as a whole is in balance, which removes the slowest error of a dense one.

Flows are linear in q, so the scaled flows are known without another pass over the matrices.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inner
from fastgnet_kernels.gnetwork.flows import set_q
from fastgnet_kernels.gnetwork.workspace import ARRIVALS_MINUS, ARRIVALS_PLUS, FLOW, MINUS, MU, PLUS, Q
from fastgnet_kernels.memory import Matrix
from fastgnet_kernels.vector import LANES, largest, load, maximum, splat, store, total

_MOST_STEPS = 5


@inner
def rebalance(rows: Matrix) -> None:
    """Solve Σ μ F(s q) = s Σ μ q for s by Newton's method. Near saturation q is left as it is."""
    scale = 1.0
    for _ in range(_MOST_STEPS):
        surplus = slope = busiest = fullest = splat(0.0)
        for at in range(0, rows.stride, LANES):
            mu, flow = load(rows[MU], at), load(rows[FLOW], at)
            plus, minus = load(rows[PLUS], at), load(rows[MINUS], at)
            share = mu / (mu + load(rows[ARRIVALS_MINUS], at) + scale * minus)
            served = (load(rows[ARRIVALS_PLUS], at) + scale * plus) * share
            image = served / mu
            surplus += served - scale * flow
            slope += (plus - image * minus) * share - flow
            busiest, fullest = maximum(busiest, image), maximum(fullest, load(rows[Q], at))
        step = total(surplus) / total(slope)
        scale -= step
        if not (scale > 0.1 and largest(busiest) < 1.0 and largest(fullest) * max(1.0, scale) < 1.0):
            return
        if abs(step) < 1e-8 * scale:
            break
    for at in range(0, rows.stride, LANES):
        set_q(rows, at, scale * load(rows[Q], at))
        store(rows[PLUS], at, scale * load(rows[PLUS], at))
        store(rows[MINUS], at, scale * load(rows[MINUS], at))
