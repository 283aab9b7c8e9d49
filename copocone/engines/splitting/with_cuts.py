"""ADMM for one PSD block whose rows change between runs: min <C, Y> with Y PSD on a face, Y_00 = 1, and the rows.

It alternates between projections on the cone and on the rows (for ADMM, see Boyd, Parikh, Chu, Peleato and Eckstein,
2011). The first is linearised between eigendecompositions, and the second is a few sweeps over the rows, so nothing is
factorised. Both are inexact, and the multipliers are only proposals for the gate. The iterations are compiled and
release the interpreter's lock, so threads can share a tree.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from copocone.engines.splitting import hildreth
from copocone.engines.splitting.hildreth import Rows, SweptRows
from copocone.runtime.compiled import compiled

# Values from 1.5 to 1.8 usually speed ADMM up.
OVER_RELAXATION = 1.6
# The sweeps over the rows in an iteration. On a face they converge more slowly.
SWEEPS = 2
FACE_SWEEPS = 3
# The balance is the norm of the scaled dual over that of the primal. The penalty is chosen to give it.
FIRST_BALANCE = 4.0
MAX_BALANCE = 20.0
# After a run, the balance is corrected by at most this factor, damped by this exponent.
MAX_BALANCE_CHANGE = 4
SMOOTHING = 0.35
# The clock is checked after about this many multiplications.
OPERATIONS_PER_CHECK = 2e8
# A smaller divisor could overflow.
MIN_PENALTY = 1e-200


class Tuning(NamedTuple):
    """The parameters whose best values depend on the kind of problem."""

    #: Every so many iterations decompose. The others cost about a sixth as much, and gain a little less.
    period: int
    #: The balance is corrected towards this ratio of the dual's step to the primal's, and stays above the next value.
    dual_step_ratio: float
    min_balance: float


class Derivative(NamedTuple):
    """The derivative of the projection on the cone. The projection is homogeneous, so this is its linearisation too.

    `vectors` has an eigenvector in each row, by rising eigenvalue d. `weights` has a row for each positive d, with the
    divided differences of max(d, 0). Those between two positive eigenvalues are halved, since they occur twice.
    """

    vectors: np.ndarray
    weights: np.ndarray


class CutSplitting:
    """The state of ADMM. `basis` is orthonormal and spans the face, or is empty if there is no face.

    `value` is a guess of the optimal value, or is not finite if there is none.
    """

    def __init__(
        self, C: np.ndarray, basis: np.ndarray, Y: np.ndarray, value: float, balance: float, tuning: Tuning
    ) -> None:
        self.C = C
        self.Y = Y
        self.balance = balance
        self._tuning = tuning
        self._value = value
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
        if self._corner is None:
            self._corner = S[0, 0] - (self._value if np.isfinite(self._value) else np.vdot(S, Y))
        S[0, 0] = self._corner
        dual_norm = self._norm(S)
        penalty = max(dual_norm / self._norm(Y), MIN_PENALTY) / self.balance if dual_norm else 1.0
        U = -S / penalty
        previous_Y = Y.copy()
        previous_U = U.copy()

        V = self._basis.astype(np.float32 if single_precision else np.float64)
        swept, sequence = hildreth.swept_rows(rows, len(Y))
        scaled_multipliers = multipliers[sequence] / penalty
        derivative = Derivative(V[:0], V[:0])
        exact = np.arange(count) % self._tuning.period == 0
        batch = max(1, int(OPERATIONS_PER_CHECK / len(Y) ** 3))
        for done in range(0, count, batch):
            part = exact[done : done + batch]
            derivative = Derivative(*_iterate(Y, U, V, swept, scaled_multipliers, derivative, part))
            if stop():
                break

        self._corner = -penalty * U[0, 0]
        self._rebalance(self._norm(Y - previous_Y), self._norm(U - previous_U))
        new_multipliers = np.empty(len(sequence))
        new_multipliers[sequence] = scaled_multipliers * penalty
        return new_multipliers

    def _rebalance(self, primal_step: float, dual_step: float) -> None:
        if primal_step > 0 and dual_step > 0:
            ratio = self._tuning.dual_step_ratio * primal_step / dual_step
            change = min(max(ratio, 1 / MAX_BALANCE_CHANGE), MAX_BALANCE_CHANGE) ** SMOOTHING
            self.balance = min(max(self.balance * change, self._tuning.min_balance), MAX_BALANCE)

    def _norm(self, M: np.ndarray) -> float:
        """Return the Frobenius norm of M on the face."""
        V = self._basis
        return float(np.linalg.norm(V.T @ M @ V if V.size else M))


@compiled
def _subtract(M: np.ndarray, rows: Rows, multipliers: np.ndarray) -> None:
    """Subtract multiplier * (row - its active side) from M, for each row."""
    order = len(M)
    triangle = np.zeros(order * order)
    for r in range(len(multipliers)):
        if multipliers[r] != 0:
            M[0, 0] += multipliers[r] * (rows.lower[r] if multipliers[r] > 0 else rows.upper[r])
            for e in range(rows.starts[r], rows.starts[r + 1]):
                triangle[rows.places[e]] += multipliers[r] * rows.values[e] / 2
    for i in range(order):
        for j in range(order):
            M[i, j] -= triangle[i * order + j] + triangle[j * order + i]


@compiled
def _decomposed(M: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, Derivative]:
    """Return half of the PSD matrix on the face that is nearest to M, and the projection's derivative at M."""
    values, columns = np.linalg.eigh(V.T @ M @ V if V.size else M)
    vectors = columns.T @ V.T if V.size else np.ascontiguousarray(columns.T)
    size, order = vectors.shape
    first = size - 1
    while first > 0 and values[first - 1] > 0:
        first -= 1
    factor = np.empty((size - first, order), dtype=M.dtype)
    weights = np.empty((size - first, size), dtype=M.dtype)
    for k in range(size - first):
        value = max(values[first + k], 0.0)
        root = np.sqrt(value / 2)
        for i in range(order):
            factor[k, i] = root * vectors[first + k, i]
        for i in range(first):
            weights[k, i] = value / (value - values[i]) if value > 0 else 0.0
        for i in range(first, size):
            weights[k, i] = 0.5 if value > 0 else 0.0
    return factor.T @ factor, Derivative(vectors, weights)


@compiled
def _linearised(M: np.ndarray, derivative: Derivative) -> np.ndarray:
    """Return the H for which H + H' is the linearised projection of M."""
    vectors, weights = derivative
    positive = vectors[len(vectors) - len(weights) :]
    B = positive @ M @ vectors.T
    for k in range(B.shape[0]):
        for i in range(B.shape[1]):
            B[k, i] *= weights[k, i]
    return positive.T @ (B @ vectors)


@compiled
def _iterate(
    Y: np.ndarray,
    U: np.ndarray,
    V: np.ndarray,
    rows: SweptRows,
    multipliers: np.ndarray,
    derivative: Derivative,
    exact: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Update Y, U and the multipliers in place, and return the fields of the latest derivative.

    There is an iteration for each entry of `exact`, which says whether it decomposes. U is the scaled dual: the rows'
    combination minus the cost. It already holds the last multipliers, so the sweeps continue from those, at the
    over-relaxed point. The projections on the cone are in the precision of V. The loop keeps only upper triangles.
    """
    order = np.uint64(len(Y))
    M = np.empty(Y.shape, dtype=V.dtype)
    for k in range(len(exact)):
        for i in range(order):
            for j in range(i, order):
                M[i, j] = Y[i, j] + U[i, j]
            for j in range(i):
                M[i, j] = M[j, i]
        if exact[k]:
            H, derivative = _decomposed(M, V)
        else:
            H = _linearised(M, derivative)
        for i in range(order):
            for j in range(i, order):
                Y[i, j] += OVER_RELAXATION * (H[i, j] + H[j, i] - Y[i, j])
                U[i, j] -= Y[i, j]
        Y[0, 0] = 1.0
        hildreth.project(Y, rows, multipliers, FACE_SWEEPS if V.size else SWEEPS)
        for i in range(order):
            for j in range(i, order):
                U[i, j] += Y[i, j]
    for i in range(order):
        for j in range(i):
            Y[i, j] = Y[j, i]
            U[i, j] = U[j, i]
    return derivative.vectors, derivative.weights
