"""The solves of one side of a general form. Each answer passes the gate, and the run keeps what holds.

A point or multipliers can be proved feasible only if they lie strictly inside their cones. So a side is solved with a
small margin where that costs little, and as it stands otherwise. A side with an adaptive cone is solved in rounds.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from copocone.bounds import relative_gap
from copocone.checks.evidence import NOT_SAFE, Checked, Doubt, Verdict, both
from copocone.checks.general import cone_points
from copocone.contract.approximation import Search
from copocone.engines.splitting.cone_iteration import Goal
from copocone.engines.task import Outcome
from copocone.errors import SolverError
from copocone.run.general import lifting
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.side import Cones, Role, Side, deepened, undeepened
from copocone.run.general.solved_side import SolvedSide
from copocone.run.general.trust_region import TrustRegion
from copocone.run.options import Options
from copocone.runtime import threads
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import Answer, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace

log = logging.getLogger(__name__)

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
# A repair does not see the constraints that only PICOS knows, so it may move a point only within their tolerance.
UNSEEN_MOVE = 1e-6
# A solve counts as optimal only if its checked bound is within this many tolerances of the opposite objective.
MOST_SHORTFALL = 100.0
VERDICTS = ("infeasible", "unbounded")
TOUCHING = (
    "no point of a Domain is strictly inside its Lorentz cones, so the outer cone leaves it out: state it by G and H"
)


class Iterate(NamedTuple):
    """The entries and the multipliers of the form's rows. They are NaN where a solver has said nothing."""

    entries: np.ndarray
    multipliers: np.ndarray


@dataclass(eq=False)
class RunState:
    """What the sides of one run share. `iterates` holds the last of each side that passed the gate.

    `variables` holds its z, and `sides` each side with its adaptive rows, from which a later solve goes on.
    """

    best: ProgramBounds
    options: Options
    rng: np.random.Generator
    faces: list[ConstraintFace | None] = field(default_factory=list)
    iterates: dict[Role, Iterate] = field(default_factory=dict)
    variables: dict[Role, np.ndarray] = field(default_factory=dict)
    sides: dict[Role, Side] = field(default_factory=dict)
    #: The iterate of the other side from which each side's adaptive cone was last seeded.
    seeds: dict[Role, Iterate] = field(default_factory=dict)
    #: Whether the other side will grow too. Rounds then end once they gain little beside the gap.
    alternates: bool = False

    @property
    def provable(self) -> bool:
        """Whether the presolved form has exactly the user's points, so that a proof about it counts."""
        reading = self.best.reading
        return self.best.presolve.exact and not reading.converted and not reading.unread


class SideSolver:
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
        self.engines = self._new_engines()
        #: The distance from the last checked bound to the objective of the opposite side, in tolerances.
        self.shortfall = 0.0
        self.search = Search(ADAPTIVE_ROWS, threads.available(), state.rng, check=clock.check)
        self.margin = float(np.clip(MARGIN * state.options.tol, *USUAL_MARGINS))

    def _new_engines(self) -> ConeEngines:
        """Return solvers that hold no earlier program."""
        return ConeEngines(self.best.reading, self.state.options, Goal(self.restricts, self._tolerance))

    def _faces(self, cones: Cones) -> list[ConstraintFace | None]:
        """A copositive constraint stays inside its face by a margin, which the rounds of an adaptive cone lack."""
        constraints = self.presolve.form.constraints
        has_rounds = cones.dual is not None and cones.dual.adaptive and not all(c.copositive for c in constraints)
        pairs = zip(constraints, self.state.faces, strict=True)
        return [None if has_rounds and constraint.copositive else face for constraint, face in pairs]

    def run(self) -> None:
        self._solve()
        if self.outcome.status == "optimal" and self.shortfall > MOST_SHORTFALL:
            self.outcome.status = "not_converged"

    def _solve(self) -> None:
        if self.side.pools:
            self._solve_in_rounds()
            return
        if self.side.faces:
            if self._solve_with_margin(self.side.assembly.program()):
                return
            # Only a point that is strictly feasible on its face is the limit of points that are feasible.
            faces = [None if k in self.side.faces else face for k, face in enumerate(self.state.faces)]
            self.side = Side(self.side.form, faces, self.side.cones)
        self._solve_once(self.side.assembly.program())

    @property
    def _can_prove(self) -> bool:
        return self.state.provable and self.side.assembly.exact

    def _tolerance(self, value: float) -> float:
        return self.state.options.tol * self.best.size_of(value)

    def _solve_once(self, program: ConeProgram) -> None:
        """A vertex of a linear program is often proved as it stands. Other programs get their margin at once."""
        # Where nothing can be proved, a point that has a margin is still far easier to repair.
        wants_margin = (self._can_prove or self.restricts) and not self.engines.opaque
        if wants_margin and not program.polyhedral and self._solve_with_margin(program):
            return
        answer, found = self._solved(program, prove=True)
        is_unproved = found is not None and not found.safe and self._can_prove
        if wants_margin and program.polyhedral and is_unproved:
            self._solve_with_margin(program)
        self._conclude(program, answer)

    def _solve_in_rounds(self) -> None:
        side = self.side
        values: list[float] = []
        if any(pool.source.lacks_interior for pool in side.pools.values()):
            self.best.notes[TOUCHING] = None
        if not side.assembly.program().polyhedral:
            order = max(pool.source.n for pool in side.pools.values())
            self.search = replace(self.search, limit=max(ADAPTIVE_ROWS, CONIC_ROWS * order))
        region = self._start_from_other_side()
        has_interior = self._can_prove and not self.engines.opaque
        for _ in range(ADAPTIVE_ROUNDS):
            program = side.assembly.program()
            inside = self._round_inside(program) if has_interior and not program.polyhedral else None
            answer, found = inside or self._solved(program, prove=False)
            has_interior = has_interior and (inside is not None or found is None)
            log.debug("%s with %d rows: %s %s", self.role.value, len(program.b), answer.status, self.best.bounds())
            if found is not None:
                values.append(found.value)
                side.age(program, answer)
            has_stalled = self._has_stalled(values)
            gap = relative_gap(*self.best.bounds(), self.best.gap_floor)
            if has_stalled or (found is not None and gap <= CLOSED_SHARE * self.state.options.tol):
                break
            has_no_ray = answer.status in VERDICTS and answer.x is None and answer.y is None
            pointing = self.engines.second_opinion(program, self.clock) if has_no_ray else answer
            count = self._grow_within(region, program) if found is None else 0
            if not count + side.grow(*self._iterate(pointing), self.search):
                break
            if found is not None and len(values) < ADAPTIVE_ROUNDS // 2 and side.drop_idle():
                self.engines = self._new_engines()
        is_done = inside is not None and (inside[1].safe or (self.state.alternates and self.best.safe))
        if inside is not None and not is_done:
            answer, found = self._solved(program, prove=False)
        if found is not None and not is_done and self._can_prove and not self.engines.opaque:
            proved = self._checked(program, answer, prove=True)
            if proved is None or not proved.safe:
                self._solve_with_margin(program)
        self._conclude(program, answer)

    def _has_stalled(self, values: list[float]) -> bool:
        gap = self.best.upper_value - self.best.lower_value
        if self.state.alternates and len(values) > SHORT_STALL:
            least_gain = GAP_SHARE * min(gap, WIDEST_GAP * self.best.size_of(values[-1]))
            if abs(values[-SHORT_STALL - 1] - values[-1]) <= least_gain:
                return True
        return len(values) > STALL and abs(values[-STALL] - values[-1]) <= self._tolerance(values[-1])

    def _round_inside(self, program: ConeProgram) -> tuple[Answer, Checked] | None:
        """Solve one round with a margin, so that its bound can be proved, which is quicker than a repair too.

        Once the side has a safe bound, an answer that is not proved only guides the next round.
        """
        margin = self.margin
        try:
            answer = next(self.engines.answers(deepened(program, margin, primal=self.restricts), self.clock))
        except SolverError:
            return None
        if answer.status != "optimal" or answer.x is None or answer.y is None:
            return None
        self._account(answer)
        cost = self._cost_of(margin, program, answer)
        guide = Checked(float(program.c @ answer.x), NOT_SAFE, answer.x)
        answer = answer if self.restricts else undeepened(program, answer, margin)
        safest = self.best.safest[self.restricts]
        repairs = safest is None or not safest.safe
        if (found := self._checked(program, answer, prove=True, repairs=repairs)) is None:
            self.margin = min(WIDENING * margin, USUAL_MARGINS[1])
            return None if repairs else (answer, guide)
        allowed = MARGIN_COST * self._tolerance(found.value)
        self.margin = margin if cost <= allowed else max(LEAST_MARGIN, SHRINKING * margin * allowed / cost)
        return answer, found

    def _cost_of(self, margin: float, program: ConeProgram, answer: Answer) -> float:
        """Return what the margin has cost the bound, to first order."""
        opposite = answer.y if self.restricts else program.A @ answer.x + program.b
        return margin * abs(float(program.centre @ opposite))

    def _start_from_other_side(self) -> TrustRegion:
        """Seed the adaptive cone from the other side's solution, and return a trust region around that."""
        form = self.side.form
        if (other := self.state.iterates.get(self.role.other)) is None:
            return TrustRegion(np.zeros(len(form.c)), np.zeros(len(form.b)))
        is_copositive = self.presolve.copositive_rows
        slacks = np.where(is_copositive, other.entries, other.multipliers)
        guides = np.where(is_copositive, other.multipliers, other.entries)
        if self.state.seeds.get(self.role) is not other:
            self.state.seeds[self.role] = other
            self.side.seed(slacks, guides, self.search)
        return TrustRegion(self.state.variables[self.role.other], np.nan_to_num(other.multipliers))

    def _grow_within(self, region: TrustRegion, program: ConeProgram) -> int:
        """Add the rows that the optimum within the trust region violates, and return their number.

        That optimum bounds nothing, so it never goes to the gate.
        """
        if self.engines.opaque:
            return 0
        count = 0
        with suppress(SolverError):
            engines = self._new_engines()
            answer = next(engines.answers(region.restricted(program, self.side), self.clock))
            if answer.status == "optimal" and answer.x is not None and answer.y is not None:
                within = replace(answer, y=answer.y[: len(program.b)])
                count = self.side.grow(*self._iterate(within), self.search)
        region.widen(is_exhausted=not count)
        return count

    def _iterate(self, answer: Answer) -> Iterate:
        """A ray has no constant part, and says nothing of the other side."""
        form = self.side.form
        entries = multipliers = np.full(len(form.b), np.nan)
        if answer.x is not None and answer.status != "infeasible":
            entries = form.A @ answer.x[: len(form.c)] + (0 if answer.status == "unbounded" else form.b)
        if answer.y is not None and answer.status != "unbounded":
            multipliers = self.side.multipliers(answer.y)
        return Iterate(entries, multipliers)

    def _solved(self, program: ConeProgram, *, prove: bool) -> tuple[Answer, Checked | None]:
        """The first answer that is a verdict or passes the gate, or else the last one."""
        answer = Answer("not_converged")
        for answer in self.engines.answers(program, self.clock):
            self._account(answer)
            if answer.status in VERDICTS:
                return answer, None
            found = self._checked(program, answer, prove=prove)
            if found is not None and answer.status == "optimal":
                return answer, found
            self.outcome.status = "not_converged"
            self.clock.check()
        return answer, None

    def _solve_with_margin(self, program: ConeProgram) -> bool:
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
            self._account(answer)
            cost = self._cost_of(margin, program, answer)
            found = self._checked(
                program, answer if self.restricts else undeepened(program, answer, margin), prove=True
            )
            if found is None and on_faces and not is_enough:
                # The solver's error has used up the margin, and the program without its faces would fare worse.
                margin = least_margin = WIDENING * margin
                continue
            may_be_unproved = on_faces or not self._can_prove
            if found is None or not (found.safe or may_be_unproved):
                break
            is_enough = on_faces
            allowed = MARGIN_COST * self._tolerance(found.value)
            if cost <= allowed or (on_faces and (cost <= 2 * allowed or margin <= least_margin)):
                return True
            margin = max(least_margin, SHRINKING * margin * allowed / cost)
        return is_enough

    def _account(self, answer: Answer) -> None:
        self.outcome.engine = answer.solver
        self.outcome.status = answer.status
        self.outcome.iterations += 1

    def _integers(self, program: ConeProgram) -> np.ndarray:
        form = self.presolve.form
        return np.pad(form.integer, (0, len(program.c) - len(form.c)))

    def _checked(self, program: ConeProgram, answer: Answer, *, prove: bool, repairs: bool = True) -> Checked | None:
        """Put an answer to the gate, and give the run what passes."""
        x, fixed = answer.x, self._integers(program)
        if x is None:
            return None
        if repairs:
            found = self._through_gate(program, answer, provable=prove and self._can_prove)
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
        if answer.y is not None and not self.engines.opaque:
            opposite = -program.b @ answer.y if self.restricts else program.c @ x
            self.shortfall = abs(found.value - opposite) / self._tolerance(found.value)
        self.state.iterates[self.role] = self._iterate(answer)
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
        if not self.restricts and not self.engines.opaque and y is not None:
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

    def _conclude(self, program: ConeProgram, answer: Answer) -> None:
        """A relaxation can show that nothing is feasible, and a restriction that nothing bounds the objective."""
        name, notes = self.role.value, self.best.notes
        if answer.status == ("unbounded" if self.restricts else "infeasible"):
            self.best.offer_verdict(self._verdict(program, answer) or Doubt(answer.status))
        elif answer.status in VERDICTS:
            cause = "holds no feasible point" if self.restricts else "is unbounded"
            remedy = "try a higher level or a larger cone"
            if self.side.pools:
                remedy = "the adaptive cone lacks points, so try another seed, or add bounds on the variables"
            notes[f"the {name} {cause}: {remedy}"] = None
        elif self.outcome.status == "not_converged":
            solver = answer.solver or "the solver"
            notes[f"no answer of {solver} for the {name} passes the check of its residuals"] = None

    def _verdict(self, program: ConeProgram, answer: Answer) -> Verdict | None:
        ray = self._ray(program, answer)
        if ray is None or not ray.safe:
            second = self.engines.second_opinion(program, self.clock)
            if second.status == answer.status:
                ray = self._ray(program, second) or ray
        takes_word = self.engines.opaque and self.presolve.modest and not self.presolve.form.integer.any()
        if ray is None and not takes_word:
            return None
        verdict = Verdict(answer.status, NOT_SAFE if ray is None else ray.safe, ray)
        if verdict.status == "infeasible":
            self.best.ray = ray and SolvedSide.of(self.role, self.side, program, ray)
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
        point = cone_points.checked_point(program, x, None, fixed, provable=self._can_prove)
        return None if point is None or (not point.safe and self.presolve.is_ill_posed_at(start.x, 1.0)) else point

    def _ray(self, program: ConeProgram, answer: Answer) -> Checked | None:
        if answer.status == "infeasible" and answer.y is not None:
            ray = cone_points.refutes(program, answer.y, provable=self._can_prove)
            is_doubtful = ray is not None and not ray.safe and self.presolve.is_ill_posed_in(ray.vector)
            return None if is_doubtful else ray
        if answer.status == "unbounded" and answer.x is not None and not self.best.reading.unread:
            ray = cone_points.recedes(program, answer.x, self._integers(program), provable=self._can_prove)
            is_doubtful = ray is not None and not ray.safe and self.presolve.is_ill_posed_at(ray.vector, 0.0)
            return None if is_doubtful else ray
        return None
