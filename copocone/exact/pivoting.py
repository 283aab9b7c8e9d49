"""Small linear programs in fractions, for the questions that a floating-point solver's tolerance leaves open."""

from __future__ import annotations

from collections.abc import Sequence

from flint import fmpq

from copocone.exact.box import Range, Vector

ZERO = fmpq(0)
#: A product counts as one more unit of work for each multiple of this many bits in the pivot.
BITS_PER_UNIT = 200


class BudgetExhausted(Exception):
    """The work that was allowed is spent."""


class Budget:
    """Work in products of short fractions, of which a million take about a second."""

    def __init__(self, work: float) -> None:
        self.left = work

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise BudgetExhausted


class Tableau:
    """The simplex method with bounds, and Bland's rule. Variable n + i is the activity of row i.

    `basic` gives each basic variable as a combination of the nonbasic ones. Multipliers of the rows have the signs
    that `box.combination_bound` expects.
    """

    def __init__(
        self,
        rows: Sequence[Vector],
        row_ranges: Sequence[Range],
        box: Sequence[Range],
        budget: Budget,
        start: Sequence[fmpq] | None = None,
    ) -> None:
        budget.spend(sum(map(len, rows)))
        self.n = len(box)
        self.ranges = [*box, *row_ranges]
        self.budget = budget
        self.values = [clipped(ZERO if start is None else start[j], interval) for j, interval in enumerate(box)]
        self.values += [sum((a * self.values[j] for j, a in row.items()), ZERO) for row in rows]
        self.basic = {self.n + i: {j: a for j, a in row.items() if a} for i, row in enumerate(rows)}

    @property
    def point(self) -> list[fmpq]:
        return self.values[: self.n]

    def confine(self, box: Sequence[Range]) -> None:
        """Replace the variables' bounds, and keep the basis as a warm start."""
        self.ranges[: self.n] = box
        for j in range(self.n):
            if j not in self.basic:
                self._move(j, clipped(self.values[j], box[j]) - self.values[j])

    def contradiction(self) -> Vector | None:
        """Move to a feasible point and return None or, if there is none, return Farkas multipliers."""
        while violated := [k for k in self.basic if clipped(self.values[k], self.ranges[k]) != self.values[k]]:
            k = min(violated)
            correction = clipped(self.values[k], self.ranges[k]) - self.values[k]
            sign = 1 if correction > 0 else -1
            slopes = {j: sign * a for j, a in self.basic[k].items()}
            if (j := self._entering(slopes)) is None:
                return self._multipliers({**slopes, k: fmpq(-sign)})
            self._move(j, correction / self.basic[k][j])
            self._pivot(k, j)
        return None

    def greatest(self, variable: int, sign: int) -> tuple[fmpq, Vector] | None:
        """Return the maximum of sign * x[variable] and its multipliers, or None if it is unbounded.

        The current point must be feasible.
        """
        while True:
            slopes = {j: sign * a for j, a in self.basic.get(variable, {variable: fmpq(1)}).items()}
            if (j := self._entering(slopes)) is None:
                return sign * self.values[variable], self._multipliers(slopes)
            direction = 1 if slopes[j] > 0 else -1
            rates = {j: fmpq(direction), **{k: direction * row[j] for k, row in self.basic.items() if j in row}}
            bounds = {k: self.ranges[k][rate > 0] for k, rate in rates.items()}
            ratios = [((bound - self.values[k]) / rates[k], k) for k, bound in bounds.items() if bound is not None]
            if not ratios:
                return None
            step, k = min(ratios)
            self._move(j, direction * step)
            if k != j:
                self._pivot(k, j)

    def _entering(self, slopes: Vector) -> int | None:
        """Return the first nonbasic variable that can move in the direction of its slope, or None."""
        self.budget.spend(len(slopes) + len(self.basic))
        bounds = ((j, self.ranges[j][slope > 0]) for j, slope in slopes.items())
        return min((j for j, bound in bounds if bound is None or bound != self.values[j]), default=None)

    def _multipliers(self, slopes: Vector) -> Vector:
        return {k - self.n: slope for k, slope in slopes.items() if k >= self.n}

    def _move(self, j: int, step: fmpq) -> None:
        self.values[j] += step
        if not step:
            return
        for k, row in self.basic.items():
            if j in row:
                self.values[k] += step * row[j]

    def _pivot(self, k: int, j: int) -> None:
        """Exchange the basic variable k for the nonbasic variable j."""
        old = self.basic.pop(k)
        pivot = old.pop(j)
        new = {k: 1 / pivot, **{column: -a / pivot for column, a in old.items()}}
        for row in self.basic.values():
            if (factor := row.pop(j, None)) is not None:
                self.budget.spend(len(new) * (1 + pivot.height_bits() // BITS_PER_UNIT))
                for column, a in new.items():
                    if total := row.get(column, ZERO) + factor * a:
                        row[column] = total
                    else:
                        del row[column]
        self.basic[j] = new


def clipped(value: fmpq, interval: Range) -> fmpq:
    lower, upper = interval
    if lower is not None and value < lower:
        return lower
    return upper if upper is not None and value > upper else value
