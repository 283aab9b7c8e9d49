"""A solver's vector, moved within its cones until each equation holds relative to that equation's own terms.

A solver's tolerance is relative to the largest entry, so one large cost hides an error in any other equation. A vector
that passes here is exactly feasible for data whose entries have each moved by a tiny share of their own size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from copocone.contract.blocks import triangle
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ConeProgram, Segment, order_of

# An equation holds if it is missed by at most this share of its terms. A large vector meets a weakly infeasible system
# to a solver's tolerance, so this is little more than rounding.
TOLERANCE = 1e-12
# These shares of the largest entry are tried as noise. They only propose, so a wrong one costs no soundness.
NOISE = (1e-14, 1e-9, 1e-7, 1e-5, 0.0)
# An entry that one step shrinks to this share is on its way to 0. On a diagonal such a step leaves a quarter.
VANISHED = 1e-3
VANISHED_DIAGONAL = 0.3
NEWTON_STEPS = 8
LSQR_STEPS = 200
# Up to this many operations a step is solved for directly, which copes with ill conditioning where LSQR does not.
MOST_DENSE_WORK = 1e8
LEAST_SINGULAR_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class ConicSystem:
    """Mv = right, with v in the cones of `segments`. The entries of a ZERO segment are free.

    `terms` and `constants` are the sizes of what was added up in M and in `right`.
    """

    M: sparse.csr_array
    right: np.ndarray
    terms: sparse.csr_array
    constants: np.ndarray
    segments: Sequence[Segment]

    def repaired(self, v: np.ndarray) -> np.ndarray | None:
        """Return a solution next to v, found by the Gauss-Newton method, or None."""
        cones = ConeProgram.of(np.zeros(0), sparse.csr_array((len(v), 0)), v, self.segments)
        for noise in NOISE:
            point = _Factored(cones, v, noise * np.abs(v).max(initial=0))
            for steps in range(NEWTON_STEPS + 1):
                sizes = self.terms @ point.sizes + self.constants + np.finfo(float).tiny
                misses = (self.right - self.M @ point.vector) / sizes
                if (np.abs(misses) <= TOLERANCE).all():
                    return point.vector
                if steps == NEWTON_STEPS or not np.isfinite(misses).all():
                    break
                point = point.moved(self._step(point, misses, sizes))
        return None

    def _step(self, point: _Factored, misses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the least relative change that removes the misses to first order."""
        transposed = self.M.T
        if len(misses) ** 2 * point.dimension <= MOST_DENSE_WORK:
            rows = np.array([point.gradient(row) for row in self.M.toarray()]) / sizes[:, None]
            return linalg.lstsq(rows, misses, cond=LEAST_SINGULAR_VALUE, lapack_driver="gelsy", check_finite=False)[0]
        jacobian = LinearOperator(
            (len(misses), point.dimension),
            matvec=lambda step: self.M @ point.change(step) / sizes,
            rmatvec=lambda weights: point.gradient(transposed @ (weights / sizes)),
            dtype=float,
        )
        return lsqr(jacobian, misses, atol=1e-9, btol=1e-7, conlim=1e12, iter_lim=LSQR_STEPS)[0]


class _Factored:
    """A vector in the cones. Each semidefinite block is D LL' D, with D diagonal and rows of length 1 in L.

    A step has a relative change for each entry, and then a change of each L, so that no step leaves a block's cone.
    Likewise, the head of a Lorentz cone is the length of its tail plus a depth, and a step changes that depth.
    """

    def __init__(self, cones: ConeProgram, v: np.ndarray, noise: np.ndarray | float) -> None:
        self.cones = cones
        noise = np.broadcast_to(noise, v.shape)
        self.vector = np.where(np.where(cones.kinds == LINEAR, v, np.abs(v)) > noise, v, 0)
        self.sizes = np.abs(self.vector)
        self.blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for rows in cones.blocks(LORENTZ):
            heads = np.maximum(self.vector[rows[:, :1]], 0)
            tails = self.vector[rows[:, 1:]] * (heads > 0)
            heads = np.maximum(heads, np.linalg.norm(tails, axis=1, keepdims=True))
            self.vector[rows] = np.hstack([heads, tails])
            self.sizes[rows] = heads
        for rows in cones.blocks(SEMIDEFINITE):
            self._factor(rows, v, noise)
        self.directions: list[tuple[np.ndarray, np.ndarray]] = []
        self.weights = np.where(cones.kinds == SEMIDEFINITE, 0, self.sizes)
        for rows in cones.blocks(LORENTZ):
            tails = self.vector[rows[:, 1:]]
            lengths = np.linalg.norm(tails, axis=1)
            self.weights[rows[:, 0]] -= lengths
            self.directions.append((rows, tails / np.where(lengths > 0, lengths, 1)[:, None]))
        self.dimension = len(v) + sum(L.size for _, _, L in self.blocks)

    def _factor(self, rows: np.ndarray, v: np.ndarray, noise: np.ndarray) -> None:
        shape = triangle(order_of(rows.shape[1]))
        matrices = shape.unpack(v[rows])
        diagonals = np.diagonal(matrices, axis1=1, axis2=2)
        kept = diagonals > np.diagonal(shape.unpack(noise[rows]), axis1=1, axis2=2)
        roots = np.sqrt(diagonals * kept)
        units = roots[:, :, None] * roots[:, None, :]
        values, vectors = np.linalg.eigh((matrices / np.where(units > 0, units, np.inf)).clip(-1, 1))
        L = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        self.vector[rows] = _packed(units * (L @ L.mT))
        self.sizes[rows] = _packed(units)
        self.blocks.append((rows, units, L))

    def _parts(self, step: np.ndarray) -> list[np.ndarray]:
        starts = np.cumsum([len(self.vector), *(L.size for _, _, L in self.blocks)])
        return [
            step[start : start + L.size].reshape(L.shape) for start, (_, _, L) in zip(starts, self.blocks, strict=False)
        ]

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return what a step adds to the vector, to first order."""
        change = self.weights * step[: len(self.vector)]
        for rows, directions in self.directions:
            change[rows[:, 0]] += (directions * change[rows[:, 1:]]).sum(axis=1)
        for (rows, units, L), part in zip(self.blocks, self._parts(step), strict=True):
            half = part @ L.mT
            change[rows] = _packed(units * (half + half.mT))
        return change

    def gradient(self, slopes: np.ndarray) -> np.ndarray:
        """Return the adjoint of `change`, applied to these slopes."""
        slopes = slopes.copy()
        for rows, directions in self.directions:
            slopes[rows[:, 1:]] += directions * slopes[rows[:, :1]]
        parts = [2 * (units * triangle(L.shape[1]).unpack(slopes[rows])) @ L for rows, units, L in self.blocks]
        return np.concatenate([self.weights * slopes, *map(np.ravel, parts)])

    def moved(self, step: np.ndarray) -> _Factored:
        v = self.vector + self.change(step)
        for (rows, units, L), part in zip(self.blocks, self._parts(step), strict=True):
            v[rows] = _packed(units * ((L + part) @ (L + part).mT))
        shares = np.where(self.cones.kinds == SEMIDEFINITE, VANISHED_DIAGONAL, VANISHED)
        return _Factored(self.cones, v, shares * np.abs(self.vector))


def _packed(matrices: np.ndarray) -> np.ndarray:
    """Return a stack of symmetric matrices with a packed line for each."""
    shape = triangle(matrices.shape[1])
    return matrices.reshape(len(matrices), -1)[:, shape.upper] * shape.scale
