"""Replicator dynamics, which climb x'Ax over the simplex."""

import numpy as np


def replicate(A: np.ndarray, points: np.ndarray, steps: int) -> np.ndarray:
    """Take discrete steps x_i <- x_i (Ax)_i / x'Ax from every row of `points` at once. A must be positive."""
    for _ in range(steps):
        points = points * (points @ A)
        points /= points.sum(axis=1, keepdims=True)
    return points
