"""The linear relaxation of a quadratic program over a box.

The columns are the variables, and then one for each product x_i x_j that occurs. The rows are, in this order:

1. the linear rows, and the pairs and quadratic rows in those columns;
2. products of two slacks: McCormick's rows, and a linear row times a variable if all of its products have columns;
3. the cuts of a node: tangents to a square, or its secants between two integers.

The pattern of the first two never changes. Their values are linear in the bounds, so one sparse product fills them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from copocone.checks.qp.linear_bounds import LinearProgram
from copocone.exact.combination import Monomial, Term
from copocone.exact.rational import binary
from copocone.tree.problem_data import ProblemData, Terms

# A bound past this is not used in a row, since HiGHS could not scale it.
LARGEST_ANCHOR = 1e11
# Products of inequalities with bounds are left out if they would add more than this multiple of the other nonzeros.
MOST_INEQUALITY_PRODUCTS = 1.0


class Cuts(NamedTuple):
    """The rows (x_j - root) (x_j - other_root) >= 0. `squares` holds the number of each one's product x_j^2."""

    squares: np.ndarray
    roots: np.ndarray
    other_roots: np.ndarray

    def keeping(self, kept: np.ndarray) -> Cuts:
        return Cuts(self.squares[kept], self.roots[kept], self.other_roots[kept])

    def plus(self, other: Cuts) -> Cuts:
        return Cuts(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


NO_CUTS = Cuts(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))


def product_count(data: ProblemData) -> int:
    """Return the number of distinct products of two variables in the objective, the pairs and the quadratic rows."""
    return len(_product_keys(data))


def _product_keys(data: ProblemData) -> np.ndarray:
    width = data.program.n + 1
    keys = [(rows.first * width + rows.second)[rows.first > 0] for rows in (data.products, data.objective)]
    return np.unique(np.concatenate(keys))


class Linearisation:
    """Product p is x[first[p]] x[second[p]], and has the column n + p.

    A product row is (left) (right) >= 0, up to its sign, for two factors as `exact/combination.py` numbers them.
    """

    def __init__(self, data: ProblemData) -> None:
        program = data.program
        self.data = data
        self.n = n = program.n
        self._keys = _product_keys(data)
        self.first, self.second = (index - 1 for index in np.divmod(self._keys, n + 1))
        self.squares = np.flatnonzero(self.first == self.second)
        self.width = n + len(self._keys)

        objective = data.objective
        is_constant = objective.second == 0
        self._constant = float(objective.values[is_constant].sum())
        self.cost = np.bincount(self._columns(objective)[~is_constant], objective.values[~is_constant], self.width)
        # An entry of F that is 0 has no error, unless a product of other data has underflowed.
        self._cost_error = 2 * data.objective_error * np.append(1, self.cost != 0)
        rows = data.products
        #: The pairs and the quadratic rows, in the columns.
        self.quadratic_rows = sparse.csr_array(
            (rows.values, self._columns(rows), rows.starts), (len(rows.lower), self.width)
        )
        self.entry_rows = rows.entry_rows
        linear = sparse.hstack([program.A, sparse.csr_array((program.A.shape[0], len(self._keys)))])
        model = sparse.vstack([linear, self.quadratic_rows], format="csr")
        self.first_quadratic_row = program.A.shape[0]
        self.first_product_row = model.shape[0]
        self._model_lower = np.append(program.row_lower, rows.lower)
        self._model_upper = np.append(program.row_upper, rows.upper)

        self.left, self.right = self._factors(model.nnz)
        self.fixed_rows = self.first_product_row + len(self.left)
        self._signs = np.where((self.left + self.right) % 2, -1.0, 1.0)
        self._row_sides = np.column_stack([program.row_lower, program.row_upper]).ravel()
        self._pattern(model.tocoo())

    def _columns(self, rows: Terms) -> np.ndarray:
        keys = rows.first * (self.n + 1) + rows.second
        return np.where(rows.first == 0, rows.second - 1, self.n + np.searchsorted(self._keys, keys))

    def _product_columns(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.n + np.searchsorted(self._keys, (np.minimum(i, j) + 1) * (self.n + 1) + np.maximum(i, j) + 1)

    def _factors(self, model_nonzeros: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the two factors of each product row. An estimate of a product that nothing needs is left out."""
        row_left, row_right = self._row_products(model_nonzeros)
        entries = self.data.program.A[row_left // 2 - self.n].tocoo()
        in_row_product = np.zeros(self.width, dtype=bool)
        in_row_product[self._product_columns(entries.col, row_right[entries.row] // 2)] = True
        rows = self.quadratic_rows.tocoo()
        has_lower = np.isfinite(self.data.products.lower)[rows.row]
        has_upper = np.isfinite(self.data.products.upper)[rows.row]
        needs = []
        for sign in (1, -1):
            # A column that would gain by falling needs an estimate from below.
            in_rows = np.where(sign * rows.data > 0, has_upper, has_lower)
            needed = (sign * self.cost > 0) | (np.bincount(rows.col, in_rows, self.width) > 0) | in_row_product
            needs.append(needed[self.n :])
        below, above = needs
        #: The squares that tangents can help.
        self.convex_squares = self.squares[below[self.squares]]
        i, j = 2 * self.first, 2 * self.second
        second_above = above & (i != j)
        left = [i[below], i[below] + 1, i[above], i[second_above] + 1, row_left]
        right = [j[below], j[below] + 1, j[above] + 1, j[second_above], row_right]
        return np.concatenate(left), np.concatenate(right)

    def _row_products(self, model_nonzeros: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors of a linear row's side times a variable's bound, wherever each product has a column."""
        program = self.data.program
        n = self.n
        ends = (np.append(self.first, self.second), np.append(self.second, self.first))
        has_column = sparse.csr_array((np.ones(len(ends[0])), ends), (n, n)).astype(bool).astype(float)
        lengths = np.diff(program.A.indptr)
        counts = (program.A.astype(bool).astype(float) @ has_column).tocoo()
        is_whole = (counts.data == lengths[counts.row]) & (lengths[counts.row] > 1)
        rows, variables = counts.row[is_whole].astype(np.intp), counts.col[is_whole].astype(np.intp)
        is_equation = (program.row_lower == program.row_upper)[rows]
        left = [2 * (n + rows[is_equation])]
        right = [2 * variables[is_equation]]
        budget = MOST_INEQUALITY_PRODUCTS * (model_nonzeros + 12 * len(self.first))
        if 4 * lengths[rows[~is_equation]].sum() <= budget:
            for side, sides in enumerate((program.row_lower, program.row_upper)):
                chosen = ~is_equation & np.isfinite(sides[rows])
                left += [2 * (n + rows[chosen]) + side] * 2
                right += [2 * variables[chosen], 2 * variables[chosen] + 1]
        return np.concatenate(left), np.concatenate(right)

    def _pattern(self, model: sparse.coo_array) -> None:
        """Set the pattern of the fixed rows, and the map to their values from the anchors of all factors, and a 1.

        With the factors a'x - A and x_j - B, a row is sum of a_k (x_k x_j) - B a'x - A x_j + AB.
        """
        n = self.n
        quantities = sparse.vstack([sparse.eye_array(n), self.data.program.A], format="csr")
        forms = quantities[self.left // 2].tocoo()
        one = 2 * quantities.shape[0]
        variables = self.right // 2
        values = self._signs[forms.row] * forms.data
        own_rows = self.first_product_row + np.arange(len(self.left))
        parts = [
            (model.row, model.col, np.full(model.nnz, one), model.data),
            (
                own_rows[forms.row],
                self._product_columns(forms.col, variables[forms.row]),
                np.full(forms.nnz, one),
                values,
            ),
            (own_rows[forms.row], forms.col, self.right[forms.row], -values),
            (own_rows, variables, self.left, -self._signs),
        ]
        rows, columns, anchors, coefficients = (np.concatenate(part) for part in zip(*parts, strict=True))
        keys, entries = np.unique(rows.astype(np.int64) * self.width + columns, return_inverse=True)
        self._rows, self._entry_columns = np.divmod(keys, self.width)
        self._starts = np.searchsorted(self._rows, np.arange(self.fixed_rows + 1))
        self._fill = sparse.csr_array((coefficients, (entries, anchors)), (len(keys), one + 1))
        self._fill_sizes = sparse.csr_array((np.abs(coefficients), (entries, anchors)), (len(keys), one + 1))

    @property
    def nonzeros(self) -> int:
        return len(self._rows)

    def on_box(self, lb: np.ndarray, ub: np.ndarray, cuts: Cuts) -> LinearProgram:
        """Return the relaxation on a box. A product row whose bound is missing has no sides."""
        bounds = np.empty(2 * self.n)
        bounds[::2] = lb
        bounds[1::2] = ub
        bounds = np.concatenate([bounds, self._row_sides, [1.0]])
        is_usable = np.abs(bounds) <= LARGEST_ANCHOR
        anchors = np.where(is_usable, bounds, 0.0)
        is_zero = np.repeat(bounds[:-1:2] == bounds[1::2], 2) & is_usable[:-1]
        # A factor that is 0 may be multiplied by any other, and one with an infinite bound is the variable itself.
        is_exact = is_usable | np.isinf(bounds)
        left, right = self.left, self.right
        is_equation = (is_zero[left] & is_exact[right]) | (is_zero[right] & is_exact[left])
        sides = -self._signs * anchors[left] * anchors[right]
        # Of the rows that a fixed variable makes equal, only inequalities are stated, which HiGHS takes better.
        are_usable = is_usable[left] & is_usable[right]
        lower = np.where(are_usable | is_equation, sides, -np.inf)
        upper = np.where(is_equation & (~are_usable | (left >= 2 * self.n)), sides, np.inf)

        count = len(cuts.roots)
        cut_columns = np.column_stack([self.first[cuts.squares], self.n + cuts.squares]).ravel()
        cut_values = np.column_stack([-cuts.roots - cuts.other_roots, np.ones(count)]).ravel()
        least, most = self._product_ranges(lb, ub)
        return LinearProgram(
            cost=self.cost,
            constant=self._constant,
            cost_error=self._cost_error,
            starts=np.concatenate([self._starts, self.nonzeros + np.arange(2, 2 * count + 1, 2)]),
            rows=np.concatenate([self._rows, self.fixed_rows + np.arange(2 * count) // 2]),
            columns=np.concatenate([self._entry_columns, cut_columns]),
            values=np.concatenate([self._fill @ anchors, cut_values]),
            sizes=np.concatenate([self._fill_sizes @ np.abs(anchors), np.abs(cut_values)]),
            row_lower=np.concatenate([self._model_lower, lower, -cuts.roots * cuts.other_roots]),
            row_upper=np.concatenate([self._model_upper, upper, np.full(count, np.inf)]),
            lower=np.concatenate([lb, least]),
            upper=np.concatenate([ub, most]),
        )

    def _product_ranges(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.array([lb, ub])
        corners = (ends[:, None, self.first] * ends[None, :, self.second]).reshape(4, -1)
        # Zero times an infinite bound is 0 here.
        corners[np.isnan(corners)] = 0.0
        least = corners.min(axis=0)
        least[self.squares] = np.maximum(least[self.squares], 0.0)
        return least, corners.max(axis=0)

    def term(self, row: int, cuts: Cuts) -> tuple[Term, float]:
        """Return the term of a proof that a row stands for, and the sign between them."""
        if row < self.first_quadratic_row:
            return ("row", row), 1.0
        if row < self.first_product_row:
            k = row - self.first_quadratic_row
            pairs = len(self.data.program.pairs)
            return ("pair", k) if k < pairs else ("curved", k - pairs), 1.0
        if row < self.fixed_rows:
            k = row - self.first_product_row
            return ("product", int(self.left[k]), int(self.right[k])), float(self._signs[k])
        k = row - self.fixed_rows
        kind = "tangent" if cuts.roots[k] == cuts.other_roots[k] else "secant"
        return (kind, int(self.first[cuts.squares[k]]), binary(cuts.roots[k])), 1.0

    def monomial(self, column: int) -> Monomial:
        if column < self.n:
            return 0, column + 1
        return int(self.first[column - self.n]) + 1, int(self.second[column - self.n]) + 1
