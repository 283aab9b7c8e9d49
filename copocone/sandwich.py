"""One run on one model: the engines of both sides, under one clock, into one ledger."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from copocone import arguments, threads
from copocone.approximation import ConeApproximation
from copocone.bounds import Bounds, SideReport, Step
from copocone.clock import Clock, OutOfTime
from copocone.engines import choice
from copocone.engines.prepared import Prepared
from copocone.engines.safe import entrywise_lower, safe_lower
from copocone.engines.sizes import size_of
from copocone.engines.task import Outcome, Task
from copocone.errors import SolverError
from copocone.ledger import Ledger
from copocone.origin import Effort, Origin, Verdict
from copocone.progress import CallbackFailed, Progress, Reporter
from copocone.standard_form import StandardForm

log = logging.getLogger(__name__)

# Shares of the time that is left. The outer side goes first, so that there is soon a bound on each side,
# and last, when it can start from the inner relaxation's solution.
FIRST_OUTER_SHARE = 0.25
MASS_SHARE = 0.3
INNER_SHARE = 0.9
# Rounds for an adaptive cone before the inner side has run, beyond one for each constraint.
FIRST_ROUNDS = 3
# The same for a problem's own local search, as a share of its usual work.
FIRST_SEARCH_SHARE = 0.2
# Below this order a second BLAS thread costs more than it gains.
THREADED_ORDER = 300

UNFINISHED = ("not_converged", "iteration_limit", "time_limit", "interrupted", "failed")


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    tol: float = 1e-6
    time_limit: float | None = None
    progress: Progress = None
    seed: int = 0
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", choice.checked_solver(self.solver))
        arguments.number(self.tol, "tol", strict=True)
        arguments.whole_number(self.seed, "seed")
        if self.max_iterations is not None:
            arguments.whole_number(self.max_iterations, "max_iterations", least=1)


class Sandwich:
    def __init__(self, form: StandardForm, origin: Origin, options: Options) -> None:
        self.options, self.origin = options, origin
        self._start = time.monotonic()
        self._reporter = Reporter(options.progress)
        self.clock = Clock.after(options.time_limit, self._heartbeat)
        self.rng = np.random.default_rng(options.seed)
        self.ledger = Ledger(form, origin, Prepared.of(form, *origin.structure()), self._record)
        self.ledger.offer(origin.verdict())
        if self.ledger.prepared.contradiction is not None:
            self.ledger.offer(Verdict("infeasible", safe=True))
        self.reports: dict[str, SideReport] = {}
        self.outcomes: dict[str, Outcome] = {}
        self._name, self._history = "fallback", list[Step]()
        self._failures: list[str] = []
        self._sought_mass = False

    def plan(self, cone: ConeApproximation) -> list[str]:
        return choice.plan(self.ledger.prepared.form, cone, self.options.solver, self.clock.remaining < math.inf)

    def bound(self, inner: ConeApproximation | None, outer: ConeApproximation | None) -> Bounds:
        for cone in filter(None, (inner, outer)):
            self.plan(cone)
        return self.run(lambda: self.both_sides(inner, outer), inner is not None, outer is not None)

    def both_sides(self, inner: ConeApproximation | None, outer: ConeApproximation | None) -> None:
        if inner and outer:
            rounds = FIRST_ROUNDS + min(self.ledger.form.m, 50) if outer.adaptive else None
            self.solve(outer, self.clock.share(FIRST_OUTER_SHARE), rounds)
        if inner:
            self.solve(inner, self.clock.share(INNER_SHARE) if outer else self.clock)
        if outer:
            first = self.reports.get("outer")
            if first is None or first.status == "time_limit" or (outer.adaptive and not self.closed):
                self.solve(outer, self.clock)
            elif outer.adaptive:
                self.reports["outer"] = replace(first, status="optimal")
        if inner and outer and self.reports.get("inner", None) and self.reports["inner"].status == "time_limit":
            self.solve(inner, self.clock)

    @property
    def closed(self) -> bool:
        """Whether no search could improve on the feasible point by more than the tolerance."""
        ledger, floor = self.ledger, self.ledger.prepared.floor
        gap = ledger.upper_value - ledger.lower_value
        tight = gap < math.inf and gap <= self.options.tol * max(abs(ledger.upper_value), floor)
        return tight or ledger.settled(0.0) or ledger.lower_value >= ledger.goal

    def solve(self, cone: ConeApproximation, clock: Clock, rounds: int | None = None, effort: float = 1.0) -> None:
        """Run one side: for at most so many `rounds` if those are given, and with `effort` times the usual work."""
        ledger, options = self.ledger, self.options
        if ledger.verdict is not None or (not clock.remaining and cone.side in self.reports):
            return
        limit = min(filter(None, (rounds, options.max_iterations)), default=None)
        same = cone.side in self.reports and self.reports[cone.side].label == str(cone)
        warm, outcome = self.outcomes.get(cone.side) if same else None, Outcome()
        with self.step(cone.side, cone.name, cone.r if cone.has_levels else None, outcome) as name_engine:
            if cone.adaptive and self.origin.searches:
                name_engine("local search")
                return self.search(clock, outcome, FIRST_SEARCH_SHARE if rounds else effort)
            engines = self.plan(cone)
            name_engine(engines[0])
            if cone.side == "inner":
                self.seek_mass(clock, cone)
            prepared = ledger.prepared
            task = Task(
                *(prepared.form, cone, ledger, prepared.envelope, prepared.face),
                tol=options.tol if ledger.target_gap is None else min(options.tol, 1e-4) / 2,
                patience=effort,
                goal=ledger.goal,
                floor=prepared.floor,
                clock=clock,
                max_iterations=limit,
                rng=self.rng,
                warm=warm,
                guide=self.outcomes.get("inner"),
                outcome=outcome,
            )
            if options.solver == "auto" and cone.side == "inner" and self._settles_at_once(task):
                return name_engine("convexity")
            for engine in choice.run(task, engines):
                name_engine(engine)

    def _settles_at_once(self, task: Task) -> bool:
        """Try the multipliers that the problem itself suggests. They are checked like any engine's."""
        ledger, scaling = self.ledger, self.ledger.prepared.scaling
        guess = ledger.solution and self.origin.multipliers(ledger.form, ledger.solution.point)
        if not ledger.solution or not guess or not size_of(task.cone, task.form.n).blocks or task.layout.shares is None:
            return False
        y = (guess[0] * scaling.objective / scaling.rows)[ledger.prepared.kept]
        blocks = np.kron(task.layout.shares, task.layout.groups[0].shape.pack(guess[1] * scaling.objective))
        mass = task.likely_mass(ledger.solution.point.sum() ** 2 * scaling.mass)
        lower = safe_lower(task.form, task.cone, task.layout, task.envelope, task.face, y, blocks, mass)
        if (settled := task.closed(lower.value, ledger.upper_value)) or lower.safe:
            task.submit(lower)
        if settled:
            task.outcome.status = "optimal"
        return settled

    def seek_mass(self, clock: Clock, cone: ConeApproximation | None = None) -> None:
        """Find out, once, whether the constraints bound <E, X>."""
        ledger = self.ledger
        if ledger.prepared.envelope.bounded or self._sought_mass or self.origin.structure()[0] is not None:
            return
        self._sought_mass = True
        # A cone past P+N may see a bound that P+N does not.
        cones = ("P+N", cone) if cone is not None and cone.r else ("P+N",)
        try:
            ledger.prepared = ledger.prepared.with_mass(clock.share(MASS_SHARE), cones)
        except OutOfTime:
            log.info("no bound on the mass in its share of the time")

    def search(self, clock: Clock, outcome: Outcome, share: float) -> None:
        guide = self.outcomes.get("inner")
        relaxed = None if guide is None or guide.X is None else guide.X / self.ledger.prepared.scaling.mass
        for found in self.origin.search(Effort(self.rng, clock, relaxed, share)):
            self.ledger.offer(found)
            outcome.iterations += 1
            if self.closed:
                break
            clock.check()
        outcome.status = "optimal" if self.closed else "finished"

    @contextmanager
    def step(self, side: str, name: str, level: int | None, outcome: Outcome) -> Iterator[Callable[[str], None]]:
        """Account for one step. Its deadline or its failure ends the step, not the run."""
        began, engines = time.monotonic(), ["none"]
        report, enclosing = SideReport(name, level, "", "", 0.0), self._name
        self._name = report.label
        try:
            yield engines.append
        except OutOfTime:
            outcome.status = "time_limit"
        except KeyboardInterrupt:
            outcome.status = "interrupted"
            raise
        except SolverError as error:
            outcome.status = "failed"
            self._failures.append(str(error))
        finally:
            earlier = self.reports.get(side)
            earlier = earlier if earlier and earlier.label == report.label else report
            seconds, iterations = (
                earlier.seconds + time.monotonic() - began,
                earlier.iterations + outcome.iterations,
            )
            self.reports[side] = SideReport(name, level, engines[-1], outcome.status, seconds, iterations)
            if outcome.X is not None or outcome.rows is not None:
                self.outcomes[side] = outcome
            log.info("%s side: %s", side, self.reports[side])
        self._record()
        self._name = enclosing

    def run(self, steps: Callable[[], None], inner: bool = True, outer: bool = True) -> Bounds:
        """Take the steps, and report whatever they have reached, also after Ctrl-C."""
        interrupted = False
        try:
            with threads.blas(threads.available() if self.ledger.form.n >= THREADED_ORDER else 1):
                steps()
        except KeyboardInterrupt:
            interrupted = True
        except CallbackFailed as carrier:
            assert carrier.__cause__ is not None
            raise carrier.__cause__ from None
        finally:
            self._reporter.close()
        self._reporter = Reporter(False)
        statuses = {side: report.status for side, report in self.reports.items()}
        if self._failures and math.isinf(self.ledger.lower_value) and math.isinf(self.ledger.upper_value):
            raise SolverError("; ".join(dict.fromkeys(self._failures)))
        self._fall_back(
            *(
                wanted and statuses.get(side, "interrupted") in UNFINISHED
                for side, wanted in (("inner", inner), ("outer", outer))
            )
        )
        timed_out = "time_limit" in statuses.values() or not self.clock.remaining
        return self._result("interrupted" if interrupted else "time_limit" if timed_out else "bounded")

    def _fall_back(self, inner: bool, outer: bool) -> None:
        """Give a side that was cut short the bound that costs nothing."""
        ledger, form = self.ledger, self.ledger.prepared.form
        if inner and ledger.prepared.envelope.bounded:
            ledger.offer_lower(entrywise_lower(form, ledger.prepared.envelope))
        if outer and ledger.upper_value == math.inf:
            ledger.offer(self.origin.decode(np.eye(1, form.n, int(form.C.diagonal().argmin()))[0]))

    def _result(self, unsettled: str) -> Bounds:
        ledger, solution = self.ledger, self.ledger.solution if self.ledger.verdict is None else None
        status = (
            ledger.verdict.status if ledger.verdict else "optimal" if ledger.settled(self.options.tol) else unsettled
        )
        (X, factor), (y, S) = ledger.outer_point(), ledger.inner_point()
        unbounded_mass = "inner" in self.reports and not ledger.prepared.envelope.bounded and not ledger.verdict
        ledger.on_change = None
        lower, upper = ledger.bounds()
        return Bounds(
            lower=float(lower) + 0.0,
            upper=float(upper) + 0.0,
            status=status,
            safe=ledger.safe and not unbounded_mass,
            X=X,
            y=y,
            S=S,
            x=None if solution is None else solution.x,
            factor=factor,
            inner=self.reports.get("inner"),
            outer=self.reports.get("outer"),
            history=tuple(self._history),
            notes=tuple(self._notes(status, unbounded_mass)),
            solution={} if solution is None else self.origin.describe(solution.x),
            _evidence=ledger,
        )

    def _notes(self, status: str, unbounded_mass: bool) -> Iterator[str]:
        yield from dict.fromkeys(self._failures)
        if self.ledger.verdict is not None:
            return
        inner, outer = self.reports.get("inner"), self.reports.get("outer")
        if unbounded_mass:
            yield "no bound on the sum of the entries of X was found: bound the variables to get safe bounds"
        if inner and inner.status in ("not_converged", "iteration_limit") and status != "optimal":
            yield f"{inner.engine} did not converge on {inner.label}, so its bound is weaker than the cone's"
        if inner and inner.status == "unbounded":
            yield f"the relaxation over {inner.label} is unbounded: try a higher level or a larger inner cone"
        if outer and self.ledger.upper_value == math.inf and outer.status not in ("time_limit", "interrupted"):
            advice = "a higher level, or outer='adaptive'" if outer.level is not None else "another seed"
            yield f"{outer.label} gave no feasible point: try {advice}"

    def _now(self) -> Step:
        return Step(self._name, time.monotonic() - self._start, *map(float, self.ledger.bounds()))

    def _record(self) -> None:
        step = self._now()
        if not self._history or replace(self._history[-1], seconds=step.seconds) != step:
            self._history.append(step)
            self._reporter.report(step)

    def _heartbeat(self) -> None:
        if self._reporter.due:
            self._reporter.report(self._now())
