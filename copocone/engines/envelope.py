"""How large a feasible X can be. This is what turns a solver's residual into a safe correction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from copocone.standard_form import EPS, StandardForm, reduce_rows

if TYPE_CHECKING:
    from copocone.engines.safe import Lower


@dataclass(frozen=True, eq=False)
class Envelope:
    """Every feasible X has <E, X> <= mass and, if `box` is given, X <= box box' entry by entry.

    `direction` is a y of the right signs with sum y_i A_i >= E and b'y = mass, if one is known. `proof` is
    the bound on -<E, X> from which the mass follows, if it took a relaxation to find it.
    """

    mass: float = math.inf
    box: np.ndarray | None = None
    direction: np.ndarray | None = None
    proof: Lower | None = None

    @property
    def bounded(self) -> bool:
        return self.mass < math.inf

    def scaled(self, factor: float) -> Envelope:
        return Envelope(self.mass * factor, None if self.box is None else self.box * math.sqrt(factor))


def evident_envelope(form: StandardForm) -> Envelope:
    """What follows from the constraints whose coefficients all have one sign."""
    A, n = form.A, form.n
    least, most = reduce_rows(np.minimum, A.data, A), reduce_rows(np.maximum, A.data, A)
    side = np.where((least > 0) & (form.signs <= 0), 1, np.where((most < 0) & (form.signs >= 0), -1, 0))
    ceiling = np.maximum(side * form.b, 0)
    up = 1 + 4 * (n + 4) * EPS

    diagonals = A[:, np.arange(n) * (n + 1)].tocoo()
    usable = side[diagonals.row] != 0
    row, column, value = diagonals.row[usable], diagonals.col[usable], np.abs(diagonals.data[usable])
    squares = np.full(n, np.inf)
    np.minimum.at(squares, column, ceiling[row] / value)
    if np.isinf(squares).any():
        return Envelope()
    # X is PSD, so X_ij <= sqrt(X_ii X_jj); summed, with Cauchy-Schwarz where one row covers the diagonal.
    box = np.sqrt(squares) * up
    covers = np.bincount(row, minlength=form.m) == n
    by_trace = (ceiling * np.bincount(row, 1 / value, minlength=form.m))[covers]
    mass = min([box.sum() ** 2, *by_trace]) * up

    for full in np.flatnonzero((side != 0) & (np.diff(A.indptr) == n * n)):
        smallest = min(abs(least[full]), abs(most[full]))
        if ceiling[full] / smallest <= mass:
            direction = side / smallest * (np.arange(form.m) == full)
            return Envelope(ceiling[full] / smallest * (1 + 4 * EPS), box, direction)
    return Envelope(mass, box)
