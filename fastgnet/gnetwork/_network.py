"""A G-network that is checked once and solved many times."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet import _arrays, _graphs
from fastgnet._arrays import FloatArray
from fastgnet._errors import InvalidModelError
from fastgnet._options import check_workers
from fastgnet.gnetwork import _dense, _gradient, _model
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

    __slots__ = ("_batch", "_fingerprint", "_model", "_weight_axes")

    def __init__(self, mu: ArrayLike, p_plus: ArrayLike, p_minus: ArrayLike) -> None:
        self._adopt(_model.from_probabilities(mu, p_plus, p_minus, copy=True), None)

    @classmethod
    def from_weights(cls, w_plus: ArrayLike, w_minus: ArrayLike, mu: ArrayLike) -> GNetwork:
        """The network with rates ``w[i, j] = mu[i] * p[i, j]``, as random neural networks state them."""
        network = cls.__new__(cls)
        network._adopt(*_model.from_weights(w_plus, w_minus, mu))
        return network

    def _adopt(self, model: _model.Model, weight_axes: _model.WeightAxes | None) -> None:
        self._batch, _ = _model.broadcast_layout(model._fields, tuple([array.shape for array in model]))
        self._fingerprint = _model.require_valid(model, weights=weight_axes is not None)
        self._model, self._weight_axes = model, weight_axes

    def __repr__(self) -> str:
        return f"GNetwork({f'batch={self._batch}, ' if self._batch else ''}queues={self.n_queues})"

    @property
    def n_queues(self) -> int:
        """The number of queues."""
        return self._model.mu.shape[-1]

    @property
    def mu(self) -> FloatArray:
        """The service rates, read-only."""
        return _read_only(self._model.mu)

    @property
    def p_plus(self) -> Any:
        """The routing of positive customers, read-only."""
        return _read_only(self._model.p_plus)

    @property
    def p_minus(self) -> Any:
        """The routing of negative customers, read-only."""
        return _read_only(self._model.p_minus)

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
        if method is AUTO and max_iter is None and trace is False and throw is True and workers is ONE:
            mu, p_plus, p_minus = self._model
            state = try_small(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, q0, tol, self._fingerprint)
            if state is not None:
                return state
        settings = check_settings(method, tol, max_iter, trace, throw, workers)
        return _dense.solve(self._model, arrivals_plus, arrivals_minus, q0, settings, self._fingerprint)

    def _require_own(self, state: SteadyState) -> None:
        if not isinstance(state, SteadyState):
            raise InvalidModelError(f"state is a {type(state).__name__}: pass the result of solve")
        if state._origin is None:
            own = np.array_equal(state._mu, self._model.mu)
        else:
            own = abs(state._origin - self._fingerprint) <= 1e-14 * abs(self._fingerprint)
        if not own or state._n != self.n_queues:
            raise InvalidModelError("state belongs to another network: solve this one first")

    def vjp(self, state: SteadyState, cotangent: ArrayLike, *, workers: int = 1) -> _gradient.Gradients:
        """The gradient of a loss L with respect to all five inputs, given ∂L/∂q.

        One linear solve J a = ∂L/∂q gives them all, where J = diag(μ + λ⁻) + W⁻ diag(q) - W⁺. The weights
        and μ count as independent. A saturated queue passes nothing back, since its q stays 1.

        Args:
            state: What `solve` returned for this network.
            cotangent: ∂L/∂q, which broadcasts to the shape of ``state.q``.
            workers: Threads to use; -1 for all cores.

        Raises:
            InvalidModelError: The state is another network's, or no gradient exists.
        """
        self._require_own(state)
        mu, p_plus, p_minus = (array.shape for array in self._model)
        # A weight is μ times a probability, so it is shared only where both are.
        axes = self._weight_axes or (
            np.broadcast_shapes(mu[:-1], p_plus[:-2]),
            np.broadcast_shapes(mu[:-1], p_minus[:-2]),
        )
        return _gradient.vjp(self._model, axes, state, cotangent, check_workers(workers))

    def _for_each(self, shape: tuple[int, ...], figure: Any, dtype: type) -> Any:
        """Apply ``figure(p_plus, p_minus, member)`` across a batch."""
        values: Any = np.empty(shape, dtype)
        p_plus, p_minus = (np.broadcast_to(p, shape + p.shape[-2:]) for p in self._model[1:])
        for member in np.ndindex(shape):
            values[member] = figure(p_plus[member], p_minus[member], member)
        return values if shape else values.item()

    @property
    def is_feedforward(self) -> Any:
        """Whether no customer can return to a queue that it has left; an array for a stack."""
        return self._for_each(self._batch, lambda plus, minus, _: _graphs.is_acyclic(plus + minus), bool)

    def is_damped(self, arrivals_plus: ArrayLike, arrivals_minus: ArrayLike = 0.0) -> Any:
        """Whether μ + Λ⁻ > Λ⁺ + μ P⁺ at every queue, which is enough for stability."""
        mu, p_plus, _ = self._model
        plus = _model.as_vectors("arrivals_plus", arrivals_plus, self.n_queues)
        minus = _model.as_vectors("arrivals_minus", arrivals_minus, self.n_queues)
        _model.require_valid_rates("arrivals_plus", plus)
        _model.require_valid_rates("arrivals_minus", minus)
        shape = _arrays.batch_shape(
            network=self._batch, arrivals_plus=plus.shape[:-1], arrivals_minus=minus.shape[:-1]
        )
        damped = (mu + minus > plus + (mu[..., None, :] @ p_plus)[..., 0, :]).all(-1)
        return np.broadcast_to(damped, shape).copy() if shape else bool(damped)

    def spectral_radius(self, state: SteadyState) -> Any:
        """ρ(T′) at a state, the rate at which ``method="fixed_point"`` converges there.

        -T′ is similar to diag(q) (diag(z) - P⁺)⁻¹ P⁻ on the unsaturated queues, with z = 1 + λ⁻ / μ.
        """
        from fastgnet import mmatrix

        self._require_own(state)
        q, killed = state.q, state.lambda_minus / self._model.mu

        def radius(p_plus: FloatArray, p_minus: FloatArray, member: tuple[int, ...]) -> float:
            busy = (q[member] > 0) & (q[member] < 1)
            if not busy.any():
                return 0.0
            inner = np.ix_(busy, busy)
            lost = killed[member][busy] + np.maximum(1 - p_plus[inner].sum(1), _arrays.EPSILON)
            derivative = q[member][busy, None] * mmatrix.factor(p_plus[inner], lost).solve(p_minus[inner])
            return float(np.abs(np.linalg.eigvals(derivative)).max())

        return self._for_each(q.shape[:-1], radius, float)
