"""A G-network that is checked once and solved many times."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import EPSILON, FloatArray, batch_shape
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.graphs import is_acyclic
from fastgnet._core.options import check_workers
from fastgnet._core.sparse import holds_sparse
from fastgnet.gnetwork import _dense, _gradient, _model, _sparse
from fastgnet.gnetwork._settings import check_settings
from fastgnet.gnetwork._solve import AUTO, ONE, try_small
from fastgnet.gnetwork._state import SteadyState


def _read_only(array: FloatArray) -> FloatArray:
    view = array.view()
    view.flags.writeable = False
    return view


class GNetwork:
    """The service rates and routing of a G-network, or of a stack of them, without the arrivals.

    The arrays are copied and checked here. See `fastgnet.solve` for their meaning.

    Raises:
        InvalidModelError: The input is no G-network.
    """

    __slots__ = ("_batch", "_fingerprint", "_model", "_mu", "_sparse", "_weight_axes")

    def __init__(self, mu: ArrayLike, p_plus: ArrayLike, p_minus: ArrayLike) -> None:
        if holds_sparse(p_plus) or holds_sparse(p_minus):
            self._adopt_sparse(_sparse.from_matrices(mu, p_plus, p_minus, weights=False, copy=True), False)
        else:
            self._adopt(_model.from_probabilities(mu, p_plus, p_minus, copy=True), None)

    @classmethod
    def from_weights(cls, w_plus: ArrayLike, w_minus: ArrayLike, mu: ArrayLike) -> GNetwork:
        """The network with rates ``w[i, j] = mu[i] * p[i, j]``, as random neural networks state them."""
        network = cls.__new__(cls)
        if holds_sparse(w_plus) or holds_sparse(w_minus):
            network._adopt_sparse(_sparse.from_matrices(mu, w_plus, w_minus, weights=True, copy=True), True)
        else:
            network._adopt(*_model.from_weights(w_plus, w_minus, mu))
        return network

    def _adopt(self, model: _model.Model, weight_axes: _model.WeightAxes | None) -> None:
        self._batch, _ = _model.broadcast_layout(model._fields, tuple([array.shape for array in model]))
        self._fingerprint = _model.require_valid(model, weights=weight_axes is not None)
        self._mu, self._weight_axes = model.mu, weight_axes
        # A small sparse network has both models, and a large one only the sparse.
        self._model: Any = model
        self._sparse: Any = None

    def _adopt_sparse(self, model: _sparse.SparseModel, weights: bool) -> None:
        self._batch, self._fingerprint = model.batch, model.fingerprint()
        self._mu, self._weight_axes = model.mu, model.axes if weights else None
        self._model, self._sparse = model.small, model

    def _routing(self, side: int) -> Any:
        if self._sparse is None:
            return _read_only(self._model[1 + side])
        return self._sparse.matrices(side, self._sparse.routings.shape, lambda links, _: links.matrix())[()]

    def _first_routing(self, side: int) -> Any:
        routing = self._routing(side)
        axes = routing.ndim if routing.dtype == object else routing.ndim - 2
        return routing[(0,) * axes] if axes else routing

    def __repr__(self) -> str:
        return f"GNetwork({f'batch={self._batch}, ' if self._batch else ''}queues={self.n_queues})"

    @property
    def n_queues(self) -> int:
        """The number of queues."""
        return self._mu.shape[-1]

    @property
    def mu(self) -> FloatArray:
        """The service rates, read-only."""
        return _read_only(self._mu)

    @property
    def p_plus(self) -> Any:
        """The routing of positive customers: read-only, or for a sparse network a CSR copy."""
        return self._routing(0)

    @property
    def p_minus(self) -> Any:
        """The routing of negative customers, likewise."""
        return self._routing(1)

    def solve(
        self,
        arrivals_plus: ArrayLike,
        arrivals_minus: ArrayLike = 0.0,
        *,
        q0: ArrayLike | None = None,
        method: str = "auto",
        tol: float = 1e-13,
        max_iter: int | None = None,
        trace: bool = False,
        throw: bool = True,
        workers: int = 1,
    ) -> SteadyState:
        """The steady state under these arrival rates. The arguments are those of `fastgnet.solve`."""
        model = self._model
        if model is None:
            settings = check_settings(method, tol, max_iter, trace, throw, workers)
            return _sparse.solve(self._sparse, arrivals_plus, arrivals_minus, q0, settings, self._fingerprint)
        if method is AUTO and max_iter is None and trace is False and throw is True and workers is ONE:
            mu, p_plus, p_minus = model
            state = try_small(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, q0, tol, self._fingerprint)
            if state is not None:
                return state
        settings = check_settings(method, tol, max_iter, trace, throw, workers)
        return _dense.solve(model, arrivals_plus, arrivals_minus, q0, settings, self._fingerprint)

    def _require_own(self, state: SteadyState) -> None:
        if not isinstance(state, SteadyState):
            raise InvalidModelError(f"state is a {type(state).__name__}: pass the result of solve")
        if state._origin is None:
            own = np.array_equal(state._mu, self._mu) and (
                0 in self._batch or state._follows(self._first_routing(0), self._first_routing(1))
            )
        else:
            own = abs(state._origin - self._fingerprint) <= 1e-14 * abs(self._fingerprint)
        if not own or state._n != self.n_queues:
            raise InvalidModelError("state belongs to another network: solve this one first")

    def vjp(self, state: SteadyState, cotangent: ArrayLike, *, workers: int = 1) -> _gradient.Gradients:
        """The gradient of a loss L with respect to all five inputs, given ∂L/∂q.

        One linear solve J a = ∂L/∂q gives them all, where J = diag(μ + λ⁻) + W⁻ diag(q) - W⁺. The weights
        and μ count as independent. A saturated queue passes nothing back, since its q stays 1.
        The gradient for a sparse matrix is a CSR array on its stored pattern.

        Args:
            state: What `solve` returned for this network.
            cotangent: ∂L/∂q, which broadcasts to the shape of ``state.q``.
            workers: Threads to use; -1 for all cores.

        Raises:
            InvalidModelError: The state is another network's, or no gradient exists.
        """
        self._require_own(state)
        sparse, axes = self._sparse, self._weight_axes
        if axes is None:
            mu = self._mu.shape[:-1]
            plus, minus = (p.shape[:-2] for p in self._model[1:]) if sparse is None else sparse.axes
            # A weight is μ times a probability, so it is shared only where both are.
            axes = (np.broadcast_shapes(mu, plus), np.broadcast_shapes(mu, minus)) if mu else (plus, minus)
        if sparse is not None:
            return _sparse.vjp(sparse, axes, state, cotangent, check_workers(workers))
        return _gradient.vjp(self._model, axes, state, cotangent, check_workers(workers))

    def _for_each(self, shape: tuple[int, ...], figure: Any, dtype: type) -> Any:
        """Apply ``figure(p_plus, p_minus, member)`` across a batch."""
        values: Any = np.empty(shape, dtype)
        p_plus, p_minus = (np.broadcast_to(p, shape + p.shape[-2:]) for p in self._model[1:])
        for member in np.ndindex(shape):
            values[member] = figure(p_plus[member], p_minus[member], member)
        return values if shape else values.item()

    def _for_each_sparse(self, shape: tuple[int, ...], figure: Any, dtype: type) -> Any:
        """Apply ``figure(routing, member)`` across a batch."""
        values: Any = np.empty(shape, dtype)
        for member, routing in np.ndenumerate(np.broadcast_to(self._sparse.routings, shape)):
            values[member] = figure(routing, member)
        return values if shape else values.item()

    @property
    def is_feedforward(self) -> Any:
        """Whether no customer can return to a queue that it has left; an array for a stack."""
        if self._model is None:
            return self._for_each_sparse(self._batch, lambda routing, _: routing.order is not None, bool)
        return self._for_each(self._batch, lambda plus, minus, _: is_acyclic(plus + minus), bool)

    def is_damped(self, arrivals_plus: ArrayLike, arrivals_minus: ArrayLike = 0.0) -> Any:
        """Whether μ + Λ⁻ > Λ⁺ + μ P⁺ at every queue, which is enough for stability."""
        mu = self._mu
        plus, minus, cold = _model.as_inputs(arrivals_plus, arrivals_minus, None, self.n_queues)
        _model.require_valid_inputs(plus, minus, cold)
        shape = batch_shape(
            network=self._batch, arrivals_plus=plus.shape[:-1], arrivals_minus=minus.shape[:-1]
        )
        sent = (
            self._sparse.full_inflow()
            if self._model is None
            else (mu[..., None, :] @ self._model.p_plus)[..., 0, :]
        )
        damped = (mu + minus > plus + sent).all(-1)
        return np.broadcast_to(damped, shape).copy() if shape else bool(damped)

    def spectral_radius(self, state: SteadyState) -> Any:
        """ρ(T′) at a state, the rate at which ``method="fixed_point"`` converges there.

        -T′ is similar to diag(q) (diag(z) - P⁺)⁻¹ P⁻ on the unsaturated queues, with z = 1 + λ⁻ / μ.
        """
        from fastgnet import mmatrix

        self._require_own(state)
        q, killed = state.q, state.lambda_minus / self._mu
        if self._model is None:
            mu = np.broadcast_to(self._mu, q.shape)
            return self._for_each_sparse(
                q.shape[:-1],
                lambda routing, at: _sparse.spectral_radius(routing, mu[at], q[at], killed[at]),
                float,
            )

        def radius(p_plus: FloatArray, p_minus: FloatArray, member: tuple[int, ...]) -> float:
            busy = (q[member] > 0) & (q[member] < 1)
            if not busy.any():
                return 0.0
            inner = np.ix_(busy, busy)
            lost = killed[member][busy] + np.maximum(1 - p_plus[inner].sum(1), EPSILON)
            derivative = q[member][busy, None] * mmatrix.factor(p_plus[inner], lost).solve(p_minus[inner])
            return float(np.abs(np.linalg.eigvals(derivative)).max())

        return self._for_each(q.shape[:-1], radius, float)
