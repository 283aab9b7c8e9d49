"""When a run uses symmetry, and the reduced relaxations that it then solves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from copocone.contract.approximation import ConeApproximation
from copocone.contract.sizes import packed_entries, size_of
from copocone.errors import TooLargeError
from copocone.run import choice
from copocone.run.options import Options
from copocone.runtime.clock import Clock
from copocone.standard.form import StandardForm
from copocone.standard.presolve import Presolved
from copocone.symmetry.block_orbits import ConeOrbits, cone_orbits, is_reducible
from copocone.symmetry.colouring import refined_colouring
from copocone.symmetry.group import Symmetry, symmetry_of
from copocone.symmetry.layout import OrbitLayout

# A relaxation with fewer Gram entries than this is solved sooner than its group is found.
LEAST_ENTRIES = 200
# A reduction pays for its set-up if it leaves at most this share of the relaxation.
WORTHWHILE_SHARE = 0.3
# The search for the group gets this share of a step's time.
SEARCH_SHARE = 0.5
# A face counts as invariant if no generator moves its basis farther than this from it.
FACE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Plan:
    """The engines to try on a cone, and the reduced relaxation that they solve in its place, if any."""

    engines: list[str]
    reduced: OrbitLayout | None = None


def check_size(form: StandardForm, cone: ConeApproximation, options: Options) -> None:
    """Refuse a cone that is too large, at once, unless symmetry may bring it within the limits."""
    try:
        choice.plan(form, cone, options.solver, timed=options.time_limit is not None)
    except TooLargeError:
        if not (options.symmetry and is_reducible(cone, form.n)) or refined_colouring(form, Clock()) is None:
            raise


class Reducer:
    """Finds the symmetry of a run's form when a relaxation first needs it, and reduces each cone once.

    The group is that of the form before its presolve, which may drop some constraints of an orbit.
    """

    def __init__(self, form: StandardForm, presolved: Presolved, options: Options) -> None:
        self._form = form
        self._presolved = presolved
        self._options = options
        self._is_given = not isinstance(options.symmetry, bool)
        self._symmetry = self._usable(symmetry_of(form, options.symmetry, Clock())) if self._is_given else None
        #: The search has ruled out groups with at most this many orbits of variables.
        self._searched = math.inf if options.symmetry is not True else 0.0
        self._is_cut_short = False
        self._orbits: dict[str, ConeOrbits | None] = {}
        self._layouts: dict[str, OrbitLayout] = {}

    def symmetry(self, clock: Clock, share: float = WORTHWHILE_SHARE) -> Symmetry | None:
        """Return the group, if it may reduce the entries of X to this share."""
        most_orbits = math.sqrt(share) * self._form.n
        if self._symmetry is None and most_orbits > self._searched:
            self._search(clock.share(SEARCH_SHARE), most_orbits)
        return self._symmetry

    def _whole_symmetry(self, clock: Clock) -> Symmetry | None:
        """Return the group for a cone that is too large without it. A search that is cut short raises `OutOfTime`."""
        if self._is_cut_short or (self._symmetry is None and self._searched < self._form.n):
            self._search(clock, self._form.n)
            clock.check()
        return self._symmetry

    def _search(self, clock: Clock, most_orbits: float) -> None:
        self._searched = most_orbits
        self._symmetry = self._usable(symmetry_of(self._form, True, clock, most_orbits)) or self._symmetry
        self._is_cut_short = not clock.remaining

    @property
    def has_reduced(self) -> bool:
        """Whether the user has given a symmetry, or a relaxation has been reduced by one."""
        return self._is_given or bool(self._layouts)

    def full_plan(self, cone: ConeApproximation) -> Plan | None:
        """Return the plan without symmetry, or None if the cone is too large for that."""
        try:
            return Plan(self._engines(cone))
        except TooLargeError:
            return None

    def plan(self, cone: ConeApproximation, clock: Clock) -> Plan:
        """Return the cheaper way to solve the cone. Raises `TooLargeError` if neither fits."""
        return self.reduced_plan(cone, clock, self._options.solver) or Plan(self._engines(cone))

    def reduced_plan(self, cone: ConeApproximation, clock: Clock, solver: str) -> Plan | None:
        """Return the plan by symmetry, or None if the cone is better solved whole. Raises `TooLargeError`."""
        orbits = self.orbits(cone, clock)
        if orbits is None:
            return None
        try:
            if str(cone) not in self._layouts:
                self._layouts[str(cone)] = OrbitLayout(orbits, self._redundant(orbits.symmetry), clock)
            layout = self._layouts[str(cone)]
            assert layout.redundant is not None
            return Plan(choice.plan_reduced(layout.size, int((~layout.redundant).sum()), solver), layout)
        except TooLargeError:
            if self.full_plan(cone) is None:
                raise
            return None

    def entries(self, cone: ConeApproximation, clock: Clock) -> float:
        """Return about the number of Gram entries, or else of rows, that would be solved. Raises `TooLargeError`."""
        orbits = self.orbits(cone, clock)
        if orbits is None:
            self._engines(cone)
        size = size_of(cone, self._form.n)
        return (packed_entries(size) or size.rows) * (1.0 if orbits is None else orbits.share)

    def orbits(self, cone: ConeApproximation, clock: Clock) -> ConeOrbits | None:
        """Return the cone's orbits if it is to be reduced. Raises `TooLargeError` if that is needed and too large."""
        if not self._options.symmetry or not is_reducible(cone, self._form.n):
            return None
        if str(cone) not in self._orbits:
            self._orbits[str(cone)] = self._worthwhile_orbits(cone, clock)
        return self._orbits[str(cone)]

    def _worthwhile_orbits(self, cone: ConeApproximation, clock: Clock) -> ConeOrbits | None:
        fits = self.full_plan(cone) is not None
        is_optional = fits and not self._is_given
        if is_optional and packed_entries(size_of(cone, self._form.n)) < LEAST_ENTRIES:
            return None
        share = WORTHWHILE_SHARE if is_optional else 1.0
        symmetry = self.symmetry(clock, share) if fits else self._whole_symmetry(clock)
        if symmetry is None:
            return None
        # At a high level in few variables, the ordered tuples far outnumber the nonzeros of the whole cone.
        most_tuples = size_of(cone, self._form.n).nonzeros if fits else math.inf
        try:
            orbits = cone_orbits(cone, symmetry, clock, most_tuples)
        except TooLargeError:
            if not fits:
                raise
            return None
        return orbits if orbits is not None and orbits.share <= share else None

    def _engines(self, cone: ConeApproximation) -> list[str]:
        return choice.plan(self._presolved.form, cone, self._options.solver, self._options.time_limit is not None)

    def _usable(self, symmetry: Symmetry | None) -> Symmetry | None:
        """Return the symmetry if it keeps what the presolve has chosen: the units of the variables, and the face."""
        if symmetry is None:
            return None
        units, face = self._presolved.scaling.units, self._presolved.face
        if (units[symmetry.generators] != units).any():
            return None
        for g in symmetry.generators if face is not None else ():
            assert face is not None
            moves_zeros = (face.zeros[np.ix_(g, g)] != face.zeros).any()
            if moves_zeros or np.abs(face.complement.T @ face.basis[g]).max(initial=0) > FACE_TOLERANCE:
                return None
        return symmetry

    def _redundant(self, symmetry: Symmetry) -> np.ndarray:
        """Return a mask of the presolved constraints but one in each orbit. That one is not implied, if possible."""
        face = self._presolved.face
        orbits = symmetry.constraint_orbits[self._presolved.kept]
        order = np.arange(len(orbits)) if face is None else np.argsort(face.implied, kind="stable")
        redundant = np.ones(len(orbits), dtype=bool)
        redundant[order[np.unique(orbits[order], return_index=True)[1]]] = False
        return redundant
