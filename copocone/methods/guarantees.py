"""What I_r and O_r give on a standard QP, known before either is solved (Yıldırım, 2012)."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

from copocone.errors import InputError
from copocone.runtime import arguments


def gap_bound(Q: Any, r: int, *, lower: float | None = None) -> float:
    """Return a bound on the O_r value less the I_r value of min x'Qx over the simplex.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    r : int
        The level of both cones.
    lower : float, optional
        Any lower bound on the optimum, to stand in for it. By default it is the least entry of Q.

    Returns
    -------
    float
        (max Q_ii - lower) / (r + 1), rounded up.

    Raises
    ------
    InputError
        If an argument is not valid, or `lower` is above a diagonal entry of Q.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.methods.gap_bound([[1, 0], [0, 1]], r=3)
    0.25
    """
    bound = _spread(Q, lower) / (arguments.whole_number(r, "r") + 1)
    return float(bound) if float(bound) >= bound else math.nextafter(float(bound), math.inf)


def level_for(Q: Any, accuracy: float, *, lower: float | None = None) -> int:
    """Return the least r at which `gap_bound` is at most `accuracy`. A far lower level is usually enough.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    accuracy : float
        The largest absolute gap to allow. It must be positive.
    lower : float, optional
        Any lower bound on the optimum, to stand in for it. By default it is the least entry of Q.

    Returns
    -------
    int
        The level.

    Raises
    ------
    InputError
        If an argument is not valid, or `lower` is above a diagonal entry of Q.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.methods.level_for([[1, 0], [0, 1]], 0.25)
    3
    """
    accuracy = min(arguments.number(accuracy, "accuracy", strict=True), 1e300)
    return max(0, math.ceil(_spread(Q, lower) / Fraction(accuracy)) - 1)


def stable_set_values(alpha: int, r: int) -> tuple[Fraction, Fraction]:
    """Return the I_r and the O_r value of min x'(I + A)x over the simplex, for a graph's adjacency matrix A.

    They depend only on the stability number alpha. The optimum 1/alpha lies between them.

    Parameters
    ----------
    alpha : int
        The stability number, at least 1.
    r : int
        The level of both cones.

    Returns
    -------
    inner : Fraction
        The value of I_r.
    outer : Fraction
        The value of O_r.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.methods.stable_set_values(2, r=1)
    (Fraction(1, 3), Fraction(1, 2))
    """
    alpha = arguments.whole_number(alpha, "alpha", least=1)
    degree = arguments.whole_number(r, "r") + 2
    s, t = divmod(degree, alpha)
    return Fraction(math.comb(s, 2) * alpha + s * t, math.comb(degree, 2)), Fraction(1, min(degree, alpha))


def _spread(Q: Any, lower: float | None) -> Fraction:
    Q = arguments.symmetric_matrix(Q, "Q")
    least = Q.min() if lower is None else max(Q.min(), arguments.number(lower, "lower", least=-math.inf))
    if least > Q.diagonal().min():
        raise InputError(f"lower is {lower}, but a vertex has the smaller value {Q.diagonal().min()}")
    return Fraction(Q.diagonal().max()) - Fraction(least)
