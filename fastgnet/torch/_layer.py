"""A trainable G-network."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastgnet._core.arrays import EPSILON, FloatArray, as_floats, reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count
from fastgnet._implicit.equation import Pullback
from fastgnet._implicit.network import SINGLE_TOL, STEADY_STATE
from fastgnet.torch import _eager
from fastgnet.torch._functions import TOL, require_supported, steady_state

# Softplus can underflow, and a network that nobody leaves may have no gradient.
_MARGIN, _LEAST_MU = 1 + 1e-9, 1e-30
# From here softplus(x) rounds to x.
_LINEAR = 40.0
_NO_ARRIVALS = torch.from_numpy(np.zeros(()))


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
    return w_plus, w_minus, (w_plus + w_minus).sum(-1) * _MARGIN + exits + _LEAST_MU


def _tol(dtype: torch.dtype) -> float:
    return TOL if dtype == torch.float64 else SINGLE_TOL


def _on_tensors(mask: Tensor, given: Sequence[Tensor]) -> tuple[Tensor]:
    return (steady_state(*_rates(mask, *given[:3]), *given[3:], tol=_tol(given[0].dtype)).to(given[0].dtype),)


@np.errstate(all="ignore")
def _on_arrays(
    mask: Any, tol: float, overstep: bool, given: Sequence[Any]
) -> tuple[Sequence[FloatArray], Pullback]:
    """`_on_tensors` in one node. Autograd's twenty for the rates would cost more than a small solve."""
    raw_plus, raw_minus, raw_exit, plus, minus = given
    n = len(raw_exit)
    raw = np.concatenate((raw_plus, raw_minus, raw_exit[None]), dtype=np.float64)
    odds = np.minimum(raw, _LINEAR)
    np.exp(odds, out=odds)
    odds_of_links = odds[:-1].reshape(2, n, n)
    odds_of_links *= mask
    rates = np.log1p(odds)
    if not odds.max() < np.exp(_LINEAR - 1):
        np.copyto(rates, raw, where=(raw > _LINEAR) & (odds > 0))
    sent = rates @ np.full(n, _MARGIN)
    arrays = rates[:n], rates[n:-1], sent[:n] + sent[n:-1] + rates[-1] + _LEAST_MU
    arrivals = np.asarray(plus, np.float64, "C"), np.asarray(minus, np.float64, "C")
    found, through_solve = _eager.solve(STEADY_STATE, (*arrays, *arrivals), (EPSILON, tol, 1, overstep))

    def pullback(cotangents: Sequence[Any], needed: Sequence[bool]) -> list[Any]:
        to_plus, to_minus, to_mu, *to_arrivals = through_solve(cotangents, (True, True, True, *needed[3:]))
        slopes, by_row = odds + 1.0, (to_mu * _MARGIN)[:, None]
        np.divide(odds, slopes, out=slopes)
        for to_weights, own in ((to_plus, slopes[:n]), (to_minus, slopes[n:-1])):
            to_weights += by_row
            to_weights *= own
        return [to_plus, to_minus, to_mu * slopes[-1], *to_arrivals]

    return found, pullback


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

    def forward(self, arrivals_plus: Any, arrivals_minus: Any = 0.0) -> Tensor:
        """q in the layer's dtype, for nonnegative arrival rates with the queues along the last axis."""
        raw_plus, mask = self.raw_plus, self.mask
        none = type(arrivals_minus) is float and arrivals_minus == 0
        given = (
            raw_plus,
            self.raw_minus,
            self.raw_exit,
            arrivals_plus,
            _NO_ARRIVALS if none else arrivals_minus,
        )
        # A subclass may have rates of its own.
        if _eager.is_ordinary(given) and getattr(self.rates, "__func__", None) is GNetworkLayer.rates:
            overstep = any(tensor.requires_grad for tensor in given[0 if torch.is_grad_enabled() else 3 :])
            on_arrays = functools.partial(_on_arrays, mask.numpy(), _tol(raw_plus.dtype), overstep)
            return _eager.ShortWay.apply(
                on_arrays, functools.partial(_on_tensors, mask), raw_plus.dtype, *given
            )[0]
        q = steady_state(*self.rates(), arrivals_plus, arrivals_minus, tol=_tol(raw_plus.dtype))
        return q.to(raw_plus.dtype).to(raw_plus.device)

    def extra_repr(self) -> str:
        return f"n_queues={self.n_queues}"
