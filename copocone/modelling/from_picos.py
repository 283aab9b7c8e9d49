"""A PICOS problem as arrays. It is read once, and neither it nor its variables are changed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
import picos
from picos.constraints import (
    AffineConstraint,
    ComplexAffineConstraint,
    ComplexLMIConstraint,
    ConicQuadraticConstraint,
    LMIConstraint,
    NonconvexQuadraticConstraint,
    RSOCConstraint,
    SOCConstraint,
)
from picos.expressions import AffineExpression, BaseVariable
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.contract.domain import Domain
from copocone.errors import InputError
from copocone.modelling.membership import object_to_asymmetry, square_expression
from copocone.runtime import arguments
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, Segment
from copocone.standard.general.general_form import ROTATED, ConeConstraint, GeneralForm
from copocone.standard.unmixing import unburied

READABLE = (AffineConstraint, LMIConstraint, SOCConstraint, RSOCConstraint)
# PICOS keeps the entries off the diagonal of such a variable times the square root of 2.
PACKED = (picos.SymmetricVariable, picos.SkewSymmetricVariable)


@dataclass(frozen=True, eq=False)
class Affine:
    """A real expression, flattened. Entry k adds values[k] times coordinate columns[k] of its variables to rows[k]."""

    variables: list[Any]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    constant: np.ndarray

    @staticmethod
    def of(expression: Any) -> Affine:
        variables = sorted(expression.variables, key=lambda variable: variable.id)
        offsets = dict(zip(variables, accumulate((variable.dim for variable in variables), initial=0), strict=False))
        linear, constant = expression.sparse_matrix_form(offsets, dense_b=True)
        rows, columns, values = (np.array(part).ravel() for part in (linear.I, linear.J, linear.V))
        constant = np.array(constant).ravel()
        affine = Affine(variables, rows.astype(np.int64), columns.astype(np.int64), values.real, constant.real)
        if not (np.abs(np.append(values, constant)) <= arguments.LARGEST_ENTRY).all():
            raise InputError(
                f"{expression.string} has an entry that is NaN, infinite or past {arguments.LARGEST_ENTRY:g}"
            )
        return affine

    def mapped(self, matrix: sparse.sparray) -> Affine:
        width = sum(variable.dim for variable in self.variables)
        linear = sparse.coo_array(
            matrix @ sparse.csr_array((self.values, (self.rows, self.columns)), (matrix.shape[1], width))
        )
        return Affine(self.variables, linear.row, linear.col, linear.data, matrix @ self.constant)


def matrix_of(expression: Any, *, symmetrise: bool) -> tuple[Affine, int]:
    """A real, square, symmetric affine expression, and its order."""
    expression = square_expression(expression)
    affine, n = Affine.of(expression), expression.shape[0]
    mirror = np.arange(n * n).reshape(n, n).T.ravel()
    keys = np.append(affine.rows, mirror[affine.rows]) + n * n * np.tile(affine.columns, 2)
    keys, places = np.unique(keys, return_inverse=True)
    values = np.bincount(places, np.tile(affine.values, 2)) / 2
    constant = (affine.constant + affine.constant[mirror]) / 2
    sizes = np.zeros(sum(variable.dim for variable in affine.variables))
    np.maximum.at(sizes, affine.columns, np.abs(affine.values))
    uneven = (
        np.abs(values[places[: len(affine.rows)]] - affine.values)
        > arguments.ROUNDING_ASYMMETRY * sizes[affine.columns]
    )
    if uneven.any() or np.abs(constant - affine.constant).max() > arguments.ROUNDING_ASYMMETRY * np.abs(constant).max():
        object_to_asymmetry(expression, symmetrise=symmetrise)
    return Affine(affine.variables, keys % (n * n), keys // (n * n), values, constant), n


@dataclass(frozen=True, eq=False)
class Added:
    """A constraint that the user has added."""

    matrix: Affine
    n: int
    copositive: bool
    domain: Domain | None


@dataclass(eq=False)
class Reading:
    """A PICOS problem read into `form`, a `GeneralForm` to minimise. The user's objective is `sign` times the form's.

    `unread` holds the constraints that only PICOS can take. With `converted`, PICOS has brought others to conic form,
    which rounds their data. PICOS's coordinates of the variables are `packing` times the form's variables z.
    """

    problem: picos.Problem
    added: Sequence[Added]
    offsets: dict[Any, int] = field(default_factory=dict)
    unread: list[Any] = field(default_factory=list)
    converted: bool = False
    #: If the form has variables of its own, the matrix that gives z from them.
    basis: np.ndarray | None = None

    def __post_init__(self) -> None:
        direction, function = self.problem.objective
        self.sign = -1 if direction == "max" else 1
        own = [*self.problem.variables.values(), *(v for added in self.added for v in added.matrix.variables)]
        self.variables = list(dict.fromkeys(own))
        for name, count in Counter(variable.name for variable in self.variables).most_common(1):
            if count > 1:
                raise InputError(f"{count} variables are named {name!r}, but each needs a name of its own")
        self.converted = any(isinstance(variable, picos.HermitianVariable) for variable in self.variables)
        objective, constraints = self._conic(direction, function, list(self.problem.constraints.values()))
        parts = [part for constraint in constraints for part in _parts(constraint)]
        self._semidefinite = [Affine.of(each.psd) for each in constraints if isinstance(each, LMIConstraint)]
        cost = Affine.of(picos.Constant(0) if objective is None else objective)
        hidden = [v for constraint in self.unread for v in constraint.variables]
        every = dict.fromkeys([*own, *cost.variables, *(v for _, part in parts for v in part.variables), *hidden])
        self.offsets = dict(zip(every, accumulate((variable.dim for variable in every), initial=0), strict=False))
        self.packing = np.concatenate([np.zeros(0), *map(_packing, every)])
        self.form = self._form(cost, [*(part for variable in every for part in _bounds(variable)), *parts])

    def _conic(self, direction: str, objective: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
        """An affine objective and constraints that can be read, with PICOS's help where it can give any."""
        odd = [constraint for constraint in constraints if type(constraint) not in READABLE]
        readable = [constraint for constraint in constraints if type(constraint) in READABLE]
        if objective is not None and not isinstance(objective, AffineExpression):
            level = picos.RealVariable("copocone_objective")
            try:
                epigraph = objective <= level if direction == "min" else objective >= level
            except (TypeError, ValueError, NotImplementedError) as error:
                raise InputError(f"the objective {objective.string} cannot be optimised: {error}") from None
            (readable if type(epigraph) in READABLE else odd).append(epigraph)
            objective = level
        for constraint in odd:
            pieces = [constraint]
            with suppress(Exception):
                alone = picos.Problem(assume_conic=self.problem.options.assume_conic)
                alone.add_constraint(constraint)
                pieces = [real for piece in alone.conic_form.constraints.values() for real in _real(piece)]
            if all(type(piece) in READABLE for piece in pieces):
                readable += pieces
                self.converted = True
            else:
                self.unread.append(constraint)
        return objective, readable

    def warn_of_added_signs(self) -> None:
        if (found := self.added_signs()) is not None:
            constraint, signs = found
            arguments.warn(f"PICOS reads {constraint} as a cone, so the bounds assume {signs}")

    def added_signs(self) -> tuple[Any, str] | None:
        """Return the first constraint x^2 <= yz that loses points as a cone, and the signs that the cone assumes.

        PICOS takes it for a cone, which has no points with y, z < 0. The variables' bounds may exclude those anyway.
        """
        stated = self.problem.constraints.values()
        products = [constraint for constraint in stated if isinstance(constraint, ConicQuadraticConstraint)]
        if not products or not self.problem.options.assume_conic:
            return None
        rows = [Affine.of(constraint.ge0) for constraint in stated if isinstance(constraint, AffineConstraint)]
        A, b = self._stacked([*rows, *(part for variable in self.offsets for _, part in _bounds(variable))])
        bounds = A[np.flatnonzero((np.diff(A.indptr) == 1) & (b <= 0))]
        nonnegative = bounds.indices[bounds.data > 0]
        for constraint in products:
            factors = constraint.greater.scalar_factors
            F, f = self._stacked([Affine.of(factor) for factor in factors])
            if (f < 0).any() or (F.data < 0).any() or not np.isin(F.indices, nonnegative).all():
                signs = " and ".join(dict.fromkeys(f"{factor.string} >= 0" for factor in factors))
                return constraint, signs
        return None

    def refuse_if_nonconvex(self) -> None:
        """Raise an error that points to `from_model`, if the problem has a nonconvex quadratic part."""
        for constraint in self.unread:
            if type(constraint) in (NonconvexQuadraticConstraint, ConicQuadraticConstraint):
                is_stated = any(constraint is each for each in self.problem.constraints.values())
                part = f"the constraint {constraint}" if is_stated else "the objective"
                limit = ", but with no copositive or completely positive constraint" if self.added else ""
                raise InputError(
                    f"{part} is quadratic and not convex, and no solver has taken it. "
                    f"copocone.from_model(problem) solves nonconvex quadratic problems{limit}"
                ) from None

    def _form(self, cost: Affine, parts: list[tuple[int, Affine]]) -> GeneralForm:
        segments: list[Segment] = []
        for kind, part in parts:
            if kind < 0 or (kind <= LINEAR and segments and segments[-1][0] == kind):
                segments[-1] = segments[-1][0], segments[-1][1] + len(part.constant)
            else:
                segments.append((kind, len(part.constant)))
        A, b = self._stacked([*(part for _, part in parts), *(added.matrix for added in self.added)])
        starts = accumulate((added.n**2 for added in self.added), initial=sum(length for _, length in segments))
        constraints = [
            ConeConstraint(start, a.n, a.copositive, a.domain) for a, start in zip(self.added, starts, strict=False)
        ]
        whole = [np.full(v.dim, isinstance(v, picos.IntegerVariable | picos.BinaryVariable)) for v in self.offsets]
        integer = np.concatenate([np.zeros(0, dtype=bool), *whole])
        c, constant = self._stacked([cost])
        return GeneralForm(
            self.sign * c.toarray()[0], self.sign * float(constant[0]), A, b, segments, constraints, integer
        )

    def _stacked(self, parts: list[Affine]) -> tuple[sparse.csr_array, np.ndarray]:
        rows, columns, start = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)], 0
        for part in parts:
            own = [np.arange(self.offsets[v], self.offsets[v] + v.dim) for v in part.variables]
            rows.append(start + part.rows)
            columns.append(np.concatenate([columns[0], *own])[part.columns])
            start += len(part.constant)
        places = np.concatenate(rows), np.concatenate(columns)
        values = np.concatenate([np.zeros(0), *(part.values for part in parts)])
        packed = self.packing[places[1]] != 1
        values[packed] = _tidied(values[packed] * self.packing[places[1][packed]])
        A = sparse.csr_array((values, places), (start, len(self.packing)))
        A.eliminate_zeros()
        return A, np.concatenate([np.zeros(0), *(part.constant for part in parts)])

    def semidefinite_rows(self) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
        """Yield A and b for the upper triangle of each semidefinite constraint, without the form's square root of 2."""
        for matrix in self._semidefinite:
            A, b = self._stacked([matrix])
            n = math.isqrt(len(b))
            i, j = np.triu_indices(n)
            yield (A[i * n + j] + A[j * n + i]) / 2, (b[i * n + j] + b[j * n + i]) / 2

    def unmixed(self) -> Reading | None:
        """Return the problem, converted to variables that make it sparse, if its own are badly mixed."""
        form = self.form
        if self.unread or form.integer.any() or (found := unburied(sparse.csr_array(form.A.T), form.c)) is None:
            return None
        columns, c, mixing = found
        reading = copy(self)
        reading.form = replace(form, A=sparse.csr_array(columns.T), c=c)
        reading.basis = mixing.T
        reading.converted = True
        return reading

    def values(self, z: np.ndarray) -> dict[str, Any]:
        """The user's variables at z, by name."""
        z = z if self.basis is None else self.basis @ z
        return {v.name: _value(v, (self.packing * z)[self.offsets[v] :][: v.dim]) for v in self.variables}


def _real(constraint: Any) -> list[Any]:
    if isinstance(constraint, ComplexAffineConstraint | ComplexLMIConstraint):
        return list(constraint.RealConversion.convert(constraint, None).constraints.values())
    return [constraint]


def free_copy(variable: BaseVariable) -> BaseVariable:
    """A variable with the same coordinates, but with no bounds and no integers."""
    whole = isinstance(variable, picos.IntegerVariable | picos.BinaryVariable)
    return (picos.RealVariable if whole else type(variable))(f"copocone_{variable.id}", variable.shape)


def _value(variable: BaseVariable, coordinates: np.ndarray) -> Any:
    if isinstance(variable, picos.RealVariable | picos.IntegerVariable | picos.BinaryVariable):
        shaped = coordinates.reshape(variable.shape, order="F").squeeze()
        return shaped.copy() if shaped.ndim else shaped[()]
    free = free_copy(variable)
    free.internal_value = coordinates
    return free.np


def _packing(variable: BaseVariable) -> np.ndarray:
    factors = np.ones(variable.dim)
    if isinstance(variable, PACKED):
        own = Affine.of(variable)
        factors[own.columns] = 1 / np.abs(own.values)
    return factors


def _tidied(values: np.ndarray) -> np.ndarray:
    """Take the traces of that square root off the numbers that were short."""
    distinct, places = np.unique(values, return_inverse=True)
    short = np.array([float(f"{value:.13g}") for value in distinct.tolist()])
    single = distinct.astype(np.float32).astype(float) if np.abs(distinct).max(initial=0) < 1e38 else short
    for candidate in (short, single):
        distinct = np.where(np.abs(candidate - distinct) <= 4 * np.spacing(np.abs(distinct)), candidate, distinct)
    return distinct[places]


def _bounds(variable: BaseVariable) -> list[tuple[int, Affine]]:
    bounds = variable.bound_dicts
    if isinstance(variable, picos.BinaryVariable):
        bounds = dict.fromkeys(range(variable.dim), 0.0), dict.fromkeys(range(variable.dim), 1.0)
    parts = []
    for sign, side in zip((1.0, -1.0), bounds, strict=True):
        if side:
            columns, values = np.array(list(side)), np.array(list(side.values()), dtype=float)
            packing = _packing(variable)[columns]
            values = np.where(packing == 1, values, _tidied(values / packing))
            parts.append((LINEAR, Affine([variable], np.arange(len(side)), columns, sign / packing, -sign * values)))
    return parts


def _parts(constraint: Any) -> list[tuple[int, Affine]]:
    """The expressions of a constraint, with their kind of cone. A negative kind continues the cone before it."""
    if isinstance(constraint, AffineConstraint):
        return [(ZERO if constraint.is_equality() else LINEAR, Affine.of(constraint.ge0))]
    if isinstance(constraint, LMIConstraint):
        return [(SEMIDEFINITE, Affine.of(constraint.psd).mapped(triangle(constraint.psd.shape[0]).unpacking.T))]
    if isinstance(constraint, SOCConstraint):
        return [(LORENTZ, Affine.of(constraint.ub)), (-1, Affine.of(constraint.ne))]
    return [(ROTATED, Affine.of(constraint.ub1)), (-1, Affine.of(constraint.ub2)), (-1, Affine.of(constraint.ne))]
