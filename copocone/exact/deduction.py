"""Presolve and branching steps that keep a quadratic program's optimum, each checked exactly as it is taken.

They are the usual ones: bound tightening from rows, dual fixing, coefficient tightening, rounding, and an objective
cutoff. The presolve proposes these steps and the verifier replays them, so they are part of the certificate format:
docs/certificates.md states each.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, reduce

from flint import fmpq, fmpq_mat

from copocone.errors import CertificateError
from copocone.exact.box import (
    Constraints,
    Derived,
    Range,
    Vector,
    activity_bounds,
    combination_bound,
    narrowed,
    unproved_bounds,
)
from copocone.exact.intervals import Quadratic, QuadraticRow, finite, is_empty, is_finite, least_parabola, scaled
from copocone.exact.pivoting import ZERO
from copocone.exact.rational import root_above


class Deduction:
    """A program to minimise, as the steps so far have left it. Each step raises CertificateError if it is unsound.

    If the program has a feasible point better than `cutoff`, then `box` holds one that is at least as good.
    `implied` holds the continuous variables whose upper bound follows from the rows.
    """

    def __init__(
        self, constraints: Constraints, objective: Quadratic, quadratic_rows: Sequence[QuadraticRow] = ()
    ) -> None:
        self.objective = objective
        self.rows = list(constraints.rows)
        self.row_ranges = list(constraints.row_ranges)
        self.integer = set(constraints.integer)
        self.pairs = constraints.pairs
        self.quadratic_rows = quadratic_rows
        self._always_locked = {j for function, _ in quadratic_rows for j in function.variables}.union(*self.pairs)
        self.box: list[Range] = [(None, None)] * len(constraints.ranges)
        self.implied: set[int] = set()
        self.cutoff: fmpq | None = None
        #: A box that holds this one, and a lower bound on the objective over it.
        self._earlier: tuple[list[Range], fmpq | None] | None = None
        #: Whether some variable or row has an empty range. No step widens a range.
        self.crossed = any(map(is_empty, self.row_ranges))
        for j, interval in enumerate(constraints.ranges):
            self.confine(j, interval)

    @property
    def constraints(self) -> Constraints:
        """The constraints that a lift must impose. An upper bound that the rows imply is left out."""
        ranges = [(lower, None if j in self.implied else upper) for j, (lower, upper) in enumerate(self.box)]
        return Constraints(self.rows, self.row_ranges, ranges, sorted(self.integer), self.pairs)

    @cached_property
    def columns(self) -> list[list[int]]:
        """For each variable, the rows in which it occurs."""
        columns: list[list[int]] = [[] for _ in self.box]
        for i, row in enumerate(self.rows):
            for j in row:
                columns[j].append(i)
        return columns

    def case(self, j: int, interval: Range) -> Deduction:
        """A copy for the points that have x_j in a range."""
        other = copy.copy(self)
        other.box = list(self.box)
        other.implied = set(self.implied)
        other.rows = list(self.rows)
        other.row_ranges = list(self.row_ranges)
        other.confine(j, interval)
        return other

    def halves(self, j: int, at: fmpq) -> tuple[Deduction, Deduction]:
        """Return the two children of branching on x_j at a value."""
        beyond = fmpq(at.floor() + 1) if j in self.integer else at
        return self.case(j, (None, at)), self.case(j, (beyond, None))

    def zeros(self, k: int) -> tuple[Deduction, Deduction]:
        """Return the two children of branching on complementary pair k."""
        first, second = (self.case(j, (ZERO, ZERO)) for j in self.pairs[k])
        return first, second

    def branch_at_bounds(self, j: int) -> tuple[Deduction, Deduction]:
        """Return the two children in which a two-valued x_j is fixed at its lower and at its upper bound."""
        if not self.is_two_valued(j):
            raise CertificateError(f"variable {j} may have to lie between its bounds")
        first, second = (self.case(j, (bound, bound)) for bound in self.box[j])
        return first, second

    def is_two_valued(self, j: int) -> bool:
        """Whether x_j is at one of its bounds in every point, or can move to one at no cost."""
        if not is_finite(self.box[j]):
            return False
        lower, upper = finite(self.box[j])
        if j in self.integer and upper - lower == 1:
            return True
        return self.objective.square(j) <= 0 and self.is_unlocked(j, -1) and self.is_unlocked(j, 1)

    def fix_by_complementarity(self, k: int, j: int) -> None:
        """Fix x_j at 0, because the other variable of complementary pair k cannot be 0."""
        first, second = self.pairs[k]
        lower, upper = self.box[first if j == second else second]
        is_positive = lower is not None and lower > 0
        is_negative = upper is not None and upper < 0
        if j not in (first, second) or not (is_positive or is_negative):
            raise CertificateError(f"pair {k} does not make variable {j} zero")
        self.confine(j, (ZERO, ZERO))

    def sides(self, k: int | None) -> list[tuple[Quadratic, fmpq]]:
        """Return quadratic row k as inequalities function <= rhs. For None, that is objective <= cutoff."""
        if k is None:
            return [] if self.cutoff is None else [(self.objective, self.cutoff)]
        function, (lower, upper) = self.quadratic_rows[k]
        inequalities = []
        if upper is not None:
            inequalities.append((function, upper))
        if lower is not None:
            inequalities.append((-function, -lower))
        return inequalities

    def is_violated(self, k: int | None) -> bool:
        """Whether every point of the box violates quadratic row k or, for None, the cutoff."""
        for function, rhs in self.sides(k):
            minimum = function.least(self.box)
            if minimum is not None and minimum > rhs:
                return True
        return False

    def shave(self, k: int | None, j: int, upper: bool, value: fmpq) -> None:
        """Tighten a bound of x_j, because every point beyond it violates quadratic row k or, for None, the cutoff."""
        beyond = value
        if j in self.integer and value.q == 1:
            beyond = value + 1 if upper else value - 1
        removed = self.intersected(j, one_sided(not upper, beyond))
        is_proved = is_empty(removed) or (k is None and self._is_cut_off(j, removed))
        for function, rhs in () if is_proved else self.sides(k):
            with_j = _least_with_slopes(function.square(j), function.coefficient(j, self.box), removed)
            without_j = function.least(self.box, {j})
            if with_j is not None and without_j is not None:
                is_proved = is_proved or with_j + without_j > rhs
        if not is_proved:
            raise CertificateError(f"the quadratic row does not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value))

    def _is_cut_off(self, j: int, removed: Range) -> bool:
        """Whether x_j, which must be in no product with another variable, exceeds the cutoff on this range.

        The other terms are bounded on an earlier box if that suffices, since it holds this one. So a step for each
        variable of a long objective takes linear time in all.
        """
        objective = self.objective
        if self.cutoff is None or objective.Q.get(j, {}).keys() - {j}:
            return False
        coefficients = objective.square(j), objective.c.get(j, ZERO)
        for renews in (self._earlier is None, True):
            if renews:
                self._earlier = list(self.box), objective.least(self.box)
            assert self._earlier is not None
            box, total = self._earlier
            own = least_parabola(*coefficients, box[j])
            beyond = least_parabola(*coefficients, removed)
            if total is None or own is None or beyond is None:
                return False
            if total - own + beyond > self.cutoff:
                return True
        return False

    def intersected(self, j: int, interval: Range) -> Range:
        """Return the part of a variable's range that lies in an interval, rounded inward for an integer."""
        lower, upper = interval
        old_lower, old_upper = self.box[j]
        if j in self.integer:
            lower = None if lower is None else fmpq(lower.ceil())
            upper = None if upper is None else fmpq(upper.floor())
        if lower is None or (old_lower is not None and lower <= old_lower):
            lower = old_lower
        if upper is None or (old_upper is not None and upper >= old_upper):
            upper = old_upper
        return lower, upper

    def confine(self, j: int, interval: Range, *, implied: bool = False) -> None:
        """Intersect a variable's range with an interval. Nothing is checked: the caller must justify it."""
        old_upper = self.box[j][1]
        self.box[j] = self.intersected(j, interval)
        self.crossed = self.crossed or is_empty(self.box[j])
        if self.box[j][1] is old_upper:
            return
        if implied and j not in self.integer:
            self.implied.add(j)
        else:
            self.implied.discard(j)

    def refutes(self, multipliers: Vector) -> bool:
        """Whether the multipliers are a Farkas proof that no point of the box satisfies the rows."""
        bound = combination_bound({}, multipliers, self.rows, self.row_ranges, self.box)[0]
        return (bound is not None and bound < 0) or self.crossed

    def by_rows(self, claim: Derived) -> None:
        """Tighten a bound to what a linear combination of the rows implies."""
        j, upper, value, multipliers = claim
        sign = 1 if upper else -1
        bound = combination_bound({j: fmpq(sign)}, multipliers, self.rows, self.row_ranges, self.box)[0]
        if bound is None or (bound.floor() if j in self.integer else bound) > sign * value:
            raise CertificateError(f"the rows do not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value), implied=True)

    def derive(self, claims: Sequence[Derived]) -> None:
        """Tighten several bounds at once, whose proofs may use one another as `box.unproved_bounds` allows."""
        constraints = Constraints(self.rows, self.row_ranges, self.box, [], [])
        if len({claim[:2] for claim in claims}) < len(claims):
            raise CertificateError("a derived bound is repeated")
        failures = unproved_bounds(constraints, claims)
        if failures:
            raise CertificateError(f"the rows do not give the bound on variable {failures[0].variable}")
        box = narrowed(constraints, claims)
        for j in {claim.variable for claim in claims}:
            self.confine(j, box[j], implied=True)

    def rescale(self, i: int, factor: fmpq) -> None:
        if not factor:
            raise CertificateError(f"row {i} cannot be multiplied by 0")
        self.rows[i] = {j: factor * a for j, a in self.rows[i].items()}
        self.row_ranges[i] = scaled(self.row_ranges[i], factor)

    def round_row(self, i: int) -> None:
        """Round the sides of a row of integer variables to multiples of its coefficients' common divisor."""
        row = self.rows[i]
        lower, upper = self.row_ranges[i]
        is_integral = row.keys() <= self.integer
        step = reduce(fmpq.gcd, row.values(), ZERO) if is_integral else ZERO
        if not step:
            raise CertificateError(f"row {i} is no sum of integer variables")
        self.row_ranges[i] = (
            None if lower is None else step * (lower / step).ceil(),
            None if upper is None else step * (upper / step).floor(),
        )
        self.crossed = self.crossed or is_empty(self.row_ranges[i])

    def is_unlocked(self, j: int, direction: int) -> bool:
        """Whether no constraint locks x_j: downwards for a negative direction, and otherwise upwards."""
        for i in self.columns[j]:
            a = self.rows[i][j]
            towards_upper = direction * a > 0
            if a and self.row_ranges[i][towards_upper] is not None:
                return False
        return j not in self._always_locked

    def tighten_by_dual_argument(self, j: int, upper: bool, value: fmpq) -> None:
        """Tighten a bound of x_j by a dual argument: any point beyond it can move back to it at no cost."""
        sign = 1 if upper else -1
        # In t = sign * x_j, the claim is the upper bound t <= v.
        v = sign * value
        t_lower, t_upper = scaled(self.box[j], sign)
        # From t back to v, the objective falls by (t - v) (Q_jj (t + v) + sign * a).
        linear = scaled(self.objective.coefficient(j, self.box), sign)[0]
        curvature = scaled((2 * v, None if t_upper is None else t_upper + v), self.objective.square(j))[0]
        is_no_worse = linear is not None and curvature is not None and linear + curvature >= 0
        is_in_range = t_lower is None or t_lower <= v
        keeps_integrality = j not in self.integer or value.q == 1
        if not (is_no_worse and is_in_range and keeps_integrality and self.is_unlocked(j, -sign)):
            raise CertificateError(f"the objective does not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value))

    def coefficient_slack(self, i: int, j: int) -> fmpq | None:
        """Return by how much the coefficient of x_j in row i can be tightened, or None if that does not apply.

        It applies to a row with one side that is not redundant, and an integer x_j with two values. The amount is
        the row's slack at its maximum activity, with x_j at the value that relaxes the row.
        """
        lower, upper = self.row_ranges[i]
        first, last = self.box[j]
        is_two_valued = j in self.integer and first is not None and last is not None and last - first == 1
        is_one_sided = (lower is None) != (upper is None)
        if not is_two_valued or not is_one_sided:
            return None
        sign = 1 if lower is None else -1
        rhs = scaled((lower, upper), sign)[1]
        max_activity = scaled(activity_bounds(self.rows[i], self.box), sign)[1]
        if max_activity is None or rhs is None or max_activity <= rhs:
            return None
        return rhs - (max_activity - abs(self.rows[i].get(j, ZERO)))

    def shrink(self, i: int, j: int, amount: fmpq) -> None:
        """Tighten a big-M coefficient by an amount. At both values of x_j, row i allows the same points as before."""
        slack = self.coefficient_slack(i, j)
        if slack is None or not 0 < amount <= slack:
            raise CertificateError(f"the coefficient of variable {j} in row {i} cannot shrink that much")
        lower, upper = self.row_ranges[i]
        a = self.rows[i][j]
        change = -amount if a > 0 else amount
        # The side moves so that the row stays the same at the value of x_j that makes it tighter.
        is_tighter_at_upper = (a > 0) == (lower is None)
        shift = change * finite(self.box[j])[is_tighter_at_upper]
        self.rows[i] = {**self.rows[i], j: a + change}
        self.row_ranges[i] = None if lower is None else lower + shift, None if upper is None else upper + shift

    def cut_off(self, value: fmpq) -> None:
        """Discard the points whose objective exceeds this value. No greater bound can be proved afterwards."""
        self.cutoff = value if self.cutoff is None else min(value, self.cutoff)

    def radii(
        self, support: Sequence[int], centre: Sequence[fmpq], W: fmpq_mat, row: int | None = None
    ) -> list[fmpq] | None:
        """Return how far each variable of the support can be from its centre, or None if nothing is proved.

        The proof uses a quadratic row, or for None the cutoff, that is strictly convex in those variables. With
        x - centre = W'z on them and WQW' >= theta I, its function is at least theta |z|^2 - beta |z| + rest.
        """
        convex = [(function, rhs) for function, rhs in self.sides(row) if function.square(support[0]) > 0]
        if not convex:
            return None
        function, rhs = convex[0]
        k = len(support)
        box = list(self.box)
        for j, value in zip(support, centre, strict=True):
            box[j] = value, value

        # Gershgorin's theorem bounds the least eigenvalue of WQW'.
        Q = fmpq_mat(k, k, [function.Q.get(i, {}).get(j, ZERO) for i in support for j in support])
        theta = min(2 * line[i] - sum(map(abs, line)) for i, line in enumerate((W * Q * W.transpose()).tolist()))
        ranges = [function.coefficient(j, box) for j in support]
        rest = function.least(box)
        if theta <= 0 or rest is None or not all(map(is_finite, ranges)):
            return None

        # The gradient at the centre depends on the other variables, so it is taken as a midpoint and a half-width.
        slopes = list(map(finite, ranges))
        curvature = [2 * function.square(j) * finite(box[j])[0] for j in support]
        midpoints = [(low + high) / 2 + own for (low, high), own in zip(slopes, curvature, strict=True)]
        lengths = [_length(column) for column in W.transpose().tolist()]
        beta = _length((W * fmpq_mat(k, 1, midpoints)).entries())
        beta += sum(((high - low) / 2 * length for (low, high), length in zip(slopes, lengths, strict=True)), ZERO)

        discriminant = max(beta**2 + 4 * theta * (rhs - rest), ZERO)
        largest_norm = (beta + root_above(discriminant)) / (2 * theta)
        return [largest_norm * length for length in lengths]

    def by_ellipsoid(
        self, support: Sequence[int], centre: Sequence[fmpq], W: fmpq_mat, radii: Sequence[fmpq], row: int | None = None
    ) -> None:
        """Tighten the bounds of the support to centre +- radii, if the method `radii` proves as much."""
        is_valid_support = len(support) > 0 and len(set(support)) == len(support)
        needed = self.radii(support, centre, W, row) if is_valid_support else None
        if needed is None or any(radius < least for radius, least in zip(radii, needed, strict=True)):
            raise CertificateError("the ellipsoid does not give these bounds")
        for j, middle, radius in zip(support, centre, radii, strict=True):
            self.confine(j, (middle - radius, middle + radius))


def one_sided(upper: bool, value: fmpq) -> Range:
    return (None, value) if upper else (value, None)


def _least_with_slopes(square: fmpq, slopes: Range, interval: Range) -> fmpq | None:
    """Return the minimum of square * t^2 + slope * t, for t in the interval and any of the slopes.

    The least slope gives the minimum where t > 0, and the greatest where t < 0. None is minus infinity.
    """
    values = []
    for slope, sign in zip(slopes, (1, -1), strict=True):
        near, far = scaled(interval, sign)
        if far is None or far > 0:
            half = scaled((ZERO if near is None else max(near, ZERO), far), sign)
            values.append(None if slope is None else least_parabola(square, slope, half))
    return None if None in values else min((value for value in values if value is not None), default=ZERO)


def _length(vector: Sequence[fmpq]) -> fmpq:
    """Return an upper bound on the Euclidean norm."""
    return root_above(sum((entry * entry for entry in vector), ZERO))
