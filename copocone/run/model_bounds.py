"""The best bounds of a run on a standard form: what its engines and searches offer, and its points X and y."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.bounds import floor_at
from copocone.checks.evidence import NOT_SAFE, Bound, Doubt, Solution, Verdict
from copocone.checks.lower import Lower, slack_error
from copocone.checks.mass import MassProof
from copocone.checks.rays import checked_ray
from copocone.checks.upper import Upper, factor_of, points_of, safe_upper
from copocone.contract.approximation import ConeApproximation
from copocone.engines.task import USUAL_FLOOR
from copocone.exact.rational import nearest
from copocone.run.best_bounds import BestBounds
from copocone.run.family import Family, Found, usual_size
from copocone.standard.form import StandardForm
from copocone.standard.presolve import Presolved
from copocone.standard.scaling import in_units

# Of an outer relaxation's points, this many with the most weight are tried as solutions.
MOST_POINTS = 200
# Times a tolerance, a smaller value than this would be lost in the rounding of scaled data.
FINEST_FLOOR = 2.0**-24


class ModelBounds(BestBounds[Solution | Upper]):
    """A `Solution` is in the user's terms. Every other piece of evidence is about the presolved form."""

    def __init__(self, form: StandardForm, family: Family, presolved: Presolved, tol: float) -> None:
        super().__init__(tol, presolved.scaling.unit)
        self.form = form
        self.family = family
        self.presolved = presolved
        self.maximise = family.maximise
        self.lattice = family.lattice
        #: The best bound that has multipliers y. They are reported where `lower` has none, as after a tree.
        self.by_cone: Lower | None = None
        self.ray: Lower | None = None
        #: The proof of the a-priori bounds, if it took a relaxation to find it.
        self.mass_proof: MassProof | None = None
        #: The inner and the outer cone, if the user chose them.
        self.cones: tuple[ConeApproximation | None, ...] = ()

    def bound_to_user(self, value: float) -> float:
        return self.family.bound_to_user(value * self.unit)

    def value_to_user(self, value: float) -> float:
        return self.family.value_to_user(value * self.unit)

    def from_user(self, value: float) -> float:
        return self.family.from_user(value) / self.unit

    def value_of(self, point: Solution | Upper) -> float:
        return self.from_user(point.value) if isinstance(point, Solution) else point.value

    def user_value_of(self, point: Solution | Upper) -> float:
        return point.value if isinstance(point, Solution) else self.value_to_user(point.value)

    def size_of(self, value: float) -> float:
        return max(abs(value), self.floor)

    def floor_at(self, point: Solution | Upper) -> float:
        sizes = self.family.sizes_at(point) if isinstance(point, Solution) else None
        if sizes is None:
            units = self.presolved.scaling.units
            sizes = self.family.sizes(self._balanced, self._matrix_of(point) / units / units[:, None])
        floor = floor_at(self.user_value_of(point), *sizes)
        return floor if self.lattice is None else min(floor, nearest(self.lattice.step))

    @cached_property
    def _balanced(self) -> StandardForm:
        return in_units(self.form, self.presolved.scaling.units)

    @property
    def solution(self) -> Solution | None:
        """The incumbent, if it is a point of the user's own problem."""
        return self.incumbent if isinstance(self.incumbent, Solution) else None

    @property
    def floor(self) -> float:
        """Below this, in scaled units, the engines want a value to an absolute accuracy rather than a relative one."""
        return max(min(self._wanted_floor, USUAL_FLOOR), FINEST_FLOOR)

    @property
    def _wanted_floor(self) -> float:
        if self.incumbent is None:
            return self._usual_cost
        return max(abs(self.upper_value), self.gap_floor / self.unit)

    @cached_property
    def _usual_cost(self) -> float:
        return usual_size(self.presolved.form.C)

    def resolves(self, value: float) -> bool:
        """Whether an engine's tolerance is a small share of this value, or of what stands in for 0."""
        return max(abs(value), self._wanted_floor) >= FINEST_FLOOR

    def offer_unscaled(self, bound: Bound) -> None:
        """Take a lower bound in the units of the form. A point that is not quite feasible may lie below it."""
        value = bound.value / self.unit
        if type(bound) is Bound and self.family.is_over_simplex:
            # Over the simplex, a lower bound is itself a feasible multiplier.
            bound = Lower(value, bound.safe, None, np.full(1, value), value, 0.0)
        self.offer_lower(replace(bound, value=value if self.has_safe_point else min(value, self.upper_value)))

    def offer_lower(self, lower: Bound) -> None:
        has_multipliers = isinstance(lower, Lower) and (lower.value > -math.inf or self.presolved.prior_bounds.bounded)
        if has_multipliers and (self.by_cone is None or _rank(lower) > _rank(self.by_cone)):
            assert isinstance(lower, Lower)
            self.by_cone = lower
        super().offer_lower(lower)

    def offer_upper(self, upper: Upper) -> None:
        if self.family.exact:
            self.offer_point(replace(upper, safe=NOT_SAFE) if self.presolved.approximate else upper)

    def offer_weights(self, rows: sparse.csr_array, w: np.ndarray) -> None:
        """Take nearly feasible weights on the rows of a polyhedral outer cone."""
        form = self.presolved.form
        if self.family.decodes:
            heaviest = np.argsort(-w * rows.sum(axis=1), kind="stable")[: min(MOST_POINTS, (w > 0).sum())]
            if (points := points_of(rows[heaviest], form.n)) is not None:
                for point in points:
                    self.offer(self.family.decode(point))
                return
        if self.family.exact and self.may_improve((rows @ form.C.ravel()) @ w):
            upper = safe_upper(form, rows, w)
            if upper is not None:
                self.offer_upper(upper)

    def offer(self, found: Found | None) -> None:
        """Take whatever a search has found."""
        if isinstance(found, Solution):
            self.offer_point(found)
        elif found is not None:
            self.offer_verdict(found)

    def _is_contradicted(self, verdict: Verdict) -> bool:
        has_finite_box = verdict.status == "unbounded" and self.presolved.prior_bounds.bounded
        return super()._is_contradicted(verdict) or (has_finite_box and not verdict.safe)

    def prove_infeasible(self, ray: Lower) -> bool:
        """Put a ray to the gate, and return whether there is a verdict."""
        if self.verdict is None and not self.has_safe_point:
            verdict = checked_ray(self.presolved.form, ray)
            self.offer(Doubt("infeasible") if verdict is None else self.family.confirmed(verdict))
            self.ray = ray
        return self.verdict is not None

    def prove_unbounded(self, verdict: Verdict) -> None:
        if self.family.exact:
            self.offer(replace(verdict, safe=NOT_SAFE) if self.presolved.approximate else verdict)

    def _matrix_of(self, point: Solution | Upper) -> np.ndarray:
        if isinstance(point, Solution):
            return np.outer(point.point, point.point)
        X = self.presolved.scaling.original((point.rows.T @ point.weights).reshape(self.form.C.shape))
        return (X + X.T) / 2

    def outer_point(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """X, and its nonnegative factor if that is known."""
        point, scaling = self.incumbent, self.presolved.scaling
        if self.verdict is not None or point is None:
            return None, None
        if isinstance(point, Solution):
            return self._matrix_of(point), point.point[:, None]
        factor = factor_of(point.rows, point.weights / scaling.mass, self.form.n)
        return self._matrix_of(point), None if factor is None else factor * scaling.units[:, None]

    def inner_point(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """y and S. Where the constraints can make up the shift, y is moved so that S is copositive."""
        lower = self.lower if isinstance(self.lower, Lower) else self.by_cone
        if self.verdict is not None or lower is None:
            return None, None
        y = lower.y
        direction = self.presolved.prior_bounds.direction
        slope = 0.0
        if direction is None and (proof := self.mass_proof) is not None:
            direction = -proof.lower.y / (1 - proof.lower.shift)
            slope = proof.slope / (1 - proof.lower.shift)
        if direction is not None and math.isfinite(lower.shift):
            step = lower.shift + slack_error(self.presolved.form, y).max()
            y = (y - step * direction) / (1 + step * slope)
        y = self.presolved.multipliers(y)
        # The mean of a copositive S over the group is copositive too.
        for part in (lower, self.mass_proof and self.mass_proof.lower):
            if part and part.orbits is not None:
                y = part.orbits.symmetry.averaged(y)
        return y, self.form.slack(y)


def _rank(lower: Bound) -> tuple[bool, float]:
    return lower.safe, lower.value
