"""Constraints as the user gave them, behind a scaled copy: their exact values, and whether they look computed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.exact.rational import binary, exactly, intended, looks_rounded
from copocone.runtime.sparse_rows import largest_in_rows, reduce_rows

Reading = Callable[[float], fmpq]
#: A float stands for a short decimal, or else for itself. Feasibility under either reading is feasibility.
READINGS: tuple[Reading, ...] = (intended, binary)
# A right-hand side that looks computed is often a long sum, and may be off by this share of its size.
SIDE_ROUNDING = 1e-11
# Rows with at most this many significant digits do not come within rounding of each other by accident.
MODEST_DIGITS = 6
# A decimal that is scaled to an integer is one up to this relative rounding error.
DECIMAL_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Given:
    """The constraints before scaling. A scaled copy differs from `A` and `b` by a power of two in each entry."""

    A: sparse.csr_array
    b: np.ndarray

    def keeping(self, rows: np.ndarray) -> Given:
        return Given(self.A[rows], self.b[rows])

    def rounded(self, rows: np.ndarray) -> np.ndarray:
        """Return which of these rows look computed. They may be meant only up to their rounding."""
        A = self.A[rows]
        return looks_rounded(self.b[rows]) | (reduce_rows(np.add, 1.0 * looks_rounded(A.data), A) > 0)

    @cached_property
    def modest(self) -> np.ndarray:
        """The rows with so few digits that they cannot come within rounding of each other by accident."""
        largest = np.repeat(largest_in_rows(self.A), np.diff(self.A.indptr))
        decimals = self.A.data * 10.0 ** (MODEST_DIGITS - 1 - np.floor(np.log10(largest)))
        dyadic = np.ldexp(self.A.data, 3 * MODEST_DIGITS - np.frexp(largest)[1]) % 1 == 0
        short = dyadic | (np.abs(decimals - decimals.round()) <= DECIMAL_TOLERANCE * np.abs(decimals))
        return reduce_rows(np.add, 1.0 * ~short, self.A) == 0

    def entries(self, A: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, reading: Reading) -> np.ndarray:
        """Return a dense part of the scaled copy A, in fractions."""
        return _rescaled(A[rows][:, columns].toarray(), self.A[rows][:, columns].toarray(), reading)

    def values(self, A: sparse.csr_array) -> np.ndarray:
        """The stored entries of the scaled copy A, in fractions."""
        owners = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        return _rescaled(A.data, self.A[owners, A.indices], intended) if A.nnz else A.data.astype(object)

    def sides(self, b: np.ndarray, rows: np.ndarray, reading: Reading) -> np.ndarray:
        """Return these entries of the scaled copy b, in fractions."""
        return _rescaled(b[rows], self.b[rows], reading)


def _rescaled(scaled: np.ndarray, given: np.ndarray, reading: Reading) -> np.ndarray:
    """Return the given values, read as fractions, times their exact scale factors."""
    result = np.full(scaled.shape, fmpq(0))
    used = given != 0
    result[used] = exactly(given[used], reading) * exactly(scaled[used] / given[used])
    return result
