"""Descent to a local minimum over a polyhedron, for a quadratic that need not be convex."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

# A constraint this close to its bound is active: ten times the tolerance of HiGHS, whose points come in here.
ACTIVE = 1e-8
# A slope, a curvature or a rate of approach this small, relative to the data, is zero.
FLAT = 1e-10
# A slope is measured against the terms that its direction touches, and this share of the largest of all.
SLOPE_FLOOR = 1e-4
# A ray is proposed only if it bends this much more clearly than that, or falls this much more.
CURVATURE_MARGIN = 1e3
SLOPE_MARGIN = 10


class Unbounded(Exception):
    """The objective seems to fall without end along the ray x + t d."""

    def __init__(self, x: np.ndarray, d: np.ndarray) -> None:
        self.x, self.d = x, d


def descend(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, clock: Clock) -> np.ndarray:
    """Move the variables marked `free` to a local minimum, from a point that is feasible to HiGHS's tolerance."""
    if not free.any():
        return x
    A, fixed = program.A[:, free].toarray(), program.A @ np.where(free, 0, x)
    moving, lengths = A.any(axis=1), np.linalg.norm(A, axis=1)
    G = np.vstack([np.eye(free.sum()), A[moving] / lengths[moving, None]])
    lower = np.concatenate([program.lb[free], (program.row_lower - fixed)[moving] / lengths[moving]])
    upper = np.concatenate([program.ub[free], (program.row_upper - fixed)[moving] / lengths[moving]])
    H = 2 * program.sign * program.Q[np.ix_(free, free)]
    linear = program.sign * (2 * program.Q[free] @ np.where(free, 0, x) + program.c[free])
    result = x.copy()
    try:
        result[free] = _Polyhedron(G, lower, upper).minimise(H, linear, x[free], clock)
    except Unbounded as ray:
        result[free] = ray.x
        raise Unbounded(result, np.bincount(np.flatnonzero(free), ray.d, minlength=len(x))) from None
    return result


def _is_steep(gradient: np.ndarray, slope: np.ndarray) -> bool:
    """Whether a projected gradient is longer than `slope`, which has an entry for each variable that it moves."""
    return bool(gradient @ gradient > np.linalg.norm(slope * gradient))


class _Polyhedron:
    """lower <= Gx <= upper, where the rows of G have length 1 and begin with the identity."""

    def __init__(self, G: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.G, self.lower, self.upper, self.n = G, lower, upper, G.shape[1]
        widths = upper - lower
        self._widest_snap = np.where(widths > 0, widths / 4, np.inf)

    def minimise(self, H: np.ndarray, linear: np.ndarray, x: np.ndarray, clock: Clock) -> np.ndarray:
        zero_curvature = FLAT * np.abs(H).max()
        for _ in range(20 + 4 * len(self.G)):
            clock.check()
            x, at_lower, at_upper = self._snapped(x)
            g = H @ x + linear
            terms = np.abs(H) @ np.abs(x) + np.abs(linear)
            slope = FLAT * (terms + SLOPE_FLOOR * terms.max())
            d = self._direction_in_face(H, g, at_lower | at_upper, slope, zero_curvature)
            d = self._direction_off_face(g, at_lower, at_upper, slope) if d is None else d
            if d is None:
                break
            d = d / np.linalg.norm(d)
            curvature, decrease, max_step = d @ H @ d, -g @ d, self._max_step(x, d, at_lower | at_upper)
            # Along this one direction, only the terms that it touches count.
            along = np.where(np.abs(d) > FLAT, np.abs(d), 0)
            flat = max(FLAT * (along @ np.abs(H) @ along), FLAT * zero_curvature)
            step = (
                min(max_step, decrease / curvature)
                if curvature > flat / CURVATURE_MARGIN or (curvature > 0 and max_step < np.inf)
                else max_step
            )
            if step == np.inf:
                if curvature < -CURVATURE_MARGIN * flat or (
                    abs(curvature) <= flat / CURVATURE_MARGIN and decrease > SLOPE_MARGIN * slope @ along
                ):
                    raise Unbounded(x, d)
                break
            x = x + step * d
        return self._snapped(x)[0]

    def _snapped(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x with its active constraints met to the last digit, and which those are."""
        values, n = self.G @ x, self.n
        near = np.minimum(ACTIVE * (np.abs(self.G) @ np.abs(x) + min(1.0, np.abs(x).max() or 1.0)), self._widest_snap)
        at_lower, at_upper = values - self.lower <= near, self.upper - values <= near
        active, bounds = at_lower | at_upper, np.where(at_lower, self.lower, self.upper)
        x, rows, inactive = np.where(active[:n], bounds[:n], x), self.G[n:][active[n:]], ~active[:n]
        if len(rows) and inactive.any():
            x[inactive] += np.linalg.lstsq(rows[:, inactive], bounds[n:][active[n:]] - rows @ x, rcond=1e-11)[0]
        return np.clip(x, self.lower[:n], self.upper[:n]), at_lower, at_upper

    def _direction_in_face(
        self, H: np.ndarray, g: np.ndarray, active: np.ndarray, slope: np.ndarray, zero_curvature: float
    ) -> np.ndarray | None:
        """Negative curvature, else a flat way down, else Newton's step; None at the minimum of the face."""
        inactive, rows = ~active[: self.n], self.G[self.n :][active[self.n :]]
        if not inactive.any():
            return None
        basis = linalg.null_space(rows[:, inactive], rcond=1e-11) if len(rows) else np.eye(inactive.sum())
        if not basis.size:
            return None
        values, vectors = np.linalg.eigh(basis.T @ H[np.ix_(inactive, inactive)] @ basis)
        directions, d = basis @ vectors, np.zeros(self.n)
        slopes, flat = g[inactive] @ directions, values <= zero_curvature
        if values[0] < -zero_curvature:
            d[inactive] = directions[:, 0] * (-1 if slopes[0] > 0 else 1)
        elif _is_steep(level := directions[:, flat] @ slopes[flat], slope[inactive]):
            d[inactive] = -level
        elif _is_steep(directions[:, ~flat] @ slopes[~flat], slope[inactive]):
            d[inactive] = -directions[:, ~flat] @ (slopes[~flat] / values[~flat])
        return d if d.any() else None

    def _direction_off_face(
        self, g: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray, slope: np.ndarray
    ) -> np.ndarray | None:
        """The steepest feasible way down, which cannot cycle at a degenerate vertex."""
        normals = np.vstack([self.G[at_lower], -self.G[at_upper]]).T
        if not normals.size:
            return None
        try:
            d = normals @ optimize.nnls(normals, g, maxiter=30 * normals.shape[1])[0] - g
        except RuntimeError:
            return None
        length = np.linalg.norm(d)
        return d if _is_steep(d, 100 * slope) and (d @ normals).min() >= -1e-9 * length else None

    def _max_step(self, x: np.ndarray, d: np.ndarray, active: np.ndarray) -> float:
        values, rates = self.G @ x, self.G @ d
        moving = np.abs(rates) > np.where(active, 1e-8, 1e-14)
        bounds = np.where(rates > 0, self.upper, self.lower)
        return max(0.0, float(((bounds - values)[moving] / rates[moving]).min(initial=np.inf)))
