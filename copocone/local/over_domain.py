"""Points of a cone other than the orthant at which a quadratic form is negative."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

# On unit vectors and unit rows, a value this small is 0.
ZERO_TOLERANCE = 1e-10
MOST_RAYS = 150


def extreme_rays(G: np.ndarray) -> np.ndarray | None:
    """Rows that generate {x : Gx >= 0}, by the double description method. None if there are too many."""
    n = G.shape[1]
    lines, rays, tight = np.eye(n), np.zeros((0, n)), np.zeros((0, 0), dtype=bool)
    for g in G / np.linalg.norm(G, axis=1, keepdims=True):
        if len(lines) and np.abs(lines @ g).max() > ZERO_TOLERANCE:
            k = int(np.abs(lines @ g).argmax())
            ray, lines = lines[k] / (lines[k] @ g), np.delete(lines, k, axis=0)
            lines, rays = lines - np.outer(lines @ g, ray), np.vstack([rays - np.outer(rays @ g, ray), ray])
            tight = np.vstack([tight, np.ones(tight.shape[1], dtype=bool)])
        else:
            values = rays @ g
            above, below = np.flatnonzero(values > ZERO_TOLERANCE), np.flatnonzero(values < -ZERO_TOLERANCE)
            i, j = (side.ravel() for side in np.meshgrid(above, below))
            shared = tight[i] & tight[j]
            # Two rays are neighbours if no third is tight wherever both are.
            near = ((1.0 * shared) @ (1.0 * ~tight).T == 0).sum(axis=1) == 2
            i, j, kept = i[near], j[near], values >= -ZERO_TOLERANCE
            rays = np.vstack([rays[kept], values[i, None] * rays[j] - values[j, None] * rays[i]])
            tight = np.vstack([tight[kept], shared[near]])
        if len(rays) > MOST_RAYS:
            return None
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        tight = np.column_stack([tight, np.abs(rays @ g) <= ZERO_TOLERANCE])
    return np.vstack([rays, lines, -lines])


def minima_on_sphere(
    S: np.ndarray,
    G: np.ndarray,
    lorentz: list[np.ndarray],
    inside: np.ndarray,
    starts: np.ndarray,
    check: Callable[[], None],
) -> np.ndarray:
    """Local minima of x'Sx over the unit vectors with Gx >= 0 and each Rx in the Lorentz cone, one per row.

    One that ends just outside a Lorentz cone is moved towards `inside`, a point that is strictly inside them all.
    """
    S = S / (np.abs(S).max() or 1)
    G = G / np.linalg.norm(G, axis=1, keepdims=True)
    lorentz = [R / (np.abs(R).max() or 1) for R in lorentz]

    def depths(x: np.ndarray) -> np.ndarray:
        return np.append(G @ x, [R[0] @ x - np.linalg.norm(R[1:] @ x) for R in lorentz])

    def slopes(x: np.ndarray) -> np.ndarray:
        return np.vstack([G, *(R[0] - R[1:].T @ (R[1:] @ x) / (np.linalg.norm(R[1:] @ x) or 1) for R in lorentz)])

    constraints = [{"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}]
    constraints += [{"type": "ineq", "fun": depths, "jac": slopes}] * bool(len(G) or lorentz)
    found = []
    for start in starts[starts.any(axis=1)]:
        check()
        x = scipy.optimize.minimize(
            lambda x: (x @ S @ x, 2 * S @ x),
            start / np.linalg.norm(start),
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 100},
        ).x
        if np.isfinite(x).all() and x @ x > 0.25 and depths(x).min(initial=0) >= -ZERO_TOLERANCE:
            x = x + inside * np.max(-depths(x)[len(G) :] / depths(inside)[len(G) :], initial=0)
            found.append(x / np.linalg.norm(x))
    points = np.array(found).reshape(-1, len(S))
    return points[np.sort(np.unique(points.round(6), axis=0, return_index=True)[1])]
