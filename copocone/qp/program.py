"""A mixed-integer quadratic program, and the check of a point against it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from copocone.exact.box import Constraints, Range
from copocone.exact.rational import exactly, intended
from copocone.origin import outward
from copocone.standard_form import EPS

# Sums of multiples of 1/4 are exact in floats up to this size.
EXACT_SUMS = 2.0**50


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """x'Qx + c'x + constant over row_lower <= Ax <= row_upper and lb <= x <= ub.

    `integer` marks the integer variables, and each row (i, j) of `pairs` asks for x_i x_j = 0.
    """

    Q: np.ndarray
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

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def sign(self) -> int:
        return -1 if self.maximise else 1

    @property
    def unconstrained(self) -> bool:
        """Whether only its own bounds hold each variable."""
        return not self.A.shape[0] and not len(self.pairs)

    @cached_property
    def convex(self) -> bool:
        if self.integer.any() or len(self.pairs):
            return False
        return bool(np.linalg.eigvalsh(self.sign * self.Q)[0] >= -1e-13 * np.abs(self.Q).max())

    @cached_property
    def integer_objective(self) -> bool:
        """Whether the objective is an integer at every feasible point."""
        used, diagonal = self.Q.any(axis=0) | (self.c != 0), self.Q.diagonal()
        # q x^2 + c x is an integer at every integer x just if 2q and q + c are.
        parts = (2 * self.Q, diagonal + self.c, 2 * self.c, np.array(self.constant))
        return bool(self.integer[used].all()) and not any((part % 1).any() for part in parts)

    def cost(self, x: np.ndarray) -> float:
        """The objective as one to minimise."""
        return self.sign * float(x @ self.Q @ x + self.c @ x + self.constant)

    def tolerances(self, x: np.ndarray) -> np.ndarray:
        """How far each row may be from its range at x through rounding alone."""
        continuous = np.abs(x[~self.integer]).max(initial=0.0)
        sizes = np.where(self.integer, np.abs(x), np.maximum(np.abs(x), 1e-3 * continuous))
        return 4 * EPS * (np.diff(self.A.indptr) + 4) * (abs(self.A) @ sizes)

    def is_feasible(self, x: np.ndarray) -> bool:
        """Bounds, integers and pairs must hold exactly, and the rows up to rounding."""
        if not (np.isfinite(x).all() and (self.lb <= x).all() and (x <= self.ub).all()):
            return False
        if (x[self.integer] % 1).any() or (x[self.pairs] != 0).all(axis=1).any():
            return False
        values, tolerances = self.A @ x, self.tolerances(x)
        return bool((values >= self.row_lower - tolerances).all() and (values <= self.row_upper + tolerances).all())

    def safe_value(self, x: np.ndarray) -> float:
        """The objective at a feasible x, moved to its worse side by what rounding can explain."""
        size = float(np.abs(x) @ np.abs(self.Q) @ np.abs(x) + np.abs(self.c) @ np.abs(x) + abs(self.constant))
        error = 0.0 if self.integer_objective and size < EXACT_SUMS else 4 * (self.n + 2) * EPS * size
        if self.A.shape[0] and (self.Q[~self.integer].any() or self.c[~self.integer].any()):
            # A row that is met only up to rounding is worth that much times its multiplier.
            values, tolerances = self.A @ x, self.tolerances(x)
            tight = np.minimum(values - self.row_lower, self.row_upper - values) <= tolerances
            free = ~self.integer & (self.lb < x) & (x < self.ub)
            slopes = 2 * self.Q @ x + self.c
            multipliers = np.linalg.lstsq(self.A[tight][:, free].toarray().T, slopes[free], rcond=1e-13)[0]
            error += 4 * float(np.abs(multipliers) @ tolerances[tight]) + 100 * EPS * size
        return outward(self.sign * self.cost(x), error, self.maximise)

    @cached_property
    def constraints(self) -> Constraints:
        """The constraints in fractions."""
        values, columns, starts = exactly(self.A.data, intended), self.A.indices.tolist(), self.A.indptr
        rows = [dict(zip(columns[a:b], values[a:b], strict=True)) for a, b in pairwise(starts)]
        integer, pairs = np.flatnonzero(self.integer).tolist(), [(i, j) for i, j in self.pairs.tolist()]
        return Constraints(rows, _ranges(self.row_lower, self.row_upper), _ranges(self.lb, self.ub), integer, pairs)


def _ranges(lower: np.ndarray, upper: np.ndarray) -> list[Range]:
    def end(value: float) -> object:
        return intended(value) if np.isfinite(value) else None

    return [(end(low), end(high)) for low, high in zip(lower.tolist(), upper.tolist(), strict=True)]  # type: ignore[misc]
