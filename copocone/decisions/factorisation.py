"""Nonnegative factors in floating point."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from copocone.runtime.clock import Clock
from copocone.standard.form import EPS

ITERATIONS = 3000
# Rotations end after this many, or after this many with hardly any gain.
ROTATIONS = 3000
STALL = 60
# Newton's method finishes a factor that is this close, if its Jacobian has at most this many entries.
CLOSE = 1e-3
LARGEST_JACOBIAN = 2e7


def rotated_factor(root: np.ndarray, width: int, depth: float, rng: np.random.Generator, clock: Clock) -> np.ndarray:
    """root @ U with orthonormal rows in U, as near to nonnegative as alternating projections with momentum get it.

    Every factor of root @ root.T with this width has that form. The projections aim `depth` inside the orthant.
    """
    floor = depth * np.linalg.norm(root, axis=1, keepdims=True) / np.sqrt(width)
    B = ahead = rng.random((len(root), width))
    misses = [np.inf]
    age = 0
    for _ in range(ROTATIONS):
        clock.check()
        left, _, right = np.linalg.svd(root.T @ np.maximum(ahead, floor), full_matrices=False)
        last = B
        B = (root @ left) @ right
        misses.append(float(np.linalg.norm(np.maximum(floor - B, 0))))
        stalled = len(misses) > STALL and min(misses[-STALL:]) > 0.98 * min(misses[:-STALL])
        if (floor / 20 <= B).all() or misses[-1] < 1e-14 or stalled:
            break
        age = age + 1 if misses[-1] <= misses[-2] else 0
        ahead = B + (age - 1) / (age + 2) * (B - last) if age else B
    return B


def on_cliques(M: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The nonnegative part of B in which, of two rows whose product must be 0, each column keeps the larger entry."""
    rivals = np.array([B[zeros].max(axis=0, initial=0) for zeros in M == 0])
    return np.where(rivals < B, B, 0)


def deeper_factor(M: np.ndarray, B: np.ndarray) -> np.ndarray | None:
    """A factor next to a positive B that provably leaves a nonnegative, diagonally dominant rest of M."""
    n, width = B.shape
    error = (width + 4) * EPS * M.max()
    try:
        inside = np.linalg.cholesky(M - 8 * error * (1 + 3 * n * np.eye(n)))
        deeper = inside @ np.linalg.solve(np.linalg.cholesky(B @ B.T), B)
    except np.linalg.LinAlgError:
        return None
    rest = M - deeper @ deeper.T
    dominant = (2 * rest.diagonal() - rest.sum(axis=1) > 2 * n * error).all()
    return deeper if dominant and (rest > error).all() and (deeper >= 0).all() else None


def nearest_factor(M: np.ndarray, start: np.ndarray, clock: Clock) -> np.ndarray:
    """A B >= 0 at a local minimum of |BB' - M|, for an M with a unit diagonal."""

    def misfit(flat: np.ndarray) -> tuple[float, np.ndarray]:
        clock.check()
        B = flat.reshape(start.shape)
        error = B @ B.T - M
        return float(np.vdot(error, error)), 4 * (error @ B).ravel()

    options = {"maxiter": ITERATIONS, "ftol": 0.0, "gtol": 1e-14, "maxcor": 20}
    found = optimize.minimize(
        misfit, start.ravel(), jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options=options
    )
    B = found.x.reshape(start.shape)
    if distance(M, B) > CLOSE or M.size * B.size > 2 * LARGEST_JACOBIAN:
        return B
    return min((B, *(_finished(M, B, cutoff, clock) for cutoff in (1e-9, 1e-3))), key=lambda B: distance(M, B))


def distance(M: np.ndarray, B: np.ndarray) -> float:
    return float(np.abs(B @ B.T - M).max())


def _finished(M: np.ndarray, B: np.ndarray, cutoff: float, clock: Clock) -> np.ndarray:
    """Gauss-Newton steps of least length in the entries that are positive."""
    B = np.where(cutoff < B, B, 0)
    i, j = np.triu_indices(len(M))
    for _ in range(40):
        clock.check()
        rows, columns = np.nonzero(B)
        if not 1e-15 < distance(M, B) < 10 * CLOSE:
            break
        jacobian = (i[:, None] == rows) * B[j][:, columns] + (j[:, None] == rows) * B[i][:, columns]
        B[rows, columns] = np.maximum(
            B[rows, columns] + np.linalg.lstsq(jacobian, (M - B @ B.T)[i, j], rcond=1e-9)[0], 0
        )
    return B
