"""Closing the gap: ever dearer steps on both sides, the cheapest first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from copocone.bounds import Bounds
from copocone.checks import exhaustive
from copocone.checks.evidence import Bound, Solution
from copocone.checks.lower import entrywise_lower
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.contract.sizes import packed_entries, size_of
from copocone.errors import TooLargeError
from copocone.run.family import Family
from copocone.run.options import Options
from copocone.run.sandwich import FIRST_OUTER_SHARE, Sandwich
from copocone.standard.form import StandardForm

# Before a relaxation, the exact search gets about the time that the relaxation will take: this much of its own
# work for each entry of the blocks.
WORK_PER_ENTRY = 100
# Where an exact search can finish the job, a relaxation with more entries than this is not worth its time.
MOST_ENTRIES_BEFORE_SEARCH = 300_000
HIGHEST_LEVEL = 3
# The share of the allowed gap that the exact search gives away as a shift, which keeps it off the boundary.
SHIFT_SHARE = 0.7
# Times that the exact search may refute the adaptive cone's y with no gain before it gives up.
MOST_IDLE_REFUTATIONS = 200


class Refinement:
    def __init__(self, form: StandardForm, family: Family, options: Options) -> None:
        sandwich = Sandwich(form, family, options, scale_free=True)
        self.sandwich, self.best, self.adaptive = sandwich, sandwich.best, registry.cone("adaptive")
        self.best.target_gap = sandwich.options.tol
        self._exact: Iterator[int] | None = self._exact_search() if sandwich.family.exact else None

    def run(self) -> Bounds:
        return self.sandwich.run(self._until_settled)

    def _until_settled(self) -> None:
        for step in self._steps():
            step()
            if self.best.settled() or not self.sandwich.clock.remaining:
                return

    def _steps(self) -> Iterator[Callable[[], None]]:
        sandwich, clock, n = self.sandwich, self.sandwich.clock, self.best.form.n
        yield partial(sandwich.solve, self.adaptive, clock.share(FIRST_OUTER_SHARE), first_look=True)
        if sandwich.family.branches:
            if sandwich.family.convex or sandwich.options.solver != "auto":
                yield partial(sandwich.solve, registry.cone("P+N"), clock.share(0.3))
            yield self._grow_tree
            return
        for level, cone in enumerate(self._ladder()):
            if level:
                yield partial(self._search_exactly, WORK_PER_ENTRY * packed_entries(size_of(cone, n)))
            yield partial(sandwich.solve, cone, clock.share(0.6 if self._exact or not level else 0.9))
            yield partial(sandwich.solve, self.adaptive, clock.share(0.5), effort=2**level)
            if sandwich.timeline.status("inner") == "not_converged" and self._exact is None:
                yield partial(sandwich.solve, cone, clock.share(0.5), effort=4)
        yield partial(self._search_exactly, math.inf)
        # With a time limit, whatever is left goes to the side that can still gain.
        if clock.remaining < math.inf and sandwich.family.searches:
            yield partial(sandwich.solve, self.adaptive, clock, effort=16)

    def _grow_tree(self) -> None:
        sandwich, presolved = self.sandwich, self.best.presolved
        if presolved.prior_bounds.bounded:
            self.best.offer_lower(entrywise_lower(presolved.form, presolved.prior_bounds))
        with sandwich.timeline.step("inner", "tree") as outcome:
            sandwich.outcomes["inner"] = outcome
            sandwich.family.grow_tree(sandwich, outcome)

    def _ladder(self) -> Iterator[ConeApproximation]:
        for level in range(HIGHEST_LEVEL + 1):
            cone = registry.cone("K", level) if level else registry.cone("P+N")
            try:
                self.sandwich.plan(cone)
            except TooLargeError:
                return
            most = MOST_ENTRIES_BEFORE_SEARCH if self._exact else 10 * MOST_ENTRIES_BEFORE_SEARCH
            if level and packed_entries(size_of(cone, self.best.form.n)) > most:
                return
            yield cone

    def _search_exactly(self, budget: float) -> None:
        """Continue the exact search, from where it paused, for this much work."""
        if self._exact is None:
            return
        with self.sandwich.timeline.step("inner", "exact search") as outcome:
            outcome.engine, outcome.status = "enumeration", "paused"
            for work in self._exact:
                outcome.iterations, budget = outcome.iterations + 1, budget - work
                self.sandwich.clock.check()
                if budget < 0:
                    return
            self._exact = None
            outcome.status = "optimal" if self.best.settled() else "not_converged"

    def _exact_search(self) -> Iterator[int]:
        sandwich, best = self.sandwich, self.best
        if (own := sandwich.family.exact_search(best.solution)) is not None:
            for step in own:
                if isinstance(step, Solution):
                    best.offer(step)
                elif isinstance(step, Bound):
                    best.offer_unscaled(step)
                yield step if isinstance(step, int) else 0
            return None
        idle = 0
        while idle < MOST_IDLE_REFUTATIONS and (outer := sandwich.outcomes.get("outer")) and outer.y is not None:
            form, prior_bounds, y, before = best.presolved.form, best.presolved.prior_bounds, outer.y, best.upper_value
            if outer.X is None or math.isinf(before):
                return None
            if math.isinf(mass := prior_bounds.mass_below(float(form.b @ y))):
                return None
            shift = max(SHIFT_SHARE * (float(form.b @ y) - best.cutoff) / (mass or 1), 4 / exhaustive.GRID)
            search = exhaustive.ExhaustiveSearch(form, y, shift, mass)
            yield from search
            if search.bound is not None:
                return best.offer_lower(search.bound)
            assert search.negative is not None
            self._add_point(search.negative)
            idle = 0 if best.upper_value < before else idle + 1
        return None

    def _add_point(self, x: list[int]) -> None:
        """Give the adaptive cone the point that has refuted its y, and solve again."""
        sandwich, largest = self.sandwich, max(x)
        # 26 bits, so that the outer product is exact.
        point = np.array([(entry << 26) // largest for entry in x]) / 2**26
        outer = sandwich.outcomes["outer"]
        rows = sparse.vstack([outer.rows, sparse.csr_array(np.outer(point, point).reshape(1, -1))], format="csr")
        sandwich.outcomes["outer"] = replace(outer, rows=rows)
        sandwich.solve(self.adaptive, sandwich.clock)
