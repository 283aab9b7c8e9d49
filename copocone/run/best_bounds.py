"""The best bounds so far. Only checked evidence gets in, so they are valid at every moment."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from copocone.bounds import floor_at, relative_gap
from copocone.checks.lower import Lower, slack_error
from copocone.checks.rays import checked_ray
from copocone.checks.upper import Upper, factor_of, points_of, safe_upper
from copocone.contract.approximation import ConeApproximation
from copocone.engines.task import USUAL_FLOOR
from copocone.errors import SolverError
from copocone.exact.rational import binary, directed, nearest
from copocone.run.family import Doubt, Family, Found, Solution, Verdict, usual_size
from copocone.run.mass import MassProof
from copocone.standard.form import EPS, StandardForm
from copocone.standard.presolve import Presolved

# Bounds that cross by more than this, relatively, are not explained by rounding if they are safe, or else by a
# solver's tolerance.
CROSSING = {True: 1e-9, False: 1e-5}
# Of an outer relaxation's points, this many with the most weight are tried as solutions.
MOST_POINTS = 200
# Times a tolerance, a smaller value than this would be lost in the rounding of scaled data.
FINEST_FLOOR = 2.0**-24


@dataclass(eq=False)
class BestBounds:
    """`lower` and `upper` are about the presolved form; `solution` is in the user's terms."""

    form: StandardForm
    family: Family
    presolved: Presolved
    on_change: Callable[[], None] | None = None
    lower: Lower | None = None
    #: The best bound that has a y, which stands in for a tree's.
    by_cone: Lower | None = None
    upper: Upper | None = None
    solution: Solution | None = None
    ray: Lower | None = None
    verdict: Verdict | None = None
    #: The proof of the envelope, if it took a relaxation to find it.
    mass_proof: MassProof | None = None
    #: The inner and the outer cone, if the user chose them.
    cones: tuple[ConeApproximation | None, ...] = ()
    #: Set when the aim is a gap rather than a cone's value. A bound is then rounded to the objective's lattice.
    target_gap: float | None = None
    #: The verdicts that some solver has given and no check has confirmed.
    doubts: set[str] = field(default_factory=set)
    #: The floor of the relative gap, in the user's units.
    gap_floor: float = 0.0

    @property
    def lower_value(self) -> float:
        return -math.inf if self.lower is None else self.lower.value

    @property
    def upper_value(self) -> float:
        if self.solution is not None:
            return self.family.from_user(self.solution.value) / self.presolved.scaling.unit
        return math.inf if self.upper is None else self.upper.value

    @property
    def floor(self) -> float:
        """Below this, in scaled units, the engines want a value to an absolute accuracy rather than a relative one."""
        return max(min(self._wanted_floor, USUAL_FLOOR), FINEST_FLOOR)

    @property
    def _wanted_floor(self) -> float:
        if math.isinf(self.upper_value):
            return self._usual_cost
        return max(abs(self.upper_value), self.gap_floor / self.presolved.scaling.unit)

    @cached_property
    def _usual_cost(self) -> float:
        return usual_size(self.presolved.form.C)

    def resolves(self, value: float) -> bool:
        """Whether an engine's tolerance is a small share of this value, or of what stands in for 0."""
        return max(abs(value), self._wanted_floor) >= FINEST_FLOOR

    @property
    def cutoff(self) -> float:
        """The lower bound that would be good enough."""
        family, unit = self.family, self.presolved.scaling.unit
        if self.target_gap is None or math.isinf(self.upper_value):
            return math.inf
        value = family.value_to_user(self.upper_value * unit)
        room = 0.95 * self.target_gap * max(abs(value), self.gap_floor)
        if family.lattice is not None and self.solution is not None:
            step = nearest(family.lattice.step)
            room = step * (math.floor(room / step) + 0.999)
        return family.from_user(value + (room if family.maximise else -room)) / unit

    def accept_solution_as_optimal(self) -> None:
        """Record that the problem's own exact search has found nothing better."""
        self.offer_known(self.upper_value - 4 * EPS * abs(self.upper_value))

    def offer_known(self, value: float) -> None:
        """Take a lower bound that the problem itself vouches for."""
        self.offer_lower(Lower(value, True, None, np.full(1, value), value, 0.0))

    def offer_proved(self, value: float, tree: Any) -> None:
        """Take a tree's bound, in the units of the form. A point that is not quite feasible may lie below it."""
        value /= self.presolved.scaling.unit
        value = value if self._point_is_safe else min(value, self.upper_value)
        if self.lower is not None and not self.lower.safe:
            self.lower = None
        self.offer_lower(Lower(value, True, None, np.zeros(0), value, 0.0, tree=tree))

    def offer_lower(self, lower: Lower) -> None:
        if lower.value == -math.inf and not self.presolved.prior_bounds.bounded:
            return
        if lower.tree is None and (
            self.by_cone is None or (lower.safe, lower.value) > (self.by_cone.safe, self.by_cone.value)
        ):
            self.by_cone = lower
        # A bound that is safe is never traded for one that is not.
        was_safe = self.lower is not None and self.lower.safe
        better = lower.value > self.lower_value
        if (better and (lower.safe or not was_safe)) or (lower.safe and not was_safe and self._is_near(lower.value)):
            self.lower = lower
            self._changed()

    def _is_near(self, value: float) -> bool:
        """Whether a safe lower bound is so near to the best one that it is worth more."""
        return math.isfinite(value) and value > self.lower_value - CROSSING[False] / 100 * max(abs(value), self.floor)

    def offer_upper(self, upper: Upper) -> None:
        upper = replace(upper, safe=False) if self.presolved.approximate else upper
        if self.family.exact and self._betters(upper.value, upper.safe):
            self.upper, self.solution = upper, None
            self._take_point()

    def _betters(self, value: float, safe: bool) -> bool:
        """A safe value is worth a solver's tolerance more than one that is not."""
        held = self.solution or self.upper
        if held is None or safe == held.safe:
            return value < self.upper_value
        room = CROSSING[False] / 100 * max(abs(value), self.floor)
        return value < self.upper_value + room if safe else value < self.upper_value - room

    def _take_point(self) -> None:
        X, family = self.outer_point()[0], self.family
        if X is not None:
            value = family.value_to_user(self.upper_value * self.presolved.scaling.unit)
            self.gap_floor = floor_at(value, *family.sizes(self.form, X))
        if family.lattice is not None:
            self.gap_floor = min(self.gap_floor, nearest(family.lattice.step))
        self._changed()

    def offer_weights(self, rows: sparse.csr_array, w: np.ndarray) -> None:
        form = self.presolved.form
        if self.family.decodes:
            heaviest = np.argsort(-w * rows.sum(axis=1), kind="stable")[: min(MOST_POINTS, (w > 0).sum())]
            if (points := points_of(rows[heaviest], form.n)) is not None:
                for point in points:
                    self.offer(self.family.decode(point))
                return
        if self.family.exact and self._betters((rows @ form.C.ravel()) @ w, safe=True):
            upper = safe_upper(form, rows, w)
            if upper is not None:
                self.offer_upper(upper)

    def offer(self, found: Found | None) -> None:
        if isinstance(found, Doubt):
            self.doubts.add(found.status)
        elif isinstance(found, Verdict):
            self.verdict = self.verdict or (None if self._is_known_against(found) else found)
        elif found and self._betters(self.family.from_user(found.value) / self.presolved.scaling.unit, found.safe):
            self.upper, self.solution = None, found
            self._take_point()

    def _is_known_against(self, verdict: Verdict) -> bool:
        if verdict.status == "infeasible":
            return self.upper_value < math.inf and not (verdict.safe and not self._point_is_safe)
        return not verdict.safe and self.presolved.prior_bounds.bounded

    def prove_infeasible(self, ray: Lower) -> bool:
        if self.verdict is None and not self._point_is_safe:
            checked = checked_ray(self.presolved.form, ray)
            verdict = checked and Verdict("infeasible", checked.safe, checked.y)
            self.offer(self.family.confirmed(verdict) if verdict else Doubt("infeasible"))
            self.ray = ray
        return self.verdict is not None

    def prove_unbounded(self, safe: bool) -> None:
        if self.family.exact:
            self.offer(Verdict("unbounded", safe and not self.presolved.approximate))

    def _changed(self) -> None:
        if self.on_change is not None:
            self.on_change()

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound in the user's units and sense."""
        family, unit = self.family, self.presolved.scaling.unit
        if self.verdict is not None:
            value = math.inf if (self.verdict.status == "infeasible") != family.maximise else -math.inf
            return value, value
        lower, upper = self.lower_value, self.upper_value
        if self.lower is not None and lower > upper + CROSSING[self.safe] * max(USUAL_FLOOR, abs(upper)):
            if self.safe:
                raise SolverError(
                    f"the bound from {self.lower.cone} is past a feasible value, so a cone is not on the side "
                    "that it claims: run copocone.testing.check_cone on it"
                )
            # Whichever side is not safe may be the wrong one.
            lower, upper = lower if self.lower.safe else -math.inf, upper if self._point_is_safe else math.inf
        inner = family.bound_to_user(min(lower, upper) * unit)
        inner = inner if self.target_gap is None else self._on_lattice(inner)
        kept = self.solution is not None and upper < math.inf
        outer = self.solution.value if self.solution and kept else family.value_to_user(upper * unit)
        return (min(outer, inner), inner) if family.maximise else (inner, max(outer, inner))

    def _on_lattice(self, inner: float) -> float:
        lattice, up = self.family.lattice, not self.family.maximise
        if lattice is None or math.isinf(inner) or self.lower is None or not self.lower.safe:
            return inner
        return directed(lattice.above(binary(inner)) if up else lattice.below(binary(inner)), up=not up)

    @property
    def _point_is_safe(self) -> bool:
        point = self.solution or self.upper
        return point is not None and point.safe

    @property
    def safe(self) -> bool:
        if self.verdict is not None:
            return self.verdict.safe
        return all(bound is None or bound.safe for bound in (self.lower, self.upper, self.solution))

    def settled(self, tol: float) -> bool:
        """Whether the relative gap is within `tol`, or the safe bounds leave one value of the lattice."""
        lower, upper = self.bounds()
        if math.isinf(upper - lower) or self.verdict is not None:
            return self.verdict is not None
        if (lattice := self.family.lattice) is not None and self.safe:
            left = self._on_lattice(upper) - lower if self.family.maximise else upper - self._on_lattice(lower)
            if left < nearest(lattice.step) / 2:
                return True
        return relative_gap(lower, upper, self.gap_floor) <= tol

    def outer_point(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """X, and its nonnegative factor if that is known."""
        if self.verdict is None and self.solution is not None:
            return np.outer(self.solution.point, self.solution.point), self.solution.point[:, None]
        if self.verdict is not None or self.upper is None:
            return None, None
        n, w = self.form.n, self.upper.weights / self.presolved.scaling.mass
        X = (self.upper.rows.T @ w).reshape(n, n)
        return (X + X.T) / 2, factor_of(self.upper.rows, w, n)

    def inner_point(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """y and S. Where the constraints can make up the shift, y is moved so that S is copositive."""
        lower = self.by_cone if self.lower is not None and self.lower.tree is not None else self.lower
        if self.verdict is not None or lower is None:
            return None, None
        y, direction = lower.y, self.presolved.prior_bounds.direction
        slope = 0.0
        if direction is None and (proof := self.mass_proof) is not None:
            direction = -proof.lower.y / (1 - proof.lower.shift)
            slope = proof.slope / (1 - proof.lower.shift)
        if direction is not None and math.isfinite(lower.shift):
            step = lower.shift + slack_error(self.presolved.form, y).max()
            y = (y - step * direction) / (1 + step * slope)
        y = self.presolved.multipliers(y)
        return y, self.form.slack(y)
