"""Safe upper bounds on a standard form: proof that an exactly feasible X lies next to an approximate one.

X is a nonnegative combination of an outer cone's rows, so it is completely positive. What remains is to show that
nearby weights meet the constraints exactly: by an enclosure with bounds on all rounding errors, or else in fractions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import sparse

from copocone.checks.evidence import NOT_SAFE, Bound, Verdict, both
from copocone.checks.right_inverses import sparse_right_inverse
from copocone.checks.safety import SAFE
from copocone.contract.blocks import Layout
from copocone.exact import rational
from copocone.exact.pivoting import Budget, BudgetExhausted, Tableau
from copocone.standard.form import EPS, StandardForm, violation
from copocone.standard.given import READINGS

# A constraint this close to its right-hand side, relative to its terms, is treated as tight.
TIGHT_SLACK = 1e-8
# A residual below this is the rounding of the user's data. Such a point counts, but not as safe.
ROUNDING_RESIDUAL = 1e-14
# Products of fractions that the exact check may spend, about a second's worth.
EXACT_WORK = 3e6
PIVOTING_WORK = 2e4
# An interior-point method leaves tiny weights on every row; these cut-offs, tried in turn, remove them.
NEGLIGIBLE_WEIGHTS = (1e-13, 1e-9, 1e-6)
# To leave a degenerate vertex, this much of <E, X> is spread over unused rows. The bound gets worse by about as much.
SPARE_WEIGHT = 1e-9
PROJECTION_STEPS = 20
# Singular values below this share of the largest are rounding.
PSEUDOINVERSE_CUTOFF = 1e-13
# Past this many products a pseudoinverse takes seconds, so the enclosure stays sparse.
MOST_DENSE_WORK = 4e9
# A row counts as of rank one if the sum of its entries is right up to this relative rounding error.
RANK_ONE_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Upper(Bound):
    """An upper bound `value` on a standard form, from X = sum of weights[k] * rows[k]."""

    rows: sparse.csr_array
    weights: np.ndarray


def safe_upper(form: StandardForm, rows: sparse.csr_array, w: np.ndarray) -> Upper | None:
    """Return the bound from weights on the rows of a polyhedral outer cone, or None if they cannot be made feasible."""
    masses = np.maximum(w, 0) * abs(rows).sum(axis=1)
    found = []
    last_size = -1
    for cutoff in NEGLIGIBLE_WEIGHTS:
        support = np.flatnonzero(masses > cutoff * masses.max(initial=1.0))
        if len(support) == last_size:
            continue
        last_size = len(support)
        upper, _ = _enclose(form, rows[support], w[support])
        if upper is None or not upper.safe:
            upper = _exact(form, rows[support], w[support]) or upper
        if upper is not None:
            found.append(upper)
    if found and not _any_safe(found) and _fits_dense(form, len(w)):
        upper, _ = _enclose(form, *_moved_inside(form, rows, w))
        if upper is not None:
            found.append(upper)
    if not _any_safe(found) and (upper := _exact(form, rows, w, _pivoted)) is not None:
        found.append(upper)
    return min(found, key=lambda upper: (not upper.safe, upper.value), default=None)


def _fits_dense(form: StandardForm, count: int) -> bool:
    return form.m * min(form.m, count) ** 2 <= MOST_DENSE_WORK


def _any_safe(found: list[Upper]) -> bool:
    return any(upper.safe for upper in found)


def _moved_inside(form: StandardForm, rows: sparse.csr_array, w: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Return rows and weights that move a degenerate solution slightly into the interior, where it can be enclosed.

    The steps are Newton's for the projection in entropy, so every weight stays positive.
    """
    spare = np.linspace(0, len(w) - 1, min(len(w), 100 + 10 * form.m)).astype(int)
    used = np.union1d(np.flatnonzero(w > 0), spare)
    rows = rows[used]
    w = np.maximum(w[used], SPARE_WEIGHT / len(used) / abs(rows).sum(axis=1))
    M = (form.A @ rows.T).toarray()
    tight = form.signs * (M @ w - form.b) <= 100 * SPARE_WEIGHT
    for _ in range(PROJECTION_STEPS):
        root = np.sqrt(w)
        step = np.linalg.lstsq(M[tight] * root, (form.b - M @ w)[tight])[0] / root
        w = w * np.exp(step / max(1.0, np.abs(step).max()))
    return rows, w


def safe_upper_with_blocks(form: StandardForm, layout: Layout, w: np.ndarray) -> Upper | None:
    """Return the bound from weights on an outer cone whose blocks must stay PSD while the weights move, or None."""
    upper, radius = _enclose(form, layout.rows, np.maximum(w, 0))
    if upper is not None and upper.safe:
        moved = abs(layout.gram).T @ (radius + 64 * EPS * upper.weights)
        pairs = zip(layout.blocks(layout.gram.T @ upper.weights), layout.blocks(moved), strict=True)
        if all(_stay_definite(Z, error) for (_, Z), (_, error) in pairs):
            return upper
    values = form.A @ layout.matrix(w).ravel()
    least = min(np.linalg.eigvalsh(Z).min() for _, Z in layout.blocks(layout.gram.T @ w))
    error = max(violation(values, form.b, form.signs).max(initial=0.0), -least, -w.min(), 0.0)
    if error > 100 * TIGHT_SLACK or not _may_ignore_residual(form, form.signs * (values - form.b) <= TIGHT_SLACK):
        return None
    return Upper(float(form.C.ravel() @ (layout.rows.T @ w)) + 10 * form.n * error, NOT_SAFE, layout.rows, w)


def _stay_definite(Z: np.ndarray, error: np.ndarray) -> bool:
    """Return whether each matrix of the stack Z stays PSD under any change that is entrywise within `error`."""
    rounding = 8 * Z.shape[1] * EPS * np.linalg.norm(Z, axis=(1, 2))
    return bool((np.linalg.eigvalsh(Z)[:, 0] >= np.linalg.norm(error, axis=(1, 2)) + rounding).all())


def _enclose(form: StandardForm, rows: sparse.csr_array, w: np.ndarray) -> tuple[Upper | None, np.ndarray]:
    """Return the bound from refined weights, or None, and their distance to an exact solution of the tight constraints.

    With G an approximate right inverse of M, the point w + G (MG)^-1 (b - Mw) solves Mw = b exactly.
    """
    M = form.A @ rows.T
    sizes = form.magnitudes @ abs(rows).T
    if is_dense := _fits_dense(form, len(w)):
        M, sizes = M.toarray(), sizes.toarray()
    unit = EPS * (np.diff(rows.indptr).max(initial=0) + len(w) + 8)
    scale = sizes @ w + np.abs(form.b)
    tight = (scale > 0) & (form.signs * (M @ w - form.b) <= TIGHT_SLACK * scale)
    T = M[tight] / scale[tight, None]
    b = form.b[tight] / scale[tight]
    G = w[:, None] * np.linalg.pinv(T * w, rcond=PSEUDOINVERSE_CUTOFF) if is_dense else sparse_right_inverse(T, w)
    for _ in range(2):
        w = w + G @ (b - T @ w)
    if (w < 0).any():
        return None, w
    c = rows @ form.C.ravel()
    c_sizes = abs(rows) @ (np.abs(form.C).ravel() + form.noise / unit)
    value = float(c @ w + unit * (c_sizes @ w))

    errors = unit * sizes[tight] / scale[tight, None]
    identity = np.eye(len(b)) if is_dense else sparse.eye_array(len(b))
    contraction = (np.abs(identity - T @ G) + 2 * errors @ np.abs(G)).sum(axis=1).max(initial=0.0)
    residual = 2 * (np.abs(b - T @ w) + 2 * errors @ w + unit * np.abs(b)).max(initial=0.0)
    radius = np.abs(G).sum(axis=1) * residual
    slacks = form.signs * (M @ w - form.b) - sizes @ (radius + unit * w) - unit * np.abs(form.b)
    stays_feasible = (radius <= w).all() and (slacks[~tight] >= 0).all()
    if contraction < 0.5 and stays_feasible:
        drift = residual * np.abs(c @ G).sum() + unit * (c_sizes @ radius)
        return Upper(value + float(drift), SAFE, rows, w), radius
    if (violation(M @ w, form.b, form.signs) <= ROUNDING_RESIDUAL * scale).all() and _may_ignore_residual(form, tight):
        # Without an interior, a residual moves the optimum by about its square root.
        return Upper(value + math.sqrt(ROUNDING_RESIDUAL) * float(c_sizes @ w), NOT_SAFE, rows, w), radius
    return None, radius


def _may_ignore_residual(form: StandardForm, tight: np.ndarray) -> bool:
    """Return whether a residual of rounding size may be ignored: each tight row looks computed or has few digits.

    In exact rows with many digits, such a residual may be the difference between feasible and infeasible.
    """
    return bool(form.given.rounded(np.flatnonzero(tight & ~form.given.modest)).all())


def _on_basis(M: np.ndarray, b: np.ndarray, signs: np.ndarray, w: np.ndarray) -> np.ndarray | None:
    """Return exactly feasible weights next to w, or None."""
    return rational.feasible_weights(M[:-1], b, signs, w)


def _pivoted(M: np.ndarray, b: np.ndarray, signs: np.ndarray, w: np.ndarray) -> np.ndarray | None:
    """Return the best weights by the exact simplex method, or None. It serves where a solver's basis is infeasible."""
    vectors = [dict(enumerate(row)) for row in M]
    nonnegative = [(fmpq(0), None)] * len(w)
    ranges = [(None if sign < 0 else side, None if sign > 0 else side) for side, sign in zip(b, signs, strict=True)]
    with suppress(BudgetExhausted):
        tableau = Tableau(vectors, [*ranges, (None, None)], nonnegative, Budget(PIVOTING_WORK))
        if tableau.contradiction() is None:
            tableau.greatest(len(w) + len(b), -1)
            return np.array(tableau.point, dtype=object)
    return None


def _exact(
    form: StandardForm, rows: sparse.csr_array, w: np.ndarray, solve: Callable[..., np.ndarray | None] = _on_basis
) -> Upper | None:
    """Return the bound from weights found in fractions, or None. The last row of the matrix for `solve` is the cost."""
    touched = np.unique(rows.indices)
    used = np.flatnonzero((np.diff(form.A[:, touched].indptr) > 0) | (form.b != 0))
    if not len(w) or (len(used) + 1) * len(w) * (len(touched) + 10 * len(w)) > EXACT_WORK:
        return None
    right = rational.exactly(rows[:, touched].toarray().T)
    costs = rational.exactly(form.C.ravel()[touched])
    for reading in READINGS:
        left = np.vstack([form.given.entries(form.A, used, touched, reading), costs])
        M = np.array((fmpq_mat(left.tolist()) * fmpq_mat(right.tolist())).tolist(), dtype=object)
        b = form.given.sides(form.b, used, reading)
        if (weights := solve(M, b, form.signs[used], w)) is not None:
            w = rational.approximately(weights)
            data_error = float((abs(rows) @ (4 * EPS * np.abs(form.C).ravel() + form.noise)) @ w)
            return Upper(rational.nearest(M[-1] @ weights) + data_error, SAFE, rows[w > 0], w[w > 0])
    return None


def factor_of(rows: sparse.csr_array, w: np.ndarray, n: int) -> np.ndarray | None:
    """Return B >= 0 with BB' = sum of w[k] * rows[k], if each row is the outer product of a point with itself."""
    points = points_of(rows, n)
    return None if points is None else points.T * np.sqrt(np.maximum(w, 0))


def points_of(rows: sparse.csr_array, n: int) -> np.ndarray | None:
    """Return the d >= 0 with row = dd' for each row, or None if some row has none."""
    diagonals = rows[:, np.arange(n) * (n + 1)].toarray()
    if (diagonals < 0).any():
        return None
    points = np.sqrt(diagonals)
    # A copositive-valid row is PSD, so it has rank one exactly if its entries sum to this.
    is_rank_one = np.allclose(rows.sum(axis=1), points.sum(axis=1) ** 2, rtol=RANK_ONE_TOLERANCE, atol=0)
    return points if is_rank_one else None


def unboundedness(point: Upper | None, direction: Upper | None) -> Verdict | None:
    """Return the verdict "unbounded", given a feasible X and a feasible direction of negative cost."""
    if point is None or direction is None or not direction.value < 0:
        return None
    return Verdict("unbounded", both(point.safe, direction.safe))
