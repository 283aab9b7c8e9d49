"""Bound tightening at a node: propagation of single rows and pairs, and reduced-cost tightening.

Propagation bounds a variable by the slack that the least activity of a row's other terms leaves it (Savelsbergh,
1994, for linear rows). Reduced-cost tightening keeps only the points at which the Lagrangian is below the cutoff.
Each new bound is relaxed by more than its rounding error, and is recorded as a step that the verifier replays.
"""

from __future__ import annotations

import numpy as np

from copocone.checks.qp.boxes import Lagrangian, safe_ranges, safe_value
from copocone.qp.parabolas import allowed_range, parabola_minimum
from copocone.runtime.compiled import compiled
from copocone.standard.form import EPS
from copocone.tree.problem_data import ProblemData, Terms
from copocone.tree.subproblem import Subproblem

#: The kinds of step. A step is a row (kind, row, sign, variable, upper, value). The last three prove infeasibility.
BY_ROW, BY_QUADRATIC_ROW, BY_PAIR, ROW_VIOLATED, QUADRATIC_ROW_VIOLATED, CROSSED = range(6)
# A row is relaxed by this share of its terms. That covers rounding errors, both here and in the data.
FEASIBILITY_TOLERANCE = 1e-11
# A continuous variable's bound moves only by at least this share of its domain.
MIN_GAIN = 0.05
MAX_PASSES = 12
# Reduced-cost tightening must remove this share of the average domain, and this many domains in total.
MIN_AVERAGE_GAIN = 0.15
MIN_TOTAL_GAIN = 0.4
# The increases of the shift that it tries, in units of the gap per coordinate.
SHIFTS = (0.0, 0.03, 0.3, 3.0)
# Its shift exceeds the least one by this share of the Lagrangian's size, so that the ellipsoid is well conditioned.
MIN_EXTRA_SHIFT = 1e-8


def propagate(data: ProblemData, lb: np.ndarray, ub: np.ndarray, cutoff: float) -> np.ndarray:
    """Tighten lb and ub in place, and return the steps. If the node is infeasible, the last step says so."""
    program = data.program
    quadratic_rows = data.quadratic_rows
    if len(quadratic_rows.upper):
        quadratic_rows = quadratic_rows._replace(upper=np.append(quadratic_rows.upper[:-1], cutoff))
    # The linear rows use only `first`, which holds their columns.
    starts = program.A.indptr.astype(np.int64)
    columns = program.A.indices.astype(np.int64)
    rows = Terms(starts, columns, columns, program.A.data + 0.0, program.row_lower + 0.0, program.row_upper + 0.0)
    steps = np.empty((4 * MAX_PASSES * program.n + 8, 6))
    count = _propagate(rows, quadratic_rows, program.pairs, program.integer, lb, ub, steps)
    return steps[:count].copy()


def is_empty(steps: np.ndarray) -> bool:
    """Return whether the steps prove the node infeasible."""
    return bool(len(steps)) and steps[-1, 0] >= ROW_VIOLATED


@compiled
def _propagate(
    rows: Terms,
    quadratic_rows: Terms,
    pairs: np.ndarray,
    integer: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    steps: np.ndarray,
) -> int:
    """Propagate until nothing changes, for at most `MAX_PASSES` passes. Return the number of steps."""
    count = 0
    for _ in range(MAX_PASSES):
        before = count
        for j in range(len(lb)):
            if lb[j] > ub[j]:
                return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for k in range(len(pairs)):
            for side in range(2):
                i, j = pairs[k, side], pairs[k, 1 - side]
                must_become_zero = (lb[i] > 0 or ub[i] < 0) and (lb[j] != 0 or ub[j] != 0)
                if must_become_zero and count + 2 < len(steps):
                    count = _record(steps, count, BY_PAIR, k, 0.0, j, False, 0.0)
                    lb[j] = max(lb[j], 0.0)
                    ub[j] = min(ub[j], 0.0)
                    if lb[j] > ub[j]:
                        return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for r in range(len(rows.lower) + len(quadratic_rows.lower)):
            for sign in (-1.0, 1.0):
                if r < len(rows.lower):
                    count = _by_row(rows, r, sign, integer, lb, ub, steps, count)
                else:
                    count = _by_quadratic_row(quadratic_rows, r - len(rows.lower), sign, integer, lb, ub, steps, count)
                if count and steps[count - 1, 0] >= ROW_VIOLATED:
                    return count
        if count == before:
            break
    return count


@compiled
def _record(steps: np.ndarray, count: int, kind: int, row: int, sign: float, j: int, upper: bool, value: float) -> int:
    """Append a step, and return the new number of steps."""
    step = steps[count]
    step[0] = kind
    step[1] = row
    step[2] = sign
    step[3] = j
    step[4] = upper
    step[5] = value
    return count + 1


@compiled
def _tighten(j: int, upper: bool, value: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> bool:
    """Move the upper or lower bound of x_j to `value` if that gains enough, and return whether it has moved."""
    if integer[j]:
        value = np.floor(value) if upper else np.ceil(value)
        required_gain = 0.5
    else:
        value = min(max(value, lb[j]), ub[j])
        required_gain = MIN_GAIN * (ub[j] - lb[j])
    gain = ub[j] - value if upper else value - lb[j]
    if not gain > required_gain:
        return False
    if upper:
        ub[j] = value
    else:
        lb[j] = value
    return True


@compiled
def _by_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    """Propagate the right-hand side (sign 1) or left-hand side (-1) of a linear row. Return the number of steps."""
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    size = abs(slack)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a = sign * rows.values[e]
        j = rows.first[e]
        least = a * (lb[j] if a > 0 else ub[j])
        slack = slack - least
        size = size + abs(least)
    slack += FEASIBILITY_TOLERANCE * size
    if slack < 0:
        return _record(steps, count, ROW_VIOLATED, r, sign, 0, False, 0.0)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a = sign * rows.values[e]
        j = rows.first[e]
        value = (lb[j] if a > 0 else ub[j]) + slack / a
        if count + 2 < len(steps) and _tighten(j, a > 0, value, integer, lb, ub):
            count = _record(steps, count, BY_ROW, r, sign, j, a > 0, ub[j] if a > 0 else lb[j])
    return count


@compiled
def _by_quadratic_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    """Propagate one side of a quadratic row, and return the number of steps.

    The terms with x_j are squares[j] x_j^2 + (linear[j] + s) x_j, where the other variables keep s between low[j] and
    high[j]. `own_least[j]` is what these terms add to the row's least activity.
    """
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    squares, linear, low, high, own_least = np.zeros((5, len(lb)))
    size = abs(slack)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a = sign * rows.values[e]
        i, j = rows.first[e] - 1, rows.second[e] - 1
        size += abs(a) * (max(-lb[i], ub[i]) if i >= 0 else 1.0) * (max(-lb[j], ub[j]) if j >= 0 else 1.0)
        if j < 0:
            slack -= a
        elif i < 0:
            linear[j] += a
        elif i == j:
            squares[j] += a
        else:
            least = min(min(a * lb[i] * lb[j], a * lb[i] * ub[j]), min(a * ub[i] * lb[j], a * ub[i] * ub[j]))
            slack -= least
            for variable, other in ((i, j), (j, i)):
                own_least[variable] += least
                low[variable] += min(a * lb[other], a * ub[other])
                high[variable] += max(a * lb[other], a * ub[other])
    for j in range(len(lb)):
        least = parabola_minimum(squares[j], linear[j], lb[j], ub[j])
        slack -= least
        own_least[j] += least
    if slack + FEASIBILITY_TOLERANCE * size < 0:
        return _record(steps, count, QUADRATIC_ROW_VIOLATED, r, sign, 0, False, 0.0)
    for j in range(len(lb)):
        if lb[j] < ub[j] and size > 0:
            slopes = linear[j] + low[j], linear[j] + high[j]
            first, last = allowed_range(
                squares[j], slopes, slack + own_least[j], FEASIBILITY_TOLERANCE * size, lb[j], ub[j]
            )
            for upper, value in ((False, first), (True, last)):
                if count + 2 < len(steps) and _tighten(j, upper, value, integer, lb, ub):
                    count = _record(steps, count, BY_QUADRATIC_ROW, r, sign, j, upper, ub[j] if upper else lb[j])
                if lb[j] > ub[j]:
                    return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
    return count


def by_reduced_costs(
    subproblem: Subproblem, lagrangian: Lagrangian, cutoff: float
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Return a shift, and the lb and ub that it proves for the points below the cutoff. None if they gain too little.

    Those points lie in an ellipsoid. At the shift that is best for the dual bound, it is very long in some direction,
    so larger shifts are tried too.
    """
    trust_region = lagrangian.trust_region
    variables = subproblem.variables
    best_shift = trust_region.best_shift
    shifts = best_shift + np.array(SHIFTS) * (cutoff - trust_region.value(best_shift)) / subproblem.order
    shifts = np.maximum(shifts, trust_region.least_shift + MIN_EXTRA_SHIFT * trust_region.size)
    gains = []
    for shift, value in zip(shifts, trust_region.values(shifts), strict=True):
        centre, A = trust_region.ellipsoid(shift)
        radii = np.linalg.norm(A[variables], axis=1) * np.sqrt(max(cutoff - value, 0))
        lb, ub = _unscaled_bounds(subproblem, centre[variables] - radii, centre[variables] + radii)
        gains.append(_gain(subproblem, lb, ub))
    required_gain = max(MIN_TOTAL_GAIN, MIN_AVERAGE_GAIN * subproblem.first_slack)
    if max(gains) < required_gain:
        return None

    # The gains above are estimates. Only the best shift gets safe bounds.
    shift = float(shifts[np.argmax(gains)])
    gap = cutoff - safe_value(lagrangian, shift)
    if not 0 < gap < np.inf:
        return None
    low, high = safe_ranges(lagrangian, shift, gap + 4 * EPS * abs(cutoff))
    lb, ub = _unscaled_bounds(subproblem, low[variables], high[variables])
    return (shift, lb, ub) if _gain(subproblem, lb, ub) >= required_gain else None


def _unscaled_bounds(subproblem: Subproblem, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds on x that follow from low <= t <= high. A bound that would gain too little stays."""
    free = subproblem.free
    centres = subproblem.centres[subproblem.variables]
    radii = subproblem.radii[subproblem.variables]
    rounding_error = 8 * EPS * subproblem.magnitudes[1 + free]
    lb = subproblem.lb.copy()
    ub = subproblem.ub.copy()
    lb[free] = np.where(low > 2 * MIN_GAIN - 1, centres + radii * np.minimum(low, 1) - rounding_error, lb[free])
    ub[free] = np.where(high < 1 - 2 * MIN_GAIN, centres + radii * np.maximum(high, -1) + rounding_error, ub[free])
    lb = np.maximum(lb, subproblem.lb)
    ub = np.minimum(ub, subproblem.ub)
    integer = subproblem.data.program.integer
    return np.where(integer, np.ceil(lb), lb), np.where(integer, np.floor(ub), ub)


def _gain(subproblem: Subproblem, lb: np.ndarray, ub: np.ndarray) -> float:
    """Return the sum of the shares of their domains that the variables lose."""
    free = subproblem.free
    return float((1 - (ub - lb)[free] / (subproblem.ub - subproblem.lb)[free]).sum())


def uses_cutoff(data: ProblemData, steps: np.ndarray) -> bool:
    """Return whether some step rests on the objective, which is the last of the quadratic rows."""
    by_quadratic = (steps[:, 0] == BY_QUADRATIC_ROW) | (steps[:, 0] == QUADRATIC_ROW_VIOLATED)
    return bool((steps[by_quadratic, 1] == len(data.quadratic_rows.upper) - 1).any())
