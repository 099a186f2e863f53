"""Averages over a Poisson distribution, in which the far tails count too."""

from __future__ import annotations

import math

from fastgnet_kernels.compile import kernel
from fastgnet_kernels.memory import Array

# Weights run from the first to the second, which covers every probability that float64 can hold.
_AT_MODE, _NEGLIGIBLE = 1e30, 1e-295


@kernel
def mix(table: Array, means: Array, out: Array) -> None:
    """For each mean, the expectation of the row of `table` with a Poisson index. The last row repeats."""
    last, width = table.shape[0] - 1, table.shape[1]
    for at in range(len(means)):
        mean = means[at]
        past_the_end = mean > 1600.0 and math.sqrt(mean) * (math.sqrt(mean) - 40.0) > last
        for column in range(width):
            out[at, column] = table[last, column] if past_the_end else 0.0
        if past_the_end:
            continue
        # Ratios of neighbours keep the digits that exp(n log(mean) - mean - log n!) cancels.
        total = 0.0
        for direction in (-1, 1):
            count, weight = int(mean), _AT_MODE
            if direction > 0:
                count += 1
                weight *= mean / count
            while weight > _NEGLIGIBLE:
                total += weight
                for column in range(width):
                    out[at, column] += weight * table[min(count, last), column]
                if direction > 0:
                    weight *= mean / (count + 1)
                else:
                    weight *= count / mean if count else 0.0
                count += direction
        for column in range(width):
            out[at, column] /= total
