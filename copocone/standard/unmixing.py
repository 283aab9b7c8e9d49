"""A sparse basis for equations that are mixed, in which a face has simple weights.

Any basis of the equations states the same constraints. The echelon basis depends only on their span and its pivots,
so it undoes a mixing, and it is well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq_mat
from scipy import linalg, sparse

from copocone.exact.faces import product
from copocone.exact.rational import approximately, exactly, intended, whole_multiples

# Equations are mixed if an entry stands in this many of them on average.
MIXED_SHARE = 4
# Beside a pivot of 1, a smaller entry is what rounding has left of 0, and a smaller pivot shows a dependent equation.
NEGLIGIBLE_ENTRY = 1e-10
# A mixing has buried a coefficient that is this small beside the others at its place: a solver's tolerance hides it.
BURIED = 1e-4
# It shows by an echelon form with at most this share of the nonzeros, which is sought up to this much work.
SPARSER = 0.5
MOST_WORK = 5e7
LARGEST_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Unmixed:
    """`table` is `mixing` times the given table. Its `rows` have the identity in the `pivots`; others stay or are 0."""

    table: sparse.csr_array
    mixing: np.ndarray
    rows: np.ndarray
    pivots: np.ndarray

    def exact_weights(self, weights: np.ndarray, pivot_block: np.ndarray) -> np.ndarray:
        """The weights of the given table for these of the new one. `pivot_block` is its part in fractions."""
        solved = fmpq_mat(pivot_block.T.tolist()).solve(fmpq_mat([[weight] for weight in weights[self.rows]]))
        result = weights * self.mixing.any(axis=1).astype(int)
        result[self.rows] = solved.entries()
        return result


def unmixed(table: sparse.csr_array, equations: np.ndarray) -> Unmixed | None:
    """The table with the rows `equations`, each of length about 1, in echelon form. None if they are not mixed."""
    part = table[equations]
    columns = np.unique(part.indices)
    if part.nnz <= MIXED_SHARE * len(columns):
        return None
    dense = part[:, columns].toarray()
    triangle, order = linalg.qr(dense, mode="r", pivoting=True, check_finite=False)
    pivots = order[: np.count_nonzero(np.abs(triangle.diagonal()) > NEGLIGIBLE_ENTRY * abs(triangle[0, 0]))]
    independent = np.sort(linalg.qr(dense[:, pivots].T, mode="r", pivoting=True)[1][: len(pivots)])
    rows = equations[independent]

    mixing = np.eye(table.shape[0])
    mixing[equations] = 0
    mixing[np.ix_(rows, rows)] = np.linalg.inv(dense[np.ix_(independent, pivots)])
    used = np.unique(table.indices)
    entries = mixing @ table[:, used].toarray()
    entries[rows] *= np.abs(entries[rows]) > NEGLIGIBLE_ENTRY
    i, j = np.nonzero(entries)
    return Unmixed(sparse.csr_array((entries[i, j], (i, used[j])), table.shape), mixing, rows, columns[pivots])


def unburied(table: sparse.csr_array, sides: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray] | None:
    """Return a sparse basis of independent rows, its sides, and the mixing that gives both, found in fractions.

    None unless the given rows hide small coefficients under large ones, which no scaling mends.
    """
    count = table.shape[0]
    used = np.unique(table.indices)
    if count <= MIXED_SHARE or not 0 < count * count * len(used) <= MOST_WORK:
        return None
    widths = abs(table[:, used]).max(axis=0).toarray()
    if not 0 < widths.min() < BURIED * widths.max():
        return None
    dense = table[:, used].toarray()
    even = dense / widths
    even /= np.maximum(np.abs(even).max(axis=1, keepdims=True), NEGLIGIBLE_ENTRY)
    found = unmixed(sparse.csr_array(even), np.arange(count))
    if found is None or len(found.rows) < count:
        return None
    if found.table.nnz > SPARSER * table.nnz or np.abs(found.table.data).min() > BURIED:
        return None
    given = exactly(np.column_stack([dense, sides]), intended)
    try:
        inverse = np.array(fmpq_mat(given[:, found.pivots].tolist()).inv().tolist(), dtype=object)
    except ZeroDivisionError:
        return None
    echelon = product(inverse, given)
    units = np.array([[whole_multiples(row[row != 0])[0]] for row in echelon])
    # Whole numbers are exact in floats. Where they are too long for that, the data was rounded after it was mixed.
    if np.abs(echelon / units).max() > LARGEST_INTEGER:
        return None
    whole = approximately(echelon / units)
    factors = np.ldexp(1.0, -np.frexp(np.abs(whole[:, :-1]).max(axis=1, keepdims=True))[1])
    whole *= factors
    i, j = np.nonzero(whole[:, :-1])
    basis = sparse.csr_array((whole[i, j], (i, used[j])), table.shape)
    return basis, whole[:, -1], approximately(inverse / units) * factors
