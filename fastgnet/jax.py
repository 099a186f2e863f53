"""The solvers as JAX functions: ``pip install "fastgnet[jax]"``.

They work under `jit`, `vmap` and `scan`, and have derivatives in both modes and to any order. The arithmetic
is float64 on the host, even without ``jax_enable_x64``; a result has the promoted dtype of the inputs.
Inside compiled or mapped code, and in a derivative, an error arrives as JAX's own `JaxRuntimeError`, whose
message ends with fastgnet's.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_tol, check_workers
from fastgnet._implicit.chains import QBD, STATIONARY
from fastgnet._implicit.equation import Equation, Linearised
from fastgnet._implicit.network import STEADY_STATE, STEADY_STATE_FROM
from fastgnet._implicit.terms import Library

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.buffer_callback import buffer_callback
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fastgnet.jax needs JAX: pip install "fastgnet[jax]"', name=error.name
    ) from None

__all__ = ["qbd", "stationary", "steady_state"]

# What a solve leaves for its derivatives travels as pairs of these, and so keeps float64 where JAX has none.
_WORD = np.dtype(np.uint32)
_FLOAT = np.dtype(np.float64)


def _as_floats(buffer: Any, core: int) -> FloatArray:
    """Leading axes of length 1 are dropped, so that the drivers see what the members share."""
    array = np.asarray(buffer)
    while array.ndim > core and len(array) == 1:
        array = array[0]
    if array.dtype is not _FLOAT:
        array = (
            np.ascontiguousarray(array).view(_FLOAT) if array.dtype == _WORD else array.astype(_FLOAT, "C")
        )
    return array if array.flags.carray else array.copy()


@np.errstate(over="ignore")
def _store(found: Sequence[FloatArray], targets: Sequence[Any]) -> None:
    for array, target in zip(found, map(np.asarray, targets), strict=True):
        (target.view(_FLOAT) if target.dtype == _WORD else target)[...] = array


def _are_traced(arrays: Sequence[Any]) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def _on_host(
    function: Callable[..., Sequence[FloatArray]],
    arrays: Sequence[Any],
    cores: Sequence[int],
    results: Sequence[Any],
    leading: int,
) -> Sequence[Any]:
    """Call `function` on float64 arrays. All `arrays` and `results` have so many `leading` axes."""
    tails = [result.shape[leading:] for result in results]

    def in_place(context: Any, targets: Sequence[Any], *given: Any) -> None:
        _store(function(list(map(_as_floats, given, cores))), targets)

    def copying(*given: Any) -> list[Any]:
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in zip(given, cores, strict=True)))
        targets = [np.empty(batch + tail, r.dtype) for tail, r in zip(tails, results, strict=True)]
        in_place(None, targets, *given)
        return targets

    if not _are_traced(arrays):
        return [jnp.asarray(found) for found in copying(*arrays)]
    # XLA's own buffers cost a tenth of what a copying callback does, but elsewhere they are not on the host.
    return jax.lax.platform_dependent(
        *arrays,
        cpu=buffer_callback(in_place, list(results), vmap_method="expand_dims"),
        default=lambda *given: jax.pure_callback(copying, list(results), *given, vmap_method="expand_dims"),
    )


def _run_solver(
    equation: Equation, options: tuple[Any, ...], *parameters: Any
) -> tuple[list[Any], list[Any]]:
    """The unknowns, and the words of all that the linear systems need."""
    count, shapes = len(equation.unknowns), equation.shapes_of(equation.solved, [p.shape for p in parameters])
    results = [jax.ShapeDtypeStruct(shape, parameters[0].dtype) for shape in shapes[:count]]
    results += [jax.ShapeDtypeStruct((*shape[:-1], 2 * shape[-1]), _WORD) for shape in shapes]

    def solve(arrays: list[FloatArray]) -> list[FloatArray]:
        found = equation.solve(arrays, *options)[0]
        return [*found[:count], *found]

    leading = len(shapes[0]) - next(iter(equation.unknowns.values()))
    found = _on_host(solve, parameters, list(equation.parameters.values()), results, leading)
    return list(found[:count]), list(found[count:])


# Or else a `vmap` outside `jit` would compile a new callback at each call.
_compiled_solver = jax.jit(_run_solver, static_argnums=(0, 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solved(equation: Equation, options: tuple[Any, ...], *parameters: Any) -> tuple[list[Any], list[Any]]:
    return (_compiled_solver if _are_traced(parameters) else _run_solver)(equation, options, *parameters)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tangents(
    equation: Equation, options: tuple[Any, ...], parameters: Any, unknowns: Any, words: Any, changes: Any
) -> list[Any]:
    point = Linearised(Library(jnp.matrix_transpose, jnp.zeros_like), equation, [*parameters, *unknowns])
    cores = [*equation.parameters.values(), *equation.solved.values(), *equation.unknowns.values()]

    def solve(forward: bool, _: Any, stack: Any) -> Any:
        results = [jax.ShapeDtypeStruct(side.shape, side.dtype) for side in stack]
        linear = functools.partial(equation.linear, forward=forward, options=options)
        leading = results[0].ndim - cores[-1]
        return jnp.stack(_on_host(linear, [*parameters, *words, *stack], cores, results, leading))

    with jax.default_matmul_precision("highest"):
        sides = point.push(changes)
        if all(side is None for side in sides):
            return [jnp.zeros_like(unknown) for unknown in unknowns]
        # JAX cannot transpose a solve for several arrays if one is a constant zero, hence the stack.
        found = jax.lax.custom_linear_solve(
            lambda stack: -jnp.stack(point.minus_k(list(stack), True)),
            jnp.stack([jnp.zeros_like(unknowns[0]) if side is None else side for side in sides]),
            functools.partial(solve, True),
            functools.partial(solve, False),
        )
    return list(found)


@functools.partial(_solved.defjvp, symbolic_zeros=True)
def _solved_jvp(equation: Equation, options: tuple[Any, ...], parameters: Any, changes: Any) -> Any:
    unknowns, words = _solved(equation, options, *parameters)
    changes = [None if isinstance(c, jax.custom_derivatives.SymbolicZero) else c for c in changes]
    tangents = _tangents(equation, options, parameters, unknowns, words, changes)
    return (unknowns, words), (tangents, [np.zeros(each.shape, jax.dtypes.float0) for each in words])


def _is_native(value: Any) -> bool:
    """Whether JAX's own rules of conversion apply, as they would to an argument of a compiled function."""
    if type(value) is np.ndarray:
        return value.dtype.isnative and value.itemsize <= 8 and jnp.issubdtype(value.dtype, jnp.floating)
    return type(value) is not dict and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def _solve(equation: Equation, values: Sequence[Any], *more: Any) -> list[jax.Array]:
    arrays, epsilon, kinds = [], EPSILON, []
    read = equation.read(values, _is_native)
    for place, (name, (value, rounding)) in enumerate(zip(equation.parameters, read, strict=True)):
        array = value if rounding else jnp.asarray(value)
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise InvalidModelError(f"{name} is complex: pass real numbers")
        if not rounding and jnp.issubdtype(array.dtype, jnp.floating):
            rounding = float(jnp.finfo(array.dtype).eps)
            kinds += [array] * (name != "q0")
        epsilon = max(epsilon, rounding if place < equation.summed else 0.0)
        arrays.append(array)
    dtype = jnp.result_type(float, *kinds)
    working = jnp.promote_types(dtype, jnp.float32)
    shapes = equation.conform([array.shape for array in arrays])
    leading, parameters = len(equation.batch(shapes)), []
    for array, shape, core in zip(arrays, shapes, equation.parameters.values(), strict=True):
        padded = (1,) * (leading + core - len(shape)) + shape
        parameters.append(jnp.broadcast_to(jnp.asarray(array, working), padded))
    options = max(epsilon, float(jnp.finfo(working).eps)), *more
    return [unknown.astype(dtype) for unknown in _solved(equation, options, *parameters)[0]]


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
) -> jax.Array:
    """The q that solves q = min(1, (Λ⁺ + q W⁺) / (μ + Λ⁻ + q W⁻)), differentiable in all five inputs.

    The arguments are those of `fastgnet.torch.steady_state`, and `tol` and `workers` are static.

    Raises:
        InvalidModelError: The input is no G-network.
        ConvergenceError: `tol` was not reached.
    """
    values = [w_plus, w_minus, mu, arrivals_plus, arrivals_minus]
    options = check_tol(tol), check_workers(workers), False
    if q0 is None:
        return _solve(STEADY_STATE, values, *options)[0]
    return _solve(STEADY_STATE_FROM, [*values, q0], *options)[0]


def qbd(down: Any, local: Any, up: Any) -> tuple[jax.Array, jax.Array]:
    """G and R of a quasi-birth-death process, as in `fastgnet.torch.qbd`.

    Raises:
        InvalidModelError: The blocks are neither (sub)stochastic nor those of a generator.
        ConvergenceError: The solve did not converge.
    """
    g, r = _solve(QBD, [down, local, up])
    return g, r


def stationary(p_or_q: Any) -> jax.Array:
    """The stationary distribution of a Markov chain, as in `fastgnet.torch.stationary`.

    Raises:
        InvalidModelError: The matrix is neither stochastic nor a generator, or has several closed classes.
    """
    return _solve(STATIONARY, [p_or_q])[0]
