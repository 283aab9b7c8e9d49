"""An exact solution of sparse linear equations, next to an approximate one.

Only a basis of the unknowns moves. Column singletons are taken first, as in the LU factorisation of a simplex basis,
since they need no elimination and keep the fractions short. A QR factorisation with column pivoting chooses the rest.
Each unknown has a slack, which is how far it may move, and counts in that choice by its slack.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg, sparse

from copocone.errors import CertificateError
from copocone.exact.faces import product
from copocone.exact.rational import approximately, nearest

#: A sparse column, by the equations in which it occurs.
Column = dict[int, fmpq]

# A singleton is a pivot only if its slack is this many times what its equation may lack.
PIVOT_SAFETY = 100.0
# An unknown that a solution makes negative is fixed at 0. This many bases are tried.
MOST_BASES = 8
# The equations that no singleton solves are a dense system, of at most this many rows.
MOST_DENSE_ROWS = 1500


@dataclass(eq=False)
class Scalars:
    """Unknowns with explicit columns. Those that are `signed` must stay nonnegative."""

    columns: list[Column]
    values: np.ndarray
    slacks: np.ndarray
    signed: np.ndarray

    def column(self, j: int) -> Column:
        return self.columns[j]

    def total(self) -> Column:
        """Return the sum of the columns, each times its value."""
        return _combination(self.columns, self.values)

    def in_floats(self, height: int) -> sparse.csc_array:
        return _in_floats(self.columns, height)


class Weights(Scalars):
    """The weights w >= 0 of a matrix sum w_k d_k d_k'. `columns` are those of the entries of its upper triangle."""

    def __init__(self, columns: list[Column], points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(columns, values, approximately(values), np.ones(len(values), dtype=bool))
        self.points = points
        self._upper = np.triu_indices(points.shape[1])

    def matrix(self) -> np.ndarray:
        return product(self.points.T * self.values, self.points)

    def column(self, j: int) -> Column:
        rows, columns = self._upper
        return _combination(self.columns, self.points[j][rows] * self.points[j][columns])

    def total(self) -> Column:
        return _combination(self.columns, self.matrix()[self._upper])

    def in_floats(self, height: int) -> sparse.csc_array:
        points = sparse.csc_array(approximately(self.points))
        rows, columns = self._upper
        return sparse.csc_array(_in_floats(self.columns, height) @ points[:, rows].multiply(points[:, columns]).T)


def solve(groups: list[Scalars], right: np.ndarray) -> None:
    """Move the values until the columns, times their values, sum to `right`. Raises CertificateError if that fails."""
    unknowns = [(group, j) for group in groups for j in range(len(group.values))]
    M = sparse.hstack([group.in_floats(len(right)) for group in groups], format="csc")
    M.eliminate_zeros()
    for _ in range(MOST_BASES):
        residual = right.copy()
        for group in groups:
            _subtract(residual, group.total(), fmpq(1))
        if not residual.any():
            return
        steps = _steps(M, groups, unknowns, residual)
        moved = [(*unknowns[index], step) for index, step in steps.items()]
        negative = [(group, j) for group, j, step in moved if group.signed[j] and group.values[j] + step < 0]
        if not negative:
            for group, j, step in moved:
                group.values[j] += step
            return
        for group, j in negative:
            group.values[j] = fmpq(0)
            group.slacks[j] = 0
    raise CertificateError("no exact solution of the linear equations next to the solver's keeps its signs")


def _steps(
    M: sparse.csc_array, groups: list[Scalars], unknowns: list[tuple[Scalars, int]], residual: np.ndarray
) -> dict[int, fmpq]:
    """Return the step of each unknown of a basis, which together remove the residual."""
    slacks = np.concatenate([group.slacks for group in groups])
    values = np.concatenate([approximately(group.values) for group in groups])
    reach = sparse.csc_array(M.multiply(slacks))
    reach.eliminate_zeros()
    misses = np.abs(approximately(residual))
    sizes = abs(M) @ (np.abs(values) + slacks) + misses + np.finfo(float).tiny
    error = (misses / sizes).max()
    pivots = _singletons(reach, PIVOT_SAFETY * error * sizes)
    core = np.setdiff1d(np.arange(len(residual)), [row for row, _ in pivots])

    def column(index: int) -> Column:
        group, j = unknowns[index]
        return group.column(j)

    steps = {}
    if residual[core].any():
        core = core[(np.diff(sparse.csr_array(reach).indptr)[core] > 0) | (residual[core] != 0)]
        basis = {index: column(index) for index in _best_columns(sparse.csr_array(reach)[core])}
        steps = _eliminated(basis, core.tolist(), residual)
        for index, step in steps.items():
            _subtract(residual, basis[index], step)
    for row, index in reversed(pivots):
        if residual[row]:
            entries = column(index)
            steps[index] = residual[row] / entries[row] if entries.get(row) else fmpq(0)
            _subtract(residual, entries, steps[index])
    if residual.any():
        raise CertificateError("the linear equations have no exact solution next to the solver's")
    return steps


def _singletons(reach: sparse.csc_array, needed: np.ndarray) -> list[tuple[int, int]]:
    """Return pivots (row, column), each of whose columns has no other entry outside the rows of earlier pivots."""
    by_rows = sparse.csr_array(reach)
    counts = np.diff(reach.indptr)
    is_open = np.ones(reach.shape[0], dtype=bool)
    queue = deque(np.flatnonzero(counts == 1).tolist())
    pivots = []
    while queue:
        column = queue.popleft()
        if counts[column] != 1:
            continue
        span = slice(reach.indptr[column], reach.indptr[column + 1])
        place = is_open[reach.indices[span]].argmax()
        row = int(reach.indices[span][place])
        if abs(reach.data[span][place]) < needed[row]:
            continue
        pivots.append((row, column))
        is_open[row] = False
        others = by_rows.indices[by_rows.indptr[row] : by_rows.indptr[row + 1]]
        counts[others] -= 1
        queue.extend(others[counts[others] == 1].tolist())
    return pivots


def _best_columns(reach: sparse.csr_array) -> list[int]:
    """Return as many columns as there are rows, those that reach farthest in new directions first."""
    if reach.shape[0] > MOST_DENSE_ROWS:
        raise CertificateError(f"{reach.shape[0]} coupled equations are too many to solve in fractions")
    used = np.unique(reach.indices)
    if not len(used):
        return []
    dense = reach[:, used].toarray()
    dense /= np.abs(dense).max(axis=1, keepdims=True) + np.finfo(float).tiny
    return used[linalg.qr(dense, mode="r", pivoting=True)[1][: len(dense)]].tolist()


def _eliminated(basis: dict[int, Column], rows: list[int], residual: np.ndarray) -> dict[int, fmpq]:
    """Return steps that remove the residual from these rows, if any do. Later columns move only if they must."""
    # Elimination clears the denominators of each row, so those of the residual are taken out first.
    denominator = math.lcm(*(int(value.q) for value in residual[rows]))
    zero = fmpq(0)
    entries = [[*(column.get(row, zero) for column in basis.values()), residual[row] * denominator] for row in rows]
    reduced, rank = fmpq_mat(entries).rref()
    indices = list(basis)
    steps = {}
    place = 0
    for row in range(rank):
        while reduced[row, place] == 0:
            place += 1
        if place < len(indices):
            steps[indices[place]] = reduced[row, len(indices)] / denominator
    return steps


def _combination(columns: list[Column], factors: np.ndarray) -> Column:
    total: Column = {}
    for j in np.flatnonzero(factors):
        factor = factors[j]
        for row, value in columns[j].items():
            total[row] = total.get(row, 0) + factor * value
    return total


def _subtract(vector: np.ndarray, column: Column, factor: fmpq) -> None:
    for row, value in column.items():
        vector[row] -= factor * value


def _in_floats(columns: list[Column], height: int) -> sparse.csc_array:
    values = np.array([nearest(value) for column in columns for value in column.values()], dtype=float)
    rows = np.array([row for column in columns for row in column], dtype=int)
    return sparse.csc_array((values, rows, np.cumsum([0, *map(len, columns)])), (height, len(columns)))
