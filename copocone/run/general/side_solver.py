"""The solves of one side of a general form. Each answer goes to the gate, and the run keeps what holds.

A point or multipliers can be proved feasible only if they lie strictly inside their cones. So a side is solved with a
small margin where that costs little, and as it stands otherwise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from copocone.checks.evidence import NOT_SAFE, Checked
from copocone.engines.splitting.cone_iteration import Goal
from copocone.engines.task import Outcome
from copocone.errors import SolverError
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.general.run_state import RunState
from copocone.run.general.side import Cones, Role, Side, deepened, undeepened
from copocone.run.general.side_gate import VERDICTS, SideGate
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import Answer, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace

# A point or a y is sought this deep inside its cones, as a share of `tol`, but within these limits.
MARGIN = 0.004
USUAL_MARGINS = (4e-9, 1e-6)
# Where that proves dear, a second solve may go as low as this.
LEAST_MARGIN = 2e-10
# On a face, a margin that proves too thin grows by this factor, for at most this many solves.
WIDENING = 8.0
MARGIN_SOLVES = 4
# A margin may cost this share of `tol`.
MARGIN_COST = 0.45
# One that costs more is shrunk until it should cost this share of that.
SHRINKING = 0.7


class SideSolver:
    """The side goes on from the rows and rays that it had in an earlier solve of the run."""

    def __init__(self, state: RunState, cones: Cones, role: Role, outcome: Outcome, clock: Clock) -> None:
        self.state = state
        self.best = state.best
        self.presolve = state.best.presolve
        self.role = role
        self.restricts = role is Role.RESTRICTION
        self.outcome = outcome
        self.clock = clock
        earlier = state.sides.get(role)
        is_resumed = earlier is not None and earlier.cones == cones
        self.side = earlier if earlier and is_resumed else Side(self.presolve.form, self._faces(cones), cones)
        if earlier is not None and not is_resumed:
            self.side.take_over(earlier)
        state.sides[role] = self.side
        self.gate = SideGate(state, self.side, role, clock)
        self.renew_engines()
        self.margin = float(np.clip(MARGIN * state.options.tol, *USUAL_MARGINS))

    def new_engines(self, tol: float | None = None) -> ConeEngines:
        """Return solvers that hold no earlier program, for the run's tolerance or for this one."""
        options = self.state.options if tol is None else replace(self.state.options, tol=tol)
        goal = Goal(self.restricts, lambda value: options.tol * self.best.size_of(value))
        return ConeEngines(self.best.reading, options, goal)

    def renew_engines(self) -> None:
        self.engines = self.new_engines()

    def _faces(self, cones: Cones) -> list[ConstraintFace | None]:
        """A copositive constraint stays inside its face by a margin, which the rounds of an adaptive cone lack."""
        constraints = self.presolve.form.constraints
        has_rounds = cones.dual is not None and cones.dual.adaptive and not all(c.copositive for c in constraints)
        pairs = zip(constraints, self.state.faces, strict=True)
        return [None if has_rounds and constraint.copositive else face for constraint, face in pairs]

    def solve(self) -> None:
        """Solve a side that has no adaptive cone."""
        if self.side.faces:
            if self.solve_with_margin(self.side.assembly.program()):
                return
            # Only a point that is strictly feasible on its face is the limit of points that are feasible.
            faces = [None if k in self.side.faces else face for k, face in enumerate(self.state.faces)]
            self.side = self.gate.side = Side(self.side.form, faces, self.side.cones)
        self._solve_once(self.side.assembly.program())

    def _solve_once(self, program: ConeProgram) -> None:
        """A vertex of a linear program is often proved as it stands. Other programs get their margin at once."""
        # Where nothing can be proved, a point that has a margin is still far easier to repair.
        wants_margin = (self.gate.can_prove or self.restricts) and not self.engines.lacks_duality
        if wants_margin and not program.polyhedral and self.solve_with_margin(program):
            return
        answer, found = self.solved(program, prove=True)
        is_unproved = found is not None and not found.safe and self.gate.can_prove
        if wants_margin and program.polyhedral and is_unproved:
            self.solve_with_margin(program)
        self.gate.conclude(program, answer, self.outcome.status)

    def solved(self, program: ConeProgram, *, prove: bool) -> tuple[Answer, Checked | None]:
        """The first answer that is a verdict or passes the gate, or else the last one."""
        answer = Answer("not_converged")
        for answer in self.engines.answers(program, self.clock):
            self.account(answer)
            if answer.status in VERDICTS:
                return answer, None
            found = self.gate.checked(program, answer, prove=prove)
            if found is not None and answer.status == "optimal":
                return answer, found
            self.outcome.status = "not_converged"
            self.clock.check()
        return answer, None

    def solve_with_margin(self, program: ConeProgram) -> bool:
        """Solve inside the cones, and once more nearer to them if that was dear. Returns whether this was enough."""
        margin = self.margin
        on_faces = bool(self.side.faces)
        is_enough = False
        least_margin = USUAL_MARGINS[0] if on_faces else LEAST_MARGIN
        for _ in range(MARGIN_SOLVES if on_faces else 2):
            try:
                answer = next(self.engines.answers(deepened(program, margin, primal=self.restricts), self.clock))
            except SolverError:
                break
            if answer.status in VERDICTS or answer.x is None or answer.y is None:
                break
            # The splitting may stop short with an answer that is feasible, and so gives a bound.
            if answer.status != "optimal" and answer.solver != "splitting":
                break
            self.account(answer)
            cost = self._cost_of(margin, program, answer)
            found = self.gate.checked(
                program, answer if self.restricts else undeepened(program, answer, margin), prove=True
            )
            if found is None and on_faces and not is_enough:
                # The solver's error has used up the margin, and the program without its faces would fare worse.
                margin = least_margin = WIDENING * margin
                continue
            may_be_unproved = on_faces or not self.gate.can_prove
            if found is None or not (found.safe or may_be_unproved):
                break
            is_enough = on_faces
            allowed = MARGIN_COST * self.gate.tolerance(found.value)
            if cost <= allowed or (on_faces and (cost <= 2 * allowed or margin <= least_margin)):
                return True
            margin = max(least_margin, SHRINKING * margin * allowed / cost)
        return is_enough

    def account(self, answer: Answer) -> None:
        self.outcome.engine = answer.solver
        self.outcome.status = answer.status
        self.outcome.iterations += 1

    def solved_inside(self, program: ConeProgram) -> tuple[Answer, Checked] | None:
        """Solve once with a margin, so that its bound can be proved, which is quicker than a repair too.

        Once the side has a safe bound, an answer that is not proved only guides the next round.
        """
        margin = self.margin
        try:
            answer = next(self.engines.answers(deepened(program, margin, primal=self.restricts), self.clock))
        except SolverError:
            return None
        if answer.status != "optimal" or answer.x is None or answer.y is None:
            return None
        self.account(answer)
        cost = self._cost_of(margin, program, answer)
        guide = Checked(float(program.c @ answer.x), NOT_SAFE, answer.x)
        answer = answer if self.restricts else undeepened(program, answer, margin)
        safest = self.best.safest[self.restricts]
        repairs = safest is None or not safest.safe
        if (found := self.gate.checked(program, answer, prove=True, repairs=repairs)) is None:
            self.margin = min(WIDENING * margin, USUAL_MARGINS[1])
            return None if repairs else (answer, guide)
        allowed = MARGIN_COST * self.gate.tolerance(found.value)
        self.margin = margin if cost <= allowed else max(LEAST_MARGIN, SHRINKING * margin * allowed / cost)
        return answer, found

    def rough_answer(self, engines: ConeEngines, program: ConeProgram, clock: Clock) -> Answer:
        """Return the answer of these engines, with the widest margin unless the program is linear."""
        margin = 0.0 if program.polyhedral else USUAL_MARGINS[1]
        answer = next(engines.answers(deepened(program, margin, primal=self.restricts), clock))
        return answer if self.restricts else undeepened(program, answer, margin)

    def _cost_of(self, margin: float, program: ConeProgram, answer: Answer) -> float:
        """Return what the margin has cost the bound, to first order."""
        opposite = answer.y if self.restricts else program.A @ answer.x + program.b
        return margin * abs(float(program.centre @ opposite))
