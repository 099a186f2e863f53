"""A trainable G-network."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastgnet._core.arrays import FloatArray, as_floats, reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count
from fastgnet._implicit.equation import Pullback
from fastgnet._implicit.layer import solve_layer
from fastgnet._implicit.network import SINGLE_TOL
from fastgnet.torch import _eager
from fastgnet.torch._functions import TOL, require_supported, steady_state
from fastgnet_kernels.learn.softplus import LEAST_MU, MARGIN

# From here softplus(x) rounds to x.
_LINEAR = 40.0
_REQUIRES_GRAD = operator.attrgetter("requires_grad")


def _as_numbers(mask: Any) -> Any:
    if not isinstance(mask, Tensor):
        return mask
    require_supported("mask", mask)
    return mask.cpu().double().numpy(force=True)


def _rates(mask: Tensor, *raws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Apple's GPUs have no float64.
    mask, *given = (tensor.cpu() if tensor.is_mps else tensor for tensor in (mask, *raws))
    plus, minus, exits = (torch.nn.functional.softplus(raw.double(), threshold=_LINEAR) for raw in given)
    w_plus, w_minus = plus * mask, minus * mask
    return w_plus, w_minus, (w_plus + w_minus).sum(-1) * MARGIN + exits + LEAST_MU


def _tol(dtype: torch.dtype) -> float:
    return TOL if dtype == torch.float64 else SINGLE_TOL


class _WholeLayer(NamedTuple):
    """The layer as one node. Autograd's twenty for the rates would cost more than a small solve."""

    mask: Tensor
    dtype: torch.dtype
    overstep: bool

    def on_tensors(self, given: Sequence[Tensor]) -> tuple[Tensor]:
        q = steady_state(*_rates(self.mask, *given[:3]), *given[3:], tol=_tol(self.dtype))
        return (q.to(self.dtype),)

    def on_arrays(self, given: Sequence[FloatArray]) -> tuple[Sequence[FloatArray], Pullback]:
        return solve_layer(given, np.ascontiguousarray(self.mask.numpy()), _tol(self.dtype), self.overstep)


class GNetworkLayer(torch.nn.Module):
    """A trainable G-network that maps arrival rates to q, and is valid for all finite parameters.

    The weights and the rates of leaving are softplus functions of free parameters, and each μ is the sum
    of those of its queue. So any optimiser may be used.

    Args:
        n_queues: The number of queues.
        mask: True where queue i may send to queue j. By default each sends to all the others.
        dtype: That of the parameters and of q; by default PyTorch's own default.
    """

    def __init__(self, n_queues: int, *, mask: Any = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.n_queues = n = check_count("n_queues", n_queues)
        links = 1 - np.eye(n) if mask is None else as_floats("mask", _as_numbers(mask))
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

    def rates(self) -> tuple[Tensor, Tensor, Tensor]:
        """W⁺, W⁻ and μ in float64, as `steady_state` and `GNetwork.from_weights` take them."""
        return _rates(self.mask, self.raw_plus, self.raw_minus, self.raw_exit)

    def _tensors(self) -> tuple[Any, ...]:
        """A module finds an attribute by way of an exception. Pruning and parametrising need that way."""
        own, buffers = self._parameters, self._buffers
        if "raw_plus" in own and "raw_minus" in own and "raw_exit" in own and "mask" in buffers:
            return own["raw_plus"], own["raw_minus"], own["raw_exit"], buffers["mask"]
        return self.raw_plus, self.raw_minus, self.raw_exit, self.mask

    def forward(self, arrivals_plus: Any, arrivals_minus: Any = 0.0) -> Tensor:
        """q in the layer's dtype, for nonnegative arrival rates with the queues along the last axis."""
        raw_plus, raw_minus, raw_exit, mask = self._tensors()
        given: tuple[Any, ...] = raw_plus, raw_minus, raw_exit, arrivals_plus
        if type(arrivals_minus) is not float or arrivals_minus:
            given += (arrivals_minus,)
        # A subclass may have rates of its own, and a caller may have put other tensors in our places.
        if (
            _eager.is_ordinary(given)
            and getattr(self.rates, "__func__", None) is GNetworkLayer.rates
            and mask.dtype is torch.bool
            and raw_plus.shape == raw_minus.shape == mask.shape == (raw_exit.numel(), *raw_exit.shape)
        ):
            overstep = any(map(_REQUIRES_GRAD, given if torch.is_grad_enabled() else given[3:]))
            return _eager.ShortWay.apply(_WholeLayer(mask, raw_plus.dtype, overstep), *given)[0]
        q = steady_state(*self.rates(), arrivals_plus, arrivals_minus, tol=_tol(raw_plus.dtype))
        return q.to(raw_plus.dtype).to(raw_plus.device)

    def extra_repr(self) -> str:
        return f"n_queues={self.n_queues}"
