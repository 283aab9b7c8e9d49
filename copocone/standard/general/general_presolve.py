"""A general form made ready for the engines, and the way back to the user's units."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from flint import fmpq_mat

from copocone.exact.rational import exactly, intended, looks_rounded
from copocone.runtime.sparse_rows import largest_in_rows, reduce_rows
from copocone.standard.dependence import essential_rows
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR, ZERO
from copocone.standard.general.constraint_faces import ConstraintFace
from copocone.standard.general.general_form import Balance, GeneralForm, peeled

# A row this close to its bound, relative to its terms, may be all that a solver's tolerance leaves of it.
TIGHT_ROW_SHARE = 1e-6
# Rows of rounded data count as dependent if a singular value is at most this, which rounding explains.
ZERO_SINGULAR_VALUE = 1e-13
# The data is modest if its largest number is at most this many times its smallest.
MODEST_RANGE = 1e6
# The test for nearly dependent rows takes an SVD, and is left out past this size.
MOST_DENSE_ENTRIES = 2e5


class GeneralPresolve:
    """The presolve of a general form: it shrinks the cone constraints, drops dependent equations, and scales.

    `form` is the result, and its row k was row `origins[k]` of `original`. `exact` is False if an equation was dropped
    that is dependent only up to rounding. `complete` is False if the problem has constraints that only PICOS can read.
    They use the same variables, so nothing is scaled then.
    """

    def __init__(self, original: GeneralForm, *, scale_free: bool, complete: bool) -> None:
        self.original = original
        self.complete = complete
        #: The face of each cone constraint, once the gate has found them.
        self.faces: list[ConstraintFace | None] | None = None
        self.origins: np.ndarray
        form, self.origins = peeled(original) if scale_free else (original, np.arange(len(original.b)))
        equations = np.flatnonzero(form.kinds == ZERO)
        essential = essential_rows(form.A[equations], -form.b[equations], 0 * equations)
        self.exact = not essential.approximate
        if essential.conflict is None and not essential.keep.all():
            dropped = equations[~essential.keep]
            ordinary = [(kind, np.setdiff1d(rows, dropped)) for kind, rows in form.segment_rows()]
            constraints = [np.arange(m.start, m.start + m.n**2).reshape(m.n, m.n) for m in form.constraints]
            form, self.origins = form.rearranged(ordinary, constraints), np.delete(self.origins, dropped)
        self.unscaled = form
        self._linear_rows = np.flatnonzero(form.kinds <= LINEAR)
        same = Balance(np.ones(len(form.b)), np.ones(len(form.c)), 1.0)
        self.balance = Balance.of(form, congruent=scale_free, movable=~form.integer) if complete else same
        self.form = self.balance.apply(form)

    @cached_property
    def copositive_rows(self) -> np.ndarray:
        rows = np.zeros(len(self.form.b), dtype=bool)
        for constraint in self.form.constraints:
            rows[constraint.rows] = constraint.copositive
        return rows

    @cached_property
    def modest(self) -> bool:
        """Whether the user's data has so small a range that a solver's verdict can be taken at its word."""
        sizes = np.abs(np.concatenate([self.original.A.data, self.original.b[self.original.b != 0], [1]]))
        return bool(sizes.max() <= MODEST_RANGE * sizes.min())

    def is_ill_posed_at(self, x: np.ndarray, constants: float) -> bool:
        """Whether the linear rows that are tight at x are ill posed. `constants` is 1 for a point, and 0 for a ray."""
        A = self.form.A[self._linear_rows]
        b = constants * self.form.b[self._linear_rows]
        z = x[: len(self.form.c)]
        terms = abs(A) @ np.maximum(np.abs(z), constants) + np.abs(b)
        return self._is_ill_posed(np.abs(A @ z + b) <= TIGHT_ROW_SHARE * terms)

    def is_ill_posed_in(self, y: np.ndarray) -> bool:
        """Whether the linear rows that a ray of multipliers uses are ill posed."""
        return self._is_ill_posed(y[self._linear_rows] != 0)

    def _is_ill_posed(self, tight: np.ndarray) -> bool:
        """Whether these of the user's linear rows may meet, to a tolerance, far from where they really do.

        That takes a term that the tolerance hides, or rows that are nearly dependent but not quite.
        """
        A = self.form.A[self._linear_rows[tight]]
        given = self.unscaled.A[self._linear_rows[tight]]
        largest = largest_in_rows(A)
        smallest = reduce_rows(np.minimum, np.abs(A.data), A)
        is_exact = reduce_rows(np.add, 1.0 * looks_rounded(given.data), given) == 0
        has_tiny_term = smallest < TIGHT_ROW_SHARE / 10 * largest
        # In a row of rounded data, a term at the level of rounding stands for 0.
        is_meant = is_exact | (smallest > 4 * EPS * largest)
        if (has_tiny_term & is_meant).any():
            return True
        several = np.diff(A.indptr) > 1
        columns = np.unique(A[several].indices)
        if not 0 < several.sum() * len(columns) <= MOST_DENSE_ENTRIES:
            return False
        values = np.linalg.svd(A[several][:, columns].toarray() / largest[several, None], compute_uv=False)
        if values.min() >= TIGHT_ROW_SHARE or not is_exact[several].all():
            return bool(((values < TIGHT_ROW_SHARE) & (values > ZERO_SINGULAR_VALUE)).any())
        exact_rank = fmpq_mat(exactly(given[several][:, columns].toarray(), intended).tolist()).rank()
        return exact_rank > (values >= TIGHT_ROW_SHARE).sum()

    def point(self, x: np.ndarray) -> np.ndarray:
        """The variables of a solver's point, in the user's units."""
        return x[: len(self.form.c)] * self.balance.units

    def multipliers(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each constraint's multiplier, from those of the rows; none if the solver has given none."""
        return self._matrices(values * self.balance.rows * self.balance.cost) if np.isfinite(values).all() else ()

    def relaxed(self, entries: np.ndarray, multipliers: np.ndarray) -> np.ndarray | None:
        """The X of a form's only constraint."""
        if len(constraints := self.original.constraints) != 1:
            return None
        if constraints[0].copositive:
            return next(iter(self.multipliers(multipliers)), None)
        return self._matrices(entries / self.balance.rows)[0]

    def _matrices(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        whole = np.bincount(self.origins, values, minlength=len(self.original.b))
        squares = (
            whole[constraint.rows].reshape(constraint.n, constraint.n) for constraint in self.original.constraints
        )
        return tuple((square + square.T) / 2 for square in squares)
