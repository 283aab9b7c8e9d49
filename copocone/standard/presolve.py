"""A standard form made ready for the engines, and the way back to its own units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from copocone.standard.dependence import Essential, essential_rows
from copocone.standard.faces import Face, find_face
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
        scaling = Scaling.of(original, balance=balance)
        form = scaling.apply(original)
        # A family that knows its face has checked its own constraints.
        everything = Essential(np.ones(form.m, dtype=bool))
        essential = everything if face else essential_rows(form.A, form.b, form.signs, form.given)
        face = face.scaled(scaling.rows, scaling.mass) if face else find_face(form)
        kept, conflict = essential.keep, essential.conflict
        if face is not None:
            # The rows that the face implies are left out later, so none may stand in for another.
            kept = np.diff(form.A.indptr) > 0
        kept = kept if conflict is None else kept | (conflict != 0)
        if face is not None:
            face = replace(face, combination=face.combination[kept], implied=face.implied[kept])
        form = form if kept.all() else form.keeping(kept)
        prior_bounds = prior_bounds.scaled(scaling.mass) if prior_bounds else evident_bounds(form)
        if not prior_bounds.bounded:
            prior_bounds = replace(
                prior_bounds, typical=max(prior_bounds.typical, float(typical_sizes(form).max() ** 2))
            )
        approximate = essential.approximate and face is None
        return Presolved(
            form, scaling, kept, prior_bounds, face, approximate, None if conflict is None else conflict[kept]
        )

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """The y of the original form."""
        result = np.zeros(len(self.kept))
        result[self.kept] = y
        return result * self.scaling.rows / self.scaling.objective
