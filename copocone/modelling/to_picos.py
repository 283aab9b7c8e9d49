"""A program over the ordinary cones as a new PICOS problem, with copies of the constraints that only PICOS knows."""

from __future__ import annotations

from typing import Any

import numpy as np
import picos
from picos.modeling.strategy import Strategy
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.modelling.from_picos import Reading, free_copy
from copocone.modelling.membership import constant, fresh_variable
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, ConeProgram, order_of

# A copied constraint must hold to this, at the solver's point.
SLACK = 1e-6


class Stated:
    """`parts` holds each variable with its columns, and `ties` each constraint with its rows."""

    def __init__(self, program: ConeProgram, integer: np.ndarray, reading: Reading) -> None:
        self.program, self.problem = program, picos.Problem(copyOptions=reading.problem.options)
        self.parts = [(fresh_variable("x", int((~integer).sum()) or 1), np.flatnonzero(~integer))]
        if integer.any():
            self.parts.append((picos.IntegerVariable("copocone_integers", int(integer.sum())), np.flatnonzero(integer)))
        self.problem.set_objective("min", self._affine(sparse.csr_array(program.c[None]), np.zeros(1)))
        self.ties: list[tuple[Any, np.ndarray]] = []
        for kind in (ZERO, LINEAR):
            if len(rows := np.flatnonzero(program.kinds == kind)):
                side = self._affine(program.A[rows], program.b[rows])
                self._tie(side == 0 if kind == ZERO else side >= 0, rows)
        for rows in (rows for block in program.blocks(LORENTZ) for rows in block):
            side = self._affine(program.A[rows], program.b[rows])
            self._tie(picos.constraints.SOCConstraint(side[1:], side[0]), rows)
        for rows in (rows for block in program.blocks(SEMIDEFINITE) for rows in block):
            shape = triangle(order_of(len(rows)))
            side = self._affine(shape.unpacking @ program.A[rows], shape.unpacking @ program.b[rows])
            self._tie(side.reshaped((shape.order, shape.order)) >> 0 if shape.order > 1 else side >= 0, rows)
        copies = {v: self._copy(v, reading) for constraint in reading.unread for v in constraint.variables}
        self.copied = [
            self.problem.add_constraint(constraint.replace_mutables(copies)) for constraint in reading.unread
        ]

    def _affine(self, A: sparse.csr_array, b: np.ndarray) -> Any:
        terms = [constant(A[:, columns]) * variable for variable, columns in self.parts if len(columns)]
        return sum(terms, constant(b))

    def _tie(self, constraint: Any, rows: np.ndarray) -> None:
        self.ties.append((self.problem.add_constraint(constraint), rows))

    def _copy(self, variable: Any, reading: Reading) -> Any:
        """A variable that equals one of the user's."""
        copy, columns = free_copy(variable), reading.offsets[variable] + np.arange(variable.dim)
        A = sparse.diags_array(reading.packing, shape=(len(reading.packing), len(self.program.c))).tocsr()[columns]
        identity = constant(sparse.eye_array(variable.dim)).value_as_matrix
        coordinates = picos.expressions.AffineExpression(copy.name, variable.dim, {copy: identity})
        self.problem.add_constraint(coordinates == self._affine(A, np.zeros(variable.dim)))
        return copy

    def capable_solver(self) -> str:
        """The installed solver that PICOS would pick."""
        return str(Strategy.from_problem(self.problem, solver=None).solver.name)

    def point(self, solution: picos.Solution) -> np.ndarray | None:
        x = np.zeros(len(self.program.c))
        for variable, columns in self.parts:
            if (value := solution.primals.get(variable)) is not None:
                x[columns] = np.ravel(value)[: len(columns)]
            elif len(columns) and variable.name in self.problem.variables:
                return None
        if self.copied:
            solution.apply(primals=True, duals=False, toProblem=self.problem)
        with np.errstate(all="ignore"):
            return x if all(np.min(np.array(constraint.slack)) >= -SLACK for constraint in self.copied) else None

    def multipliers(self, solution: picos.Solution) -> np.ndarray | None:
        y = np.zeros(len(self.program.b))
        for constraint, rows in self.ties:
            if (dual := solution.duals.get(constraint)) is None:
                return None
            values, kind = (
                np.array(picos.expressions.data.load_data(dual, sparse=False)[0]),
                self.program.kinds[rows[0]],
            )
            y[rows] = triangle(order_of(len(rows))).pack(values) if kind == SEMIDEFINITE else values.ravel()
        return y
