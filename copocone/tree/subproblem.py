"""A box in the coordinates t: t_0 = 1, then each variable that is not fixed and each slack, scaled to [-1, 1]."""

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
BITS = 30


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrangian is f - sum of multiplier * (row - end), over the rows t_j^2 <= 1, the products and the cuts."""

    diagonal: np.ndarray
    products: np.ndarray
    cuts: np.ndarray
    weights: np.ndarray

    @cached_property
    def unit(self) -> float:
        largest = max(np.abs(self.diagonal).max(initial=0), self.weights.max(initial=0), 1e-200)
        return float(np.ldexp(1.0, np.frexp(largest)[1] - BITS))

    def rounded(self) -> Multipliers:
        unit, (digits, exponents) = self.unit, np.frexp(self.products)
        weights = np.round(self.weights / unit) * unit
        products = np.ldexp(np.round(np.ldexp(digits, BITS)), exponents - BITS)
        rounded = Multipliers(
            np.round(self.diagonal / unit) * unit, products, self.cuts[weights > 0], weights[weights > 0]
        )
        vars(rounded)["unit"] = unit
        return rounded


class Subproblem:
    """Coordinate k stands for centres[k] + halves[k] * t_k, and `names[k]` is 0, 1 + a variable or 1 + n + a row.

    The first `own` coordinates are no slacks. `rows` lists the rows that can bind, whose equations make the `subspace`.
    A `loose` one has a slack, and `binding_ends` is 1 or -1 if only its upper or its lower end can bind.
    """

    def __init__(self, data: ProblemData, lb: np.ndarray, ub: np.ndarray) -> None:
        self.data, self.lb, self.ub, self.free = data, lb, ub, np.flatnonzero(lb < ub)
        self.midpoint, self.magnitudes = np.append(1, (lb + ub) / 2), np.append(1, np.maximum(np.abs(lb), np.abs(ub)))
        self.first_slack, self._rounding = 1 + len(self.free), (2 * data.program.n + 16) * EPS
        self.labels = np.append(0, 1 + self.free)
        self.centres, self.radii = self.midpoint[self.labels], np.append(0, (ub - lb)[self.free] / 2)
        self.rows, self.row_errors, self.binding_sides = np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
        self.has_slack = np.zeros(0, dtype=bool)
        B = self._add_slacks() if data.program.A.shape[0] else np.zeros((0, self.first_slack))
        self.subspace, self.order = AffineSubspace(B), len(self.labels)
        two_valued = data.concave | (data.program.integer & (ub - lb == 1))
        self.two_valued = np.append(two_valued[self.free], np.zeros(self.order - self.first_slack, dtype=bool))

    def _add_slacks(self) -> np.ndarray:
        """The equations, each of length 1. A row that hardly varies is left out: it is mostly rounding."""
        A, lower, upper = self.data.program.A, self.data.program.row_lower, self.data.program.row_upper
        abs_A = abs(A)
        levels, spreads = A @ self.midpoint[1:], abs_A @ ((self.ub - self.lb) / 2)
        sizes = abs_A @ self.magnitudes[1:]
        below, above = lower > levels - (1 - RANK_TOLERANCE) * spreads, upper < levels + (1 - RANK_TOLERANCE) * spreads
        rows = self.rows = np.flatnonzero((below | above) & (spreads > RANK_TOLERANCE * sizes))
        low, high = np.maximum(lower, levels - spreads)[rows], np.minimum(upper, levels + spreads)[rows]
        has_slack = self.has_slack = lower[rows] < upper[rows]
        centres, radii = np.where(has_slack, (low + high) / 2, lower[rows]), (high - low) / 2
        moving = A[rows].toarray()[:, self.free] * self.radii[1:]
        B = np.column_stack([levels[rows] - centres, moving, -np.diag(radii)[:, has_slack]])
        largest = np.abs(B[:, 1:]).max(axis=1, initial=0)
        lengths = largest * np.linalg.norm(B[:, 1:] / largest[:, None], axis=1)
        self.labels = np.append(self.labels, 1 + self.data.program.n + rows[has_slack])
        self.centres, self.radii = np.append(self.centres, centres[has_slack]), np.append(self.radii, radii[has_slack])
        self.row_errors, self.lengths = 4 * self._rounding * (sizes[rows] + np.abs(centres)) / lengths, lengths
        self.binding_sides = np.where(has_slack, (1.0 * above - below)[rows], 0.0)
        return B / lengths[:, None]

    def scaled(self, S: np.ndarray) -> np.ndarray:
        """A form in (1, x) as one in t."""
        M, first_slack, radii = (
            np.zeros((self.order, self.order)),
            self.labels[: self.first_slack],
            self.radii[: self.first_slack],
        )
        slopes = S @ self.midpoint
        M[: self.first_slack, : self.first_slack] = S[np.ix_(first_slack, first_slack)] * np.outer(radii, radii)
        M[0, : self.first_slack] = M[: self.first_slack, 0] = slopes[first_slack] * radii
        M[0, 0] = slopes @ self.midpoint
        return M

    def lagrangian(self, multipliers: Multipliers) -> Lagrangian:
        """The Lagrangian, built afresh from the statement, with all that rounding can have cost."""
        data, magnitudes, products, y = self.data, self.magnitudes, self.data.products, multipliers.products
        odd, active_sides = cuts.terms_of(multipliers.cuts), products.active_sides(y)
        M = self.scaled(data.F - products.combined(y, len(magnitudes))) - odd.combined(multipliers.weights, self.order)
        M -= np.diag(np.append(0, multipliers.diagonal))
        M[0, 0] += y @ active_sides + multipliers.weights @ odd.lower + multipliers.diagonal.sum()
        sizes = magnitudes @ np.abs(data.F) @ magnitudes + np.abs(y) @ np.abs(active_sides)
        sizes += np.abs(y[products.entry_rows] * products.values) @ (
            magnitudes[products.first] * magnitudes[products.second]
        )
        # Sums of the cuts' weights are exact, since those are short multiples of one unit.
        sizes += 4 * (multipliers.weights @ np.diff(odd.starts) + np.abs(multipliers.diagonal).sum())
        error = (self._rounding + len(y) * EPS) * sizes + data.objective_error * magnitudes.sum() ** 2
        return Lagrangian(M, float(error), self.row_errors, TrustRegion(M, self.subspace))

    def moments(self, Y: np.ndarray) -> np.ndarray:
        """A matrix of products of t as one of products of (1, x)."""
        T = np.zeros((len(self.midpoint), self.first_slack))
        T[self.labels[: self.first_slack], np.arange(self.first_slack)] = self.radii[: self.first_slack]
        T[:, 0] = self.midpoint
        return T @ Y[: self.first_slack, : self.first_slack] @ T.T
