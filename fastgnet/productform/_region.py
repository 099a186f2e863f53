"""The geometry of the achievable region: the relative interior of the convex hull of some points."""

from __future__ import annotations

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._core.errors import ConvergenceError

# How far, relatively, a target may miss an equation that all the points obey.
_PLANE_SLACK = 1e-11
# Above this condition number, the columns are too nearly dependent for Newton steps on their covariance.
_ILL_CONDITIONED = 1e4
_CUTS_PER_ROUND = 400
_FAR = 1e3
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Region:
    """Every decision is made with the columns scaled to a span of 1, so their units do not matter."""

    def __init__(self, corners: FloatArray) -> None:
        self.corners = corners
        count, d = corners.shape
        self._low, self._high = corners.min(0), corners.max(0)
        self.size = np.maximum(np.maximum(-self._low, self._high), np.finfo(float).tiny)
        self._varies = self._high - self._low > 4 * EPSILON * self.size
        # A constant column takes no part in what follows, so any unit will do for it.
        self._unit = np.where(self._varies, self._high - self._low, np.maximum(self.size, 1e-100))
        self.span = self._varies * self._unit
        scaled = (corners - corners[0]) / self._unit * self._varies
        shift = scaled.mean(0)
        self.centre = corners[0] + shift * self._unit
        left, values, right = np.linalg.svd((scaled - shift) / count**0.5, full_matrices=count < d)
        noise = (
            8 * EPSILON * (np.linalg.norm(self._varies * self.size / self._unit) + values[0] * count**0.25)
        )
        rank = np.count_nonzero(values > noise)
        self._values, self._null = values[:rank], right[rank:]
        # The corners in coordinates in which their covariance is the identity, and the map to those.
        self._round_corners = left[:, :rank] * count**0.5
        self.whitening = right[:rank] / self._values[:, None] / self._unit * self._varies
        moderate = (self._unit[self._varies] > 1e-30) & (self._unit[self._varies] < 1e30)
        self.is_awkward = bool(
            rank and (values[0] > _ILL_CONDITIONED * values[rank - 1] or not moderate.all())
        )

    def cancelling(self, b: FloatArray) -> FloatArray:
        """The r that makes ``corners @ r + b`` as even as it can be without huge entries."""
        firm = self._values * _ILL_CONDITIONED >= self._values.max(initial=0)
        return -(firm * ((b - b[0]) @ self._round_corners) / len(b)) @ self.whitening

    def nearest_equivalent(self, r: FloatArray, r0: FloatArray | float) -> FloatArray:
        """Of the parameters with the same distribution as `r`, those nearest to `r0`."""
        if not len(self._null):
            return r
        return np.where(self._varies, r - (self._null @ ((r - r0) * self.span)) @ self._null / self._unit, r0)

    def place(self, target: FloatArray, epsilon: float) -> tuple[FloatArray, FloatArray] | None:
        """The target on the plane of the corners, and the spans of a set of independent columns.

        None if the target misses that plane or is not inside the corners' bounding box.
        """
        slack = max(_PLANE_SLACK, 4 * epsilon)
        inside = (target > self._low) & (target < self._high)
        if not len(self._null):
            return (target, self.span) if inside.all() else None
        if not np.where(self._varies, inside, np.abs(target - self.centre) <= slack * self.size).all():
            return None
        null = self._null * self._varies
        gaps = null @ ((target - self.centre) / self._unit)
        if (np.abs(gaps) > slack * (np.abs(null) @ (self.size / self._unit) + 1)).any():
            return None
        # The largest entries carry the most rounding, so they are the ones to derive from the others.
        weights, null, span = np.abs(target) / self._unit + 1e-3, self._null.copy(), self.span.copy()
        derived = []
        for _ in range(len(null)):
            row, column = divmod(int(np.argmax(np.abs(null) * weights)), len(target))
            derived.append(column)
            null -= null[:, column, None] * (null[row] / null[row, column])
        span[derived] = 0
        target = np.where(self._varies, target, self.centre)
        target[derived] -= np.linalg.solve(self._null[:, derived], gaps) * self.span[derived]
        return target, span

    def contains(self, target: FloatArray) -> bool | None:
        """Whether a target on the plane is inside; None if it is too close to the boundary to tell."""
        least, most = self._gauge(self.whitening @ (target - self.centre))
        blur = 64 * EPSILON * len(self.corners) ** 0.5 * np.linalg.norm(np.abs(self.whitening) @ self.size)
        return True if most < 1 - blur else False if least > 1 + blur else None

    def _gauge(self, point: FloatArray) -> tuple[float, float]:
        """Bounds on the point's distance from the centre, over that of the boundary in the same direction.

        That is the optimum of a linear program: maximise w · point with w · corner ≤ 1 for every corner.
        Corners are added only as they are found to bind. The bounds come from the primal and the dual
        solution, and so do not rest on the solver's tolerances.
        """
        corners = self._round_corners
        (count, rank), heights = corners.shape, corners @ point
        if count == rank + 1 or not point.any():
            # Each facet of a simplex faces away from one corner.
            return -heights.min(), -heights.min()
        from scipy.optimize import linprog

        # No feasible w is longer than this, since the corners have unit variance along it.
        longest, used, size = count**0.5, np.zeros(count, bool), np.abs(point).max()
        while True:
            used[np.argsort(np.where(used, -np.inf, heights))[-_CUTS_PER_ROUND:]] = True
            cuts = corners[used]
            best = linprog(
                -point / size, cuts, np.ones(len(cuts)), bounds=(-2 * longest, 2 * longest),
                method="highs-ds", options=_HIGHS_OPTIONS,
            )  # fmt: skip
            if not best.success:
                raise ConvergenceError(f"HiGHS could not place the target: {best.message}")
            heights = corners @ best.x
            if heights[~used].max(initial=0) <= 1 + 1e-10:
                weights = size * np.maximum(-best.ineqlin.marginals, 0)
                unexplained = np.linalg.norm(point - weights @ cuts)
                return point @ best.x / heights.max(), weights.sum() + longest * unexplained

    def nearest_point(self, target: FloatArray) -> FloatArray:
        """The point of the closed hull at the least Euclidean distance."""
        from scipy.optimize import nnls

        unit = self.span.max()
        if not unit:
            return self.centre.copy()
        corners, away = self.corners, (target / 2 - self.centre / 2) * self._varies
        points, distance = (corners - self.centre) / unit, float(np.abs(away).max())
        if distance > _FAR * float(unit):
            # From afar, rounding would hide the shape. Only the corners in front matter, and their plane.
            heights, closeness = points @ (away / distance), unit / distance
            front = heights >= heights.max() - len(target) * closeness
            corners, points = corners[front], points[front] - points[front][0]
            away = (target / 2 - corners[0] / 2) / max(distance * 1e-100, unit)
            goal = np.linalg.lstsq(points.T, 2 * away)[0] @ points
        else:
            goal = 2 * away / unit
        # Scaled to sum to 1, the solution of this nonnegative least-squares problem weighs the corners.
        system = np.vstack([(points - goal).T / max(np.abs(goal).max(), 1), np.ones(len(points))])
        weights = nnls(system, np.eye(1, len(system), len(target))[0], maxiter=30 * sum(system.shape))[0]
        return weights / weights.sum() @ corners
