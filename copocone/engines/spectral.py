"""Projection onto the PSD cone, where the splitting spends its time."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
from scipy.linalg import blas, lapack

from copocone.engines.blocks import Group

# From this order on, a block is worth a LAPACK call of its own choosing.
LARGE_ORDER = 24
# Computing only the eigenvectors of one sign is quicker while they are at most this share of all.
PARTIAL_SHARE = 0.15
# A batch is split between threads once it is this much work, counted as blocks * order^2.
THREADED_WORK = 8000


class Projector:
    """Projects the blocks of one group, within the face V R V' if `basis` is V."""

    def __init__(self, group: Group, basis: np.ndarray | None, pool: Executor, threads: int) -> None:
        self.group, self._basis, self._pool = group, basis, pool
        count, order = len(group.members), group.shape.order
        self._parts = min(threads, count) if count * order**2 >= THREADED_WORK else 1
        self._positive = order // 2
        self._single_basis = None if basis is None else basis.astype(np.float32)

    def __call__(self, packed: np.ndarray, rough: bool) -> np.ndarray:
        """With `rough`, single precision is accurate enough."""
        shape = self.group.shape
        if shape.order == 1:
            return np.maximum(packed, 0)
        if len(self.group.members) == 1:
            return self._one(packed, rough and shape.order >= LARGE_ORDER)
        if self._parts == 1:
            return self._batch(packed)
        parts = np.array_split(packed.reshape(-1, len(shape)), self._parts)
        others = [self._pool.submit(self._batch, part) for part in parts[1:]]
        return np.concatenate([self._batch(parts[0]), *(other.result() for other in others)])

    def _batch(self, packed: np.ndarray) -> np.ndarray:
        V, matrices = self._basis, self.group.shape.unpack(packed)
        values, vectors = np.linalg.eigh(matrices if V is None else V.T @ matrices @ V)
        if V is not None:
            vectors = V @ vectors
        return self.group.shape.pack((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT)

    def _one(self, packed: np.ndarray, rough: bool) -> np.ndarray:
        shape, V = self.group.shape, self._single_basis if rough else self._basis
        matrix = (packed / shape.scale).astype(np.float32 if rough else float, copy=False).take(shape.place)
        matrix = matrix.reshape(shape.order, shape.order).T
        if V is not None:
            matrix = (V.T @ matrix @ V).T
        order = len(matrix)
        # Without a face, the projection is also the matrix plus the projection of its negative.
        flip = V is None and 2 * self._positive > order
        rank = order - self._positive if flip else self._positive
        L = _positive_part(-matrix if flip else matrix, partial=order >= LARGE_ORDER and rank <= PARTIAL_SHARE * order)
        self._positive = order - L.shape[1] if flip else L.shape[1]
        if not L.size:
            return packed if flip else np.zeros_like(packed)
        square = (blas.ssyrk if rough else blas.dsyrk)(1.0, L if V is None else (L.T @ V.T).T, lower=1)
        result = square.T.take(shape.upper) * shape.scale
        return result + packed if flip else result


def _positive_part(matrix: np.ndarray, partial: bool) -> np.ndarray:
    """L with LL' the nearest PSD matrix."""
    single = matrix.dtype == np.float32
    if partial:
        solve = lapack.ssyevr if single else lapack.dsyevr
        values, vectors, found, _, failed = solve(matrix, range="V", vl=0.0, vu=1e30, lower=1, lwork=64 * len(matrix))
        if not failed:
            return vectors[:, :found] * np.sqrt(np.maximum(values[:found], 0))
    values, vectors, failed = (lapack.ssyevd if single else lapack.dsyevd)(matrix, lower=1)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
    first = np.searchsorted(values, 0, side="right")
    return vectors[:, first:] * np.sqrt(values[first:])
