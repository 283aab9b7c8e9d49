"""Propagation at a node: the bounds that single rows and pairs imply.

Propagation bounds a variable by the slack that the least activity of a row's other terms leaves it (Savelsbergh,
1994, for linear rows). If one term has no lower bound, only its own variables can be bounded. Each new bound is relaxed
by more than its rounding error, and is recorded as a step that the verifier replays.
"""

from __future__ import annotations

import numpy as np

from copocone.qp.parabolas import allowed_range, parabola_minimum
from copocone.runtime.compiled import compiled, subroutine
from copocone.tree.problem_data import ProblemData, Terms

#: The kinds of step. A step is a row (kind, row, sign, variable, upper, value). The last three prove infeasibility.
BY_ROW, BY_QUADRATIC_ROW, BY_PAIR, ROW_VIOLATED, QUADRATIC_ROW_VIOLATED, CROSSED = range(6)
# A row is relaxed by this share of its terms. That covers rounding errors, both here and in the data.
FEASIBILITY_TOLERANCE = 1e-11
# A quadratic row whose terms are all 0 is relaxed by this, since the part that it removes must violate it strictly.
LEAST_MARGIN = 1e-30
# A continuous variable's bound moves only by at least this share of its domain.
MIN_GAIN = 0.05
# Propagation makes at most this many passes.
MAX_PASSES = 12
# A continuous bound moves by at least this share of itself, so that a domain does not shrink to its rounding error.
LEAST_RELATIVE_MOVE = 1e-10
# No bound but 0 is smaller than this. Ranges that shrink towards 0 in turn would otherwise underflow.
SMALLEST_BOUND = 1e-20
# A missing bound is replaced only by one below this, and an unbounded range is split only if it begins below this.
LARGEST_BOUND = 1e15
LARGEST_SPLIT = 1e10
# The end of a half-line is pushed no farther from 0 than this. Rows that contradict each other can push it for ever,
# and a linear program sees that at once, unless the numbers have become too large for it.
FARTHEST_PUSH = 1e5
# There is room for this many steps for each variable.
STEPS_PER_VARIABLE = 16


def propagate(data: ProblemData, lb: np.ndarray, ub: np.ndarray, cutoff: float) -> np.ndarray:
    """Tighten lb and ub in place, and return the steps. If the node is infeasible, the last step says so."""
    program = data.program
    quadratic_rows = data.quadratic_rows
    quadratic_rows = quadratic_rows._replace(upper=np.append(quadratic_rows.upper[:-1], cutoff))
    steps = np.empty((STEPS_PER_VARIABLE * (program.n + MAX_PASSES), 6))
    scratch = np.zeros((7, program.n))
    counters = np.zeros(2 * program.n + 1 + program.A.shape[0] + len(quadratic_rows.upper), dtype=np.int64)
    rows = data.linear_rows, quadratic_rows
    count = _propagate(*rows, program.pairs, program.integer, lb, ub, steps, scratch, counters)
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
    scratch: np.ndarray,
    counters: np.ndarray,
) -> int:
    """Propagate until nothing changes, for at most `MAX_PASSES` passes. Return the number of steps.

    `scratch` and `counters` are zero. A row is skipped if none of its variables has moved since it was propagated.
    """
    variables = counters[: len(lb)]
    # The number of steps when each variable last moved, and 1 more than that when each row was last propagated.
    moved_at = counters[len(lb) : 2 * len(lb) + 1]
    propagated_at = counters[2 * len(lb) + 1 :]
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
                    moved_at[j + 1] = count
                    lb[j] = max(lb[j], 0.0)
                    ub[j] = min(ub[j], 0.0)
                    if lb[j] > ub[j]:
                        return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for r in range(len(propagated_at)):
            is_linear = r < len(rows.lower)
            k = r if is_linear else r - len(rows.lower)
            if _last_move(rows if is_linear else quadratic_rows, k, moved_at) < propagated_at[r]:
                continue
            propagated_at[r] = count + 1
            for sign in (-1.0, 1.0):
                if is_linear:
                    count = _by_row(rows, k, sign, integer, lb, ub, steps, count)
                else:
                    count = _by_quadratic_row(
                        quadratic_rows, k, sign, integer, lb, ub, steps, count, scratch, variables
                    )
                if count and steps[count - 1, 0] >= ROW_VIOLATED:
                    return count
            for step in range(propagated_at[r] - 1, count):
                moved_at[int(steps[step, 3]) + 1] = count
        if count == before:
            break
    return count


@subroutine
def _last_move(rows: Terms, r: int, moved_at: np.ndarray) -> int:
    last = 0
    for e in range(rows.starts[r], rows.starts[r + 1]):
        last = max(last, moved_at[rows.first[e]], moved_at[rows.second[e]])
    return last


@subroutine
def _record(steps: np.ndarray, count: int, kind: int, row: int, sign: float, j: int, upper: bool, value: float) -> int:
    """Append a step, and return the new number of steps."""
    steps[count, 0] = kind
    steps[count, 1] = row
    steps[count, 2] = sign
    steps[count, 3] = j
    steps[count, 4] = upper
    steps[count, 5] = value
    return count + 1


@subroutine
def _tighten(j: int, upper: bool, value: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> bool:
    """Move the upper or lower bound of x_j to `value` if that gains enough, and return whether it has moved."""
    if not abs(value) < (LARGEST_BOUND if ub[j] - lb[j] == np.inf else np.inf):
        return False
    is_half_line = (lb[j] == -np.inf) != (ub[j] == np.inf)
    runs_away = (lb[j] == -np.inf and value < -FARTHEST_PUSH) if upper else (ub[j] == np.inf and value > FARTHEST_PUSH)
    if is_half_line and runs_away:
        return False
    if integer[j]:
        value = np.floor(value) if upper else np.ceil(value)
        required_gain = 0.5
    else:
        value = min(max(value, lb[j]), ub[j])
        required_gain = MIN_GAIN * (ub[j] - lb[j] if ub[j] - lb[j] < np.inf else abs(value))
        if 0 < abs(value) < SMALLEST_BOUND:
            return False
    gain = ub[j] - value if upper else value - lb[j]
    if not gain > required_gain:
        return False
    if upper:
        ub[j] = value
    else:
        lb[j] = value
    return True


@subroutine
def _by_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    """Propagate the right-hand side (sign 1) or left-hand side (-1) of a linear row. Return the number of steps."""
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    size = abs(slack)
    unbounded = -1
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a = sign * rows.values[e]
        j = rows.second[e] - 1
        least = a * (lb[j] if a > 0 else ub[j])
        if least > -np.inf:
            slack = slack - least
            size = size + abs(least)
        elif unbounded >= 0:
            return count
        else:
            unbounded = e
    slack += FEASIBILITY_TOLERANCE * size
    if slack < 0 and unbounded < 0:
        return _record(steps, count, ROW_VIOLATED, r, sign, 0, False, 0.0)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        if unbounded >= 0 and e != unbounded:
            continue
        a = sign * rows.values[e]
        j = rows.second[e] - 1
        value = slack / a if e == unbounded else (lb[j] if a > 0 else ub[j]) + slack / a
        if count + 2 < len(steps) and _tighten(j, a > 0, value, integer, lb, ub):
            count = _record(steps, count, BY_ROW, r, sign, j, a > 0, ub[j] if a > 0 else lb[j])
    return count


@subroutine
def times(a: float, b: float) -> float:
    """Return the product, in which 0 times infinity is 0."""
    return 0.0 if a == 0 or b == 0 else a * b


@subroutine
def _lowered(value: float) -> float:
    """Return the value, lowered by more than its rounding error."""
    return value - FEASIBILITY_TOLERANCE * abs(value) if abs(value) < np.inf else value


@subroutine
def _by_quadratic_row(
    rows: Terms,
    r: int,
    sign: float,
    integer: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    steps: np.ndarray,
    count: int,
    scratch: np.ndarray,
    variables: np.ndarray,
) -> int:
    """Propagate one side of a quadratic row, and return the number of steps.

    The terms with x_j are squares[j] x_j^2 + (linear[j] + s) x_j, where the other variables keep s between low[j] and
    high[j]. They add `own_least[j]` to the row's least activity, and `own_unbounded[j]` of them have no lower bound.
    """
    slack = rows.upper[r] if sign > 0 else -rows.lower[r]
    if slack == np.inf:
        return count
    squares, linear, low, high = scratch[0], scratch[1], scratch[2], scratch[3]
    own_least, own_unbounded, is_listed = scratch[4], scratch[5], scratch[6]
    listed = 0
    unbounded = 0
    size = abs(slack)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a = sign * rows.values[e]
        i, j = rows.first[e] - 1, rows.second[e] - 1
        for variable in (i, j):
            if variable >= 0 and not is_listed[variable]:
                for part in range(len(scratch)):
                    scratch[part, variable] = 0.0
                is_listed[variable] = 1.0
                variables[listed] = variable
                listed += 1
        if j < 0:
            slack -= a
            size += abs(a)
        elif i < 0:
            linear[j] += a
        elif i == j:
            squares[j] += _lowered(a)
        else:
            least = min(times(a * lb[i], lb[j]), times(a * lb[i], ub[j]))
            least = min(least, times(a * ub[i], lb[j]), times(a * ub[i], ub[j]))
            is_bounded = least > -np.inf
            slack -= least if is_bounded else 0.0
            size += abs(least) if is_bounded else 0.0
            unbounded += not is_bounded
            for variable, other in ((i, j), (j, i)):
                own_least[variable] += least if is_bounded else 0.0
                own_unbounded[variable] += not is_bounded
                low[variable] += _lowered(min(a * lb[other], a * ub[other]))
                high[variable] -= _lowered(-max(a * lb[other], a * ub[other]))
    for place in range(listed):
        j = variables[place]
        is_listed[j] = 0.0
        low[j] += _lowered(linear[j])
        high[j] -= _lowered(-linear[j])
        least = parabola_minimum(squares[j], _lowered(linear[j]), lb[j], ub[j])
        least = min(least, parabola_minimum(squares[j], -_lowered(-linear[j]), lb[j], ub[j]))
        if least > -np.inf:
            slack -= least
            size += abs(least)
            own_least[j] += least
        else:
            unbounded += 1
            own_unbounded[j] += 1
    margin = FEASIBILITY_TOLERANCE * size + LEAST_MARGIN
    if not unbounded and slack + margin < 0:
        return _record(steps, count, QUADRATIC_ROW_VIOLATED, r, sign, 0, False, 0.0)
    for place in range(listed):
        j = variables[place]
        if lb[j] < ub[j] and own_unbounded[j] == unbounded:
            first, last = allowed_range(squares[j], (low[j], high[j]), slack + own_least[j], margin, lb[j], ub[j])
            for upper, value in ((False, first), (True, last)):
                if count + 2 < len(steps) and _tighten(j, upper, value, integer, lb, ub):
                    count = _record(steps, count, BY_QUADRATIC_ROW, r, sign, j, upper, ub[j] if upper else lb[j])
                if lb[j] > ub[j]:
                    return _record(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
    return count


def worthwhile(
    lb: np.ndarray, ub: np.ndarray, new_lb: np.ndarray, new_ub: np.ndarray, integer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the new bounds, rounded for integers, with an infinite one in place of each that gains too little."""
    new_lb = np.where(integer, np.ceil(new_lb), new_lb)
    new_ub = np.where(integer, np.floor(new_ub), new_ub)
    least = np.where(integer, 0.5, MIN_GAIN * (ub - lb))

    def gains(value: np.ndarray, gain: np.ndarray) -> np.ndarray:
        size = np.abs(value)
        is_usable = (size < LARGEST_BOUND) & ((size == 0) | (size >= SMALLEST_BOUND))
        return is_usable & (
            gain > np.where(least < np.inf, np.maximum(least, LEAST_RELATIVE_MOVE * size), MIN_GAIN * size)
        )

    gains_lower = gains(new_lb, new_lb - lb)
    gains_upper = gains(new_ub, ub - new_ub)
    return np.where(gains_lower, new_lb, -np.inf), np.where(gains_upper, new_ub, np.inf)


def uses_cutoff(data: ProblemData, steps: np.ndarray) -> bool:
    """Return whether some step rests on the objective, which is the last of the quadratic rows."""
    by_quadratic = (steps[:, 0] == BY_QUADRATIC_ROW) | (steps[:, 0] == QUADRATIC_ROW_VIOLATED)
    return bool((steps[by_quadratic, 1] == len(data.quadratic_rows.upper) - 1).any())
