"""A face of the completely positive cone, in fractions.

Facial reduction proposes its steps and the verifier replays them, so this is part of the certificate format.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat

from copocone.exact.rational import weighted_squares


def product(*matrices: np.ndarray) -> np.ndarray:
    """The product of matrices of fractions."""
    result, *others = (fmpq_mat(len(matrix), matrix.shape[1], matrix.ravel().tolist()) for matrix in matrices)
    for other in others:
        result *= other
    return np.array(result.entries(), dtype=object).reshape(result.nrows(), result.ncols())


def echelon(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nonzero rows of the reduced row echelon form, and the column of each one's leading 1."""
    reduced, rank = fmpq_mat(len(rows), rows.shape[1], rows.ravel().tolist()).rref()
    result = np.array(reduced.entries()[: rank * rows.shape[1]], dtype=object).reshape(rank, rows.shape[1])
    return result, np.array([np.flatnonzero(row)[0] for row in result], dtype=int)


def squares_of(M: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Positive weights w and rows V with M = V' Diag(w) V, if the symmetric M is PSD."""
    rows, pivots = echelon(M)
    if (squares := weighted_squares(M[np.ix_(pivots, pivots)])) is None:
        return None
    weights, factors = squares
    return np.array(weights, dtype=object), product(
        np.array(factors, dtype=object).reshape(len(weights), len(rows)), rows
    )


@dataclass(frozen=True, eq=False)
class ExactFace:
    """The X that are 0 where `zeros` is True, and have `normals` @ X = 0. The normals are in reduced echelon form."""

    zeros: np.ndarray
    normals: np.ndarray
    pivots: np.ndarray

    @staticmethod
    def whole(n: int) -> ExactFace:
        return ExactFace(np.zeros((n, n), dtype=bool), np.zeros((0, n), dtype=object), np.zeros(0, dtype=int))

    def narrowed(self, zeros: np.ndarray, vectors: np.ndarray) -> ExactFace:
        """The face with these zeros and normals too. A PSD matrix with a 0 on its diagonal is 0 in that row."""
        zeros = self.zeros | zeros
        empty = zeros.diagonal()
        zeros = zeros | empty | empty[:, None]
        units = np.eye(len(zeros), dtype=int)[empty & ~self.zeros.diagonal()].astype(object)
        if not len(vectors) and not len(units):
            return ExactFace(zeros, self.normals, self.pivots)
        return ExactFace(zeros, *echelon(np.vstack([self.normals, vectors, units])))

    def mixed(self, T: np.ndarray) -> np.ndarray:
        """B'T + T'B for the normals B, which is orthogonal to every X on the face."""
        half = product(self.normals.T, T)
        return half + half.T

    def split(self, M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The T and the R with M = mixed(T) + R, where R is 0 in the rows and columns of the pivots."""
        if not len(self.pivots):
            return self.normals, M
        T = M[self.pivots] - product(M[np.ix_(self.pivots, self.pivots)], self.normals) / fmpq(2)
        return T, M - self.mixed(T)
