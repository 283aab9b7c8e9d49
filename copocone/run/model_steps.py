"""The steps of `refine` on a standard form.

Its proof search takes the y of the adaptive outer cone, and shows exactly that C - sum y_i A_i is copositive once a
small multiple of E is added. That multiple is charged to the bound through the bound on <E, X>. Where the search finds
a negative point instead, the outer cone gets that point and is solved again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.bounds import Bounds
from copocone.checks import exhaustive
from copocone.checks.evidence import Bound, Solution
from copocone.checks.lower import entrywise_lower
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.errors import TooLargeError
from copocone.run.model_bounds import ModelBounds
from copocone.run.refinement import Action, Steps
from copocone.run.sandwich import Sandwich
from copocone.runtime.clock import Clock, OutOfTime

# A relaxation takes about as long as this much work of the exact search, for each of its entries.
WORK_PER_ENTRY = 100
# The orbits of a cone may take this share of the time to count.
SIZING_SHARE = 0.3
# A reduced cone is solved before the tree if it has at most this many Gram entries for each entry of X.
CHEAP_SHARE = 0.1
# That is tried from this order on, and only if the group may leave this share of the entries. Otherwise the tree is
# done about as soon as the group is found.
LEAST_SYMMETRIC_ORDER = 100
LARGE_GROUP_SHARE = 0.02
# The share of the allowed gap that the exact search gives away as a shift, which keeps it off the boundary.
SHIFT_SHARE = 0.7
# Times that the exact search may refute the adaptive cone's y with no gain before it gives up.
MOST_IDLE_REFUTATIONS = 200


class ModelSteps(Steps):
    best: ModelBounds
    search_name = "exact search"

    def __init__(self, sandwich: Sandwich, start: np.ndarray | None = None) -> None:
        family = sandwich.family
        self.start = start
        self.sandwich = sandwich
        self.best = sandwich.best
        self.timeline = sandwich.timeline
        self.branches = family.branches
        self.relaxes_before_tree = family.convex or sandwich.options.solver != "auto"
        self.has_unbounded_ranges = family.branches and family.lifts and family.has_unbounded_ranges
        self.searches = family.searches

    def begin(self) -> None:
        if self.start is not None:
            self.sandwich.start_from(self.start)

    def solve(self, cone: ConeApproximation, clock: Clock, *, first_look: bool = False, effort: float = 1.0) -> None:
        self.sandwich.solve(cone, clock, first_look=first_look, effort=effort)

    def work_of(self, cone: ConeApproximation) -> float:
        try:
            return WORK_PER_ENTRY * self.sandwich.reducer.entries(cone, self.sandwich.clock.share(SIZING_SHARE))
        except OutOfTime:
            return math.inf

    def is_cheap_by_symmetry(self, cone: ConeApproximation) -> bool:
        reducer = self.sandwich.reducer
        clock = self.sandwich.clock.share(SIZING_SHARE)
        if self.best.form.n < LEAST_SYMMETRIC_ORDER:
            return False
        try:
            orbits = reducer.symmetry(clock, LARGE_GROUP_SHARE) and reducer.orbits(cone, clock)
        except (OutOfTime, TooLargeError):
            return False
        # A node of the tree costs about as much as P+N without symmetry.
        return orbits is not None and self.work_of(cone) <= WORK_PER_ENTRY * CHEAP_SHARE * self.best.form.n**2

    def proof_search(self) -> Iterator[int] | None:
        return self._exact_search() if self.sandwich.family.exact else None

    def run(self, steps: Action) -> Bounds:
        return self.sandwich.run(steps)

    def grow_tree(self) -> None:
        sandwich, presolved = self.sandwich, self.best.presolved
        with sandwich.timeline.step("inner", "tree") as outcome:
            if presolved.prior_bounds.bounded:
                self.best.offer_lower(entrywise_lower(presolved.form, presolved.prior_bounds))
            sandwich.outcomes["inner"] = outcome
            sandwich.family.grow_tree(sandwich, outcome)

    def _exact_search(self) -> Iterator[int]:
        """Run the family's own exact search, or else the copositivity test. Yield the work of each step."""
        steps = self.sandwich.family.exact_search(self.best.solution)
        if steps is None:
            yield from self._test_outer_multipliers()
            return
        for step in steps:
            if isinstance(step, Solution):
                self.best.offer(step)
            elif isinstance(step, Bound):
                self.best.offer_unscaled(step)
            yield step if isinstance(step, int) else 0

    def _test_outer_multipliers(self) -> Iterator[int]:
        """Prove the bound of the outer cone's y, or refute that y and test the next. Yield the work of each step."""
        best = self.best
        idle_refutations = 0
        while idle_refutations < MOST_IDLE_REFUTATIONS:
            outer = self.sandwich.outcomes.get("outer")
            upper_before = best.upper_value
            if outer is None or outer.y is None or outer.X is None or math.isinf(upper_before):
                return
            form = best.presolved.form
            dual_value = float(form.b @ outer.y)
            mass = best.presolved.prior_bounds.mass_below(dual_value)
            if math.isinf(mass):
                return
            shift = max(SHIFT_SHARE * (dual_value - best.cutoff) / (mass or 1), 4 / exhaustive.GRID)
            search = exhaustive.ExhaustiveSearch(form, outer.y, shift, mass)
            yield from search
            if search.bound is not None:
                best.offer_lower(search.bound)
                return
            assert search.negative is not None
            self._add_point(search.negative)
            idle_refutations = 0 if best.upper_value < upper_before else idle_refutations + 1

    def _add_point(self, x: list[int]) -> None:
        """Give the adaptive cone the point that has refuted its y, and solve again."""
        sandwich, largest = self.sandwich, max(x)
        # 26 bits, so that the outer product is exact.
        point = np.array([(entry << 26) // largest for entry in x]) / 2**26
        outer = sandwich.outcomes["outer"]
        rows = sparse.vstack([outer.rows, sparse.csr_array(np.outer(point, point).reshape(1, -1))], format="csr")
        sandwich.outcomes["outer"] = replace(outer, rows=rows)
        sandwich.solve(registry.cone("adaptive"), sandwich.clock)
