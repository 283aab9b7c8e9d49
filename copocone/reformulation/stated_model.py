"""The model of a quadratic program as the user stated it, with no presolve.

A run works on a smaller model, which may have lost feasible points that are not optimal. The public data and the
matrices of a result are about this one, in which every feasible point has its X.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.checks.evidence import Solution
from copocone.contract.sizes import check_liftable
from copocone.exact.box import Range, narrowed
from copocone.exact.intervals import is_finite
from copocone.exact.lifting import Lift, lift
from copocone.qp.linear import derived_bounds
from copocone.reformulation.float_lift import FloatLift
from copocone.run.family import Family, StatedModel
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.prior_bounds import PriorBounds
from copocone.standard.quadratic_program import QuadraticProgram

# A finite bound is replaced by one that the rows imply only if that takes this share off its range.
LEAST_RANGE_REDUCTION = 0.5


def stated_lift(program: QuadraticProgram) -> tuple[Lift, bool]:
    """Return the lift, and whether it is only a relaxation. An unbounded integer variable is continuous in it."""
    constraints = program.constraints
    claims = derived_bounds(program, constraints, program.ub - program.lb > 1, _least_gain)[0]
    box = narrowed(constraints, claims or [])
    bounded = [j for j in constraints.integer if is_finite(box[j])]
    for j in constraints.integer:
        box[j] = _rounded_inward(box[j])
    exact = lift(replace(constraints, integer=bounded), box)
    return exact, bool(program.quadratic_rows) or len(bounded) < len(constraints.integer)


def _least_gain(width: float, declared: float, derived: float) -> float:
    """Return by how much a derived bound must improve on the declared one to replace it."""
    return 0.0 if math.isinf(declared) else LEAST_RANGE_REDUCTION * width


def _rounded_inward(bounds: Range) -> Range:
    lower, upper = bounds
    return None if lower is None else fmpq(lower.ceil()), None if upper is None else fmpq(upper.floor())


class StatedLift(Family, StatedModel):
    """The model that the user sees. `presolved` is the lift that runs use, or None if that substitutes a variable.

    If the program is `refuted` and its lift does not show that, the model gets X_00 = 0 as its last constraint.
    """

    kind = "qp"
    exact = False

    def __init__(self, stated: FloatLift, presolved: FloatLift | None, *, refuted: bool, error: float = 0.0) -> None:
        check_liftable(stated.order)
        self._lift = stated
        self._presolved = presolved
        self.maximise = stated.program.maximise
        self.family = self
        self.form = stated.form(error)
        if refuted:
            A = sparse.vstack([self.form.A, self.form.A[[0]]], format="csr")
            self.form = StandardForm(self.form.C, A, np.append(self.form.b, 0), np.append(self.form.signs, 0))

    def structure(self) -> tuple[PriorBounds | None, Face | None]:
        return self._lift.prior_bounds(), self._lift.face(self.form.m)

    def point(self, solution: Solution) -> np.ndarray:
        return self._lift.point(solution.x)

    def relaxed(self, X: np.ndarray) -> np.ndarray | None:
        """Return a matrix of the presolved lift as one of the stated lift, or None if no linear map gives it.

        There is none if an integer has several binaries, or a free variable has two parts.
        """
        has_split_variable = any(len(vector.keys() - {0}) > 1 for vector in self._lift.exact.variables)
        if self._presolved is None or has_split_variable:
            return None
        G = sparse.vstack([sparse.eye_array(1, len(X)), self._presolved.W], format="csr")
        return self._lift.matrix(G @ (G @ X).T)
