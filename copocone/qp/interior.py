"""The minimum of a large sparse convex objective over linear rows and a box, by Clarabel. It is only a proposal."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from copocone.engines.splitting.fill import quick_ordering
from copocone.qp.subproblem import Subproblem, local_units
from copocone.standard.quadratic_program import QuadraticProgram

TOLERANCE = 1e-10
MOST_ITERATIONS = 60
# A factorisation cannot be stopped, so it may have at most this many products. They take about two seconds.
MOST_FACTORING_WORK = 5e9
# A bound past this multiple of the rows' sides would spoil the solver's scaling, and is left out.
LOOSE_BOUND = 1e6
# An interior point is put on a bound or a row that it misses by at most this share of its scale.
SNAP = 1e-6
# The rest of the point is then moved back onto the rows, in at most this many rounds.
PROJECTIONS = 4


class Minimum(NamedTuple):
    """The point, and the multipliers y of the rows: the gradient is A'y wherever no bound is active."""

    x: np.ndarray
    y: np.ndarray


def convex_minimum(
    program: QuadraticProgram, lb: np.ndarray, ub: np.ndarray, stop: Callable[[], bool]
) -> Minimum | None:
    """Return the minimum without integers, pairs and quadratic rows, or None if it was not found before `stop`."""
    m = program.A.shape[0]
    pattern = sparse.block_array([[sparse.csr_array(program.Q), program.A.T], [program.A, None]], format="csr")
    if quick_ordering(pattern)[1] > MOST_FACTORING_WORK:
        return None
    rows = sparse.vstack([program.A, sparse.eye_array(program.n)], format="csr")
    sizes = np.abs(np.append(program.row_lower, program.row_upper))
    reach = LOOSE_BOUND * sizes[np.isfinite(sizes)].max(initial=max(1.0, program.units.min()))
    lower = np.append(program.row_lower, np.where(lb < -reach, -np.inf, lb))
    upper = np.append(program.row_upper, np.where(ub > reach, np.inf, ub))
    is_equation = lower == upper
    groups = [is_equation, np.isfinite(upper) & ~is_equation, np.isfinite(lower) & ~is_equation]
    picked = np.concatenate([np.flatnonzero(group) for group in groups])
    signs = np.repeat([1.0, 1.0, -1.0], [np.count_nonzero(group) for group in groups])
    G = sparse.csc_matrix(sparse.diags_array(signs) @ rows[picked])
    sides = np.where(signs > 0, upper[picked], -lower[picked])
    equations = np.count_nonzero(is_equation)
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(picked) - equations)]
    P = sparse.csc_matrix(sparse.triu(2 * program.sign * program.Q))

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.max_iter = MOST_ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    settings.max_threads = 1
    solver = clarabel.DefaultSolver(P, program.sign * program.c, G, sides, cones, settings)
    solver.set_termination_callback(lambda _: bool(stop()))
    solution = solver.solve()
    if "Solved" not in str(solution.status):
        return None
    y = -np.bincount(picked, signs * np.array(solution.z), len(lower))[:m]
    return Minimum(np.clip(solution.x, lb, ub), y)


def on_active_set(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return a point next to an interior one that lies on the bounds and the rows which that nearly meets."""
    for _ in range(PROJECTIONS):
        reach = SNAP * local_units(program, x)
        x = np.where(x - program.lb <= reach, program.lb, np.where(program.ub - x <= reach, program.ub, x))
        free = (program.lb < x) & (x < program.ub)
        if program.is_nearly_feasible(x) or not free.any():
            break
        problem = Subproblem(program, x, free)
        activities = problem.rows.at(problem.start)
        at_lower = activities - problem.lower <= SNAP
        active = at_lower | (problem.upper - activities <= SNAP)
        x = problem.point(problem.projected(problem.start, active, np.where(at_lower, problem.lower, problem.upper)))
    return x
