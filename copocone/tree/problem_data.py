"""A program as the tree sees it: plain arrays over (1, x), which travel to a worker."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from copocone.standard.quadratic_program import QuadraticProgram


class Terms(NamedTuple):
    """Row r is the sum of values[e] * z[first[e]] * z[second[e]] over its entries, with first <= second, z_0 = 1."""

    starts: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def entry_rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lower)), np.diff(self.starts))

    def combined(self, weights: np.ndarray, order: int) -> np.ndarray:
        """A weighted sum of the rows, as a symmetric matrix."""
        entries = weights[self.entry_rows] * self.values
        half = np.bincount(self.first * order + self.second, entries, minlength=order**2).reshape(order, order)
        return (half + half.T) / 2

    def active_sides(self, multipliers: np.ndarray) -> np.ndarray:
        """The end of each row on which its multiplier leans."""
        return np.where(multipliers > 0, self.lower, np.where(multipliers < 0, self.upper, 0.0))


@dataclass(frozen=True, eq=False)
class ProblemData:
    """Minimise z'Fz over z = (1, x). An entry of F may be off by `noise`.

    `products` holds a row for each pair, and then each quadratic row. `curves` holds the quadratic rows and the
    objective. `concave` marks the variables that some optimum has at an end, and `choices` lists the rows in which
    exactly one binary is 1.
    """

    F: np.ndarray
    objective_error: float
    A: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    pairs: np.ndarray
    products: Terms
    quadratic_rows: Terms
    concave: np.ndarray
    partition_rows: np.ndarray

    @property
    def n(self) -> int:
        return len(self.lb)

    @property
    def order(self) -> int:
        """The most that a node's relaxation can have: the constant, the free variables, and the rows' slacks."""
        return 1 + int((self.lb < self.ub).sum() + (self.row_lower < self.row_upper).sum())

    @property
    def objective_limit(self) -> float:
        """A value that the objective stays well below on the whole box. A case bounded by it is empty."""
        magnitudes = np.append(1, np.maximum(np.abs(self.lb), np.abs(self.ub)))
        return 1.01 * float(magnitudes @ (np.abs(self.F) + self.objective_error) @ magnitudes) or 1.0


def problem_data(program: QuadraticProgram, objective_error: float) -> ProblemData:
    F = program.sign * np.block([[program.constant, program.c / 2], [program.c[:, None] / 2, program.Q]])
    A, pairs = program.A.copy(), program.pairs.astype(np.int64)
    A.eliminate_zeros()
    quadratic_rows = [(row.matrix, row.lower, row.upper) for row in program.quadratic_rows]
    row_terms, zeros = _terms(quadratic_rows), np.zeros(len(pairs))
    products = Terms(
        np.append(np.arange(len(pairs)), len(pairs) + row_terms.starts),
        np.append(pairs.min(axis=1, initial=program.n) + 1, row_terms.first),
        np.append(pairs.max(axis=1, initial=0) + 1, row_terms.second),
        np.append(zeros + 1, row_terms.values),
        np.append(zeros, row_terms.lower),
        np.append(zeros, row_terms.upper),
    )
    held = np.isin(np.arange(program.n), np.concatenate([program.A.indices, products.first - 1, products.second - 1]))
    binary = program.integer & (program.lb >= 0) & (program.ub <= 1)
    ones = sparse.csr_array((1.0 * (A.data == 1) * binary[A.indices], A.indices, A.indptr), A.shape).sum(axis=1)
    chooses = (ones == np.diff(A.indptr)) & (program.row_lower == 1) & (program.row_upper == 1)
    return ProblemData(
        F=F,
        objective_error=objective_error,
        A=A,
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        lb=program.lb + 0.0,
        ub=program.ub + 0.0,
        integer=program.integer,
        pairs=pairs,
        products=products,
        quadratic_rows=_terms([*quadratic_rows, (sparse.csr_array(F), -np.inf, np.inf)] if quadratic_rows else []),
        concave=~held & (F.diagonal()[1:] <= -objective_error),
        partition_rows=np.flatnonzero(chooses),
    )


def _terms(rows: list[tuple[sparse.csr_array, float, float]]) -> Terms:
    parts = [sparse.triu(matrix, format="coo") for matrix, _, _ in rows]
    none = np.zeros(0, dtype=np.int64)
    first, second = np.concatenate([none, *(p.row for p in parts)]), np.concatenate([none, *(p.col for p in parts)])
    values = np.concatenate([none, *(p.data for p in parts)]) * np.where(first == second, 1.0, 2.0)
    lower, upper = (np.array([row[side] for row in rows], dtype=float) for side in (1, 2))
    return Terms(np.cumsum([0, *(p.nnz for p in parts)]), first, second, values, lower, upper)
