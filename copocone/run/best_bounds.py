"""The best bounds of a run so far. Only checked evidence gets in, so they are valid at every moment.

Every run, on a `Model` or a `Program`, keeps its bounds here, under the same three rules. A safe value is preferred
to a slightly better one that is not safe. Where two bounds cross, whichever is not safe is dropped. A verdict does not
stand against a bound on the other side, unless it alone is safe.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from copocone.bounds import relative_gap
from copocone.checks.evidence import Bound, Doubt, Verdict
from copocone.engines.task import USUAL_FLOOR
from copocone.errors import SolverError
from copocone.exact.lattice import Lattice
from copocone.exact.rational import binary, directed, nearest

# Rounding may make safe bounds cross by this share. More than that is an error.
SAFE_CROSSING = 1e-9
# A solver's tolerance may make other bounds cross by this share. Past it, those that are not safe are dropped.
UNSAFE_CROSSING = 1e-5
# A safe value is preferred if it is relatively worse by at most SAFETY_FACTOR * min(tol, SAFETY_TOLERANCE_CAP).
SAFETY_FACTOR = 100
SAFETY_TOLERANCE_CAP = 1e-6
# A search that reaches this share of the allowed gap has done enough.
CUTOFF_SHARE = 0.95
# A bound just above one value of the lattice is rounded up to the next, so the cutoff may be almost a step lower.
ALMOST_A_STEP = 0.999
CONTRADICTION = "the solver's answers contradict each other: scale the program, or try another solver"

Point = TypeVar("Point", bound=Bound)


@dataclass(eq=False)
class _Candidates(Generic[Point]):
    """The best evidence for one side, and the best that is safe. `cost` is lower for better evidence."""

    cost: Callable[[Point], float]
    best: Point | None = None
    safe: Point | None = None

    def add(self, found: Point) -> bool:
        """Keep the evidence if it improves on either, and return whether it does."""
        is_best = self.cost(found) < self.cost_of(self.best)
        is_best_safe = found.safe and self.cost(found) < self.cost_of(self.safe)
        if is_best:
            self.best = found
        if is_best_safe:
            self.safe = found
        return is_best or is_best_safe

    def cost_of(self, evidence: Point | None) -> float:
        return math.inf if evidence is None else self.cost(evidence)

    def preferred(self, allowance: Callable[[float], float]) -> Point | None:
        """Return the safe evidence if it is within the allowance of the best, and else the best."""
        least = self.cost_of(self.best)
        if self.best is self.safe or self.cost_of(self.safe) - least <= allowance(least):
            return self.safe
        return self.best


def _negated(bound: Bound) -> float:
    return -bound.value


class BestBounds(ABC, Generic[Point]):
    """`lower` and the value of `incumbent` bound a scaled minimisation. A subclass maps them to the user's units."""

    maximise: bool
    #: The values that the user's objective can take, if they are discrete.
    lattice: Lattice | None = None

    def __init__(self, tol: float, unit: float) -> None:
        self.tol = tol
        #: What one unit of the scaled objective is worth.
        self.unit = unit
        self.lower: Bound | None = None
        self.incumbent: Point | None = None
        self.verdict: Verdict | None = None
        #: The verdicts that some solver has given and no check has confirmed.
        self.doubts: set[str] = set()
        #: What the run has found out about why its bounds are weak, in order and each once.
        self.notes: dict[str, None] = {}
        #: Set when the aim is a gap rather than a cone's value. A bound is then rounded to the objective's lattice.
        self.target_gap: float | None = None
        #: The floor of the relative gap, in the user's units.
        self.gap_floor = 0.0
        self.on_change: Callable[[], None] | None = None
        self._lowers: _Candidates[Bound] = _Candidates(_negated)
        self._points: _Candidates[Point] = _Candidates(self.value_of)

    @abstractmethod
    def bound_to_user(self, value: float) -> float:
        """A scaled lower bound in the user's units, rounded to the safe side."""

    @abstractmethod
    def value_to_user(self, value: float) -> float:
        """The same for the value of a feasible point."""

    @abstractmethod
    def from_user(self, value: float) -> float:
        """A value of the user's objective, scaled."""

    @abstractmethod
    def floor_at(self, point: Point) -> float:
        """The floor of the relative gap, if this is the incumbent."""

    def value_of(self, point: Point) -> float:
        """The scaled value of a feasible point."""
        return point.value

    def user_value_of(self, point: Point) -> float:
        return self.value_to_user(point.value)

    @property
    def lower_value(self) -> float:
        return -math.inf if self.lower is None else self.lower.value

    @property
    def upper_value(self) -> float:
        return self._points.cost_of(self.incumbent)

    @property
    def safest(self) -> tuple[Bound | None, Point | None]:
        """The best safe lower bound and feasible point or, for a side that has none, its best."""
        return self._lowers.safe or self.lower, self._points.safe or self.incumbent

    @property
    def has_safe_point(self) -> bool:
        return self._points.safe is not None

    @property
    def safe(self) -> bool:
        if self.verdict is not None:
            return bool(self.verdict.safe)
        return all(bound is None or bound.safe for bound in (self.lower, self.incumbent))

    @property
    def cutoff(self) -> float:
        """The scaled lower bound that would reach the target gap."""
        if self.target_gap is None or self.incumbent is None:
            return math.inf
        value = self.value_to_user(self.upper_value)
        slack = CUTOFF_SHARE * self.target_gap * max(abs(value), self.gap_floor)
        if self.lattice is not None:
            step = nearest(self.lattice.step)
            slack = step * (math.floor(slack / step) + ALMOST_A_STEP)
        return self.from_user(value + slack if self.maximise else value - slack)

    def size_of(self, value: float) -> float:
        """What a relative tolerance refers to at this scaled value, in scaled units."""
        return max(abs(value - self.from_user(0.0)), self.gap_floor / self.unit)

    def _allowance(self, value: float) -> float:
        """By how much a safe value may be worse than this one, and still be preferred."""
        return SAFETY_FACTOR * min(self.tol, SAFETY_TOLERANCE_CAP) * self.size_of(value)

    def may_improve(self, value: float) -> bool:
        """Whether a safe point of this value could become the incumbent."""
        is_near = value < self._points.cost_of(self._points.best) + self._allowance(value)
        return is_near and value < self._points.cost_of(self._points.safe)

    def offer_lower(self, lower: Bound) -> None:
        if self._lowers.add(lower):
            if lower.safe and self.verdict is not None and self._is_contradicted(self.verdict):
                self.verdict = None
            self._choose()

    def offer_point(self, point: Point) -> None:
        if self._points.add(point):
            if point.safe and self.verdict is not None and self._is_contradicted(self.verdict):
                self.verdict = None
            self._choose()

    def offer_verdict(self, verdict: Verdict | Doubt) -> None:
        if isinstance(verdict, Doubt):
            self.doubts.add(verdict.status)
            return
        is_stronger = self.verdict is None or (verdict.safe and not self.verdict.safe)
        if is_stronger and not self._is_contradicted(verdict):
            self.verdict = verdict

    def _is_contradicted(self, verdict: Verdict) -> bool:
        """Whether a feasible point refutes "infeasible", or a lower bound "unbounded".

        Only safe evidence counts against a safe verdict.
        """
        other_side = self._points if verdict.status == "infeasible" else self._lowers
        return (other_side.safe if verdict.safe else other_side.best) is not None

    def _choose(self) -> None:
        """Choose the lower bound and the incumbent from the candidates, and call `on_change`."""
        lowers, points = self._lowers, self._points
        has_unsafe = lowers.best is not lowers.safe or points.best is not points.safe
        if has_unsafe and _crosses(-lowers.cost_of(lowers.best), points.cost_of(points.best), UNSAFE_CROSSING):
            lowers.best, points.best = lowers.safe, points.safe
            self.notes[CONTRADICTION] = None
        preferred = lowers.preferred(lambda cost: self._allowance(-cost)), points.preferred(self._allowance)
        self._take(*preferred)
        # If only the best values close the gap, report them, although they are not safe.
        if has_unsafe and not self.settled():
            self._take(lowers.best, points.best)
            if not self.settled():
                self._take(*preferred)
        if self.on_change is not None:
            self.on_change()

    def _take(self, lower: Bound | None, point: Point | None) -> None:
        self.lower = lower
        if point is not self.incumbent:
            self.incumbent = point
            self.gap_floor = 0.0 if point is None else self.floor_at(point)

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound in the user's units and sense."""
        if self.verdict is not None:
            value = math.inf if (self.verdict.status == "infeasible") != self.maximise else -math.inf
            return value, value
        if self.safe and _crosses(self.lower_value, self.upper_value, SAFE_CROSSING):
            raise SolverError(
                f"the bound from {getattr(self.lower, 'cone', 'the relaxation')} is past a feasible value, so a cone "
                "is not on the side that it claims: run copocone.testing.check_cone on it"
            )
        dual = self.bound_to_user(min(self.lower_value, self.upper_value))
        if self.target_gap is not None:
            dual = self._on_lattice(dual)
        primal = self.value_to_user(math.inf) if self.incumbent is None else self.user_value_of(self.incumbent)
        return (min(primal, dual), dual) if self.maximise else (dual, max(primal, dual))

    def _on_lattice(self, dual: float) -> float:
        """Return a safe dual bound rounded inward to a value of the lattice, and any other bound as it is."""
        if self.lattice is None or math.isinf(dual) or self.lower is None or not self.lower.safe:
            return dual
        if self.maximise:
            return directed(self.lattice.below(binary(dual)), up=True)
        return directed(self.lattice.above(binary(dual)), up=False)

    def settled(self) -> bool:
        """Whether there is a verdict, the gap is within `tol`, or safe bounds leave one value of the lattice."""
        if self.verdict is not None:
            return True
        lower, upper = self.bounds()
        if math.isinf(upper - lower):
            return False
        if self.lattice is not None and self.safe:
            left = self._on_lattice(upper) - lower if self.maximise else upper - self._on_lattice(lower)
            if left < nearest(self.lattice.step) / 2:
                return True
        return relative_gap(lower, upper, self.gap_floor) <= self.tol


def _crosses(lower: float, upper: float, share: float) -> bool:
    return lower > upper + share * max(USUAL_FLOOR, abs(upper))
