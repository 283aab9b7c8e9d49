"""Reduced-cost tightening at a node with a quadratic Lagrangian: the points below the cutoff lie in an ellipsoid."""

from __future__ import annotations

import numpy as np

from copocone.checks.qp.boxes import Lagrangian, safe_ranges, safe_value
from copocone.standard.form import EPS
from copocone.tree.subproblem import Subproblem
from copocone.tree.tightening import MIN_GAIN

# Reduced-cost tightening must remove this share of the average domain, and this many domains in total.
MIN_AVERAGE_GAIN = 0.15
MIN_TOTAL_GAIN = 0.4
# The increases of the shift that it tries, in units of the gap per coordinate.
SHIFTS = (0.0, 0.03, 0.3, 3.0)
# Its shift exceeds the least one by this share of the Lagrangian's size, so that the ellipsoid is well conditioned.
MIN_EXTRA_SHIFT = 1e-8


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
