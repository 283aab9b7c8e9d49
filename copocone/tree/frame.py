"""A box in the coordinates t: t_0 = 1, then each variable that is not fixed and each slack, scaled to [-1, 1]."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copocone.checks.qp.boxes import Form
from copocone.standard.form import EPS
from copocone.standard.trust_region import DEPENDENT, AffineSubspace, TrustRegion
from copocone.tree import cuts
from copocone.tree.statement import Statement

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


class Frame:
    """Coordinate k stands for centres[k] + halves[k] * t_k, and `names[k]` is 0, 1 + a variable or 1 + n + a row.

    The first `own` coordinates are no slacks. `rows` lists the rows that can bind, whose equations make the `subspace`.
    A `loose` one has a slack, and `binding_ends` is 1 or -1 if only its upper or its lower end can bind.
    """

    def __init__(self, statement: Statement, lb: np.ndarray, ub: np.ndarray) -> None:
        self.statement, self.lb, self.ub, self.free = statement, lb, ub, np.flatnonzero(lb < ub)
        self.middle, self.reach = np.append(1, (lb + ub) / 2), np.append(1, np.maximum(np.abs(lb), np.abs(ub)))
        self.own, self._rounding = 1 + len(self.free), (2 * statement.n + 16) * EPS
        self.names = np.append(0, 1 + self.free)
        self.centres, self.halves = self.middle[self.names], np.append(0, (ub - lb)[self.free] / 2)
        self.rows, self.row_errors, self.binding_ends = np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
        self.loose = np.zeros(0, dtype=bool)
        B = self._add_slacks() if statement.A.shape[0] else np.zeros((0, self.own))
        self.subspace, self.order = AffineSubspace(B), len(self.names)
        two_valued = statement.concave | (statement.integer & (ub - lb == 1))
        self.two_valued = np.append(two_valued[self.free], np.zeros(self.order - self.own, dtype=bool))

    def _add_slacks(self) -> np.ndarray:
        """The equations, each of length 1. A row that hardly varies is left out: it is mostly rounding."""
        A, lower, upper = self.statement.A, self.statement.row_lower, self.statement.row_upper
        magnitudes = abs(A)
        levels, spreads = A @ self.middle[1:], magnitudes @ ((self.ub - self.lb) / 2)
        sizes = magnitudes @ self.reach[1:]
        below, above = lower > levels - (1 - DEPENDENT) * spreads, upper < levels + (1 - DEPENDENT) * spreads
        rows = self.rows = np.flatnonzero((below | above) & (spreads > DEPENDENT * sizes))
        low, high = np.maximum(lower, levels - spreads)[rows], np.minimum(upper, levels + spreads)[rows]
        loose = self.loose = lower[rows] < upper[rows]
        centres, halves = np.where(loose, (low + high) / 2, lower[rows]), (high - low) / 2
        moving = A[rows].toarray()[:, self.free] * self.halves[1:]
        B = np.column_stack([levels[rows] - centres, moving, -np.diag(halves)[:, loose]])
        largest = np.abs(B[:, 1:]).max(axis=1, initial=0)
        lengths = largest * np.linalg.norm(B[:, 1:] / largest[:, None], axis=1)
        self.names = np.append(self.names, 1 + self.statement.n + rows[loose])
        self.centres, self.halves = np.append(self.centres, centres[loose]), np.append(self.halves, halves[loose])
        self.row_errors, self.lengths = 4 * self._rounding * (sizes[rows] + np.abs(centres)) / lengths, lengths
        self.binding_ends = np.where(loose, (1.0 * above - below)[rows], 0.0)
        return B / lengths[:, None]

    def framed(self, S: np.ndarray) -> np.ndarray:
        """A form in (1, x) as one in t."""
        M, own, halves = np.zeros((self.order, self.order)), self.names[: self.own], self.halves[: self.own]
        slopes = S @ self.middle
        M[: self.own, : self.own] = S[np.ix_(own, own)] * np.outer(halves, halves)
        M[0, : self.own] = M[: self.own, 0] = slopes[own] * halves
        M[0, 0] = slopes @ self.middle
        return M

    def form(self, multipliers: Multipliers) -> Form:
        """The Lagrangian, built afresh from the statement, with all that rounding can have cost."""
        statement, reach, products, y = self.statement, self.reach, self.statement.products, multipliers.products
        odd, ends = cuts.terms_of(multipliers.cuts), products.ends(y)
        M = self.framed(statement.F - products.combined(y, len(reach))) - odd.combined(multipliers.weights, self.order)
        M -= np.diag(np.append(0, multipliers.diagonal))
        M[0, 0] += y @ ends + multipliers.weights @ odd.lower + multipliers.diagonal.sum()
        sizes = reach @ np.abs(statement.F) @ reach + np.abs(y) @ np.abs(ends)
        sizes += np.abs(y[products.owners] * products.values) @ (reach[products.first] * reach[products.second])
        # Sums of the cuts' weights are exact, since those are short multiples of one unit.
        sizes += 4 * (multipliers.weights @ np.diff(odd.starts) + np.abs(multipliers.diagonal).sum())
        error = (self._rounding + len(y) * EPS) * sizes + statement.noise * reach.sum() ** 2
        return Form(M, float(error), self.row_errors, TrustRegion(M, self.subspace))

    def moments(self, Y: np.ndarray) -> np.ndarray:
        """A matrix of products of t as one of products of (1, x)."""
        T = np.zeros((len(self.middle), self.own))
        T[self.names[: self.own], np.arange(self.own)] = self.halves[: self.own]
        T[:, 0] = self.middle
        return T @ Y[: self.own, : self.own] @ T.T
