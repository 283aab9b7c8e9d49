"""A quadratic constraint, and the values and gradients of all the rows of a program."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.exact.box import Vector
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import exactly, intended, looks_rounded


@dataclass(frozen=True, eq=False)
class QuadraticConstraint:
    """lower <= x'Px + q'x <= upper, with P symmetric."""

    P: sparse.csr_array
    q: np.ndarray
    lower: float
    upper: float

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The function as a form in (1, x)."""
        half = sparse.csr_array(self.q[None] / 2)
        return sparse.csr_array(sparse.block_array([[None, half], [half.T, self.P]]))

    @cached_property
    def exact(self) -> QuadraticRow:
        """The constraint in fractions."""
        entries = self.P.tocoo()
        values = exactly(entries.data, intended)
        Q: dict[int, Vector] = {}
        for i, j, value in zip(entries.row.tolist(), entries.col.tolist(), values, strict=True):
            if value:
                Q.setdefault(i, {})[j] = value
        lower, upper = (intended(side) if np.isfinite(side) else None for side in (self.lower, self.upper))
        c = {j: intended(self.q[j]) for j in np.flatnonzero(self.q).tolist()}
        return Quadratic(Q, c), (lower, upper)

    @cached_property
    def rounded(self) -> bool:
        """Whether the data looks computed. The row may then be meant only up to its rounding."""
        data = np.concatenate([self.P.data, self.q, [self.lower, self.upper]])
        return bool(looks_rounded(data[np.isfinite(data)]).any())

    def in_units(self, units: np.ndarray) -> QuadraticConstraint:
        """Return the same constraint in the variables x / units."""
        return QuadraticConstraint(
            sparse.csr_array(self.P * units * units[:, None]), self.q * units, self.lower, self.upper
        )


class AllRows:
    """The linear rows and then the quadratic ones, as one smooth map."""

    def __init__(
        self, A: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, quadratic_rows: tuple[QuadraticConstraint, ...]
    ) -> None:
        self.linear = np.vstack([A.toarray(), *(row.q for row in quadratic_rows)])
        self._first = A.shape[0]
        self.lower = np.append(lower, [row.lower for row in quadratic_rows])
        self.upper = np.append(upper, [row.upper for row in quadratic_rows])
        self._stacked = sparse.csr_array(sparse.vstack([row.P for row in quadratic_rows]))
        self._magnitudes = abs(self._stacked)

    def _halves(self, stacked: sparse.csr_array, x: np.ndarray) -> np.ndarray:
        """Return the matrix whose row k is P_k x, half the gradient of x'P_k x. It is zero for a linear row."""
        return np.vstack([np.zeros((self._first, len(x))), (stacked @ x).reshape(-1, len(x))])

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return each row's activity at x."""
        return (self.linear + self._halves(self._stacked, x)) @ x

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian at x."""
        return self.linear + 2 * self._halves(self._stacked, x)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the sum of the absolute values of each row's terms."""
        return (np.abs(self.linear) + self._halves(self._magnitudes, np.abs(x))) @ np.abs(x)

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Return each row's violation: positive above its upper side, and negative below its lower side."""
        activities = self.at(x)
        return activities - np.clip(activities, self.lower, self.upper)
