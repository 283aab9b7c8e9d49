"""An active-set method that finds a local minimum of a quadratic, convex or not, over a polyhedron.

Each step moves within the face of the active constraints or, at the minimum of that face, along the steepest feasible
descent direction. See Nocedal and Wright, Numerical Optimization, chapter 16. The points and rays are only proposals:
`checks.qp` decides whether they count.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy import linalg

from copocone.runtime import storage
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

# A constraint this close to its bound is active: ten times the tolerance of HiGHS, whose points come in here.
ACTIVE = 1e-8
# A slope, a curvature or a rate of approach this small, relative to the data, is zero.
FLAT = 1e-10
# A slope is measured against the terms of its own variables, plus this share of the largest term of all.
SLOPE_FLOOR = 1e-4
# A ray is proposed only if its negative curvature, or else its slope, is this many times the threshold for zero.
CURVATURE_MARGIN = 1e3
SLOPE_MARGIN = 10
# Active rows count as dependent below this relative singular value.
ACTIVE_RANK_TOLERANCE = 1e-11
# A direction off a face comes from an iterative solver. So its slope must be this many times the threshold for zero,
# and it may violate an active constraint at this relative rate.
OFF_FACE_MARGIN = 100
OFF_FACE_VIOLATION = 1e-9
# The ratio test ignores rates up to these. That of an active constraint is above the violation allowed off a face.
ACTIVE_RATE = 1e-8
INACTIVE_RATE = 1e-14


class Unbounded(Exception):
    """The objective appears to be unbounded along the ray x + t d."""

    def __init__(self, x: np.ndarray, d: np.ndarray) -> None:
        self.x = x
        self.d = d


def descend(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, clock: Clock) -> np.ndarray:
    """Return a local minimum in the `free` variables, from an x that is feasible to HiGHS's tolerance."""
    if not free.any():
        return x
    A = program.A[:, free].toarray()
    fixed = program.A @ np.where(free, 0, x)
    moving = A.any(axis=1)
    lengths = np.linalg.norm(A, axis=1)
    G = np.vstack([np.eye(free.sum()), A[moving] / lengths[moving, None]])
    lower = np.concatenate([program.lb[free], (program.row_lower - fixed)[moving] / lengths[moving]])
    upper = np.concatenate([program.ub[free], (program.row_upper - fixed)[moving] / lengths[moving]])
    H = 2 * program.sign * storage.block(program.Q, free)
    linear = program.sign * (2 * program.Q[free] @ np.where(free, 0, x) + program.c[free])
    result = x.copy()
    try:
        result[free] = _Polyhedron(G, lower, upper).minimise(H, linear, x[free], clock)
    except Unbounded as ray:
        result[free] = ray.x
        raise Unbounded(result, np.bincount(np.flatnonzero(free), ray.d, minlength=len(x))) from None
    return result


def _is_steep(gradient: np.ndarray, slope: np.ndarray) -> bool:
    """Return whether a projected gradient is significant, given each variable's threshold for a zero `slope`."""
    return bool(gradient @ gradient > np.linalg.norm(slope * gradient))


class _Polyhedron:
    """lower <= Gx <= upper, where the rows of G have length 1 and begin with the identity."""

    def __init__(self, G: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.G = G
        self.lower = lower
        self.upper = upper
        self.n = G.shape[1]
        widths = upper - lower
        self._widest_snap = np.where(widths > 0, widths / 4, np.inf)

    def minimise(self, H: np.ndarray, linear: np.ndarray, x: np.ndarray, clock: Clock) -> np.ndarray:
        """Return a local minimum of x'Hx / 2 + linear'x, starting from x. Raise `Unbounded` if a ray is found."""
        zero_curvature = FLAT * np.abs(H).max()
        for _ in range(20 + 4 * len(self.G)):
            clock.check()
            x, at_lower, at_upper = self._snapped(x)
            g = H @ x + linear
            terms = np.abs(H) @ np.abs(x) + np.abs(linear)
            slope = FLAT * (terms + SLOPE_FLOOR * terms.max())
            active = at_lower | at_upper
            d = self._direction_in_face(H, g, active, slope, zero_curvature)
            if d is None:
                d = self._direction_off_face(g, at_lower, at_upper, slope)
            if d is None:
                break
            d = d / np.linalg.norm(d)
            curvature = d @ H @ d
            decrease = -g @ d
            max_step = self._max_step(x, d, active)
            # Along this one direction, only the terms that it touches count.
            along = np.where(np.abs(d) > FLAT, np.abs(d), 0)
            flat = max(FLAT * (along @ np.abs(H) @ along), FLAT * zero_curvature)
            is_convex = curvature > flat / CURVATURE_MARGIN or (curvature > 0 and max_step < np.inf)
            step = min(max_step, decrease / curvature) if is_convex else max_step
            if step == np.inf:
                is_concave = curvature < -CURVATURE_MARGIN * flat
                is_linear = abs(curvature) <= flat / CURVATURE_MARGIN
                if is_concave or (is_linear and decrease > SLOPE_MARGIN * slope @ along):
                    raise Unbounded(x, d)
                break
            x = x + step * d
        return self._snapped(x)[0]

    def _snapped(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x projected onto its active constraints, and the masks of those at their lower and upper bounds."""
        n = self.n
        values = self.G @ x
        sizes = np.abs(self.G) @ np.abs(x) + min(1.0, np.abs(x).max() or 1.0)
        near = np.minimum(ACTIVE * sizes, self._widest_snap)
        at_lower = values - self.lower <= near
        at_upper = self.upper - values <= near
        active = at_lower | at_upper
        bounds = np.where(at_lower, self.lower, self.upper)
        x = np.where(active[:n], bounds[:n], x)
        rows = self.G[n:][active[n:]]
        inactive = ~active[:n]
        if len(rows) and inactive.any():
            residuals = bounds[n:][active[n:]] - rows @ x
            x[inactive] += np.linalg.lstsq(rows[:, inactive], residuals, rcond=ACTIVE_RANK_TOLERANCE)[0]
        return np.clip(x, self.lower[:n], self.upper[:n]), at_lower, at_upper

    def _direction_in_face(
        self, H: np.ndarray, g: np.ndarray, active: np.ndarray, slope: np.ndarray, zero_curvature: float
    ) -> np.ndarray | None:
        """Return a descent direction within the active face, or None at the minimum of the face.

        Negative curvature is preferred, then descent with zero curvature, then Newton's step.
        """
        inactive = ~active[: self.n]
        if not inactive.any():
            return None
        rows = self.G[self.n :][active[self.n :]]
        basis = (
            linalg.null_space(rows[:, inactive], rcond=ACTIVE_RANK_TOLERANCE) if len(rows) else np.eye(inactive.sum())
        )
        if not basis.size:
            return None
        values, vectors = np.linalg.eigh(basis.T @ H[np.ix_(inactive, inactive)] @ basis)
        directions = basis @ vectors
        slopes = g[inactive] @ directions
        flat = values <= zero_curvature
        d = np.zeros(self.n)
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
        """Return the steepest feasible descent direction, or None. It cannot cycle at a degenerate vertex."""
        normals = np.vstack([self.G[at_lower], -self.G[at_upper]]).T
        if not normals.size:
            return None
        try:
            d = normals @ scipy.optimize.nnls(normals, g, maxiter=30 * normals.shape[1])[0] - g
        except RuntimeError:
            return None
        is_feasible = (d @ normals).min() >= -OFF_FACE_VIOLATION * np.linalg.norm(d)
        return d if is_feasible and _is_steep(d, OFF_FACE_MARGIN * slope) else None

    def _max_step(self, x: np.ndarray, d: np.ndarray, active: np.ndarray) -> float:
        """Return the longest feasible step from x along d, by the ratio test."""
        values = self.G @ x
        rates = self.G @ d
        moving = np.abs(rates) > np.where(active, ACTIVE_RATE, INACTIVE_RATE)
        bounds = np.where(rates > 0, self.upper, self.lower)
        return max(0.0, float(((bounds - values)[moving] / rates[moving]).min(initial=np.inf)))
