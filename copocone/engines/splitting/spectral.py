"""Projection onto the PSD cone, where the splitting spends its time.

An eigendecomposition costs as much as twenty matrix products, and the iterate soon moves slowly. So the last one
is kept, and the projection is linearised about it for as long as the error of that, which is measured at each new
eigendecomposition, stays well below the splitting's residual. Bounds do not rest on this: they project again.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from copocone.contract.blocks import Group
from copocone.engines.splitting import jacobi
from copocone.engines.splitting.packing import pack_symmetrised, unpack_difference

# The linearisation serves while its predicted error is below this share of the residual.
TRUSTED_SHARE = 0.15
# Its error grows with this power of the distance: 2 where no eigenvalue is near zero, and 1 where some are.
ERROR_POWER = 1.6
# A prediction reaches no farther than this multiple of the distance at which the error was measured, and no
# longer than this many iterations.
REACH = 4.0
OLDEST = 100
# Below this order, the overhead of a linearisation outweighs what it saves.
LINEARISED_ENTRIES = 600
# From this order on, and up to this share of positive eigenvalues, only their eigenvectors are computed.
PARTIAL_ORDER = 400
PARTIAL_SHARE = 0.1
# A batch is split between threads once it is this much work, counted as blocks * order^2.
THREADED_ENTRIES = 8000
# While single precision serves, this many blocks up to this order go to Jacobi's method, which may leave this share
# of the residual as its error.
JACOBI_BLOCKS = 8
JACOBI_ORDER = 64
JACOBI_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Anchor:
    """The projection z at v, and its derivative there: D -> U + U' with U = side (weights * (side' D all)) all'."""

    v: np.ndarray
    z: np.ndarray
    all: np.ndarray
    side: np.ndarray
    weights: np.ndarray
    flipped: bool


class Projector:
    """Projects the blocks of one group, within the face V R V' if `basis` is V: one for all, or one for each."""

    def __init__(self, group: Group, basis: np.ndarray | None, pool: Executor, threads: int) -> None:
        self.group, self._basis, self._pool = group, basis, pool
        count, order = len(group.members), group.shape.order
        self._parts = min(threads, count) if count * order**2 >= THREADED_ENTRIES else 1
        self._linearises = count * order**2 >= LINEARISED_ENTRIES and order > 4
        self._difference = np.empty((count, order, order), dtype=np.float32)
        self._zero = np.zeros(count * len(group.shape))
        self._anchor: Anchor | None = None
        self._sample = (0.0, math.inf)
        self._rank = order
        self._by_jacobi = count >= JACOBI_BLOCKS and order <= JACOBI_ORDER
        self._vectors: np.ndarray | None = None
        self._age, self._lifetime = 0, 1

    def forget(self) -> None:
        """Make the next projection exact."""
        self._anchor, self._lifetime = None, min(self._lifetime, 4)

    def __call__(self, v: np.ndarray, out: np.ndarray, residual: float, rough: bool) -> None:
        """Write the projection of v to `out`. With `rough`, single precision is accurate enough."""
        if self.group.shape.order == 1:
            np.maximum(v if self._basis is None else v * self._basis.ravel() ** 2, 0, out=out)
            return
        anchor, (measured_at, error) = self._anchor, self._sample
        if anchor is None:
            return self._exactly(v, out, residual, rough)
        distance = unpack_difference(v, anchor.v, self._difference)
        U = anchor.side @ ((anchor.weights * (anchor.side.mT @ self._difference @ anchor.all)) @ anchor.all.mT)
        pack_symmetrised(U, anchor.z + v if anchor.flipped else anchor.z, out)
        self._age += 1
        fresh = self._age <= self._lifetime and distance < REACH * measured_at
        if fresh and error * (distance / measured_at) ** ERROR_POWER < TRUSTED_SHARE * residual:
            return
        linear, age = out.copy(), self._age
        self._exactly(v, out, residual, rough)
        self._sample = distance, float(np.linalg.norm(out - linear))
        # An eigenvalue that crosses zero gives no warning, so trust grows only as fast as it is confirmed.
        confirmed = self._sample[1] <= 2 * TRUSTED_SHARE * residual
        self._lifetime = min(2 * age, OLDEST) if confirmed else age // 2

    def _exactly(self, v: np.ndarray, out: np.ndarray, residual: float, rough: bool) -> None:
        self._age = 0
        start = self._vectors if rough else None
        V, single = self._basis, start is not None or (rough and len(self._difference) == 1 and self._linearises)
        matrices = np.empty(self._difference.shape, dtype=np.float32 if single else float)
        size = unpack_difference(v, self._zero, matrices)
        if V is not None:
            V = V.astype(matrices.dtype, copy=False)
            matrices = V.mT @ matrices @ V
        order = matrices.shape[1]
        if start is not None:
            values, vectors = jacobi.refined(matrices, start, max(JACOBI_SHARE * residual, 1e-7 * size))
        else:
            values, vectors = self._eigenpairs(matrices, order >= PARTIAL_ORDER and self._rank <= PARTIAL_SHARE * order)
        self._vectors = vectors.astype(np.float32) if rough and self._by_jacobi else None
        vectors = vectors if V is None else V @ vectors
        positive, negative = (values > 0).any(axis=0), (values < 0).any(axis=0)
        self._rank, complete = int(positive.sum()), values.shape[1] == order
        # Without a face, the projection is also the matrix less its negative part, which may have lower rank.
        flipped = V is None and complete and negative.sum() < self._rank
        used, parts = (negative, np.maximum(-values, 0)) if flipped else (positive, np.maximum(values, 0))
        side = np.ascontiguousarray(vectors[:, :, used])
        pack_symmetrised((side * (parts[:, None, used] / 2)) @ side.mT, self._zero, out)
        self._anchor = None
        if self._linearises and complete:
            sizes = np.abs(values) + 1e-30
            weights = (parts[:, used, None] + parts[:, None, :]) / (sizes[:, used, None] + sizes[:, None, :])
            weights *= np.where(used, 0.5, 1.0) * (-1 if flipped else 1)
            vectors, side, weights = (np.ascontiguousarray(part, dtype=np.float32) for part in (vectors, side, weights))
            self._anchor = Anchor(v.copy(), out.copy(), vectors, side, weights, flipped)
        if flipped:
            out += v

    def _eigenpairs(self, matrices: np.ndarray, only_positive: bool) -> tuple[np.ndarray, np.ndarray]:
        if self._parts > 1:
            parts = np.array_split(matrices, self._parts)
            others = [self._pool.submit(np.linalg.eigh, part) for part in parts[1:]]
            pairs = [np.linalg.eigh(parts[0]), *(other.result() for other in others)]
            return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])
        if len(matrices) == 1:
            matrix, single = matrices[0].T, matrices.dtype == np.float32
            if only_positive:
                solve, room = lapack.ssyevr if single else lapack.dsyevr, 64 * len(matrix)
                values, vectors, found, _, failed = solve(matrix, range="V", vl=0.0, vu=1e30, lower=1, lwork=room)
            else:
                (values, vectors, failed), found = (lapack.ssyevd if single else lapack.dsyevd)(matrix, lower=1), None
            if not failed:
                return values[None, :found], vectors[None, :, :found]
        return np.linalg.eigh(matrices)
