"""Bases of null spaces, in floats and in fractions, and a `Domain` in the coordinates of one."""

from __future__ import annotations

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg

from copocone.contract.domain import Domain
from copocone.exact.rational import approximately, exactly, intended, looks_rounded

# In a domain's computed rows, rounding leaves this share of a row's size where 0 is meant.
CANCELLED = 1e-13
# An exchange needs a pivot of this size, and counts smaller entries than the next as 0. All of them together touch at
# most so many entries.
LEAST_PIVOT = 0.3
NEGLIGIBLE = 1e-10
MOST_EXCHANGE_WORK = 2e7


def null_basis(normals: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Sparse columns that span the null space. The variables that are solved for are those in the fewest normals."""
    n = normals.shape[1]
    normals = normals[normals.any(axis=1)]
    if not len(normals):
        return np.eye(n)
    normals = normals / np.abs(normals).max(axis=1, keepdims=True)
    rank = int(np.linalg.matrix_rank(normals, tol=tolerance))
    preference = 1 / np.maximum(np.count_nonzero(normals, axis=0), 1) ** 2
    solved = linalg.qr(normals * preference, mode="r", pivoting=True)[1][:rank]
    basis = np.delete(np.eye(n), solved, axis=1)
    basis[solved] = -np.linalg.lstsq(normals[:, solved], normals @ basis)[0]
    return np.where(np.abs(basis) > 1e-14 * np.abs(basis).max(axis=0, initial=0), basis, 0)


def sparse_pivots(normals: np.ndarray) -> np.ndarray:
    """Return variables for which independent normals can be solved, so that the solution is sparse.

    A well-conditioned choice is improved by exchanges, for as long as one removes nonzeros.
    """
    rank = len(normals)
    pivots = linalg.qr(linalg.qr(normals.T, mode="economic")[0].T, mode="r", pivoting=True)[1][:rank]
    tableau = np.linalg.solve(normals[:, pivots], normals)
    work = 0
    has_improved = True
    while has_improved:
        has_improved = False
        for i, j in np.argwhere(np.abs(tableau) > LEAST_PIVOT):
            work += tableau.size
            if work > MOST_EXCHANGE_WORK:
                return pivots
            if abs(tableau[i, j]) <= LEAST_PIVOT * np.abs(tableau[:, j]).max(initial=1):
                continue
            row = tableau[i] / tableau[i, j]
            exchanged = tableau - np.outer(tableau[:, j], row)
            exchanged[i] = row
            if (np.abs(exchanged) > NEGLIGIBLE).sum() < (np.abs(tableau) > NEGLIGIBLE).sum():
                tableau = exchanged
                pivots[i] = j
                has_improved = True
    return pivots


def exact_null_basis(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns in fractions that span the null space, and the rows in which they are the identity.

    Each pivot is the largest entry of its row, so that the columns are far from dependent in floats too.
    """
    rows = H.copy() if H.dtype == object else exactly(H, intended)
    pivots: dict[int, int] = {}
    for i in range(len(rows)):
        if rows[i].any():
            j = int(np.abs(rows[i]).argmax())
            row = rows[i] / rows[i, j]
            touched = np.flatnonzero(rows[:, j])
            rows[touched] -= np.outer(rows[touched, j], row)
            rows[i] = row
            pivots[i] = j
    free = np.setdiff1d(np.arange(H.shape[1]), list(pivots.values())).astype(int)
    basis = np.full((H.shape[1], len(free)), fmpq(0))
    basis[free, np.arange(len(free))] = fmpq(1)
    for i, j in pivots.items():
        basis[j] = -rows[i, free]
    return basis, free


def exact_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of two matrices of fractions."""
    first, second = (fmpq_mat(len(M), M.shape[1], M.ravel().tolist()) for M in (left, right))
    product = first * second
    return np.array(product.entries(), dtype=object).reshape(len(left), right.shape[1])


def on_null_space(domain: Domain, n: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return a basis V of the null space of H, and the domain's other matrices in its coordinates: GV and each RV.

    Typed rows are taken exactly, however nearly dependent they are. Computed ones are meant up to their rounding.
    """
    G, H, lorentz = domain.matrices(n)
    computed = looks_rounded(H).any(axis=1)
    exact = exact_null_basis(H[~computed])[0]
    typed = approximately(exact)

    def on_typed(rows: np.ndarray) -> np.ndarray:
        if len(typed.T) == n:
            return rows
        product = approximately(exact_product(exactly(rows, intended), exact))
        noise = CANCELLED * (np.abs(rows) @ np.abs(typed)) * looks_rounded(rows).any(axis=1, keepdims=True)
        return np.where(np.abs(product) > noise, product, 0)

    rest = null_basis(on_typed(H[computed]), CANCELLED)

    def restricted(rows: np.ndarray) -> np.ndarray:
        rows = on_typed(rows)
        product = rows @ rest
        return np.where(np.abs(product) > CANCELLED * (np.abs(rows) @ np.abs(rest)), product, 0)

    return typed @ rest, restricted(G), [restricted(R) for R in lorentz]
