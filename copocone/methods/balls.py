"""Bounds on a quadratic form over the l1 and lp balls (Bomze, Frommlet and Rubey, 2007)."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copocone.errors import InputError
from copocone.model import Cone
from copocone.problems import l1_ball
from copocone.runtime import arguments, threads
from copocone.standard.form import EPS

MOST_STEPS = 20_000
# No weight falls below this, so that one that was wrongly driven down can recover.
LEAST_WEIGHT = 1e-10


@dataclass(frozen=True, eq=False)
class BallBounds:
    """Bounds on min x'Qx over an lp ball.

    Attributes
    ----------
    lower : float
        The better of `by_eigenvalue` and `by_l1`.
    upper : float
        The value at `x`, rounded up.
    x : ndarray
        The best point found in the ball.
    by_eigenvalue : float
        The lower bound from the least eigenvalue of Q.
    by_l1 : float
        The lower bound from the l1 ball.
    by_eigenvector : float
        The upper bound from the eigenvector of the least eigenvalue.
    """

    lower: float
    upper: float
    x: np.ndarray = field(repr=False)
    by_eigenvalue: float
    by_l1: float
    by_eigenvector: float


def lp_ball_bounds(Q: Any, p: float, inner: Cone = "P+N", r: int = 0) -> BallBounds:
    """Return safe bounds on min x'Qx over the unit lp ball.

    That ball lies in the l2 ball, and in the l1 ball of radius n^(1 - 1/p), over which `inner` gives a bound.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    p : float
        The exponent of the norm, from 1 to 2.
    inner : str or ConeApproximation
        A [cone](cones.md) inside the copositive cone.
    r : int
        Its level, if it is given by name.

    Returns
    -------
    BallBounds
        The bounds, and the best point found.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.methods.lp_ball_bounds([[0, 1], [1, 0]], p=2).lower, 3)
    -1.0
    """
    Q = arguments.symmetric_matrix(Q, "Q")
    if isinstance(p, bool) or not isinstance(p, numbers.Real) or not 1 <= float(p) <= 2:
        raise InputError(f"p is {p!r}, but must be a number from 1 to 2")
    n = len(Q)
    p = float(p)
    values, vectors = np.linalg.eigh(Q)
    l1 = l1_ball(Q).bound(inner, r=r, progress=False)
    rounding = _rounding(Q)
    by_eigenvalue = min(0.0, values[0] - rounding)
    by_l1 = min(0.0, l1.lower) * n ** (2 - 2 / p) * (1 + 16 * EPS)
    points = [v / np.linalg.norm(v, p) for v in (vectors[:, 0], l1.x) if v is not None and v.any()]
    found = [(float(x @ Q @ x + rounding), x) for x in points]
    upper, x = min([(0.0, np.zeros(n)), *found], key=lambda pair: pair[0])
    return BallBounds(float(max(by_eigenvalue, by_l1)), upper, x, float(by_eigenvalue), by_l1, min(0.0, found[0][0]))


def nesterov_bound(Q: Any, tol: float = 1e-7) -> float:
    """Return Nesterov's lower bound on min x'Qx over the l1 ball.

    It is min ⟨Q, W⟩ subject to 0 ⪯ W ⪯ Diag(u), with u in the simplex.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    tol : float
        The relative accuracy at which the iteration stops.

    Returns
    -------
    float
        The bound, with rounding allowed for.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Notes
    -----
    For a fixed u, the minimum is the sum of the negative eigenvalues of DQD, with D^2 = Diag(u). Their part of the
    matrix gives an S with S and S + Q both PSD, so -max S_ii is a bound. The step u_i ← u_i S_ii closes the gap between
    the two. It costs one eigendecomposition, where an interior-point method would factor a matrix of order n^2 / 2.

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.methods.nesterov_bound([[0, 1], [1, 0]]), 3)
    -0.5
    """
    Q = arguments.symmetric_matrix(Q, "Q")
    tol = arguments.number(tol, "tol", strict=True)
    u = np.full(len(Q), 1 / len(Q))
    best = None
    with threads.blas(1):
        for _ in range(MOST_STEPS):
            root = np.sqrt(u)
            values, vectors = np.linalg.eigh(Q * np.outer(root, root))
            negative = values < -EPS * np.abs(values).max()
            L = (Q * root) @ vectors[:, negative] / np.sqrt(-values[negative])
            diagonal = (L * L).sum(axis=1)
            if best is None or diagonal.max() < (best * best).sum(axis=1).max():
                best = L
            if diagonal.max() - u @ diagonal <= tol * diagonal.max():
                break
            u = np.maximum(u * diagonal / (u @ diagonal), LEAST_WEIGHT)
    assert best is not None
    S = best @ best.T
    # Whatever rounding has left of a negative eigenvalue in S + Q is added to the diagonal of S.
    return -float(S.diagonal().max() + max(0.0, -np.linalg.eigvalsh(S + Q)[0]) + _rounding(S) + _rounding(Q))


def _rounding(M: np.ndarray) -> float:
    """A bound on the error of an eigenvalue of M, or of x'Mx in the unit ball."""
    return 8 * (len(M) + 2) * EPS * float(np.linalg.norm(M))
