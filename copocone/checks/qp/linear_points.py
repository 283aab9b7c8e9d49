"""The gate for points of a program with linear constraints.

A point in floats rarely meets its tight rows exactly. So it counts as safe only with a proof that an exactly feasible
point lies next to it: an enclosure from an approximate inverse of those rows, or else a solution in fractions. Its
value is the worst over that neighbourhood.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from flint import fmpq
from scipy import sparse
from scipy.sparse.linalg import lsqr

from copocone.checks.evidence import NOT_SAFE, Checked, outward
from copocone.checks.right_inverses import MANY_ROWS, least_right_inverse, sparse_right_inverse
from copocone.checks.safety import SAFE
from copocone.checks.upper import PSEUDOINVERSE_CUTOFF
from copocone.exact.box import Constraints, Range
from copocone.exact.elimination import basic_solution
from copocone.exact.pivoting import ZERO, Budget, BudgetExhausted, Tableau, clipped
from copocone.exact.rational import (
    approximately,
    directed,
    exactly,
    intended,
    solve_near,
    tidy,
)
from copocone.runtime.sparse_rows import largest_in_rows, reduce_rows, scale_rows
from copocone.standard.form import EPS, EXACT_SUMS
from copocone.standard.quadratic_program import QuadraticProgram

# The exact search for a point looks this far from the proposed one, relatively, with this much work.
SEARCH_RADIUS = 1e-9
POINT_WORK = 3e5
# It gets this much more for each nonzero of the rows.
WORK_PER_NONZERO = 10
# Sparse rows are not made into a dense matrix with more entries than this.
MOST_DENSE_ENTRIES = 1e6
# The multipliers of such rows are estimated by this many iterations.
MULTIPLIER_ITERATIONS = 500
# Rows are treated as a dense matrix if more than this share of their entries is not zero.
DENSE_SHARE = 0.1
# A value is computed again in fractions if its allowance for rounding is above this share of it.
LARGEST_LOSS = 1e-8
# A row is tight if its slack is at most this multiple of its rounding error.
TIGHT_MULTIPLE = 100
# A row of integer variables is allowed its rounding error only if that is below this share of its least coefficient.
HARMLESS_ROUNDING = 1e-6
# A row's scale is at least this, so that a row of zeros can be divided by it.
LEAST_SCALE = 1e-300


def proved(program: QuadraticProgram, x: np.ndarray) -> Checked | None:
    """Return a point next to x with its value, or None.

    It is not safe if it meets rows that look computed only up to rounding, or if the exact search runs out of budget.
    """
    if not program.is_nearly_feasible(x):
        return None
    found = _proved_in_floats(program, x)
    if found is None or not found.safe or program.objective_magnitudes.nnz > POINT_WORK:
        return found
    cost = program.cost(found.vector)
    if program.sign * found.value - cost <= LARGEST_LOSS * abs(cost):
        return found
    # The terms cancel, so that the allowance for rounding is large beside the value.
    with suppress(BudgetExhausted):
        if (point := exact_point(program, found.vector, Budget(POINT_WORK))) is not None:
            exact_cost = directed(program.objective.at(list(point)), up=True)
            if exact_cost < program.sign * found.value:
                return Checked(program.sign * exact_cost + 0.0, SAFE, approximately(point) + 0.0, proof=point)
    return found


def _proved_in_floats(program: QuadraticProgram, x: np.ndarray) -> Checked | None:
    """Return a point next to the nearly feasible x, with a value that is computed in floats, or None."""
    free = _free(program, x)
    tight = _tight(program, x)
    if not tight.any():
        return Checked(_value(program, x, 0 * x), SAFE, x)
    # No free variable occurs in a rigid row, so x itself must meet it.
    rigid = tight & (program.magnitudes @ free == 0)
    if _meets(program, x, rigid) and (radius := _enclosure(program, x, free, tight & ~rigid)) is not None:
        return Checked(_value(program, x, radius), SAFE, x)
    try:
        if (point := exact_point(program, x, Budget(POINT_WORK + WORK_PER_NONZERO * program.A.nnz))) is not None:
            x = approximately(point) + 0.0
            return Checked(_value(program, x, 0 * x), SAFE, x)
        doubtful = program.rounded_rows[tight].any()
    except BudgetExhausted:
        doubtful = True
    if not doubtful or not _meets(program, x, tight & _rows_without_tolerance(program, x)):
        return None
    return Checked(_value(program, x, 0 * x, _cost_of_rounding(program, x, free, tight)), NOT_SAFE, x)


def _rows_without_tolerance(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that must hold exactly: those of integers alone, except for computed equations."""
    smallest = reduce_rows(np.minimum, program.magnitudes.data, program.A)
    computed = program.rounded_rows & (program.row_lower == program.row_upper)
    all_integer = program.magnitudes @ ~program.integer == 0
    tolerated = computed & (program.tolerances(x) < HARMLESS_ROUNDING * smallest)
    return all_integer & ~tolerated


def zero_in_pair(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return the mask of the variables that are zero and belong to a complementarity pair."""
    return np.isin(np.arange(program.n), program.pairs) & (x == 0)


def _search_radii(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return how far each coordinate of a proved point may be from x."""
    return SEARCH_RADIUS * (np.abs(x) + np.abs(x / program.units).max() * program.units)


def _free(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return the mask of the variables that may move a little either way."""
    return ~program.integer & (program.lb < x) & (x < program.ub) & ~zero_in_pair(program, x)


def _slacks(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    values = program.A @ x
    return np.minimum(values - program.row_lower, program.row_upper - values)


def _tight(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    return _slacks(program, x) <= TIGHT_MULTIPLE * program.tolerances(x)


def _nearer_sides(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    values = program.A @ x
    return np.where(values - program.row_lower <= program.row_upper - values, program.row_lower, program.row_upper)


def _meets(program: QuadraticProgram, x: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether x itself meets these rows exactly."""
    return not rows.any() or _meets_rows(program.constraints, list(exactly(x, intended)), np.flatnonzero(rows).tolist())


def _meets_rows(constraints: Constraints, point: Sequence[fmpq], rows: Sequence[int]) -> bool:
    values = (sum((a * point[j] for j, a in constraints.rows[i].items()), ZERO) for i in rows)
    return all(_inside(value, constraints.row_ranges[i]) for i, value in zip(rows, values, strict=True))


def _inside(value: fmpq, bounds: Range) -> bool:
    return clipped(value, bounds) == value


def _enclosure(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, tight: np.ndarray) -> np.ndarray | None:
    """Return a radius around x within which some feasible point meets the tight rows exactly, or None.

    With G an approximate right inverse of T, the point x + G (TG)^-1 (b - Tx) solves Tx = b.
    """
    if not tight.any():
        return 0 * x
    if tight.sum() > free.sum():
        return None
    units = program.units[free]
    tolerances = program.tolerances(x)
    T = sparse.csr_array(program.A[tight][:, free] * units)
    lengths = largest_in_rows(T)
    T.data /= np.repeat(lengths, np.diff(T.indptr))
    if (G := _right_inverse(T, np.minimum(x - program.lb, program.ub - x)[free] / units)) is None:
        return None
    spans = abs(G).sum(axis=1)
    # Only the sums of the rows of |I - TG| matter, each with the rounding of its products.
    defects = abs(sparse.eye_array(len(lengths)) - T @ G).sum(axis=1) + (len(spans) + 4) * EPS * (abs(T) @ spans)
    residuals = np.abs(program.A @ x - _nearer_sides(program, x)) + 2 * tolerances
    radius = np.zeros(program.n)
    # If |I - TG| < 1/2, then |(TG)^-1| < 2 in the maximum norm. The rest of the factor covers this line's rounding.
    radius[free] = 2.01 * units * spans * (residuals[tight] / lengths).max()
    inside = (radius + 4 * EPS * np.abs(x) < np.minimum(x - program.lb, program.ub - x))[free].all()
    moved = program.magnitudes @ radius
    others_hold = (tight | (moved == 0) | (_slacks(program, x) >= 2 * (moved + tolerances))).all()
    small = (radius <= _search_radii(program, x)).all()
    is_contraction = defects.max() < 0.5
    stays_feasible = inside and others_hold
    return radius if is_contraction and stays_feasible and small else None


def _right_inverse(T: sparse.csr_array, room: np.ndarray) -> np.ndarray | sparse.csr_array | None:
    """Return an approximate right inverse, or None. A sparse one prefers to move the variables that have `room`."""
    is_sparse = T.shape[0] >= MANY_ROWS and T.nnz <= DENSE_SHARE * T.shape[0] * T.shape[1]
    if is_sparse and (G := sparse_right_inverse(T, np.minimum(room, 1))).nnz:
        return G
    if is_sparse and T.shape[0] * T.shape[1] > MOST_DENSE_ENTRIES:
        return None
    return least_right_inverse(T.toarray(), PSEUDOINVERSE_CUTOFF)


def exact_point(program: QuadraticProgram, x: np.ndarray, budget: Budget) -> np.ndarray | None:
    """Return a feasible point in fractions next to x, with the same integers and the same zeros in pairs, or None.

    It tries x as simple fractions, then a solution of the tight rows, and then the simplex method.
    """
    constraints = program.constraints
    free = _free(program, x)
    tight = _tight(program, x)
    point = np.where(free, tidy(x), exactly(x, intended))
    radii = _search_radii(program, x)
    radii[program.integer | zero_in_pair(program, x)] = 0
    near: list[Range] = [
        (clipped(value - radius, bounds), clipped(value + radius, bounds))
        for value, radius, bounds in zip(point, exactly(radii), constraints.ranges, strict=True)
    ]

    def holds(point: np.ndarray) -> bool:
        return all(map(_inside, point, near)) and _meets_rows(constraints, list(point), range(len(tight)))

    if holds(point):
        return point
    # The dense solution is the quicker one, but the simplex method can use sparsity.
    work = tight.sum() ** 2 * free.sum() / 10
    is_dense = program.A.nnz > DENSE_SHARE * len(tight) * program.n
    is_large = tight.sum() * program.n > MOST_DENSE_ENTRIES and not is_dense
    if is_large:
        if (solved := _on_tight_rows(program, x, budget)) is not None and holds(solved):
            return solved
    elif work <= POINT_WORK or is_dense or budget.left == math.inf:
        budget.spend(work)
        A = exactly(program.A[tight].toarray(), intended)
        rest = exactly(_nearer_sides(program, x)[tight], intended) - A[:, ~free] @ point[~free]
        if free.any() and (moved := solve_near(A[:, free], list(rest), list(point[free]))) is not None:
            solved = point.copy()
            solved[free] = moved
            if holds(solved):
                return solved
    tableau = Tableau(constraints.rows, constraints.row_ranges, near, budget, list(point))
    return np.array(tableau.point, dtype=object) if tableau.contradiction() is None else None


def _on_tight_rows(program: QuadraticProgram, x: np.ndarray, budget: Budget) -> np.ndarray | None:
    """Return x in fractions, with some free variables moved so that the tight rows are at their sides, or None."""
    point = exactly(x, intended)
    free = _free(program, x).tolist()
    tight = _tight(program, x)
    rows = [program.constraints.rows[i] for i in np.flatnonzero(tight)]
    sides = exactly(_nearer_sides(program, x)[tight], intended)
    rest = [side - sum((a * point[j] for j, a in row.items()), ZERO) for row, side in zip(rows, sides, strict=True)]
    moves = basic_solution([{j: a for j, a in row.items() if free[j]} for row in rows], rest, budget)
    if moves is None:
        return None
    for j, move in moves.items():
        point[j] += move
    return point


def _value(program: QuadraticProgram, x: np.ndarray, radius: np.ndarray, error: float = 0.0) -> float:
    """Return the worst value of the objective within a radius of x, made worse by `error` and by rounding."""
    terms = program.terms(x)
    is_exact = program.has_quarter_integer_objective and terms < EXACT_SUMS and not (x % 1).any()
    if not is_exact:
        error += 4 * (program.n + 2) * EPS * terms
    if radius.any():
        magnitudes = program.objective_magnitudes
        rounding = 4 * (program.n + 2) * EPS * (2 * magnitudes @ np.abs(x) + np.abs(program.c))
        slopes = np.abs(2 * (program.Q @ x) + program.c) + rounding
        error += 1.01 * float((slopes + magnitudes @ radius) @ radius)
    return outward(program.sign * program.cost(x), error, program.maximise)


def _cost_of_rounding(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, tight: np.ndarray) -> float:
    """Return an estimate of the objective's error: each tight row's rounding error times its multiplier."""
    slopes = (2 * program.Q @ x + program.c) * program.units
    rows = program.balanced.A[tight][:, free]
    lengths = np.maximum(largest_in_rows(rows), LEAST_SCALE)
    columns = scale_rows(1 / lengths, rows).T
    if math.prod(rows.shape) > MOST_DENSE_ENTRIES:
        multipliers = lsqr(columns, slopes[free], iter_lim=MULTIPLIER_ITERATIONS)[0] / lengths
    else:
        multipliers = np.linalg.lstsq(columns.toarray(), slopes[free], rcond=PSEUDOINVERSE_CUTOFF)[0] / lengths
    return 4 * float(np.abs(multipliers) @ program.tolerances(x)[tight]) + 100 * EPS * program.terms(x)
