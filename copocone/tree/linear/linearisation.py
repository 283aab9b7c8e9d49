"""The linear relaxation of a quadratic program over a box.

The columns are the variables, and then one for each product x_i x_j that occurs. The rows are, in this order:

1. the linear rows, and the pairs and quadratic rows in those columns;
2. products of two slacks: McCormick's rows, and a linear row times a variable if all of its products have columns;
3. the cuts of a node: tangents to a square, or its secants between two integers.

The pattern of the first two never changes. Their values are linear in the bounds, which are called their anchors.
"""

from __future__ import annotations

import uuid
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from copocone.checks.qp.linear_bounds import LinearProgram
from copocone.exact.combination import Monomial, Term
from copocone.exact.rational import binary
from copocone.runtime.compiled import compiled, inlined
from copocone.tree.problem_data import ProblemData, Terms
from copocone.tree.tightening import times

# A bound past this is not used in a row, since HiGHS could not scale it.
LARGEST_ANCHOR = 1e11
# Nor is a bound other than 0 below this, whose products may underflow. Their ranges are widened by the second number.
SMALLEST_ANCHOR = 1e-140
UNDERFLOW = 1e-300
# Products of inequalities with bounds are left out if they would add more than this multiple of the other nonzeros.
MOST_INEQUALITY_PRODUCTS = 1.0
# An integer variable with a range up to this has all of its secants from the start.
MOST_STANDING_SECANTS = 4
# The root of a cut keeps this many bits, so that its row is exact and a certificate is short.
POINT_BITS = 24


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


class _Parts(NamedTuple):
    """Each entry of the fixed rows is a sum of parts, and each part is a coefficient times an anchor."""

    entries: np.ndarray
    anchors: np.ndarray
    coefficients: np.ndarray


def short_roots(x: np.ndarray) -> np.ndarray:
    """Return the nearest points at which a cut may touch."""
    mantissas, exponents = np.frexp(x)
    return np.ldexp(np.round(np.ldexp(mantissas, POINT_BITS)), exponents - POINT_BITS)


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
        self._model_sides = np.array(
            [np.append(program.row_lower, rows.lower), np.append(program.row_upper, rows.upper)]
        )

        self.left, self.right = self._factors(model.nnz)
        self.fixed_rows = self.first_product_row + len(self.left)
        self._signs = np.where((self.left + self.right) % 2, -1.0, 1.0)
        row_sides = np.column_stack([program.row_lower, program.row_upper]).ravel()
        #: The anchor of each factor, with room for those of the variables, and then a 1.
        self._anchors = np.concatenate([np.zeros(2 * n), row_sides, [1.0]])
        self._pattern(model.tocoo())
        #: The cuts that every node has: all secants of an integer's square, if they are few.
        self.standing_cuts = self._all_secants()
        self._identity = uuid.uuid4()
        _alive[self._identity] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (vars(self),)

    def _all_secants(self) -> Cuts:
        program = self.data.program
        j = self.first[self.convex_squares]
        widths = program.ub[j] - program.lb[j]
        has_few = program.integer[j] & (widths <= MOST_STANDING_SECANTS) & (np.abs(program.lb[j]) < 2.0**POINT_BITS)
        owners, steps = np.nonzero(has_few[:, None] & (np.arange(MOST_STANDING_SECANTS) < widths[:, None]))
        roots = program.lb[j][owners] + steps
        return Cuts(self.convex_squares[owners], roots, roots + 1)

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
        return np.concatenate(left).astype(np.int64), np.concatenate(right).astype(np.int64)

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
        self._parts = _Parts(entries.astype(np.int64), anchors.astype(np.int64), coefficients + 0.0)

    @property
    def nonzeros(self) -> int:
        return len(self._rows)

    def on_box(self, lb: np.ndarray, ub: np.ndarray, cuts: Cuts) -> LinearProgram:
        """Return the relaxation on a box. A product row whose bound is missing has no sides."""
        count = len(cuts.roots)
        values = np.zeros((2, self.nonzeros + 2 * count))
        sides = np.empty((2, self.fixed_rows + count))
        sides[:, : self.first_product_row] = self._model_sides
        ranges = np.empty((2, self.width))
        bounds = self._anchors.copy()
        _fill_rows(lb, ub, bounds, self._parts, self.left, self.right, self.first_product_row, values, sides)
        _fill_ranges(lb, ub, self.first, self.second, ranges)
        starts, rows, columns = self._starts, self._rows, self._entry_columns
        if count:
            starts = np.append(starts, self.nonzeros + np.arange(2, 2 * count + 1, 2))
            rows = np.append(rows, self.fixed_rows + np.arange(2 * count) // 2)
            columns = np.append(columns, np.array([self.first[cuts.squares], self.n + cuts.squares]).T)
            slopes = cuts.roots + cuts.other_roots
            values[:, self.nonzeros :: 2] = -slopes, np.abs(slopes)
            values[:, self.nonzeros + 1 :: 2] = 1.0
            sides[0, self.fixed_rows :] = -cuts.roots * cuts.other_roots
            sides[1, self.fixed_rows :] = np.inf
        return LinearProgram(
            self.cost, self._constant, self._cost_error, starts, rows, columns, *values, *sides, *ranges
        )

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


_alive: WeakValueDictionary[uuid.UUID, Linearisation] = WeakValueDictionary()


def _restored(state: dict[str, Any]) -> Linearisation:
    """Return this process's own copy, if it has one. A proof would otherwise keep a copy for each job of a worker."""
    linearisation = Linearisation.__new__(Linearisation)
    vars(linearisation).update(state)
    return _alive.setdefault(linearisation._identity, linearisation)


@inlined
def _is_tiny(bound: float) -> bool:
    return 0 < abs(bound) < SMALLEST_ANCHOR


@compiled
def _fill_rows(
    lb: np.ndarray,
    ub: np.ndarray,
    bounds: np.ndarray,
    parts: _Parts,
    left: np.ndarray,
    right: np.ndarray,
    first_row: int,
    values: np.ndarray,
    sides: np.ndarray,
) -> None:
    """Add up the values of the fixed rows and their sizes, and set the sides of the product rows.

    `bounds` is `Linearisation._anchors`, into which the box is written.
    """
    for j in range(len(lb)):
        bounds[2 * j] = lb[j]
        bounds[2 * j + 1] = ub[j]
    for k in range(len(parts.entries)):
        anchor = bounds[parts.anchors[k]]
        if abs(anchor) <= LARGEST_ANCHOR:
            values[0, parts.entries[k]] += parts.coefficients[k] * anchor
            values[1, parts.entries[k]] += abs(parts.coefficients[k] * anchor)
    for k in range(len(left)):
        a, b = left[k], right[k]
        has_left = abs(bounds[a]) <= LARGEST_ANCHOR and not _is_tiny(bounds[a])
        has_right = abs(bounds[b]) <= LARGEST_ANCHOR and not _is_tiny(bounds[b])
        # A factor that is 0 may be multiplied by any other, and one with no bound is the variable itself.
        is_left_zero = has_left and bounds[a] == bounds[a ^ 1]
        is_right_zero = has_right and bounds[b] == bounds[b ^ 1]
        lower = -np.inf
        upper = np.inf
        if has_left and has_right:
            lower = bounds[a] * bounds[b] * (1.0 if (a + b) % 2 else -1.0)
            # The two rows of a fixed variable make an equation together. A linear equation has only one row.
            upper = lower if is_left_zero and a >= 2 * len(lb) else np.inf
        elif (is_left_zero and abs(bounds[b]) == np.inf) or (is_right_zero and abs(bounds[a]) == np.inf):
            lower = upper = 0.0
        sides[0, first_row + k] = lower
        sides[1, first_row + k] = upper


@compiled
def _fill_ranges(lb: np.ndarray, ub: np.ndarray, first: np.ndarray, second: np.ndarray, ranges: np.ndarray) -> None:
    """Set the lower and the upper bound of each column."""
    n = len(lb)
    for j in range(n):
        ranges[0, j] = lb[j]
        ranges[1, j] = ub[j]
    for p in range(len(first)):
        i, j = first[p], second[p]
        least = min(min(times(lb[i], lb[j]), times(lb[i], ub[j])), min(times(ub[i], lb[j]), times(ub[i], ub[j])))
        most = max(max(times(lb[i], lb[j]), times(lb[i], ub[j])), max(times(ub[i], lb[j]), times(ub[i], ub[j])))
        if _is_tiny(lb[i]) or _is_tiny(ub[i]) or _is_tiny(lb[j]) or _is_tiny(ub[j]):
            least -= UNDERFLOW
            most += UNDERFLOW
        ranges[0, n + p] = max(least, 0.0) if i == j else least
        ranges[1, n + p] = most
