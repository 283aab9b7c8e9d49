"""Local minima under quadratic constraints, by SciPy's SLSQP. The points are only proposals for the gate."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import linalg, optimize

from copocone.checks.qp.quadratic_points import independent_columns
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

ITERATIONS = 100


def local_minimum(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, clock: Clock) -> np.ndarray:
    """Move the `free` variables by SLSQP, from a point that need not be feasible."""
    if not free.any():
        return x
    rows, x, equal = program.all_rows, x.copy(), program.all_rows.lower == program.all_rows.upper
    units = np.minimum(program.ub - program.lb, 10 * np.maximum(np.abs(x), 1))[free]
    lb, ub = program.lb[free], program.ub[free]
    # SLSQP fails on dependent equations, and they show as such only near their solutions.
    for _ in range(8 * equal.any()):
        step = linalg.lstsq(rows.slopes(x)[equal][:, free] * units, rows.misses(x)[equal], 1e-6, check_finite=False)[0]
        x[free] = np.clip(x[free] - units * np.clip(step, -0.5, 0.5), lb, ub)
    slopes = rows.slopes(x)[:, free] * units
    lengths = np.linalg.norm(slopes, axis=1)
    lengths = np.maximum(
        lengths, 1e-3 * rows.sizes(np.maximum(np.abs(x), np.bincount(np.flatnonzero(free), units, len(x))))
    )
    lengths[lengths == 0] = 1
    equations = np.flatnonzero(equal)[independent_columns((slopes / lengths[:, None])[equal].T, 1e-5)]
    below, above = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (rows.lower, rows.upper))
    scale = float(np.linalg.norm((2 * program.Q @ x + program.c)[free] * units)) or 1.0

    def expanded(z: np.ndarray) -> np.ndarray:
        x[free] = z * units
        return x

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        clock.check()
        return program.cost(expanded(z)) / scale, program.sign * (2 * program.Q @ x + program.c)[free] * units / scale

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
            options={"ftol": 1e-12, "maxiter": ITERATIONS},
        )
    return np.clip(expanded(np.nan_to_num(found.x).clip(-1e30, 1e30)), program.lb, program.ub)
