"""The steady state of a G-network as a differentiable PyTorch function: ``pip install "fastgnet[torch]"``.

It takes dense float32 and float64 tensors on the CPU, and gives first derivatives in reverse mode.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, as_floats, reject_entries, require_square
from fastgnet._core.errors import ConvergenceError, InvalidModelError
from fastgnet._core.options import check_count
from fastgnet.gnetwork import GNetwork, SteadyState, _model

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fastgnet.torch needs PyTorch: pip install "fastgnet[torch]"', name=error.name
    ) from None

__all__ = ["GNetworkLayer", "steady_state"]

_INPUTS = ("w_plus", "w_minus", "mu", "arrivals_plus", "arrivals_minus")
# How far past the edge of the valid networks, as a share of μ, a finite difference may step.
_OVERSTEP = 2e-5
_MOST_CORRECTIONS = 30


def _require_supported(name: str, tensor: torch.Tensor) -> None:
    if not tensor.is_cpu:
        raise InvalidModelError(
            f"{name} is on {tensor.device}, but the solver runs on the CPU: pass {name}.cpu()"
        )
    if tensor.layout is not torch.strided:
        raise InvalidModelError(f"{name} is a sparse tensor: pass {name}.to_dense()")
    if tensor.dtype.is_floating_point and tensor.dtype.itemsize < 4:
        raise InvalidModelError(f"{name} is {tensor.dtype}, which is too coarse: pass {name}.float()")


def _as_array(name: str, value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    _require_supported(name, value)
    return value.numpy(force=True)


def _solve_past_edge(arrays: list[Any], options: dict[str, Any]) -> tuple[GNetwork, SteadyState] | None:
    """Solve the equation for numbers that are just outside the valid networks; None if they are far outside.

    The nearest valid network is solved, with what the two equations differ by added to its arrivals.
    """
    try:
        given = [as_floats(name, array) for name, array in zip(_INPUTS, arrays, strict=True)]
        w_plus, w_minus = np.broadcast_arrays(*given[:2])
        n = require_square("w_plus", w_plus.shape, stacked=True)
        mu, plus, minus = (
            _model.as_vectors(name, a, n) for name, a in zip(_INPUTS[2:], given[2:], strict=True)
        )
        with np.errstate(all="ignore"):
            valid_plus, valid_minus = np.maximum(w_plus, 0), np.maximum(w_minus, 0)
            valid_mu = np.maximum(mu, (valid_plus + valid_minus).sum(-1))
            overstep = valid_mu - mu + (valid_plus - w_plus + (valid_minus - w_minus)).sum(-1)
            if not (overstep - np.minimum(plus, 0) - np.minimum(minus, 0) <= _OVERSTEP * mu).all():
                return None
        network = GNetwork.from_weights(valid_plus, valid_minus, valid_mu)
        valid_arrivals = np.maximum(plus, 0), np.maximum(minus, 0)
        state = network.solve(*valid_arrivals, **options)
    except ValueError:
        return None
    for _ in range(_MOST_CORRECTIONS):
        q = state.q
        gained, lost = ((q[..., None, :] @ np.minimum(w, 0))[..., 0, :] for w in (w_plus, w_minus))
        surplus = gained + np.minimum(plus, 0) - q * (mu - valid_mu + lost + np.minimum(minus, 0))
        shortage = np.maximum(-surplus, 0) / np.maximum(q, EPSILON)
        state = network.solve(
            valid_arrivals[0] + np.maximum(surplus, 0), valid_arrivals[1] + shortage, **options
        )
        if (np.abs(state.q - q) <= max(options["tol"], 1e-13)).all():
            return network, state
    raise ConvergenceError(
        "the input lies just outside the valid networks, and has no steady state near them", state
    )


class _SteadyState(torch.autograd.Function):
    """The network and state hold copies, so in-place changes after `forward` cannot reach `backward`."""

    @staticmethod
    def forward(ctx: Any, options: dict[str, Any], *inputs: Any) -> torch.Tensor:
        arrays = [_as_array(name, value) for name, value in zip(_INPUTS, inputs, strict=True)]
        try:
            ctx.network = GNetwork.from_weights(*arrays[:3])
            ctx.state = ctx.network.solve(*arrays[3:], **options)
        except InvalidModelError:
            solved = _solve_past_edge(arrays, options) if any(ctx.needs_input_grad) else None
            if solved is None:
                raise
            ctx.network, ctx.state = solved
        ctx.workers = options["workers"]
        kinds = {value.dtype for value in inputs if isinstance(value, torch.Tensor)}
        single = torch.float32 in kinds and torch.float64 not in kinds
        return torch.from_numpy(ctx.state.q.astype(np.float32 if single else np.float64))

    @staticmethod
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "fastgnet.torch has first derivatives only, so create_graph=True is not supported"
            )
        gradients = ctx.network.vjp(ctx.state, cotangent.numpy(force=True), workers=ctx.workers)
        # PyTorch gives each its input's dtype, and sums it over any axes that were broadcast.
        return None, *(
            torch.from_numpy(getattr(gradients, name)) if needed else None
            for name, needed in zip(_INPUTS, ctx.needs_input_grad[1:], strict=True)
        )


def steady_state(
    w_plus: Any,
    w_minus: Any,
    mu: Any,
    arrivals_plus: Any,
    arrivals_minus: Any = 0.0,
    *,
    q0: Any = None,
    tol: float = 1e-13,
    workers: int = 1,
) -> torch.Tensor:
    """The q that solves q = min(1, (Λ⁺ + q W⁺) / (μ + Λ⁻ + q W⁻)), differentiable in all five inputs.

    The backward pass is `GNetwork.vjp`. Inputs are tensors, arrays or numbers, and their leading axes
    broadcast. The arithmetic is float64; the result is float32 if the floating-point tensors all are.

    Where an input requires a gradient, the equation is also solved up to 2e-5 μ beyond the valid networks.
    So `torch.autograd.gradcheck` can step past a zero rate, or past a row that sums to exactly μ.

    Args:
        w_plus: The rates W⁺ = diag(μ) P⁺ at which a busy queue sends customers to each other.
        w_minus: The rates W⁻ = diag(μ) P⁻. Row i of ``w_plus + w_minus`` sums to at most ``mu[i]``.
        mu: Service rates.
        arrivals_plus: Rates Λ⁺ of customers from outside.
        arrivals_minus: Rates Λ⁻ of negative customers from outside.
        q0: A first guess, which gets no gradient.
        tol: The error allowed in each q, relative to its size.
        workers: Threads to use; -1 for all cores.

    Raises:
        InvalidModelError: The input is no G-network, or a tensor is sparse, of half precision or not on
            the CPU.
        ConvergenceError: `tol` was not reached.
        NotImplementedError: In the backward pass, with ``create_graph=True``.
    """
    if torch.compiler.is_compiling():
        # The solver is machine code already, and tracing would only stumble over it.
        return torch.compiler.disable(steady_state)(
            w_plus, w_minus, mu, arrivals_plus, arrivals_minus, q0=q0, tol=tol, workers=workers
        )
    options = {"q0": _as_array("q0", q0), "tol": tol, "workers": workers}
    return _SteadyState.apply(options, w_plus, w_minus, mu, arrivals_plus, arrivals_minus)


class GNetworkLayer(torch.nn.Module):
    """A trainable G-network that maps arrival rates to q, and is valid for all finite parameters.

    The weights and the rates of leaving are softplus functions of free parameters, and each μ is the sum
    of those of its queue. So any optimiser may be used.

    Args:
        n_queues: The number of queues.
        mask: True where queue i may send to queue j. By default each sends to all the others.
        dtype: ``torch.float32`` or ``torch.float64``; by default PyTorch's own default.
    """

    def __init__(self, n_queues: int, *, mask: Any = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.n_queues = n = check_count("n_queues", n_queues)
        links = 1 - np.eye(n) if mask is None else as_floats("mask", _as_array("mask", mask))
        if links.shape != (n, n):
            raise InvalidModelError(f"mask has shape {links.shape}: it must be {(n, n)}")
        reject_entries("mask", links, (links != 0) & (links != 1), "a mask holds only 0 and 1")
        self.register_buffer("mask", torch.from_numpy(links > 0))
        self.raw_plus = torch.nn.Parameter(torch.empty(n, n, dtype=dtype))
        self.raw_minus = torch.nn.Parameter(torch.empty(n, n, dtype=dtype))
        self.raw_exit = torch.nn.Parameter(torch.empty(n, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights that sum to about 1 at each queue, beside a rate of leaving of 1."""
        with torch.no_grad():
            links = self.mask.sum(1, keepdim=True).clamp(min=1)
            for raw in (self.raw_plus, self.raw_minus):
                raw.uniform_(0.1, 0.9).div_(links).expm1_().log_()
            self.raw_exit.fill_(1.0).expm1_().log_()

    def rates(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """W⁺, W⁻ and μ in float64, as `steady_state` and `GNetwork.from_weights` take them."""
        _require_supported("layer", self.raw_plus)
        softplus = torch.nn.functional.softplus
        w_plus, w_minus = (softplus(raw.double()) * self.mask for raw in (self.raw_plus, self.raw_minus))
        # Softplus can underflow, and a network that nobody leaves may have no gradient.
        return (
            w_plus,
            w_minus,
            (w_plus + w_minus).sum(1) * (1 + 1e-9) + softplus(self.raw_exit.double()) + 1e-30,
        )

    def forward(self, arrivals_plus: Any, arrivals_minus: Any = 0.0) -> torch.Tensor:
        """q in the layer's dtype, for nonnegative arrival rates with the queues along the last axis."""
        return steady_state(*self.rates(), arrivals_plus, arrivals_minus).to(self.raw_plus.dtype)

    def extra_repr(self) -> str:
        return f"n_queues={self.n_queues}"
