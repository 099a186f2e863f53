"""Solve a batch eight members at a time.

A member that needs more than a few steps, or whose error cannot be bounded, is left HARD for the
careful solver.
"""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.gnetwork.batch import (
    ARRIVALS_MINUS_STEPS,
    ARRIVALS_PLUS_STEPS,
    MU_STEPS,
    P_MINUS_STEPS,
    P_PLUS_STEPS,
    Q0_STEPS,
    Batch,
    answer_of,
    report_of,
)
from fastgnet_kernels.gnetwork.checks import valid_rates
from fastgnet_kernels.gnetwork.flows import set_q
from fastgnet_kernels.gnetwork.lanes.iterate import solve_group, sweeps_worth_trying
from fastgnet_kernels.gnetwork.lanes.links import (
    carve_links,
    links_length,
    pack,
)
from fastgnet_kernels.gnetwork.lanes.system import (
    carve_system,
    invert_mu,
    system_length,
)
from fastgnet_kernels.gnetwork.lanes.transfer import OVERHANG, carve_rows, from_lanes, locate, to_lanes
from fastgnet_kernels.gnetwork.workspace import (
    ARRIVALS_MINUS,
    ARRIVALS_PLUS,
    CONVERGED,
    ERROR_BOUND,
    HARD,
    INVALID,
    ITERATIONS,
    METHODS,
    MINUS,
    MU,
    NEWTON,
    OUTCOME,
    OWN,
    PLUS,
    REPORT,
    RESIDUAL,
    Q,
)
from fastgnet_kernels.memory import Array, Matrix, as_integers, pointer, stack
from fastgnet_kernels.vector import (
    LANES,
    lanes_of,
    load,
    minimum,
    splat,
    store,
    where,
)

# Up to here lanes beat one member at a time. Eight networks leave the cache sooner than one does.
LARGEST_ORDER, LARGEST_SHARED_ORDER = 32, 48
_PER_DRAIN, _ROWS = OWN, OWN + 1
_OFFSETS = 6 * LANES
_REPORTS = LANES * LANES


def work_length(n: int) -> int:
    return _ROWS * n * LANES + OVERHANG + LANES + links_length(n) + system_length(n)


@inner
def _prepare_queues(rows: Matrix) -> None:
    """What depends only on μ and Λ⁻, which a batch often shares."""
    invert_mu(rows)
    for at in range(0, rows.stride, LANES):
        store(rows[_PER_DRAIN], at, 1.0 / (load(rows[MU], at) + load(rows[ARRIVALS_MINUS], at)))


@kernel
def solve_members(inputs: Any, work: Array, first: int, stop: int, with_sweeps: bool) -> None:
    batch = Batch(*inputs)
    n, layout, warm = batch.n, batch.layout, len(batch.q0) > 0
    rows, rest = carve_rows(pointer(work), _ROWS, n)
    links, rest = carve_links(rest, n)
    system, _ = carve_system(rest, n)
    places, reports = as_integers(stack(_OFFSETS)), stack(_REPORTS)
    for at in range(_OFFSETS):
        places[at] = -1
    plus_places, minus_places = places + 4 * LANES, places + 5 * LANES
    routable, sweeps = lanes_of(0), splat(0.0)
    for group in range(first, stop, LANES):
        moved = locate(plus_places, layout, P_PLUS_STEPS, group, stop)
        if locate(minus_places, layout, P_MINUS_STEPS, group, stop) or moved:
            routable, link_count = pack(
                links, pointer(batch.p_plus), plus_places, pointer(batch.p_minus), minus_places
            )
            sweeps = sweeps_worth_trying(n, link_count) if with_sweeps else splat(0.0)
        changed = False
        for row, values, steps in (
            (MU, batch.mu, MU_STEPS),
            (ARRIVALS_PLUS, batch.arrivals_plus, ARRIVALS_PLUS_STEPS),
            (ARRIVALS_MINUS, batch.arrivals_minus, ARRIVALS_MINUS_STEPS),
        ):
            if locate(places + row * LANES, layout, steps, group, stop):
                to_lanes(rows[row], pointer(values), places + row * LANES, n)
                changed |= row != ARRIVALS_PLUS
        if changed:
            _prepare_queues(rows)
        if warm:
            locate(places + 3 * LANES, layout, Q0_STEPS, group, stop)
            to_lanes(rows[Q], pointer(batch.q0), places + 3 * LANES, n)
        valid = routable & valid_rates(rows, warm)
        for at in range(0, rows.stride, LANES):
            q = load(rows[Q], at) if warm else load(rows[ARRIVALS_PLUS], at) * load(rows[_PER_DRAIN], at)
            set_q(rows, at, minimum(q, 1.0))
        converged, bound, residual, steps_taken = solve_group(links, rows, system, valid, batch.tol, sweeps)

        members, answer = min(LANES, stop - group), answer_of(batch, group)
        for at in range(0, rows.stride, LANES):
            store(rows[PLUS], at, load(rows[PLUS], at) + load(rows[ARRIVALS_PLUS], at))
            store(rows[MINUS], at, load(rows[MINUS], at) + load(rows[ARRIVALS_MINUS], at))
        from_lanes(answer[0], rows[Q], n, members)
        from_lanes(answer[1], rows[PLUS], n, members)
        from_lanes(answer[2], rows[MINUS], n, members)
        store(reports, ERROR_BOUND * LANES, bound)
        store(reports, RESIDUAL * LANES, residual)
        store(reports, ITERATIONS * LANES, steps_taken)
        status = where(converged, CONVERGED, where(valid, HARD, INVALID))
        store(reports, OUTCOME * LANES, status * METHODS + NEWTON)
        from_lanes(report_of(batch, group), reports, REPORT, members)
