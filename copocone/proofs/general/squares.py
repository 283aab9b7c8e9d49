"""A positive semidefinite matrix in fractions, as a sum of short squares plus a diagonally dominant matrix.

This is Cholesky's method in integers. The diagonal is first lowered by what the rounding of the factor can leave in a
row, so that the remainder is dominant.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import fmpq

from copocone.errors import CertificateError
from copocone.exact.rational import size_of, weighted_squares
from copocone.exact.writing import written

# The factor has this many bits or, for a matrix that is nearly singular, the next number of them.
PRECISIONS = (50, 100, 250)
# A singular matrix is factored without rounding if its entries have at most this many bits.
MOST_EXACT_BITS = 512


def squares_below(M: np.ndarray) -> dict[str, Any]:
    """Return a sum of squares that leaves of M a diagonally dominant matrix, or raise CertificateError."""
    for bits in PRECISIONS:
        unit = size_of(M) / fmpq(4) ** bits
        if (vectors := _integer_factor(M / unit)) is not None:
            return {"weights": [written(unit)] * len(vectors), "vectors": written(vectors)}
    is_short = all(entry.height_bits() <= MOST_EXACT_BITS for entry in M.flat)
    if not is_short or (squares := weighted_squares(M)) is None:
        raise CertificateError("a matrix that must be positive semidefinite is not, once it is rounded")
    return {"weights": written(squares[0]), "vectors": written(squares[1])}


def _integer_factor(M: np.ndarray) -> list[np.ndarray] | None:
    n = len(M)
    used = np.flatnonzero((M != 0).any(axis=1))
    rest = np.array([int(entry.floor()) for entry in M.flat], dtype=object).reshape(n, n)
    rest[used, used] -= n * (math.isqrt(max(0, *rest.diagonal())) + 2)
    vectors = []
    for k in used:
        if rest[k, k] <= 0:
            return None
        root = math.isqrt(rest[k, k])
        vector = np.zeros(n, dtype=object)
        vector[k:] = rest[k, k:] // root
        vector[k] = root
        rest[k:, k:] -= np.outer(vector[k:], vector[k:])
        vectors.append(vector)
    return vectors
