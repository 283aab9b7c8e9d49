"""Copositive and completely positive constraints inside any PICOS problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import picos

from copocone.bounds import Bounds
from copocone.contract import registry, sizes
from copocone.contract.approximation import ConeApproximation
from copocone.contract.domain import Domain
from copocone.errors import InputError, SolverError, TooLargeError
from copocone.model import Cone
from copocone.modelling.from_picos import Added, Reading, matrix_of
from copocone.proofs.certify import certify
from copocone.reformulation.detected_family import detect_family
from copocone.reformulation.region_minimum import region_minimum
from copocone.run.general.cone_engines import DIRECT_SOLVERS
from copocone.run.general.detected_run import LARGE_ORDER, Pair, run_as_standard_form
from copocone.run.general.program_run import ProgramRun
from copocone.run.general.program_start import START_IGNORED, start_vector
from copocone.run.general.program_steps import ProgramSteps
from copocone.run.general.side import Cones, Role
from copocone.run.model_steps import ModelSteps
from copocone.run.options import Options
from copocone.run.progress import Progress
from copocone.run.refinement import Refinement
from copocone.run.sandwich import Sandwich
from copocone.run.timeline import interruptible
from copocone.runtime import arguments, interrupts
from copocone.runtime.clock import Clock
from copocone.standard.general.general_presolve import GeneralPresolve

# A program whose variables are badly mixed is solved in others too, for this share of the time.
UNMIXED_SHARE = 0.5


class Program:
    """A PICOS problem with any number of copositive and completely positive constraints added.

    [Programs](programs.md) explains how it is solved, and what is checked.

    Parameters
    ----------
    problem : picos.Problem
        The objective and the other constraints. Neither it nor the values of its variables are ever changed.

    Raises
    ------
    InputError
        If `problem` is not a PICOS problem.

    Examples
    --------
    >>> import copocone as cc
    >>> import picos
    >>> t = picos.RealVariable("t")
    >>> problem = picos.Problem()
    >>> problem.set_objective("max", t)
    >>> program = cc.Program(problem)
    >>> program.add_copositive(picos.I(2) - t * picos.J(2, 2))
    >>> round(program.bound().lower, 4)
    0.5
    """

    def __init__(self, problem: picos.Problem) -> None:
        if not isinstance(problem, picos.Problem):
            arguments.refuse_foreign_model(problem, "problem")
            raise InputError(f"problem is of type {type(problem).__name__}, but must be a picos.Problem")
        self._problem = problem
        self._added: list[Added] = []

    def add_copositive(self, expression: Any, over: Domain | None = None) -> None:
        """Require x'Sx >= 0 of a matrix expression S, for every x >= 0 or every x in a `Domain`.

        Parameters
        ----------
        expression : PICOS expression
            A symmetric affine matrix expression.
        over : Domain, optional
            The cone that x ranges over. By default it is the nonnegative orthant.

        Raises
        ------
        InputError
            If the expression is not a square affine matrix, or the domain has another dimension.
        """
        self._add(expression, over, copositive=True)

    def add_completely_positive(self, expression: Any, over: Domain | None = None) -> None:
        """Require a matrix expression to be a sum of terms xx', each with x >= 0 or x in a `Domain`.

        Parameters
        ----------
        expression : PICOS expression
            A symmetric affine matrix expression.
        over : Domain, optional
            The cone that x ranges over. By default it is the nonnegative orthant.

        Raises
        ------
        InputError
            If the expression is not a square affine matrix, or the domain has another dimension.
        """
        self._add(expression, over, copositive=False)

    def _add(self, expression: Any, over: Domain | None, *, copositive: bool) -> None:
        if not isinstance(over, Domain | None):
            raise InputError(f"over is of type {type(over).__name__}, but must be a copocone.Domain or None")
        matrix, n = matrix_of(expression, symmetrise=copositive)
        if over is not None:
            over.check_width(n, f"the expression is {n} x {n}")
        self._added.append(Added(matrix, n, copositive, over))

    @interruptible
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
        symmetry: Any = True,
    ) -> Bounds:
        """Return bounds on the optimum, from a restriction and a relaxation of the program.

        The restriction takes the inner cone for copositive constraints, and the outer cone's dual for completely
        positive ones. The relaxation takes the outer cone and the inner cone's dual.

        Parameters
        ----------
        inner : str, ConeApproximation or None
            A [cone](cones.md) inside the copositive cone. None skips each side that needs it.
        outer : str, ConeApproximation or None
            A cone around the copositive cone. None skips each side that needs it. Over a `Domain` it must be adaptive.
        r : int
            The level of each cone that is given by name and has levels.
        solver : str
            An [engine](cones.md#engines), or a solver that PICOS knows. "auto" chooses one for each side.
        tol : float
            The relative accuracy of each relaxation, and the relative gap that counts as "optimal".
        time_limit : float, optional
            Seconds, after which the best bounds so far are returned. It is [overshot only a little](limits.md#time).
        progress : callable or bool, optional
            A function that is called with each `Step`, and may raise `StopIteration` to end the run. True prints
            [a log](controls.md#the-log) to standard error, and False nothing. By default only a terminal gets the log.
        seed : int
            The seed of the random searches. One seed gives one result, on one machine and without a time limit.
        symmetry : bool or sequence of permutations
            As for `Model.bound`. It applies if the program is a [standard form](symmetry.md#where-it-applies).

        Returns
        -------
        Bounds
            Their `solution` holds the variables of the restriction by name, and their `duals` its multipliers.

        Raises
        ------
        InputError
            If a cone or an option is not valid, or the program has both kinds of constraint and a cone is None.
        TooLargeError
            If the problem is past a [limit](limits.md).
        SolverError
            If every engine fails, and there is no bound on either side.
        """
        cones = registry.both_sides(inner, outer, r)
        inner_cone, outer_cone = cones
        options = Options(solver, tol, time_limit, progress, seed, certify=certify, symmetry=symmetry)
        roles = {Role.RESTRICTION: Cones(inner_cone, outer_cone), Role.RELAXATION: Cones(outer_cone, inner_cone)}
        sides = {role: pair for role, pair in roles.items() if self._has_cones(pair.primal, pair.dual)}
        if not sides:
            raise InputError("a program with both kinds of constraint needs both an inner and an outer cone")
        has_domain = any(added.domain for added in self._added)
        if has_domain and outer_cone is not None and not outer_cone.adaptive:
            raise InputError(
                f"outer is {outer_cone}, which knows only the orthant: over a Domain, use 'adaptive' or None"
            )
        return self._run(cones, options, lambda run, _: run.bound(sides), wants_point=Role.RESTRICTION in sides)

    @interruptible
    def refine(
        self,
        gap: float = 1e-4,
        time_limit: float | None = None,
        *,
        solver: str = "auto",
        progress: Progress = None,
        seed: int = 0,
        executor: Executor | None = None,
        inner: Cone | None = None,
        symmetry: Any = True,
        start: Any = None,
        node_limit: int | None = None,
    ) -> Bounds:
        """Return bounds that are strengthened, the cheapest step first, until they [meet](optima.md) or time runs out.

        The inner cone grows by [rays that are proved copositive](programs.md#closing-the-gap). A program that is a
        quadratic one goes to branch and bound. On Ctrl-C, the best bounds so far are returned.

        Parameters
        ----------
        gap : float
            The [relative gap](optima.md#the-relative-gap) at which to stop. It must be positive.
        time_limit : float, optional
            Seconds, after which the best bounds so far are returned. Without one, a run that shows no progress gives a
            warning with its bounds after a minute, and whenever its time has doubled.
        solver : str
            An [engine](cones.md#engines), or a solver that PICOS knows. "auto" chooses one for each side.
        progress : callable or bool, optional
            A function that is called with each `Step`, and may raise `StopIteration` to end the run. True prints
            [a log](controls.md#the-log) to standard error, and False nothing. By default only a terminal gets the log.
        seed : int
            The seed of the random searches.
        executor : concurrent.futures.Executor or Dask client, optional
            Workers that [share the nodes of the tree](batches.md#one-tree-on-many-workers) of a quadratic program.
        inner : str or ConeApproximation, optional
            An inner cone or hierarchy, a plugin's too, to solve first and to climb from its level.
        symmetry : bool or sequence of permutations
            As for `Model.bound`. It applies if the program is a [standard form](symmetry.md#where-it-applies).
        start : dict, optional
            The value of each variable by name, as in `Bounds.solution`. It is [used](controls.md#a-start-point) if the
            program is a standard form in one completely positive matrix, and otherwise ignored with a warning.
        node_limit : int, optional
            The [most nodes](controls.md#a-node-limit) of the tree. A run that reaches it is "bounded", with a note.

        Returns
        -------
        Bounds
            The bounds, with the variables of the best feasible point in `solution`.

        Raises
        ------
        InputError
            If an option is not valid, or the problem cannot be read.
        TooLargeError
            If the first inner cone is past a [limit](limits.md).
        SolverError
            If every solver fails, and there is no bound on either side.

        Examples
        --------
        >>> import numpy as np, picos
        >>> import copocone as cc
        >>> t = picos.RealVariable("t")
        >>> problem = picos.Problem()
        >>> problem.set_objective("min", t)
        >>> cycle = np.roll(np.eye(5), 1, axis=0)
        >>> program = cc.Program(problem)
        >>> program.add_copositive(t * picos.Constant(np.eye(5) + cycle + cycle.T) - np.ones((5, 5)))
        >>> bounds = program.refine()
        >>> bounds.status, round(bounds.upper, 3)
        ('optimal', 2.0)
        """
        tol = arguments.number(gap, "gap", strict=True)
        options = Options(
            solver,
            tol,
            time_limit,
            progress,
            seed,
            executor=executor,
            certify=certify,
            reminds=True,
            symmetry=symmetry,
            node_limit=node_limit,
        )
        point = None if start is None else start_vector(Reading(self._problem, self._added), start)
        named = None if inner is None else registry.resolve(inner, 0, "inner", "inner")

        def on_general_form(run: ProgramRun, solver: str) -> Bounds:
            nonlocal point
            if point is not None:
                arguments.warn(START_IGNORED)
                point = None
            steps = ProgramSteps(run, region_minimum, lambda cone: self._check_sizes((cone,), solver))
            return Refinement(steps, named).run()

        def on_standard_form(sandwich: Sandwich) -> Bounds:
            nonlocal point
            steps = ModelSteps(sandwich, point)
            point = None
            return Refinement(steps, named).run()

        cones = named or registry.cone("P+N"), registry.cone("adaptive")
        return self._run(cones, options, on_general_form, wants_point=True, refine=on_standard_form)

    def _run(
        self,
        cones: Pair,
        options: Options,
        on_general_form: Callable[[ProgramRun, str], Bounds],
        *,
        wants_point: bool,
        refine: Callable[[Sandwich], Bounds] | None = None,
    ) -> Bounds:
        """Return the bounds of the program. If its variables are badly mixed, a side that fails is tried in others."""
        clock = Clock.after(options.time_limit)
        reading = Reading(self._problem, self._added)
        reading.warn_of_added_signs()
        named = options.solver if options.solver != "auto" else self._problem.options.solver or "auto"

        def run(reading: Reading, share: float) -> Bounds:
            timed = options.with_time_left(clock, share)
            try:
                return self._run_as_read(reading, cones, timed, named, on_general_form, wants_point, refine)
            except SolverError:
                reading.refuse_if_nonconvex()
                raise

        if named not in DIRECT_SOLVERS or (unmixed := reading.unmixed()) is None:
            return run(reading, 1.0)
        other = None
        with suppress(SolverError):
            other = run(unmixed, UNMIXED_SHARE)
        if other is not None and other.status == "interrupted":
            return other
        try:
            bounds = run(reading, 1.0)
        except SolverError:
            if other is None:
                raise
            return other
        if (
            other is None
            or _finite_sides(other) <= _finite_sides(bounds)
            or bounds.status in ("infeasible", "unbounded")
        ):
            return bounds
        return replace(other, status="interrupted") if bounds.status == "interrupted" else other

    def _run_as_read(
        self,
        reading: Reading,
        cones: Pair,
        options: Options,
        named: str,
        on_general_form: Callable[[ProgramRun, str], Bounds],
        wants_point: bool,
        refine: Callable[[Sandwich], Bounds] | None,
    ) -> Bounds:
        """Return the bounds of the program, run as a standard form if it is one, and else as a general form.

        A small standard form is run again as a general form if its engines fail, or if `wants_point` and it ends
        with no feasible point or, in `refine`, with a gap.
        """
        clock = Clock.after(options.time_limit)
        scale_free = all(cone.scale_free for cone in cones if cone)
        presolve = GeneralPresolve(reading.form, scale_free=scale_free, complete=not reading.unread)

        def as_general_form() -> Bounds:
            self._check_sizes(cones, named)
            return on_general_form(ProgramRun(reading, presolve, options.with_time_left(clock), detect_family), named)

        # A second run is allowed only if it is cheap, and the user has not named the engine.
        may_retry = named == "auto" and all(added.n < LARGE_ORDER for added in self._added)
        bounds = None
        try:
            if named in DIRECT_SOLVERS:
                bounds = run_as_standard_form(
                    reading, presolve, cones, options.with_time_left(clock), detect_family, refine
                )
        except SolverError:
            if not may_retry:
                raise
        if bounds is None:
            if not isinstance(options.symmetry, bool):
                arguments.warn("symmetry is ignored, since this program is not run as a standard form")
            return as_general_form()
        # If the feasible set has no interior, the standard form's exact check may accept no point. The general form
        # may still find one that is feasible to a solver's tolerance.
        falls_short = bounds.status == "bounded" and (refine is not None or not bounds.solution)
        is_at_node_limit = bounds.inner is not None and bounds.inner.status == "node_limit"
        if may_retry and wants_point and falls_short and not is_at_node_limit:
            with suppress(SolverError, TooLargeError):
                general = as_general_form()
                if general.solution and (not bounds.solution or general.gap < bounds.gap):
                    return general
            if interrupts.requested():
                return replace(bounds, status="interrupted")
        return bounds

    def _has_cones(self, primal: ConeApproximation | None, dual: ConeApproximation | None) -> bool:
        """Whether a side has the cones it needs: `primal` for copositive constraints, and `dual` for the others."""
        return all(primal if added.copositive else dual for added in self._added)

    def _check_sizes(self, cones: tuple[ConeApproximation | None, ...], solver: str) -> None:
        """Raise `TooLargeError` if a cone does not fit in memory at the order of the largest constraint."""
        orders = [added.n for added in self._added if added.domain is None]

        def estimate(size: sizes.Size) -> int:
            n = max(orders)
            dense = sizes.interior_point_bytes(size, n * (n + 1) // 2) if solver == "cvxopt" else 0
            return max(dense, orders.count(n) * sizes.modelling_bytes(size))

        for cone in filter(None, cones) if orders else ():
            sizes.check_fits(cone, max(orders), estimate, "in cvxopt" if solver == "cvxopt" else "in a Program")

    def __repr__(self) -> str:
        copositive = sum(added.copositive for added in self._added)
        return f"<Program: {copositive} copositive, {len(self._added) - copositive} completely positive>"


def _finite_sides(bounds: Bounds) -> int:
    return math.isfinite(bounds.lower) + math.isfinite(bounds.upper)
