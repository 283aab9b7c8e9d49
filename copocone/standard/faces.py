"""Facial reduction: the subspace to which the constraints confine X."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from copocone.standard.form import EPS, StandardForm

# Two matrices agree, or a matrix is PSD, up to the rounding of data that a user has multiplied out.
ROUNDING = 1e-14
# A normal this close to the span of the others is left out. The face is then larger, which is always valid.
INDEPENDENT = 1e-7


@dataclass(frozen=True, eq=False)
class Face:
    """Every feasible X has B X = 0, where B is `normals`.

    The constraints combine with the weights `combination` to the PSD matrix B'B, with right-hand side 0.
    Those marked `implied` follow from the face and the rest. Rounded data may let X stray from the face:
    <B'B, X> <= leak * <E, X> + offset.
    """

    normals: np.ndarray
    combination: np.ndarray
    implied: np.ndarray
    leak: float = 0.0
    offset: float = 0.0

    @cached_property
    def _split(self) -> tuple[np.ndarray, int, float]:
        _, values, directions = linalg.svd(self.normals, lapack_driver="gesvd")
        rank = int((values > INDEPENDENT * values[0]).sum())
        return directions.T, rank, float(values[rank - 1])

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal columns V with X = V R V'."""
        return self._split[0][:, self._split[1] :]

    @property
    def complement(self) -> np.ndarray:
        """Orthonormal columns N with N'X = 0."""
        return self._split[0][:, : self._split[1]]

    def distance(self, mass: float, trace: float) -> float:
        """A bound on sqrt(<NN', X> trace(X)) over the feasible X with at most this <E, X> and this trace."""
        rounding = 4 * self.normals.shape[1] * EPS * np.linalg.norm(self.normals)
        return (math.sqrt((self.leak * mass + self.offset) * trace) + rounding * trace) / self._split[2]

    def linear_distance(self) -> tuple[float, float]:
        """An a and an r for which `distance` is at most a + r <E, X>, since sqrt(t) <= (1 + t) / 2."""
        half = math.sqrt(self.offset) / self._split[2] / 2
        return half, half + self.distance(1.0, 1.0)

    def scaled(self, rows: np.ndarray, mass: float) -> Face:
        return replace(self, combination=self.combination / rows, offset=self.offset * mass)


def find_face(form: StandardForm) -> Face | None:
    """The face that shows in the data, from two kinds of PSD combination with right-hand side 0.

    One is a single semidefinite constraint. The other is Burer's: the constraints X_kk = s^2, (Xa)_k = st and
    a'Xa = t^2, in any order and scale, combine to the square of a - (t/s) e_k.
    """
    normals: list[np.ndarray] = []
    combination, implied = np.zeros(form.m), np.zeros(form.m, dtype=bool)
    traces = form.diagonals.sum(axis=1)
    # Only a row that bounds its PSD matrix from above can hold X down.
    candidates = np.flatnonzero((traces != 0) & (form.signs * traces <= 0))
    for row in candidates[form.b[candidates] == 0]:
        if (root := _root(form.matrix(row) * np.sign(traces[row]))) is not None:
            normals.extend(root)
            combination[row], implied[row] = np.sign(traces[row]), True

    squares = candidates[(form.b[candidates] * traces[candidates] > 0) & (form.signs[candidates] == 0)]
    lengths = np.diff(form.A.indptr)
    anchors = squares[lengths[squares] == 1]
    crosses = _cross_terms(form, anchors) if len(anchors) else {}
    for row in squares if crosses else ():
        root = _root(form.matrix(row) * np.sign(traces[row]))
        if root is None or len(root) > 1:
            continue
        for cross, anchor, k, direction in crosses.get(np.flatnonzero(root[0]).tobytes(), ()):
            if row != anchor and (found := _square(form, root[0], row, cross, anchor, k, direction)):
                normals.append(found[0])
                combination[[row, cross, anchor]] += found[1]
                implied[[row, cross]] = True
                break
    if not normals:
        return None
    B = np.array(normals)
    return Face(B, combination, implied, *_slack(form, B, combination))


def _root(matrix: sparse.coo_array) -> np.ndarray | None:
    """Rows B with B'B = matrix, if it is PSD."""
    support = np.unique(matrix.row)
    block = matrix.tocsr()[support][:, support].toarray()
    if block.diagonal().min() <= 0:
        return None
    triangle, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=ROUNDING * len(block) * block.max())
    root = np.zeros((rank, matrix.shape[0]))
    root[:, support[pivots - 1]] = np.triu(triangle)[:rank]
    error = np.abs(root[:, support].T @ root[:, support] - block).max()
    return root if error <= ROUNDING * len(block) * block.max() else None


def _cross_terms(form: StandardForm, anchors: np.ndarray) -> dict[bytes, list[tuple[int, int, int, np.ndarray]]]:
    """The equalities (Xg)_k = b that go with an anchor X_kk = s^2, by the support of g."""
    found: dict[bytes, list[tuple[int, int, int, np.ndarray]]] = {}
    i, j = np.divmod(form.A.indices, form.n)
    by_index = {int(form.A.indices[form.A.indptr[row]]) // form.n: int(row) for row in anchors}
    starts = form.A.indptr[:-1]
    for row in np.flatnonzero((form.signs == 0) & (np.diff(form.A.indptr) > 1)) if by_index else ():
        span = slice(starts[row], form.A.indptr[row + 1])
        for k in {int(i[span][0]), int(j[span][0])} & by_index.keys():
            if ((i[span] == k) | (j[span] == k)).all():
                g = np.bincount(i[span] + j[span] - k, form.A.data[span], minlength=form.n)
                found.setdefault(np.flatnonzero(g).tobytes(), []).append((int(row), by_index[k], k, g))
    return found


def _square(
    form: StandardForm, a: np.ndarray, row: int, cross: int, anchor: int, k: int, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The normal a - beta e_k, and the weights of the three rows that combine to its square."""
    ratio = (a @ g) / (g @ g)
    coefficient = form.A.data[form.A.indptr[anchor]]
    level = form.b[anchor] / coefficient
    beta = ratio * form.b[cross] / level
    if np.abs(a - ratio * g).max() > 10 * ROUNDING * np.abs(a).max():
        return None
    if abs(beta**2 * level - abs(form.b[row])) > 10 * ROUNDING * abs(form.b[row]):
        return None
    normal = a - beta * (np.arange(form.n) == k)
    return normal, np.array([np.sign(form.b[row]), -2 * beta * ratio, beta**2 / coefficient])


def _slack(form: StandardForm, B: np.ndarray, combination: np.ndarray) -> tuple[float, float]:
    """The leak and the offset of a face, measured in extended precision where the platform has it."""
    wide = np.longdouble
    weights, normals = combination.astype(wide), sparse.csr_array(B).astype(wide)
    difference = (normals.T @ normals).toarray().ravel() - form.A.astype(wide).T @ weights
    unit = float(np.finfo(wide).eps) * (len(B) + 4)
    leak = (difference + unit * (form.magnitudes.T @ np.abs(combination))).max()
    offset = form.b.astype(wide) @ weights + unit * (np.abs(form.b) @ np.abs(combination))
    return max(float(leak), 0.0), max(float(offset), 0.0)
