"""The proof that a feasible point lies next to a given one, where quadratic equations leave no rational point.

Let g be some rows minus their target values, as a function of as many variables, and G any matrix. If
u -> u - G g(x + u) takes the box |u| <= radii into its interior, then G is regular and, by Brouwer's theorem, g has a
zero in that box. This is Krawczyk's test from interval analysis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq, fmpq_mat

from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.pivoting import ZERO


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The variables in `radii` move from `point` until each row in `levels` has that value. `inverse` is G.

    Rows count the linear ones first. With no such rows, the point itself is feasible.
    """

    point: Sequence[fmpq]
    radii: Vector
    levels: Vector
    inverse: fmpq_mat

    def _expansion(self, function: Quadratic) -> tuple[fmpq, Vector, fmpq]:
        """Return the value at the point, the sparse gradient in the moving variables, and a bound on the remainder."""
        x = self.point
        radii = self.radii
        slopes = {}
        curvature = ZERO
        for j in function.variables & radii.keys():
            row = function.Q.get(j, {})
            slopes[j] = function.c.get(j, ZERO) + 2 * sum((a * x[k] for k, a in row.items()), ZERO)
            curvature += radii[j] * sum((abs(a) * radii[k] for k, a in row.items() if k in radii), ZERO)
        return function.at(x), slopes, curvature

    def range_of(self, function: Quadratic) -> tuple[fmpq, fmpq]:
        """Return a lower and an upper bound on the function over the enclosure."""
        value, slopes, curvature = self._expansion(function)
        change = curvature + sum((abs(slope) * self.radii[j] for j, slope in slopes.items()), ZERO)
        return value - change, value + change

    def check(self, constraints: Constraints, quadratic_rows: Sequence[QuadraticRow]) -> None:
        """Raise CertificateError unless a feasible point is enclosed. The caller prefixes the point's name."""
        x = self.point
        radii = self.radii
        for j, interval in enumerate(constraints.ranges):
            radius = radii.get(j, ZERO)
            _require(_contains(interval, x[j] - radius, x[j] + radius), f"[{j}] is outside its bounds")
        for j in constraints.integer:
            _require(x[j].q == 1 and j not in radii, f"[{j}] is not an integer")
        linear = [Quadratic({}, row) for row in constraints.rows]
        rows = [*zip(linear, constraints.row_ranges, strict=True), *quadratic_rows]
        for k, (function, sides) in enumerate(rows):
            activity = (self.levels[k], self.levels[k]) if k in self.levels else self.range_of(function)
            _require(_contains(sides, *activity), f" breaks row {k}")
        for i, j in constraints.pairs:
            has_zero = any(x[k] == 0 and k not in radii for k in (i, j))
            _require(has_zero, f" breaks the complementary pair ({i}, {j})")
        if radii or self.levels:
            self._check_self_mapping([rows[k][0] for k in self.levels])

    def _check_self_mapping(self, functions: list[Quadratic]) -> None:
        """Check that u -> u - G g(x + u) takes the box |u| <= radii into its interior."""
        radii = list(self.radii.values())
        size = len(radii)
        _require(len(functions) == size and min(radii, default=ZERO) > 0, " needs a positive radius for each row")
        values, gradients, remainders = zip(*map(self._expansion, functions), strict=True)
        residuals = [value - level for value, level in zip(values, self.levels.values(), strict=True)]
        newton_step = (self.inverse * fmpq_mat(size, 1, residuals)).entries()
        jacobian = fmpq_mat([[gradient.get(j, ZERO) for j in self.radii] for gradient in gradients])
        near_identity = (self.inverse * jacobian).tolist()
        for k, row in enumerate(self.inverse.tolist()):
            linear = sum((abs(a - (i == k)) * radii[i] for i, a in enumerate(near_identity[k])), ZERO)
            quadratic = sum((abs(a) * remainder for a, remainder in zip(row, remainders, strict=True)), ZERO)
            image_radius = abs(newton_step[k]) + linear + quadratic
            _require(image_radius < radii[k], " is not shown to have a solution of its rows within its radii")


def plain(point: Sequence[fmpq]) -> Enclosure:
    """Return the enclosure that holds this point alone."""
    return Enclosure(point, {}, {}, fmpq_mat(0, 0))


def _contains(interval: Range, least: fmpq, most: fmpq) -> bool:
    return (interval[0] is None or interval[0] <= least) and (interval[1] is None or most <= interval[1])


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise CertificateError(message)
