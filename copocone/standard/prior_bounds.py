"""A-priori bounds on a feasible X, and above all on its mass <E, X>.

If S + tE is copositive, then <S, X> >= -t <E, X>. So a bound on the mass turns a solver's residual into a safe
correction. X has no negative entry, so a constraint whose coefficients have one sign bounds each of its terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.form import EPS, StandardForm


@dataclass(frozen=True, eq=False)
class PriorBounds:
    """Every feasible X has <E, X> <= mass and, if `box` is given, X <= box box' entry by entry.

    `direction` is a y of the right signs with sum y_i A_i >= E and b'y = mass, if one is known. Where there is
    no bound, `typical` is the mass that the data suggests, and `level_sets` may still be bounded: it is
    the pair (a, s) with <E, X> <= a + s <C, X>, for an s > 0.
    """

    mass: float = math.inf
    box: np.ndarray | None = None
    direction: np.ndarray | None = None
    typical: float = 1.0
    level_sets: tuple[float, float] | None = None

    @property
    def bounded(self) -> bool:
        return self.mass < math.inf

    def mass_below(self, value: float) -> float:
        """Return a bound on <E, X> over the feasible X with <C, X> <= value. Only those could refute that bound."""
        if self.bounded or self.level_sets is None:
            return self.mass
        offset, slope = self.level_sets
        return max(offset + slope * value, 0.0) + 8 * EPS * (abs(offset) + abs(slope * value))

    def scaled(self, factor: float) -> PriorBounds:
        return PriorBounds(
            self.mass * factor,
            None if self.box is None else self.box * math.sqrt(factor),
            typical=self.typical * factor,
        )


def _one_signed(form: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """Return the sign that makes each constraint "positive terms <= constant", or 0, and its least |coefficient|."""
    least = reduce_rows(np.minimum, form.A.data, form.A)
    most = reduce_rows(np.maximum, form.A.data, form.A)
    all_positive = (least > 0) & (form.signs <= 0)
    all_negative = (most < 0) & (form.signs >= 0)
    side = np.where(all_positive, 1, np.where(all_negative, -1, 0))
    return side, np.minimum(np.abs(least), np.abs(most))


def _diagonal_terms(form: StandardForm, side: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the variable and the size of each diagonal coefficient in the constraints of one sign."""
    terms = form.diagonals.tocoo()
    usable = side[terms.row] != 0
    return terms.row[usable], terms.col[usable], np.abs(terms.data[usable])


def diagonal_bounds(form: StandardForm) -> np.ndarray:
    """Return the bound on each X_jj that the constraints of one sign give. It is infinite where they give none."""
    side, _ = _one_signed(form)
    squares = np.full(form.n, np.inf)
    row, column, value = _diagonal_terms(form, side)
    np.minimum.at(squares, column, np.maximum(side * form.b, 0)[row] / value)
    return squares


def evident_bounds(form: StandardForm) -> PriorBounds:
    """Return the bounds that follow from the constraints whose coefficients all have one sign."""
    n = form.n
    squares = diagonal_bounds(form)
    if np.isinf(squares).any():
        return PriorBounds()
    side, smallest = _one_signed(form)
    right_sides = np.maximum(side * form.b, 0)
    row, _, value = _diagonal_terms(form, side)
    # This factor covers the rounding of a sum of n terms.
    up = 1 + 4 * (n + 4) * EPS
    # X is PSD, so X_ij <= sqrt(X_ii X_jj); summed, with Cauchy-Schwarz where one row covers the diagonal.
    box = np.sqrt(squares) * up
    covers = np.bincount(row, minlength=form.m) == n
    by_trace = (right_sides * np.bincount(row, 1 / value, minlength=form.m))[covers]
    mass = min([box.sum() ** 2, *by_trace]) * up

    # A constraint with all n^2 coefficients bounds <E, X> directly.
    for full in np.flatnonzero((side != 0) & (np.diff(form.A.indptr) == n * n)):
        if right_sides[full] / smallest[full] <= mass:
            direction = side / smallest[full] * (np.arange(form.m) == full)
            return PriorBounds(right_sides[full] / smallest[full] * (1 + 4 * EPS), box, direction)
    return PriorBounds(mass, box)
