"""Adjoints of a batch, eight members at a time."""

from __future__ import annotations

from typing import Any

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.gnetwork.batch import MU_STEPS, P_MINUS_STEPS, P_PLUS_STEPS
from fastgnet_kernels.gnetwork.gradient import COTANGENT_STEPS, STATE_STEPS, Adjoints
from fastgnet_kernels.gnetwork.lanes.links import Links, carve_links, pack
from fastgnet_kernels.gnetwork.lanes.system import (
    PER_MU,
    build,
    carve_system,
    eliminate,
    invert_mu,
    right_side,
)
from fastgnet_kernels.gnetwork.lanes.transfer import carve_rows, from_lanes, locate, to_lanes
from fastgnet_kernels.gnetwork.workspace import ARRIVALS_MINUS, FLOW, IMAGE, MINUS, MU, OWN, PLUS, Q
from fastgnet_kernels.linalg.dense import copy, fill
from fastgnet_kernels.memory import Array, Matrix, Pointer, as_integers, pointer, stack
from fastgnet_kernels.vector import LANES, Mask, lane_bits, load, splat, store, where

_OFFSETS = 5 * LANES
# Weaker pivots have lost digits by cancellation, which GTH elimination keeps.
_SOUND_PIVOT = 1e-4


@inner
def adjoint_group(links: Links, rows: Matrix, system: Matrix, values: Pointer) -> Mask:
    """Replace the cotangent in `values` by the adjoint. Returns the lanes in which it is accurate.

    The rows must hold PER_MU, Q, an IMAGE that is 1 where q is, and λ⁻ as ARRIVALS_MINUS + MINUS.
    """
    build(system, links, rows, False)
    for queue in range(links.n):
        store(right_side(system, queue), 0, load(values, queue * LANES) * load(rows[PER_MU], queue * LANES))
    weakest, zero = eliminate(system), splat(0.0)
    for queue in range(links.n):
        adjoint = where(load(rows[IMAGE], queue * LANES) < 1.0, load(right_side(system, queue), 0), 0.0)
        zero += 0.0 * adjoint + 0.0 * load(values, queue * LANES)
        store(values, queue * LANES, adjoint)
    return (weakest > _SOUND_PIVOT) & (zero <= 0.0)


@kernel
def adjoint_members(inputs: Any, work: Array, first: int, stop: int) -> None:
    problem = Adjoints(*inputs)
    n, layout = problem.n, problem.layout
    rows, rest = carve_rows(pointer(work), OWN, n)
    links, rest = carve_links(rest, n)
    system, _ = carve_system(rest, n)
    places = as_integers(stack(_OFFSETS))
    for at in range(_OFFSETS):
        places[at] = -1
    plus_places, minus_places, mu_places, others = (
        places,
        places + LANES,
        places + 2 * LANES,
        places + 3 * LANES,
    )
    fill(rows[ARRIVALS_MINUS], 0.0, rows.stride)
    for group in range(first, stop, LANES):
        moved = locate(plus_places, layout, P_PLUS_STEPS, group, stop)
        if locate(minus_places, layout, P_MINUS_STEPS, group, stop) or moved:
            pack(links, pointer(problem.p_plus), plus_places, pointer(problem.p_minus), minus_places)
        if locate(mu_places, layout, MU_STEPS, group, stop):
            to_lanes(rows[MU], pointer(problem.mu), mu_places, n)
            invert_mu(rows)
        locate(others, layout, STATE_STEPS, group, stop)
        to_lanes(rows[Q], pointer(problem.q), others, n)
        to_lanes(rows[MINUS], pointer(problem.lambda_minus), others, n)
        copy(rows[IMAGE], rows[Q], rows.stride)
        locate(others, layout, COTANGENT_STEPS, group, stop)
        to_lanes(rows[PLUS], pointer(problem.cotangent), others, n)
        sound = lane_bits(adjoint_group(links, rows, system, rows[PLUS]))
        members = min(LANES, stop - group)
        for at in range(0, rows.stride, LANES):
            store(rows[FLOW], at, -load(rows[Q], at) * load(rows[PLUS], at))
        from_lanes(pointer(problem.to_plus) + group * n, rows[PLUS], n, members)
        from_lanes(pointer(problem.to_minus) + group * n, rows[FLOW], n, members)
        for lane in range(members):
            problem.solved[group + lane] = sound >> lane & 1
