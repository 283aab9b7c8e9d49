"""The inner cone that adapts: P+N plus rays that are proved to be copositive.

Let S be the matrix that the adaptive outer cone ends with for one constraint: the expression if that must be
copositive, and its multiplier if it must be completely positive. S is nearly copositive, so S + eE is copositive for a
small e. An inner cone that holds this ray gives a bound within O(e) of the outer one. A search that refutes the ray
yields the point that the outer cone lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from copocone.checks.general import copositive_rays
from copocone.checks.general.copositive_rays import RegionMinimum
from copocone.contract.approximation import Search
from copocone.contract.domain import Domain
from copocone.modelling.conic_forms import Ray
from copocone.run.general.run_state import Iterate, RunState
from copocone.run.general.side import Role, matrix_of
from copocone.runtime.clock import Clock

#: Bounds x'Sx over a domain, with x_i x_j = 0 at some zeros, to an accuracy.
Minimiser = Callable[[np.ndarray, Domain, np.ndarray | None, float, Clock], RegionMinimum | None]

# A ray is moved into the cone by a margin, which may cost this share of the allowed gap, or of the present one.
MARGIN_SHARE = 0.15
PRESENT_GAP_SHARE = 0.002
# On a matrix whose largest entry is 1, the margin stays within these.
MARGINS = (1e-9, 1e-3)
# One matrix may be refuted this often before the outer cone is solved again.
MOST_REFUTATIONS = 20
# The local search from a refuting point returns this many rows.
ROWS = 10
# A tree gets this share of the time that is left.
TREE_SHARE = 0.3


class RaySearch:
    """Seeks a ray for constraint k of the side `role`, from the last solution of the other side."""

    def __init__(self, state: RunState, role: Role, k: int, minimiser: Minimiser, clock: Clock) -> None:
        self.state = state
        self.role = role
        self.k = k
        self.minimiser = minimiser
        self.clock = clock
        self.constraint = state.best.presolve.form.constraints[k]
        self.outer = state.sides[role.other]
        self.source = self.outer.cut_pools[k].source
        self.search = Search(ROWS, 1, state.rng, check=clock.check)

    def run(self) -> Generator[int, None, Ray | None]:
        """Return the ray, if one is proved. The outer cone gets the points that are found. Yields the work done."""
        S = self._matrices(self.state.iterates[self.role.other])[0]
        if not np.isfinite(S).all() or not S.any():
            return None
        face = self.state.faces[self.k]
        is_on_face = face is not None and face.tight and len(face.normals) > 0
        if is_on_face and self.constraint.copositive and self.k not in self.state.sides[self.role].faces:
            is_on_face = False
        if is_on_face:
            S = self.source.region.restricted(S)
        size = np.abs(S).max() or 1.0
        margin = self._margin(size)
        if is_on_face or self.constraint.domain is not None:
            return self._by_tree(S / size, margin, is_on_face=is_on_face)
        return (yield from self._by_search(S / size, margin))

    def _matrices(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Return the constraint's copositive matrix and its completely positive one."""
        S, X = iterate if self.constraint.copositive else iterate[::-1]
        return matrix_of(self.constraint, S), matrix_of(self.constraint, X)

    def _margin(self, size: float) -> float:
        """Return how much of E may be added to a matrix of this size. It costs the bound about <E, X> for a unit."""
        best = self.state.best
        relaxed = (self._matrices(iterate)[1] for iterate in self.state.iterates.values())
        price = size * max(np.abs(np.nan_to_num(X, nan=1.0)).sum() for X in relaxed)
        gap = best.upper_value - best.lower_value
        known = best.lower_value if best.incumbent is None else best.upper_value
        allowed = MARGIN_SHARE * best.tol * best.size_of(known if np.isfinite(known) else 1.0)
        allowed = max(allowed, PRESENT_GAP_SHARE * gap) if np.isfinite(gap) else allowed
        return float(np.clip(allowed / len(self.outer.form.constraints) / (price or 1.0), *MARGINS))

    def _by_search(self, S: np.ndarray, margin: float) -> Generator[int, None, Ray | None]:
        if (zeros := self.source.region.zeros) is not None:
            # X is 0 at the zeros, so S may be raised there for free, until no least point has both variables.
            S = np.where(zeros, np.maximum(S, (np.abs(S.diagonal()) + np.abs(S.diagonal())[:, None]) / 2), S)
        shift = self._deepest_violation(S, self.outer.cut_pools[self.k].starts())
        for _ in range(MOST_REFUTATIONS):
            found = yield from copositive_rays.by_search(S + shift + margin)
            if isinstance(found, Ray):
                return found
            self.outer.add(self.k, self.source.at(found[None]))
            depth = max(-found @ S @ found / found.sum() ** 2, self._deepest_violation(S, found[None]))
            shift = max(depth, shift + margin)
        return None

    def _deepest_violation(self, S: np.ndarray, starts: np.ndarray) -> float:
        """Give the outer cone the rows that a local search finds, and return the most that S falls below 0 there."""
        rows = self.source.violated(S, replace(self.search, starts=starts))
        self.outer.add(self.k, rows)
        return float((-(rows.matrix @ S.ravel()) / rows.matrix.sum(axis=1)).max(initial=0))

    def _by_tree(self, S: np.ndarray, margin: float, *, is_on_face: bool) -> Ray | None:
        n = self.constraint.n
        face = self.state.faces[self.k] if is_on_face else None
        G, H, lorentz = (self.constraint.domain or Domain(np.eye(n))).matrices(n)
        region = Domain(G, H if face is None else np.vstack([H, face.normals]), lorentz)
        minimum = self.minimiser(S, region, None if face is None else face.zeros, margin, self.clock.share(TREE_SHARE))
        if minimum is None:
            return None
        self.outer.add(self.k, self.source.at(minimum.point[None]))
        lowered = replace(minimum, lower=replace(minimum.lower, value=minimum.lower.value - margin))
        # The normals of a face are floats, which may miss it by a rounding.
        return copositive_rays.by_minimum(S, lowered, region_is_exact=face is None)
