"""The matrix of an objective: dense if it is small or full, and otherwise sparse, with no stored zeros."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = "np.ndarray | sparse.csr_array"

# Up to this order, or from this share of nonzeros on, dense arrays are the quicker ones.
LARGEST_DENSE_ORDER = 1000
DENSE_SHARE = 0.05


def count(matrix: Any) -> int:
    """Return the number of nonzeros."""
    return int(np.count_nonzero(matrix.data if sparse.issparse(matrix) else matrix))


def is_kept_sparse(matrix: Any) -> bool:
    n = matrix.shape[0]
    return n > LARGEST_DENSE_ORDER and count(matrix) < DENSE_SHARE * n * n


def stored(matrix: Any) -> Matrix:
    """Return a square matrix in the form that suits it."""
    if not is_kept_sparse(matrix):
        return dense(matrix)
    result = sparse.csr_array(matrix, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def block(matrix: Matrix, indices: np.ndarray) -> np.ndarray:
    """Return the principal submatrix that indices or a mask select, dense."""
    if isinstance(matrix, np.ndarray):
        return matrix[np.ix_(indices, indices)]
    return matrix[indices][:, indices].toarray()


def nonzeros(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, the columns and the values of the nonzeros, row by row."""
    if isinstance(matrix, np.ndarray):
        i, j = np.nonzero(matrix)
        return i, j, matrix[i, j]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def row(matrix: Matrix, i: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values of the nonzeros in one row."""
    if isinstance(matrix, np.ndarray):
        columns = np.flatnonzero(matrix[i])
        return columns, matrix[i, columns]
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return matrix.indices[span], matrix.data[span]


def used(matrix: Matrix) -> np.ndarray:
    """Return the mask of the rows that are not zero."""
    return np.asarray(matrix.any(axis=1)) if isinstance(matrix, np.ndarray) else np.diff(matrix.indptr) > 0


def scaled(matrix: Matrix, units: np.ndarray) -> Matrix:
    """Return DMD for the diagonal D of the units."""
    if isinstance(matrix, np.ndarray):
        return matrix * np.outer(units, units)
    i, j, values = nonzeros(matrix)
    return sparse.csr_array((values * (units[i] * units[j]), (i, j)), matrix.shape)


def mirrored(entries: Mapping[Any, float], n: int) -> sparse.coo_array:
    """Return M + M' for the M with these entries (i, j), in memory that does not grow with n."""
    i, j = np.array(list(entries), dtype=int).reshape(-1, 2).T
    values = np.array(list(entries.values()), dtype=float)
    matrix = sparse.coo_array((np.tile(values, 2), (np.append(i, j), np.append(j, i))), (n, n))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def padded(matrix: Matrix, n: int) -> Matrix:
    """Return the matrix with rows and columns of zeros up to the order n."""
    i, j, values = nonzeros(matrix)
    return stored(sparse.coo_array((values, (i, j)), (n, n)))
