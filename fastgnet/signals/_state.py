"""The result of a solve, and its gradients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgnet._core.arrays import FloatArray, first_true, in_member
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Axes, Named, Tabular
from fastgnet._core.names import item
from fastgnet._core.options import check_workers
from fastgnet._core.outcomes import error_for
from fastgnet.signals._inputs import Given, as_vectors
from fastgnet.signals._iterated import Iterated, as_cotangent, as_counts, require_gradient
from fastgnet_kernels.gnetwork.workspace import Gauge
from fastgnet_kernels.signals import figures, gradient
from fastgnet_kernels.signals.layout import Input
from fastgnet_kernels.signals.network import Network
from fastgnet_kernels.status import Status

_AXES = Axes(lengths="n", cotangent="n")


@dataclass(frozen=True, repr=False, eq=False)
class Gradients(Named):
    """The derivatives of a loss for the arguments of `solve`, summed over the batch members that share one.

    Each entry counts as independent, so the derivatives are right along any change that keeps the model
    valid. A scalar gets a vector, a sparse matrix a CSR array on its stored pattern, and a stack of those an
    object array. An argument that was None gets None, and so does the 0 beside a sparse matrix.

    Attributes:
        mu: For the service rates, with the probabilities held fixed.
        p_plus: For the routing of customers.
        p_minus: For the routing of signals.
        arrivals_plus: For Λ⁺.
        arrivals_minus: For Λ⁻.
        trigger: For T.
        batch: For the probabilities of each size of removal.
        catastrophe: For that of a catastrophe. Without `batch` it replaces the removal of one customer.
    """

    mu: FloatArray
    p_plus: Any
    p_minus: Any
    arrivals_plus: FloatArray
    arrivals_minus: FloatArray
    trigger: Any
    batch: FloatArray | None
    catastrophe: FloatArray

    def __repr__(self) -> str:
        return f"Gradients(mu={self.mu.shape}, arrivals={self.arrivals_plus.shape})"


class SteadyState(Iterated, Tabular):
    """The steady state of a G-network with signals, or of a batch of them.

    Arrays have the batch axes first and the queues last. Figures for a whole network are Python scalars
    for one network, and arrays over the batch otherwise.
    """

    _COLUMNS = ("q", "load", "mean_queue_length", "throughput", "lambda_plus", "lambda_minus", "saturated")

    def __init__(self, data: FloatArray, network: Network) -> None:
        self._data, self._network = data, network
        self._size, self._batch = network.plan.n, network.plan.shape

    def __repr__(self) -> str:
        stable = np.count_nonzero(self.stable) if self._batch else self.stable
        return self._describe(f"queues={self._size}, stable={stable}")

    @property
    def q(self) -> FloatArray:
        """The probability that each queue is busy; exactly 1 where it is saturated."""
        return self._vectors(0, self._size) if self._batch else self._data[: self._size]

    @property
    def lambda_plus(self) -> FloatArray:
        """The total arrival rate of customers at each queue, with those that triggers move but no refills."""
        return self._vectors(1, self._size)

    @property
    def lambda_minus(self) -> FloatArray:
        """The total arrival rate of signals at each queue."""
        return self._vectors(2, self._size)

    @property
    def saturated(self) -> NDArray[np.bool_]:
        """The queues that receive at least as much as they can clear, and so grow without limit."""
        return self.q >= 1

    @property
    def stable(self) -> Any:
        """Whether no queue is saturated."""
        return self._per_network(~self.saturated.any(-1))

    @property
    def load(self) -> FloatArray:
        """q at a stable queue; at a saturated one, what enters it over the most that can leave."""
        return figures.loads(self._network, self.q, self.lambda_plus, self.lambda_minus)

    @property
    def throughput(self) -> FloatArray:
        """The rate q μ at which each queue completes services."""
        return self.q * self._network.array(Input.MU)

    @property
    def mean_queue_length(self) -> FloatArray:
        """q / (1 - q) for each queue; infinite where it is saturated."""
        with np.errstate(divide="ignore"):
            return self.q / (1 - self.q)

    @property
    def error_bound(self) -> Any:
        """The proven bound of `fastgnet.solve` for a network that it can solve; otherwise infinite."""
        return self._per_network(self._report(Gauge.ERROR_BOUND))

    def marginal_probability(self, lengths: ArrayLike) -> FloatArray:
        """(1 - q) qᵏ, the probability that each queue holds k customers; 0 at a saturated queue.

        Args:
            lengths: k, which broadcasts against `q`. A column of values gives a row for each.
        """
        return _AXES.call(self._marginals, {"lengths": lengths}, self, members=True)

    def _marginals(self, lengths: ArrayLike) -> FloatArray:
        return (1 - self.q) * self.q ** as_counts(lengths, self.q.shape)

    def joint_probability(self, lengths: ArrayLike) -> Any:
        """The probability that the queues hold these numbers of customers, which is a product.

        Raises:
            UnstableError: Some queue is saturated.
        """
        return _AXES.call(self._joint, {"lengths": lengths}, self, members=True)

    def _joint(self, lengths: ArrayLike) -> Any:
        if self.saturated.any():
            *member, queue = at = first_true(self.saturated)
            load = float(self.load[at])
            raise error_for(
                Status.UNSTABLE,
                f"queue {item(queue)}{in_member(member)} is saturated, with load {load:.6g}, so the network "
                "has no stationary distribution",
                load=load,
            )
        marginals = self._marginals(lengths)
        if marginals.shape[-1] != self._size:
            raise InvalidModelError(f"lengths has {marginals.shape[-1]} entries for {self._size} queue")
        joint = marginals.prod(-1)
        return joint if joint.ndim else float(joint)

    def vjp(self, cotangent: ArrayLike, *, workers: int = 1) -> Gradients:
        """The gradient of a loss L for every argument of `solve`, from one linear solve.

        A saturated queue passes nothing back through its q, which stays 1.

        Args:
            cotangent: ∂L/∂q, which broadcasts to the shape of `q`.
            workers: Threads for a batch; -1 for all cores.

        Raises:
            InvalidModelError: No gradient exists.
        """
        return _AXES.call(self._vjp, {"cotangent": cotangent, "workers": workers}, self, members=True)

    def _vjp(self, cotangent: ArrayLike, workers: int) -> Gradients:
        q, signals, threads = self.q, self.lambda_minus, check_workers(workers)
        given = as_cotangent(as_vectors("cotangent", cotangent, self._size)[0], q.shape)
        found = gradient.adjoint(self._network, q, signals, given, threads)
        require_gradient(found.found)
        gradients = gradient.gradients(self._network, q, signals, found)
        return Gradients(**{Given._fields[which]: each for which, each in gradients.items()})
