"""Pointwise cyclic reduction (Bini and Meini): each step evaluates, reduces and interpolates two series.

φ describes a level far from the bottom and φ̂ the bottom one, whose constant term tends to U - I. They
are held together as ``series[chunk, term, lane]``, with the entries of a term spread over chunks and lanes.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastgnet_kernels.markov import fourier, points
from fastgnet_kernels.markov.chain import Attempt, Chain
from fastgnet_kernels.markov.layout import aligned_empty, widened
from fastgnet_kernels.markov.records import (
    Cause,
    Failure,
    Fault,
    Method,
    Settings,
)
from fastgnet_kernels.markov.series import SECONDS_PER_FLOP
from fastgnet_kernels.memory import Array
from fastgnet_kernels.status import Status
from fastgnet_kernels.vector import LANES
from fastgnet_kernels.workers import run_slices

# Past this many steps the equation is so ill-conditioned that rounding in the FFT shows.
_MOST_STEPS = 24
# The rounding of a term, beside the largest one.
_NOISE = 2e-16
_DEFAULT_POINTS = 2**14
_MOST_BYTES = 2**31


@functools.lru_cache(maxsize=32)
def _roots(n: int, sign: float) -> Array:
    """The tree that `fourier` takes for zⁿ = sign ω."""
    # Angles are whole multiples of a turn over 6n, so that each root is rounded once.
    angles, roots = np.array([2 * n if sign > 0 else -n]), [np.zeros(1)]
    while len(angles) < n:
        roots.append(angles // 2)
        angles = np.stack([roots[-1], roots[-1] - np.copysign(3 * n, roots[-1])], axis=1).ravel()
    return np.exp(1j * np.pi * np.concatenate(roots) / (3 * n)).view(np.float64).reshape(-1, 2)


def _sample(series: Array, length: int, k: int, n: int, known: Array) -> tuple[Array, Array]:
    """The series even X and hat_odd X from n more points, and the mean absolute row sum of each term."""
    chunks, sign = len(series), -1.0 if known.shape[1] else 1.0
    roots, values = _roots(n, sign), aligned_empty(n // LANES, chunks // 2 * 3, fourier.TILE)
    buffer = aligned_empty(max(n, k * (2 * k + 1)) * fourier.COMPLEX)
    result = aligned_empty(chunks, 2 * n + known.shape[1], LANES)
    sizes = np.zeros(result.shape[1:])
    evaluate = functools.partial(fourier.evaluate, series, length, roots, sign, values, buffer)
    run_slices(evaluate, values.shape[1], seconds_each=1e-7 * n)
    reduce = functools.partial(points.reduce_points, values, k, buffer)
    run_slices(reduce, len(values), seconds_each=27 * LANES * k**3 * SECONDS_PER_FLOP)
    interpolate = functools.partial(fourier.interpolate, values, roots, known, result, sizes, buffer)
    run_slices(interpolate, chunks, seconds_each=1e-7 * n)
    return result, sizes.sum(1) / k


def _step(series: Array, length: int, k: int, tol: float, most: int, wary: bool) -> tuple[Array, int] | None:
    """The next φ = z odd + even X and φ̂ = hat_even + hat_odd X, where odd X = -even, and their length.

    The points are doubled until the last terms are noise; None if that takes more than `most`. A series with
    gaps can hide terms that have wrapped round, so with `wary` the quiet stretch must be longer than any gap.
    """
    n, half = max(LANES, 1 << (length // 4).bit_length()), len(series) // 2
    result = np.empty((len(series), 0, LANES))
    while result.shape[1] + 2 * n <= most:
        result, sizes = _sample(series, length, k, n, result)
        floor = max(tol / 200, _NOISE * sizes.max())
        quiet = length + 1 if wary else max(3, len(sizes) // 8)
        if not sizes[-quiet:].max() > 4 * floor:
            # These parts need no transform, which keeps the largest term out of its rounding.
            result[:half, 1 : length // 2 + 1] += series[:half, 1:length:2]
            result[half:, : (length + 1) // 2] += series[half:, :length:2]
            return result, 1 + int(np.flatnonzero(sizes > floor).max(initial=max(2, length // 2)))
        n = result.shape[1] // 2
    return None


def _reduce(chain: Chain, settings: Settings, wary: bool) -> Attempt:
    k, shift = chain.k, chain.shiftable and settings.shift is not False
    blocks = chain.shifted()[0] if shift else chain.blocks.copy()
    blocks[1] -= np.eye(k)
    within, length = blocks[1].copy(), len(blocks)
    terms = widened(blocks.reshape(length, -1)).reshape(length, -1, LANES).transpose(1, 0, 2)
    half = len(terms)
    series = aligned_empty(2 * half, length, LANES)
    series[:half], series[half:, 1:-1] = terms, terms[:, 2:]
    series[half:, 0] = series[half:, -1] = 0.0

    def square(entries: Array) -> Array:
        return entries.reshape(-1)[: k * k].reshape(k, k)

    most = min(settings.max_points or max(_DEFAULT_POINTS, 16 * length), _MOST_BYTES // (768 * half))
    errors: list[float] = []
    fault = None
    while len(errors) < min(settings.max_iter or _MOST_STEPS, _MOST_STEPS):
        stepped = _step(series, length, k, settings.tol, most, wary)
        if stepped is None:
            fault = Fault(Status.OUT_OF_STEPS, Cause.TOO_MANY_POINTS, (most,))
            break
        series, length = stepped
        within += square(series[half:, 0])
        series[half:, 0] = 0.0
        sizes = np.abs(series[:, :length])
        middle = square(series[:half, 1])
        try:
            times = np.linalg.inv(middle)
        except np.linalg.LinAlgError:
            times = np.full((k, k), np.nan)
        fall = np.abs(times @ square(series[:half, 0])).sum(1)
        errors.append(float((square(np.ones(length - 1) @ sizes[half:, 1:]) @ fall).max()))
        if not errors[-1] > settings.tol:
            break
        # Rows of φ may be scaled at will; keeping them near 1 keeps the noise of each in proportion.
        rows = widened(np.repeat(1 / np.abs(middle.diagonal()), k)).reshape(half, 1, LANES)
        # A small solution lets the circle shrink, and with it the series, while the middle term dominates.
        radius = max(4 * float(fall.max()), 1e-8)
        rises = radius ** np.arange(1.0, length - 1) if radius < 1 else np.full(length - 2, np.inf)
        if not (np.abs(times) @ square(rises @ sizes[:half, 2:]).sum(1)).max() < 0.5:
            radius = 1.0
        else:
            length = min(length, 3 + int(math.log(1e-20) / math.log(radius)))
            series[:, :length] *= radius ** np.arange(length)[:, None]
        series[:half, :length] *= rows / radius
    exits = chain.falls if chain.stochastic else np.fmax(-within.sum(1), chain.falls)
    g = chain.descend(np.fmax(within, 0.0), exits) if np.isfinite(within).all() else within
    return Attempt(
        g, errors, not fault and errors[-1] <= settings.tol, Method.POINTWISE_CYCLIC_REDUCTION, fault
    )


def pointwise_reduction(chain: Chain, settings: Settings) -> Attempt | None:
    """The attempt, or None if the method breaks down on this chain."""
    for wary in (False, True):
        try:
            with np.errstate(all="ignore"):
                attempt = _reduce(chain, settings, wary)
        except Failure:
            return None
        if not attempt.reached:
            return attempt if attempt.fault or len(attempt.errors) == settings.max_iter else None
        residual = chain.examine(attempt.G)[0]
        if residual <= settings.largest_residual:
            return attempt._replace(residual=residual)
    return None
