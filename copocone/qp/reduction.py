"""The presolve of a quadratic program. It proposes steps, and `exact.deduction` checks each as it is taken."""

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
from copocone.qp.propagation import END, LEAST_GAIN, Step, propagated
from copocone.qp.quadratic_bounds import by_ellipsoids, by_intervals, inverse_root
from copocone.qp.refutation import loosened, rounding_tolerances
from copocone.qp.search import first_point
from copocone.runtime.sparse_rows import largest_in_rows
from copocone.standard.quadratic_program import QuadraticProgram, float_bounds

WORK = 3e6
LINEAR_WORK = 2e5
ROUNDS = 4
# A range is loose if it is this many times the size at which its variable matters in the objective.
LOOSE_RANGE = 1e3
# An argument about optima costs a slack, so it is used only to shrink a range this much.
SHRINKAGE = 8
WIDEST_EXPONENT = 100
# A bound from a linear program is kept if it shrinks the range by this share.
LEAST_LINEAR_GAIN = 0.01


def _least_gain(width: float, declared: float, derived: float) -> float:
    return LEAST_LINEAR_GAIN * min(width, abs(declared) + abs(derived), 1e300)


class Reduction:
    """`state` is the program after `steps`. `suspect` says that HiGHS finds its rows contradictory."""

    def __init__(self, program: QuadraticProgram) -> None:
        self.program, self.state = (
            program,
            Deduction(program.constraints, program.objective, program.exact_quadratic_rows),
        )
        self.steps: list[Step] = []
        self.suspect = self.state.crossed
        self._budget, self._tolerances = Budget(WORK), rounding_tolerances(program)

    @property
    def reduced(self) -> QuadraticProgram:
        return self.program.within(self.state.constraints, self.state.box)

    def run(self) -> None:
        self.steps += self._rescaled_rows()
        if not self.suspect:
            self._propagate()
        stages: list[Callable[[], Iterator[Step]]] = [self._by_linear_programs, self._by_convexity]
        if self.program.quadratic_rows:
            ellipsoids = partial(by_ellipsoids, self.program, self.state)
            stages = [ellipsoids, *stages, self._by_cutoff, ellipsoids, self._by_linear_programs]
        for stage in stages:
            taken = len(self.steps)
            self.steps += () if self.suspect else stage()
            if len(self.steps) > taken:
                self._propagate()

    def _rescaled_rows(self) -> Iterator[Step]:
        """A lift squares each row, which must neither overflow nor vanish."""
        exponents = np.frexp(largest_in_rows(self.program.A))[1]
        for i in np.flatnonzero(np.abs(exponents) > WIDEST_EXPONENT).tolist():
            self.state.rescale(i, factor := fmpq(2) ** -int(exponents[i]))
            self._tolerances[i] = factor * self._tolerances.get(i, ZERO)
            yield "scale", i, factor

    def _propagate(self) -> None:
        with suppress(BudgetExhausted):
            for _ in range(ROUNDS):
                for step in propagated(self.state, range(len(self.state.rows)), self._budget, self._tolerances):
                    self.steps.append(step)
                taken = len(self.steps)
                for stage in (self._by_dual_arguments, self._big_ms, partial(by_intervals, self.state, self._budget)):
                    for step in stage():
                        self.steps.append(step)
                if len(self.steps) == taken:
                    break
        self.suspect |= self.state.crossed

    def _loose(self) -> np.ndarray:
        (lb, ub), Q, c = float_bounds(self.state.box), np.abs(self.program.Q), np.abs(self.program.c)
        squares = Q.diagonal()
        natural = np.minimum(np.divide(c, squares, out=np.ones(len(c)), where=(c > 0) & (squares > 0)), 1)
        return (ub - lb > LOOSE_RANGE * natural) & ~(self.program.integer & np.isinf(ub - lb))

    def _by_dual_arguments(self) -> Iterator[Step]:
        """Bound the loose variables where the objective only rises beyond some point, and fix the unused ones."""
        state, unused = self.state, ~self.program.Q.any(axis=0) & (self.program.c == 0)
        for j in np.flatnonzero(unused | self._loose()).tolist():
            for upper in (True, False):
                if is_fixed(state.box[j]) or not state.is_unlocked(j, -1 if upper else 1):
                    continue
                self._budget.spend(4 * len(state.objective.Q.get(j, ())))
                if (value := self._turning_point(j, upper)) is not None:
                    with suppress(CertificateError):
                        state.tighten_by_dual_argument(j, upper, value)
                        yield "slope", j, END[upper], value

    def _turning_point(self, j: int, upper: bool) -> fmpq | None:
        state, sign = self.state, 1 if upper else -1
        (near, far), square = scaled(state.box[j], sign), state.objective.square(j)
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
        return sign * value if far is None or far - value > (SHRINKAGE - 1) * abs(value - origin) else None

    def _big_ms(self) -> Iterator[Step]:
        """Shrink the coefficient of a binary that switches a row of other variables off."""
        state = self.state
        for i, row in enumerate(state.rows):
            others = (j for j in row if j not in state.integer or state.box[j] != (0, 1))
            indicators = sorted(row.keys() & state.integer, key=lambda j: -abs(row[j]))
            mixed = next(others, None) is not None
            for j in indicators[:3]:
                self._budget.spend(2 * len(row))
                slack, size = state.coefficient_slack(i, j), abs(state.rows[i][j])
                if slack is not None and slack > size * (LEAST_GAIN if mixed else 1 - fmpq(1, SHRINKAGE)):
                    amount = size - shortened(size - slack, up=True)
                    state.shrink(i, j, amount)
                    yield "big-M", i, j, amount

    def _by_linear_programs(self) -> Iterator[Step]:
        """HiGHS proposes the ends. Where it fails, the simplex method in fractions takes over."""
        state = self.state
        program, constraints = self.reduced, Constraints(state.rows, state.row_ranges, state.box, [], [])
        # One row alone has given all that it can, and two values leave little to gain.
        variables = (program.ub - program.lb > program.integer) & (len(state.rows) > 1)
        claims, missed = derived_bounds(program, constraints, variables, _least_gain)
        if claims is None:
            self.suspect = True
            return
        if claims:
            state.derive(claims)
            yield "derived", [(j, END[upper], value, y) for j, upper, value, y in claims]
        with suppress(BudgetExhausted):
            ranges = loosened(state.row_ranges, self._tolerances)
            tableau = Tableau(state.rows, ranges, state.box, Budget(LINEAR_WORK)) if missed else None
            if tableau is None or (multipliers := tableau.contradiction()) is not None:
                self.suspect = tableau is not None and state.refutes(multipliers or {})
                return
            for j, upper in missed:
                if (found := tableau.greatest(j, 1 if upper else -1)) is not None and abs(found[0]) < 10**100:
                    value = shortened(found[0] if upper else -found[0], up=upper)
                    state.by_rows(Derived(j, upper, value, found[1]))
                    yield "rows", j, END[upper], value, found[1]

    def _by_convexity(self) -> Iterator[Step]:
        """No better point than a known one lies far out along variables in which the objective is strictly convex."""
        program, state, (lb, ub) = self.program, self.state, float_bounds(self.state.box)
        convex = (program.sign * program.Q.diagonal() > 0) & (lb < ub)
        if not (loose := self._loose() & convex).any():
            return
        for support in (np.flatnonzero(convex), np.flatnonzero(loose)):
            if (W := inverse_root(program.sign * program.Q[np.ix_(support, support)])) is not None:
                break
        else:
            return
        if (found := self._first_point()) is None:
            return
        # The room keeps the box wide around an optimum that the point has reached already.
        cutoff = binary(program.sign * found.value + program.terms(found.vector) / 4)
        trial, centre = state.case(0, (None, None)), list(exactly(found.vector[support]))
        trial.cut_off(cutoff)
        factor = fmpq_mat(exactly(W).tolist())
        if (needed := trial.radii(support.tolist(), centre, factor)) is None:
            return
        radii = np.exp2(np.ceil(np.log2([max(1.001 * nearest(radius), 1e-100) for radius in needed])))
        if (SHRINKAGE * radii < (ub - lb)[support])[loose[support]].any():
            state.cut_off(cutoff)
            state.by_ellipsoid(support.tolist(), centre, factor, list(exactly(radii)))
            yield "cutoff", cutoff
            yield "ellipsoid", support.tolist(), centre, factor.tolist(), list(exactly(radii))

    def _first_point(self) -> Checked | None:
        found = first_point(self.reduced)
        found = found and checked_point(self.program, found.vector)
        return found if found and found.safe else None

    def _by_cutoff(self) -> Iterator[Step]:
        """Give up the points that are clearly worse than a feasible one, so that the objective bounds its variables."""
        lb, ub = float_bounds(self.state.box)
        if np.isinf(ub - lb).any() and self.state.cutoff is None and (found := self._first_point()) is not None:
            self.state.cut_off(cutoff := binary(self.program.sign * found.value + self.program.terms(found.vector) / 4))
            yield "cutoff", cutoff

    @property
    def refutation(self) -> Refutation | None:
        """The steps so far as a proof that nothing is feasible, if they leave a quadratic row that cannot be met."""
        state = self.state
        for k in (
            range(len(state.quadratic_rows)) if state.cutoff is None and not any(self._tolerances.values()) else ()
        ):
            if state.crossed or state.is_violated(k):
                return Refutation([*self.steps, ("broken", k)])
        return None
