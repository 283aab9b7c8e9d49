"""Bound tightening for one variable in square * x^2 + slope * x <= limit, where the slope lies in an interval.

For x <= 0 the greatest slope gives the least value, and for x >= 0 the least slope does. So each half of the range
needs one quadratic inequality solved. The arithmetic is in floats.
"""

from __future__ import annotations

import numpy as np

from copocone.runtime.compiled import compiled, subroutine


@compiled
def parabola_minimum(square: float, slope: float, low: float, high: float) -> float:
    """Return the minimum of square * x^2 + slope * x over a range, which may be unbounded."""
    if square > 0:
        low = high = min(max(-slope / (2 * square), low), high)
    if square == 0:
        return 0.0 if slope == 0 else min(slope * low, slope * high)
    return min((square * low + slope) * low, (square * high + slope) * high)


@compiled
def allowed_range(
    square: float, slopes: tuple[float, float], limit: float, margin: float, low: float, high: float
) -> tuple[float, float]:
    """Return a subrange outside of which square * x^2 + slope * x > limit + margin for every slope between `slopes`.

    Where a bound moves, the part cut off has been checked.
    """
    first, last = np.inf, -np.inf
    for slope, start, stop in ((slopes[1], low, min(high, 0.0)), (slopes[0], max(low, 0.0), high)):
        if start <= stop and abs(slope) < np.inf:
            start, stop = _sublevel_hull(square, slope, limit + 2 * margin, start, stop)
        if start <= stop:
            first, last = min(first, start), max(last, stop)
    first, last = min(first, high), max(last, low)
    for slope in slopes:
        if not abs(slope) < np.inf:
            continue
        if low < first and not parabola_minimum(square, slope, low, first) > limit + margin:
            first = low
        if last < high and not parabola_minimum(square, slope, last, high) > limit + margin:
            last = high
    return first, last


@subroutine
def _sublevel_hull(square: float, slope: float, limit: float, low: float, high: float) -> tuple[float, float]:
    """Return the smallest interval with all points of the range at which the parabola is at most `limit`."""
    if square == 0:
        if slope == 0:
            return (low, high) if limit >= 0 else (np.inf, -np.inf)
        return (low, min(high, limit / slope)) if slope > 0 else (max(low, limit / slope), high)
    discriminant = slope * slope + 4 * square * limit
    if discriminant <= 0:
        return (low, high) if square < 0 or discriminant == 0 else (np.inf, -np.inf)
    half = -(slope + np.copysign(np.sqrt(discriminant), slope)) / 2
    left, right = min(half / square, -limit / half), max(half / square, -limit / half)
    if square > 0:
        return max(low, left), min(high, right)
    first = low if low <= left else max(low, right)
    last = high if high >= right else min(high, left)
    return first, last
