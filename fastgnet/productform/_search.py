"""Find the parameters that give a target, or show that there are none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet.productform._families import Family
from fastgnet.productform._region import Region
from fastgnet_kernels.productform import newton

TOL = 1e-10
MAX_ITER = 1000


class Attempt(NamedTuple):
    parameters: FloatArray
    verdict: int
    errors: list[float]


class Search:
    def __init__(self, family: Family) -> None:
        self.family = family
        self.region = Region(family.corners)

    def attempt(
        self, target: FloatArray, span: FloatArray, start: FloatArray, tol: float, max_iter: int
    ) -> Attempt:
        """Newton steps towards a target, as `Region.place` returns it."""
        if not self.region.is_awkward:
            return _iterate(self.family, target, span, start, tol, max_iter)
        whitening, centre = self.region.whitening, self.region.centre
        family = self.family.image(whitening, -whitening @ centre, start)
        goal, zero = whitening @ (target - centre), np.zeros(len(whitening))
        found = _iterate(family, goal, np.ptp(family.corners, axis=0), zero, tol, max_iter)
        return found._replace(parameters=start + found.parameters @ whitening)

    def better_start(self, target: FloatArray, *starts: FloatArray) -> FloatArray:
        moments, out = self.family.moments(), np.empty((len(target) + 2, len(target)))
        values = np.array([moments(start, target, out) for start in starts])
        return starts[int(np.argmin(np.where(np.isfinite(values), values, np.inf)))]

    def contains(self, target: FloatArray, span: FloatArray, start: FloatArray) -> bool:
        inside = self.region.contains(target)
        if inside is None:
            return self.attempt(target, span, start, TOL, MAX_ITER).verdict == newton.PROVEN
        return inside


def _iterate(
    family: Family, target: FloatArray, span: FloatArray, start: FloatArray, tol: float, max_iter: int
) -> Attempt:
    d = len(target)
    work, out = np.empty((newton.work_rows(d), max(d, newton.LEAST_WIDTH))), np.empty((d + 2, d))
    work[: newton.SPAN + 1, :d] = start, target, span
    trial, target, scalars = work[newton.TRIAL, :d], work[newton.TARGET, :d], work[newton.SCALARS]
    moments, floor, errors = family.moments(), family.floor, []
    for step in range(max_iter + 1):
        verdict = newton.advance(moments(trial, target, out), out, work, tol, floor, not step)
        errors.append(scalars[newton.RESIDUAL])
        if verdict != newton.RUNNING:
            break
    return Attempt(work[newton.POINT, :d].copy(), verdict, errors[1:])
