"""Three custom operators for each equation: its solve, its adjoint and its tangent.

They are ``torch.ops.fastgnet.NAME``, ``NAME_adjoint`` and ``NAME_tangent``, and return float64.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad

from fastgnet._core.arrays import FloatArray, as_floats
from fastgnet._implicit.chains import QBD, STATIONARY
from fastgnet._implicit.equation import Equation, Linearised
from fastgnet._implicit.network import STEADY_STATE, STEADY_STATE_FROM
from fastgnet._implicit.terms import Library

# The batching behind ``vectorize=True`` has no rule for ``.mT``.
_TORCH = Library(lambda tensor: tensor.transpose(-1, -2), torch.zeros_like)
_LIBRARY = torch.library.Library("fastgnet", "DEF")


def _or_zeros(found: Sequence[Any], like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    return [torch.zeros_like(other) if own is None else own for own, other in zip(found, like, strict=True)]


class _Operator:
    """Subclasses give the work on arrays, and the two rules of differentiation."""

    def __init__(
        self, equation: Equation, name: str, inputs: dict[str, int], outputs: dict[str, int]
    ) -> None:
        self.equation, self.inputs, self.outputs = equation, inputs, outputs
        arguments = [f"Tensor {each}" for each in inputs]
        arguments += [f"{kind.__name__} {each}" for each, kind in equation.options.items()]
        returns = ", ".join(["Tensor"] * len(outputs))
        _LIBRARY.define(f"{name}({', '.join(arguments)}) -> ({returns})", tags=[torch.Tag.pt2_compliant_tag])
        self._overload = getattr(torch.ops.fastgnet, name).default
        _LIBRARY.impl(name, self._kernel(self._run), "CPU")
        _LIBRARY.impl(name, self._kernel(self._differentiable()), "Autograd")
        torch.library.register_fake(self._overload, self._kernel(self._fake), lib=_LIBRARY)
        torch.library.register_vmap(self._overload, self._batched, lib=_LIBRARY)

    def __call__(self, tensors: Sequence[torch.Tensor], options: Sequence[Any]) -> tuple[torch.Tensor, ...]:
        found = self._overload(*tensors, *options)
        return tuple(found) if len(self.outputs) > 1 else (found,)

    def _kernel(self, function: Callable[..., Sequence[torch.Tensor]]) -> Callable[..., Any]:
        def kernel(*arguments: Any) -> Any:
            found = function(arguments[: len(self.inputs)], arguments[len(self.inputs) :])
            return tuple(found) if len(found) > 1 else found[0]

        return kernel

    def _run(self, tensors: Sequence[torch.Tensor], options: Sequence[Any]) -> list[torch.Tensor]:
        arrays = [as_floats(name, t.numpy(force=True)) for name, t in zip(self.inputs, tensors, strict=True)]
        # The arrays are views of one buffer, where a compiler counts on aligned tensors of their own.
        found = self.compute(arrays, options)
        return [torch.from_numpy(a).clone(memory_format=torch.contiguous_format) for a in found]

    def _fake(self, tensors: Sequence[torch.Tensor], options: Sequence[Any]) -> list[torch.Tensor]:
        shapes = self.equation.shapes_of(self.outputs, [tensor.shape for tensor in tensors])
        return [tensors[0].new_empty(shape, dtype=torch.float64) for shape in shapes]

    def _batched(self, info: Any, dims: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
        """The mapped axis becomes the first of the leading ones."""
        given = list(zip(arguments, dims, self.inputs.values(), strict=False))
        leading = [tensor.ndim - (dim is not None) - core for tensor, dim, core in given]
        tensors = [
            tensor if dim is None else tensor.movedim(dim, 0)[(slice(None), *[None] * (max(leading) - own))]
            for (tensor, dim, _), own in zip(given, leading, strict=True)
        ]
        found = self(tensors, arguments[len(tensors) :])
        return (found, (0,) * len(found)) if len(found) > 1 else (found[0], 0)

    def _differentiable(self) -> Callable[..., Sequence[torch.Tensor]]:
        """An autograd kernel that acts as those of built-in operators do, at one level of `torch.func`.

        `register_autograd` has no forward mode and fails under `torch.func`, and a plain `Function` gives
        zeros for forward mode within forward mode.
        """

        def forward(modes: tuple[bool, bool], options: Sequence[Any], *tensors: torch.Tensor) -> Any:
            # A Function turns both modes off, but the levels below this one need them as they were.
            with (
                torch.set_grad_enabled(modes[0]),
                forward_ad._set_fwd_grad_enabled(modes[1]),
                torch._C._AutoDispatchBelowAutograd(),
            ):
                return self(tensors, options)

        def setup_context(ctx: Any, inputs: Sequence[Any], outputs: Sequence[torch.Tensor]) -> None:
            ctx.options = inputs[1]
            ctx.set_materialize_grads(False)
            ctx.mark_non_differentiable(*outputs[len(self.equation.unknowns) :])
            ctx.save_for_backward(*inputs[2:], *outputs)
            ctx.save_for_forward(*inputs[2:], *outputs)

        def backward(ctx: Any, *cotangents: Any) -> Any:
            saved = [tensor.double() for tensor in ctx.saved_tensors]
            return None, None, *self.pull(saved, cotangents, ctx.needs_input_grad[2:], ctx.options)

        def jvp(ctx: Any, *changes: Any) -> Any:
            with forward_ad._set_fwd_grad_enabled(True):
                saved = [
                    forward_ad.unpack_dual(tensor, level=0).primal.double() for tensor in ctx.saved_tensors
                ]
                found = self.push(
                    saved, [None if c is None else c.double() for c in changes[2:]], ctx.options
                )
            return *found, *[None] * (len(self.outputs) - len(found))

        methods: Any = forward, setup_context, backward, jvp
        rules = {method.__name__: staticmethod(method) for method in methods}
        node: Any = type(self._overload._opname, (torch.autograd.function._SingleLevelFunction,), rules)

        def kernel(tensors: Sequence[torch.Tensor], options: Sequence[Any]) -> Any:
            with enable_single_level_autograd_function():
                return node.apply(
                    (torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()), options, *tensors
                )

        return kernel

    def linearised(self, saved: Sequence[torch.Tensor]) -> Linearised:
        return Linearised(
            _TORCH, self.equation, saved[: len(self.equation.parameters) + len(self.equation.unknowns)]
        )

    def compute(self, arrays: list[FloatArray], options: Sequence[Any]) -> Sequence[FloatArray]:
        raise NotImplementedError

    def pull(
        self, saved: list[Any], cotangents: Sequence[Any], needed: Sequence[bool], options: Any
    ) -> Sequence[Any]:
        """`saved` holds the inputs and then the outputs. None stands for zero."""
        raise NotImplementedError

    def push(self, saved: list[Any], changes: Sequence[Any], options: Any) -> Sequence[Any]:
        raise NotImplementedError


class _Linear(_Operator):
    """y = K⁻¹ r, or with its transpose. So dy = K⁻¹ (dr - dK y)."""

    transpose: _Linear

    def __init__(self, equation: Equation, forward: bool) -> None:
        sides = {f"for_{name}": core for name, core in equation.unknowns.items()}
        name = equation.name + ("_tangent" if forward else "_adjoint")
        super().__init__(
            equation, name, {**equation.parameters, **equation.solved, **sides}, equation.unknowns
        )
        self.forward, self.fixed = forward, len(self.inputs) - len(sides)

    def compute(self, arrays: list[FloatArray], options: Sequence[Any]) -> Sequence[FloatArray]:
        return self.equation.linear(arrays, self.forward, options)

    def pull(
        self, saved: list[Any], cotangents: Sequence[Any], needed: Sequence[bool], options: Any
    ) -> Sequence[Any]:
        own, extras = saved[len(self.inputs) :], len(self.equation.extras)
        other = self.transpose([*saved[: self.fixed], *_or_zeros(cotangents, own)], options)
        adjoints, tangents = (other, own) if self.forward else (own, other)
        found = self.linearised(saved).pull_twice(adjoints, tangents, needed[: self.fixed - extras])
        return *found, *[None] * extras, *other

    def push(self, saved: list[Any], changes: Sequence[Any], options: Any) -> Sequence[Any]:
        own, moved = saved[len(self.inputs) :], changes[: self.fixed - len(self.equation.extras)]
        drifts = _or_zeros(self.linearised(saved).minus_k(own, self.forward, moved), own)
        sides = [a if b is None else a + b for a, b in zip(drifts, changes[self.fixed :], strict=True)]
        return self([*saved[: self.fixed], *sides], options)


class _Solve(_Operator):
    def __init__(self, equation: Equation) -> None:
        super().__init__(equation, equation.name, equation.parameters, equation.solved)
        self.tangent, self.adjoint = _Linear(equation, True), _Linear(equation, False)
        self.tangent.transpose, self.adjoint.transpose = self.adjoint, self.tangent

    def _unknowns(self, saved: list[Any]) -> list[Any]:
        return saved[len(self.inputs) :][: len(self.equation.unknowns)]

    def compute(self, arrays: list[FloatArray], options: Sequence[Any]) -> Sequence[FloatArray]:
        return self.equation.solve(arrays, *options)[0]

    def pull(
        self, saved: list[Any], cotangents: Sequence[Any], needed: Sequence[bool], options: Any
    ) -> Sequence[Any]:
        unknowns = self._unknowns(saved)
        adjoints = self.adjoint([*saved, *_or_zeros(cotangents[: len(unknowns)], unknowns)], options)
        return self.linearised(saved).pull(adjoints, needed)

    def push(self, saved: list[Any], changes: Sequence[Any], options: Any) -> Sequence[Any]:
        sides = _or_zeros(self.linearised(saved).push(changes), self._unknowns(saved))
        return self.tangent([*saved, *sides], options)


_OPERATORS = [_Solve(equation) for equation in (STEADY_STATE, STEADY_STATE_FROM, QBD, STATIONARY)]


def solve(
    equation: Equation, tensors: Sequence[torch.Tensor], options: Sequence[Any]
) -> tuple[torch.Tensor, ...]:
    """The unknowns in float64, through the operator, for parameters of any dtype, device and valid shape."""
    shapes = equation.conform([tuple(tensor.shape) for tensor in tensors])
    equation.batch(shapes)
    # A meta tensor has no numbers to copy, and the shape function serves it.
    device = "meta" if any(tensor.is_meta for tensor in tensors) else "cpu"
    given = [t.to(device).double().expand(shape) for t, shape in zip(tensors, shapes, strict=True)]
    found = getattr(torch.ops.fastgnet, equation.name)(*given, *options)
    return tuple(found[: len(equation.unknowns)]) if len(equation.solved) > 1 else (found,)
