"""The subproblem of a node, scaled to the unit box, and its Lagrangian.

Its coordinates t are t_0 = 1, then the unfixed variables, and then a slack for each inequality that can bind. Each is
scaled to [-1, 1], and the linear rows become equations Bt = 0. Leaving out a row only relaxes the subproblem. The
rounding errors of the scaling are bounded here and handed to `checks/qp/boxes.py`, which subtracts them from the bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copocone.checks.qp.boxes import Lagrangian
from copocone.standard.form import EPS
from copocone.standard.trust_region import RANK_TOLERANCE, AffineSubspace, TrustRegion
from copocone.tree import cuts
from copocone.tree.problem_data import ProblemData

# Multipliers keep this many bits, so that a certificate can list them as integers.
MULTIPLIER_BITS = 30
# The largest multiplier counts as at least this, so that their unit does not underflow.
MIN_MULTIPLIER_SCALE = 1e-200
# A divisor that may be 0 is raised to this.
DIVISOR_FLOOR = 1e-300


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The dual solution of a relaxation. The Lagrangian is f - sum of multiplier * (row - its active side)."""

    #: For the rows t_j^2 <= 1.
    diagonal: np.ndarray
    #: For the rows `ProblemData.products`.
    products: np.ndarray
    #: The cuts, and their multipliers.
    cuts: np.ndarray
    weights: np.ndarray

    @cached_property
    def unit(self) -> float:
        """The power of two to whose multiples `diagonal` and `weights` are rounded."""
        largest = max(np.abs(self.diagonal).max(initial=0), self.weights.max(initial=0), MIN_MULTIPLIER_SCALE)
        return float(np.ldexp(1.0, np.frexp(largest)[1] - MULTIPLIER_BITS))

    def rounded(self) -> Multipliers:
        """Return the multipliers rounded to `MULTIPLIER_BITS` bits, without the cuts whose weight becomes 0."""
        unit = self.unit
        diagonal = np.round(self.diagonal / unit) * unit
        weights = np.round(self.weights / unit) * unit
        mantissas, exponents = np.frexp(self.products)
        products = np.ldexp(np.round(np.ldexp(mantissas, MULTIPLIER_BITS)), exponents - MULTIPLIER_BITS)
        active = weights > 0
        rounded = Multipliers(diagonal, products, self.cuts[active], weights[active])
        # Rounding may carry the largest multiplier to the next power of two, which must not change the unit.
        vars(rounded)["unit"] = unit
        return rounded


class Subproblem:
    """The program on the box [lb, ub]. Coordinate k stands for the value centres[k] + radii[k] * t_k."""

    def __init__(self, data: ProblemData, lb: np.ndarray, ub: np.ndarray) -> None:
        program = data.program
        self.data = data
        self.lb = lb
        self.ub = ub
        self._relative_error = (2 * program.n + 16) * EPS
        #: The centre of the box, and the largest absolute values on it, for z = (1, x).
        self.midpoint = np.append(1, (lb + ub) / 2)
        self.magnitudes = np.append(1, np.maximum(np.abs(lb), np.abs(ub)))
        #: The unfixed variables, and their coordinates.
        self.free = np.flatnonzero(lb < ub)
        self.first_slack = 1 + len(self.free)
        self.variables = slice(1, self.first_slack)
        #: What each coordinate is: 0 for the constant, 1 + j for variable j, and 1 + n + i for the slack of row i.
        self.labels = np.append(0, 1 + self.free)
        self.centres = self.midpoint[self.labels]
        self.radii = np.append(0, (ub - lb)[self.free] / 2)
        #: The linear rows that can bind. The next four arrays have an entry for each.
        self.rows = np.zeros(0, dtype=int)
        self.row_norms = np.zeros(0)
        self.row_errors = np.zeros(0)
        self.has_slack = np.zeros(0, dtype=bool)
        #: 1 if only the right-hand side can bind, -1 if only the left-hand side can, and otherwise 0.
        self.binding_sides = np.zeros(0)
        B = self._add_slacks() if program.A.shape[0] else np.zeros((0, self.first_slack))
        self.subspace = AffineSubspace(B)
        self.order = len(self.labels)
        two_valued = data.concave | (program.integer & (ub - lb == 1))
        #: Marks the t_1, t_2, ... that can be taken to be -1 or 1.
        self.two_valued = np.append(two_valued[self.free], np.zeros(self.order - self.first_slack, dtype=bool))

    def _add_slacks(self) -> np.ndarray:
        """Add the slacks' coordinates, and return B with normalised rows.

        A row is left out if it is redundant on the box, or varies so little there that it is mostly rounding error.
        """
        program = self.data.program
        lhs = program.row_lower
        rhs = program.row_upper
        abs_A = abs(program.A)
        # On the box, each row's activity is within its spread of its activity at the midpoint.
        activities = program.A @ self.midpoint[1:]
        spreads = abs_A @ ((self.ub - self.lb) / 2)
        sizes = abs_A @ self.magnitudes[1:]
        lhs_binds = lhs > activities - (1 - RANK_TOLERANCE) * spreads
        rhs_binds = rhs < activities + (1 - RANK_TOLERANCE) * spreads
        varies = spreads > RANK_TOLERANCE * sizes
        rows = np.flatnonzero((lhs_binds | rhs_binds) & varies)

        low = np.maximum(lhs, activities - spreads)[rows]
        high = np.minimum(rhs, activities + spreads)[rows]
        has_slack = lhs[rows] < rhs[rows]
        centres = np.where(has_slack, (low + high) / 2, lhs[rows])
        radii = (high - low) / 2
        coefficients = program.A[rows].toarray()[:, self.free] * self.radii[1:]
        B = np.column_stack([activities[rows] - centres, coefficients, -np.diag(radii)[:, has_slack]])
        # Dividing by the largest entry first keeps the squares from overflowing.
        largest = np.abs(B[:, 1:]).max(axis=1, initial=0)
        norms = largest * np.linalg.norm(B[:, 1:] / largest[:, None], axis=1)

        self.labels = np.append(self.labels, 1 + program.n + rows[has_slack])
        self.centres = np.append(self.centres, centres[has_slack])
        self.radii = np.append(self.radii, radii[has_slack])
        self.rows = rows
        self.row_norms = norms
        self.row_errors = 4 * self._relative_error * (sizes[rows] + np.abs(centres)) / norms
        self.has_slack = has_slack
        self.binding_sides = np.where(has_slack, (rhs_binds.astype(float) - lhs_binds)[rows], 0.0)
        return B / norms[:, None]

    def scaled(self, S: np.ndarray) -> np.ndarray:
        """Return the M with t'Mt = z'Sz, where z = (1, x)."""
        count = self.first_slack
        labels = self.labels[:count]
        radii = self.radii[:count]
        gradient = S @ self.midpoint
        M = np.zeros((self.order, self.order))
        M[:count, :count] = S[np.ix_(labels, labels)] * np.outer(radii, radii)
        M[0, :count] = M[:count, 0] = gradient[labels] * radii
        M[0, 0] = gradient @ self.midpoint
        return M

    def lagrangian(self, multipliers: Multipliers) -> Lagrangian:
        """Return the Lagrangian with a bound on its rounding error. It is built from the problem data alone."""
        data = self.data
        products = data.products
        magnitudes = self.magnitudes
        y = multipliers.products
        sides = products.active_sides(y)
        cut_rows = cuts.terms_of(multipliers.cuts)
        M = self.scaled(data.F - products.combined(y, len(magnitudes)))
        M -= cut_rows.combined(multipliers.weights, self.order)
        M -= np.diag(np.append(0, multipliers.diagonal))
        M[0, 0] += y @ sides + multipliers.weights @ cut_rows.lower + multipliers.diagonal.sum()

        # The rounding error is relative to the sum of the absolute values of all terms.
        size = magnitudes @ np.abs(data.F) @ magnitudes + np.abs(y) @ np.abs(sides)
        largest_products = magnitudes[products.first] * magnitudes[products.second]
        size += np.abs(y[products.entry_rows] * products.values) @ largest_products
        # Sums of the cuts' weights are exact, since those are short multiples of one unit.
        size += 4 * (multipliers.weights @ np.diff(cut_rows.starts) + np.abs(multipliers.diagonal).sum())
        error = (self._relative_error + len(y) * EPS) * size + data.objective_error * magnitudes.sum() ** 2
        return Lagrangian(M, float(error), self.row_errors, TrustRegion(M, self.subspace))

    def moments(self, Y: np.ndarray) -> np.ndarray:
        """Return the moment matrix of z = (1, x), given the moment matrix Y of t."""
        count = self.first_slack
        T = np.zeros((len(self.midpoint), count))
        T[self.labels[:count], np.arange(count)] = self.radii[:count]
        T[:, 0] = self.midpoint
        return T @ Y[:count, :count] @ T.T
