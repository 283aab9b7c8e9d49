"""The family of quadratic programs: presolve, the lift to a standard form, the local search, and the way back.

The lift is Burer's (2009) completely positive reformulation. It is always a relaxation of the program, so its lower
bounds are valid. A point counts only after it has been checked against the program's own constraints.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from copocone import limits
from copocone.checks.evidence import NOT_SAFE, Bound, Doubt, Solution, Verdict, outward
from copocone.checks.qp import gate, linear_points, rays
from copocone.checks.qp.gate import Refutation
from copocone.contract.sizes import check_liftable, is_liftable
from copocone.engines.task import Outcome
from copocone.errors import CertificateError
from copocone.exact.enclosure import Enclosure
from copocone.exact.intervals import is_finite
from copocone.exact.lattice import Lattice
from copocone.exact.lifting import lift
from copocone.exact.pivoting import Budget
from copocone.exact.rational import exactly, intended, nearest
from copocone.exact.writing import numbers, sparse_entries, triangle_entries, upper_triangle, written, written_step
from copocone.formats.programs.program_data import ProgramData
from copocone.qp import sizing
from copocone.qp.active_set import Unbounded
from copocone.qp.interior import convex_minimum, on_active_set
from copocone.qp.linear import infeasible_by_highs
from copocone.qp.objective_rows import Products, with_quadratic_rows, without_epigraph_variables
from copocone.qp.presolve import QuadraticPresolve
from copocone.qp.refutation import refutation_or_point
from copocone.qp.search import Search
from copocone.qp.squares import Squares, squares_of, tangent_terms
from copocone.reformulation.float_lift import FloatLift
from copocone.reformulation.no_lift import least_order, trivial_form
from copocone.reformulation.stated_model import StatedLift, stated_lift
from copocone.reformulation.user_program import program_data
from copocone.run.family import Effort, Family, Found
from copocone.run.sandwich import Sandwich
from copocone.runtime import storage
from copocone.standard.faces import Face
from copocone.standard.form import EPS, StandardForm
from copocone.standard.prior_bounds import PriorBounds
from copocone.standard.quadratic_constraint import QuadraticConstraint
from copocone.standard.quadratic_program import QuadraticProgram

# A relaxation's point is read as a solution of the program if its integer variables are this close to integers.
INTEGRALITY_TOLERANCE = 1e-6
# A lift past this order takes seconds and hundreds of megabytes, so it is built only on demand.
LARGE_ORDER = 2048


class Lifted(Family):
    """A quadratic program and its lift. Every bound is about the program, so none needs the lift to be exact.

    The program is held at three stages. `given` is the user's. `program` is that with its epigraph variables
    substituted, as `definitions` records. `reduced` is `program` after presolve, and is what a run lifts and searches.
    """

    kind = "qp"
    decodes = searches = branches = True
    exact = False
    #: False for a family whose certificate states the lift of the program as it stands.
    presolves = True
    #: The user's name for each row, if there are any.
    row_names: list[str] | None = None
    #: False for a family whose own search or points are in terms of the lift.
    may_skip_lift = True

    def __init__(self, program: QuadraticProgram, products: Products | None = None) -> None:
        program = replace(program, Q=storage.stored(program.Q))
        if not is_liftable(order := least_order(program)):
            nonzeros = storage.count(program.Q) + program.A.nnz + sum(P.nnz for P in (products or {}).values())
            limits.check_nonzeros(nonzeros + program.n, f"with its slacks, the model has order {limits.count(order)}")
        self._statement = program, products or {}
        self.given = with_quadratic_rows(program, products or {})
        program, self.definitions = without_epigraph_variables(self.given) if self.presolves else (self.given, [])
        self.program = program
        self.maximise = program.maximise
        self.reduction = QuadraticPresolve(program)
        if self.presolves:
            self.reduction.run()
        self.reduced = self.reduction.reduced
        state = self.reduction.state
        #: The integer variables with no bound. They are continuous in the lift.
        self._relaxed = [j for j in sorted(state.integer) if not is_finite(state.box[j])]

    @cached_property
    def lift(self) -> FloatLift:
        """The lift of the presolved program, without its standard form. Its size follows the nonzeros."""
        state = self.reduction.state
        exact = lift(replace(state.constraints, integer=sorted(state.integer - {*self._relaxed})), state.box)
        return FloatLift(self.program, exact)

    @property
    def fits(self) -> bool:  # type: ignore[override]
        return is_liftable(least_order(self.reduced)) and is_liftable(self.lift.order)

    @property
    def unlifted(self) -> Lifted | None:  # type: ignore[override]
        is_large = least_order(self.reduced) > LARGE_ORDER or self.lift.order > LARGE_ORDER or not self.fits
        if not (is_large and self.may_skip_lift):
            return None
        other = copy.copy(self)
        other.lifts = other.decodes = False
        vars(other).pop("stated", None)
        return other

    @property
    def _is_separable(self) -> bool:
        return bool(storage.count(self.reduced.Q) == np.count_nonzero(self.reduced.Q.diagonal()))

    @cached_property
    def _squares(self) -> Squares | None:
        """A convex objective as a sum of squares, unless linear nodes bound it as well, or it lacks a finite box."""
        return None if self._is_separable or self.has_unbounded_ranges else squares_of(self.reduced)

    @property
    def needs_cone(self) -> bool:  # type: ignore[override]
        return not self._is_separable and self._squares is None and self.reduced.convex

    @cached_property
    def _feasibility(self) -> Refutation | np.ndarray | None:
        """A proof of infeasibility, a point to start the search from, or None if neither is known."""
        return self.reduction.refutation or refutation_or_point(self.program)

    @cached_property
    def _infeasible_verdict(self) -> Verdict | None:
        return gate.refuted(self.program, self._feasibility) if isinstance(self._feasibility, Refutation) else None

    @cached_property
    def lattice(self) -> Lattice | None:  # type: ignore[override]
        return sizing.objective_lattice(self.reduced, self.data_error())

    def standard_form(self) -> StandardForm:
        if not self.lifts:
            return trivial_form(self.reduced)
        check_liftable(self.lift.order)
        form = self.lift.form(self.data_error())
        self._structure = self.lift.prior_bounds(), self.lift.face(form.m)
        return form

    @cached_property
    def stated(self) -> StatedLift | None:  # type: ignore[override]
        """The lift of the program as it was given, or None if that is the lift which a run uses."""
        if not self.presolves:
            return None if self.lifts else StatedLift(self.lift, self.lift, refuted=False, error=self.data_error())
        exact, is_relaxation = stated_lift(self.given)
        stated = FloatLift(self.given, exact)
        refuted = (is_relaxation or exact.incomplete) and isinstance(self._feasibility, Refutation)
        is_unchanged = exact == self.lift.exact and not self.definitions
        if is_unchanged and self.lifts and not refuted:
            return None
        return StatedLift(stated, None if self.definitions else self.lift, refuted=refuted)

    def data_error(self) -> float:
        """Return how far an entry of the program's objective may be from the problem's, in units of 2 EPS."""
        return 0.0

    def multipliers(self, form: StandardForm, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.lift.tangent_multipliers(form, point) if self.convex else None

    def structure(self) -> tuple[PriorBounds | None, Face | None]:
        return self._structure if self.lifts else (PriorBounds(), None)

    def verdict(self) -> Verdict | None:
        is_suspect = self.reduction.suspect or self.reduction.refutation
        return self._infeasible_verdict if is_suspect else None

    def confirmed(self, verdict: Verdict) -> Verdict | Doubt:
        """Return an engine's verdict if it stands. It has seen only floats, which rounding may make infeasible."""
        if self._infeasible_verdict is not None:
            return self._infeasible_verdict
        return verdict if self._feasibility is None and not self.program.quadratic_rows else Doubt(verdict.status)

    def decode(self, point: np.ndarray) -> Solution | None:
        if not (self.lifts and point[0] > 0):
            return None
        x = self.lift.W @ (point / point[0])
        x = np.where(self.program.integer & (np.abs(x - x.round()) < INTEGRALITY_TOLERANCE), x.round(), x)
        return self.solution(x)

    def search(self, effort: Effort) -> Iterator[Found]:
        # The first local solve of a large program may outlast the clock, and the origin is often feasible.
        if not self.lifts and (origin := self.solution(np.zeros(self.program.n))) is not None:
            yield origin
        search = Search(self.reduced, None if effort.relaxed is None else self.lift.W, effort)
        yield from self._checked(search, iter(search))
        # The exact search knows only the linear rows. With others, it waits until the tree or a cone has had its turn.
        is_first_look = effort.share < 1 and bool(self.program.quadratic_rows)
        if search.best is not None or (is_first_look and not search.infeasible):
            return
        if isinstance(self._feasibility, np.ndarray):
            yield from self._checked(search, search.improved(self._feasibility))
        elif self._infeasible_verdict is not None:
            yield self._infeasible_verdict
        elif search.infeasible:
            is_evident = infeasible_by_highs(self.program, effort.clock)
            yield Verdict("infeasible", NOT_SAFE) if is_evident else Doubt("infeasible")

    def search_near(self, effort: Effort) -> Iterator[Found]:
        """Yield the points of a local search from a node's relaxation: (1, x) as one row, or its moment matrix."""
        assert effort.relaxed is not None
        program = self.reduced
        x = effort.relaxed[0, 1:]
        rounded = np.where(program.integer, x.round(), x)
        incumbent = None if effort.best is None else effort.best.own
        promising = incumbent is None or self.program.cost(rounded) < self.program.cost(incumbent)
        if promising and (solution := self.solution(rounded)):
            yield solution
        search = Search(program, None, effort)
        search.best = incumbent
        yield from self._checked(search, iter(search))

    def variable_names(self, form: StandardForm) -> list[Any]:
        return self.labels or self.as_program().names

    def as_program(self) -> ProgramData:
        return program_data(*self._statement, self.row_names)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return the program's variables, given a vector like `Bounds.x`."""
        return x

    def from_start(self, x: np.ndarray, effort: Effort) -> Iterator[Found]:
        program = self.program
        x = self.extended(x)
        x = np.clip(np.where(program.integer, x.round(), x), program.lb, program.ub)
        # Presolve may have cut off a feasible start, which counts all the same.
        if (solution := self._solution_at(x)) is not None:
            yield solution
        effort.clock.check()
        yield from self.search_near(effort.near(x))

    @property
    def has_unbounded_ranges(self) -> bool:
        return bool(np.isinf(self.reduced.ub - self.reduced.lb).any())

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.lifts and self.reduced.convex

    def grow_tree(self, sandwich: Sandwich, outcome: Outcome) -> None:
        from copocone.tree.branch_and_bound import BranchAndBound
        from copocone.tree.problem_data import problem_data

        if not self.lifts and self._is_settled_by_squares(sandwich):
            outcome.engine, outcome.status = "convexity", "optimal"
            return
        data = problem_data(self.reduced, 2 * EPS * self.data_error(), self.reduction.state)
        tree = BranchAndBound(data, self.search_near, self.solution, self._resolution, sandwich, outcome)
        try:
            tree.run()
        finally:
            if tree.unbounded_variable is not None:
                name = self.program.names[tree.unbounded_variable]
                sandwich.best.notes[f"branching on the unbounded range of {name!r} has not ended: give it bounds"] = (
                    None
                )
            if tree.root is not None and self.lifts:
                outcome.X = self.relaxed_from(tree.root) * sandwich.best.presolved.scaling.mass

    def _is_settled_by_squares(self, sandwich: Sandwich) -> bool:
        """Offer the minimum of a sparse convex relaxation and its bound, and return whether that closes the gap."""
        program = self.reduced
        if self._squares is None:
            return False
        minimum = convex_minimum(program, program.lb, program.ub, lambda: not sandwich.clock.remaining)
        if minimum is None:
            return False
        if program.is_continuous_and_linear:
            sandwich.best.offer(self.solution(on_active_set(program, minimum.x)))
        if bound := gate.combination_bound(self.reduction.state, tangent_terms(program, self._squares, minimum)):
            sandwich.best.offer_unscaled(bound)
        return sandwich.best.settled()

    def _resolution(self, best: Solution) -> float:
        assert best.own is not None
        return sizing.resolution(self.reduced, best.own)

    def relaxed_from(self, moments: np.ndarray) -> np.ndarray:
        """Return the X of the model, given the moment matrix of (1, x)."""
        return self.lift.matrix(moments)

    def free_bound(self) -> Bound | None:
        return gate.interval_bound(self.reduced, self.reduction.state, self.data_error())

    def cases(self, tree: Any) -> list[Any]:
        return tree.cases(self.reduction.state.rows)

    def refutation_data(self, form: StandardForm, verdict: Verdict) -> tuple[dict[str, Any], list[Any]]:
        data = self.problem_data(form)
        if isinstance(verdict.proof, Refutation):
            # These cases start from the program as it was given.
            return {**data, "presolve": []}, written_step(verdict.proof.steps)
        return data, self.cases(verdict.proof)

    def _checked(self, search: Search, proposals: Iterator[np.ndarray | Unbounded]) -> Iterator[Found]:
        """Yield the proposals that pass the gate, and tell the search its new incumbent."""
        try:
            for candidate in proposals:
                if isinstance(candidate, Unbounded):
                    yield self._unbounded_verdict(candidate)
                elif (solution := self.solution(candidate)) is not None:
                    if solution.safe or search.best is None:
                        search.best = candidate
                    yield solution
        except Unbounded as ray:
            yield self._unbounded_verdict(ray)

    def _unbounded_verdict(self, ray: Unbounded) -> Verdict | Doubt:
        return rays.unboundedness(self.program, ray.x, ray.d) or Doubt("unbounded")

    def solution(self, x: np.ndarray) -> Solution | None:
        """Return x as a solution, or None if it fails the check against the original constraints."""
        return self._solution_at(np.clip(x, self.reduced.lb, self.reduced.ub))

    def _solution_at(self, x: np.ndarray) -> Solution | None:
        point = gate.checked_point(self.program, x + 0.0)
        if point is None:
            return None
        error = 2 * EPS * self.data_error() * np.abs(point.vector).sum() ** 2
        value = outward(point.value, error, self.maximise)
        x = point.vector
        return Solution(value, point.safe, self.present(x), self.encoded(x), x, point.proof)

    def sizes_at(self, solution: Solution) -> tuple[float, float]:
        x = solution.own
        assert x is not None
        return sizing.relative_error(self.reduced) * self.program.terms(x), sizing.typical_term(self.reduced, x)

    def advice(self, solution: Solution | None) -> Iterator[str]:
        yield from sizing.loose_bounds(self.reduced, None if solution is None else solution.own)
        if self._relaxed and self.lifts:
            names = sizing.named(self.program, np.array(self._relaxed))
            yield f"a cone sees an integer with no bound as continuous, and only refine branches on it: {names}"

    def present(self, x: np.ndarray) -> np.ndarray:
        """Return the user's x, in which the substituted variables have their values again."""
        x = x.copy()
        for definition in reversed(self.definitions):
            x[definition.variable] = nearest(definition.function.at(list(exactly(x, intended)))) + 0.0
        return x

    def encoded(self, x: np.ndarray) -> np.ndarray:
        """Return the lifted v of a feasible x."""
        return self.lift.point(x) if self.lifts else np.ones(1)

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {"x": dict(zip(self.labels or self.program.names, x.tolist(), strict=True))}

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        program = self.given
        exact = self.given.constraints
        rows = zip(exact.rows, exact.row_ranges, strict=True)
        return {
            "kind": "qp",
            "Q": upper_triangle(program.Q),
            "c": numbers(program.c),
            "constant": written(intended(program.constant)),
            "sense": "max" if self.maximise else "min",
            "rows": [{"terms": sparse_entries(row), "range": written(sides)} for row, sides in rows],
            "ranges": written(exact.ranges),
            "integer": exact.integer,
            "pairs": program.pairs.tolist(),
            "curved": list(map(_quadratic_row_data, program.quadratic_rows)),
            "substitutions": [[definition.variable, definition.row] for definition in self.definitions],
            "presolve": written_step(self.reduction.steps),
        }

    def point_data(self, solution: Solution) -> Any:
        assert solution.own is not None
        if self.program.quadratic_rows:
            return _enclosure_data(solution.proof)
        if solution.proof is not None:
            return written(solution.proof)
        if (point := linear_points.exact_point(self.program, solution.own, Budget(math.inf))) is None:
            raise CertificateError("the point meets its rows only up to the rounding of their data")
        return written(point)


def _quadratic_row_data(row: QuadraticConstraint) -> dict[str, Any]:
    function, sides = row.exact
    P = row.P
    return {"P": triangle_entries(P.row, P.col, P.data), "q": sparse_entries(function.c), "range": written(sides)}


def _enclosure_data(enclosure: Enclosure | None) -> Any:
    if enclosure is None:
        raise CertificateError("the point meets its quadratic rows only to a tolerance")
    moving = {"radii": sparse_entries(enclosure.radii), "levels": sparse_entries(enclosure.levels)}
    point = written(enclosure.point)
    return {"point": point, **moving, "inverse": written(enclosure.inverse.tolist())} if enclosure.radii else point
