"""Burer's reformulation, in exact arithmetic: from constraints on x to constraints on v = (1, z) with z >= 0.

Certificates refer to this construction by position, so it is part of their format: docs/certificates.md states
it, and a change to it needs a new version of that format.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from flint import fmpq

from copocone.exact.box import Constraints, Range, Vector, activity_bounds
from copocone.exact.intervals import Quadratic, QuadraticRow, is_empty

ONE = fmpq(1)
#: A quantity whose range has a width between these is not rescaled. They are part of the certificate format.
LEAST_UNSCALED_WIDTH = fmpq(1, 4)
GREATEST_UNSCALED_WIDTH = fmpq(4)


class Product(NamedTuple):
    """The constraint (left @ v) (right @ v) = value, which is linear in X = vv'."""

    left: Vector
    right: Vector
    value: fmpq


@dataclass
class Lift:
    """x[j] = variables[j] @ v, every equation @ v = 0, and 0 <= v <= upper_bounds, where None is infinite.

    `slacks[k]` is the entry of v that equation k defines, if any. Of each pair in `splits`, one entry is zero.
    The lift is `incomplete` if it leaves out a constraint that no point meets, such as 0 = 1.
    """

    variables: list[Vector] = field(default_factory=list)
    equations: list[Vector] = field(default_factory=list)
    slacks: list[int | None] = field(default_factory=list)
    upper_bounds: list[fmpq | None] = field(default_factory=lambda: [ONE])
    binaries: list[int] = field(default_factory=list)
    splits: list[tuple[int, int]] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    incomplete: bool = False

    @property
    def order(self) -> int:
        return len(self.upper_bounds)

    def products(self) -> list[Product]:
        """v_0^2 = 1; for each equation a'z = d, that and its square; then binaries, splits and pairs."""
        first = {0: ONE}
        zero = fmpq(0)
        result = [Product(first, first, ONE)]
        for equation in self.equations:
            a = {k: value for k, value in equation.items() if k}
            d = -equation.get(0, zero)
            result += [Product(first, a, d), Product(a, a, d * d)]
        result += [Product({k: ONE}, {k: ONE, 0: -ONE}, zero) for k in self.binaries]
        result += [Product({i: ONE}, {j: ONE}, zero) for i, j in self.splits]
        return result + [Product(self.variables[i], self.variables[j], zero) for i, j in self.pairs]

    def lifted_quadratic_rows(
        self, quadratic_rows: Sequence[QuadraticRow]
    ) -> list[tuple[dict[tuple[int, int], fmpq], int, fmpq]]:
        """Return (A, sign, b) for each side of each quadratic row, where sign * (<A, X> - b) >= 0.

        A is given by its upper triangle. The sign of an equation is 0.
        """
        result = []
        for function, (lower, upper) in quadratic_rows:
            A = self._lifted_terms(function)
            constant = A.pop((0, 0), fmpq(0))
            A = {key: value for key, value in A.items() if value}
            sides = [(0, lower)] if lower == upper else [(1, lower), (-1, upper)]
            if A:
                result += [(A, sign, side - constant) for sign, side in sides if side is not None]
            elif is_empty((lower, constant)) or is_empty((constant, upper)):
                self.incomplete = True
        return result

    def _lifted_terms(self, function: Quadratic) -> dict[tuple[int, int], fmpq]:
        """Return the upper triangle of the A for which x'Qx + c'x = v'Av."""
        terms = [(self.variables[i], self.variables[j], a) for i, row in function.Q.items() for j, a in row.items()]
        terms += [({0: ONE}, self.variables[j], a) for j, a in function.c.items()]
        A: dict[tuple[int, int], fmpq] = {}
        for left, right, a in terms:
            for i, first in left.items():
                for j, second in right.items():
                    key = (i, j) if i <= j else (j, i)
                    A[key] = A.get(key, 0) + a * first * second / (1 if i == j else 2)
        return A

    def new(self, width: fmpq | None) -> tuple[int, fmpq]:
        """A new entry of v for a quantity in [0, width], and the power of two that is its unit."""
        unit = ONE
        if width is not None and width > 0 and not LEAST_UNSCALED_WIDTH <= width <= GREATEST_UNSCALED_WIDTH:
            unit = fmpq(2) ** (int(width.p).bit_length() - int(width.q).bit_length())
        self.upper_bounds.append(None if width is None else max(width, fmpq(0)) / unit)
        return self.order - 1, unit

    def equate(self, vector: Vector, slack: int | None = None) -> None:
        """Add the equation vector @ v = 0. One with no variable is dropped, and makes the lift incomplete if false."""
        vector = {k: value for k, value in vector.items() if value}
        if vector.keys() - {0}:
            self.equations.append(vector)
            self.slacks.append(slack)
        elif vector:
            self.incomplete = True


def lift(constraints: Constraints, box: list[Range]) -> Lift:
    """The lift of constraints whose feasible points lie in `box`, in which every integer variable is bounded."""
    result = Lift(pairs=list(constraints.pairs))
    integer = set(constraints.integer)
    result.incomplete = any(map(is_empty, (*box, *constraints.row_ranges)))
    needs_upper_bound: list[int] = []
    for j, (lower, upper) in enumerate(box):
        if j in integer:
            assert lower is not None and upper is not None
            vector = _binary_expansion(result, fmpq(lower.ceil()), int(upper.floor() - lower.ceil()))
        else:
            vector = _shift(result, lower, upper)
        result.variables.append({k: value for k, value in vector.items() if value})
        # A derived upper bound follows from the rows, so a slack for it would add nothing.
        has_own_upper_bound = upper is not None and upper == constraints.ranges[j][1]
        if j in integer or (lower is not None and has_own_upper_bound):
            needs_upper_bound += [k for k in vector if k]
    imposed = {0, *needs_upper_bound}
    for row, sides in zip(constraints.rows, constraints.row_ranges, strict=True):
        needs_upper_bound += _add_row(result, row, sides, imposed)
    implied = _implied_upper_bounds(result)
    for k in needs_upper_bound:
        upper_bound = result.upper_bounds[k]
        assert upper_bound is not None
        if k not in implied or implied[k] > upper_bound:
            slack, unit = result.new(upper_bound)
            result.equate({0: -upper_bound, k: ONE, slack: unit}, slack)
    return result


def _binary_expansion(result: Lift, lower: fmpq, width: int) -> Vector:
    """Return an integer variable as lower + new binaries with weights 1, 2, 4, ..., the last cut to fit the width."""
    vector = {0: lower}
    weight = 1
    while width > 0:
        k, _ = result.new(ONE)
        result.binaries.append(k)
        vector[k] = fmpq(min(weight, width))
        width -= weight
        weight *= 2
    return vector


def _shift(result: Lift, lower: fmpq | None, upper: fmpq | None) -> Vector:
    """Return a continuous variable as an offset from one of its bounds or, if it is free, as a difference."""
    if lower is not None and upper is not None and lower >= upper:
        return {0: lower}
    k, unit = result.new(None if lower is None or upper is None else upper - lower)
    if lower is not None:
        return {0: lower, k: unit}
    if upper is not None:
        return {0: upper, k: -unit}
    result.splits.append((k, result.new(None)[0]))
    return {k: ONE, k + 1: -ONE}


def _add_row(result: Lift, row: Vector, sides: Range, imposed: set[int]) -> list[int]:
    """Add one row as an equation. For a ranged row, return its slack, whose upper bound must still be imposed."""
    lower, upper = sides
    vector: Vector = {0: fmpq(0)}
    for j, a in row.items():
        for k, value in result.variables[j].items():
            vector[k] = vector.get(k, 0) + a * value
    if lower is not None and lower == upper:
        result.equate({**vector, 0: vector[0] - lower})
        return []

    # Drop a side that the imposed bounds make redundant. A derived bound does not count: it may rest on this row.
    ranges: dict[int, Range] = {k: (ONE if k == 0 else fmpq(0), result.upper_bounds[k]) for k in vector}
    min_activity, max_activity = activity_bounds(
        vector, {k: ranges[k] if k in imposed else (fmpq(0), None) for k in vector}
    )
    if lower is not None and min_activity is not None and min_activity >= lower:
        lower = None
    if upper is not None and max_activity is not None and max_activity <= upper:
        upper = None

    # The slack runs from one side to the other side or, if there is none, to the extreme activity.
    min_activity, max_activity = activity_bounds(vector, ranges)
    if upper is not None:
        sign = 1
        side = upper
        opposite = min_activity if lower is None else lower
    elif lower is not None:
        sign = -1
        side = lower
        opposite = max_activity
    else:
        return []
    slack, unit = result.new(None if opposite is None else sign * (side - opposite))
    result.equate({**vector, 0: vector[0] - side, slack: sign * unit}, slack)
    return [slack] if lower is not None and upper is not None else []


def _implied_upper_bounds(result: Lift) -> Vector:
    """The bounds that equations with coefficients of one sign put on their entries."""
    implied: Vector = {}
    for equation in result.equations:
        if len({value > 0 for k, value in equation.items() if k}) == 1:
            for k in equation.keys() - {0}:
                upper_bound = -equation.get(0, fmpq(0)) / equation[k]
                implied[k] = min(implied.get(k, upper_bound), upper_bound)
    return implied
