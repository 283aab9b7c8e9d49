"""The schedule of `refine`: steps on both sides, the cheapest first, until the gap is closed.

It is the same for a `Model` and a `Program`. It solves an inner cone, lets the adaptive outer cone start from
that solution, and tries to prove the outer side's matrices copositive. If the proof would take longer than the next
level of the inner cone, it pauses and that level goes first. A quadratic program ends in branch and bound instead.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import Any

from copocone.bounds import Bounds
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.contract.sizes import at_level
from copocone.errors import TooLargeError
from copocone.run.best_bounds import BestBounds
from copocone.run.timeline import Timeline
from copocone.runtime.clock import Clock

# The highest level that is tried, of K_r or above the level of a cone that the user has named.
MOST_LEVELS = 3
# A higher level is left out if it costs more than this, in the proof search's units of work. The second limit holds
# where neither a proof search nor a tree can close the gap.
MOST_WORK_BEFORE_SEARCH = 3e7
MOST_WORK_WITHOUT_SEARCH = 3e8
# Shares of the time that is left: for the first look at the outer side, and for each later one.
FIRST_OUTER_SHARE = 0.25
OUTER_SHARE = 0.5
# The same for an inner cone: before a tree, before a proof search or a higher level, and when nothing can follow.
BEFORE_TREE_SHARE = 0.3
BEFORE_STEP_SHARE = 0.6
LAST_INNER_SHARE = 0.9
# The multiples of the usual effort for an inner cone that has not converged, and for the last search.
RETRY_EFFORT = 4
LAST_EFFORT = 16

Action = Callable[[], None]


class Steps(ABC):
    """What the schedule can ask of a run."""

    best: BestBounds[Any]
    timeline: Timeline
    #: The name of the proof search in the history.
    search_name: str
    #: Whether a tree can close the gap, and whether P+N should be solved before it.
    branches = False
    relaxes_before_tree = False
    #: Whether the tree may have to give up, since some variable has no bound.
    has_unbounded_ranges = False
    #: Whether more effort on the outer side is likely to pay.
    searches = False

    @abstractmethod
    def solve(self, cone: ConeApproximation, clock: Clock, *, first_look: bool = False, effort: float = 1.0) -> None:
        """Solve with this cone, with `effort` times the usual work."""

    @abstractmethod
    def work_of(self, cone: ConeApproximation) -> float:
        """About the work that the proof search does in the time that this cone takes. Raises TooLargeError."""

    @abstractmethod
    def proof_search(self) -> Iterator[int] | None:
        """The search that proves the outer side's matrices copositive, if there is one. It yields its work."""

    def begin(self) -> None:  # noqa: B027
        """Take the user's start, if there is one."""

    def is_cheap_by_symmetry(self, cone: ConeApproximation) -> bool:
        """Whether a symmetry makes this cone cheaper than the root of the tree."""
        return False

    def grow_tree(self) -> None:
        raise NotImplementedError

    @abstractmethod
    def run(self, steps: Action) -> Bounds:
        """Take the steps, and return whatever they have reached, also after Ctrl-C."""


class Refinement:
    """One call of `refine`. If the user names an `inner` cone, it and its next levels go before the usual ones."""

    def __init__(self, steps: Steps, inner: ConeApproximation | None = None) -> None:
        if inner is not None:
            steps.work_of(inner)  # Raises TooLargeError before any work is done.
        self.steps = steps
        self.inner = inner
        self.clock = steps.timeline.clock
        self.adaptive = registry.cone("adaptive")
        steps.best.target_gap = steps.best.tol
        self._search = steps.proof_search()
        self._search_rounds = 0

    def run(self) -> Bounds:
        return self.steps.run(self._until_settled)

    def _until_settled(self) -> None:
        self.steps.begin()
        for step in self._schedule():
            step()
            if self.steps.best.settled() or not self.clock.remaining or self.steps.timeline.has_reached_node_limit:
                return

    def _schedule(self) -> Iterator[Action]:
        """Yield the steps one by one, so that each gets its share of the time that is left when its turn comes."""
        steps, clock = self.steps, self.clock
        yield partial(steps.solve, self.adaptive, clock.share(FIRST_OUTER_SHARE), first_look=True)
        if self.inner is not None:
            for cone in self._affordable(_levels_from(self.inner)):
                yield from self._both_sides(cone)
        if steps.branches:
            if steps.relaxes_before_tree:
                yield partial(steps.solve, registry.cone("P+N"), clock.share(BEFORE_TREE_SHARE))
            else:
                for cone in takewhile(steps.is_cheap_by_symmetry, _usual_cones()):
                    yield partial(steps.solve, cone, clock.share(BEFORE_TREE_SHARE))
            yield steps.grow_tree
            # A cone may bound what branching on an unbounded range could not.
            if not steps.has_unbounded_ranges:
                return
        for cone in self._affordable(_usual_cones()):
            if cone.r:
                yield partial(self._seek_proof, steps.work_of(cone))
            yield from self._both_sides(cone)
        yield partial(self._seek_proof, math.inf)
        # With a time limit, whatever is left goes to the side that can still gain.
        if clock.remaining < math.inf and steps.searches:
            yield partial(steps.solve, self.adaptive, clock, effort=LAST_EFFORT)

    @property
    def _can_finish(self) -> bool:
        return self._search is not None or (self.steps.branches and not self.steps.has_unbounded_ranges)

    def _both_sides(self, cone: ConeApproximation) -> Iterator[Action]:
        """Yield a solve of the inner cone, and then one of the adaptive outer cone, which starts from it."""
        steps, clock = self.steps, self.clock
        is_last_resort = cone.r > 0 and not self._can_finish
        yield partial(steps.solve, cone, clock.share(LAST_INNER_SHARE if is_last_resort else BEFORE_STEP_SHARE))
        yield partial(steps.solve, self.adaptive, clock.share(OUTER_SHARE), effort=2 ** min(cone.r, MOST_LEVELS))
        if steps.timeline.status("inner") == "not_converged" and not self._can_finish:
            yield partial(steps.solve, cone, clock.share(OUTER_SHARE), effort=RETRY_EFFORT)

    def _affordable(self, cones: list[ConeApproximation]) -> Iterator[ConeApproximation]:
        """The first cone if it fits the limits, and the next ones for as long as they are worth their time."""
        for cone in cones:
            try:
                work = self.steps.work_of(cone)
            except TooLargeError:
                return
            most_work = MOST_WORK_BEFORE_SEARCH if self._can_finish else MOST_WORK_WITHOUT_SEARCH
            if cone is not cones[0] and work > most_work:
                return
            yield cone

    def _seek_proof(self, budget: float) -> None:
        """Continue the proof search, from where it paused, for this much work. The node limit counts its rounds."""
        if self._search is None:
            return
        with self.steps.timeline.step("inner", self.steps.search_name) as outcome:
            outcome.engine = "enumeration"
            outcome.status = "paused"
            for work in self._search:
                outcome.iterations += 1
                budget -= work
                self.clock.check()
                self._search_rounds += 1
                if self._search_rounds >= self.steps.timeline.node_limit:
                    outcome.status = "node_limit"
                    return
                if budget < 0:
                    return
            self._search = None
            outcome.status = "optimal" if self.steps.best.settled() else "not_converged"


def _usual_cones() -> list[ConeApproximation]:
    return [registry.cone("P+N"), *_levels_from(registry.cone("K"))[1:]]


def _levels_from(cone: ConeApproximation) -> list[ConeApproximation]:
    """The cone and, if it has levels, the next few."""
    higher = range(cone.r + 1, cone.r + MOST_LEVELS + 1) if cone.has_levels else ()
    return [cone, *(at_level(cone, r) for r in higher)]
