"""The problem data that all nodes share: the quadratic program, and the arrays that the tree derives from it.

The arrays are written over z = (1, x), so that a quadratic function is a sum of products z_i z_j.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from copocone.exact.deduction import Deduction
from copocone.exact.rational import binary
from copocone.standard.quadratic_constraint import Triangle
from copocone.standard.quadratic_program import QuadraticProgram

# The objective limit exceeds the bound on the objective's terms by this factor, which covers all rounding.
OBJECTIVE_LIMIT_FACTOR = 1.01


class Terms(NamedTuple):
    """Quadratic rows lower <= f(z) <= upper, stored by rows.

    Row r is the sum of values[e] * z[first[e]] * z[second[e]] for starts[r] <= e < starts[r + 1], with first <= second.
    """

    starts: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def entry_rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.lower)), np.diff(self.starts))

    def combined(self, weights: np.ndarray, order: int) -> np.ndarray:
        """Return the weighted sum of the rows, as a symmetric matrix."""
        entries = weights[self.entry_rows] * self.values
        triangle = np.bincount(self.first * order + self.second, entries, minlength=order**2).reshape(order, order)
        return (triangle + triangle.T) / 2

    def active_sides(self, multipliers: np.ndarray) -> np.ndarray:
        """Return each row's left-hand side if its multiplier is positive, and its right-hand side if negative."""
        return np.where(multipliers > 0, self.lower, np.where(multipliers < 0, self.upper, 0.0))


@dataclass(frozen=True, eq=False)
class ProblemData:
    """Minimise z'Fz over the feasible points of `program`."""

    program: QuadraticProgram
    #: A bound on the error of each entry of F.
    objective_error: float
    #: The rows that the relaxation takes: one for each complementarity pair, and then the quadratic rows.
    products: Terms
    #: The rows that propagation takes: the quadratic rows, and then the objective.
    quadratic_rows: Terms
    #: Marks the variables that are in no constraint and in which the objective is concave. They branch to their bounds.
    concave: np.ndarray
    #: The set partitioning rows, in which exactly one binary is 1.
    partition_rows: np.ndarray
    #: The program in fractions, if a variable has no bound.
    exact: Deduction | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Return what is sent to a worker: the fields, without fractions or anything else that has been cached."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        rows = tuple(replace(row) for row in self.program.quadratic_rows)
        state["program"] = replace(self.program, quadratic_rows=rows, exact_objective=None)
        return state

    @cached_property
    def F(self) -> np.ndarray:
        """The objective to minimise, as a symmetric matrix."""
        return _objective_matrix(self.program).toarray()

    @cached_property
    def objective(self) -> Terms:
        """The objective to minimise, as one row."""
        rows = self.quadratic_rows
        span = slice(rows.starts[-2], None)
        starts = rows.starts[-2:] - rows.starts[-2]
        return Terms(starts, rows.first[span], rows.second[span], rows.values[span], rows.lower[-1:], rows.upper[-1:])

    @cached_property
    def linear_rows(self) -> Terms:
        """The linear rows, as products with z_0."""
        program = self.program
        columns = 1 + program.A.indices.astype(np.int64)
        sides = program.row_lower + 0.0, program.row_upper + 0.0
        return Terms(program.A.indptr.astype(np.int64), 0 * columns, columns, program.A.data + 0.0, *sides)

    @cached_property
    def is_in_product(self) -> np.ndarray:
        """Marks the variables that are in some product."""
        ends = [end[rows.first > 0] for rows in (self.products, self.objective) for end in (rows.first, rows.second)]
        return np.bincount(np.concatenate(ends) - 1, minlength=self.program.n) > 0

    @cached_property
    def propagates_quadratics(self) -> bool:
        """Whether to propagate `quadratic_rows`. A quadratic objective alone gains too little on a finite box."""
        program = self.program
        is_unbounded = bool(np.isinf(program.ub - program.lb).any())
        return bool(program.quadratic_rows) or is_unbounded or not self.objective.first.any()

    def on_box(self, lb: np.ndarray, ub: np.ndarray) -> ProblemData:
        """Return the data of the program with tighter bounds."""
        return replace(self, program=replace(self.program, lb=lb, ub=ub))

    def exact_on(self, lb: np.ndarray, ub: np.ndarray) -> Deduction | None:
        """Return the program in fractions on a node's box, as the verifier has it there."""
        if self.exact is None:
            return None
        state = self.exact.case(0, (None, None))
        for j in np.flatnonzero(lb > self.program.lb).tolist():
            state.confine(j, (binary(lb[j]), None))
        for j in np.flatnonzero(ub < self.program.ub).tolist():
            state.confine(j, (None, binary(ub[j])))
        return state

    @property
    def order(self) -> int:
        """The largest order of a node's relaxation: the constant, the unfixed variables, and the rows' slacks."""
        program = self.program
        return 1 + int((program.lb < program.ub).sum() + (program.row_lower < program.row_upper).sum())

    @property
    def objective_limit(self) -> float:
        """A value above the objective on the whole box. A node whose dual bound reaches it is infeasible."""
        magnitudes = np.append(1, np.maximum(np.abs(self.program.lb), np.abs(self.program.ub)))
        objective = self.objective
        with np.errstate(invalid="ignore", over="ignore"):
            largest = float(np.abs(objective.values) @ (magnitudes[objective.first] * magnitudes[objective.second]))
            largest += self.objective_error and self.objective_error * magnitudes.sum() ** 2
        return (OBJECTIVE_LIMIT_FACTOR * largest or 1.0) if largest < np.inf else np.inf


def problem_data(program: QuadraticProgram, objective_error: float, exact: Deduction | None = None) -> ProblemData:
    """Return the tree's data for a program whose objective's entries may each be off by `objective_error`."""
    # Propagation divides by the stored entries of A, and the compiled loops are built for these types.
    A = program.A.copy()
    A.eliminate_zeros()
    program = replace(program, A=A, lb=program.lb + 0.0, ub=program.ub + 0.0, pairs=program.pairs.astype(np.int64))

    F = _objective_matrix(program)
    rows = [(row.triangle, row.lower, row.upper) for row in program.quadratic_rows]
    products = _pairs_and_rows(program, _terms(rows))
    upper = sparse.triu(F, format="coo")
    rows.append(((upper.row, upper.col, upper.data), -np.inf, np.inf))
    constrained = np.isin(np.arange(program.n), np.concatenate([A.indices, products.first - 1, products.second - 1]))
    return ProblemData(
        program=program,
        objective_error=objective_error,
        products=products,
        quadratic_rows=_terms(rows),
        concave=~constrained & (F.diagonal()[1:] <= -objective_error),
        partition_rows=_partition_rows(program),
        exact=exact if np.isinf(program.ub - program.lb).any() else None,
    )


def _objective_matrix(program: QuadraticProgram) -> sparse.csr_array:
    half = sparse.csr_array(program.c[None] / 2)
    constant = sparse.csr_array([[program.constant]], dtype=float)
    return program.sign * sparse.block_array([[constant, half], [half.T, sparse.csr_array(program.Q)]], format="csr")


def _pairs_and_rows(program: QuadraticProgram, rows: Terms) -> Terms:
    """Return a row x_i x_j = 0 for each complementarity pair, followed by `rows`."""
    pairs = program.pairs
    count = len(pairs)
    return Terms(
        starts=np.append(np.arange(count), count + rows.starts),
        first=np.append(pairs.min(axis=1, initial=program.n) + 1, rows.first),
        second=np.append(pairs.max(axis=1, initial=0) + 1, rows.second),
        values=np.append(np.ones(count), rows.values),
        lower=np.append(np.zeros(count), rows.lower),
        upper=np.append(np.zeros(count), rows.upper),
    )


def _partition_rows(program: QuadraticProgram) -> np.ndarray:
    """Return the indices of the rows which say that a sum of binaries is 1."""
    A = program.A
    binary = program.integer & (program.lb >= 0) & (program.ub <= 1)
    is_unit_binary = (A.data == 1) & binary[A.indices]
    counts = sparse.csr_array((is_unit_binary.astype(float), A.indices, A.indptr), A.shape).sum(axis=1)
    sums_binaries = counts == np.diff(A.indptr)
    equals_one = (program.row_lower == 1) & (program.row_upper == 1)
    return np.flatnonzero(sums_binaries & equals_one)


def _terms(rows: list[tuple[Triangle, float, float]]) -> Terms:
    """Return the rows (symmetric matrix, left-hand side, right-hand side) as `Terms`."""
    triangles = [triangle for triangle, _, _ in rows]
    empty = np.zeros(0, dtype=np.int64)
    first, second, entries = (np.concatenate([empty, *(triangle[k] for triangle in triangles)]) for k in range(3))
    return Terms(
        starts=np.cumsum([0, *(len(values) for _, _, values in triangles)]),
        first=first,
        second=second,
        values=entries * np.where(first == second, 1.0, 2.0),
        lower=np.array([lower for _, lower, _ in rows], dtype=float),
        upper=np.array([upper for _, _, upper in rows], dtype=float),
    )
