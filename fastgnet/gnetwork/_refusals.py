"""The words for what is wrong with a network that a kernel has refused."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.arrays import (
    FloatArray,
    in_member,
    list_briefly,
    reject_entries,
    require_nonnegative,
)
from fastgnet._core.errors import FastgnetError
from fastgnet._core.names import items
from fastgnet._core.outcomes import error_for
from fastgnet_kernels.gnetwork.settings import Shape
from fastgnet_kernels.gnetwork.workspace import LARGEST_RATE, SMALLEST_MU
from fastgnet_kernels.graphs import communicating_classes, trapped_states
from fastgnet_kernels.status import Status


def require_valid_rates(name: str, rates: FloatArray) -> None:
    require_nonnegative(name, rates, 1)
    if name == "mu":
        reject_entries(name, rates, rates == 0, "a service rate must be positive", 1)
        reject_entries(
            name, rates, rates < SMALLEST_MU, f"it is below {SMALLEST_MU}: change the time unit", 1
        )
    reject_entries(name, rates, rates > LARGEST_RATE, f"it is above {LARGEST_RATE}: change the time unit", 1)


def require_valid_inputs(
    arrivals_plus: FloatArray, arrivals_minus: FloatArray, q0: FloatArray | None
) -> None:
    require_valid_rates("arrivals_plus", arrivals_plus)
    require_valid_rates("arrivals_minus", arrivals_minus)
    if q0 is not None:
        require_nonnegative("q0", q0, 1)
        reject_entries("q0", q0, q0 > 1, "it is a probability, so at most 1", 1)


def cyclic_error(links: Any, member: Shape) -> FastgnetError:
    labels, _ = communicating_classes(links)
    on_cycle = (np.bincount(labels)[labels] > 1) | (links.diagonal() > 0)
    cycle = np.flatnonzero(labels == labels[np.argmax(on_cycle)])
    return error_for(
        Status.CYCLIC,
        f"method='feedforward' needs a network without cycles, but customers return to queues "
        f"{list_briefly(items(cycle))}{in_member(member)}: use method='auto'",
    )


def no_gradient(
    status: int, p_plus: Any, q: FloatArray, lambda_minus: FloatArray, member: Shape
) -> FastgnetError:
    free, place = q < 1, in_member(member)
    if status == Status.STALLED:
        return error_for(
            status, f"the linear system of this state{place} is too close to singular for a sparse solve"
        )
    kept = np.asarray(p_plus @ free.astype(float))
    trapped = trapped_states(p_plus, ~free | (kept < 1 - 1e-14) | (lambda_minus > 0))
    if not len(trapped):
        return error_for(status, f"the gradient overflows{place}: rescale the cotangent or the rates")
    return error_for(
        status,
        f"there is no gradient{place}: queues {list_briefly(items(trapped))} are empty, and no "
        "customer could leave them, so the smallest arrival rate would saturate one",
    )
