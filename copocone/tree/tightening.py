"""Narrowing a node's box: by single rows, by pairs, and by the reduced costs of its relaxation.

Each end is moved outward by more than rounding can have cost, and is listed as a step that the verifier replays.
"""

from __future__ import annotations

import numpy as np

from copocone.checks.qp.boxes import Form, safe_ranges, safe_value
from copocone.qp.parabolas import allowed_range, least_on
from copocone.runtime.compiled import compiled
from copocone.standard.form import EPS
from copocone.tree.frame import Frame
from copocone.tree.statement import Statement, Terms

#: The kinds of step. A step is a row (kind, row, sign, variable, upper, value).
BY_ROW, BY_CURVE, BY_PAIR, ROW_BROKEN, CURVE_BROKEN, CROSSED = range(6)
# A row is given this share of its terms as room, which also spares rows that disagree only by their rounding.
ROOM = 1e-11
# A continuous variable's end moves only by at least this share of its range.
LEAST_GAIN = 0.05
PASSES = 12
# Reduced costs count if they take away this share of the variables' ranges. These shifts are tried for them.
WORTHWHILE = 0.15
SHIFTS = (0.0, 0.03, 0.3, 3.0)


def propagated(statement: Statement, lb: np.ndarray, ub: np.ndarray, cutoff: float) -> np.ndarray:
    """Narrow the box in place, and return the steps. The last one says so if the box is empty."""
    A, curves = statement.A, statement.curves
    if len(curves.upper):
        curves = curves._replace(upper=np.append(curves.upper[:-1], cutoff))
    starts, columns = A.indptr.astype(np.int64), A.indices.astype(np.int64)
    rows = Terms(starts, columns, columns, A.data + 0.0, statement.row_lower + 0.0, statement.row_upper + 0.0)
    steps = np.empty((4 * PASSES * statement.n + 8, 6))
    return steps[: _propagate(rows, curves, statement.pairs, statement.integer, lb, ub, steps)].copy()


def is_empty(steps: np.ndarray) -> bool:
    return bool(len(steps)) and steps[-1, 0] >= ROW_BROKEN


@compiled
def _propagate(
    rows: Terms,
    curves: Terms,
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
                return _log(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for k in range(len(pairs)):
            for side in range(2):
                i, j = pairs[k, side], pairs[k, 1 - side]
                if (lb[i] > 0 or ub[i] < 0) and (lb[j] != 0 or ub[j] != 0) and count + 2 < len(steps):
                    count = _log(steps, count, BY_PAIR, k, 0.0, j, False, 0.0)
                    lb[j], ub[j] = max(lb[j], 0.0), min(ub[j], 0.0)
                    if lb[j] > ub[j]:
                        return _log(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
        for r in range(len(rows.lower) + len(curves.lower)):
            for sign in (-1.0, 1.0):
                if r < len(rows.lower):
                    count = _by_row(rows, r, sign, integer, lb, ub, steps, count)
                else:
                    count = _by_curve(curves, r - len(rows.lower), sign, integer, lb, ub, steps, count)
                if count and steps[count - 1, 0] >= ROW_BROKEN:
                    return count
        if count == before:
            break
    return count


@compiled
def _log(steps: np.ndarray, count: int, kind: int, row: int, sign: float, j: int, upper: bool, value: float) -> int:
    step = steps[count]
    step[0], step[1], step[2], step[3], step[4], step[5] = kind, row, sign, j, upper, value
    return count + 1


@compiled
def _moves(j: int, upper: bool, value: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> bool:
    """Move an end if that gains enough. A continuous variable's end stops at the other."""
    rounded = np.floor(value) if upper else np.ceil(value)
    value = rounded if integer[j] else min(max(value, lb[j]), ub[j])
    if not (ub[j] - value if upper else value - lb[j]) > (0.5 if integer[j] else LEAST_GAIN * (ub[j] - lb[j])):
        return False
    (ub if upper else lb)[j] = value
    return True


@compiled
def _by_row(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    room = rows.upper[r] if sign > 0 else -rows.lower[r]
    if room == np.inf:
        return count
    size = abs(room)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, j = sign * rows.values[e], rows.first[e]
        least = a * (lb[j] if a > 0 else ub[j])
        room, size = room - least, size + abs(least)
    room += ROOM * size
    if room < 0:
        return _log(steps, count, ROW_BROKEN, r, sign, 0, False, 0.0)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, j = sign * rows.values[e], rows.first[e]
        value = (lb[j] if a > 0 else ub[j]) + room / a
        if count + 2 < len(steps) and _moves(j, a > 0, value, integer, lb, ub):
            count = _log(steps, count, BY_ROW, r, sign, j, a > 0, ub[j] if a > 0 else lb[j])
    return count


@compiled
def _by_curve(
    rows: Terms, r: int, sign: float, integer: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: np.ndarray, count: int
) -> int:
    """Each variable's terms are a parabola with an uncertain slope, and the other terms leave it some room."""
    room = rows.upper[r] if sign > 0 else -rows.lower[r]
    if room == np.inf:
        return count
    squares, linear, low, high, taken = np.zeros((5, len(lb)))
    size = abs(room)
    for e in range(rows.starts[r], rows.starts[r + 1]):
        a, i, j = sign * rows.values[e], rows.first[e] - 1, rows.second[e] - 1
        size += abs(a) * (max(-lb[i], ub[i]) if i >= 0 else 1.0) * (max(-lb[j], ub[j]) if j >= 0 else 1.0)
        if j < 0:
            room -= a
        elif i < 0:
            linear[j] += a
        elif i == j:
            squares[j] += a
        else:
            least = min(min(a * lb[i] * lb[j], a * lb[i] * ub[j]), min(a * ub[i] * lb[j], a * ub[i] * ub[j]))
            room -= least
            for own, other in ((i, j), (j, i)):
                taken[own] += least
                low[own] += min(a * lb[other], a * ub[other])
                high[own] += max(a * lb[other], a * ub[other])
    for j in range(len(lb)):
        least = least_on(squares[j], linear[j], lb[j], ub[j])
        room -= least
        taken[j] += least
    if room + ROOM * size < 0:
        return _log(steps, count, CURVE_BROKEN, r, sign, 0, False, 0.0)
    for j in range(len(lb)):
        if lb[j] < ub[j] and size > 0:
            slopes = linear[j] + low[j], linear[j] + high[j]
            first, last = allowed_range(squares[j], slopes, room + taken[j], ROOM * size, lb[j], ub[j])
            for upper, value in ((False, first), (True, last)):
                if count + 2 < len(steps) and _moves(j, upper, value, integer, lb, ub):
                    count = _log(steps, count, BY_CURVE, r, sign, j, upper, ub[j] if upper else lb[j])
                if lb[j] > ub[j]:
                    return _log(steps, count, CROSSED, 0, 0.0, 0, False, 0.0)
    return count


def by_reduced_costs(frame: Frame, form: Form, cutoff: float) -> tuple[float, np.ndarray, np.ndarray] | None:
    """A shift, and the smaller box that it shows to hold the points below the cutoff.

    The best shift for the bound leaves the ellipsoid flat in some direction, so a larger one may say more.
    """
    trust_region, own = form.trust_region, slice(1, frame.own)
    shifts = (
        trust_region.best_shift
        + np.array(SHIFTS) * (cutoff - trust_region.value(trust_region.best_shift)) / frame.order
    )
    shifts = np.maximum(shifts, trust_region.least_shift + 1e-8 * trust_region.size)
    gains = []
    for shift, value in zip(shifts, trust_region.values(shifts), strict=True):
        centre, A = trust_region.ellipsoid(shift)
        radii = np.linalg.norm(A[own], axis=1) * np.sqrt(max(cutoff - value, 0))
        gains.append(_gain(frame, *_box(frame, centre[own] - radii, centre[own] + radii)))
    enough, shift = max(0.4, WORTHWHILE * frame.own), float(shifts[np.argmax(gains)])
    if max(gains) < enough or not 0 < (room := cutoff - safe_value(form, shift)) < np.inf:
        return None
    low, high = safe_ranges(form, shift, room + 4 * EPS * abs(cutoff))
    lb, ub = _box(frame, low[own], high[own])
    return (shift, lb, ub) if _gain(frame, lb, ub) >= enough else None


def _box(frame: Frame, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    free, centres, halves = frame.free, frame.centres[1 : frame.own], frame.halves[1 : frame.own]
    lb, ub, integer, slip = frame.lb.copy(), frame.ub.copy(), frame.statement.integer, 8 * EPS * frame.reach[1 + free]
    lb[free] = np.where(low > 2 * LEAST_GAIN - 1, centres + halves * np.minimum(low, 1) - slip, lb[free])
    ub[free] = np.where(high < 1 - 2 * LEAST_GAIN, centres + halves * np.maximum(high, -1) + slip, ub[free])
    lb, ub = np.maximum(lb, frame.lb), np.minimum(ub, frame.ub)
    return np.where(integer, np.ceil(lb), lb), np.where(integer, np.floor(ub), ub)


def _gain(frame: Frame, lb: np.ndarray, ub: np.ndarray) -> float:
    return float((1 - (ub - lb)[frame.free] / (frame.ub - frame.lb)[frame.free]).sum())


def uses_cutoff(statement: Statement, steps: np.ndarray) -> bool:
    """Whether some step rests on the objective, which is the last of the curves."""
    by_quadratic = (steps[:, 0] == BY_CURVE) | (steps[:, 0] == CURVE_BROKEN)
    return bool((steps[by_quadratic, 1] == len(statement.curves.upper) - 1).any())
