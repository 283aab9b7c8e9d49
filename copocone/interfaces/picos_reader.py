"""A PICOS problem as a quadratic program."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import picos
from picos import constraints, expressions

from copocone.errors import InputError
from copocone.interfaces.builder import Builder, entry_name, quoted, reading
from copocone.interfaces.polynomial import Monomial, Polynomial, combination, fraction, inner_product, total
from copocone.modelling.from_picos import PACKED, Affine, Reading
from copocone.runtime import arguments

# PICOS stores 2 x^2 as (sqrt(2) x)^2, and a symmetric variable with factors of sqrt(2). A coefficient within this
# relative distance of a decimal of so few digits is that decimal, with the traces of such roots.
ROOT_TRACE = 4e-15
SHORT_DIGITS = 11


class Reader:
    """Reads a problem with real variables. A symmetric variable has a scalar one for each entry of a triangle."""

    def __init__(self, problem: picos.Problem) -> None:
        self.builder = Builder()
        self._coordinates = {v: self._variable(v) for v in sorted(problem.variables.values(), key=lambda v: v.id)}
        for parameter in problem.parameters.values():
            raise InputError(f"the problem has the uncertain parameter {parameter.name}, but its data must be certain")
        direction, objective = problem.objective
        self.builder.maximise = direction == "max"
        if objective is not None:
            with reading("the objective"):
                self.builder.objective = self._scalar(objective)
        for k, constraint in enumerate(problem.constraints.values()):
            with reading(f"constraint {k}", constraint):
                self._constraint(getattr(constraint, "name", None) or f"constraint {k}", constraint)
        _warn_of_cones(problem)

    def _variable(self, variable: Any) -> list[Polynomial]:
        """Add the scalar variables, and return PICOS's own coordinates in terms of them."""
        if not isinstance(variable, expressions.AffineExpression):
            raise InputError(f"the variable {variable.name} is complex, but must be real")
        is_binary = isinstance(variable, picos.BinaryVariable)
        is_integer = is_binary or isinstance(variable, picos.IntegerVariable)
        lower, upper = variable.bound_dicts
        own = Affine.of(variable)
        # Each coordinate is named for the first entry of the matrix, by columns, that it sets.
        order = np.lexsort((own.rows, own.columns))
        firsts = order[np.unique(own.columns[order], return_index=True)[1]]
        coordinates = []
        for k, (place, weight) in enumerate(zip(own.rows[firsts].tolist(), own.values[firsts].tolist(), strict=True)):
            column, row = divmod(place, variable.shape[0])
            index = () if len(variable) == 1 else (place,) if 1 in variable.shape else (row, column)
            sides: tuple[float, ...] = (0, 1) if is_binary else (lower.get(k, -math.inf), upper.get(k, math.inf))
            if weight != 1:
                sides = tuple(_shortened(weight * side) for side in sides[:: 1 if weight > 0 else -1])
            entry = self.builder.add_variable(entry_name(variable.name, index), *sides, integer=is_integer)
            coordinates.append(entry.times(1 / fraction(weight)))
        return coordinates

    def _affine(self, expression: Any) -> list[Polynomial]:
        """Return the entries of an affine expression, by columns."""
        if not isinstance(expression, expressions.AffineExpression):
            raise InputError(f"the term {quoted(expression.string)} is not real and affine")
        affine = Affine.of(expression)
        coordinates = [x for variable in affine.variables for x in self._coordinates[variable]]
        parts = [[(fraction(value), Polynomial.number(1))] for value in affine.constant.tolist()]
        for i, j, value in zip(affine.rows.tolist(), affine.columns.tolist(), affine.values.tolist(), strict=True):
            parts[i].append((fraction(value), coordinates[j]))
        entries = list(map(combination, parts))
        is_packed = any(isinstance(variable, PACKED) for variable in affine.variables)
        return list(map(_without_traces, entries)) if is_packed else entries

    def _scalar(self, expression: Any) -> Polynomial:
        if isinstance(expression, expressions.AffineExpression):
            return self._affine(expression)[0]
        if isinstance(expression, expressions.SquaredNorm):
            # PICOS's own expansion is rounded, and may then be indefinite. So the argument is read, which is private.
            entries = self._affine(expression._x)
            square = inner_product(entries, entries)
            is_short = all(_is_short(_shortened(float(value))) for value in square.terms.values())
            return _without_traces(square) if is_short else square
        if isinstance(expression, expressions.QuadraticExpression):
            products = (self._product(x, y, matrix) for (x, y), matrix in expression._sparse_quads.items())
            return _without_traces(total(products) + self._scalar(expression.aff))
        if isinstance(expression, expressions.WeightedSum):
            weights = map(fraction, expression.weights.np2d.ravel().tolist())
            return combination(zip(weights, map(self._scalar, expression.expressions), strict=True))
        if (refined := expression.refined) is not expression:
            return self._scalar(refined)
        raise InputError(f"the term {quoted(expression.string)} is not quadratic")

    def _product(self, x: Any, y: Any, matrix: Any) -> Polynomial:
        left = self._coordinates[x]
        right = self._coordinates[y]
        entries = zip(matrix.I, matrix.J, matrix.V, strict=True)
        return combination((fraction(value), left[i] * right[j]) for i, j, value in entries)

    def _constraint(self, name: str, constraint: Any) -> None:
        builder = self.builder
        if isinstance(constraint, constraints.AffineConstraint):
            entries = self._affine(constraint.ge0)
            for k, entry in enumerate(entries):
                row = name if len(entries) == 1 else entry_name(name, (k,))
                builder.add_row(row, entry, 0, 0 if constraint.is_equality() else math.inf)
        elif isinstance(constraint, constraints.NonconvexQuadraticConstraint):
            builder.add_row(name, self._scalar(constraint.smaller) - self._scalar(constraint.greater), upper=0)
        elif isinstance(constraint, constraints.SquaredNormConstraint):
            builder.add_row(name, self._scalar(constraint.squaredNorm) - self._scalar(constraint.upperBound), upper=0)
        elif isinstance(constraint, constraints.SOCConstraint):
            bound = self._scalar(constraint.ub)
            builder.add_cone(name, self._affine(constraint.ne), bound, bound)
        elif isinstance(constraint, constraints.RSOCConstraint):
            first = self._scalar(constraint.ub1)
            builder.add_cone(name, self._affine(constraint.ne), first, self._scalar(constraint.ub2))
        elif isinstance(constraint, constraints.WeightedSumConstraint):
            excess = self._scalar(constraint.wsum) - self._scalar(constraint.rhs)
            builder.add_row(name, excess if constraint.relation == constraint.LE else -excess, upper=0)
        elif _is_linear_in_its_variables(constraint):
            for piece in constraint.AffineConversion.convert(constraint, None).constraints.values():
                self._constraint(name, piece)
        elif not isinstance(constraint, constraints.DummyConstraint):
            raise InputError(f"it is a {type(constraint).__name__}, which is not quadratic")


def _warn_of_cones(problem: picos.Problem) -> None:
    """Warn if PICOS would take a constraint x^2 <= yz for a cone, and so would solve another problem."""
    has_product = any(isinstance(each, constraints.ConicQuadraticConstraint) for each in problem.constraints.values())
    if has_product and (found := Reading(problem, []).added_signs()) is not None:
        constraint, signs = found
        arguments.warn(
            f"{constraint} is read as it is written, but PICOS's own solvers would also assume {signs}. "
            "Add that if you mean it, or else set the problem's option assume_conic to False."
        )


def _is_linear_in_its_variables(constraint: Any) -> bool:
    """Return whether PICOS turns the constraint into linear ones with no further variable."""
    if isinstance(constraint, constraints.SimplexConstraint):
        return not constraint.simplex.symmetrized
    return isinstance(constraint, constraints.AbsoluteValueConstraint)


def _is_short(value: float) -> bool:
    return float(f"{value:.{SHORT_DIGITS}g}") == value


def _shortened(value: float) -> float:
    short = float(f"{value:.{SHORT_DIGITS}g}")
    return short if abs(short - value) <= ROOT_TRACE * abs(value) and value % 1 else value


def _without_traces(function: Polynomial) -> Polynomial:
    terms: dict[Monomial, Any] = {key: fraction(_shortened(float(value))) for key, value in function.terms.items()}
    return Polynomial(terms)
