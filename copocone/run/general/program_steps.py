"""The steps of `refine` on a general form. Its proof search is the inner cone that adapts (`ray_search.py`)."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

from copocone.bounds import Bounds
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.contract.sizes import packed_entries, size_of
from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.program_run import ProgramRun
from copocone.run.general.ray_search import Minimiser, RaySearch
from copocone.run.general.side import Cones, Role
from copocone.run.refinement import Action, Steps
from copocone.runtime.clock import Clock

# An interior-point solve takes about as long as this much work of the exact search, for each entry of its blocks. A
# round with new rays counts as that for P+N.
WORK_PER_ENTRY = 5000
# A round is idle if it leaves more than this share of the gap. This many in a row end the search.
IDLE_SHARE = 0.97
MOST_IDLE_ROUNDS = 8
# Each constraint keeps this many rays.
MOST_RAYS = 40
# Each side is solved to this share of the allowed gap.
SIDE_SHARE = 0.25
LOOSEST_TOLERANCE = 1e-4
STALLED = "the inner cone has stopped gaining from its rays: the program may have no strictly feasible point"


class ProgramSteps(Steps):
    """`check_size` raises TooLargeError for a cone that is past the limits."""

    best: ProgramBounds
    search_name = "P+N+rays"

    def __init__(self, run: ProgramRun, minimiser: Minimiser, check_size: Callable[[ConeApproximation], None]) -> None:
        self.program_run = run
        self.best = run.best
        self.timeline = run.timeline
        self.state = run.state
        self.state.options = replace(run.options, tol=SIDE_SHARE * min(run.options.tol, LOOSEST_TOLERANCE))
        self.state.alternates = True
        self.minimiser = minimiser
        self.check_size = check_size
        self.adaptive = registry.cone("adaptive")
        self.base = registry.cone("P+N")
        self.inner: ConeApproximation | None = None
        kinds = {constraint.copositive for constraint in run.presolve.form.constraints}
        #: The sides that hold an inner cone, and those that hold the adaptive one. A side may be among both.
        self.inner_roles = [role for role in Role if (role is Role.RESTRICTION) in kinds] or list(Role)
        self.outer_roles = [role.other for role in self.inner_roles] if kinds else []

    def _cones(self, role: Role) -> Cones:
        inner = self.inner or self.base
        return Cones(inner, self.adaptive) if role is Role.RESTRICTION else Cones(self.adaptive, inner)

    def solve(self, cone: ConeApproximation, clock: Clock, *, first_look: bool = False, effort: float = 1.0) -> None:
        # The adaptive cone does far better from the inner cone's solution, so it has no first look.
        if first_look:
            self.program_run.find_faces()
            return
        if not cone.adaptive:
            self.inner = cone
        roles = self.outer_roles if cone.adaptive else self.inner_roles
        for role in roles:
            if not self.best.settled():
                self.program_run.solve(role, self._cones(role), clock.share(1 if role is roles[-1] else 0.5), cone)
        if cone.adaptive or not self.outer_roles:
            self.program_run.settle_linear_rows(relaxes=True)

    def work_of(self, cone: ConeApproximation) -> float:
        self.check_size(cone)
        orders = [constraint.n for constraint in self.best.presolve.form.constraints if constraint.n]
        sizes = [size_of(cone, n) for n in orders]
        return WORK_PER_ENTRY * sum(packed_entries(size) or size.rows for size in sizes) or math.inf

    def run(self, steps: Action) -> Bounds:
        return self.program_run.run(steps, {role: self._cones(role) for role in Role})

    def proof_search(self) -> Iterator[int] | None:
        return self._rounds() if self.outer_roles else None

    def _rounds(self) -> Iterator[int]:
        best, clock = self.best, self.timeline.clock
        idle = 0
        while idle < MOST_IDLE_ROUNDS and not best.settled():
            gap = best.upper_value - best.lower_value
            self.inner = self.base
            count = 0
            for role in self.inner_roles:
                added = yield from self._add_rays(role)
                if added and not best.settled():
                    self.program_run.solve(role, self._cones(role), clock, self.search_name)
                count += added
            if not count:
                return
            if len(self.inner_roles) == 1:
                self.solve(self.adaptive, clock)
            idle = 0 if best.upper_value - best.lower_value < IDLE_SHARE * gap else idle + 1
            yield int(self.work_of(self.base))
        best.notes[STALLED] = None

    def _add_rays(self, role: Role) -> Generator[int, None, int]:
        """Give each inner cone of this side a ray from the other side's solution, and return how many got one."""
        state = self.state
        if role.other not in state.iterates or role not in state.sides:
            return 0
        rays = dict(state.sides[role].rays)
        count = 0
        for k in state.sides[role].fixed:
            ray = yield from RaySearch(state, role, k, self.minimiser, self.timeline.clock).run()
            if ray is not None:
                rays[k] = [*rays.get(k, ()), ray][-MOST_RAYS:]
                count += 1
        state.sides[role].set_rays(rays)
        return count
