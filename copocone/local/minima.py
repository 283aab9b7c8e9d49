"""Local minima of a quadratic form over the simplex."""

from __future__ import annotations

from typing import Any

import numpy as np

from copocone.errors import InputError
from copocone.local.replicator import replicate
from copocone.runtime import arguments

# Replicator dynamics choose a basin well but finish slowly, so they hand over after this many steps.
REPLICATOR_STEPS = 30
# Slopes this close, relative to the largest entry, are equal.
SLOPE_TOLERANCE = 1e-11
# Two minima this close in every coordinate are the same.
DECIMALS = 5


def local_minima(S: Any, starts: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return distinct local minima of x'Sx over the simplex, and their values, the best first.

    Replicator dynamics run from all starts at once. Each result is then polished, by steps between pairs of coordinates
    and a linear solve on its support.

    Parameters
    ----------
    S : (n, n) array_like
        The symmetric matrix of the objective.
    starts : (k, n) array_like
        A nonnegative point in each row. None of them may be zero.

    Returns
    -------
    points : ndarray
        One minimum in each row.
    values : ndarray
        Their values, in increasing order.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> points, values = cc.local.local_minima([[1, 5], [5, 2]], [[1, 0], [0, 1]])
    >>> values.round(3).tolist()
    [1.0, 2.0]
    """
    from copocone.local.pairwise import descend

    S = arguments.symmetric_matrix(S, "S")
    points = np.atleast_2d(arguments.real_array(starts, "starts"))
    n = len(S)
    if points.ndim != 2 or points.shape[1] != n or (points < 0).any() or not points.any(axis=1).all():
        raise InputError(f"starts must hold nonnegative points of length {n}, none of them zero")
    spread = np.ptp(S) or 1.0
    points = replicate((S.max() - S) / spread + 1e-3, points / points.sum(axis=1, keepdims=True), REPLICATOR_STEPS)
    points = np.ascontiguousarray(np.where(points > 1e-4 * points.max(axis=1, keepdims=True), points, 0))
    points /= points.sum(axis=1, keepdims=True)
    descend(S, points, 200 + 10 * n, SLOPE_TOLERANCE * spread)
    points = _distinct(points)
    on_support: dict[bytes, np.ndarray] = {}
    for x in points:
        key = (x > 0).tobytes()
        if key not in on_support:
            on_support[key] = _polished(S, x)
        if on_support[key] @ S @ on_support[key] <= x @ S @ x:
            x[:] = on_support[key]
    points = _distinct(points)
    values = np.einsum("ki,ki->k", points @ S, points)
    order = np.argsort(values, kind="stable")
    return points[order], values[order]


def _distinct(points: np.ndarray) -> np.ndarray:
    first = {point.tobytes(): k for k, point in reversed(list(enumerate(points.round(DECIMALS))))}
    return points[sorted(first.values())]


def _polished(S: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Walk from x towards the stationary point of its face, dropping each coordinate that reaches zero."""
    x = x.copy()
    for _ in range(10):
        support = np.flatnonzero(x)
        k = len(support)
        system = np.ones((k + 1, k + 1))
        system[:k, :k], system[k, k] = S[np.ix_(support, support)], 0
        try:
            target = np.linalg.solve(system, np.eye(1, k + 1, k)[0])[:k]
        except np.linalg.LinAlgError:
            break
        if not np.abs(target).max() < 1e6:
            break
        here = x[support]
        blocked = target < 0
        reach = np.where(blocked, here / np.where(blocked, here - target, 1), 1.0)
        x[support] = np.where(blocked & (reach == reach.min()), 0, here + reach.min() * (target - here))
        if not blocked.any():
            break
    return np.maximum(x, 0) / np.maximum(x, 0).sum()
