"""Row by row operations on a CSR matrix."""

import numpy as np
from scipy import sparse


def reduce_rows(operation: np.ufunc, values: np.ndarray, matrix: sparse.csr_array) -> np.ndarray:
    """Reduce, row by row, `values` that go with the stored entries of a matrix. An empty row gives 0."""
    result = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled])
    return result


def largest_in_rows(matrix: sparse.csr_array) -> np.ndarray:
    return reduce_rows(np.maximum, np.abs(matrix.data), matrix)


def scale_rows(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """A new matrix. It shares no index array, since SciPy sorts those in place."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def without_columns(matrix: sparse.csr_array, dropped: np.ndarray) -> sparse.csr_array:
    """A copy of the same shape that stores nothing in the marked columns."""
    result = matrix.copy()
    result.data[dropped[result.indices]] = 0
    result.eliminate_zeros()
    return result
