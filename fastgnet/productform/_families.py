"""The numerical side of a model: ln Z and its derivatives, from a table of states or by convolution."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._core.errors import InvalidModelError
from fastgnet_kernels.productform import closed, table
from fastgnet_kernels.vector import LANES

# (r, centre, out) -> ln Z − centre · r; `out` gets the covariance, the mean and the spread about `centre`.
Moments: TypeAlias = Callable[[FloatArray, FloatArray, FloatArray], float]


class Family(Protocol):
    @property
    def corners(self) -> FloatArray:
        """Points whose convex hull is that of the rows of A."""

    @property
    def floor(self) -> float:
        """The least entry of b."""

    def moments(self) -> Moments:
        """A function with scratch space of its own."""

    def image(self, transform: FloatArray, offset: FloatArray, origin: FloatArray) -> Family:
        """The family in s, where r = origin + s @ transform, with rows ``transform @ row + offset``."""


def _mapped(rows: FloatArray, transform: FloatArray, offset: FloatArray) -> FloatArray:
    with np.errstate(over="ignore", invalid="ignore"):
        images, sizes = rows @ transform.T + offset, np.abs(rows).max(0) @ np.abs(transform).T
    if not np.isfinite(images).all():
        raise InvalidModelError("transform takes the rows of A beyond the range of float64")
    # A sum that is constant but for rounding must not pass for something that can be controlled.
    constant = np.ptp(images, axis=0) <= 4 * EPSILON * sizes
    images[:, constant] = images[0, constant]
    return images


def _aligned(rows: int, width: int) -> FloatArray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(rows * width + LANES)
    skip = -memory.ctypes.data // memory.itemsize % LANES
    return memory[skip : skip + rows * width].reshape(rows, width)


def _leading_bits(values: FloatArray, bits: int) -> FloatArray:
    """The values rounded to one grid, on which the largest has this many bits."""
    shift = bits - np.frexp(np.abs(values).max())[1]
    return np.ldexp(np.rint(np.ldexp(values, shift)), -shift)


class Table:
    """A model with listed states."""

    def __init__(self, a: FloatArray, b: FloatArray) -> None:
        states, d = a.shape
        width = -(-states // LANES) * LANES
        self._columns, self._b = _aligned(d, width), np.full(width, -np.inf)
        self._columns[:, :states], self._columns[:, states:] = a.T, a[-1, :, None]
        self.b, self.states = np.full(states, b), states
        # A large part that all of b shares would round away the digits of A r.
        shared = float(np.clip(0, b.min(), b.max()))
        self._shared = shared if abs(shared) > 100 else 0.0
        self._b[:states] = b - self._shared
        self.floor = float(b.min()) - self._shared
        self.centre = np.clip(0, self._columns.min(1), self._columns.max(1))
        self.seconds_each = 2e-10 * (d + 8) * width
        self._room = table.work_size(d, width)

    @property
    def corners(self) -> FloatArray:
        return self._columns[:, : self.states].T

    def evaluate(self, r: FloatArray, out: FloatArray, log_z: FloatArray, means: bool = True) -> bool:
        valid = table.evaluate(
            self._columns, self._b, r, self.centre, out, means, log_z, np.empty(self._room)
        )
        if self._shared:
            log_z += self._shared
        return valid

    def precise_aggregates(self, r: FloatArray) -> FloatArray:
        """Aᵀπ(r) where the terms of A r are huge and cancel, as with nearly dependent columns."""
        powers = np.frexp(np.abs(self.corners).max(0))[1]
        rows, weights = np.ldexp(self.corners, -powers), np.ldexp(r, powers)
        # The leading bits multiply and add without rounding (Ozaki's splitting), and the rest is small.
        bits = (51 - len(r).bit_length()) // 2
        head, lead = _leading_bits(rows, bits), _leading_bits(weights, bits)
        exact, rest = head @ lead, head @ (weights - lead) + (rows - head) @ weights
        top = np.argmax(exact + self.b + rest)
        exponents = (exact - exact[top]) + (self.b - self.b[top]) + rest
        pi = np.exp(exponents - exponents.max())
        return pi / pi.sum() @ self.corners

    def moments(self) -> Moments:
        columns, b, work = self._columns, self._b, np.empty(self._room)
        return lambda r, centre, out: table.moments(columns, b, r, centre, out, work)

    def image(self, transform: FloatArray, offset: FloatArray, origin: FloatArray) -> Family:
        weights = self._b[: self.states] + (self.corners - self.centre) @ origin
        return Table(_mapped(self.corners, transform, offset), weights)


class Convolution:
    """A closed Jackson network."""

    def __init__(self, log_visits: FloatArray, customers: int) -> None:
        d = len(log_visits)
        self.log_visits, self.customers = log_visits, customers
        self.corners, self.centre = np.diag(np.full(d, -float(customers))), np.zeros(d)
        self.floor = customers * float(log_visits.min())
        self.seconds_each = 1e-9 * (d + 16) * customers

    def evaluate(self, r: FloatArray, out: FloatArray, log_z: FloatArray) -> bool:
        work = np.empty(closed.work_size(len(self.log_visits)))
        return closed.evaluate(self.log_visits, self.customers, r, out, log_z, work)

    def moments(self) -> Moments:
        work = np.empty(closed.work_size(len(self.log_visits)))
        return lambda r, centre, out: closed.moments(self.log_visits, self.customers, r, centre, out, work)

    def image(self, transform: FloatArray, offset: FloatArray, origin: FloatArray) -> Family:
        return _ConvolutionImage(Convolution(self.log_visits - origin, self.customers), transform, offset)


class _ConvolutionImage:
    """An affine image by the chain rule, since there are no rows to map."""

    def __init__(self, network: Convolution, transform: FloatArray, offset: FloatArray) -> None:
        self._network, self._transform, self._offset = network, transform, offset
        self.corners, self.floor = _mapped(network.corners, transform, offset), network.floor

    def moments(self) -> Moments:
        return partial(self._moments, self._network.moments())

    def _moments(self, inner: Moments, s: FloatArray, centre: FloatArray, out: FloatArray) -> float:
        transform, d = self._transform, self._transform.shape[1]
        raw = np.empty((d + 2, d))
        with np.errstate(over="ignore", invalid="ignore"):
            log_z = inner(s @ transform, self._network.centre, raw)
            out[:-2] = transform @ raw[:d] @ transform.T
            out[-2], out[-1] = transform @ raw[d] + (self._offset - centre), np.abs(transform) @ raw[d + 1]
            return log_z + float((self._offset - centre) @ s)

    def image(self, transform: FloatArray, offset: FloatArray, origin: FloatArray) -> Family:
        inner = self._transform
        return self._network.image(transform @ inner, transform @ self._offset + offset, origin @ inner)
