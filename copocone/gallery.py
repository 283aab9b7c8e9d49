"""Matrices from the literature that tell one relaxation from another."""

import math

import numpy as np

from copocone import limits
from copocone.runtime import arguments

__all__ = ["baston", "horn", "morton_doyle"]


def horn() -> np.ndarray:
    """Return Horn's 5 x 5 matrix, which is copositive and in K_1, but not in P+N.

    Returns
    -------
    ndarray
        A new copy of the matrix.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.gallery.horn()[0].tolist()
    [1.0, -1.0, 1.0, 1.0, -1.0]
    """
    return baston(1)


def baston(m: int) -> np.ndarray:
    """Return Baston's matrix of order 3m + 2, which is in K_1 but not in P+N (Baston, 1969; Parrilo, 2000).

    Its form is `(sum x)^2 - 2 sum_i x_i (x_{i+1} + x_{i+4} + ... + x_{i+3m+1})`, with cyclic indices.

    Parameters
    ----------
    m : int
        At least 1, which gives Horn's matrix.

    Returns
    -------
    ndarray
        The matrix, whose entries are 1 and -1.

    Raises
    ------
    InputError
        If m is not a whole number from 1.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> cc.gallery.baston(2).shape
    (8, 8)
    """
    n = 3 * arguments.whole_number(m, "m", least=1) + 2
    limits.ORDER.check(n, "the order 3m + 2 is")
    steps = (np.arange(n) - np.arange(n)[:, None]) % n
    return np.where(steps % 3 == 1, -1.0, 1.0)


def morton_doyle() -> np.ndarray:
    """Return a matrix whose structured singular value is about 0.8723, while the standard bound on it is 1.

    Returns
    -------
    ndarray
        A complex 4 x 4 matrix.

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.control.mu_bound(cc.gallery.morton_doyle(), order=1).upper, 2)
    1.0
    """
    g = 3 + math.sqrt(3)
    h = math.sqrt(3) - 1
    a = math.sqrt(2 / g)
    b = 1 / math.sqrt(g)
    d = -math.sqrt(h / g)
    f = (1 + 1j) / math.sqrt(g * h)
    U = np.array([[a, 0], [b, b], [b, 1j * b], [d, f]])
    V = np.array([[0, a], [b, -b], [b, -1j * b], [-1j * f, -d]])
    return U @ V.conj().T
