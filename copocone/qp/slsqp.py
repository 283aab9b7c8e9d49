"""Local minima under quadratic constraints, by SciPy's SLSQP. The points are only proposals for the gate."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import linalg, optimize

from copocone.checks.qp.quadratic_points import independent_columns
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_constraint import AllRows
from copocone.standard.quadratic_program import QuadraticProgram

# SLSQP's limits. Its points are polished afterwards, but only from close by.
ITERATIONS = 100
OBJECTIVE_TOLERANCE = 1e-12
# Newton's method first moves towards the equations: so many steps, each at most this share of a variable's unit.
NEWTON_STEPS = 8
LARGEST_NEWTON_STEP = 0.5
# Gradients count as dependent below these relative sizes: in a Newton step, and among the equations given to SLSQP.
NEWTON_RANK_TOLERANCE = 1e-6
EQUATION_RANK_TOLERANCE = 1e-5
# A row is divided by the norm of its gradient, or by this share of its terms where the gradient nearly vanishes.
LEAST_ROW_SCALE = 1e-3
# A diverged iterate is clipped to this, so that its products do not overflow.
LARGEST_ITERATE = 1e30


def _approach_equations(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, units: np.ndarray) -> None:
    """Move x, in place, towards the equations by damped Newton steps."""
    rows = program.all_rows
    equal = rows.lower == rows.upper
    lb, ub = program.lb[free], program.ub[free]
    for _ in range(NEWTON_STEPS):
        jacobian = rows.slopes(x)[equal][:, free] * units
        step = linalg.lstsq(jacobian, rows.misses(x)[equal], NEWTON_RANK_TOLERANCE, check_finite=False)[0]
        step = np.clip(step, -LARGEST_NEWTON_STEP, LARGEST_NEWTON_STEP)
        x[free] = np.clip(x[free] - units * step, lb, ub)


def _row_scales(rows: AllRows, x: np.ndarray, free: np.ndarray, units: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the positive number by which each row is divided."""
    magnitudes = np.abs(x)
    magnitudes[free] = np.maximum(magnitudes[free], units)
    scales = np.maximum(np.linalg.norm(slopes, axis=1), LEAST_ROW_SCALE * rows.sizes(magnitudes))
    scales[scales == 0] = 1
    return scales


def local_minimum(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, clock: Clock) -> np.ndarray:
    """Return the point that SLSQP reaches in the `free` variables, from an x that need not be feasible."""
    if not free.any():
        return x
    x = x.copy()
    rows = program.all_rows
    equal = rows.lower == rows.upper
    units = np.minimum(program.ub - program.lb, 10 * np.maximum(np.abs(x), 1))[free]
    lb, ub = program.lb[free], program.ub[free]
    # SLSQP fails on dependent equations, and they show as such only near their solutions.
    if equal.any():
        _approach_equations(program, x, free, units)
    slopes = rows.slopes(x)[:, free] * units
    lengths = _row_scales(rows, x, free, units, slopes)
    independent = independent_columns((slopes / lengths[:, None])[equal].T, EQUATION_RANK_TOLERANCE)
    equations = np.flatnonzero(equal)[independent]
    below = np.flatnonzero(np.isfinite(rows.lower) & ~equal)
    above = np.flatnonzero(np.isfinite(rows.upper) & ~equal)
    scale = float(np.linalg.norm((2 * program.Q @ x + program.c)[free] * units)) or 1.0

    def expanded(z: np.ndarray) -> np.ndarray:
        x[free] = z * units
        return x

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        clock.check()
        point = expanded(z)
        gradient = program.sign * (2 * program.Q @ point + program.c)[free] * units
        return program.cost(point) / scale, gradient / scale

    def constraint(kind: str, chosen: np.ndarray, sides: np.ndarray, sign: float) -> dict[str, object]:
        factors = sign / lengths[chosen]
        return {
            "type": kind,
            "fun": lambda z: factors * (rows.at(expanded(z))[chosen] - sides[chosen]),
            "jac": lambda z: factors[:, None] * rows.slopes(expanded(z))[np.ix_(chosen, free)] * units,
        }

    parts = ("eq", equations, rows.lower, 1.0), ("ineq", below, rows.lower, 1.0), ("ineq", above, rows.upper, -1.0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        found = optimize.minimize(
            objective,
            x[free] / units,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(lb / units, ub / units),
            constraints=[constraint(*part) for part in parts if len(part[1])],
            options={"ftol": OBJECTIVE_TOLERANCE, "maxiter": ITERATIONS},
        )
    z = np.nan_to_num(found.x).clip(-LARGEST_ITERATE, LARGEST_ITERATE)
    return np.clip(expanded(z), program.lb, program.ub)
