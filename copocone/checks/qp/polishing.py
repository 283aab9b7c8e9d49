"""Newton's method on the tight rows of a point, which prepares it for a proof of feasibility.

It moves the point strictly inside each tight inequality that has an inside, so that only the others need an exact
solution. Nothing here is trusted: `quadratic_points` checks what comes of it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from copocone.checks.qp.linear_points import LEAST_SCALE, zero_in_pair
from copocone.standard.quadratic_program import QuadraticProgram

# A row is tight if its slack is at most this share of its terms.
TIGHT = 1e-8
# In a row's terms, a variable near zero counts with this share of its scale in rough tests.
ROUGH_FLOOR = 1e-2
# A large unit may come from a loose bound alone, so it counts only up to this share of the largest coordinate.
LEAST_RELATIVE_SCALE = 1e-4
# Scaled gradients count as dependent below this relative size.
JACOBIAN_RANK_TOLERANCE = 1e-8
# From close by, this many steps of Newton's method reach full precision.
POLISHING_STEPS = 4
# After a step this small beside the scales, what is left is below rounding.
CONVERGED = 1e-10
# A variable within this share of its scale of a bound is put on it, and one within NOISE of zero is made zero.
SNAP = 1e-9
NOISE = 1e-15
# To make room, a variable leaves its bound only where slack in the rows, which is this many times cheaper, will not do.
RELEASE_COST = 1e3
# In units of the margin: a shortfall or a move this small is none, and one this long is too far.
NEGLIGIBLE_SHORTFALL = 0.05
LONGEST_MOVE = 1e5
# Independent parts of a Jacobian are factorised apart, in blocks of about this many rows.
BLOCK_ROWS = 100


def blocks(J: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and the columns of diagonal blocks that hold every row of J and all its nonzeros."""
    m, n = J.shape
    if m <= BLOCK_ROWS:
        yield np.arange(m), np.arange(n)
        return
    i, j = np.nonzero(J)
    count, labels = connected_components(
        sparse.coo_array((np.ones(len(i)), (i, m + j)), (m + n, m + n)), directed=False
    )
    block = (np.cumsum(np.bincount(labels[:m], minlength=count)) // BLOCK_ROWS)[labels]
    for k in np.unique(block[:m]):
        yield np.flatnonzero(block[:m] == k), np.flatnonzero((block[m:] == k) & J.any(axis=0))


def move_scales(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return the size against which each variable's moves are measured. It is 0 for an integer variable."""
    typical = np.minimum(program.units, max(1, LEAST_RELATIVE_SCALE * np.abs(x).max()))
    return np.maximum(np.abs(x), np.minimum(program.ub - program.lb, typical)) * ~program.integer


def polished(
    program: QuadraticProgram, x: np.ndarray, margin: float, snap: float = SNAP
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the polished x, the mask of the variables that may move, and that of the rows that stay at a side.

    The other tight rows get a slack of `margin` times their terms. A variable within `snap` of a bound is put there. A
    negative `snap` moves it that far inside instead.
    """
    rows = program.all_rows
    scales = move_scales(program, x)
    lb, ub = program.lb, program.ub
    fixed = program.integer | zero_in_pair(program, x) | (lb == ub)
    if snap > 0:
        snapped = np.where(x - lb <= snap * scales, lb, np.where(ub - x <= snap * scales, ub, x))
    else:
        snapped = np.clip(x, lb - snap * scales, ub + snap * scales)
    x = np.where(fixed, x, snapped)
    free = ~fixed & (lb < x) & (x < ub)

    activities = rows.at(x)
    sizes = np.maximum(rows.sizes(np.abs(x) + ROUGH_FLOOR * scales), LEAST_SCALE)
    nearer_lower = activities - rows.lower <= rows.upper - activities
    tight = np.minimum(activities - rows.lower, rows.upper - activities) <= TIGHT * sizes
    targets = np.where(nearer_lower, rows.lower, rows.upper)[tight]
    pinned = tight.copy()
    inward = (np.where(nearer_lower, 1.0, -1.0) * (rows.lower < rows.upper))[tight]
    if margin and inward.any():
        J = rows.slopes(x, tight, ~fixed) * scales[~fixed] / sizes[tight, None]
        at_bound = ~fixed & ~free
        away = np.where(x <= lb, 1.0, -1.0)[at_bound]
        offsets = (activities[tight] - targets) / sizes[tight] / margin
        slacks, moves = _room(J[:, free[~fixed]], J[:, at_bound[~fixed]] * away, inward, offsets)
        targets += margin * sizes[tight] * inward * slacks
        x[at_bound] += margin * scales[at_bound] * away * moves
        pinned[tight] = slacks == 0
    if tight.any() and free.any():
        for _ in range(POLISHING_STEPS):
            J = rows.slopes(x, tight, free) * scales[free] / sizes[tight, None]
            residuals = (rows.at(x)[tight] - targets) / sizes[tight]
            step = np.zeros(J.shape[1])
            for i, j in blocks(J):
                if len(j):
                    step[j] = linalg.lstsq(
                        J[np.ix_(i, j)], residuals[i], JACOBIAN_RANK_TOLERANCE, lapack_driver="gelsy"
                    )[0]
            x[free] -= scales[free] * step.clip(-1, 1)
            if np.abs(step).max() <= CONVERGED:
                break
    x = np.clip(np.where(free & (np.abs(x) <= NOISE * scales), 0, x), lb, ub)
    return x, ~fixed & (lb < x) & (x < ub), pinned


def _dependences(J: np.ndarray) -> np.ndarray:
    """Return orthonormal rows y that span the solutions of yJ = 0."""
    parts = []
    for i, j in blocks(J):
        basis = linalg.null_space(J[np.ix_(i, j)].T, JACOBIAN_RANK_TOLERANCE).T if len(j) else np.eye(len(i))
        parts.append(np.zeros((len(basis), len(J))))
        parts[-1][:, i] = basis
    return np.vstack(parts)


def _room(
    free: np.ndarray, bounded: np.ndarray, inward: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return slacks s >= 0 and moves v >= 0 for which offsets + free @ u + bounded @ v = inward * s has a solution u.

    A slack is at least 1, except for an equation and for an inequality that the others hold at its side. Those show in
    the residual of a nonnegative least-squares problem, which is a vector of Farkas multipliers.
    """
    wanted = inward != 0
    dependences = _dependences(free)
    none = np.zeros(bounded.shape[1])
    if not len(dependences):
        return 1.0 * wanted, none
    releases = dependences @ bounded
    while wanted.any():
        M = np.hstack([-(dependences * inward)[:, wanted], releases])
        useful = np.linalg.norm(M, axis=0) >= JACOBIAN_RANK_TOLERANCE
        M[:, wanted.sum() :] /= RELEASE_COST
        b = dependences @ (inward * wanted - offsets)
        solution = np.zeros(len(useful))
        if useful.any():
            # The ridge keeps the solution short.
            ridge = np.eye(useful.sum()) / LONGEST_MOVE / RELEASE_COST
            try:
                solution[useful] = scipy.optimize.nnls(
                    np.vstack([M[:, useful], ridge]), np.append(b, np.zeros(len(ridge)))
                )[0]
            except RuntimeError:
                break
        shortfalls = inward * (dependences.T @ (b - M @ solution))
        is_held = wanted & (shortfalls > NEGLIGIBLE_SHORTFALL)
        if not is_held.any():
            slacks = np.zeros(len(wanted))
            slacks[wanted] = 1 + solution[: wanted.sum()]
            moves = solution[wanted.sum() :] / RELEASE_COST
            return slacks, np.where(moves > NEGLIGIBLE_SHORTFALL, moves, 0)
        wanted &= ~is_held
    return np.zeros(len(wanted)), none
