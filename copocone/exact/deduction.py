"""Steps that narrow a quadratic program and keep its optimum, each checked as it is taken.

The presolve proposes these steps and the verifier replays them, so they are part of the certificate format:
docs/certificates.md states each.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, reduce

from flint import fmpq, fmpq_mat

from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Derived, Range, Vector, combination_bound, extremes, narrowed, unproved
from copocone.exact.intervals import Quadratic, QuadraticRow, finite, is_empty, is_finite, least_parabola, scaled
from copocone.exact.pivoting import ZERO
from copocone.exact.rational import root_above


class Deduction:
    """A program to minimise, as the steps so far have left it. Each step raises CertificateError if it is unsound.

    If the program has a feasible point better than `cutoff`, then `box` holds one that is at least as good.
    `implied` holds the continuous variables whose upper end follows from the rows.
    """

    def __init__(
        self, constraints: Constraints, objective: Quadratic, quadratic_rows: Sequence[QuadraticRow] = ()
    ) -> None:
        self.quadratic_rows, self._in_quadratic_rows = (
            quadratic_rows,
            {j for function, _ in quadratic_rows for j in function.variables},
        )
        self.rows, self.row_ranges = list(constraints.rows), list(constraints.row_ranges)
        self.integer, self.pairs, self.objective = set(constraints.integer), constraints.pairs, objective
        self.box: list[Range] = [(None, None)] * len(constraints.ranges)
        self.implied: set[int] = set()
        self.cutoff: fmpq | None = None
        for j, interval in enumerate(constraints.ranges):
            self.confine(j, interval)

    @property
    def constraints(self) -> Constraints:
        """What a lift must impose: an upper end that follows from the rows is left out."""
        ranges = [(lower, None if j in self.implied else upper) for j, (lower, upper) in enumerate(self.box)]
        return Constraints(self.rows, self.row_ranges, ranges, sorted(self.integer), self.pairs)

    @cached_property
    def columns(self) -> list[list[int]]:
        """The rows in which each variable stands."""
        columns: list[list[int]] = [[] for _ in self.box]
        for i, row in enumerate(self.rows):
            for j in row:
                columns[j].append(i)
        return columns

    @property
    def crossed(self) -> bool:
        """Whether some variable or row has an empty range."""
        return any(map(is_empty, (*self.box, *self.row_ranges)))

    def case(self, j: int, interval: Range) -> Deduction:
        """A copy for the points that have x_j in a range."""
        other = copy.copy(self)
        other.box, other.implied = list(self.box), set(self.implied)
        other.rows, other.row_ranges = list(self.rows), list(self.row_ranges)
        other.confine(j, interval)
        return other

    def halves(self, j: int, at: fmpq) -> tuple[Deduction, Deduction]:
        beyond = fmpq(at.floor() + 1) if j in self.integer else at
        return self.case(j, (None, at)), self.case(j, (beyond, None))

    def zeros(self, k: int) -> tuple[Deduction, Deduction]:
        first, second = (self.case(j, (ZERO, ZERO)) for j in self.pairs[k])
        return first, second

    def at_ends(self, j: int) -> tuple[Deduction, Deduction]:
        if not self.is_two_valued(j):
            raise CertificateError(f"variable {j} may have to lie between its ends")
        first, second = (self.case(j, (bound, bound)) for bound in self.box[j])
        return first, second

    def is_two_valued(self, j: int) -> bool:
        """Whether x_j is at an end of its range in every point, or can move to one at no cost."""
        if not is_finite(self.box[j]):
            return False
        lower, upper = finite(self.box[j])
        if j in self.integer and upper - lower == 1:
            return True
        return self.objective.square(j) <= 0 and self.may_move(j, -1) and self.may_move(j, 1)

    def by_pair(self, k: int, j: int) -> None:
        """x_j is 0, since the other variable of its pair cannot be."""
        first, second = self.pairs[k]
        lower, upper = self.box[first if j == second else second]
        if j not in (first, second) or not ((lower is not None and lower > 0) or (upper is not None and upper < 0)):
            raise CertificateError(f"pair {k} does not make variable {j} zero")
        self.confine(j, (ZERO, ZERO))

    def sides(self, k: int | None) -> list[tuple[Quadratic, fmpq]]:
        """Quadratic row k, or for None the objective, as functions with the most that each may be."""
        function, (lower, upper) = (self.objective, (None, self.cutoff)) if k is None else self.quadratic_rows[k]
        return ([] if upper is None else [(function, upper)]) + ([] if lower is None else [(-function, -lower)])

    def breaks(self, k: int | None) -> bool:
        """Whether every point of the box breaks that row."""
        return any((least := side.least(self.box)) is not None and least > most for side, most in self.sides(k))

    def shave(self, k: int | None, j: int, upper: bool, value: fmpq) -> None:
        """An end beyond which every point breaks that row."""
        beyond = value + (1 if upper else -1) if j in self.integer and value.q == 1 else value
        slab = self.case(j, one_sided(not upper, beyond)).box[j]
        shown = is_empty(slab)
        for side, most in self.sides(k):
            own, rest = (
                _least_with_slopes(side.square(j), side.coefficient(j, self.box), slab),
                side.least(self.box, {j}),
            )
            shown = shown or (own is not None and rest is not None and own + rest > most)
        if not shown:
            raise CertificateError(f"the quadratic row does not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value))

    def confine(self, j: int, interval: Range, *, implied: bool = False) -> None:
        """Intersect a variable's range with another. This is no step: the caller has the reason."""
        (lower, upper), (old_lower, old_upper) = interval, self.box[j]
        if j in self.integer:
            lower, upper = None if lower is None else fmpq(lower.ceil()), None if upper is None else fmpq(upper.floor())
        if lower is None or (old_lower is not None and lower <= old_lower):
            lower = old_lower
        if upper is None or (old_upper is not None and upper >= old_upper):
            upper = old_upper
        elif implied and j not in self.integer:
            self.implied.add(j)
        else:
            self.implied.discard(j)
        self.box[j] = lower, upper

    def refutes(self, multipliers: Vector) -> bool:
        """Whether no point of the box meets the rows."""
        bound = combination_bound({}, multipliers, self.rows, self.row_ranges, self.box)[0]
        return self.crossed or (bound is not None and bound < 0)

    def by_rows(self, claim: Derived) -> None:
        """An end that a combination of rows gives."""
        j, upper, value, multipliers = claim
        sign = 1 if upper else -1
        bound = combination_bound({j: fmpq(sign)}, multipliers, self.rows, self.row_ranges, self.box)[0]
        if bound is None or (bound.floor() if j in self.integer else bound) > sign * value:
            raise CertificateError(f"the rows do not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value), implied=True)

    def derive(self, claims: Sequence[Derived]) -> None:
        """Ends that the rows give together, each leaning a little on the others."""
        constraints = Constraints(self.rows, self.row_ranges, self.box, [], [])
        if len({claim[:2] for claim in claims}) < len(claims):
            raise CertificateError("a derived bound is repeated")
        for claim in unproved(constraints, claims):
            raise CertificateError(f"the rows do not give the bound on variable {claim.variable}")
        box = narrowed(constraints, claims)
        for j in {claim.variable for claim in claims}:
            self.confine(j, box[j], implied=True)

    def rescale(self, i: int, factor: fmpq) -> None:
        if not factor:
            raise CertificateError(f"row {i} cannot be multiplied by 0")
        self.rows[i] = {j: factor * a for j, a in self.rows[i].items()}
        self.row_ranges[i] = scaled(self.row_ranges[i], factor)

    def round_row(self, i: int) -> None:
        """A row of integer variables takes only multiples of the common divisor of its coefficients."""
        row, (lower, upper) = self.rows[i], self.row_ranges[i]
        if not row.keys() <= self.integer or not (step := reduce(fmpq.gcd, row.values(), ZERO)):
            raise CertificateError(f"row {i} is no sum of integer variables")
        self.row_ranges[i] = (
            None if lower is None else step * (lower / step).ceil(),
            None if upper is None else step * (upper / step).floor(),
        )

    def may_move(self, j: int, direction: int) -> bool:
        """Whether no row and no pair stands against x_j as it falls, for a negative `way`, or rises."""
        blocked = (
            self.row_ranges[i][direction * self.rows[i][j] > 0] is not None for i in self.columns[j] if self.rows[i][j]
        )
        return not any(blocked) and j not in self._in_quadratic_rows and not any(j in pair for pair in self.pairs)

    def by_slope(self, j: int, upper: bool, value: fmpq) -> None:
        """An end to which any point beyond it can move back, at no cost."""
        sign, square = 1 if upper else -1, self.objective.square(j)
        near, far = scaled(self.box[j], sign)
        # From x_j = sign * t back to sign * v, the objective falls by (t - v) (Q_jj (t + v) + sign * a).
        linear = scaled(self.objective.coefficient(j, self.box), sign)[0]
        curvature = scaled((2 * sign * value, None if far is None else far + sign * value), square)[0]
        allowed = (near is None or near <= sign * value) and (j not in self.integer or value.q == 1)
        if not allowed or linear is None or curvature is None or linear + curvature < 0 or not self.may_move(j, -sign):
            raise CertificateError(f"the objective does not give the bound on variable {j}")
        self.confine(j, one_sided(upper, value))

    def spare(self, i: int, j: int) -> fmpq | None:
        """By how much the one end of row i is out of reach at the more lenient value of the two-valued x_j."""
        (lower, upper), (first, last) = self.row_ranges[i], self.box[j]
        two_valued = j in self.integer and first is not None and last is not None and last - first == 1
        if not two_valued or (lower is None) == (upper is None):
            return None
        sign = 1 if lower is None else -1
        bound, most = scaled((lower, upper), sign)[1], scaled(extremes(self.rows[i], self.box), sign)[1]
        size = abs(self.rows[i].get(j, ZERO))
        return None if most is None or bound is None or most <= bound else bound - (most - size)

    def shrink(self, i: int, j: int, amount: fmpq) -> None:
        """Take an amount off a big M. At each of the two values of x_j, the row allows what it did."""
        if (spare := self.spare(i, j)) is None or not 0 < amount <= spare:
            raise CertificateError(f"the coefficient of variable {j} in row {i} cannot shrink that much")
        (lower, upper), a = self.row_ranges[i], self.rows[i][j]
        change = -amount if a > 0 else amount
        moved = change * finite(self.box[j])[(a > 0) == (lower is None)]
        self.rows[i] = {**self.rows[i], j: a + change}
        self.row_ranges[i] = None if lower is None else lower + moved, None if upper is None else upper + moved

    def cut_off(self, value: fmpq) -> None:
        """Give up the points that are worse than this. No bound past it can be proved from here on."""
        self.cutoff = value if self.cutoff is None else min(value, self.cutoff)

    def radii(
        self, support: Sequence[int], centre: Sequence[fmpq], W: fmpq_mat, row: int | None = None
    ) -> list[fmpq] | None:
        """How far each of some variables can be from a centre, if a quadratic row, or for None the objective, is
        strictly convex in them on a side that is bounded.

        With x - centre = W'z on them and WQW' >= theta I, the function is at least theta |z|^2 - beta |z| + rest.
        """
        convex = [(side, most) for side, most in self.sides(row) if side.square(support[0]) > 0]
        if not convex:
            return None
        (function, most), k = convex[0], len(support)
        box = list(self.box)
        for j, value in zip(support, centre, strict=True):
            box[j] = value, value
        Q = fmpq_mat(k, k, [function.Q.get(i, {}).get(j, ZERO) for i in support for j in support])
        theta = min(2 * line[i] - sum(map(abs, line)) for i, line in enumerate((W * Q * W.transpose()).tolist()))
        ranges, rest = [function.coefficient(j, box) for j in support], function.least(box)
        if theta <= 0 or rest is None or not all(map(is_finite, ranges)):
            return None
        slopes, curvature = list(map(finite, ranges)), [2 * function.square(j) * finite(box[j])[0] for j in support]
        middles = [(low + high) / 2 + own for (low, high), own in zip(slopes, curvature, strict=True)]
        lengths = [_length(column) for column in W.transpose().tolist()]
        beta = _length((W * fmpq_mat(k, 1, middles)).entries())
        beta += sum(((high - low) / 2 * length for (low, high), length in zip(slopes, lengths, strict=True)), ZERO)
        reach = (beta + root_above(max(beta**2 + 4 * theta * (most - rest), ZERO))) / (2 * theta)
        return [reach * length for length in lengths]

    def by_ellipsoid(
        self, support: Sequence[int], centre: Sequence[fmpq], W: fmpq_mat, radii: Sequence[fmpq], row: int | None = None
    ) -> None:
        needed = self.radii(support, centre, W, row) if len(set(support)) == len(support) > 0 else None
        if needed is None or any(radius < least for radius, least in zip(radii, needed, strict=True)):
            raise CertificateError("the ellipsoid does not give these bounds")
        for j, middle, radius in zip(support, centre, radii, strict=True):
            self.confine(j, (middle - radius, middle + radius))


def one_sided(upper: bool, value: fmpq) -> Range:
    return (None, value) if upper else (value, None)


def _least_with_slopes(square: fmpq, slopes: Range, interval: Range) -> fmpq | None:
    """The least of square * t^2 + slope * t over both ranges. The least slope counts for t > 0."""
    values = []
    for slope, sign in zip(slopes, (1, -1), strict=True):
        near, far = scaled(interval, sign)
        if far is None or far > 0:
            half = scaled((ZERO if near is None else max(near, ZERO), far), sign)
            values.append(None if slope is None else least_parabola(square, slope, half))
    return None if None in values else min((value for value in values if value is not None), default=ZERO)


def _length(vector: Sequence[fmpq]) -> fmpq:
    return root_above(sum((entry * entry for entry in vector), ZERO))
