"""Which batches run in lanes, for the steady state and its adjoint alike."""

from __future__ import annotations

import math

from fastgnet_kernels.gnetwork.lanes.stack import LARGEST_STACKED_ORDER
from fastgnet_kernels.gnetwork.routing import Matrices
from fastgnet_kernels.gnetwork.surveyed.layout import Facts

# A tile takes about 1.6 kB a queue, however few the members.
_LARGEST_ORDER = 1 << 17


def suits_lanes(facts: Facts) -> bool:
    return facts.n <= _LARGEST_ORDER and not facts.needs_precision


def stack_fits_lanes(n: int) -> bool:
    return n <= LARGEST_STACKED_ORDER


def sharing_members(matrices: Matrices, shape: tuple[int, ...]) -> int:
    """How many members in a row have one network that is worth a plan; 0 if each has its own."""
    plus, minus = matrices.p_plus.shape, matrices.p_minus.shape
    if len(plus) == len(minus) == 2:
        return math.prod(shape)
    # An axis of length 1 that follows another was put there to be broadcast.
    shared = all(len(own) == 2 or (len(own) > 3 and own[-3] == 1) for own in (plus, minus))
    return shape[-1] if shared and not stack_fits_lanes(plus[-1]) else 0


def member_seconds(n: int, links: int) -> float:
    """Roughly."""
    return 2e-8 * n + 2e-10 * links
