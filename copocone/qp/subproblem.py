"""The continuous subproblem of a local solve, and Newton's method on its active rows.

The subproblem has only the free variables and the rows that they can violate. Variables, rows and objective are scaled
to sizes near 1, so that one trust region and one penalty fit all of them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from copocone.standard.quadratic_program import QuadraticProgram

# A variable's unit is its range, unless that exceeds WIDE_RANGE times its size. Then it is LOOSE_UNIT times its size.
WIDE_RANGE = 1e3
LOOSE_UNIT = 8.0
# A row is divided by the norm of its gradient, or by this share of its terms where the gradient nearly vanishes.
LEAST_ROW_SCALE = 1e-2
# A scale below this is not undone, since its reciprocal might overflow.
LEAST_SCALE = 1e-300
# A row without free variables is violated if it misses its side by this share of its terms.
CONSTANT_ROW_TOLERANCE = 1e-9
# These multiples of the identity keep a KKT matrix regular, where the objective is flat or the rows are dependent.
PRIMAL_REGULARISATION = 1e-9
DUAL_REGULARISATION = 1e-12
# A KKT matrix up to this order is factorised as a dense one, which is then faster.
LARGEST_DENSE_ORDER = 150
# A projection takes this many steps with one factorisation, and ends early at this residual.
PROJECTION_STEPS = 4
NEGLIGIBLE_RESIDUAL = 1e-16
# Newton's method is followed past this many bounds and rows at most.
NEWTON_STEPS = 6

Solver = Callable[[np.ndarray], np.ndarray]


def local_units(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return the power of two against which each variable's steps from x are measured."""
    widths = program.ub - program.lb
    sizes = np.maximum(np.abs(x), np.minimum(program.units, 1))
    return np.ldexp(0.5, np.frexp(np.where(widths <= WIDE_RANGE * sizes, widths, LOOSE_UNIT * sizes))[1])


def _reciprocals(scales: np.ndarray) -> np.ndarray:
    """Return the factors that undo these scales. One that has overflowed gets 1, since 0 would drop its row."""
    return 1 / np.where((scales > LEAST_SCALE) & (scales < np.inf), scales, 1.0)


class Subproblem:
    """min objective(u) subject to lower <= rows(u) <= upper and lb <= u <= ub, where x[free] = units * u."""

    def __init__(self, program: QuadraticProgram, x: np.ndarray, free: np.ndarray) -> None:
        self._x = x
        self._free = free
        self.units = local_units(program, x)[free]
        self.lb = program.lb[free] / self.units
        self.ub = program.ub[free] / self.units
        self.start = x[free] / self.units
        self.n = len(self.start)

        given = program.all_rows
        rows = given.restricted(x, free, self.units)
        least, greatest = rows.ranges(self.lb, self.ub)
        slack = CONSTANT_ROW_TOLERANCE * given.sizes(x)
        #: Whether the bounds alone show that some row cannot be met.
        self.is_infeasible = bool(((least > given.upper + slack) | (greatest < given.lower - slack)).any())
        can_bind = ((least < given.lower) | (greatest > given.upper)) & (least < greatest)
        scales = np.maximum(rows.gradient_norms(self.start), LEAST_ROW_SCALE * rows.sizes(np.abs(self.start) + 1))
        factors = can_bind * _reciprocals(scales)
        self.rows = rows.scaled(factors)
        self.lower = given.lower[can_bind] * factors[can_bind]
        self.upper = given.upper[can_bind] * factors[can_bind]

        objective = program.cost_map.restricted(x, free, self.units)
        scale = max(objective.gradient_norms(point)[0] for point in (self.start, self.start + LEAST_ROW_SCALE))
        self.objective = objective.scaled(_reciprocals(np.array([scale])))

        # The products of the rows and of the objective, which counts as row m.
        owner = np.concatenate([self.rows.row, self.objective.row + self.rows.m])
        first = np.concatenate([self.rows.first, self.objective.first])
        second = np.concatenate([self.rows.second, self.objective.second])
        coefficient = np.concatenate([self.rows.coefficient, self.objective.coefficient])
        is_product = np.maximum(first, second) < self.n
        self._products = owner[is_product], first[is_product], second[is_product], coefficient[is_product]
        #: The masks of the variables that occur in a product, and of the rows that have none.
        self.nonlinear = np.bincount(np.append(first[is_product], second[is_product]), minlength=self.n) > 0
        self.linear_rows = np.bincount(owner[is_product], minlength=self.rows.m + 1)[:-1] == 0

    def point(self, u: np.ndarray) -> np.ndarray:
        """Return the program's x."""
        x = self._x.copy()
        x[self._free] = self.units * u
        return x

    def direction(self, d: np.ndarray) -> np.ndarray:
        """Return a direction in the program's variables."""
        return np.bincount(np.flatnonzero(self._free), self.units * d, len(self._x))

    def cost(self, u: np.ndarray) -> float:
        return float(self.objective.at(u)[0])

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return np.bincount(self.objective.pattern[1], self.objective.entries(u), self.n).astype(float)

    def violations(self, activities: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.lower - activities, activities - self.upper), 0)

    def rates(self, entries: np.ndarray, d: np.ndarray) -> np.ndarray:
        """Return the product of the Jacobian that has these entries with d."""
        rows, columns = self.rows.pattern
        return np.bincount(rows, entries * d[columns], self.rows.m)

    def projected(self, u: np.ndarray, active: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return a point near u at which the `active` rows are closer to their `sides`. Variables at bounds stay."""
        inside = (self.lb < u) & (u < self.ub)
        k = np.count_nonzero(inside)
        solve = None
        for _ in range(PROJECTION_STEPS):
            residuals = (self.rows.at(u) - sides)[active]
            if not k or not NEGLIGIBLE_RESIDUAL < np.abs(residuals).max(initial=0) < np.inf:
                break
            solve = solve or self._factorised(u, inside, active, None)
            u = u.copy()
            u[inside] -= solve(np.append(np.zeros(k), residuals))[:k]
            u = np.clip(u, self.lb, self.ub)
        return u

    def newton_point(
        self, u: np.ndarray, active: np.ndarray, sides: np.ndarray, multipliers: np.ndarray, reach: float
    ) -> np.ndarray | None:
        """Return the end of Newton's method for the minimum on the active rows, or None if it finds no descent.

        A step ends at the first bound or inactive row, which is then active for the next one. No nonlinear variable
        moves by more than `reach` in a step.
        """
        start = u
        for _ in range(NEWTON_STEPS):
            inside = (self.lb < u) & (u < self.ub)
            if not (k := np.count_nonzero(inside)):
                break
            gradient = self.gradient(u)
            solve = self._factorised(u, inside, active, multipliers)
            d = np.zeros(self.n)
            d[inside] = -solve(np.append(gradient[inside], np.zeros(np.count_nonzero(active))))[:k]
            if not gradient @ d < 0:
                break
            d *= reach / np.abs(d[self.nonlinear]).max(initial=reach)
            # The ratio test runs over the variables, and then the rows.
            values = np.append(u, self.rows.at(u))
            rates = np.append(d, self.rates(self.rows.entries(u), d) * ~active)
            limits = np.where(rates > 0, np.append(self.ub, self.upper), np.append(self.lb, self.lower))
            lengths = np.where(rates != 0, (limits - values) / rates, np.inf).clip(0)
            first = int(lengths.argmin())
            u = np.clip(u + min(lengths[first], 1) * d, self.lb, self.ub)
            if not lengths[first] < 1:
                break
            if first < self.n:
                u[first] = limits[first]
            else:
                is_blocking = np.arange(self.rows.m) == first - self.n
                active = active | is_blocking
                sides = np.where(is_blocking, limits[first], sides)
        return None if u is start else self.projected(u, active, sides)

    def _factorised(
        self, u: np.ndarray, inside: np.ndarray, active: np.ndarray, multipliers: np.ndarray | None
    ) -> Solver:
        """Return a solver for the KKT matrix [[H, J'], [J, 0]]. H is the Lagrangian's Hessian, or else the identity."""
        k = np.count_nonzero(inside)
        order = int(k + np.count_nonzero(active))
        place = np.cumsum(inside) - 1
        rows, columns = self.rows.pattern
        kept = active[rows] & inside[columns]
        i = k + np.cumsum(active)[rows[kept]] - 1
        j = place[columns[kept]]
        values = self.rows.entries(u)[kept]
        diagonal = np.where(np.arange(order) < k, 1.0, -DUAL_REGULARISATION)
        if multipliers is not None:
            owner, first, second, coefficient = self._products
            kept = inside[first] & inside[second]
            i = np.append(i, place[first[kept]])
            j = np.append(j, place[second[kept]])
            values = np.append(values, (np.append(-multipliers, 1)[owner] * coefficient)[kept])
            diagonal[:k] = PRIMAL_REGULARISATION
        indices = np.arange(order)
        return _solver(
            order,
            np.concatenate([i, j, indices]),
            np.concatenate([j, i, indices]),
            np.concatenate([values, values, diagonal]),
        )


def _solver(order: int, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> Solver:
    """Return a solver for the matrix with these entries, which add up. It gives 0 if the matrix is singular."""
    if order <= LARGEST_DENSE_ORDER:
        matrix = np.bincount(i * order + j, values, order**2).reshape(order, order)
        factors, pivots, failure = lapack.dgetrf(matrix)
        return np.zeros_like if failure else lambda b: lapack.dgetrs(factors, pivots, b)[0]
    try:
        return splu(sparse.csc_array((values, (i, j)), (order, order))).solve
    except RuntimeError:
        return np.zeros_like
