"""The subtraction-free U-based iteration for G, with Anderson acceleration.

The state is G followed by one more row, the probability 1 - G 1 of never coming down. Carrying that
gives the row sums of I - U without subtraction, and keeps a stochastic start stochastic, which does what
the shift does. Residuals are weighed entry by entry, so small entries converge with the large ones.
"""

from __future__ import annotations

import math
from enum import auto

from fastgnet_kernels.codes import Code
from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.linalg.lu import NONSINGULAR, invert
from fastgnet_kernels.markov.functional import evaluate
from fastgnet_kernels.markov.layout import Row
from fastgnet_kernels.markov.squares import TINY, add_product, add_row, copy_row, dot, multiply, set_row
from fastgnet_kernels.memory import Array, Matrix, Pointer, block, matrix, pointer, stack
from fastgnet_kernels.vector import LANES, largest, load, maximum, splat, store, total

DEPTH = LANES
_GRAM = DEPTH * DEPTH


class Part(Code):
    """The rows of `work`, each as long as the state. The past images follow, and then the past residuals."""

    STATE = auto()
    IMAGE = auto()
    RESIDUAL = auto()
    WEIGHTS = auto()
    INVERSE = auto()
    SPARE = auto()
    TAILS = auto()


_HISTORY = len(Part)
ROWS = _HISTORY + 2 * DEPTH


@inner
def _map(
    space: Matrix, blocks: Matrix, count: int, k: int, falls: Pointer, leak: Pointer, losing: bool
) -> bool:
    width = blocks.stride
    x, image = matrix(space[Part.STATE], width), matrix(space[Part.IMAGE], width)
    inverse, spare, tails = (
        matrix(space[Part.INVERSE], width),
        matrix(space[Part.SPARE], width),
        matrix(space[Part.TAILS], width),
    )
    evaluate(inverse, spare, block(blocks, k, 0), count - 1, x, k, tails, 1.0 if losing else -1.0)
    lost, exits = tails[k], spare[k]
    copy_row(lost, leak, k)
    if losing:
        add_product(lost, tails, x[k], k)
    copy_row(exits, lost, k)
    add_row(exits, falls, 1.0, k)
    if invert(inverse, k, exits, True) != NONSINGULAR:
        return False
    multiply(image, inverse, blocks, k, False)
    set_row(image[k], 0.0, k)
    add_product(image[k], inverse, lost, k)
    return True


@inner
def _record(space: Matrix, size: int, step: int) -> float:
    """Turn the newest entry of the history into a difference. Returns the largest relative residual."""
    slot = (step - 1) % DEPTH
    images, residuals, most, check = (
        space[_HISTORY + slot],
        space[_HISTORY + DEPTH + slot],
        splat(0.0),
        splat(0.0),
    )
    for at in range(0, size, LANES):
        image, state = load(space[Part.IMAGE], at), load(space[Part.STATE], at)
        residual, weight = image - state, 1.0 / maximum(TINY, maximum(image, state))
        if step > 0:
            store(images, at, image - load(images, at))
            store(residuals, at, residual - load(residuals, at))
        store(space[Part.RESIDUAL], at, residual)
        store(space[Part.WEIGHTS], at, weight)
        most, check = maximum(most, abs(residual) * weight), check + residual
    return largest(most) + 0.0 * total(check)


@inner
def _extrapolate(space: Matrix, size: int, step: int) -> None:
    depth, weights, weighed = min(step, DEPTH), space[Part.WEIGHTS], space[Part.SPARE]
    gram, right, scratch = matrix(stack(_GRAM), DEPTH), stack(DEPTH), stack(DEPTH)
    set_row(gram[0], 0.0, _GRAM)
    set_row(right, 0.0, DEPTH)
    for i in range(depth):
        for at in range(0, size, LANES):
            store(weighed, at, load(space[_HISTORY + DEPTH + i], at) * load(weights, at) * load(weights, at))
        right[i] = dot(weighed, space[Part.RESIDUAL], size)
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(weighed, space[_HISTORY + DEPTH + j], size)
        gram[i, i] *= 1.0 + 1e-13
    state, image = space[Part.STATE], space[Part.IMAGE]
    copy_row(state, image, size)
    if depth > 0 and invert(gram, depth, scratch, False) == NONSINGULAR:
        # `invert` takes minus the matrix, which gives the coefficients the sign that they need.
        for i in range(depth):
            add_row(state, space[_HISTORY + i], dot(gram[i], right, DEPTH), size)
        for at in range(0, size, LANES):
            store(state, at, maximum(load(state, at), 0.01 * load(image, at)))
    copy_row(space[_HISTORY + step % DEPTH], image, size)
    copy_row(space[_HISTORY + DEPTH + step % DEPTH], space[Part.RESIDUAL], size)


@kernel
def accelerate(
    blocks: Array,
    vectors: Array,
    losing: bool,
    work: Array,
    tol: float,
    errors: Array,
    start: int,
    stop: int,
) -> int:
    """Take the steps from `start` to `stop`, and return where that ended. The answer is the IMAGE.

    `blocks` and `vectors` are those of `loading`. Each row of `work` is a state; only the first is read.
    """
    count, k, width = blocks.shape
    space, size = matrix(pointer(work), (k + 1) * width), (k + 1) * width
    given = matrix(pointer(vectors), width)
    for step in range(start, stop):
        mapped = _map(
            space, matrix(pointer(blocks), width), count, k, given[Row.FALLS], given[Row.LEAK], losing
        )
        errors[step] = _record(space, size, step) if mapped else math.nan
        if not errors[step] > tol:
            return step + 1
        _extrapolate(space, size, step)
    return stop
