"""ADMM for one PSD block whose rows change between runs: min <C, Y> with Y PSD on a face, Y_00 = 1, and the rows.

It alternates between projections on the cone and on the rows (for ADMM, see Boyd, Parikh, Chu, Peleato and Eckstein,
2011). The second is a few sweeps of coordinate ascent on the rows' multipliers (Hildreth, 1957), so nothing is
factorised. It is inexact, and the multipliers are only proposals for the gate. The iterations are compiled and release
the interpreter's lock, so threads can share a tree.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from copocone.runtime.compiled import compiled

# Values from 1.5 to 1.8 usually speed ADMM up.
OVER_RELAXATION = 1.6
# The sweeps over the rows in an iteration. On a face they converge more slowly.
SWEEPS = 2
FACE_SWEEPS = 3
# The balance is the norm of the scaled dual over that of the primal. The penalty is chosen to give it.
FIRST_BALANCE = 4.0
BALANCE_RANGE = (0.1, 20.0)
# After a run, the balance is corrected towards this ratio of the dual's step to the primal's. The correction is limited
# to this factor, and then damped by this exponent.
DUAL_STEP_RATIO = 0.6
MAX_BALANCE_CHANGE = 4
SMOOTHING = 0.35
# The clock is checked after about this many multiplications.
OPERATIONS_PER_CHECK = 2e8
# Smaller divisors than these could overflow. A row with a smaller squared norm is skipped.
MIN_PENALTY = 1e-200
MIN_SQUARED_NORM = 1e-290


class Rows(NamedTuple):
    """lower <= values @ Y.flat[places] <= upper for each row, on the upper triangle and without Y_00."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class CutSplitting:
    """The state of ADMM. `basis` is orthonormal and spans the face, or is empty if there is no face."""

    def __init__(self, C: np.ndarray, basis: np.ndarray, Y: np.ndarray, balance: float) -> None:
        self.C = C
        self.Y = Y
        self.balance = balance
        #: The entry (0, 0) of the dual matrix at the end of the last run.
        self._corner: float | None = None
        self._basis = np.ascontiguousarray(basis)

    def dual(self, rows: Rows, multipliers: np.ndarray) -> np.ndarray:
        """Return the Lagrangian as a matrix."""
        M = self.C.copy()
        _subtract(M, rows, multipliers)
        return M

    def run(
        self, rows: Rows, multipliers: np.ndarray, count: int, single_precision: bool, stop: Callable[[], bool]
    ) -> np.ndarray:
        """Iterate `count` times or until `stop`, starting from these multipliers, and return the new ones."""
        S = self.dual(rows, multipliers)
        Y = self.Y
        V = self._basis
        S[0, 0] = S[0, 0] - np.vdot(S, Y) if self._corner is None else self._corner
        penalty = max(self._norm(S) / self._norm(Y), MIN_PENALTY) / self.balance if self._norm(S) else 1.0
        U = -S / penalty
        scaled_multipliers = multipliers / penalty
        previous_Y = Y.copy()
        previous_U = U.copy()
        batch = max(1, int(OPERATIONS_PER_CHECK / len(Y) ** 3))
        for done in range(0, count, batch):
            _iterate(
                Y, U, V.astype(np.float32), V, single_precision, rows, scaled_multipliers, min(batch, count - done)
            )
            if stop():
                break
        self._corner = -penalty * U[0, 0]
        primal_step = self._norm(Y - previous_Y)
        dual_step = self._norm(U - previous_U)
        if primal_step > 0 and dual_step > 0:
            change = (
                np.clip(DUAL_STEP_RATIO * primal_step / dual_step, 1 / MAX_BALANCE_CHANGE, MAX_BALANCE_CHANGE)
                ** SMOOTHING
            )
            self.balance = float(np.clip(self.balance * change, *BALANCE_RANGE))
        return scaled_multipliers * penalty

    def _norm(self, M: np.ndarray) -> float:
        """Return the Frobenius norm of M on the face."""
        V = self._basis
        return float(np.linalg.norm(V.T @ M @ V if V.size else M))


@compiled
def _subtract(M: np.ndarray, rows: Rows, multipliers: np.ndarray) -> None:
    """Subtract multiplier * (row - its active side) from M, for each row."""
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
    """Return the nearest PSD matrix on the face. An empty V is no face."""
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
def _cone_step(Y: np.ndarray, U: np.ndarray, V: np.ndarray) -> None:
    """Move Y towards the projection of Y + U, with over-relaxation, and subtract it from U. Upper triangles only."""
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
    single_basis: np.ndarray,
    double_basis: np.ndarray,
    single_precision: bool,
    rows: Rows,
    multipliers: np.ndarray,
    count: int,
) -> None:
    """Update Y, U and the multipliers in place.

    U is the scaled dual: the rows' combination minus the cost. It already holds the last multipliers, so the sweeps
    continue from those, at the over-relaxed point.
    """
    order = len(Y)
    flat = Y.reshape(-1)
    starts, places, values, lower, upper = rows
    steps = np.empty(len(values))
    inverse_norms = np.zeros(len(multipliers))
    for r in range(len(multipliers)):
        norm = 0.0
        for e in range(starts[r], starts[r + 1]):
            steps[e] = values[e] if places[e] % (order + 1) == 0 else values[e] / 2
            norm += steps[e] * values[e]
        inverse_norms[r] = 1 / norm if norm > MIN_SQUARED_NORM else 0.0
    for _ in range(count):
        if single_precision:
            _cone_step(Y, U, single_basis)
        else:
            _cone_step(Y, U, double_basis)
        Y[0, 0] = 1.0
        for _sweep in range(FACE_SWEEPS if double_basis.size else SWEEPS):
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
                Y[j, i] = Y[i, j]
                U[j, i] = U[i, j]
