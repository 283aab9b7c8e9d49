"""A solved side of a general form, as it stood when its answer passed the gate. A certificate is made from it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from copocone.checks.evidence import Checked
from copocone.modelling.conic_forms import with_rays
from copocone.run.general.side import Role, Side
from copocone.standard.general.cone_program import ConeProgram


@dataclass(frozen=True, eq=False)
class SolvedSide:
    """The vector of `found` is a point of the restriction's `program`, or multipliers or a ray of the relaxation's."""

    role: Role
    side: Side
    program: ConeProgram
    found: Checked

    @staticmethod
    def of(role: Role, side: Side, program: ConeProgram, found: Checked) -> SolvedSide:
        """Return a record that later rounds do not change, in which each fixed cone includes its rays.

        The assembly is shared, since a round only appends to it, or replaces it.
        """
        frozen = copy.copy(side)
        frozen.fixed = {k: with_rays(cone, side.rays.get(k, ())) for k, cone in side.fixed.items()}
        frozen.rays = dict(side.rays)
        frozen.cut_pools = {k: replace(pool) for k, pool in side.cut_pools.items()}
        return SolvedSide(role, frozen, program, found)

    @property
    def restricts(self) -> bool:
        return self.role is Role.RESTRICTION

    @property
    def cost(self) -> float:
        """A value that is lower for a better bound."""
        return self.found.value if self.restricts else -self.found.value

    @property
    def has_tree_rays(self) -> bool:
        """Whether an inner cone has a ray that a tree has proved, and not the search over supports."""
        return any(not ray.by_search for rays in self.side.rays.values() for ray in rays)

    def with_vector(self, vector: np.ndarray) -> SolvedSide:
        return replace(self, found=replace(self.found, vector=vector))

    def cone_values(self) -> np.ndarray:
        """Return the vector that must lie in the program's cones: the slacks of a point, or the multipliers."""
        vector = self.found.vector
        return self.program.A @ vector + self.program.b if self.restricts else vector

    def cone_rows(self, k: int) -> np.ndarray:
        """Return the rows of the program that hold the cones of constraint k."""
        if k in self.side.cut_pools:
            return self.side.cut_pools[k].places
        constraint = self.side.form.constraints[k]
        first = self.side.assembly.places[k][0]
        if not constraint.copositive:
            first += constraint.n * (constraint.n + 1) // 2
        return first + np.arange(self.side.fixed[k].R.shape[0])

    def auxiliary(self, k: int) -> np.ndarray:
        """Return the u of the inner cone's conic form for constraint k."""
        count = self.side.fixed[k].U.shape[1]
        if self.restricts:
            return self.found.vector[self.side.assembly.places[k][1] :][:count]
        # The equations U'w = 0 follow the cones, and their multipliers are -u.
        return -self.found.vector[self.cone_rows(k)[-1] + 1 :][:count]
