"""The presolve of a quadratic program.

It tightens bounds by propagation, dual arguments, linear programs and an objective cutoff, and it tightens big-M
coefficients. This file only proposes steps. `exact.deduction` checks each in fractions as it is applied, and a
certificate lists them. Dual arguments and cutoffs remove feasible points, but keep the optimal value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from flint import fmpq, fmpq_mat

from copocone.checks.evidence import Checked
from copocone.checks.qp.gate import Refutation, checked_point
from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Derived
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import is_fixed, scaled
from copocone.exact.pivoting import ZERO, Budget, BudgetExhausted, Tableau, clipped
from copocone.exact.rational import binary, exactly, nearest, shortened
from copocone.qp.linear import derived_bounds
from copocone.qp.propagation import BOUND_NAMES, LARGEST_USEFUL_BOUND, LEAST_GAIN, Step, propagated
from copocone.qp.quadratic_bounds import LARGEST_ELLIPSOID, by_ellipsoids, by_intervals, inverse_root
from copocone.qp.refutation import loosened, rounding_tolerances
from copocone.qp.search import first_point
from copocone.runtime import storage
from copocone.runtime.sparse_rows import largest_in_rows
from copocone.standard.quadratic_program import QuadraticProgram, float_bounds

# The budgets of exact operations for propagation, and for the simplex method.
WORK = 3e6
LINEAR_WORK = 2e5
# Propagation is repeated at most this many times.
ROUNDS = 4
# The presolve has no clock, so it seeks a feasible point only in a program this small.
MOST_SEARCHED_VARIABLES = 2000
# A range is loose if it is this many times the size at which its variable matters in the objective.
LOOSE_RANGE = 1e3
# A new bound adds a slack variable to the lift, so an optimality argument is used only to shrink a range this much.
SHRINKAGE = 8
# A row whose largest entry has a binary exponent beyond this is rescaled.
WIDEST_EXPONENT = 100
# Coefficient tightening tries this many integer variables of a row, those with the largest coefficients.
MOST_INDICATORS = 3
# An ellipsoid's radius is enlarged by this factor to cover its rounding, and is kept from underflow.
RADIUS_PADDING = 1.001
LEAST_RADIUS = 1e-100
# A width is capped at this, so that an infinite bound always gains by becoming finite.
LARGEST_WIDTH = 1e300
# A bound from a linear program is kept if it shrinks the range by this share.
LEAST_LINEAR_GAIN = 0.01


def _least_gain(width: float, declared: float, derived: float) -> float:
    return LEAST_LINEAR_GAIN * min(width, abs(declared) + abs(derived), LARGEST_WIDTH)


class QuadraticPresolve:
    """One presolve. `state` is the program after `steps`, and `suspect` says that it appears to be infeasible."""

    def __init__(self, program: QuadraticProgram) -> None:
        self.program = program
        self.state = Deduction(program.constraints, program.objective, program.exact_quadratic_rows)
        self.steps: list[Step] = []
        self.suspect = self.state.crossed
        self._budget = Budget(WORK)
        self._tolerances = rounding_tolerances(program)

    @property
    def reduced(self) -> QuadraticProgram:
        """The presolved program in floats."""
        return self.program.within(self.state.constraints, self.state.box)

    def run(self) -> None:
        """Run each stage, and propagate after those that change something."""
        self.steps += self._rescaled_rows()
        if not self.suspect:
            self._propagate()
        stages: list[Callable[[], Iterator[Step]]] = [self._by_linear_programs, self._by_convexity, self._by_cutoff]
        if self.program.quadratic_rows:
            ellipsoids = partial(by_ellipsoids, self.program, self.state)
            stages = [ellipsoids, *stages, ellipsoids, self._by_linear_programs]
        for stage in stages:
            if self.suspect:
                break
            taken = len(self.steps)
            self.steps += stage()
            if len(self.steps) > taken:
                self._propagate()

    def _rescaled_rows(self) -> Iterator[Step]:
        """Rescale rows of extreme size. The lift squares each row, which must neither overflow nor underflow."""
        exponents = np.frexp(largest_in_rows(self.program.A))[1]
        for i in np.flatnonzero(np.abs(exponents) > WIDEST_EXPONENT).tolist():
            factor = fmpq(2) ** -int(exponents[i])
            self.state.rescale(i, factor)
            self._tolerances[i] = factor * self._tolerances.get(i, ZERO)
            yield "scale", i, factor

    def _propagate(self) -> None:
        """Repeat the cheap reductions until they change nothing, or the rounds or the budget are used up."""
        with suppress(BudgetExhausted):
            for _ in range(ROUNDS):
                for step in propagated(self.state, range(len(self.state.rows)), self._budget, self._tolerances):
                    self.steps.append(step)
                taken = len(self.steps)
                shaving = partial(by_intervals, self.state, self._budget)
                for stage in (self._by_pairs, self._by_dual_arguments, self._big_ms, shaving):
                    for step in stage():
                        self.steps.append(step)
                if len(self.steps) == taken:
                    break
        self.suspect |= self.state.crossed

    def _by_pairs(self) -> Iterator[Step]:
        """Fix at 0 each variable whose partner in a complementary pair cannot be 0."""
        state = self.state
        for k, pair in enumerate(state.pairs):
            for partner, j in (pair, pair[::-1]):
                cannot_vanish = clipped(ZERO, state.box[partner]) != 0
                if cannot_vanish and state.box[j] != (0, 0) and clipped(ZERO, state.box[j]) == 0:
                    state.fix_by_complementarity(k, j)
                    yield "zero", k, j

    def _loose(self) -> np.ndarray:
        """Return the mask of the variables whose range is far wider than their scale in the objective."""
        lb, ub = float_bounds(self.state.box)
        c = np.abs(self.program.c)
        squares = np.abs(self.program.Q.diagonal())
        natural = np.minimum(np.divide(c, squares, out=np.ones(len(c)), where=(c > 0) & (squares > 0)), 1)
        return ub - lb > LOOSE_RANGE * natural

    def _by_dual_arguments(self) -> Iterator[Step]:
        """Bound the loose variables where the objective only rises beyond some point, and fix the unused ones."""
        state = self.state
        unused = ~storage.used(self.program.Q) & (self.program.c == 0)
        for j in np.flatnonzero(unused | self._loose()).tolist():
            for upper in (True, False):
                if is_fixed(state.box[j]) or not state.is_unlocked(j, -1 if upper else 1):
                    continue
                self._budget.spend(4 * len(state.objective.Q.get(j, ())))
                if (value := self._turning_point(j, upper)) is not None:
                    with suppress(CertificateError):
                        state.tighten_by_dual_argument(j, upper, value)
                        yield "slope", j, BOUND_NAMES[upper], value

    def _turning_point(self, j: int, upper: bool) -> fmpq | None:
        """Return a bound on x_j beyond which the objective cannot decrease, or None if there is no useful one."""
        state = self.state
        # The variable is mirrored for a lower bound, so that `far` is always the bound to tighten.
        sign = 1 if upper else -1
        near, far = scaled(state.box[j], sign)
        square = state.objective.square(j)
        if (linear := scaled(state.objective.coefficient(j, state.box), sign)[0]) is None:
            return None
        if square > 0:
            value = clipped(shortened(-linear / (2 * square), up=True), (near, far))
            value = fmpq(value.ceil()) if j in state.integer else value
        elif near is not None or not (linear or square):
            value = clipped(ZERO, (near, far)) if near is None else near
        else:
            return None
        origin = clipped(ZERO, (near, far))
        is_useful = far is None or far - value > (SHRINKAGE - 1) * abs(value - origin)
        return sign * value if is_useful else None

    def _big_ms(self) -> Iterator[Step]:
        """Tighten the big-M coefficient of a binary variable that switches a row off."""
        state = self.state
        for i, row in enumerate(state.rows):
            others = (j for j in row if j not in state.integer or state.box[j] != (0, 1))
            indicators = sorted(row.keys() & state.integer, key=lambda j: -abs(row[j]))
            mixed = next(others, None) is not None
            least_share = LEAST_GAIN if mixed else 1 - fmpq(1, SHRINKAGE)
            for j in indicators[:MOST_INDICATORS]:
                self._budget.spend(2 * len(row))
                slack = state.coefficient_slack(i, j)
                size = abs(state.rows[i][j])
                if slack is not None and slack > size * least_share:
                    amount = size - shortened(size - slack, up=True)
                    state.shrink(i, j, amount)
                    yield "big-M", i, j, amount

    def _by_linear_programs(self) -> Iterator[Step]:
        """Minimise and maximise each variable over the rows: by HiGHS, or in fractions where HiGHS fails."""
        state = self.state
        program = self.reduced
        constraints = Constraints(state.rows, state.row_ranges, state.box, [], [])
        # Propagation already gives the best bounds from a single row, and a binary variable has little to gain.
        variables = (program.ub - program.lb > program.integer) & (len(state.rows) > 1)
        claims, missed = derived_bounds(program, constraints, variables, _least_gain)
        if claims is None:
            self.suspect = True
            return
        if claims:
            state.derive(claims)
            yield "derived", [(j, BOUND_NAMES[upper], value, y) for j, upper, value, y in claims]
        if missed:
            with suppress(BudgetExhausted):
                yield from self._by_exact_simplex(missed)

    def _by_exact_simplex(self, wanted: list[tuple[int, bool]]) -> Iterator[Step]:
        """Derive the bounds (variable, is upper) by the simplex method in fractions."""
        state = self.state
        ranges = loosened(state.row_ranges, self._tolerances)
        tableau = Tableau(state.rows, ranges, state.box, Budget(LINEAR_WORK))
        if (farkas := tableau.contradiction()) is not None:
            self.suspect = state.refutes(farkas)
            return
        for j, upper in wanted:
            if (found := tableau.greatest(j, 1 if upper else -1)) is None:
                continue
            greatest, multipliers = found
            if abs(greatest) < LARGEST_USEFUL_BOUND:
                value = shortened(greatest if upper else -greatest, up=upper)
                state.by_rows(Derived(j, upper, value, multipliers))
                yield "rows", j, BOUND_NAMES[upper], value, multipliers

    def _by_convexity(self) -> Iterator[Step]:
        """Bound the variables in which the objective is strictly convex, by the ellipsoid that a cutoff gives."""
        program = self.program
        state = self.state
        lb, ub = float_bounds(state.box)
        convex = (program.sign * program.Q.diagonal() > 0) & (lb < ub)
        if not (loose := self._loose() & convex).any():
            return
        for support in (np.flatnonzero(convex), np.flatnonzero(loose)):
            is_small = len(support) <= LARGEST_ELLIPSOID
            if is_small and (W := inverse_root(program.sign * storage.block(program.Q, support))) is not None:
                break
        else:
            return
        if (found := self._first_point()) is None:
            return
        cutoff = self._cutoff_above(found)
        centre = list(exactly(found.vector[support]))
        trial = state.case(0, (None, None))
        trial.cut_off(cutoff)
        factor = fmpq_mat(exactly(W).tolist())
        if (needed := trial.radii(support.tolist(), centre, factor)) is None:
            return
        padded = [max(RADIUS_PADDING * nearest(radius), LEAST_RADIUS) for radius in needed]
        radii = np.exp2(np.ceil(np.log2(padded)))
        if (SHRINKAGE * radii < (ub - lb)[support])[loose[support]].any():
            state.cut_off(cutoff)
            state.by_ellipsoid(support.tolist(), centre, factor, list(exactly(radii)))
            yield "cutoff", cutoff
            yield "ellipsoid", support.tolist(), centre, factor.tolist(), list(exactly(radii))

    def _cutoff_above(self, point: Checked) -> fmpq:
        """Return a cutoff well above the point's value, so that the box stays wide even if the point is optimal."""
        return binary(self.program.sign * point.value + self.program.terms(point.vector) / 4)

    def _first_point(self) -> Checked | None:
        """Return a point that is proved feasible for the original program, if a short search finds one."""
        if self.program.n > MOST_SEARCHED_VARIABLES:
            return None
        found = first_point(self.reduced)
        found = found and checked_point(self.program, found.vector)
        return found if found and found.safe else None

    def _by_cutoff(self) -> Iterator[Step]:
        """Set an objective cutoff from a feasible point, so that the objective can bound unbounded variables."""
        lb, ub = float_bounds(self.state.box)
        if not np.isinf(ub - lb).any() or self.state.cutoff is not None:
            return
        # With linear rows alone, the cutoff gives a bound only through the objective's least value on the box.
        if not self.program.quadratic_rows and self.state.objective.least(self.state.box) is None:
            return
        if (found := self._first_point()) is not None:
            cutoff = self._cutoff_above(found)
            self.state.cut_off(cutoff)
            yield "cutoff", cutoff

    @property
    def refutation(self) -> Refutation | None:
        """The steps so far as a proof that nothing is feasible, if they leave a quadratic row that cannot be met."""
        state = self.state
        if state.cutoff is not None or any(self._tolerances.values()):
            return None
        for k in range(len(state.quadratic_rows)):
            if state.crossed or state.is_violated(k):
                return Refutation([*self.steps, ("broken", k)])
        return None
