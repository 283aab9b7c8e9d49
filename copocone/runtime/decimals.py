"""Sums of numbers as they were written, rounded once. In floats 0.1 + 0.2 is not 0.3, and a proof would show it."""

from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

DIGITS = 15
# The powers of ten that a float holds exactly
POWERS = np.array([float(10**k) for k in range(23)])
# A matrix is summed this many rows at a time, to keep the temporary arrays small.
ROWS = 64


def decimal_sum(first: float, second: float) -> float:
    if not (first and second and abs(first + second) < 1e300):
        return first + second
    return float(Fraction(repr(first)) + Fraction(repr(second)))


def decimal_mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two arrays, where two entries add up as decimals if they fit into 15 digits together."""
    result = first / 2 + second / 2
    uneven = (first != second) & (first != 0) & (second != 0)
    pairs = np.array([first[uneven], second[uneven]])
    places = DIGITS - 1 - np.floor(np.log10(np.abs(pairs).max(axis=0)))
    power = POWERS[places.clip(0, len(POWERS) - 1).astype(int)]
    whole = np.rint(pairs * power)
    typed = (whole / power == pairs).all(axis=0) & (places >= 0)
    result[uneven] = np.where(typed, (whole / 2).sum(axis=0) / power, result[uneven])
    return result


def sparse_mean(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The mean of two sparse matrices, by `decimal_mean`."""
    places = sparse.coo_array(abs(first) + abs(second)).coords
    if not len(places[0]):
        return sparse.csr_array(first.shape)
    result = sparse.csr_array((decimal_mean(first[places], second[places]), places), first.shape)
    result.eliminate_zeros()
    return result


def symmetric_part(matrix: Any) -> Any:
    """(M + M')/2, by `decimal_mean`. It is sparse if M is."""
    if sparse.issparse(matrix):
        return sparse_mean(sparse.csr_array(matrix), sparse.csr_array(matrix.T))
    result = np.empty(matrix.shape)
    for start in range(0, len(matrix), ROWS):
        result[start : start + ROWS] = decimal_mean(matrix[start : start + ROWS], matrix.T[start : start + ROWS])
    return result
