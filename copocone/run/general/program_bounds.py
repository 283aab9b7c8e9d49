"""The best bounds of a run on a general form."""

from __future__ import annotations

import math

import numpy as np

from copocone.bounds import CANCELLED, floor_at
from copocone.checks.evidence import Bound, Checked, outward
from copocone.modelling.from_picos import Reading
from copocone.run.best_bounds import BestBounds
from copocone.run.family import usual_size
from copocone.run.general.side import Role
from copocone.run.general.solved_side import SolvedSide
from copocone.standard.form import EPS
from copocone.standard.general.general_presolve import GeneralPresolve

# On scaled data, a relative tolerance refers to at least this.
LEAST_SIZE = 1e-3


class ProgramBounds(BestBounds[Checked]):
    """Values are those of the presolved form, without its constant."""

    def __init__(self, reading: Reading, presolve: GeneralPresolve, tol: float) -> None:
        super().__init__(tol, presolve.balance.cost)
        self.reading = reading
        self.presolve = presolve
        self.maximise = reading.sign < 0
        #: What a certificate is made from: the best solve of each side, for each way in which its proof may fail.
        self.solved: dict[tuple[Role, bool, bool], SolvedSide] = {}
        #: The relaxation with the ray that refutes it.
        self.ray: SolvedSide | None = None

    def remember(self, solved: SolvedSide) -> None:
        """Keep a solve for the certificate, if it is the best of its kind."""
        key = solved.role, bool(solved.found.safe), solved.has_tree_rays
        if key not in self.solved or solved.cost < self.solved[key].cost:
            self.solved[key] = solved

    def bound_to_user(self, value: float) -> float:
        return self._to_user(value, down=True)

    def value_to_user(self, value: float) -> float:
        return self._to_user(value, down=False)

    def _to_user(self, value: float, *, down: bool) -> float:
        form = self.presolve.form
        total = value * self.unit + form.constant
        is_rounded = form.constant and form.c.any() and math.isfinite(total)
        return self.reading.sign * outward(total, EPS * (abs(total) + abs(form.constant)) if is_rounded else 0.0, down)

    def from_user(self, value: float) -> float:
        return (self.reading.sign * value - self.presolve.form.constant) / self.unit

    def size_of(self, value: float) -> float:
        return max(super().size_of(value), LEAST_SIZE)

    def _take(self, lower: Bound | None, point: Checked | None) -> None:
        """The floor depends on the lower bound too."""
        self.lower = lower
        self.incumbent = point
        self.gap_floor = 0.0 if point is None else self.floor_at(point)

    def _excludes_zero(self, point: Checked) -> bool:
        """Return whether the bounds are nearer to each other than to 0, however large the terms of the point are."""
        bound, value = self.bound_to_user(self.lower_value), self.user_value_of(point)
        return self.lower_value <= point.value and abs(value - bound) < min(abs(value), abs(bound))

    def floor_at(self, point: Checked) -> float:
        if self._excludes_zero(point):
            return 0.0
        form, units = self.presolve.form, self.presolve.balance.units
        z = np.abs(point.vector[: len(form.c)])
        usual = self.unit * usual_size(form.c * np.maximum(z, 1 / np.maximum(units, 1)))
        # A point that is kept inside its cones cannot come nearer to 0 than its margin.
        nearest = max(abs(self.user_value_of(point)) - self.tol * usual / 10, 0)
        return floor_at(nearest, CANCELLED * (self.unit * np.abs(form.c) @ z + abs(form.constant)), usual)
