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
#: The rows of the scratch array. The terms of a quadratic row with x_j are SQUARE x_j^2 + s x_j, where the slope s lies
#: between LOW and HIGH, and LINEAR is its constant part. Their least values sum to LEAST, and the sizes of those to
#: SIZE, but for a number UNBOUNDED that have none.
SQUARE, LINEAR, LOW, HIGH, LEAST, SIZE, UNBOUNDED, IS_LISTED, PARTS = range(9)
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
    """Tighten lb and ub in place, and return the steps. If the node is infeasible, the last step says so.

    A row is skipped if none of its variables has moved since it was last propagated.
    """
    program = data.program
    n = program.n
    steps = np.empty((STEPS_PER_VARIABLE * (n + MAX_PASSES), 6))
    # The number of steps when each of (1, x) last moved, and 1 more than that when each row was last propagated.
    moved_at = np.zeros(n + 1, dtype=np.int64)
    linear_at = np.zeros(program.A.shape[0], dtype=np.int64)
    linear = (data.linear_rows, program.pairs, program.integer, lb, ub, steps, moved_at, linear_at)
    count = _by_linear_rows(*linear, 0)
    if not data.propagates_quadratics:
        return steps[:count].copy()
    rows = data.quadratic_rows._replace(upper=np.append(data.quadratic_rows.upper[:-1], cutoff))
    scratch = np.zeros((PARTS, n + 1))
    variables = np.empty(n, dtype=np.int64)
    quadratic_at = np.zeros(len(rows.upper), dtype=np.int64)
    for _ in range(MAX_PASSES):
        if is_empty(steps[:count]):
            break
        before = count
        count = _by_quadratic_rows(
            rows, program.integer, lb, ub, steps, moved_at, quadratic_at, scratch, variables, count
        )
        if count == before or is_empty(steps[:count]):
            break
        count = _by_linear_rows(*linear, count)
    return steps[:count].copy()


def is_empty(steps: np.ndarray) -> bool:
    """Return whether the steps prove the node infeasible."""
    return bool(len(steps)) and steps[-1, 0] >= ROW_VIOLATED


@compiled
def _by_linear_rows(
    rows: Terms,
    pairs: np.ndarray,
    integer: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    steps: np.ndarray,
    moved_at: np.ndarray,
    propagated_at: np.ndarray,
    count: int,
) -> int:
    """Propagate the pairs and the linear rows, for at most `MAX_PASSES` passes. Return the number of steps."""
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
            if _last_move(rows, r, moved_at) >= propagated_at[r]:
                propagated_at[r] = count + 1
                for side in range(2):
                    count = _by_row(rows, r, 2.0 * side - 1, integer, lb, ub, steps, count)
                    if count and steps[count - 1, 0] >= ROW_VIOLATED:
                        return count
                _note_moves(steps, propagated_at[r] - 1, count, moved_at)
        if count == before:
            break
    return count


@compiled
def _by_quadratic_rows(
    rows: Terms,
    integer: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    steps: np.ndarray,
    moved_at: np.ndarray,
    propagated_at: np.ndarray,
    scratch: np.ndarray,
    variables: np.ndarray,
    count: int,
) -> int:
    """Propagate each quadratic row once, and return the number of steps."""
    for r in range(len(propagated_at)):
        if _last_move(rows, r, moved_at) >= propagated_at[r]:
            propagated_at[r] = count + 1
            for side in range(2):
                count = _by_quadratic_row(rows, r, 2.0 * side - 1, integer, lb, ub, steps, count, scratch, variables)
                if count and steps[count - 1, 0] >= ROW_VIOLATED:
                    return count
            _note_moves(steps, propagated_at[r] - 1, count, moved_at)
    return count


@subroutine
def _note_moves(steps: np.ndarray, first: int, count: int, moved_at: np.ndarray) -> None:
    for step in range(first, count):
        moved_at[int(steps[step, 3]) + 1] = count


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
def _clear(scratch: np.ndarray, j: int) -> None:
    for part in range(PARTS):
        scratch[part, j] = 0.0


@subroutine
def _listed(j: int, scratch: np.ndarray, variables: np.ndarray, listed: int) -> int:
    """Add a variable to the row's list unless it is there, and return the list's length. The constant is -1."""
    if j < 0 or scratch[IS_LISTED, j]:
        return listed
    _clear(scratch, j)
    scratch[IS_LISTED, j] = 1.0
    variables[listed] = j
    return listed + 1


@subroutine
def _add_least(least: float, j: int, scratch: np.ndarray) -> None:
    """Count the least value of a term for one variable or, if j is -1, for the whole row."""
    if least > -np.inf:
        scratch[LEAST, j] += least
        scratch[SIZE, j] += abs(least)
    else:
        scratch[UNBOUNDED, j] += 1


@subroutine
def _add_term(a: float, i: int, j: int, lb: np.ndarray, ub: np.ndarray, scratch: np.ndarray) -> None:
    """Add the term a x_i x_j, where i <= j and x_-1 is 1."""
    if j < 0:
        _add_least(a, -1, scratch)
    elif i < 0:
        scratch[LINEAR, j] += a
    elif i == j:
        scratch[SQUARE, j] += _lowered(a)
    else:
        least = min(times(a * lb[i], lb[j]), times(a * lb[i], ub[j]))
        least = min(least, min(times(a * ub[i], lb[j]), times(a * ub[i], ub[j])))
        _add_least(least, -1, scratch)
        _add_least(least, i, scratch)
        _add_least(least, j, scratch)
        _add_slopes(a * lb[j], a * ub[j], i, scratch)
        _add_slopes(a * lb[i], a * ub[i], j, scratch)


@subroutine
def _add_slopes(first: float, second: float, j: int, scratch: np.ndarray) -> None:
    """Add the interval between two numbers, widened by their rounding, to the slope of x_j."""
    scratch[LOW, j] += _lowered(min(first, second))
    scratch[HIGH, j] -= _lowered(-max(first, second))


@subroutine
def _add_parabola(j: int, lb: np.ndarray, ub: np.ndarray, scratch: np.ndarray) -> None:
    """Add the terms in x_j alone, once they are all known."""
    linear = scratch[LINEAR, j]
    least = parabola_minimum(scratch[SQUARE, j], _lowered(linear), lb[j], ub[j])
    least = min(least, parabola_minimum(scratch[SQUARE, j], -_lowered(-linear), lb[j], ub[j]))
    _add_least(least, -1, scratch)
    _add_least(least, j, scratch)
    _add_slopes(linear, linear, j, scratch)
    scratch[IS_LISTED, j] = 0.0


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
    """Propagate one side of a quadratic row, and return the number of steps. `variables` is room for its variables."""
    side = rows.upper[r] if sign > 0 else -rows.lower[r]
    if side == np.inf:
        return count
    # The last column of the scratch array holds the sums over the whole row.
    _clear(scratch, len(lb))
    listed = 0
    for e in range(rows.starts[r], rows.starts[r + 1]):
        listed = _listed(rows.first[e] - 1, scratch, variables, listed)
        listed = _listed(rows.second[e] - 1, scratch, variables, listed)
        _add_term(sign * rows.values[e], rows.first[e] - 1, rows.second[e] - 1, lb, ub, scratch)
    for place in range(listed):
        _add_parabola(variables[place], lb, ub, scratch)
    slack = side - scratch[LEAST, -1]
    margin = FEASIBILITY_TOLERANCE * (abs(side) + scratch[SIZE, -1]) + LEAST_MARGIN
    if not scratch[UNBOUNDED, -1] and slack + margin < 0:
        return _record(steps, count, QUADRATIC_ROW_VIOLATED, r, sign, 0, False, 0.0)
    for place in range(listed):
        j = variables[place]
        if lb[j] < ub[j] and scratch[UNBOUNDED, j] == scratch[UNBOUNDED, -1] and count + 4 < len(steps):
            slopes = scratch[LOW, j], scratch[HIGH, j]
            first, last = allowed_range(scratch[SQUARE, j], slopes, slack + scratch[LEAST, j], margin, lb[j], ub[j])
            if _tighten(j, False, first, integer, lb, ub):
                count = _record(steps, count, BY_QUADRATIC_ROW, r, sign, j, False, lb[j])
            if lb[j] <= ub[j] and _tighten(j, True, last, integer, lb, ub):
                count = _record(steps, count, BY_QUADRATIC_ROW, r, sign, j, True, ub[j])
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
