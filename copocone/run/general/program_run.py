"""One run on a general form: its restriction gives a point, and its relaxation a bound."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from copocone.bounds import CANCELLED, Bounds, floor_at, relative_gap
from copocone.checks.general import cone_points
from copocone.checks.general.cone_points import Checked
from copocone.checks.general.linear_forms import exact_bounds, is_linear
from copocone.contract.approximation import ConeApproximation, Search
from copocone.engines.task import Outcome
from copocone.errors import SolverError
from copocone.modelling.from_picos import Reading
from copocone.run.family import outward, usual_size
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.general.side import Cones, Side, deepened, undeepened
from copocone.run.options import Options
from copocone.run.result import DOUBTS
from copocone.run.timeline import Timeline
from copocone.runtime import threads
from copocone.runtime.clock import Clock
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import Answer, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace
from copocone.standard.general.general_presolve import GeneralPresolve

# A point or a y is sought this deep inside its cones, as a share of `tol`, so that it can be proved feasible.
MARGIN = 0.004
MARGINS = (4e-9, 1e-6)
# Where that proves dear, a second solve may go as low as this.
LEAST_MARGIN = 2e-10
# A safe value is worth this share of `tol` more than one that is not.
SAFETY = 0.45
# Where that costs no status, it is worth this many times `tol`.
MOST_FOR_SAFETY = 100
# An adaptive cone gets this many rounds, with this many rows for each member, and stops after this many with no gain.
ADAPTIVE_ROUNDS = 200
ADAPTIVE_ROWS = 30
STALL = 12
# A repair does not see the constraints that only PICOS knows, so it may move a point only within their tolerance.
UNSEEN_MOVE = 1e-6
FLAT = "no point of a Domain is strictly inside its Lorentz cones, so the outer cone leaves it out: state it by G and H"


class ProgramRun:
    """`below` and `above` bound the presolved form, and `seen` holds each side's last entries and multipliers."""

    def __init__(self, reading: Reading, presolve: GeneralPresolve, options: Options) -> None:
        self.reading, self.presolve, self.form, self.options = reading, presolve, presolve.form, options
        self.below = Checked(-math.inf if self.form.c.any() else 0.0, True, np.zeros(0))
        self.above = Checked(math.inf, True, np.zeros(0))
        self.seen: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        #: The best safe bound below, and above.
        self.proved = {False: self.below, True: self.above}
        self.notes: dict[str, None] = {}
        self.provable = presolve.exact and not reading.converted and not reading.unread
        self.timeline = Timeline(options, self._bounds)
        self.search = Search(ADAPTIVE_ROWS, threads.available(), np.random.default_rng(options.seed))

    def bound(self, sides: dict[bool, Cones]) -> Bounds:
        """`sides` has the cones of the restriction under True, and those of the relaxation under False."""
        timeline = self.timeline
        status = timeline.run(lambda: self._solve_all(sides))
        (lower, upper, floor), found = self._bounds(), math.isfinite(self.above.value)
        if timeline.failures and math.isinf(self.below.value) and self.below.value == -self.above.value < 0:
            raise SolverError("; ".join(timeline.failures))
        if self._settled:
            status = {math.inf: "infeasible", -math.inf: "unbounded"}.get(self.above.value, "optimal")
        duals = self.presolve.multipliers(self.seen[True][1]) if True in self.seen and found else ()
        inner = self.seen.get(any(constraint.copositive for constraint in self.form.constraints))
        return Bounds(
            lower + 0.0,
            upper + 0.0,
            status,
            self.below.safe and self.above.safe,
            inner=timeline.reports.get("inner"),
            outer=timeline.reports.get("outer"),
            history=tuple(timeline.history),
            notes=(*timeline.failures, *(() if self._settled else self.notes)),
            solution=self.reading.values(self.presolve.point(self.above.vector)) if found else {},
            relaxed=self.presolve.relaxed(*inner) if inner else None,
            duals=duals,
            _floor=floor,
        )

    def _solve_all(self, sides: dict[bool, Cones]) -> None:
        """The side with the inner cone goes first, so that an adaptive one can start from it and stop at its bound."""
        named = {restricts: self._reported(cones) for restricts, cones in sides.items()}
        for place, restricts in enumerate(sorted(sides, key=lambda restricts: named[restricts].side)):
            clock = self.timeline.clock.share(1 if place + 1 == len(sides) else 0.7)
            if self.below.value != math.inf and self.above.value != -math.inf:
                with self.timeline.step(named[restricts].side, named[restricts]) as outcome:
                    side = Side(self.form, self._faces(sides[restricts]), sides[restricts])
                    _Attempts(self, side, restricts, outcome, clock).run()
        self._prefer_safety()
        if self.provable and not (self._settled and self.below.safe and self.above.safe):
            self._solve_exactly(relaxes=False in sides)

    def _solve_exactly(self, *, relaxes: bool) -> None:
        """The linear rows settle a form that has no others. Of any form, they are a relaxation of last resort."""
        if is_linear(self.form):
            self.below, self.above = exact_bounds(self.presolve) or (self.below, self.above)
        elif relaxes and self.below.value == -math.inf and not self._settled:
            found = exact_bounds(self.presolve)
            if found is not None and found[0].value > -math.inf:
                self.offer(found[0], above=False)

    def _prefer_safety(self) -> None:
        held, settled = (self.below, self.above), self._settled
        pairs = zip(held, self.proved.values(), strict=True)
        if all(
            best is safe or abs(best.value - safe.value) <= MOST_FOR_SAFETY * self.room(best.value) < math.inf
            for best, safe in pairs
        ):
            self.below, self.above = self.proved.values()
            if settled and not self._settled:
                self.below, self.above = held

    def _faces(self, cones: Cones) -> list[ConstraintFace | None]:
        """A copositive member is kept inside its face by a margin, which the rounds of an adaptive cone do not have."""
        mixed = cones.dual is not None and cones.dual.adaptive and not all(m.copositive for m in self.form.constraints)
        pairs = zip(self.form.constraints, self.presolve.faces, strict=True)
        return [None if mixed and constraint.copositive else face for constraint, face in pairs]

    def _reported(self, cones: Cones) -> ConeApproximation:
        copositive = any(constraint.copositive for constraint in self.form.constraints)
        cone = cones.primal if copositive or cones.dual is None else cones.dual
        assert cone is not None
        return cone

    @property
    def _settled(self) -> bool:
        return self.below.value == self.above.value or relative_gap(*self._bounds()) <= self.options.tol

    def room(self, value: float) -> float:
        """What the tolerance allows at this value of the presolved form."""
        cost = self.presolve.balance.cost
        return self.options.tol * max(abs(value + self.form.constant / cost), self._bounds()[2] / cost, 1e-3)

    def offer(self, found: Checked, *, above: bool) -> None:
        """Keep the better bound. If two cross, whichever is not safe may be the wrong one, and goes."""
        sign, held = (1, self.above) if above else (-1, self.below)
        if found.safe and math.isfinite(found.value) and sign * found.value < sign * self.proved[above].value:
            self.proved[above] = found
        bonus = (
            SAFETY * self.room(found.value) * (found.safe - held.safe) if math.isfinite(found.value - held.value) else 0
        )
        if sign * found.value - bonus < sign * held.value:
            self.above, self.below = (found, self.below) if above else (self.above, found)
        if math.isinf(found.value) and (held if not above else self.below).value != found.value:
            self._take_verdict(found, above)
        elif self.below.value > self.above.value + 10 * self.room(found.value):
            self.notes["the solver's answers contradict each other: scale the program, or try another solver"] = None
            self.below = self.below if self.below.safe else Checked(-math.inf, False, np.zeros(0))
            self.above = self.above if self.above.safe else Checked(math.inf, False, np.zeros(0))
        self.timeline.record()

    def _take_verdict(self, verdict: Checked, above: bool) -> None:
        """No verdict stands against a bound that is known on the other side."""
        if math.isinf((self.below if above else self.above).value) or verdict.safe:
            self.below = self.above = verdict
        elif above:
            self.above = Checked(math.inf, False, np.zeros(0))
        else:
            self.below = Checked(-math.inf, False, np.zeros(0))

    def _bounds(self) -> tuple[float, float, float]:
        """The bounds in the user's units and sense, and the floor of their gap."""
        cost, constant, c = self.presolve.balance.cost, self.form.constant, self.form.c
        ends = sorted((self.below.value * cost + constant, self.above.value * cost + constant))
        lower, upper = (
            outward(end, EPS * (abs(end) + abs(constant)), maximise)
            if constant and c.any() and math.isfinite(end)
            else end
            for end, maximise in zip(ends, (True, False), strict=True)
        )
        floor = 0.0
        if math.isfinite(upper):
            z = np.abs(self.above.vector[: len(c)])
            usual = cost * usual_size(c * np.maximum(z, 1 / np.maximum(self.presolve.balance.units, 1)))
            # A point that is kept inside its cones cannot come nearer to 0 than its margin.
            nearly = max(abs(upper) - self.options.tol * usual / 10, 0)
            floor = floor_at(nearly, CANCELLED * (cost * np.abs(c) @ z + abs(constant)), usual)
        return (lower, upper, floor) if self.reading.sign > 0 else (-upper, -lower, floor)


class _Attempts:
    """The solves of one side. Each answer passes the gate, and `run` keeps what holds."""

    def __init__(self, run: ProgramRun, side: Side, restricts: bool, outcome: Outcome, clock: Clock) -> None:
        self.parent, self.side, self.restricts, self.outcome, self.clock = run, side, restricts, outcome, clock
        self.engines, self.search = ConeEngines(run.reading, run.options), replace(run.search, check=clock.check)
        self.provable = run.provable

    def run(self) -> None:
        side, tol = self.side, self.parent.options.tol
        margin = float(np.clip(MARGIN * tol, *MARGINS))
        if side.sources:
            return self._adapt(margin)
        program = side.assembly.program()
        if side.faces:
            if self._with_margin(program, margin):
                return None
            # Only a point that is strictly feasible on its face is the limit of points that are feasible.
            faces = [None if k in side.faces else face for k, face in enumerate(self.parent.presolve.faces)]
            self.side = Side(side.form, faces, side.cones)
            return self.run()
        worth_a_margin = self._proves and not self.engines.opaque
        if worth_a_margin and not program.polyhedral and self._with_margin(program, margin):
            return None
        answer, found = self._solved(program)
        if worth_a_margin and program.polyhedral and found is not None and not found.safe:
            self._with_margin(program, margin)
        return self._conclude(program, answer)

    @property
    def _proves(self) -> bool:
        return self.provable and self.side.assembly.exact

    def _adapt(self, margin: float) -> None:
        run, side, values = self.parent, self.side, list[float]()
        guides = None
        if any(source.flat for source in side.sources.values()):
            run.notes[FLAT] = None
        if (inner := run.seen.get(not self.restricts)) is not None:
            copositive = run.presolve.copositive_rows
            slacks, guides = np.where(copositive, *inner), np.where(copositive, *inner[::-1])
            side.seed(slacks, guides, self.search)
        for _ in range(ADAPTIVE_ROUNDS):
            answer, found = self._solved(program := side.assembly.program(), prove=False)
            values += [] if found is None else [found.value]
            stalled = len(values) > STALL and abs(values[-STALL] - values[-1]) <= run.room(values[-1])
            closed = found is not None and relative_gap(*run._bounds()) <= 0.8 * run.options.tol
            rayless = answer.status in DOUBTS and answer.x is None and answer.y is None
            pointing = self.engines.second_opinion(program, self.clock) if rayless else answer
            if closed or stalled or not side.grow(*self._views(pointing), self.search, guides):
                break
        if found is not None and self._proves and not self.engines.opaque:
            proved = self._checked(program, answer, prove=True)
            if proved is None or not proved.safe:
                self._with_margin(program, margin)
        self._conclude(program, answer)

    def _views(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """The entries and the multipliers of the form's rows; NaN where the answer says nothing."""
        form, unknown = self.side.form, np.full(len(self.side.form.b), np.nan)
        has_x, has_y = answer.x is not None and answer.status != "infeasible", answer.status != "unbounded"
        entries = form.A @ answer.x[: len(form.c)] + form.b * has_y if answer.x is not None and has_x else unknown
        return entries, self.side.multipliers(answer.y) if answer.y is not None and has_y else unknown

    def _solved(self, program: ConeProgram, *, prove: bool = True) -> tuple[Answer, Checked | None]:
        answer = Answer("not_converged")
        for answer in self.engines.answers(program, self.clock):
            self._account(answer)
            found = None if answer.status in DOUBTS else self._checked(program, answer, prove=prove)
            if answer.status in DOUBTS or (found is not None and answer.status == "optimal"):
                return answer, found
            self.outcome.status = "not_converged"
            self.clock.check()
        return answer, None

    def _with_margin(self, program: ConeProgram, margin: float) -> bool:
        """Whether a solve inside the cones has given what is wanted, at a small price."""
        reached = False
        for _ in range(2):
            try:
                answer = next(self.engines.answers(deepened(program, margin, primal=self.restricts), self.clock))
            except SolverError:
                return reached
            if answer.status != "optimal" or answer.x is None or answer.y is None:
                return reached
            self._account(answer)
            paying = answer.y if self.restricts else program.A @ answer.x + program.b
            answer = answer if self.restricts else undeepened(program, answer, margin)
            found = self._checked(program, answer, prove=True)
            if found is None or not (found.safe or self.side.faces):
                return reached
            reached = bool(self.side.faces)
            price, allowed = margin * abs(program.centre @ paying), SAFETY * self.parent.room(found.value)
            if price <= allowed or (self.side.faces and (price <= 2 * allowed or margin <= MARGINS[0])):
                return True
            margin = max(MARGINS[0] if self.side.faces else LEAST_MARGIN, 0.7 * margin * allowed / price)
        return reached

    def _account(self, answer: Answer) -> None:
        self.outcome.engine, self.outcome.status = answer.solver, answer.status
        self.outcome.iterations += 1

    def _checked(self, program: ConeProgram, answer: Answer, *, prove: bool) -> Checked | None:
        run, x, y, converged = self.parent, answer.x, answer.y, answer.status == "optimal"
        if x is None:
            return None
        fixed, provable = np.pad(run.form.integer, (0, len(x) - len(run.form.c))), prove and self._proves
        if self.restricts or self.engines.opaque or y is None:
            found = cone_points.checked_point(program, np.where(fixed, x.round(), x), y, fixed, provable=provable)
        else:
            found = cone_points.checked_multipliers(program, y, x if converged else None, provable=provable)
        if found is not None and not self.restricts and (self.engines.opaque or y is None):
            # Only the solver's word says that nothing better exists, and it was allowed a gap.
            doubt = answer.gap + 2 * abs(found.value - program.c @ x) + 1e-8 * (np.abs(program.c) @ np.abs(x) + 0.1)
            found = (
                Checked(float(program.c @ x - doubt), False, x) if converged and self._has_dual_point(program) else None
            )
        if found is None or (not found.safe and run.presolve.is_ill_posed_at(x, 1.0)):
            return None
        if run.reading.unread and not np.allclose(found.vector, x, rtol=UNSEEN_MOVE, atol=UNSEEN_MOVE):
            return None
        if self.side.faces and not self.side.is_strict(program, found.vector if self.restricts else x):
            return None
        run.seen[self.restricts] = self._views(answer)
        if self.side.faces:
            found = self.side.off_faces(found, fixed, provable=prove and self.provable)
        run.offer(found, above=self.restricts)
        return found

    def _has_dual_point(self, program: ConeProgram) -> bool:
        """Whether multipliers show that the objective is bounded once the integers are left out.

        A solver's word does not, since its tolerance may hide a ray. Cones that only PICOS knows have no multipliers.
        """
        if self.parent.reading.unread or not program.c.any():
            return True
        with suppress(SolverError):
            y = self.engines.second_opinion(program, self.clock).y
            return y is not None and cone_points.repaired_multipliers(program, y) is not None
        return False

    def _conclude(self, program: ConeProgram, answer: Answer) -> None:
        """A relaxation can show that nothing is feasible, and a restriction that nothing bounds the objective."""
        run, name = self.parent, "restriction" if self.restricts else "relaxation"
        if answer.status == ("unbounded" if self.restricts else "infeasible"):
            if (verdict := self._verdict(program, answer)) is not None:
                return run.offer(verdict, above=self.restricts)
            run.notes[DOUBTS[answer.status]] = None
        elif answer.status in DOUBTS:
            cause = "holds no feasible point" if self.restricts else "is unbounded"
            run.notes[f"the {name} {cause}: try a higher level or a larger cone"] = None
        elif self.outcome.status == "not_converged":
            run.notes[
                f"no answer of {answer.solver or 'the solver'} for the {name} passes the check of its residuals"
            ] = None
        return None

    def _verdict(self, program: ConeProgram, answer: Answer) -> Checked | None:
        presolve, status, fixed = self.parent.presolve, answer.status, np.zeros(len(program.c), dtype=bool)
        fixed[: len(presolve.form.c)] = presolve.form.integer
        found = self._ray(program, answer, fixed)
        if (found is None or not found.safe) and (
            second := self.engines.second_opinion(program, self.clock)
        ).status == status:
            found = self._ray(program, second, fixed) or found
        if found is None and self.engines.opaque and presolve.modest and not fixed.any():
            found = Checked(math.inf if status == "infeasible" else -math.inf, False, np.zeros(0))
        if found is None or status == "infeasible":
            return found
        start = next(self.engines.answers(deepened(program.without_cost(), 0, primal=True), self.clock))
        if start.status != "optimal" or start.x is None:
            return None
        point = cone_points.checked_point(
            program, np.where(fixed, start.x.round(), start.x), None, fixed, provable=self._proves
        )
        if point is None or (not point.safe and presolve.is_ill_posed_at(start.x, 1.0)):
            return None
        return replace(found, safe=found.safe and point.safe)

    def _ray(self, program: ConeProgram, answer: Answer, fixed: np.ndarray) -> Checked | None:
        presolve = self.parent.presolve
        if answer.status == "infeasible" and answer.y is not None:
            found = cone_points.refutes(program, answer.y, provable=self._proves)
            doubtful = found is not None and presolve.is_ill_posed_in(found.vector)
            return found and replace(found, value=math.inf) if not (doubtful and found and not found.safe) else None
        if answer.status == "unbounded" and answer.x is not None and not self.parent.reading.unread:
            found = cone_points.recedes(program, answer.x, fixed, provable=self._proves)
            return None if found and not found.safe and presolve.is_ill_posed_at(found.vector, 0.0) else found
        return None
