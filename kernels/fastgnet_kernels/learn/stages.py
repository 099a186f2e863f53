"""A stage of queues with no links among them, for a whole batch. Samples run along the last axis.

`rates` has the shape (networks, 2 width, samples): the positive half, then the negative half.
"""

from __future__ import annotations

from fastgnet_kernels.compile import kernel
from fastgnet_kernels.memory import Array, pointer
from fastgnet_kernels.vector import LANES, first_lanes, load_masked, minimum, store_masked, where


@kernel
def settle(rates: Array, constants: Array, q: Array, start: int) -> None:
    """Add Λ⁺ and μ + Λ⁻ to the routed rates, and write the stage's q from row `start` on."""
    networks, width, samples = rates.shape[0], rates.shape[1] // 2, rates.shape[2]
    for network in range(networks):
        for queue in range(width):
            plus = pointer(rates) + (2 * network * width + queue) * samples
            minus = plus + width * samples
            busy = pointer(q) + (network * q.shape[1] + start + queue) * samples
            source, sink = constants[network, queue], constants[network, width + queue]
            for at in range(0, samples, LANES):
                lanes = first_lanes(samples - at)
                drain = load_masked(minus, at, lanes) + sink
                store_masked(minus, at, drain, lanes)
                store_masked(busy, at, minimum((load_masked(plus, at, lanes) + source) / drain, 1.0), lanes)


@kernel
def pass_back(rates: Array, cotangent: Array, q: Array, start: int) -> None:
    """Replace what `settle` left in `rates` by the gradients for λ⁺ and λ⁻, given those for q."""
    networks, width, samples = rates.shape[0], rates.shape[1] // 2, rates.shape[2]
    for network in range(networks):
        for queue in range(width):
            plus = pointer(rates) + (2 * network * width + queue) * samples
            minus = plus + width * samples
            row = (network * q.shape[1] + start + queue) * samples
            for at in range(0, samples, LANES):
                lanes = first_lanes(samples - at)
                busy, given = (
                    load_masked(pointer(q), row + at, lanes),
                    load_masked(pointer(cotangent), row + at, lanes),
                )
                adjoint = where(busy < 1.0, given / load_masked(minus, at, lanes), 0.0)
                store_masked(plus, at, adjoint, lanes)
                store_masked(minus, at, -busy * adjoint, lanes)
