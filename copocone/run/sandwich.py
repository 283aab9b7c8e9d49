"""One run on one model: the engines of both sides, under one clock, into one pair of bounds."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from copocone.bounds import Bounds
from copocone.checks.evidence import Solution
from copocone.checks.lower import Lower, entrywise_lower, repriced, safe_lower
from copocone.checks.rays import entrywise_ray, refuted_by_zeros
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.contract.sizes import at_level, size_of
from copocone.engines import time_estimates
from copocone.engines.task import Outcome, Task
from copocone.errors import SolverError
from copocone.run import choice
from copocone.run.advice import advice, lacks_mass
from copocone.run.family import Effort, Family, Plain
from copocone.run.mass import level_set_proof, mass_proof
from copocone.run.matrices import ModelMatrices
from copocone.run.model_bounds import ModelBounds
from copocone.run.options import Options
from copocone.run.orbit_points import with_orbits
from copocone.run.reduction import reduced
from copocone.run.refinement import FIRST_OUTER_SHARE
from copocone.run.result import check_progress, result_of
from copocone.run.start import adaptive_row
from copocone.run.symmetric import Reducer
from copocone.run.timeline import Timeline
from copocone.runtime import threads
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import StandardForm

log = logging.getLogger(__name__)

# Shares of the time that is left. The outer side goes first, so that there is soon a bound on each side,
# and last, when it can start from the inner relaxation's solution.
MASS_SHARE = 0.3
INNER_SHARE = 0.9
START_TIME_SHARE = 0.5
# That first look takes this many rounds of an adaptive cone, and one for each of the first constraints; or this
# share of a problem's own search.
FIRST_ROUNDS = 3
FIRST_CONSTRAINTS = 50
FIRST_SEARCH_SHARE = 0.2
# However wide the gap that is wanted, a relaxation is solved to this, or else its bound would say little.
LOOSEST_TOLERANCE = 1e-4
# Up to order 1000 a second BLAS thread gains nothing on an idle machine, and on a busy one it costs a hundredfold.
THREADED_ORDER = 1500

UNFINISHED = (None, "not_converged", "iteration_limit", "time_limit", "interrupted", "failed")


def _at_level(best: ModelBounds, options: Options, level: int) -> Bounds:
    """The bounds of the same cones at a lower level."""
    cones = (cone and at_level(cone, min(level, cone.r)) for cone in best.cones)
    return Sandwich(best.form, best.family, options).bound(*cones)


def _inner_side(cone: ConeApproximation | None, options: Options, form: StandardForm, family: Family) -> Bounds:
    return Sandwich(form, family, options).bound(cone or registry.cone("P+N"), None)


class Sandwich:
    """A run on a standard form, which bounds its optimum from below by inner cones and from above by outer ones.

    `outcomes` holds the last useful outcome of each side, from which later steps start. A run that is part of another
    shares its `timeline`.
    """

    def __init__(
        self,
        form: StandardForm,
        family: Family,
        options: Options,
        *,
        scale_free: bool = False,
        timeline: Timeline | None = None,
    ) -> None:
        self.options = options
        self.family = family
        #: The last solution that a step has shown, and the copy of its point that the steps share.
        self._shown: tuple[Solution, np.ndarray] | None = None
        #: The row of the user's start, with which the adaptive cone begins.
        self._start: Outcome | None = None
        self.rng = np.random.default_rng(options.seed)
        self.timeline = timeline or Timeline(
            options, lambda: (*self.best.bounds(), self.best.gap_floor), self._best_point
        )
        self.clock = self.timeline.clock
        # The timeline's heartbeat reads the best bounds, which do not exist yet.
        presolved = reduced(form, family, Clock(self.clock.deadline), scale_free=scale_free)
        self.best: ModelBounds = ModelBounds(form, family, presolved, options.tol)
        self.best.on_change = self.timeline.record
        self.best.offer(family.verdict())
        if presolved.conflict is not None:
            self.best.prove_infeasible(entrywise_ray(presolved.form, presolved.prior_bounds, presolved.conflict))
        if isinstance(family, Plain):
            self.best.offer(refuted_by_zeros(presolved.form))
        self.outcomes: dict[str, Outcome] = {}
        self._sought_mass = self._sought_level_sets = False
        self.reducer = Reducer(form, presolved, options)

    def _best_point(self) -> np.ndarray | None:
        solution = self.best.solution
        if solution is None or self.best.verdict is not None or not self.options.reports_points:
            return None
        if self._shown is None or self._shown[0] is not solution:
            self._shown = solution, self.family.reported(solution.x).copy()
        return self._shown[1]

    def start_from(self, x: np.ndarray) -> None:
        """Take the user's start if it is feasible, and search near it."""
        best, family = self.best, self.family
        if best.verdict is not None:
            return
        with self.timeline.step("outer", "start") as outcome:
            outcome.engine = "local search"
            if family.exact and (row := adaptive_row(family.start_point(x), best.presolved.scaling)) is not None:
                self._start = Outcome(rows=row[0])
                if not (family.decodes or family.searches):
                    best.offer_weights(*row)
            for found in family.from_start(x, Effort(self.rng, self.clock.share(START_TIME_SHARE))):
                best.offer(found)
            outcome.status = "finished"
        if best.incumbent is None:
            best.notes["no point at or near the start was proved feasible"] = None

    def bound(self, inner: ConeApproximation | None, outer: ConeApproximation | None) -> Bounds:
        self.best.cones = inner, outer
        return self.run(lambda: self._both_sides(inner, outer), inner is not None, outer is not None)

    def run(self, steps: Callable[[], None], inner: bool = True, outer: bool = True) -> Bounds:
        """Take the steps, and report whatever they have reached, also after Ctrl-C."""
        best, timeline = self.best, self.timeline
        unsettled = timeline.run(steps, threads.available() if best.form.n >= THREADED_ORDER else 1)
        check_progress(best, timeline)
        if inner and best.verdict is None:
            self._offer_free_bounds()
        if outer and timeline.status("outer") in UNFINISHED and best.incumbent is None:
            cheapest = int(best.presolved.form.C.diagonal().argmin())
            best.offer(self.family.decode(np.eye(1, best.form.n, cheapest)[0]))
        return self._result(unsettled)

    def _offer_free_bounds(self) -> None:
        """Give an inner side that was cut short, or has found nothing, the bounds that need no solver."""
        best, presolved = self.best, self.best.presolved
        is_cut_short = self.timeline.status("inner") in UNFINISHED
        if is_cut_short and presolved.prior_bounds.bounded and self.timeline.last("inner") != "tree":
            best.offer_lower(entrywise_lower(presolved.form, presolved.prior_bounds))
        if (is_cut_short or best.lower is None) and (bound := self.family.free_bound()) is not None:
            best.offer_unscaled(bound)

    def _result(self, unsettled: str) -> Bounds:
        best, timeline = self.best, self.timeline
        solution = None if best.verdict else best.solution
        iterate = self.outcomes["inner"].X if "inner" in self.outcomes else None
        later = Options(time_limit=self.options.time_limit, progress=False, symmetry=bool(self.options.symmetry))
        solve = partial(_inner_side, best.cones[0] if best.cones else None, later)
        matrices = ModelMatrices(best, iterate, solve, by_tree=timeline.last("inner") == "tree")
        level = max((cone.r for cone in best.cones if cone), default=0)
        return result_of(
            best,
            timeline,
            self.options,
            unsettled,
            advice(best, timeline),
            safe=best.safe and not lacks_mass(best, timeline),
            x=None if solution is None else self.family.reported(solution.x).copy(),
            solution={} if solution is None else self.family.describe(solution.x),
            _lower_levels=tuple(partial(_at_level, best, replace(later, time_limit=None), r) for r in range(level)),
            **dict.fromkeys(("X", "factor", "relaxed", "y", "S"), matrices),
        )

    def _both_sides(self, inner: ConeApproximation | None, outer: ConeApproximation | None) -> None:
        timeline = self.timeline
        if inner and self.reducer.full_plan(inner) is None:
            # If even the reduced cone is too large, it is refused before any other work.
            with suppress(OutOfTime):
                self.reducer.entries(inner, self.clock.share(INNER_SHARE))
        if inner and outer:
            self.solve(outer, self.clock.share(FIRST_OUTER_SHARE), first_look=outer.adaptive)
        if inner:
            self.solve(inner, self.clock.share(INNER_SHARE) if outer else self.clock)
        if outer and outer.adaptive and inner and self.closed and not self.best.verdict:
            timeline.reports["outer"] = replace(timeline.reports["outer"], status="optimal")
        elif outer and (outer.adaptive or timeline.status("outer") in (None, "time_limit")):
            guided = outer.adaptive and "inner" in self.outcomes
            self.solve(outer, self.clock.at_least(time_estimates.ROUNDING_SECONDS) if guided else self.clock)
        if inner and timeline.status("inner") == "time_limit":
            self.solve(inner, self.clock)

    @property
    def closed(self) -> bool:
        """Whether the run is settled, or its bound has reached the cutoff, so that no search could gain enough."""
        return self.best.settled() or self.best.lower_value >= self.best.cutoff

    def solve(self, cone: ConeApproximation, clock: Clock, *, first_look: bool = False, effort: float = 1.0) -> None:
        """Run one side, with `effort` times the usual work."""
        timeline, side = self.timeline, cone.side
        if self.best.verdict is not None or (not clock.remaining and side in timeline.reports):
            return
        warm = self.outcomes.get(side) if timeline.last(side) == str(cone) else None
        if cone.adaptive and side not in self.outcomes:
            warm = self._start
        with timeline.step(side, cone) as outcome:
            if cone.adaptive and self.family.searches:
                self._search(clock, outcome, FIRST_SEARCH_SHARE if first_look else effort)
            if not (cone.adaptive and self.family.searches) or self._search_falls_short(first_look):
                self._relax(cone, clock, outcome, warm, first_look, effort)
        if outcome.X is not None or outcome.rows is not None:
            self.outcomes[side] = outcome

    def _search_falls_short(self, first_look: bool) -> bool:
        """Whether the adaptive cone may find what the search of a plain model has not."""
        best = self.best
        may_be_unbounded = best.lower is None and not best.presolved.prior_bounds.bounded
        is_enough = best.solution is not None and self.family.search_suffices and not may_be_unbounded
        return isinstance(self.family, Plain) and not (is_enough or first_look or self.closed)

    def _relax(
        self,
        cone: ConeApproximation,
        clock: Clock,
        outcome: Outcome,
        warm: Outcome | None,
        first_look: bool,
        effort: float,
    ) -> None:
        best = self.best
        options = self.options
        if cone.side == "inner":
            self.seek_mass(clock, cone)
        rounds = FIRST_ROUNDS + min(best.form.m, FIRST_CONSTRAINTS) if first_look else None
        presolved = best.presolved
        task = Task(
            form=presolved.form,
            cone=cone,
            recorder=best,
            prior_bounds=presolved.prior_bounds,
            known_face=presolved.face,
            tol=options.tol if best.target_gap is None else min(options.tol, LOOSEST_TOLERANCE) / 2,
            clock=clock,
            max_iterations=min(filter(None, (rounds, options.max_iterations)), default=None),
            rng=self.rng,
            patience=effort,
            cutoff=best.cutoff,
            warm=warm,
            guide=self.outcomes.get("inner"),
            outcome=outcome,
        )
        if options.solver == "auto" and task.inner and self._settles_at_once(task):
            outcome.engine, outcome.status = "convexity", "optimal"
            assert best.solution is not None
            outcome.X = np.outer(best.solution.point, best.solution.point) * presolved.scaling.mass
        else:
            self._run_engines(task, first_look)
            if task.inner and outcome.status == "optimal" and not best.resolves(best.lower_value):
                outcome.status = "not_converged"
        if task.inner and outcome.lower is not None and not outcome.lower.safe and outcome.X is not None:
            self._seek_level_sets(clock, cone, outcome.lower)

    def _run_engines(self, task: Task, first_look: bool) -> None:
        """Solve the relaxation, by its symmetry where that helps."""
        best, outcome = self.best, task.outcome
        plan = self.reducer.plan(task.cone, task.clock)
        if plan.reduced is None:
            is_search = task.cone.adaptive and not first_look and best.form.m > 1 and not self.family.decodes
            symmetry = self.reducer.symmetry(task.clock) if is_search and self.reducer.has_reduced else None
            if symmetry is not None and symmetry.constraint_orbits.max() + 1 < task.form.m:
                task = with_orbits(task, best.form, best.presolved, symmetry)
            choice.run(task, plan.engines)
            return
        outcome.symmetry = str(plan.reduced)
        full = self.reducer.full_plan(task.cone)
        warm = task.warm if task.warm is not None and task.warm.symmetry else None
        try:
            choice.run(replace(task, reduced=plan.reduced, warm=warm), plan.engines)
        except SolverError:
            if full is None:
                raise
        has_bound = outcome.lower is not None and outcome.lower.value > -math.inf
        if full is not None and not has_bound and outcome.status in ("optimal", "not_converged"):
            outcome.symmetry = outcome.state = None
            choice.run(replace(task, warm=None), full.engines)

    def _seek_level_sets(self, clock: Clock, cone: ConeApproximation, lower: Lower) -> None:
        """Make a bound safe by an interior point of the dual, where the feasible set is not known to be bounded."""
        best = self.best
        if best.presolved.prior_bounds.bounded or best.verdict or self._sought_level_sets or math.isinf(lower.shift):
            return
        self._sought_level_sets = True
        cones = ("P+N", cone) if cone.r else ("P+N",)
        with suppress(OutOfTime):
            if (proof := level_set_proof(best.presolved, clock, cones, lower.objective, self.reducer)) is not None:
                best.mass_proof = proof
                best.presolved = replace(best.presolved, prior_bounds=proof.prior_bounds(best.presolved.prior_bounds))
                best.offer_lower(repriced(lower, best.presolved.prior_bounds))

    def _settles_at_once(self, task: Task) -> bool:
        """Try the multipliers that the problem itself suggests. They are checked like any engine's."""
        best, scaling = self.best, self.best.presolved.scaling
        guess = best.solution and self.family.multipliers(best.form, best.solution.point)
        if not best.solution or not guess or not size_of(task.cone, task.form.n).blocks:
            return False
        if self.reducer.full_plan(task.cone) is None:
            return False
        choice.require_time(task)
        if task.layout.shares is None:
            return False
        y = (guess[0] * scaling.objective / scaling.rows)[best.presolved.kept]
        blocks = np.kron(task.layout.shares, task.layout.groups[0].shape.pack(guess[1] * scaling.objective))
        mass = task.likely_mass(best.solution.point.sum() ** 2 * scaling.mass)
        lower = safe_lower(task.form, task.cone, task.layout, task.prior_bounds, task.face, y, blocks, mass)
        if (settled := task.closed(lower.value, best.upper_value)) or lower.safe:
            task.submit(lower)
        return settled

    def seek_mass(self, clock: Clock, cone: ConeApproximation | None = None) -> None:
        """Find out, once, whether the constraints bound <E, X>."""
        best = self.best
        if best.presolved.prior_bounds.bounded or self._sought_mass or self.family.structure()[0] is not None:
            return
        self._sought_mass = True
        try:
            # A cone past P+N may see a bound that P+N does not.
            best.mass_proof = mass_proof(
                best.presolved, clock.share(MASS_SHARE), ("P+N", cone) if cone and cone.r else ("P+N",), self.reducer
            )
        except OutOfTime:
            log.info("no bound on the mass in its share of the time")
        if best.mass_proof is not None:
            best.presolved = replace(
                best.presolved, prior_bounds=best.mass_proof.prior_bounds(best.presolved.prior_bounds)
            )

    def _search(self, clock: Clock, outcome: Outcome, share: float) -> None:
        outcome.engine, guide = "local search", self.outcomes.get("inner")
        relaxed = None if guide is None or guide.X is None else self.best.presolved.scaling.original(guide.X)
        for found in self.family.search(Effort(self.rng, clock, relaxed, share)):
            self.best.offer(found)
            outcome.iterations += 1
            if self.closed:
                break
            clock.check()
        outcome.status = self.best.verdict.status if self.best.verdict else "optimal" if self.closed else "finished"
