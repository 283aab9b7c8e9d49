"""The splitting for one block under rows that come and go: min <C, Y> with Y PSD on a face, and Y_00 = 1.

The projection on the rows is a few sweeps of coordinate ascent on their multipliers (Hildreth), so nothing is
factorised. A whole round runs compiled and without the interpreter's lock, so threads can share out a tree.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from copocone.runtime.compiled import compiled

OVER_RELAXATION = 1.6
# On a face the rows pull against each other more, and get more sweeps.
SWEEPS = 2
FACE_SWEEPS = 3
# The penalty makes the scaled dual some multiple of the primal, in norm: at first this one, and always between these.
FIRST_BALANCE = 4.0
BALANCE_RANGE = (0.1, 20.0)
# After a round, the balance moves this share of the way to where the scaled dual would have moved this much further.
SMOOTHING = 0.35
DUAL_STEP_RATIO = 0.6
# The clock is looked at after about this many multiplications.
OPERATIONS_PER_CHECK = 2e8


class Rows(NamedTuple):
    """lower <= values @ Y.flat[places] <= upper for each row, on the upper triangle and without the corner."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class CutSplitting:
    """`basis` is orthonormal and spans the face. `balance` is what a later solve should start with."""

    def __init__(self, C: np.ndarray, basis: np.ndarray, Y: np.ndarray, balance: float) -> None:
        self.C, self.Y, self.balance = C, Y, balance
        self._corner: float | None = None
        self._basis = np.ascontiguousarray(basis)

    def dual(self, rows: Rows, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian as a matrix."""
        M = self.C.copy()
        _subtract(M, rows, multipliers)
        return M

    def run(
        self, rows: Rows, multipliers: np.ndarray, count: int, single_precision: bool, stop: Callable[[], bool]
    ) -> np.ndarray:
        """Iterate, and return the new multipliers. With `rough`, single precision is accurate enough."""
        S, Y, V = self.dual(rows, multipliers), self.Y, self._basis
        S[0, 0] = S[0, 0] - np.vdot(S, Y) if self._corner is None else self._corner
        penalty = max(self._norm(S) / self._norm(Y), 1e-200) / self.balance if self._norm(S) else 1.0
        U, scaled = -S / penalty, multipliers / penalty
        before, batch = (Y.copy(), U.copy()), max(1, int(OPERATIONS_PER_CHECK / len(Y) ** 3))
        for done in range(0, count, batch):
            _iterate(Y, U, V.astype(np.float32), V, single_precision, rows, scaled, min(batch, count - done))
            if stop():
                break
        self._corner = -penalty * U[0, 0]
        primal, dual = self._norm(Y - before[0]), self._norm(U - before[1])
        if primal > 0 and dual > 0:
            change = np.clip(DUAL_STEP_RATIO * primal / dual, 1 / 4, 4) ** SMOOTHING
            self.balance = float(np.clip(self.balance * change, *BALANCE_RANGE))
        return scaled * penalty

    def _norm(self, M: np.ndarray) -> float:
        V = self._basis
        return float(np.linalg.norm(V.T @ M @ V if V.size else M))


@compiled
def _subtract(M: np.ndarray, rows: Rows, multipliers: np.ndarray) -> None:
    order = len(M)
    for r in range(len(multipliers)):
        if multipliers[r] != 0:
            M[0, 0] += multipliers[r] * (rows.lower[r] if multipliers[r] > 0 else rows.upper[r])
            for e in range(rows.starts[r], rows.starts[r + 1]):
                i, j = divmod(rows.places[e], order)
                M[i, j] -= multipliers[r] * rows.values[e] / 2
                M[j, i] -= multipliers[r] * rows.values[e] / 2


@compiled
def _projected(M: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The nearest PSD matrix on the face. An empty V is no face."""
    values, vectors = np.linalg.eigh(V.T @ M @ V if V.size else M)
    rank = 1
    while rank < len(values) and values[-1 - rank] > 0:
        rank += 1
    factor = np.empty((rank, len(values)), dtype=M.dtype)
    for k in range(rank):
        root = np.sqrt(max(values[len(values) - 1 - k], 0))
        for i in range(len(values)):
            factor[k, i] = root * vectors[i, len(values) - 1 - k]
    if V.size:
        factor = factor @ V.T
    return factor.T @ factor


@compiled
def _relax(Y: np.ndarray, U: np.ndarray, V: np.ndarray) -> None:
    """Move Y past the projection of Y + U, and take it from U."""
    order = len(Y)
    M = np.empty((order, order), dtype=V.dtype)
    for i in range(order):
        for j in range(order):
            M[i, j] = Y[i, j] + U[i, j]
    Z = _projected(M, V)
    for i in range(order):
        for j in range(i, order):
            Y[i, j] += OVER_RELAXATION * (Z[i, j] - Y[i, j])
            U[i, j] -= Y[i, j]


@compiled
def _iterate(
    Y: np.ndarray,
    U: np.ndarray,
    single: np.ndarray,
    double: np.ndarray,
    single_precision: bool,
    rows: Rows,
    multipliers: np.ndarray,
    count: int,
) -> None:
    """U is the rows' combination less the cost. So the last multipliers put the sweeps' start at the relaxed point."""
    order, flat = len(Y), Y.reshape(-1)
    starts, places, values, lower, upper = rows
    steps, inverse_norms = np.empty(len(values)), np.zeros(len(multipliers))
    for r in range(len(multipliers)):
        norm = 0.0
        for e in range(starts[r], starts[r + 1]):
            steps[e] = values[e] if places[e] % (order + 1) == 0 else values[e] / 2
            norm += steps[e] * values[e]
        inverse_norms[r] = 1 / norm if norm > 1e-290 else 0.0
    for _ in range(count):
        if single_precision:
            _relax(Y, U, single)
        else:
            _relax(Y, U, double)
        Y[0, 0] = 1.0
        for _sweep in range(FACE_SWEEPS if double.size else SWEEPS):
            for r in range(len(multipliers)):
                if inverse_norms[r] == 0:
                    continue
                activity = 0.0
                for e in range(starts[r], starts[r + 1]):
                    activity += values[e] * flat[places[e]]
                old = multipliers[r]
                new = max(old + (lower[r] - activity) * inverse_norms[r], 0.0)
                new += min(old + (upper[r] - activity) * inverse_norms[r], 0.0)
                if new != old:
                    multipliers[r] = new
                    for e in range(starts[r], starts[r + 1]):
                        flat[places[e]] += (new - old) * steps[e]
        for i in range(order):
            for j in range(i, order):
                U[i, j] += Y[i, j]
                Y[j, i], U[j, i] = Y[i, j], U[i, j]
