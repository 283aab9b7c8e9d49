"""Local minima under quadratic constraints, by sequential linear-quadratic programming.

Each iteration solves the linearised program in a trust region, with an l1 penalty on its rows. That predicts the active
rows, on which Newton's method then takes a step (Byrd, Gould, Nocedal and Waltz, 2004). The simplex method does not
mind dependent rows, and it leaves variables exactly at their bounds. The points are only proposals for the gate.
"""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np

from copocone.checks.qp.rays import unboundedness
from copocone.engines.highs import quiet_highs, run_highs
from copocone.qp.active_set import Unbounded
from copocone.qp.subproblem import Subproblem, local_units
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

ITERATIONS = 60
# The trust region's radius, in the subproblem's units: at the start, and where the method ends or takes larger units.
FIRST_RADIUS = 0.25
LEAST_RADIUS = 1e-10
LARGEST_RADIUS = 1e3
# The method starts again, at most this often, if its units have turned out too large or too small by that factor.
RESCALINGS = 4
# A step is taken if it gains the first share of what the linear program predicts. The radius shrinks below the second
# share, and grows above the third.
ACCEPTED_RATIO = 1e-3
POOR_RATIO = 0.25
GOOD_RATIO = 0.7
SHRINKAGE = 0.25
GROWTH = 3.0
# Newton's step may be this many times the radius.
NEWTON_REACH = 10.0
# The penalty grows while a step removes less than the share PROGRESS of the violation.
FIRST_PENALTY = 10.0
LARGEST_PENALTY = 1e5
PENALTY_GROWTH = 10.0
PROGRESS = 0.1
# So many such steps at the largest penalty are taken for a local minimum of the violation.
MOST_STALLS = 4
# A linear row is easy to keep, so its violation costs this much more.
LINEAR_WEIGHT = 10.0
# A scaled row is met, or active, within HiGHS's tolerance.
FEASIBLE = 2e-9
# A predicted gain below this share of the objective's terms, or of the least size, ends the method.
STATIONARY = 1e-9
LEAST_OBJECTIVE_SIZE = 1e-4


@dataclass(frozen=True)
class _Step:
    """The solution of a linearised program: the point, and the linearised rows' activities and multipliers."""

    point: np.ndarray
    activities: np.ndarray
    multipliers: np.ndarray


class _Linearisation:
    """The linear programs of one subproblem. Each row has two elastic columns, and each solve is warm started."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem
        self._highs = quiet_highs()
        self._highs.setOptionValue("presolve", "off")
        self._basis: highspy.HighsBasis | None = None
        m, n = problem.rows.m, problem.n
        rows, columns = problem.rows.pattern
        self._order = np.argsort(columns, kind="stable")
        self._indices = np.concatenate([rows[self._order], np.arange(m), np.arange(m)]).astype(np.int32)
        lengths = np.append(np.bincount(columns, minlength=n), np.ones(2 * m, dtype=int))
        self._starts = np.append(0, np.cumsum(lengths)).astype(np.int32)

    def solve(self, u: np.ndarray, radii: np.ndarray, penalties: np.ndarray, clock: Clock) -> _Step | None:
        """Return the step from u, or None if HiGHS fails."""
        problem = self._problem
        highs = self._highs
        m, n = problem.rows.m, problem.n
        entries = problem.rows.entries(u)
        activities = problem.rows.at(u)
        least = np.maximum(problem.lb - u, -radii)
        most = np.minimum(problem.ub - u, radii)
        status = highs.passModel(
            n + 2 * m,
            m,
            len(self._indices),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            np.concatenate([problem.gradient(u), penalties, penalties]),
            np.append(least, np.zeros(2 * m)),
            np.append(most, np.full(2 * m, np.inf)),
            problem.lower - activities,
            problem.upper - activities,
            self._starts,
            self._indices,
            np.concatenate([entries[self._order], np.ones(m), -np.ones(m)]),
            np.zeros(n + 2 * m, dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            return None
        if self._basis is not None:
            highs.setBasis(self._basis)
        if run_highs(highs, clock, is_continuous=True) != "optimal":
            return None
        self._basis = highs.getBasis()
        solution = highs.getSolution()
        d = np.array(solution.col_value[:n])
        point = np.where(d <= problem.lb - u, problem.lb, np.where(d >= problem.ub - u, problem.ub, u + d))
        return _Step(point, activities + problem.rates(entries, d), np.array(solution.row_dual))


def local_minimum(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, clock: Clock) -> np.ndarray:
    """Return a local minimum in the `free` variables or, failing that, a point that violates the rows little.

    The start x need not meet the rows. Raise `Unbounded` if a step points along a ray that the gate accepts.
    """
    if not free.any():
        return x
    for _ in range(RESCALINGS):
        with np.errstate(all="ignore"):
            problem = Subproblem(program, x, free)
            if problem.is_infeasible:
                break
            method = _TrustRegion(problem)
            method.run(clock)
            x = np.clip(problem.point(method.result), program.lb, program.ub)
        if method.has_diverged:
            for start, direction in method.feasible_steps:
                ray = Unbounded(problem.point(start), problem.direction(direction))
                clock.check()
                if np.isinf(program.ub - program.lb)[ray.d != 0].any() and unboundedness(program, ray.x, ray.d):
                    raise ray
        elif (problem.units < LARGEST_RADIUS * local_units(program, x)[free]).all():
            break
    return x


class _TrustRegion:
    """The iteration. `feasible_steps` lists each step that was taken from a feasible point, with that point."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem
        self._linearisation = _Linearisation(problem)
        self._weights = np.where(problem.linear_rows, LINEAR_WEIGHT, 1.0)
        self._penalty = FIRST_PENALTY
        self._radius = FIRST_RADIUS
        self._u = problem.start
        self._stalls = 0
        self.feasible_steps: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def has_diverged(self) -> bool:
        return self._radius > LARGEST_RADIUS

    @property
    def result(self) -> np.ndarray:
        """The last iterate, or the best feasible one if the last is not feasible."""
        problem = self._problem
        u = self._u if self._is_feasible(problem.rows.at(self._u)) else self._best_feasible()
        polished = problem.projected(u, *self._active_rows(problem.rows.at(u)))
        return polished if self._is_feasible(problem.rows.at(polished)) else u

    def _best_feasible(self) -> np.ndarray:
        return min((start for start, _ in self.feasible_steps), key=self._problem.cost, default=self._u)

    def _active_rows(self, activities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mask of the rows that are at a side, and those sides."""
        problem = self._problem
        at_lower = np.abs(activities - problem.lower) <= FEASIBLE
        at_upper = np.abs(activities - problem.upper) <= FEASIBLE
        return at_lower | at_upper, np.where(at_lower, problem.lower, problem.upper)

    def _is_feasible(self, activities: np.ndarray) -> bool:
        return bool(self._problem.violations(activities).max(initial=0) <= FEASIBLE)

    def _violation(self, activities: np.ndarray) -> float:
        return float(self._weights @ self._problem.violations(activities))

    def _merit(self, u: np.ndarray) -> float:
        merit = self._problem.cost(u) + self._penalty * self._violation(self._problem.rows.at(u))
        return merit if np.isfinite(merit) else np.inf

    def run(self, clock: Clock) -> None:
        for _ in range(ITERATIONS):
            if self._radius < LEAST_RADIUS or self.has_diverged or self._stalls >= MOST_STALLS:
                break
            # A linear variable needs no trust region. Its wide one only keeps the linear program bounded.
            radii = np.where(self._problem.nonlinear, self._radius, max(self._radius, 1) * NEWTON_REACH)
            step = self._linearisation.solve(self._u, radii, self._penalty * self._weights, clock)
            if step is None or not self._advance(step, radii):
                break

    def _advance(self, step: _Step, radii: np.ndarray) -> bool:
        """Take the step, or change the penalty or the radius. Return whether to go on."""
        problem = self._problem
        u = self._u
        activities = problem.rows.at(u)
        violation = self._violation(activities)
        remaining = self._violation(step.activities)
        if not self._is_feasible(step.activities) and remaining > (1 - PROGRESS) * violation:
            if self._penalty < LARGEST_PENALTY:
                self._penalty *= PENALTY_GROWTH
                # Too low a penalty has led away from the feasible points, perhaps to where no slope leads back.
                if self.feasible_steps:
                    self._u = self._best_feasible()
                    self._radius *= SHRINKAGE
                return True
            self._stalls += 1
        d = step.point - u
        is_feasible = self._is_feasible(activities)
        gain = -problem.gradient(u) @ d
        predicted = gain + self._penalty * (violation - remaining)
        negligible = STATIONARY * min(self._radius, 1) ** 0.5 * max(problem.objective.sizes(u)[0], LEAST_OBJECTIVE_SIZE)
        if predicted <= negligible or (is_feasible and gain <= negligible):
            return False

        merit, trial = min(((self._merit(point), point) for point in self._trials(step)), key=lambda pair: pair[0])
        ratio = (self._merit(u) - merit) / predicted
        if ratio > ACCEPTED_RATIO:
            if is_feasible:
                self.feasible_steps.append((u, trial - u))
            self._u = trial
        if ratio < POOR_RATIO:
            self._radius = SHRINKAGE * min(self._radius, np.abs(d[problem.nonlinear]).max(initial=0))
        elif ratio > GOOD_RATIO and (np.abs(d) >= GOOD_RATIO * radii).any():
            self._radius *= GROWTH
        return True

    def _trials(self, step: _Step) -> list[np.ndarray]:
        """Return the step's point, its projection onto the active rows, and the end of Newton's step from there."""
        problem = self._problem
        active, sides = self._active_rows(step.activities)
        projected = problem.projected(step.point, active, sides)
        trials = [projected, step.point]
        inside = (problem.lb < projected) & (projected < problem.ub)
        # A vertex of the linearised program needs no Newton step, unless the trust region has made it one.
        is_held_back = (np.abs(step.point - self._u) >= GOOD_RATIO * self._radius)[problem.nonlinear & inside].any()
        if is_held_back and self._is_feasible(step.activities):
            newton = problem.newton_point(projected, active, sides, step.multipliers, NEWTON_REACH * self._radius)
            trials += [] if newton is None else [newton]
        return trials
