"""A side with an adaptive outer cone, solved in rounds. Each adds the rows that the last answer violates."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from copocone.bounds import relative_gap
from copocone.contract.approximation import Search
from copocone.errors import SolverError
from copocone.run.general.run_state import Iterate
from copocone.run.general.side_gate import VERDICTS
from copocone.run.general.side_solver import SideSolver
from copocone.run.general.trust_region import TrustRegion
from copocone.runtime import threads
from copocone.runtime.clock import OutOfTime
from copocone.standard.general.cone_program import Answer, ConeProgram

log = logging.getLogger(__name__)

# An adaptive cone gets this many rounds, with this many rows for each constraint. This many idle rounds end it.
ADAPTIVE_ROUNDS = 200
ADAPTIVE_ROWS = 30
STALL = 12
# Where both sides grow, this many rounds must gain this share of the gap, which counts as at most this relative one.
SHORT_STALL = 3
GAP_SHARE = 0.02
WIDEST_GAP = 0.05
# A program that is not linear is solved afresh in each round, so it gets this many rows for each index of a matrix.
CONIC_ROWS = 8
# Its rounds end at this share of `tol`, which leaves the rest to the margin.
CLOSED_SHARE = 0.8
# From this order of a matrix on, a solve with the inner factors takes seconds. So a first bound is sought without
# them: to this tolerance, in at most this many rounds and this share of the time, until this many gain too little.
LARGE_ORDER = 40
ROUGH_TOLERANCE = 1e-2
ROUGH_ROUNDS = 20
ROUGH_SHARE = 0.5
ROUGH_STALL = 2
TOUCHING = (
    "no point of a Domain is strictly inside its Lorentz cones, so the outer cone leaves it out: state it by G and H"
)


class Rounds:
    def __init__(self, solver: SideSolver) -> None:
        self.solver = solver
        self.side = solver.side
        self.state = solver.state
        self.best = solver.best
        self.role = solver.role
        self.clock = solver.clock
        self.can_prove = solver.gate.can_prove and not solver.engines.lacks_duality
        rows = ADAPTIVE_ROWS
        if not self.side.assembly.program().polyhedral:
            rows = max(rows, CONIC_ROWS * max(pool.source.n for pool in self.side.cut_pools.values()))
        self.search = Search(rows, threads.available(), self.state.rng, check=self.clock.check)
        #: The value of each round that has given one.
        self.values: list[float] = []

    def run(self) -> None:
        solver, side = self.solver, self.side
        if any(pool.source.lacks_interior for pool in side.cut_pools.values()):
            self.best.notes[TOUCHING] = None
        if self._needs_first_bound():
            with suppress(OutOfTime, SolverError):
                self._rough_rounds()
            if self.best.settled():
                return
        region = self._start_from_other_side()
        has_interior = self.can_prove
        for _ in range(ADAPTIVE_ROUNDS):
            program = side.assembly.program()
            inside = solver.solved_inside(program) if has_interior and not program.polyhedral else None
            answer, found = inside or solver.solved(program, prove=False)
            log.debug("%s with %d rows: %s %s", self.role.value, len(program.b), answer.status, self.best.bounds())
            if found is not None:
                has_interior = inside is not None
                self.values.append(found.value)
                side.age(program, answer)
                if self._is_finished():
                    break
            count = self._grow_within(region, program) if found is None else 0
            if not count + side.grow(*Iterate.of(side, self._with_vectors(program, answer)), self.search):
                break
            if found is not None and len(self.values) < ADAPTIVE_ROUNDS // 2 and side.drop_idle():
                solver.renew_engines()
        is_proved = inside is not None and (inside[1].safe or (self.state.alternates and self.best.safe))
        if not is_proved:
            if inside is not None:
                answer, found = solver.solved(program, prove=False)
            if found is not None and self.can_prove:
                self._prove(program, answer)
        solver.gate.conclude(program, answer, solver.outcome.status)

    def _needs_first_bound(self) -> bool:
        has_bound = (self.best.incumbent if self.solver.restricts else self.best.lower) is not None
        is_large = any(pool.source.exact and pool.source.n >= LARGE_ORDER for pool in self.side.cut_pools.values())
        return is_large and not has_bound and not self.solver.engines.lacks_duality

    def _rough_rounds(self) -> None:
        """Solve over few and sparse rows to a loose tolerance, for as long as that gives bounds which improve."""
        solver, side = self.solver, self.side
        clock = self.clock.share(ROUGH_SHARE)
        engines = solver.new_engines(max(ROUGH_TOLERANCE, self.state.options.tol))
        other = self.state.iterates.get(self.role.other)
        side.seed_sparsely(None if other is None else self._guides(other))
        values = []
        for _ in range(ROUGH_ROUNDS):
            program = side.assembly.program()
            answer = solver.rough_answer(engines, program, clock)
            is_solved = answer.status in ("optimal", "not_converged")
            if not is_solved or (found := solver.gate.checked(program, answer, prove=True)) is None:
                return
            solver.account(answer)
            values.append(found.value)
            gain = abs(values[-ROUGH_STALL - 1] - values[-1]) if len(values) > ROUGH_STALL else np.inf
            if self.best.settled() or gain <= ROUGH_TOLERANCE * self.best.size_of(found.value):
                return
            if not side.grow(*Iterate.of(side, answer), replace(self.search, check=clock.check)):
                return

    def _guides(self, other: Iterate) -> np.ndarray:
        """Return the entries of the other side's X for each constraint."""
        return np.where(self.best.presolve.copositive_rows, other.multipliers, other.entries)

    def _with_vectors(self, program: ConeProgram, answer: Answer) -> Answer:
        """Return the answer or, for a verdict that comes without its ray, that of another solver."""
        has_no_ray = answer.status in VERDICTS and answer.x is None and answer.y is None
        return self.solver.engines.second_opinion(program, self.clock) if has_no_ray else answer

    def _prove(self, program: ConeProgram, answer: Answer) -> None:
        proved = self.solver.gate.checked(program, answer, prove=True)
        if proved is None or not proved.safe:
            self.solver.solve_with_margin(program)

    def _is_finished(self) -> bool:
        """Return whether the gap is closed, or the rounds have stalled."""
        best, values = self.best, self.values
        if relative_gap(*best.bounds(), best.gap_floor) <= CLOSED_SHARE * self.state.options.tol:
            return True
        if self.state.alternates and len(values) > SHORT_STALL:
            gap = min(best.upper_value - best.lower_value, WIDEST_GAP * best.size_of(values[-1]))
            if abs(values[-SHORT_STALL - 1] - values[-1]) <= GAP_SHARE * gap:
                return True
        return len(values) > STALL and abs(values[-STALL] - values[-1]) <= self.solver.gate.tolerance(values[-1])

    def _start_from_other_side(self) -> TrustRegion:
        """Seed the adaptive cone from the other side's solution, and return a trust region around that."""
        form = self.side.form
        if (other := self.state.iterates.get(self.role.other)) is None:
            return TrustRegion(np.zeros(len(form.c)), np.zeros(len(form.b)))
        is_copositive = self.best.presolve.copositive_rows
        slacks = np.where(is_copositive, other.entries, other.multipliers)
        if self.state.seeds.get(self.role) is not other:
            self.state.seeds[self.role] = other
            self.side.seed(slacks, self._guides(other), self.search)
        return TrustRegion(self.state.variables[self.role.other], np.nan_to_num(other.multipliers))

    def _grow_within(self, region: TrustRegion, program: ConeProgram) -> int:
        """Add the rows that the optimum within the trust region violates, and return their number.

        That optimum bounds nothing, so it never goes to the gate.
        """
        if self.solver.engines.lacks_duality:
            return 0
        count = 0
        with suppress(SolverError):
            engines = self.solver.new_engines()
            answer = next(engines.answers(region.restricted(program, self.side), self.clock))
            if answer.status == "optimal" and answer.x is not None and answer.y is not None:
                within = replace(answer, y=answer.y[: len(program.b)])
                count = self.side.grow(*Iterate.of(self.side, within), self.search)
        region.widen(is_exhausted=not count)
        return count
