"""A face of the completely positive cone that holds every feasible X, as the engines and the gate use it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from copocone.exact.faces import ExactFace
from copocone.runtime.sparse_rows import without_columns
from copocone.standard.facial_reduction import Exposure
from copocone.standard.form import EPS, StandardForm

# A normal this close to the span of the others is left out. The face is then larger, which is always valid.
INDEPENDENT_NORMAL = 1e-7
# On the face, a constraint follows from others if it is within this squared distance of their span.
IMPLIED_ROW = 1e-13
# That test holds a dense matrix for each constraint, up to this many entries in all.
MOST_RESTRICTED_ENTRIES = 6e7


class Residual(NamedTuple):
    """The bound offset + rate * <E, X> on something that is 0 if the data is exact."""

    offset: float = 0.0
    rate: float = 0.0

    def at(self, mass: float) -> float:
        return self.offset + self.rate * mass

    def plus(self, other: Residual, factor: float = 1.0) -> Residual:
        return Residual(self.offset + factor * other.offset, self.rate + factor * other.rate)


@dataclass(frozen=True, eq=False)
class Face:
    """Every feasible X has B X = 0, where B is `normals`, and is 0 where `zeros` is True.

    Rounded data may let X leave the face a little: <B'B, X> is at most `normal_residual`, and the sum of X over
    `open_zeros` at most `zero_residual`. The constraints marked `implied` follow from the face and the rest.
    """

    normals: np.ndarray
    zeros: np.ndarray
    implied: np.ndarray
    #: The weights of the constraints that combine to B'B with the right-hand side 0, if there are such.
    combination: np.ndarray | None = None
    #: The same for a nonnegative matrix that is at least 1 on the open zeros.
    covering: np.ndarray | None = None
    normal_residual: Residual = Residual()  # noqa: RUF009
    zero_residual: Residual = Residual()  # noqa: RUF009
    #: Whether the residuals are only the rounding of computed data, so that data as near as that has the face exactly.
    is_rounded: bool = False
    steps: tuple[Exposure, ...] = ()
    #: The same face in fractions and the steps that prove it, if it was found in exact data.
    exact: ExactFace | None = None
    proof: tuple[Any, ...] = ()

    @cached_property
    def _split(self) -> tuple[np.ndarray, int, float]:
        if not len(self.normals):
            return np.eye(len(self.zeros)), 0, 1.0
        _, values, directions = linalg.svd(self.normals, lapack_driver="gesvd")
        rank = int((values > INDEPENDENT_NORMAL * values[0]).sum())
        return directions.T, rank, float(values[rank - 1])

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal columns V with X = V R V'."""
        return self._split[0][:, self._split[1] :]

    @property
    def complement(self) -> np.ndarray:
        """Orthonormal columns N with N'X = 0."""
        return self._split[0][:, : self._split[1]]

    @property
    def least_singular_value(self) -> float:
        return self._split[2]

    @cached_property
    def open_zeros(self) -> np.ndarray:
        """The zeros between variables that need not vanish. The other zeros follow from the normals."""
        alive = ~self.zeros.diagonal()
        return self.zeros & np.outer(alive, alive)

    def distance(self, mass: float, trace: float) -> float:
        """A bound on sqrt(<NN', X> trace(X)) over the feasible X with at most this <E, X> and this trace."""
        rounding = 4 * self.normals.shape[1] * EPS * np.linalg.norm(self.normals)
        return (math.sqrt(self.normal_residual.at(mass) * trace) + rounding * trace) / self.least_singular_value

    def linear_distance(self) -> Residual:
        """A bound on `distance` that is linear in <E, X>, since sqrt(t) <= (1 + t) / 2."""
        half = math.sqrt(self.normal_residual.offset) / self.least_singular_value / 2
        return Residual(half, half + self.distance(1.0, 1.0))

    def scaled(self, rows: np.ndarray) -> Face:
        """A face that is known by construction, once the constraints are multiplied by `rows`."""
        assert self.combination is not None
        return replace(self, combination=self.combination / rows)

    def keeping(self, rows: np.ndarray) -> Face:
        assert self.combination is not None
        return replace(self, combination=self.combination[rows], implied=self.implied[rows])


def implied_rows(form: StandardForm, face: Face) -> np.ndarray:
    """The equations that follow on the face from sparser ones. To leave one out can only weaken a lower bound."""
    masked = without_columns(form.A, face.open_zeros.ravel())
    lengths = np.diff(masked.indptr)
    implied = (lengths == 0) & (form.b == 0)
    rows = np.flatnonzero((form.signs == 0) & (lengths > 0))
    if not len(rows) or len(rows) * max(form.n**2, len(rows)) > MOST_RESTRICTED_ENTRIES:
        return implied
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    matrices = masked[rows].toarray()
    sizes = np.sqrt((matrices**2).sum(axis=1) + form.b[rows] ** 2)
    if len(face.normals):
        matrices = (face.basis.T @ matrices.reshape(-1, form.n, form.n) @ face.basis).reshape(len(rows), -1)
    vectors = np.column_stack([matrices, form.b[rows]]) / sizes[:, None]
    # Cholesky's method in the given order, which skips each row that adds nothing.
    gram = vectors @ vectors.T
    factor = np.zeros(gram.shape)
    for k, row in enumerate(rows):
        column = gram[k, k:] - factor[:k, k] @ factor[:k, k:]
        if column[0] > IMPLIED_ROW:
            factor[k, k:] = column / math.sqrt(column[0])
        else:
            implied[row] = True
    return implied
