"""The short way for an ordinary call and its backward pass: one node, and no dispatcher.

An operator written in Python costs more than a small solve. Whatever is out of the ordinary, in either pass,
goes through the operators.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd import forward_ad

from fastgnet._core.arrays import FloatArray
from fastgnet._implicit.equation import Equation, Pullback, Shape, filled

_PLAIN = Tensor, torch.nn.Parameter
_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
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


@functools.lru_cache(maxsize=256)
def _conformed(equation: Equation, shapes: tuple[Shape, ...]) -> list[Shape]:
    found = equation.conform(shapes)
    equation.batch(found)
    return found


def solve(equation: Equation, arrays: Sequence[FloatArray], options: Sequence[Any]) -> tuple[Any, Pullback]:
    shapes = _conformed(equation, tuple([array.shape for array in arrays]))
    solved, pullback = equation.solve(list(map(filled, arrays, shapes)), *options)
    return solved[: len(equation.unknowns)], pullback


# `Function` adds only checks for `torch.func`, which `is_ordinary` has ruled out.
class ShortWay(torch.autograd.function._SingleLevelFunction):
    """`on_arrays` gives the results and a pullback. `on_tensors` gives the results through the operators."""

    @staticmethod
    def forward(
        ctx: Any,
        on_arrays: Callable[..., Any],
        on_tensors: Callable[..., Any],
        dtype: torch.dtype,
        *inputs: Tensor,
    ) -> tuple[Tensor, ...]:
        # The pullback has its own copies, so changes in place after this cannot reach it.
        found, ctx.pullback = on_arrays([tensor.numpy() for tensor in inputs])
        ctx.on_tensors = on_tensors
        ctx.save_for_backward(*inputs)
        return tuple([from_numpy(array.astype(_DTYPES[dtype])) for array in found])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pullback, needed = ctx.pullback, ctx.needs_input_grad[3:]
        if not _C._autograd._get_current_graph_task_keep_graph():
            ctx.pullback = None
        if pullback is not None and not torch.is_grad_enabled() and is_ordinary(cotangents):
            found = pullback(
                [np.asarray(cotangent.numpy(), np.float64, "C") for cotangent in cotangents], needed
            )
            # PyTorch gives each its input's dtype, and sums it over any axes that are still broadcast.
            return None, None, None, *[None if array is None else from_numpy(array) for array in found]
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the derivatives partial where one input was computed from another.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            results = ctx.on_tensors(inputs)
        wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        found = iter(torch.autograd.grad(results, wanted, cotangents, create_graph=again, allow_unused=True))
        return None, None, None, *[next(found) if need else None for need in needed]
