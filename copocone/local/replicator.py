"""Replicator dynamics, which climb x'Ax over the simplex."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from copocone.errors import InputError
from copocone.runtime import arguments


@dataclass(frozen=True, eq=False, repr=False)
class Ascent:
    """A run of replicator dynamics.

    Attributes
    ----------
    x : ndarray
        The last point.
    value : float
        Its value x'Ax.
    values : ndarray
        The values of all points on the way, from the start.
    converged : bool
        Whether the last step moved no coordinate by more than `tol`.
    """

    x: np.ndarray
    value: float
    values: np.ndarray
    converged: bool

    def __repr__(self) -> str:
        remark = "" if self.converged else ", not converged"
        return f"<Ascent to {self.value:.9g} in {len(self.values) - 1} steps{remark}>"


def replicator_dynamics(A: Any, start: Any = None, *, tol: float = 1e-10, max_steps: int = 100_000) -> Ascent:
    """Return an ascent of x'Ax over the simplex, by the steps x_i ← x_i (Ax)_i / x'Ax.

    A is first shifted to be nonnegative. No step lowers the value.

    Parameters
    ----------
    A : (n, n) array_like
        The symmetric matrix of the objective.
    start : (n,) array_like, optional
        A nonnegative point, which is scaled onto the simplex. By default it is the centre.
    tol : float
        The run ends when no coordinate moves by more than this.
    max_steps : int
        The most steps to take.

    Returns
    -------
    Ascent
        The last point, which need not be a global maximum.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.local.replicator_dynamics([[0, 1], [1, 0]], [0.9, 0.1]).x.round(3).tolist()
    [0.5, 0.5]
    """
    A = arguments.symmetric_matrix(A, "A")
    shift = max(0.0, -A.min())
    return _climb(A, start, lambda slopes: np.maximum(slopes + shift, 0), tol, max_steps)


def exponential_replicator_dynamics(
    A: Any, start: Any = None, *, theta: float = 0.05, tol: float = 1e-10, max_steps: int = 100_000
) -> Ascent:
    """Return an ascent of x'Ax over the simplex, by the steps x_i ← x_i exp(theta (Ax)_i), normalised.

    Parameters
    ----------
    A : (n, n) array_like
        The symmetric matrix of the objective.
    start : (n,) array_like, optional
        A nonnegative point, which is scaled onto the simplex. By default it is the centre.
    theta : float
        The positive step size. Too large a one overshoots.
    tol : float
        The run ends when no coordinate moves by more than this.
    max_steps : int
        The most steps to take.

    Returns
    -------
    Ascent
        The last point, which need not be a global maximum.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.local.exponential_replicator_dynamics([[0, 1], [1, 0]], [0.9, 0.1]).value, 3)
    0.5
    """
    A = arguments.symmetric_matrix(A, "A")
    theta = arguments.number(theta, "theta", strict=True)
    return _climb(A, start, lambda slopes: np.exp(np.maximum(theta * (slopes - slopes.max()), -700)), tol, max_steps)


def simplex_point(point: Any, name: str, n: int) -> np.ndarray:
    """The caller's nonnegative point, scaled onto the simplex. None is the centre."""
    x = np.ones(n) if point is None else arguments.vector(point, name, n, f"A is {n} x {n}")
    if x.min() < 0 or not x.any():
        found = f"{name}[{x.argmin()}] is {x.min():g}" if x.any() else f"{name} is zero"
        raise InputError(f"{found}, but {name} must be nonnegative and not zero")
    return x / x.sum()


def _climb(A: np.ndarray, start: Any, growth: Callable[[np.ndarray], np.ndarray], tol: float, max_steps: int) -> Ascent:
    x = simplex_point(start, "start", len(A))
    tol = arguments.number(tol, "tol")
    slopes = A @ x
    moved = np.inf
    values = [x @ slopes]
    for _ in range(arguments.whole_number(max_steps, "max_steps")):
        grown = x * growth(slopes)
        grown = grown / grown.sum() if grown.any() else x
        moved = np.abs(grown - x).max()
        x = grown
        slopes = A @ x
        values.append(x @ slopes)
        if moved <= tol:
            break
    return Ascent(x, float(values[-1]), np.array(values), bool(moved <= tol))


def replicate(A: np.ndarray, points: np.ndarray, steps: int) -> np.ndarray:
    """Take the discrete steps from every row of `points` at once. A must be positive."""
    for _ in range(steps):
        points = points * (points @ A)
        points /= points.sum(axis=1, keepdims=True)
    return points
