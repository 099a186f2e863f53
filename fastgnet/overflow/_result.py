"""What `solve` and `jackson` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import FloatArray
from fastgnet._core.labels import Tabular


@dataclass(repr=False, eq=False, slots=True)
class Flows(Tabular):
    """The least solution of a traffic equation.

    The arrays have the batch axes first and the nodes last. For a batch, `unique`, `converged`,
    `iterations`, `linear_solves` and `residual` are arrays too.

    Attributes:
        rates: λ, the flow offered to each node.
        throughput: min(λ, μ), the flow that each node serves.
        overflow: (λ − μ)⁺, the flow that each node turns away.
        lost: The part of each node's overflow that leaves the network.
        departures: The part of each node's throughput that leaves the network.
        overloaded: Whether λ ≥ μ. A rate that ties with the capacity is returned as equal to it.
        undetermined: The nodes of the loops in which a little more fluid could circle for ever.
        unique: False if the equation has larger solutions too.
        converged: Whether the method ended with `residual` at most `tol`.
        iterations: Sweeps and linear solves.
        linear_solves: Linear systems solved. Where the network splits into groups that are solved in
            turn, both counts are those of the hardest group.
        residual: The larger relative error of the equation and of the balance of inflow and outflow.
        method: The method that ran.
        trace: The error of each step if it was asked for; zero after a batch member's last step.
    """

    _COLUMNS = ("rates", "throughput", "overflow", "lost", "departures", "overloaded", "undetermined")

    rates: FloatArray
    throughput: FloatArray
    overflow: FloatArray
    lost: FloatArray
    departures: FloatArray
    overloaded: NDArray[np.bool_]
    undetermined: NDArray[np.bool_]
    unique: Any
    converged: Any
    iterations: Any
    linear_solves: Any
    residual: Any
    method: str
    trace: FloatArray | None

    def __repr__(self) -> str:
        return (
            f"Flows(shape={self.rates.shape}, overloaded={np.count_nonzero(self.overloaded)}, "
            f"unique={bool(np.all(self.unique))}, converged={bool(np.all(self.converged))}, "
            f"method={self.method!r})"
        )
