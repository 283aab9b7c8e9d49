"""One run on a general form: its restriction gives a feasible point, and its relaxation a bound."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from copocone.bounds import Bounds
from copocone.checks.evidence import Verdict
from copocone.checks.general.faces import faces_of
from copocone.checks.general.linear_forms import constant_bound, exact_bounds, is_linear
from copocone.contract.approximation import ConeApproximation
from copocone.modelling.from_picos import Reading
from copocone.run.family import Plain
from copocone.run.general.advice import advice
from copocone.run.general.dual_search import search_dual
from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.rounds import Rounds
from copocone.run.general.run_state import RunState
from copocone.run.general.side import Cones, Role
from copocone.run.general.side_solver import SideSolver
from copocone.run.options import Options
from copocone.run.result import check_progress, result_of
from copocone.run.timeline import Timeline
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import StandardForm
from copocone.standard.general.general_presolve import GeneralPresolve

# The side that goes first gets this share of the time.
FIRST_SHARE = 0.7
# The search of a quadratic program gets at most this share of its side's time.
SEARCH_SHARE = 0.5
# A solve counts as optimal only if its checked bound is within this many tolerances of the opposite objective.
MOST_SHORTFALL = 100.0


class ProgramRun:
    """The run of a `Program` in general form: what `Sandwich` is to a standard form.

    `detect_family` finds the quadratic program behind a standard form. It is an argument, being from a higher layer.
    """

    def __init__(
        self,
        reading: Reading,
        presolve: GeneralPresolve,
        options: Options,
        detect_family: Callable[[StandardForm, Plain], Plain],
    ) -> None:
        self.detect_family = detect_family
        self.presolve = presolve
        self.options = options
        self.best = ProgramBounds(reading, presolve, options.tol)
        if (constant := constant_bound(presolve.form)) is not None:
            self.best.offer_lower(constant)
        self.timeline = Timeline(options, lambda: (*self.best.bounds(), self.best.gap_floor))
        self.best.on_change = self.timeline.record
        self.state = RunState(self.best, options, np.random.default_rng(options.seed))

    def bound(self, sides: dict[Role, Cones]) -> Bounds:
        """The bounds from the cones of the restriction, of the relaxation, or of both."""
        return self.run(lambda: self._solve_all(sides), sides)

    def run(self, steps: Callable[[], None], sides: dict[Role, Cones]) -> Bounds:
        """Take the steps, and report whatever they have reached, also after Ctrl-C."""
        unsettled = self.timeline.run(steps)
        check_progress(self.best, self.timeline)
        return self._result(unsettled, sides)

    def _result(self, unsettled: str, sides: dict[Role, Cones]) -> Bounds:
        best, presolve, iterates = self.best, self.presolve, self.state.iterates
        point = None if best.verdict else best.incumbent
        restricted = iterates.get(Role.RESTRICTION) if point else None
        inner = iterates.get(Role.RESTRICTION if presolve.form.has_copositive else Role.RELAXATION)
        return result_of(
            best,
            self.timeline,
            self.options,
            unsettled,
            advice=advice(best, self.timeline, sides),
            solution=best.reading.values(presolve.point(point.vector)) if point else {},
            relaxed=presolve.relaxed(*inner) if inner else None,
            duals=presolve.multipliers(restricted.multipliers) if restricted else (),
        )

    def _solve_all(self, sides: dict[Role, Cones]) -> None:
        """The side with the inner cone goes first, so that an adaptive one can start from it and stop at its bound."""
        reported = {role: cones.reported(self.presolve.form) for role, cones in sides.items()}
        order = sorted(sides, key=lambda role: reported[role].side)
        self.find_faces()
        for role in order:
            self.solve(
                role, sides[role], self.timeline.clock.share(1 if role is order[-1] else FIRST_SHARE), reported[role]
            )
        self.settle_linear_rows(relaxes=Role.RELAXATION in sides)

    def find_faces(self) -> None:
        self.state.faces = faces_of(self.presolve, self.timeline.clock)

    def solve(self, role: Role, cones: Cones, clock: Clock, name: ConeApproximation | str) -> None:
        """Solve one side, as a step that is reported under this cone, or under this name of an inner one."""
        if self.best.verdict is not None:
            return
        is_first = role not in self.state.sides
        with self.timeline.step("inner" if isinstance(name, str) else name.side, name) as outcome:
            solver = SideSolver(self.state, cones, role, outcome, clock)
            if is_first and role is Role.RELAXATION and solver.side.cut_pools:
                with suppress(OutOfTime):
                    search_dual(self.state, solver.side, self.detect_family, clock.share(SEARCH_SHARE))
            if solver.side.cut_pools:
                Rounds(solver).run()
            else:
                solver.solve()
            if outcome.status == "optimal" and solver.gate.shortfall > MOST_SHORTFALL:
                outcome.status = "not_converged"

    def settle_linear_rows(self, *, relaxes: bool) -> None:
        """The linear rows settle a form that has no others. Of any form, they are a relaxation of last resort."""
        if not self.state.provable or (self.best.settled() and self.best.safe):
            return
        best, is_whole = self.best, is_linear(self.presolve.form)
        is_last_resort = relaxes and best.lower is None and not best.settled()
        found = exact_bounds(self.presolve) if is_whole or is_last_resort else None
        if isinstance(found, Verdict):
            if is_whole or found.status == "infeasible":
                best.offer_verdict(found)
        elif found is not None:
            best.offer_lower(found[0])
            if is_whole:
                best.offer_point(found[1])
