"""A mixed-integer quadratic program, and the check of a point against it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import exactly, intended, looks_rounded, nearest
from copocone.runtime import storage
from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.form import EPS, EXACT_SUMS
from copocone.standard.quadratic_constraint import AllRows, QuadraticConstraint, QuadraticMap
from copocone.standard.scaling import power_of_two

# A variable within this power of two of the size 1 keeps its unit.
HARMLESS_EXPONENT = 10
# A product of two units and an entry must not overflow.
WIDEST_UNIT_EXPONENT = 100
# A negative eigenvalue of Q this small beside its largest entry is rounding. Only heuristics rely on it.
CONVEXITY_TOLERANCE = 1e-13
# A sparse Q in more variables than this counts as convex only if it is diagonally dominant.
LARGEST_CONVEXITY_TEST = 2500
# A point that violates no row by more than this share of its terms is worth an attempt at a proof.
NEARLY_FEASIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """x'Qx + c'x + constant over row_lower <= Ax <= row_upper and lb <= x <= ub.

    `integer` marks the integer variables, and each row (i, j) of `pairs` asks for x_i x_j = 0. `quadratic_rows` holds
    the quadratic rows. If Q, c and the constant were computed, they are the floats nearest to `exact_objective`.
    """

    Q: storage.Matrix
    c: np.ndarray
    constant: float
    maximise: bool
    A: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    pairs: np.ndarray
    names: list[str]
    quadratic_rows: tuple[QuadraticConstraint, ...] = ()
    exact_objective: Quadratic | None = None

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def sign(self) -> int:
        return -1 if self.maximise else 1

    @property
    def unconstrained(self) -> bool:
        """Whether the variable bounds are the only constraints, apart from integrality."""
        return not self.A.shape[0] and not len(self.pairs) and not self.quadratic_rows

    @property
    def is_continuous_and_linear(self) -> bool:
        """Whether the feasible set is a polyhedron."""
        return not (self.integer.any() or len(self.pairs) or self.quadratic_rows)

    @cached_property
    def convex(self) -> bool:
        if not self.is_continuous_and_linear:
            return False
        shift = CONVEXITY_TOLERANCE * abs(self.Q).max()
        if isinstance(self.Q, np.ndarray):
            return bool(np.linalg.eigvalsh(self.sign * self.Q)[0] >= -shift)
        diagonal = self.sign * self.Q.diagonal()
        if (2 * diagonal + shift >= self.objective_magnitudes.sum(axis=1)).all():
            return True
        if (diagonal < 0).any() or np.count_nonzero(used := storage.used(self.Q)) > LARGEST_CONVEXITY_TEST:
            return False
        return bool(np.linalg.eigvalsh(self.sign * storage.block(self.Q, used))[0] >= -shift)

    def cost(self, x: np.ndarray) -> float:
        """Return the objective at x, negated if it is to be maximised."""
        return self.sign * float(x @ self.Q @ x + self.c @ x + self.constant)

    def tolerances(self, x: np.ndarray) -> np.ndarray:
        """Return a bound on the rounding error of each entry of Ax."""
        return 2 * EPS * (np.diff(self.A.indptr) + 4) * (self.magnitudes @ np.abs(x))

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.A)

    @cached_property
    def objective_magnitudes(self) -> sparse.csr_array:
        return abs(sparse.csr_array(self.Q))

    @cached_property
    def rounded_rows(self) -> np.ndarray:
        """The rows that look computed. They may be meant only up to their rounding."""
        sides = looks_rounded(np.nan_to_num([self.row_lower, self.row_upper], posinf=0, neginf=0)).any(axis=0)
        rounded_box = looks_rounded(np.nan_to_num([self.lb, self.ub], posinf=0, neginf=0)).any(axis=0)
        entries = looks_rounded(self.A.data) | (rounded_box & ~self.integer)[self.A.indices]
        return sides | (reduce_rows(np.add, 1.0 * entries, self.A) > 0)

    @cached_property
    def units(self) -> np.ndarray:
        """The scale factor of each variable, a power of two. It is 1 for integer variables and for sizes near 1.

        A variable's size is that at which it matters in a row or in the objective, within its own bounds.
        """
        sides = np.abs(np.nan_to_num([self.row_lower, self.row_upper], posinf=0, neginf=0)).max(axis=0, initial=0)
        A = self.A.tocoo()
        diagonal = np.abs(self.Q.diagonal())
        sizes = np.abs(self.c) / np.where(diagonal > 0, 2 * diagonal, np.inf)
        np.maximum.at(sizes, A.col, sides[A.row] / np.where(A.data != 0, np.abs(A.data), np.inf))
        reach = np.maximum(np.abs(self.lb), np.abs(self.ub))
        sizes = np.where(sizes > 0, np.minimum(sizes, reach), reach)
        sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        units = power_of_two(np.log2(sizes), WIDEST_UNIT_EXPONENT)
        return np.where(self.integer | (np.abs(np.log2(units)) <= HARMLESS_EXPONENT), 1.0, units)

    @cached_property
    def balanced(self) -> QuadraticProgram:
        """The same program, exactly, in the variables x / units. Solvers and their tolerances see this one."""
        u = self.units
        if (u == 1).all():
            return self
        A = sparse.csr_array(self.A * u)
        quadratic_rows = tuple(row.in_units(u) for row in self.quadratic_rows)
        Q = storage.scaled(self.Q, u)
        c = self.c * u
        return replace(
            self, Q=Q, c=c, A=A, lb=self.lb / u, ub=self.ub / u, quadratic_rows=quadratic_rows, exact_objective=None
        )

    def is_nearly_feasible(self, x: np.ndarray) -> bool:
        """Return whether bounds, integers and pairs hold exactly, and the rows up to rounding. This is no proof."""
        in_box = np.isfinite(x).all() and (self.lb <= x).all() and (x <= self.ub).all()
        if not in_box:
            return False
        if (x[self.integer] % 1).any() or (x[self.pairs] != 0).all(axis=1).any():
            return False
        if self.quadratic_rows and (np.abs(self.all_rows.misses(x)) > NEARLY_FEASIBLE * self.all_rows.sizes(x)).any():
            return False
        values = self.A @ x
        tolerances = self.tolerances(x)
        return bool((values >= self.row_lower - tolerances).all() and (values <= self.row_upper + tolerances).all())

    @cached_property
    def all_rows(self) -> AllRows:
        return AllRows.stacked(self.A, self.row_lower, self.row_upper, self.quadratic_rows)

    @cached_property
    def cost_map(self) -> QuadraticMap:
        """The objective to minimise, without its constant, as a list of terms."""
        return QuadraticMap.of(sparse.coo_array(self.sign * self.c[None]), {0: self.sign * sparse.coo_array(self.Q)})

    @property
    def exact_quadratic_rows(self) -> list[QuadraticRow]:
        """The quadratic rows in fractions."""
        return [row.exact for row in self.quadratic_rows]

    def terms(self, x: np.ndarray) -> float:
        """Return the sum of the absolute values of the objective's terms at x."""
        return float(
            np.abs(x) @ (self.objective_magnitudes @ np.abs(x)) + np.abs(self.c) @ np.abs(x) + abs(self.constant)
        )

    @cached_property
    def has_quarter_integer_objective(self) -> bool:
        """Whether the objective's coefficients are multiples of 1/4, which floats add up exactly."""
        if (exact := self.exact_objective) is not None:
            values = [exact.constant, *exact.c.values(), *(a for row in exact.Q.values() for a in row.values())]
            return all((4 * value).q == 1 and abs(value) < EXACT_SUMS for value in values)
        return not any(
            (4 * part % 1).any() for part in (self.objective_magnitudes.data, self.c, np.array(self.constant))
        )

    def within(self, constraints: Constraints, box: Sequence[Range]) -> QuadraticProgram:
        """Return the program with other linear rows and bounds, rounded to the nearest floats."""
        row_lower, row_upper = float_bounds(constraints.row_ranges)
        lb, ub = float_bounds(box)
        same = all(new is old for new, old in zip(constraints.rows, self.constraints.rows, strict=True))
        A = self.A if same else float_rows(constraints.rows, self.n)
        return replace(self, A=A, row_lower=row_lower, row_upper=row_upper, lb=lb, ub=ub)

    @cached_property
    def objective(self) -> Quadratic:
        """The objective in fractions, as one to minimise."""
        if self.exact_objective is not None:
            return self.exact_objective
        c = {j: intended(self.sign * self.c[j]) for j in np.flatnonzero(self.c).tolist()}
        return Quadratic(_ExactRows(self.Q, self.sign), c, intended(self.sign * self.constant))

    @cached_property
    def constraints(self) -> Constraints:
        """The constraints in fractions."""
        values = exactly(self.A.data, intended)
        columns = self.A.indices.tolist()
        rows = [dict(zip(columns[a:b], values[a:b], strict=True)) for a, b in pairwise(self.A.indptr)]
        integer = np.flatnonzero(self.integer).tolist()
        pairs = [(i, j) for i, j in self.pairs.tolist()]
        return Constraints(rows, _ranges(self.row_lower, self.row_upper), _ranges(self.lb, self.ub), integer, pairs)


class _ExactRows(Mapping[int, Vector]):
    """The rows of a large matrix in fractions, each made when it is first needed."""

    def __init__(self, matrix: storage.Matrix, sign: int) -> None:
        self._matrix = matrix
        self._sign = sign
        self._rows: dict[int, Vector | None] = dict.fromkeys(np.flatnonzero(storage.used(matrix)).tolist())

    def __getitem__(self, i: int) -> Vector:
        if (row := self._rows[i]) is None:
            used, entries = storage.row(self._matrix, i)
            values = exactly(self._sign * entries, intended)
            row = self._rows[i] = dict(zip(used.tolist(), values, strict=True))
        return row

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def float_rows(vectors: Sequence[Vector], n: int) -> sparse.csr_array:
    """Return the matrix with these rows and n columns, in the nearest floats."""
    values = [nearest(value) for vector in vectors for value in vector.values()]
    columns = np.array([k for vector in vectors for k in vector], dtype=np.int64)
    return sparse.csr_array((values, columns, np.cumsum([0, *map(len, vectors)])), (len(vectors), n), dtype=float)


def float_bounds(ranges: Sequence[Range]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds in the nearest floats. A missing bound is infinite."""
    lower = np.array([-np.inf if bound is None else nearest(bound) for bound, _ in ranges])
    upper = np.array([np.inf if bound is None else nearest(bound) for _, bound in ranges])
    return lower, upper


def _ranges(lower: np.ndarray, upper: np.ndarray) -> list[Range]:
    def bound(value: float) -> object:
        return intended(value) if np.isfinite(value) else None

    return [(bound(low), bound(high)) for low, high in zip(lower.tolist(), upper.tolist(), strict=True)]  # type: ignore[misc]
