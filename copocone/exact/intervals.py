"""Quadratic functions in fractions, and their ranges over a box."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from flint import fmpq

from copocone.exact.box import Range, Vector, activity_bounds
from copocone.exact.pivoting import ZERO, clipped


@dataclass(frozen=True)
class Quadratic:
    """x'Qx + c'x + constant. Q is symmetric, and holds its rows that are not zero."""

    Q: Mapping[int, Vector]
    c: Vector
    constant: fmpq = ZERO

    @property
    def variables(self) -> set[int]:
        return {*self.Q, *self.c}

    @property
    def size(self) -> int:
        """The number of its stored coefficients."""
        return 1 + len(self.c) + sum(map(len, self.Q.values()))

    def __neg__(self) -> Quadratic:
        Q = {i: {j: -a for j, a in row.items()} for i, row in self.Q.items()}
        return Quadratic(Q, {j: -a for j, a in self.c.items()}, -self.constant)

    def at(self, x: Sequence[fmpq]) -> fmpq:
        products = (x[i] * a * x[j] for i, row in self.Q.items() if x[i] for j, a in row.items())
        return sum(products, sum((a * x[j] for j, a in self.c.items()), self.constant))

    def square(self, j: int) -> fmpq:
        """Return the coefficient of x_j^2."""
        return self.Q.get(j, {}).get(j, ZERO)

    def coefficient(self, j: int, box: Sequence[Range]) -> Range:
        """The range of the a for which the terms with x_j are Q_jj x_j^2 + a x_j."""
        lower, upper = activity_bounds({k: 2 * a for k, a in self.Q.get(j, {}).items() if k != j}, box)
        linear = self.c.get(j, ZERO)
        return None if lower is None else lower + linear, None if upper is None else upper + linear

    def least(self, box: Sequence[Range], without: Collection[int] = ()) -> fmpq | None:
        """A lower bound over the box on the terms that have no variable of `without`. None is infinite."""
        parts: list[fmpq | None] = [self.constant]
        for i in self.variables.difference(without):
            linear = self.c.get(i, ZERO)
            products = []
            for j, a in self.Q.get(i, {}).items():
                if j == i or j in without:
                    continue
                # Each product counts once. One with a fixed factor is a linear term of the other factor.
                if is_fixed(box[j]) and (i < j or not is_fixed(box[i])):
                    linear += 2 * a * finite(box[j])[0]
                elif i < j and not is_fixed(box[i]):
                    products.append(least_product(scaled(box[i], 2 * a), box[j]))
            parts += [least_parabola(self.square(i), linear, box[i]), *products]
        return None if any(part is None for part in parts) else sum(filter(None, parts), ZERO)


#: A quadratic row: a function, and the range in which it must lie.
QuadraticRow = tuple[Quadratic, Range]


def is_finite(interval: Range) -> bool:
    return interval[0] is not None and interval[1] is not None


def finite(interval: Range) -> tuple[fmpq, fmpq]:
    """Return the bounds of a range that is known to have both."""
    assert interval[0] is not None and interval[1] is not None
    return interval[0], interval[1]


def is_empty(interval: Range) -> bool:
    return interval[0] is not None and interval[1] is not None and interval[0] > interval[1]


def is_fixed(interval: Range) -> bool:
    return is_finite(interval) and interval[0] == interval[1]


def scaled(interval: Range, factor: fmpq | int) -> Range:
    """Return the range of factor * t, for t in the interval."""
    if not factor:
        return ZERO, ZERO
    lower, upper = (None if bound is None else bound * factor for bound in interval)
    return (lower, upper) if factor > 0 else (upper, lower)


def least_parabola(square: fmpq, linear: fmpq, interval: Range) -> fmpq | None:
    """The least value of square * t^2 + linear * t over a range."""
    if square > 0:
        t = clipped(-linear / (2 * square), interval)
        return (square * t + linear) * t
    if not square:
        return scaled(interval, linear)[0]
    if interval[0] is None or interval[1] is None:
        return None
    return min((square * t + linear) * t for t in (interval[0], interval[1]))


def least_product(first: Range, second: Range) -> fmpq | None:
    """Return the minimum of s * t over two ranges, or None if it is unbounded."""
    values = []
    for sign, bound in zip((-1, 1), first, strict=True):
        value = scaled(second, sign if bound is None else bound)[0]
        if value is None or (bound is None and value < 0):
            return None
        if bound is not None:
            values.append(value)
    return min(values, default=ZERO)
