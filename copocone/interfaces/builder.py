"""The quadratic program that a reader collects from another tool's model, and its `Model`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.errors import InputError
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import intended, nearest
from copocone.formats.programs.program_data import OrderedSet, ProgramData
from copocone.interfaces.converted import Converted, Unrounded
from copocone.interfaces.polynomial import ONE, ZERO, Polynomial, fraction, inner_product
from copocone.model import Model, lifted_model
from copocone.problems.mixed_binary import NO_BOUND
from copocone.qp.objective_rows import float_parts
from copocone.runtime import storage
from copocone.runtime.arguments import LARGEST_ENTRY
from copocone.runtime.labels import distinct_names
from copocone.standard.quadratic_program import float_bounds, float_rows

# An expression is cut to this many characters in a message.
LONGEST_QUOTE = 120
# A row with coefficients such as 1/3 is multiplied by at most this, to make them decimals.
LARGEST_ROW_FACTOR = 10**6


@contextmanager
def reading(place: str, component: Any = None) -> Iterator[None]:
    """Put the place in the user's model, and the text of any component, before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        where = place if component is None else f"{place}, {quoted(component)}"
        raise InputError(f"{where}: {error}") from None


def quoted(expression: Any) -> str:
    text = " ".join(str(expression).split())
    return text if len(text) <= LONGEST_QUOTE else f"{text[:LONGEST_QUOTE]}..."


def entry_name(name: str, index: Sequence[int]) -> str:
    """Return the name of an entry of an array, such as X[0,1]."""
    return f"{name}[{','.join(map(str, index))}]" if len(index) else name


class Builder:
    """Variables, rows and an objective as they are read. The user's variables come before any auxiliary ones."""

    def __init__(self) -> None:
        self.objective = Polynomial({})
        self.maximise = False
        self.ordered_sets: list[OrderedSet] = []
        self.labels: list[Hashable] = []
        self._names: list[str] = []
        self._lb: list[float] = []
        self._ub: list[float] = []
        self._integer: list[bool] = []
        self._spins: list[int] = []
        self._excesses: list[list[Quadratic]] = []
        self._row_names: list[str] = []
        self._rows: list[QuadraticRow] = []

    def add_variable(self, label: Hashable, lower: float, upper: float, *, integer: bool) -> Polynomial:
        """Add a variable of the user's, whose value has the next place in `Bounds.x`."""
        assert len(self.labels) == len(self._names)
        self.labels.append(label)
        return self._add_column(str(label), lower, upper, integer=integer)

    def add_spin(self, label: Hashable) -> Polynomial:
        """Add a variable that is -1 or 1. The program holds the binary (s + 1) / 2."""
        self._spins.append(len(self.labels))
        self.labels.append(label)
        return self._add_column(f"{label}_is_up", 0, 1, integer=True).times(fmpq(2)) - Polynomial.number(1)

    def add_violation(self, name: str, excesses: Sequence[Polynomial]) -> Polynomial:
        """Add an auxiliary variable that is at least 0 and each excess. With a positive cost, it is the greatest."""
        violation = self._add_column(name, 0, max(map(self._largest_size, excesses), default=0), integer=False)
        self._excesses.append(list(map(_quadratic, excesses)))
        for excess in excesses:
            self.add_row(name, excess - violation, upper=0)
        return violation

    def _add_column(self, name: str, lower: float, upper: float, *, integer: bool) -> Polynomial:
        if not (lower < NO_BOUND and upper > -NO_BOUND):
            raise InputError(f"the variable {name} has the bounds {lower} and {upper}, which no value meets")
        limits.check_nonzeros(len(self._names) + 1, f"the number of variables reaches {len(self._names) + 1:,}")
        self._names.append(name)
        self._lb.append(float(lower) if lower > -NO_BOUND else -math.inf)
        self._ub.append(float(upper) if upper < NO_BOUND else math.inf)
        self._integer.append(bool(integer))
        return Polynomial({(len(self._names) - 1,): ONE})

    def add_row(self, name: str, function: Polynomial, lower: float = -math.inf, upper: float = math.inf) -> None:
        """Require lower <= function <= upper. The constant moves to the sides."""
        if lower == -math.inf and upper == math.inf:
            return
        body = Polynomial({**function.terms, (): ZERO})
        left = None if lower == -math.inf else fraction(lower) - function.constant
        right = None if upper == math.inf else fraction(upper) - function.constant
        values = [*body.terms.values(), left or ZERO, right or ZERO]
        _check_sizes(values)
        factor = _row_factor(values)
        left, right = (None if side is None else factor * side for side in (left, right))
        self._row_names.append(name)
        self._rows.append((_quadratic(body.times(factor)), (left, right)))

    def add_cone(self, name: str, entries: Sequence[Polynomial], first: Polynomial, second: Polynomial) -> None:
        """Require the sum of the entries' squares to be at most first * second, where neither factor is negative."""
        self.add_row(name, inner_product(entries, entries) - first * second, upper=0)
        for factor in (first,) if first is second else (first, second):
            self.add_row(f"sign in {name}", factor, lower=0)

    def _largest_size(self, function: Polynomial) -> float:
        """Return a power of two above abs(function) within the variables' bounds, or infinity."""
        reach = [max(abs(lower), abs(upper)) for lower, upper in zip(self._lb, self._ub, strict=True)]
        size = sum(abs(nearest(a)) * math.prod(reach[j] for j in monomial) for monomial, a in function.terms.items())
        # The factor 2 covers the rounding of that sum.
        return math.ldexp(2.0, math.frexp(size)[1]) if math.isfinite(size) else math.inf

    def model(self) -> Model:
        if not self._names:
            # A program needs a variable, even if its objective is a constant.
            self.add_violation("zero", [])
        n = len(self._names)
        with reading("the objective"):
            _check_sizes(list(self.objective.terms.values()))
        objective = _quadratic(self.objective)
        rows = [function for function, _ in self._rows]
        row_lower, row_upper = float_bounds([sides for _, sides in self._rows])
        data = ProgramData(
            Q=storage.stored(float_parts(objective, n)[0]),
            c=float_rows([objective.c], n).toarray()[0],
            constant=nearest(objective.constant),
            maximise=self.maximise,
            A=float_rows([row.c for row in rows], n),
            row_lower=row_lower,
            row_upper=row_upper,
            lb=np.array(self._lb),
            ub=np.array(self._ub),
            integer=np.array(self._integer),
            names=distinct_names(self._names),
            row_names=distinct_names(self._row_names),
            products={i: float_parts(row, n)[0] for i, row in enumerate(rows) if row.Q},
            ordered_sets=tuple(self.ordered_sets),
        )
        unrounded = Unrounded(
            None if _fits_floats(objective) else -objective if self.maximise else objective,
            [None if _fits_floats(row, sides) else (row, sides) for row, sides in self._rows if row.Q],
        )
        are_distinct = len(set(self.labels)) == len(self.labels)
        labels = self.labels if are_distinct else data.names[: len(self.labels)]
        return lifted_model(Converted(data, unrounded, list(labels), self._spins, self._excesses))


def _quadratic(function: Polynomial) -> Quadratic:
    """Return the function as x'Qx + c'x + constant, with a symmetric Q."""
    Q: dict[int, dict[int, fmpq]] = {}
    c = {}
    for monomial in sorted(function.terms):
        value = function.terms[monomial]
        if len(monomial) == 1:
            c[monomial[0]] = value
        elif monomial:
            i, j = monomial
            entry = value if i == j else value / 2
            Q.setdefault(i, {})[j] = entry
            Q.setdefault(j, {})[i] = entry
    return Quadratic(Q, c, function.constant)


def _fits_floats(function: Quadratic, sides: Sequence[fmpq | None] = ()) -> bool:
    """Return whether the nearest floats stand for exactly these coefficients and sides."""
    products = (value for row in function.Q.values() for value in row.values())
    values = chain([function.constant], function.c.values(), products, filter(None, sides))
    return all(intended(nearest(value)) == value for value in values)


def _check_sizes(values: list[fmpq]) -> None:
    if max(map(abs, values), default=ZERO) > int(LARGEST_ENTRY):
        raise InputError(f"once it is expanded, it has a coefficient past {LARGEST_ENTRY:g}")


def _row_factor(values: list[fmpq]) -> fmpq:
    """Return the least whole number whose multiples of the values are decimals, if it is small, and otherwise 1."""
    denominator = math.lcm(*{int(value.q) for value in values})
    factor = denominator // math.gcd(denominator, 10 ** denominator.bit_length())
    return fmpq(factor) if factor <= LARGEST_ROW_FACTOR else ONE
