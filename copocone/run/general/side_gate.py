"""The way from a solver's answer for one side, through the gate, into the run's bounds or its verdict."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from copocone.checks.evidence import NOT_SAFE, Checked, Doubt, Verdict, both
from copocone.checks.general import cone_points
from copocone.errors import SolverError
from copocone.run.general import lifting
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.general.run_state import Iterate, RunState
from copocone.run.general.side import Role, Side
from copocone.run.general.solved_side import SolvedSide
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import Answer, ConeProgram

# A repair does not see the constraints that only PICOS knows, so it may move a point only within their tolerance.
UNSEEN_MOVE = 1e-6
VERDICTS = ("infeasible", "unbounded")


class SideGate:
    """`engines` are asked for a second opinion, where an answer comes without the multipliers or the ray to check."""

    def __init__(self, state: RunState, side: Side, role: Role, clock: Clock) -> None:
        self.state = state
        self.best = state.best
        self.presolve = state.best.presolve
        self.side = side
        self.role = role
        self.restricts = role is Role.RESTRICTION
        self.clock = clock
        self.engines = ConeEngines(self.best.reading, state.options)
        #: The distance from the last checked bound to the objective of the opposite side, in tolerances.
        self.shortfall = 0.0

    @property
    def can_prove(self) -> bool:
        return self.state.provable and self.side.assembly.exact

    def tolerance(self, value: float) -> float:
        return self.state.options.tol * self.best.size_of(value)

    def _integers(self, program: ConeProgram) -> np.ndarray:
        form = self.presolve.form
        return np.pad(form.integer, (0, len(program.c) - len(form.c)))

    def checked(self, program: ConeProgram, answer: Answer, *, prove: bool, repairs: bool = True) -> Checked | None:
        """Put an answer to the gate, and give the run what passes. Without `repairs`, only a proved one does."""
        x, fixed = answer.x, self._integers(program)
        if x is None:
            return None
        if repairs or not self.can_prove:
            found = self._through_gate(program, answer, provable=prove and self.can_prove)
        elif self.restricts or answer.y is None:
            found = cone_points.proved_point(program, x, fixed)
        else:
            found = cone_points.proved_multipliers(program, answer.y)
        if found is None or (not found.safe and self.presolve.is_ill_posed_at(x, 1.0)):
            return None
        if self.best.reading.unread and not np.allclose(found.vector, x, rtol=UNSEEN_MOVE, atol=UNSEEN_MOVE):
            return None
        if self.side.faces:
            if not lifting.is_strict(self.side, program, found.vector if self.restricts else x):
                return None
            found = lifting.off_faces(self.side, found, fixed, provable=prove and self.state.provable)
        if answer.y is not None and not self.engines.lacks_duality:
            opposite = -program.b @ answer.y if self.restricts else program.c @ x
            self.shortfall = abs(found.value - opposite) / self.tolerance(found.value)
        self.state.iterates[self.role] = Iterate.of(self.side, answer)
        self.state.variables[self.role] = x[: len(self.side.form.c)]
        self.best.remember(SolvedSide.of(self.role, self.side, program, found))
        if self.restricts:
            self.best.offer_point(found)
        else:
            self.best.offer_lower(found)
        return found

    def _through_gate(self, program: ConeProgram, answer: Answer, *, provable: bool) -> Checked | None:
        x, y, fixed = answer.x, answer.y, self._integers(program)
        assert x is not None
        has_converged = answer.status == "optimal"
        if not self.restricts and not self.engines.lacks_duality and y is not None:
            return cone_points.checked_multipliers(program, y, x if has_converged else None, provable=provable)
        point = cone_points.checked_point(program, np.where(fixed, x.round(), x), y, fixed, provable=provable)
        if self.restricts or point is None:
            return point
        if not has_converged or not self._has_dual_point(program):
            return None
        return cone_points.solvers_word(program, x, point, answer.gap)

    def _has_dual_point(self, program: ConeProgram) -> bool:
        """Whether multipliers show that the objective is bounded once the integers are left out.

        A solver's word does not, since its tolerance may hide a ray. Cones that only PICOS knows have no multipliers.
        """
        if self.best.reading.unread or not program.c.any():
            return True
        with suppress(SolverError):
            y = self.engines.second_opinion(program, self.clock).y
            return y is not None and cone_points.repaired_multipliers(program, y) is not None
        return False

    def conclude(self, program: ConeProgram, answer: Answer, status: str) -> None:
        """A relaxation can show that nothing is feasible, and a restriction that nothing bounds the objective."""
        name, notes = self.role.value, self.best.notes
        if answer.status == ("unbounded" if self.restricts else "infeasible"):
            self.best.offer_verdict(self._verdict(program, answer) or Doubt(answer.status))
        elif answer.status in VERDICTS:
            cause = "holds no feasible point" if self.restricts else "is unbounded"
            remedy = "try a higher level or a larger cone"
            if self.side.cut_pools:
                remedy = "the adaptive cone lacks points, so try another seed, or add bounds on the variables"
            notes[f"the {name} {cause}: {remedy}"] = None
        elif status == "not_converged":
            solver = answer.solver or "the solver"
            notes[f"no answer of {solver} for the {name} passes the check of its residuals"] = None

    def _verdict(self, program: ConeProgram, answer: Answer) -> Verdict | None:
        ray = self._ray(program, answer)
        if ray is None or not ray.safe:
            second = self.engines.second_opinion(program, self.clock)
            if second.status == answer.status:
                ray = self._ray(program, second) or ray
        # No ray can be checked over other cones. There the solver's verdict stands, as not safe, on well-scaled data.
        has_other_cones = self.engines.lacks_duality and not self.presolve.form.integer.any()
        trusts_solver = has_other_cones and self.presolve.modest
        if ray is None and not trusts_solver:
            return None
        verdict = Verdict(answer.status, NOT_SAFE if ray is None else ray.safe, ray)
        if verdict.status == "infeasible":
            self.best.ray = None if ray is None else SolvedSide.of(self.role, self.side, program, ray)
            return verdict
        point = self._any_point(program)
        return None if point is None else replace(verdict, safe=both(verdict.safe, point.safe))

    def _any_point(self, program: ConeProgram) -> Checked | None:
        """A feasible point, from which a ray can start."""
        start = next(self.engines.answers(program.without_cost(), self.clock))
        if start.status != "optimal" or start.x is None:
            return None
        fixed = self._integers(program)
        x = np.where(fixed, start.x.round(), start.x)
        point = cone_points.checked_point(program, x, None, fixed, provable=self.can_prove)
        return None if point is None or (not point.safe and self.presolve.is_ill_posed_at(start.x, 1.0)) else point

    def _ray(self, program: ConeProgram, answer: Answer) -> Checked | None:
        if answer.status == "infeasible" and answer.y is not None:
            ray = cone_points.refutes(program, answer.y, provable=self.can_prove)
            is_doubtful = ray is not None and not ray.safe and self.presolve.is_ill_posed_in(ray.vector)
            return None if is_doubtful else ray
        if answer.status == "unbounded" and answer.x is not None and not self.best.reading.unread:
            ray = cone_points.recedes(program, answer.x, self._integers(program), provable=self.can_prove)
            is_doubtful = ray is not None and not ray.safe and self.presolve.is_ill_posed_at(ray.vector, 0.0)
            return None if is_doubtful else ray
        return None
