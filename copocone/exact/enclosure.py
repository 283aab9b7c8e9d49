"""The proof that a feasible point lies next to a given one, where quadratic equations leave no rational point.

Let g be some rows minus their target values, as a function of as many variables, and G any matrix. If
u -> u - G g(x + u) takes the box |u| <= radii into its interior, then G is regular and, by Brouwer's theorem, g has a
zero in that box. This is Krawczyk's test from interval analysis.

The other rows must hold on the whole box, unless they depend on those of g: where a row is a constant plus a linear
combination of g in the moving variables, its value at the zero of g is that constant.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from flint import fmpq, fmpq_mat

from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.pivoting import ZERO

#: Dependent rows take an exact linear solve, so they are recognised only among this many linked moving variables.
MOST_MOVING_FOR_DEPENDENCE = 400


class Work:
    """Hears of the costly parts of a check. The verifier overrides it to limit them."""

    def solving(self, equations: Sequence[Sequence[fmpq]]) -> None:
        """A square system is about to be solved. Each equation holds its coefficients, and then its right sides."""

    def combining(self, weight: fmpq, numbers: Collection[fmpq]) -> None:
        """A multiple of these numbers is about to be added to others."""


UNLIMITED = Work()


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The variables in `radii` move from `point` until each row in `levels` has that value. `inverse` is G.

    Rows count the linear ones first. With no such rows, the point itself is feasible.
    """

    point: Sequence[fmpq]
    radii: Vector
    levels: Vector
    inverse: fmpq_mat

    def __reduce__(self) -> tuple[Any, ...]:
        # FLINT's matrices cannot be pickled.
        return _from_entries, (self.point, self.radii, self.levels, self.inverse.entries())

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

    def check(self, constraints: Constraints, quadratic_rows: Sequence[QuadraticRow], work: Work = UNLIMITED) -> None:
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
        doubtful = []
        for k, (function, sides) in enumerate(rows):
            least, most = (self.levels[k], self.levels[k]) if k in self.levels else self.range_of(function)
            if not _contains(sides, least, most):
                _require(least < most, f" breaks row {k}")
                doubtful.append(k)
        for i, j in constraints.pairs:
            has_zero = any(x[k] == 0 and k not in radii for k in (i, j))
            _require(has_zero, f" breaks the complementary pair ({i}, {j})")
        if radii or self.levels:
            self._check_self_mapping([rows[k][0] for k in self.levels])
        if doubtful:
            self._check_dependent(rows, doubtful, work)

    def _linked(self, rows: Sequence[QuadraticRow], start: list[int]) -> tuple[list[int], list[int]]:
        """Return the rows in `levels` and the moving variables that are linked to the rows of `start`."""
        occurrences: dict[int, list[int]] = {j: [] for j in self.radii}
        for k in self.levels:
            for j in rows[k][0].variables & self.radii.keys():
                occurrences[j].append(k)
        linked: set[int] = set()
        stack = list(start)
        while stack:
            for j in rows[stack.pop()][0].variables & occurrences.keys():
                found = set(occurrences.pop(j)) - linked
                linked |= found
                stack += found
        return sorted(linked), sorted(self.radii.keys() - occurrences.keys())

    def _times(self, inverse: list[Vector], gradients: Sequence[Vector]) -> list[Vector]:
        """Return the rows of G times the Jacobian, by variable. `inverse` holds the nonzeros of G."""
        if sum(len(gradients[i]) for row in inverse for i in row) > len(inverse) ** 2:
            return [
                dict(zip(self.radii, row, strict=True))
                for row in (self.inverse * _matrix(gradients, self.radii)).tolist()
            ]
        products: list[Vector] = [{} for _ in inverse]
        for row, product in zip(inverse, products, strict=True):
            for i, a in row.items():
                for j, slope in gradients[i].items():
                    product[j] = product.get(j, ZERO) + a * slope
        return products

    def _products(self, function: Quadratic) -> dict[tuple[int, int], fmpq]:
        """Return the coefficients of the products of two moving variables."""
        moving = function.variables & self.radii.keys()
        return {(i, j): a for i in moving for j, a in function.Q.get(i, {}).items() if j in moving and a}

    def _check_dependent(self, rows: Sequence[QuadraticRow], dependent: list[int], work: Work) -> None:
        """Check that each of these rows is a constant within its sides, plus a combination of the rows in `levels`.

        The self-mapping has shown that their Jacobian is regular, so the gradients determine the combination.
        """
        linked, moving = self._linked(rows, dependent)
        _require(len(linked) == len(moving) <= MOST_MOVING_FOR_DEPENDENCE, f" breaks row {dependent[0]}")
        functions = [rows[k][0] for k in linked]
        levels = [self.levels[k] for k in linked]
        values, gradients, _ = zip(*map(self._expansion, functions), strict=True)
        products = list(map(self._products, functions))
        own_values, own_gradients, _ = zip(*(self._expansion(rows[k][0]) for k in dependent), strict=True)
        work.solving([[gradient.get(j, ZERO) for gradient in (*gradients, *own_gradients)] for j in moving])
        combinations = _matrix(gradients, moving).transpose().solve(_matrix(own_gradients, moving).transpose())
        for k, activity, weights in zip(dependent, own_values, combinations.transpose().tolist(), strict=True):
            function, sides = rows[k]
            rest = self._products(function)
            for weight, level, value, terms in zip(weights, levels, values, products, strict=True):
                if weight:
                    work.combining(weight, [activity, level, value, *terms.values()])
                    activity += weight * (level - value)
                    rest.update({key: rest.get(key, ZERO) - weight * a for key, a in terms.items()})
            _require(not any(rest.values()) and _contains(sides, activity, activity), f" breaks row {k}")

    def _check_self_mapping(self, functions: list[Quadratic]) -> None:
        """Check that u -> u - G g(x + u) takes the box |u| <= radii into its interior."""
        radii = list(self.radii.values())
        size = len(radii)
        _require(len(functions) == size and min(radii, default=ZERO) > 0, " needs a positive radius for each row")
        values, gradients, remainders = zip(*map(self._expansion, functions), strict=True)
        residuals = [value - level for value, level in zip(values, self.levels.values(), strict=True)]
        newton_step = (self.inverse * fmpq_mat(size, 1, residuals)).entries()
        inverse = [{i: a for i, a in enumerate(row) if a} for row in self.inverse.tolist()]
        for k, (j, row, product) in enumerate(zip(self.radii, inverse, self._times(inverse, gradients), strict=True)):
            product[j] = product.get(j, ZERO) - 1
            linear = sum((abs(a) * self.radii[i] for i, a in product.items()), ZERO)
            quadratic = sum((abs(a) * remainders[i] for i, a in row.items()), ZERO)
            image_radius = abs(newton_step[k]) + linear + quadratic
            _require(image_radius < radii[k], " is not shown to have a solution of its rows within its radii")


def plain(point: Sequence[fmpq]) -> Enclosure:
    """Return the enclosure that holds this point alone."""
    return Enclosure(point, {}, {}, fmpq_mat(0, 0))


def _matrix(vectors: Sequence[Vector], columns: Collection[int]) -> fmpq_mat:
    return fmpq_mat([[vector.get(j, ZERO) for j in columns] for vector in vectors])


def _from_entries(point: Sequence[fmpq], radii: Vector, levels: Vector, entries: list[fmpq]) -> Enclosure:
    return Enclosure(point, radii, levels, fmpq_mat(len(radii), len(radii), entries))


def _contains(interval: Range, least: fmpq, most: fmpq) -> bool:
    return (interval[0] is None or interval[0] <= least) and (interval[1] is None or most <= interval[1])


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise CertificateError(message)
