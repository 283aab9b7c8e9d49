"""Narrowing a node's box: by single rows, by pairs, and by the reduced costs of its relaxation.

Each end is moved outward by more than rounding can have cost, and is listed as a step that the verifier replays.
"""

from __future__ import annotations

import numpy as np

from copocone.checks.qp.boxes import Lagrangian, safe_ranges, safe_value
from copocone.qp.parabolas import allowed_range, least_on
from copocone.runtime.compiled import compiled
from copocone.standard.form import EPS
from copocone.tree.problem_data import ProblemData, Terms
from copocone.tree.subproblem import Subproblem

#: The kinds of step. A step is a row (kind, row, sign, variable, upper, value).
BY_ROW, BY_QUADRATIC_ROW, BY_PAIR, ROW_VIOLATED, QUADRATIC_ROW_VIOLATED, CROSSED = range(6)
# A row is given this share of its terms as room, which also spares rows that disagree only by their rounding.
FEASIBILITY_TOLERANCE = 1e-11
# A continuous variable's end moves only by at least this share of its range.
MIN_GAIN = 0.05
PASSES = 12
# Reduced costs count if they take away this share of the variables' ranges. These shifts are tried for them.
WORTHWHILE = 0.15
SHIFTS = (0.0, 0.03, 0.3, 3.0)


def propagate(data: ProblemData, lb: np.ndarray, ub: np.ndarray, cutoff: float) -> np.ndarray:
    """Narrow the box in place, and return the steps. The last one says so if the box is empty."""
    A, quadratic_rows = data.program.A, data.quadratic_rows
    if len(quadratic_rows.upper):
        quadratic_rows = quadratic_rows._replace(upper=np.append(quadratic_rows.upper[:-1], cutoff))
    starts, columns = A.indptr.astype(np.int64), A.indices.astype(np.int64)
    rows = Terms(starts, columns, columns, A.data + 0.0, data.program.row_lower + 0.0, data.program.row_upper + 0.0)
    steps = np.empty((4 * PASSES * data.program.n + 8, 6))
    return steps[: _propagate(rows, quadratic_rows, data.program.pairs, data.program.integer, lb, ub, steps)].copy()


def is_empty(steps: np.ndarray) -> bool:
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
    count = 0
    for _ in range(PASSES):
        before = count
        for j in range(len(lb)):
            if lb[j] > ub[j]:
                return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for k in range(len(pairs)):
            for side in range(2):
                i, j = pairs[k, side], pairs[k, 1 - side]
                if (lb[i] > 0 or ub[i] < 0) and (lb[j] != 0 or ub[j] != 0) and count + 2 < len(steps):
                    count = _record(steps, count, BY_PAIR, k, 0.0, j, False, 0.0)
                    lb[j], ub[j] = max(lb[j], 0.0), min(ub[j], 0.0)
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
    step = steps[count]
    step[0], step[1], step[2], step[3], step[4], step[5] = kind, row, sign, j, upper, value
    return count + 1


@compiled
def _tighten(j: int, upper: bool, value: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> bool:
    """Move an end if that gains enough. A continuous variable's end stops at the other."""
    rounded = np.floor(value) if upper else np.ceil(value)
    value = rounded if integer[j] else min(max(value, lb[j]), ub[j])
    if not (ub[j] - value if upper else value - lb[j]) > (0.5 if integer[j] else MIN_GAIN * (ub[j] - lb[j])):
        return False
    (ub if upper else lb)[j] = value
    return True


@compiled
def _by_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    size = abs(slack)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, j = sign * rows.values[e], rows.first[e]
        least = a * (lb[j] if a > 0 else ub[j])
        slack, size = slack - least, size + abs(least)
    slack += FEASIBILITY_TOLERANCE * size
    if slack < 0:
        return _record(steps, count, ROW_VIOLATED, r, sign, 0, False, 0.0)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, j = sign * rows.values[e], rows.first[e]
        value = (lb[j] if a > 0 else ub[j]) + slack / a
        if count + 2 < len(steps) and _tighten(j, a > 0, value, integer, lb, ub):
            count = _record(steps, count, BY_ROW, r, sign, j, a > 0, ub[j] if a > 0 else lb[j])
    return count


@compiled
def _by_quadratic_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    """Each variable's terms are a parabola with an uncertain slope, and the other terms leave it some room."""
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    squares, linear, low, high, taken = np.zeros((5, len(lb)))
    size = abs(slack)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, i, j = sign * rows.values[e], rows.first[e] - 1, rows.second[e] - 1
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
                taken[variable] += least
                low[variable] += min(a * lb[other], a * ub[other])
                high[variable] += max(a * lb[other], a * ub[other])
    for j in range(len(lb)):
        least = least_on(squares[j], linear[j], lb[j], ub[j])
        slack -= least
        taken[j] += least
    if slack + FEASIBILITY_TOLERANCE * size < 0:
        return _record(steps, count, QUADRATIC_ROW_VIOLATED, r, sign, 0, False, 0.0)
    for j in range(len(lb)):
        if lb[j] < ub[j] and size > 0:
            slopes = linear[j] + low[j], linear[j] + high[j]
            first, last = allowed_range(
                squares[j], slopes, slack + taken[j], FEASIBILITY_TOLERANCE * size, lb[j], ub[j]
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
    """A shift, and the smaller box that it shows to hold the points below the cutoff.

    The best shift for the bound leaves the ellipsoid flat in some direction, so a larger one may say more.
    """
    trust_region, first_slack = lagrangian.trust_region, slice(1, subproblem.first_slack)
    shifts = (
        trust_region.best_shift
        + np.array(SHIFTS) * (cutoff - trust_region.value(trust_region.best_shift)) / subproblem.order
    )
    shifts = np.maximum(shifts, trust_region.least_shift + 1e-8 * trust_region.size)
    gains = []
    for shift, value in zip(shifts, trust_region.values(shifts), strict=True):
        centre, A = trust_region.ellipsoid(shift)
        radii = np.linalg.norm(A[first_slack], axis=1) * np.sqrt(max(cutoff - value, 0))
        gains.append(_gain(subproblem, *_box(subproblem, centre[first_slack] - radii, centre[first_slack] + radii)))
    enough, shift = max(0.4, WORTHWHILE * subproblem.first_slack), float(shifts[np.argmax(gains)])
    if max(gains) < enough or not 0 < (slack := cutoff - safe_value(lagrangian, shift)) < np.inf:
        return None
    low, high = safe_ranges(lagrangian, shift, slack + 4 * EPS * abs(cutoff))
    lb, ub = _box(subproblem, low[first_slack], high[first_slack])
    return (shift, lb, ub) if _gain(subproblem, lb, ub) >= enough else None


def _box(subproblem: Subproblem, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    free, centres, radii = (
        subproblem.free,
        subproblem.centres[1 : subproblem.first_slack],
        subproblem.radii[1 : subproblem.first_slack],
    )
    lb, ub, integer, slip = (
        subproblem.lb.copy(),
        subproblem.ub.copy(),
        subproblem.data.program.integer,
        8 * EPS * subproblem.magnitudes[1 + free],
    )
    lb[free] = np.where(low > 2 * MIN_GAIN - 1, centres + radii * np.minimum(low, 1) - slip, lb[free])
    ub[free] = np.where(high < 1 - 2 * MIN_GAIN, centres + radii * np.maximum(high, -1) + slip, ub[free])
    lb, ub = np.maximum(lb, subproblem.lb), np.minimum(ub, subproblem.ub)
    return np.where(integer, np.ceil(lb), lb), np.where(integer, np.floor(ub), ub)


def _gain(subproblem: Subproblem, lb: np.ndarray, ub: np.ndarray) -> float:
    return float((1 - (ub - lb)[subproblem.free] / (subproblem.ub - subproblem.lb)[subproblem.free]).sum())


def uses_cutoff(data: ProblemData, steps: np.ndarray) -> bool:
    """Whether some step rests on the objective, which is the last of the curves."""
    by_quadratic = (steps[:, 0] == BY_QUADRATIC_ROW) | (steps[:, 0] == QUADRATIC_ROW_VIOLATED)
    return bool((steps[by_quadratic, 1] == len(data.quadratic_rows.upper) - 1).any())
