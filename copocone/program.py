"""Copositive and completely positive constraints inside any PICOS problem."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
from scipy import sparse

from copocone import membership, registry, threads
from copocone.approximation import ConeApproximation, Representation, Search
from copocone.bounds import Bounds, SideReport, Step, relative_gap
from copocone.clock import Clock, OutOfTime
from copocone.engines import choice, sizes
from copocone.engines.blocks import Layout, checked_rows, triangle
from copocone.engines.through_picos import attempts
from copocone.errors import InputError, SolverError
from copocone.model import Cone
from copocone.progress import CallbackFailed, Progress, Reporter
from copocone.sandwich import Options

# Each bound is moved outward by this, relative to its size: ten times the tolerance asked of the solver.
PADDING = 1e-8
# An adaptive cone gets this many rounds, each a new PICOS problem, with this many rows for each constraint.
ADAPTIVE_ROUNDS = 40
ADAPTIVE_ROWS = 30


@dataclass(eq=False)
class _Member:
    """One constraint in one of the two problems, with the cone that stands in for it."""

    expression: Any
    copositive: bool
    cone: ConeApproximation
    layout: Layout
    tie: Any = None

    def constraints(self) -> list[Any]:
        if self.copositive:
            return membership.primal_constraints(self.layout, self.expression)
        self.tie, *rest = membership.dual_constraints(self.layout, self.expression, tied=self.cone.adaptive)
        return [self.tie, *rest]

    def grow(self, solution: picos.Solution, search: Search, tol: float) -> bool:
        """Add the rows of an adaptive cone that the applied solution, or its multiplier, violates."""
        n, dual = self.layout.n, solution.duals.get(self.tie)
        if not self.cone.adaptive or not (self.expression.valued if self.copositive else dual is not None):
            return False
        S = self.expression.np2d if self.copositive else triangle(n).unpack(np.array(dual))[0]
        rows = checked_rows(self.cone, self.cone.separate(np.array(S, dtype=float), search), n)
        rows = rows[rows @ S.ravel() < -tol * np.abs(S).max() * rows.sum(axis=1)]
        self.layout = Layout(Representation(sparse.vstack([self.layout.rows, rows])), n)
        return rows.shape[0] > 0


@dataclass
class _Side:
    """The restriction or the relaxation, as a minimisation."""

    value: float
    status: str = "skipped"
    values: dict[str, Any] | None = None
    seconds: float = 0.0
    rounds: int = 0
    engine: str = "none"

    def report(self, cone: ConeApproximation | None) -> SideReport | None:
        if cone is None:
            return None
        return SideReport(
            cone.name, cone.r if cone.has_levels else None, self.engine, self.status, self.seconds, self.rounds
        )


class Program:
    """A PICOS problem with copositive and completely positive constraints added. The problem is not changed."""

    def __init__(self, problem: picos.Problem) -> None:
        if not isinstance(problem, picos.Problem):
            raise InputError(f"problem is of type {type(problem).__name__}, but must be a picos.Problem")
        self._problem = problem
        self._members: list[tuple[Any, bool]] = []

    def add_copositive(self, expression: Any) -> None:
        """Require a symmetric affine expression to be copositive."""
        self._members.append((membership.checked_expression(expression, symmetrise=True), True))

    def add_completely_positive(self, expression: Any) -> None:
        """Require a symmetric affine expression to be completely positive."""
        self._members.append((membership.checked_expression(expression, symmetrise=False), False))

    def bound(
        self,
        inner: Cone | None = "P+N",
        outer: Cone | None = "adaptive",
        r: int = 0,
        *,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        progress: Progress = None,
        seed: int = 0,
    ) -> Bounds:
        """Bounds from a restriction and a relaxation, to the solver's tolerance.

        The restriction takes the inner cone for copositive constraints and the outer cone's dual for completely
        positive ones. `Bounds.solution` holds its variables, by name.
        """
        cones = registry.both_sides(inner, outer, r)
        options = Options(solver, tol, time_limit, progress, seed)
        if options.solver in choice.MODULES:
            raise InputError(f"solver is {solver!r}, but a Program needs 'auto' or a solver that PICOS knows")
        run = _Run(self._problem, options)
        restriction, relaxation = (self._choose(*pair, options.solver) for pair in (cones, cones[::-1]))
        stopped = run.solve_both(restriction, relaxation)
        # With copositive constraints alone, the inner cone makes the restriction.
        inner_restricts = any(copositive for _, copositive in self._members)
        sides = (run.restriction, run.relaxation) if inner_restricts else (run.relaxation, run.restriction)
        return run.result(stopped, sides[0].report(cones[0]), sides[1].report(cones[1]))

    def _choose(
        self, primal: ConeApproximation | None, dual: ConeApproximation | None, solver: str
    ) -> list[_Member] | None:
        members = []
        for expression, copositive in self._members:
            cone, n = primal if copositive else dual, expression.shape[0]
            if cone is None:
                return None
            if solver in ("auto", "cvxopt"):
                variables = n * (n + 1) // 2
                sizes.check_fits(cone, n, lambda size, m=variables: sizes.interior_point_bytes(size, m), "in cvxopt")  # type: ignore[misc]
            members.append(_Member(expression, copositive, cone, membership.layout_for(cone, n)))
        return members

    def __repr__(self) -> str:
        copositive = sum(copositive for _, copositive in self._members)
        return f"<Program: {copositive} copositive, {len(self._members) - copositive} completely positive>"


class _Run:
    def __init__(self, problem: picos.Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.sign = -1 if problem.objective.direction == "max" else 1
        self.restriction, self.relaxation = _Side(math.inf), _Side(-math.inf)
        self.start, self.clock = time.monotonic(), Clock.after(options.time_limit)
        self.reporter, self.history = Reporter(options.progress), list[Step]()
        self.failures: list[str] = []
        self.search = Search(ADAPTIVE_ROWS, threads.available(), np.random.default_rng(options.seed))

    def solve_both(self, restriction: list[_Member] | None, relaxation: list[_Member] | None) -> str:
        """Solve the side with no adaptive cone first: the other can then stop when the gap is closed."""
        jobs = [
            (side, members)
            for side, members in ((self.restriction, restriction), (self.relaxation, relaxation))
            if members is not None
        ]
        if not jobs:
            raise InputError("a program with both kinds of constraint needs both an inner and an outer cone")
        jobs.sort(key=lambda job: any(member.cone.adaptive for member in job[1]))
        stopped = "bounded"
        try:
            for place, (side, members) in enumerate(jobs):
                began = time.monotonic()
                try:
                    with threads.blas(1):
                        self._solve(side, members, self.clock.share(1 / (len(jobs) - place)))
                except OutOfTime:
                    side.status = stopped = "time_limit"
                finally:
                    side.seconds = time.monotonic() - began
        except KeyboardInterrupt:
            stopped = "interrupted"
        except CallbackFailed as carrier:
            assert carrier.__cause__ is not None
            raise carrier.__cause__ from None
        finally:
            self.reporter.close()
        return stopped

    def _solve(self, side: _Side, members: list[_Member], clock: Clock) -> None:
        restricts = side is self.restriction
        for side.rounds in range(1, ADAPTIVE_ROUNDS + 1):
            problem = self.problem.clone()
            for constraint in (constraint for member in members for constraint in member.constraints()):
                problem.add_constraint(constraint)
            if not problem.variables:
                problem.add_constraint(membership.fresh_variable("none", 1) >= 0)  # CVXOPT needs a variable.
            try:
                status, solution = self._first_answer(problem, clock)
            except SolverError as error:
                if side.rounds == 1:
                    side.status = "failed"
                    self.failures.append(str(error))
                return
            side.status, side.engine = status, solution.solver
            with _applied(problem, solution):
                if status == "optimal":
                    self._take(side, problem)
                elif status == "infeasible" and not restricts:
                    side.value = math.inf
                elif status == "unbounded" and restricts and self._feasible(problem, clock):
                    side.value = -math.inf
                self.history.append(
                    Step(
                        "restriction" if restricts else "relaxation",
                        time.monotonic() - self.start,
                        *self._bounds(),
                    )
                )
                self.reporter.report(self.history[-1])
                if self.history[-1].gap <= self.options.tol or self.restriction.value == self.relaxation.value:
                    return
                if not sum(member.grow(solution, self.search, self.options.tol / 10) for member in members):
                    return

    def _first_answer(self, problem: picos.Problem, clock: Clock) -> tuple[str, picos.Solution]:
        solver = self.options.solver
        if solver == "auto":
            solver = problem.options.solver or ("cvxopt" if problem.continuous else "auto")
        for status, solution in attempts(problem, solver, clock, duals=True):
            if status != "not_converged":
                return status, solution
        raise SolverError(f"{solver} did not converge on the program: check its scaling, or try another solver")

    def _feasible(self, problem: picos.Problem, clock: Clock) -> bool:
        """A solver's 'unbounded' only shows a ray."""
        problem = problem.clone()
        problem.set_objective("find")
        return self._first_answer(problem, clock)[0] == "optimal"

    def _take(self, side: _Side, problem: picos.Problem) -> None:
        value = 0.0 if problem.objective.direction == "find" else self.sign * float(problem.objective.value)
        padding = PADDING * max(1.0, abs(value))
        if side is self.relaxation:
            side.value = max(side.value, value - padding)
        elif value + padding < side.value:
            own = {name: variable for name, variable in problem.variables.items() if not membership.is_ours(name)}
            side.value, side.values = value + padding, {name: variable.np for name, variable in own.items()}

    def _bounds(self) -> tuple[float, float]:
        low, high = sorted((self.relaxation.value, self.restriction.value))
        return (low, high) if self.sign > 0 else (-high, -low)

    def result(self, stopped: str, inner: SideReport | None, outer: SideReport | None) -> Bounds:
        lower, upper = self._bounds()
        status = "optimal" if relative_gap(lower, upper) <= self.options.tol else stopped
        notes = list(dict.fromkeys(self.failures))
        if notes and math.isinf(lower) and lower == -upper:
            raise SolverError("; ".join(notes))
        if self.relaxation.value == math.inf:
            status = "infeasible"
        elif self.restriction.value == -math.inf:
            status = "unbounded"
        elif self.restriction.status == "infeasible":
            notes.append("the restriction holds no feasible point: try a higher level or a larger cone")
        history, values = tuple(self.history), self.restriction.values or {}
        return Bounds(
            lower,
            upper,
            status,
            False,
            inner=inner,
            outer=outer,
            history=history,
            notes=tuple(notes),
            solution=values,
        )


@contextmanager
def _applied(problem: picos.Problem, solution: picos.Solution) -> Iterator[None]:
    """Give the variables, which are the user's own objects, the solution's values for a while."""
    before = [
        (variable, variable.internal_value if variable.valued else None) for variable in problem.variables.values()
    ]
    try:
        for variable, _ in before:
            variable.internal_value = solution.primals.get(variable)
        yield
    finally:
        for variable, value in before:
            variable.internal_value = value
