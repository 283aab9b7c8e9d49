"""A guess, in small fractions, at the column space of a singular Gram matrix."""

import numpy as np
from scipy import linalg

from copocone.exact.rational import exactly, simplest


def rational_column_space(P: np.ndarray, zero: float, denominator: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows V that span the eigenvectors of P with values above `zero`, and the columns in which V is the identity."""
    values, vectors = np.linalg.eigh(P)
    span = vectors[:, values > zero].T
    if not len(span):
        return np.zeros((0, len(P)), dtype=object), np.zeros(0, dtype=int)
    pivots = linalg.qr(span, mode="r", pivoting=True)[1][: len(span)]
    echelon = np.linalg.solve(span[:, pivots], span)
    return exactly(echelon, lambda value: simplest(value, denominator)), pivots
