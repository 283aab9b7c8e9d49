"""Detection of equations that follow from others, or contradict them.

A pivoted Cholesky factorisation of the rows' Gram matrix finds candidates, and each is examined in fractions. A row is
dropped if it follows exactly from others. If the data looks computed, it may also follow only up to rounding, and the
result then says so.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg, sparse

from copocone.exact.rational import approximately
from copocone.runtime.sparse_rows import largest_in_rows, scale_rows
from copocone.standard.form import violation
from copocone.standard.given import READINGS, SIDE_ROUNDING, Given

# A row this close, entry by entry, to a combination of others is examined exactly.
CANCELLATION_TOLERANCE = 1e-13
# Rows within this squared distance of the span of others are candidates; a Gram matrix resolves no finer.
GRAM_RANK_TOLERANCE = 1e-12
# The test is cubic in the rows that share all their entries. Past this, the engines' regularisation copes.
MOST_CANDIDATE_ROWS = 3000
# The exact examinations may take this many entries in all, a few seconds' worth. A row left over is kept.
MOST_EXACT_ENTRIES = 3e6
# Above this density, the Gram matrix is faster to compute from a dense array.
DENSE_SHARE = 0.05
# The Gram matrix squares the condition number, so a combination is improved by iterative refinement.
REFINEMENT_STEPS = 3
# A right-hand side is taken to have terms of at least this share of those of the rows that share its columns.
NEIGHBOUR_SHARE = 1e-3


@dataclass(eq=False)
class Essential:
    """The constraints to `keep`. With `approximate`, one that is dropped follows only up to the data's rounding.

    `conflict` is a y with b'y > 0 and A'y nearly 0. Whether it proves anything is for the gate to say.
    """

    keep: np.ndarray
    approximate: bool = False
    conflict: np.ndarray | None = None


def essential_rows(A: sparse.csr_array, b: np.ndarray, signs: np.ndarray, given: Given | None = None) -> Essential:
    """Return the constraints to keep, and a candidate for a Farkas ray if some appear to contradict each other."""
    given = given or Given(A, b)
    found = Essential(np.diff(A.indptr) > 0)
    empty_and_violated = np.flatnonzero(~found.keep & (violation(np.zeros(len(b)), b, signs) > 0))
    if len(empty_and_violated):
        return Essential(found.keep, conflict=np.sign(b) * (np.arange(len(b)) == empty_and_violated[0]))
    equations = np.flatnonzero(found.keep & (signs == 0))
    work = 0
    for rows, y in _combinations(A, _without_singletons(A, equations)):
        columns = np.unique(A[rows].indices)
        work += len(rows) * len(columns)
        if work > MOST_EXACT_ENTRIES:
            break
        dependent = False
        for reading in READINGS:
            if (exact := _last_as_combination(given.entries(A, rows, columns, reading))) is not None:
                dependent = True
                y = approximately(exact)
                if exact @ given.sides(b, rows, reading) == 0:
                    found.keep[rows[-1]] = False
                    break
        rounded = given.rounded(rows[y != 0]).any()
        if not found.keep[rows[-1]] or not (dependent or rounded):
            continue
        if rounded and abs(b[rows] @ y) <= SIDE_ROUNDING * _sizes_of_sides(A, b, rows, columns) @ np.abs(y):
            found.keep[rows[-1]] = False
            found.approximate = True
        elif found.conflict is None:
            found.conflict = np.bincount(rows, (np.sign(b[rows] @ y) or 1) * y, minlength=len(b))
    return found


def _combinations(A: sparse.csr_array, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows, and weights under which they cancel up to rounding. The last row is the candidate to drop."""
    if not 1 < len(rows) <= MOST_CANDIDATE_ROWS:
        return
    M = scale_rows(1 / largest_in_rows(A[rows]), A[rows])
    scales = 1 / np.sqrt(M.multiply(M).sum(axis=1))
    M = scale_rows(scales, M)
    scales = scales / largest_in_rows(A[rows])
    M = M[:, np.unique(M.indices)]
    if M.nnz > DENSE_SHARE * np.prod(M.shape):
        M = M.toarray()
    gram = M @ M.T
    gram = gram.toarray() if sparse.issparse(gram) else gram
    triangle, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=GRAM_RANK_TOLERANCE)
    # LAPACK counts the pivots from 1.
    basis = pivots[:rank] - 1
    factor = (np.asfortranarray(triangle[:rank, :rank]), False)
    sizes = abs(M).T
    for candidate in pivots[rank:] - 1:
        y = np.zeros(len(rows))
        y[candidate] = 1
        for _ in range(REFINEMENT_STEPS):
            y[basis] -= linalg.cho_solve(factor, (M @ (M.T @ y))[basis], check_finite=False)
        y[np.abs(y) < CANCELLATION_TOLERANCE] = 0
        if (np.abs(M.T @ y) <= CANCELLATION_TOLERANCE * (sizes @ np.abs(y))).all():
            used = np.append(basis[y[basis] != 0], candidate)
            yield rows[used], (y * scales)[used]


def _last_as_combination(M: np.ndarray) -> np.ndarray | None:
    """Return a y with y'M = 0 whose last entry is 1, or None."""
    reduced, rank = fmpq_mat(M.T.tolist()).rref()
    y = np.full(len(M), fmpq(0))
    last = len(M) - 1
    for row in range(rank):
        pivot = next(k for k in range(row, len(M)) if reduced[row, k])
        if pivot == last:
            return None
        y[pivot] = -reduced[row, last]
    y[last] = fmpq(1)
    return y


def _sizes_of_sides(A: sparse.csr_array, b: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return an estimate of the terms from which each right-hand side was computed.

    One that has cancelled to nearly zero still carries the rounding of its terms. Neighbouring rows suggest their size.
    """
    largest = largest_in_rows(A)
    neighbours = np.diff(A[:, columns].indptr) > 0
    return np.abs(b[rows]) + NEIGHBOUR_SHARE * largest[rows] * (np.abs(b[neighbours]) / largest[neighbours]).max()


def _without_singletons(A: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """Return the rows that could be dependent. A row with the only entry of some column is not, and is removed."""
    while len(rows) > 1:
        part = A[rows]
        _, column, users = np.unique(part.indices, return_inverse=True, return_counts=True)
        own = np.logical_or.reduceat(users[column] == 1, part.indptr[:-1])
        if not own.any():
            break
        rows = rows[~own]
    return rows
