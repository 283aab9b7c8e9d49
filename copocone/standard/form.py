"""The data of min <C, X> subject to <A_i, X> (==, <=, >=) b_i, X completely positive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError
from copocone.runtime import arguments
from copocone.runtime.decimals import sparse_mean
from copocone.runtime.labels import Labels
from copocone.runtime.sparse_rows import largest_in_rows
from copocone.standard.given import Given

#: Each sense as the sign that its multiplier y_i must have.
SIGNS = {"==": 0, ">=": 1, "<=": -1}
EPS = float(np.finfo(float).eps)
# Sums of multiples of 1/4 are exact in floats up to this size.
EXACT_SUMS = 2**50


@dataclass(frozen=True, eq=False)
class StandardForm:
    """C is symmetric, and row i of A is the symmetric A_i, flattened.

    `noise` bounds how far an entry of C may be from its true value through cancellation while it was built.
    `unscaled` holds the constraints of which these are a scaled copy, if they are one.
    """

    C: np.ndarray
    A: sparse.csr_array
    b: np.ndarray
    signs: np.ndarray
    noise: float = 0.0
    unscaled: Given | None = None

    @cached_property
    def given(self) -> Given:
        return self.unscaled or Given(self.A, self.b)

    @property
    def n(self) -> int:
        return len(self.C)

    @property
    def m(self) -> int:
        return len(self.b)

    @property
    def senses(self) -> list[str]:
        words = {sign: word for word, sign in SIGNS.items()}
        return [words[sign] for sign in self.signs]

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.A)

    @cached_property
    def diagonals(self) -> sparse.csr_array:
        """Row i is the diagonal of A_i."""
        return self.A[:, np.arange(self.n) * (self.n + 1)]

    def slack(self, y: np.ndarray) -> np.ndarray:
        """Return S = C - sum y_i A_i."""
        return self.C - (self.A.T @ y).reshape(self.C.shape)

    def matrix(self, i: int) -> sparse.coo_array:
        """Return A_i."""
        span = slice(self.A.indptr[i], self.A.indptr[i + 1])
        return sparse.coo_array((self.A.data[span], np.divmod(self.A.indices[span], self.n)), self.C.shape)

    def keeping(self, rows: np.ndarray) -> StandardForm:
        return replace(self, A=self.A[rows], b=self.b[rows], signs=self.signs[rows], unscaled=self.given.keeping(rows))

    def with_objective(self, C: np.ndarray) -> StandardForm:
        return replace(self, C=C, noise=0.0)

    @cached_property
    def feasibility(self) -> StandardForm:
        """The same constraints with no objective: a positive lower bound on it proves them infeasible."""
        return self.with_objective(np.zeros_like(self.C))


def over_simplex(C: np.ndarray, noise: float = 0.0) -> StandardForm:
    """Return the form whose only constraint is <E, X> = 1."""
    return StandardForm(C, sparse.csr_array(np.ones((1, C.size))), np.ones(1), np.zeros(1, dtype=int), noise)


def checked_form(C: Any, A: Any, b: Any, senses: Any, name: str = "C", variables: Labels | None = None) -> StandardForm:
    """Return the standard form of the caller's arguments, or raise `InputError`."""
    variables = variables or Labels()
    C = arguments.symmetric_matrix(variables.square(C, name), name)
    matrices = [variables.square(matrix, f"A[{k}]") for k, matrix in enumerate(_matrices(A))]
    rows = _constraint_rows(matrices, len(C), name)
    constraints = Labels()
    b = constraints.vector(b, "b")
    senses = constraints.vector(senses, "senses")
    m = rows.shape[0]
    reason = f"A has {m} {'matrix' if m == 1 else 'matrices'}"
    return StandardForm(C, rows, arguments.vector([] if b is None else b, "b", m, reason), _signs(senses, m, reason))


def _matrices(A: Any) -> list[Any]:
    if A is None:
        return []
    if sparse.issparse(A) or (isinstance(A, np.ndarray) and A.ndim == 2 and A.size):
        return [A] if A.ndim == 2 else list(A)
    try:
        if isinstance(A, str | bytes | dict):
            raise TypeError
        return list(A)
    except TypeError:
        raise InputError(f"A is of type {type(A).__name__}, but must be a list of matrices") from None


def _constraint_rows(matrices: list[Any], n: int, name: str) -> sparse.csr_array:
    """Return the matrix whose row k is the symmetric part of matrices[k], flattened."""
    if not matrices:
        return sparse.csr_array((0, n * n))
    places, values = [], []
    for k, given in enumerate(matrices):
        matrix = arguments.square_matrix(given, f"A[{k}]", (name, n))
        dense = isinstance(matrix, np.ndarray)
        places.append(np.flatnonzero(matrix) if dense else matrix.row.astype(np.int64) * n + matrix.col)
        values.append(matrix.ravel()[places[-1]] if dense else matrix.data)
    owner = np.repeat(np.arange(len(matrices)), [len(place) for place in places])
    i, j = np.divmod(np.concatenate(places), n)
    data = np.concatenate(values)
    shape = (len(matrices), n * n)
    rows = sparse.csr_array((data, (owner, i * n + j)), shape)
    transposes = sparse.csr_array((data, (owner, j * n + i)), shape)
    uneven = largest_in_rows(rows - transposes) > arguments.ROUNDING_ASYMMETRY * largest_in_rows(rows)
    for k in np.flatnonzero(uneven)[:3]:
        arguments.warn_of_asymmetry(f"A[{k}]")
    is_symmetric = not (rows != transposes).nnz
    rows = rows if is_symmetric else sparse_mean(rows, transposes)
    rows.eliminate_zeros()
    return rows


def _signs(senses: Any, m: int, reason: str) -> np.ndarray:
    if senses is None:
        return np.zeros(m, dtype=int)
    words = [senses] * m if isinstance(senses, str) else list(np.ravel(np.array(senses, dtype=object)))
    if len(words) != m:
        raise InputError(f"senses has length {len(words)}, but {reason}")
    for k, word in enumerate(words):
        if not isinstance(word, str) or (word not in SIGNS and word != "="):
            raise InputError(f"senses[{k}] is {word!r}, but must be '==', '<=' or '>='")
    return np.array([SIGNS.get(word, 0) for word in words], dtype=int)


def violation(values: np.ndarray, b: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return by how much each of the constraints `values` (==, <=, >=) b fails."""
    return np.where(signs == 0, np.abs(b - values), np.maximum(signs * (b - values), 0))


def clip_signs(y: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return y with 0 for each multiplier of the wrong sign."""
    return np.where(signs * y < 0, 0.0, y)
