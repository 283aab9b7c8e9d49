"""A standard form made ready for the engines, and the way back to its own units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from copocone.standard.dependence import Essential, essential_rows
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.prior_bounds import PriorBounds, evident_bounds
from copocone.standard.scaling import Scaling, typical_sizes


@dataclass(frozen=True, eq=False)
class Presolved:
    """`form` is scaled and holds the rows `kept`.

    With `approximate`, a row that was dropped follows only up to rounding. `conflict` is a y that may refute `form`.
    """

    form: StandardForm
    scaling: Scaling
    kept: np.ndarray
    prior_bounds: PriorBounds
    face: Face | None
    approximate: bool = False
    conflict: np.ndarray | None = None

    @staticmethod
    def of(
        original: StandardForm,
        prior_bounds: PriorBounds | None = None,
        face: Face | None = None,
        *,
        balance: bool = False,
    ) -> Presolved:
        """The a-priori bounds and the face are those that a family knows. Only the gate can find a face."""
        scaling = Scaling.of(original, balance=balance)
        form = scaling.apply(original)
        if face is None:
            essential = essential_rows(form.A, form.b, form.signs, form.given)
        else:
            # A family that knows its face has checked its own constraints.
            essential = Essential(np.diff(form.A.indptr) > 0)
        conflict = essential.conflict
        kept = essential.keep if conflict is None else essential.keep | (conflict != 0)
        form = form if kept.all() else form.keeping(kept)
        prior_bounds = evident_bounds(form) if prior_bounds is None else prior_bounds.scaled(scaling.mass)
        if not prior_bounds.bounded:
            typical = max(prior_bounds.typical, float(typical_sizes(form).max() ** 2))
            prior_bounds = replace(prior_bounds, typical=typical)
        return Presolved(
            form,
            scaling,
            kept,
            prior_bounds,
            face=None if face is None else face.scaled(scaling.rows).keeping(kept),
            approximate=essential.approximate,
            conflict=None if conflict is None else conflict[kept],
        )

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """The y of the original form."""
        result = np.zeros(len(self.kept))
        result[self.kept] = y
        return result * self.scaling.rows / self.scaling.objective
