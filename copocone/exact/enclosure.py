"""The proof that a feasible point lies next to a given one, where quadratic equations leave no rational point.

Let g be some rows less their ends, as a function of as many variables, and G any matrix. If u -> u - G g(x + u) takes
the box |u| <= radii into its interior, then G is regular and, by Brouwer's theorem, g has a zero in that box.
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
        """The value at the point, the slopes of the moving variables, and the most that curvature adds."""
        x, radii, slopes, curvature = self.point, self.radii, {}, ZERO
        for j in radii:
            row = function.Q.get(j, {})
            slopes[j] = function.c.get(j, ZERO) + 2 * sum((a * x[k] for k, a in row.items()), ZERO)
            curvature += radii[j] * sum((abs(a) * radii[k] for k, a in row.items() if k in radii), ZERO)
        return function.at(x), slopes, curvature

    def range_of(self, function: Quadratic) -> tuple[fmpq, fmpq]:
        value, slopes, curvature = self._expansion(function)
        change = curvature + sum((abs(slope) * self.radii[j] for j, slope in slopes.items()), ZERO)
        return value - change, value + change

    def check(self, constraints: Constraints, quadratic_rows: Sequence[QuadraticRow]) -> None:
        """Raises CertificateError with the end of a sentence about the point."""
        x, radii = self.point, self.radii
        for j, interval in enumerate(constraints.ranges):
            _require(
                _contains(interval, x[j] - radii.get(j, ZERO), x[j] + radii.get(j, ZERO)),
                f"[{j}] is outside its bounds",
            )
        for j in constraints.integer:
            _require(x[j].q == 1 and j not in radii, f"[{j}] is not an integer")
        rows = [
            *zip((Quadratic({}, row) for row in constraints.rows), constraints.row_ranges, strict=True),
            *quadratic_rows,
        ]
        for k, (function, interval) in enumerate(rows):
            reached = (self.levels[k],) * 2 if k in self.levels else self.range_of(function)
            _require(_contains(interval, *reached), f" breaks row {k}")
        for i, j in constraints.pairs:
            zero = any(x[k] == 0 and k not in radii for k in (i, j))
            _require(zero, f" breaks the complementary pair ({i}, {j})")
        if radii or self.levels:
            self._check_self_mapping([rows[k][0] for k in self.levels])

    def _check_self_mapping(self, functions: list[Quadratic]) -> None:
        size, radii = len(self.radii), list(self.radii.values())
        _require(len(functions) == size and min(radii, default=ZERO) > 0, " needs a positive radius for each row")
        values, slopes, curvature = zip(*map(self._expansion, functions), strict=True)
        residuals = [value - level for value, level in zip(values, self.levels.values(), strict=True)]
        steps = (self.inverse * fmpq_mat(size, 1, residuals)).entries()
        product = (self.inverse * fmpq_mat([list(row.values()) for row in slopes])).tolist()
        for k, row in enumerate(self.inverse.tolist()):
            reach = abs(steps[k]) + sum((abs(a) * bend for a, bend in zip(row, curvature, strict=True)), ZERO)
            reach += sum((abs(a - (i == k)) * radii[i] for i, a in enumerate(product[k])), ZERO)
            _require(reach < radii[k], " is not shown to have a solution of its rows within its radii")


def plain(point: Sequence[fmpq]) -> Enclosure:
    return Enclosure(point, {}, {}, fmpq_mat(0, 0))


def _contains(interval: Range, least: fmpq, most: fmpq) -> bool:
    return (interval[0] is None or interval[0] <= least) and (interval[1] is None or most <= interval[1])


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise CertificateError(message)
