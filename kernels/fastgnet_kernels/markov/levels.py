"""The level vectors of a stationary distribution."""

from __future__ import annotations

from fastgnet_kernels.compile import kernel
from fastgnet_kernels.linalg.dense import copy
from fastgnet_kernels.linalg.product import row_product, tiled_product
from fastgnet_kernels.markov.squares import copy_row, dot, row_sum
from fastgnet_kernels.memory import Array, block, matrix, pointer

GROUP = 4


@kernel
def geometric(
    powers: Array, sums: Array, tail: Array, prefixes: Array, exponents: Array, masses: Array, vectors: Array
) -> None:
    """For each n of `exponents`, v Rⁿ if `vectors` has rows, and its mass, the mass up to it and beyond it.

    ``powers[b]`` is R to the 2ᵇ, ``sums[b]`` the row sums of all lower powers, and `tail` those of all
    positive powers. The last row of `prefixes` is v. Bits are applied from the highest down, so a value
    does not depend on what else was asked for, and neighbours share nearly all their work.
    """
    bits, k, width = powers.shape
    table, partial = matrix(pointer(powers), width), matrix(pointer(sums), width)
    # Row b holds the vector after the bits from b up, followed by the mass that they passed over.
    known = matrix(pointer(prefixes), prefixes.shape[1])
    previous = -1
    for at in range(len(exponents)):
        exponent, stale = exponents[at], 0
        while stale < bits and (previous < 0 or (exponent ^ previous) >> stale):
            stale += 1
        for bit in range(stale - 1, -1, -1):
            known[bit, width] = known[bit + 1, width]
            if exponent >> bit & 1:
                row_product(known[bit], known[bit + 1], block(table, bit * k, 0), k, width, False)
                known[bit, width] += dot(known[bit + 1], partial[bit], k)
            else:
                copy_row(known[bit], known[bit + 1], k)
        previous, mass = exponent, row_sum(known[0], k)
        masses[at, 0], masses[at, 1], masses[at, 2] = (
            mass,
            known[0, width] + mass,
            dot(known[0], pointer(tail), k),
        )
        if len(vectors):
            copy(pointer(vectors) + at * k, known[0], k)


@kernel
def ramaswami(vectors: Array, weights: Array, start: int, stop: int) -> None:
    """Add to the rows from `start` on the rows before them, times `weights`, of which the last is nearest.

    Rows go in groups, so that each weight that is loaded serves several. There are at least GROUP weights,
    and as many rows before `start`.
    """
    count, k, _ = weights.shape
    levels, factors = matrix(pointer(vectors), k), matrix(pointer(weights), k)
    far = count - GROUP + 1
    for first in range(start, stop, GROUP):
        tiled_product(
            block(levels, first, 0), block(levels, first - count, 0), factors, GROUP, far * k, k, True
        )
        for level in range(first, first + GROUP):
            row_product(
                levels[level], levels[level - GROUP + 1], block(factors, far * k, 0), (GROUP - 1) * k, k, True
            )
