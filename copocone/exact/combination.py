"""The bound that a combination of a program's constraints gives over a box, in fractions.

Each term is a quadratic whose range over the feasible points of the box is known: a row, a complementary pair, the
product of two slacks (McCormick, 1976; Sherali and Adams, 1990), a square, or the secant of a square between two
integers. Subtract any multiples of them from a multiple of the objective, and bound each monomial of what is left by
its own interval (Neumaier and Shcherbina, 2004). No sign is assumed, so every combination gives a valid bound.

These terms are part of the certificate format: docs/certificates.md states each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flint import fmpq

from copocone.errors import CertificateError
from copocone.exact.box import Range, Vector
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import Quadratic, least_parabola, least_product, scaled

ZERO = fmpq(0)
ONE = fmpq(1)
#: The monomial z_i z_j of z = (1, x), with i <= j.
Monomial = tuple[int, int]
#: ("row", i), ("curved", k), ("pair", k), ("product", factor, factor), ("tangent", j, point), ("secant", j, integer)
#: or ("square", vector, point).
Term = tuple[Any, ...]
Polynomial = Iterable[tuple[Monomial, fmpq]]


def monomials_of(function: Quadratic) -> Iterator[tuple[Monomial, fmpq]]:
    yield (0, 0), function.constant
    yield from (((0, j + 1), a) for j, a in function.c.items())
    for i, row in function.Q.items():
        yield from (((i + 1, j + 1), a if i == j else 2 * a) for j, a in row.items() if i <= j)


def factor_of(state: Deduction, factor: int) -> tuple[Vector, Range]:
    """Return a factor as a linear form in z, with its range.

    The factor 2k is quantity k less its lower bound, and 2k + 1 is that quantity less its upper bound. The quantities
    are the variables, and then the linear rows. A missing bound counts as 0.
    """
    k, is_upper = divmod(factor, 2)
    n = len(state.box)
    form = {k + 1: ONE} if k < n else {j + 1: a for j, a in state.rows[k - n].items()}
    interval = state.box[k] if k < n else state.row_ranges[k - n]
    anchor = interval[is_upper] or ZERO
    form[0] = -anchor
    lower, upper = (None if bound is None else bound - anchor for bound in interval)
    return form, (lower, upper)


def expanded(state: Deduction, term: Term, weight: fmpq) -> tuple[Polynomial, fmpq | None]:
    """Return the term's monomials, and the least value of `weight` times the term. None is minus infinity."""
    kind, first = term[:2]
    if kind == "row":
        return [((0, j + 1), a) for j, a in state.rows[first].items()], scaled(state.row_ranges[first], weight)[0]
    if kind == "curved":
        function, sides = state.quadratic_rows[first]
        return monomials_of(function), scaled(sides, weight)[0]
    if kind == "pair":
        i, j = sorted(state.pairs[first])
        return [((i + 1, j + 1), ONE)], ZERO
    if kind == "product":
        (left, left_range), (right, right_range) = factor_of(state, first), factor_of(state, term[2])
        products = (((i, j) if i <= j else (j, i), a * b) for i, a in left.items() for j, b in right.items())
        return products, least_product(scaled(left_range, weight), right_range)
    root = term[2]
    if kind == "square":
        form = [(0, -root), *sorted((j + 1, a) for j, a in first.items())]
        products = (((i, j), a * b if i == j else 2 * a * b) for k, (i, a) in enumerate(form) for j, b in form[k:])
        return products, ZERO if weight >= 0 else None
    other_root = root if kind == "tangent" else root + 1
    if kind == "secant" and (first not in state.integer or root.q != 1):
        raise CertificateError(f"a secant needs an integer variable and an integer, but has {first} and {root}")
    j = first + 1
    return [((j, j), ONE), ((0, j), -root - other_root), ((0, 0), root * other_root)], ZERO if weight >= 0 else None


class Combination:
    """At each feasible point of the box, `objective_weight` times the objective is at least `base` + `remainder`.

    Each number that is computed passes through `counted`, by which the verifier limits the work on long ones.
    """

    def __init__(
        self,
        state: Deduction,
        objective_weight: fmpq,
        terms: Iterable[tuple[Term, fmpq]],
        counted: Callable[[fmpq], fmpq] = lambda number: number,
    ) -> None:
        self.state = state
        self.objective_weight = objective_weight
        self._counted = counted
        self.remainder: dict[Monomial, fmpq] = {}
        if objective_weight:
            self._add(objective_weight, monomials_of(state.objective))
        self.base: fmpq | None = ZERO
        for term, weight in terms:
            polynomial, least = expanded(state, term, weight)
            self.base = None if least is None or self.base is None else counted(self.base + least)
            self._add(-weight, polynomial)
        self._parts: dict[Monomial, fmpq] = {}
        self._unbounded: set[Monomial] = set()
        self._finite_sum = ZERO
        for monomial, a in self.remainder.items():
            if (least := self._least(monomial, a) if a else ZERO) is None:
                self._unbounded.add(monomial)
            elif least:
                self._parts[monomial] = counted(least)
                self._finite_sum = counted(self._finite_sum + least)

    def _add(self, weight: fmpq, polynomial: Polynomial) -> None:
        for monomial, a in polynomial:
            self.remainder[monomial] = self._counted(self.remainder.get(monomial, ZERO) + weight * a)

    def _least(self, monomial: Monomial, coefficient: fmpq) -> fmpq | None:
        i, j = monomial
        box = self.state.box
        if not i:
            return scaled(box[j - 1], coefficient)[0] if j else coefficient
        if i == j:
            return least_parabola(coefficient, ZERO, box[j - 1])
        return least_product(scaled(box[i - 1], coefficient), box[j - 1])

    @property
    def least(self) -> fmpq | None:
        """The lower bound on `objective_weight` times the objective. None is minus infinity."""
        return None if self.base is None or self._unbounded else self.base + self._finite_sum

    def implied_range(self, j: int) -> Range:
        """Return a range of x_j over the feasible points of the box whose objective is at most the cutoff."""
        slope = self.remainder.get((0, j + 1), ZERO)
        cutoff = self.state.cutoff if self.objective_weight else ZERO
        others_are_bounded = self._unbounded <= {(0, j + 1)}
        if not slope or cutoff is None or self.base is None or not others_are_bounded:
            return None, None
        others = self._counted(self.base + self._finite_sum - self._parts.get((0, j + 1), ZERO))
        bound = self._counted((self.objective_weight * cutoff - others) / slope)
        return (None, bound) if slope > 0 else (bound, None)
