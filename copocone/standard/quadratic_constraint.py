"""A quadratic constraint, and the values and gradients of all the rows of a program."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from copocone.exact.box import Vector
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import exactly, intended, looks_rounded

_ONE = np.ones(1)

#: The rows, the columns and the values of a symmetric matrix on and above its diagonal.
Triangle = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class QuadraticConstraint:
    """lower <= x'Px + q'x <= upper, with P symmetric and q one row. Their memory follows their nonzeros.

    Computed data is the floats nearest to `unrounded`.
    """

    P: sparse.coo_array
    q: sparse.csr_array
    lower: float
    upper: float
    unrounded: QuadraticRow | None = None

    @staticmethod
    def of(P: Any, q: np.ndarray, lower: float, upper: float) -> QuadraticConstraint:
        """Return the constraint of a matrix in any form and a dense vector."""
        return QuadraticConstraint(sparse.csr_array(P).tocoo(), sparse.csr_array(q[None]), lower, upper)

    @property
    def triangle(self) -> Triangle:
        """The function as a form in (1, x)."""
        P = self.P
        upper = P.row <= P.col
        first = np.append(np.zeros(self.q.nnz, dtype=np.int64), 1 + P.row[upper])
        return first, 1 + np.append(self.q.indices, P.col[upper]), np.append(self.q.data / 2, P.data[upper])

    @cached_property
    def exact(self) -> QuadraticRow:
        """The constraint in fractions."""
        if self.unrounded is not None:
            return self.unrounded
        entries = self.P
        values = exactly(entries.data, intended)
        Q: dict[int, Vector] = {}
        for i, j, value in zip(entries.row.tolist(), entries.col.tolist(), values, strict=True):
            if value:
                Q.setdefault(i, {})[j] = value
        lower, upper = (intended(side) if np.isfinite(side) else None for side in (self.lower, self.upper))
        c = {j: intended(a) for j, a in zip(self.q.indices.tolist(), self.q.data.tolist(), strict=True) if a}
        return Quadratic(Q, c), (lower, upper)

    @cached_property
    def rounded(self) -> bool:
        """Whether the data looks computed. The row may then be meant only up to its rounding."""
        data = np.concatenate([self.P.data, self.q.data, [self.lower, self.upper]])
        return bool(looks_rounded(data[np.isfinite(data)]).any())

    def in_units(self, units: np.ndarray) -> QuadraticConstraint:
        """Return the same constraint in the variables x / units."""
        P = self.P.copy()
        q = self.q.copy()
        P.data *= units[P.row] * units[P.col]
        q.data *= units[q.indices]
        return QuadraticConstraint(P, q, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class QuadraticMap:
    """m quadratic functions of n variables, as a list of terms.

    Term k adds coefficient[k] * x[first[k]] * x[second[k]] to the function row[k]. The index n stands for the number 1.
    """

    m: int
    n: int
    row: np.ndarray
    first: np.ndarray
    second: np.ndarray
    coefficient: np.ndarray

    @staticmethod
    def of(linear: sparse.sparray, forms: Mapping[int, sparse.coo_array]) -> QuadraticMap:
        """Return the map x -> linear @ x, with x'Px added to row k for each item (k, P) of `forms`."""
        m, n = linear.shape
        entries = sparse.coo_array(linear)
        parts = [(entries.row, entries.col, np.full(entries.nnz, n), entries.data)]
        for k, P in forms.items():
            i, j = P.coords
            upper = (i <= j) & (P.data != 0)
            parts.append((np.full(upper.sum(), k), i[upper], j[upper], np.where(i < j, 2 * P.data, P.data)[upper]))
        row, first, second, coefficient = map(np.concatenate, zip(*parts, strict=True))
        return QuadraticMap(m, n, row.astype(np.int64), first.astype(np.int64), second.astype(np.int64), coefficient)

    def _terms(self, x: np.ndarray) -> np.ndarray:
        z = np.concatenate((x, _ONE))
        return self.coefficient * z[self.first] * z[self.second]

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, terms, self.m).astype(float)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return each function's value at x."""
        return self._sums(self._terms(x))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the sum of the absolute values of each function's terms."""
        return self._sums(np.abs(self._terms(x)))

    def largest_term(self, x: np.ndarray) -> float:
        """Return the greatest absolute value of a term at x."""
        return float(np.abs(self._terms(x)).max(initial=0))

    def ranges(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each function's least and greatest value over a box, term by term and up to rounding."""
        bounds = np.append(lb, 1.0), np.append(ub, 1.0)
        with np.errstate(invalid="ignore", over="ignore"):
            corners = np.array([self.coefficient * a[self.first] * b[self.second] for a in bounds for b in bounds])
        corners[np.isnan(corners)] = 0
        return self._sums(corners.min(axis=0)), self._sums(corners.max(axis=0))

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian's flat places, and the place, the factor and the variable of each term's derivatives."""
        column = np.concatenate([self.first, self.second])
        other = np.concatenate([self.second, self.first])
        varies = column < self.n
        places, slots = np.unique((np.tile(self.row, 2) * self.n + column)[varies], return_inverse=True)
        return places, slots, np.tile(self.coefficient, 2)[varies], other[varies]

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the Jacobian's entries, row by row."""
        return np.divmod(self._derivatives[0], max(self.n, 1))

    def entries(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian's entries at x, in the order of `pattern`."""
        places, slots, factors, other = self._derivatives
        return np.bincount(slots, factors * np.concatenate((x, _ONE))[other], len(places)).astype(float)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian at x."""
        rows, columns = self.pattern
        return sparse.csr_array((self.entries(x), (rows, columns)), (self.m, self.n))

    def slopes(self, x: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the block of the Jacobian at x that two masks select, as a dense matrix."""
        i, j = self.pattern
        kept = rows[i] & columns[j]
        block = np.zeros((np.count_nonzero(rows), np.count_nonzero(columns)))
        block[np.cumsum(rows)[i[kept]] - 1, np.cumsum(columns)[j[kept]] - 1] = self.entries(x)[kept]
        return block

    def gradient_norms(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the length of each function's gradient, with its entries multiplied by the variables' `weights`."""
        rows, columns = self.pattern
        entries = self.entries(x) if weights is None else self.entries(x) * weights[columns]
        return np.sqrt(np.bincount(rows, entries**2, self.m))

    def restricted(self, x: np.ndarray, free: np.ndarray, units: np.ndarray) -> QuadraticMap:
        """Return the map in the `free` variables, divided by their `units`. The others keep their values in x."""
        n = int(np.count_nonzero(free))
        index = np.append(np.where(free, np.cumsum(free) - 1, n), n)
        factors = np.append(x, 1.0)
        factors[np.flatnonzero(free)] = units
        coefficient = self.coefficient * factors[self.first] * factors[self.second]
        kept = coefficient != 0
        return QuadraticMap(
            self.m, n, self.row[kept], index[self.first[kept]], index[self.second[kept]], coefficient[kept]
        )

    def scaled(self, factors: np.ndarray) -> QuadraticMap:
        """Return the map with each function multiplied by its factor, and without those whose factor is zero."""
        stays = factors != 0
        kept = stays[self.row]
        row = self.row[kept]
        coefficient = self.coefficient[kept] * factors[row]
        return QuadraticMap(
            int(stays.sum()), self.n, np.cumsum(stays)[row] - 1, self.first[kept], self.second[kept], coefficient
        )


@dataclass(frozen=True, eq=False)
class AllRows(QuadraticMap):
    """The linear rows and then the quadratic ones, as one smooth map with its sides."""

    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def stacked(
        A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, quadratic_rows: tuple[QuadraticConstraint, ...]
    ) -> AllRows:
        entries = A.tocoo()
        parts = [(entries.row, entries.col, entries.data)]
        for k, row in enumerate(quadratic_rows, A.shape[0]):
            parts.append((np.full(row.q.nnz, k), row.q.indices, row.q.data))
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        linear = sparse.coo_array((values, (i, j)), (A.shape[0] + len(quadratic_rows), A.shape[1]))
        terms = QuadraticMap.of(linear, {k: row.P for k, row in enumerate(quadratic_rows, A.shape[0])})
        return AllRows(
            **vars(terms),
            lower=np.append(lower, [row.lower for row in quadratic_rows]),
            upper=np.append(upper, [row.upper for row in quadratic_rows]),
        )

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Return each row's violation: positive above its upper side, and negative below its lower side."""
        activities = self.at(x)
        return activities - np.clip(activities, self.lower, self.upper)
