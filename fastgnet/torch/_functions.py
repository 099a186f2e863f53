"""The public functions: from what users pass to tensors, and to the way that suits the call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_tol, check_workers
from fastgnet._implicit.chains import QBD, STATIONARY
from fastgnet._implicit.equation import Equation, Pullback
from fastgnet._implicit.network import STEADY_STATE, STEADY_STATE_FROM
from fastgnet.torch import _eager, _operators

TOL = 1e-13


def require_supported(name: str, tensor: Tensor) -> None:
    if tensor.layout is not torch.strided:
        raise InvalidModelError(f"{name} is a sparse tensor: pass {name}.to_dense()")
    if tensor.dtype.is_complex:
        raise InvalidModelError(f"{name} is complex: pass real numbers")


def _as_tensors(equation: Equation, values: Sequence[Any]) -> tuple[list[Tensor], float, torch.dtype, Any]:
    """The parameters, the rounding that their sums may have, and the dtype and device of the result."""
    if torch.compiler.is_compiling():
        read = [(value, 0.0) for value in values]
    else:
        read = equation.read(values, torch.is_tensor)
    tensors, epsilon, dtype, device = [], EPSILON, None, None
    for place, (name, (value, rounding)) in enumerate(zip(equation.parameters, read, strict=True)):
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        else:
            require_supported(name, value)
            if value.dtype.is_floating_point:
                rounding = torch.finfo(value.dtype).eps
                if name != "q0" and dtype is not value.dtype:
                    dtype = value.dtype if dtype is None else torch.promote_types(dtype, value.dtype)
            if device is None and not value.is_cpu:
                device = value.device
        if place < equation.summed and rounding > epsilon:
            epsilon = rounding
        tensors.append(value)
    return tensors, epsilon, dtype or torch.float64, device or "cpu"


class _Solve(NamedTuple):
    equation: Equation
    options: tuple[Any, ...]
    dtype: torch.dtype

    def on_arrays(self, given: Sequence[FloatArray]) -> tuple[Sequence[FloatArray], Pullback]:
        return self.equation.solve_as_given(given, self.options)

    def on_tensors(self, given: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple([found.to(self.dtype) for found in _operators.solve(self.equation, given, self.options)])


def _solve(equation: Equation, values: Sequence[Any], *more: Any) -> tuple[Tensor, ...]:
    tensors, epsilon, dtype, device = _as_tensors(equation, values)
    call = _Solve(equation, (epsilon, *more), dtype)
    if _eager.is_ordinary(tensors):
        return _eager.ShortWay.apply(call, *tensors)
    return tuple([found.to(device) for found in call.on_tensors(tensors)])


def steady_state(
    w_plus: Any,
    w_minus: Any,
    mu: Any,
    arrivals_plus: Any,
    arrivals_minus: Any = 0.0,
    *,
    q0: Any = None,
    tol: float = TOL,
    workers: int = 1,
) -> Tensor:
    """The q that solves q = min(1, (Λ⁺ + q W⁺) / (μ + Λ⁻ + q W⁻)), differentiable in all five inputs.

    Inputs are tensors, arrays or numbers, and their leading axes broadcast.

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
        InvalidModelError: The input is no G-network, or a tensor is sparse or complex.
        ConvergenceError: `tol` was not reached.
    """
    if not (type(tol) is float and 0 < tol < 1 and type(workers) is int and (workers > 0 or workers == -1)):
        tol, workers = check_tol(tol), check_workers(workers)
    values = [w_plus, w_minus, mu, arrivals_plus, arrivals_minus]
    overstep = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    # `torch.jit.trace` checks itself by tracing again without gradients, and must find the same graph.
    overstep = overstep and not torch.jit.is_tracing()
    if q0 is None:
        return _solve(STEADY_STATE, values, tol, workers, overstep)[0]
    start = q0.detach() if isinstance(q0, Tensor) else q0
    return _solve(STEADY_STATE_FROM, [*values, start], tol, workers, overstep)[0]


def qbd(down: Any, local: Any, up: Any) -> tuple[Tensor, Tensor]:
    """G and R of a quasi-birth-death process, as `fastgnet.qbd.solve` finds them. Leading axes broadcast.

    Derivatives are right along any change that keeps the model valid, such as that of
    ``local = switch - down - up``.

    Args:
        down: The moves to the level below.
        local: The moves within a level. A negative diagonal means continuous time.
        up: The moves to the level above.

    Raises:
        InvalidModelError: The blocks are invalid, or a derivative is asked for at zero drift.
        ConvergenceError: The solve did not converge.
    """
    g, r = _solve(QBD, [down, local, up])
    return g, r


def stationary(p_or_q: Any) -> Tensor:
    """The stationary distribution of a Markov chain with one closed class, as in `fastgnet.mmatrix`.

    Derivatives are right along any change that keeps the row sums. The diagonal follows from the other
    entries, so its own gradient is 0.

    Args:
        p_or_q: A row-stochastic matrix or a generator, or a stack of them.

    Raises:
        InvalidModelError: The matrix is neither, or the chain has several closed classes.
    """
    return _solve(STATIONARY, [p_or_q])[0]
