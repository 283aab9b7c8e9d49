"""Polynomials of degree at most two, in fractions, so that expanding a model's expressions rounds nothing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from copocone.errors import InputError
from copocone.exact.rational import intended, nearest, simplest
from copocone.runtime.arguments import LARGEST_ENTRY

#: The indices of the variables that are multiplied, in ascending order. The empty monomial is the constant 1.
Monomial = tuple[int, ...]

ZERO = fmpq(0)
ONE = fmpq(1)
# A product of dense matrices pays once it saves this many products of single terms for each entry that it handles.
DENSE_SAVING = 2
# A tool stores x / 3 with a rounded factor. A float is read as the quotient that rounds to it if that is so simple.
# Fewer than one in ten million other floats is such a quotient by chance.
LARGEST_DIVISOR = 1000
LARGEST_QUOTIENT = 1000


class NotQuadratic(InputError):
    """A product has a degree above two. The reader adds the name of the term."""


class Polynomial:
    """A sum of monomials with coefficients that are not 0. It is never changed."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Monomial, fmpq]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if value}

    @staticmethod
    def number(value: Any) -> Polynomial:
        return Polynomial({(): fraction(value)})

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def constant(self) -> fmpq:
        return self.terms.get((), ZERO)

    def __add__(self, other: Polynomial) -> Polynomial:
        return total((self, other))

    def __sub__(self, other: Polynomial) -> Polynomial:
        return combination(((ONE, self), (-ONE, other)))

    def __neg__(self) -> Polynomial:
        return self.times(-ONE)

    def __mul__(self, other: Polynomial) -> Polynomial:
        return inner_product([self], [other])

    def __truediv__(self, other: Polynomial) -> Polynomial:
        if other.degree:
            raise NotQuadratic
        if not other.constant:
            raise InputError("it divides by zero")
        return self.times(1 / other.constant)

    def times(self, factor: fmpq) -> Polynomial:
        return Polynomial({monomial: factor * value for monomial, value in self.terms.items()})

    def power(self, exponent: float) -> Polynomial:
        if exponent not in (0, 1, 2):
            raise NotQuadratic
        return Polynomial.number(1) if exponent == 0 else self if exponent == 1 else self * self


def fraction(value: Any) -> fmpq:
    """Return the number that a coefficient stands for, such as 1/10 for 0.1, and 1/3 for the float nearest to that."""
    if isinstance(value, complex):
        raise InputError(f"it holds the complex number {value}, but must be real")
    # A single-precision number cannot be compared with the limit.
    value = value.item() if isinstance(value, np.generic) else value
    if not abs(value) <= LARGEST_ENTRY:
        raise InputError(f"it holds {value}, but each number must be finite and at most {LARGEST_ENTRY:g} in size")
    return _intended(float(value))


@lru_cache(maxsize=4096)
def _intended(value: float) -> fmpq:
    if value % 1 and abs(value) < LARGEST_QUOTIENT:
        simple = simplest(value, LARGEST_DIVISOR)
        if nearest(simple) == value:
            return simple
    return intended(value)


def total(parts: Iterable[Polynomial]) -> Polynomial:
    terms: dict[Monomial, fmpq] = {}
    for part in parts:
        for monomial, value in part.terms.items():
            terms[monomial] = terms[monomial] + value if monomial in terms else value
    return Polynomial(terms)


def combination(parts: Iterable[tuple[fmpq, Polynomial]]) -> Polynomial:
    """Return the sum of the polynomials, each times its weight."""
    terms: dict[Monomial, fmpq] = {}
    for weight, part in parts:
        for monomial, value in part.terms.items():
            terms[monomial] = terms.get(monomial, ZERO) + weight * value
    return Polynomial(terms)


def inner_product(left: Sequence[Polynomial], right: Sequence[Polynomial]) -> Polynomial:
    """Return the sum of left[k] * right[k], or raise `NotQuadratic`."""
    pairs = list(zip(left, right, strict=True))
    if any(a.degree + b.degree > 2 for a, b in pairs):
        raise NotQuadratic
    rows = list({monomial for a in left for monomial in a.terms})
    columns = list({monomial for b in right for monomial in b.terms})
    single_products = sum(len(a.terms) * len(b.terms) for a, b in pairs)
    dense_entries = len(pairs) * (len(rows) + len(columns)) + len(rows) * len(columns)
    products: Iterable[tuple[Monomial, fmpq]]
    if single_products > DENSE_SAVING * dense_entries:
        matrix = _coefficients(left, rows).transpose() * _coefficients(right, columns)
        products = zip((row + column for row in rows for column in columns), matrix.entries(), strict=True)
    else:
        products = ((i + j, u * v) for a, b in pairs for i, u in a.terms.items() for j, v in b.terms.items())
    terms: dict[Monomial, fmpq] = {}
    for factors, value in products:
        monomial = tuple(sorted(factors))
        terms[monomial] = terms.get(monomial, ZERO) + value
    return Polynomial(terms)


def _coefficients(parts: Sequence[Polynomial], monomials: list[Monomial]) -> fmpq_mat:
    entries = [part.terms.get(monomial, ZERO) for part in parts for monomial in monomials]
    return fmpq_mat(len(parts), len(monomials), entries)
