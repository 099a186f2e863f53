"""The short way for an ordinary call and its backward pass: one node, and no dispatcher.

An operator written in Python costs more than a small solve. Whatever is out of the ordinary, in either pass,
goes through the operators.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd import forward_ad

from fastgnet._core.arrays import FloatArray
from fastgnet._implicit.equation import Pullback

_PLAIN = Tensor, torch.nn.Parameter
_FLOAT = np.dtype(np.float64)
_DTYPES: dict[torch.dtype, Any] = {torch.float32: np.dtype(np.float32), torch.float64: _FLOAT}
_C = torch._C


def is_ordinary(tensors: Sequence[Tensor]) -> bool:
    """Whether these are plain numbers on the CPU, and nothing traces or transforms the call."""
    if (
        torch.compiler.is_compiling()
        or _C._are_functorch_transforms_active()
        or _C._len_torch_dispatch_stack()
        or _C._is_torch_function_mode_enabled()
        or _C._is_tracing()
        or forward_ad._current_level >= 0
    ):
        return False
    for tensor in tensors:
        if not (
            type(tensor) in _PLAIN
            and tensor.dtype in _DTYPES
            and tensor.is_cpu
            and _C._has_storage(tensor)
            and not (tensor.is_inference() or tensor.is_neg())
        ):
            return False
    return True


class Call(Protocol):
    """What a node computes, in two ways. Its results have this `dtype`."""

    @property
    def dtype(self) -> torch.dtype: ...

    def on_arrays(self, given: Sequence[FloatArray]) -> tuple[Sequence[FloatArray], Pullback]:
        """The results, and a pullback."""

    def on_tensors(self, given: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The results, through the operators."""


# `Function` adds only checks for `torch.func`, which `is_ordinary` has ruled out.
class ShortWay(torch.autograd.function._SingleLevelFunction):
    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: Tensor) -> tuple[Tensor, ...]:
        # The pullback has its own copies, so changes in place after this cannot reach it.
        found, ctx.pullback = call.on_arrays([np.asarray(tensor.numpy(), _FLOAT, "C") for tensor in inputs])
        ctx.call, dtype = call, _DTYPES[call.dtype]
        ctx.save_for_backward(*inputs)
        return tuple([from_numpy(array.astype(dtype)) for array in found])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pullback, needed = ctx.pullback, ctx.needs_input_grad[1:]
        if not _C._autograd._get_current_graph_task_keep_graph():
            ctx.pullback = None
        if pullback is not None and not torch.is_grad_enabled() and is_ordinary(cotangents):
            found = pullback([np.asarray(cotangent.numpy(), _FLOAT, "C") for cotangent in cotangents], needed)
            # PyTorch gives each its input's dtype, and sums it over any axes that are still broadcast.
            return None, *[None if array is None else from_numpy(array) for array in found]
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the derivatives partial where one input was computed from another.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            results = ctx.call.on_tensors(inputs)
        wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        found = iter(torch.autograd.grad(results, wanted, cotangents, create_graph=again, allow_unused=True))
        return None, *[next(found) if need else None for need in needed]
