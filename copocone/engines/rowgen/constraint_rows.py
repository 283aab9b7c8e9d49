"""The rows that an adaptive outer cone gives one constraint of a general form, over its domain or on its face."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.checks.general.domain_points import DomainPoints
from copocone.contract.approximation import ConeApproximation, Search
from copocone.contract.blocks import checked_representation, checked_rows
from copocone.contract.domain import Domain
from copocone.engines import through_clarabel
from copocone.exact.rational import approximately
from copocone.local.over_domain import extreme_rays, minima_on_sphere
from copocone.runtime.clock import Clock
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.general.cone_program import LINEAR, LORENTZ, ConeProgram
from copocone.standard.general.constraint_faces import on_null_space

STARTS = 8
# The cone's whole representation is where the search starts, up to this many rows.
MOST_FIRST_ROWS = 2000
# A unit vector counts as strictly inside a Lorentz cone from this depth on.
LEAST_DEPTH = 1e-8


class ConstraintRows:
    """A polyhedral domain with few extreme rays is the orthant in their weights, where the cone itself searches.

    A domain that is only a `face` of the orthant guides the search, and any nonnegative point is valid.
    """

    def __init__(self, cone: ConeApproximation, n: int, domain: Domain | None, *, face: bool = False) -> None:
        self.cone, self.n, self.exact = cone, n, domain is None
        self.rays: np.ndarray | None = np.eye(n)
        #: The Lorentz cones have no point of the domain strictly inside. A point that misses such a domain by a
        #: rounding may be the square root of that away from it, so none is used.
        self.lacks_interior = False
        if domain is not None:
            self._gate = None if face else DomainPoints(domain, n)
            V, G, lorentz = on_null_space(domain, n)
            self.basis, triangular = np.linalg.qr(V)
            inverse = np.linalg.inv(triangular)
            G = np.vstack([G, *(R for R in lorentz if len(R) == 1)])
            self.G = G[G.any(axis=1)] @ inverse
            self.lorentz = [R @ inverse for R in lorentz if len(R) > 1 and R.any()]
            self.inside = _deep_point(self.G, self.lorentz)
            self.lacks_interior = bool(self.lorentz) and not self.inside.any()
            rays = (
                np.zeros((0, self.G.shape[1]))
                if self.lacks_interior
                else None
                if self.lorentz
                else extreme_rays(self.G)
            )
            self.rays = None if rays is None else self._checked(rays)

    def _checked(self, coordinates: np.ndarray) -> np.ndarray:
        """Return a point of the domain next to each of these, and drop those that have none."""
        points = _cleaned(coordinates @ self.basis.T)
        if self._gate is None:
            return np.maximum(points, 0)
        found = (self._gate.exact_point(x, self.basis @ self.inside) for x in points)
        return np.array([approximately(x) for x in found if x is not None]).reshape(-1, self.n)

    def first(self) -> sparse.csr_array:
        if self.rays is None or not len(self.rays):
            return sparse.csr_array((0, self.n**2))
        k = len(self.rays)
        few = k * k <= 2 * MOST_FIRST_ROWS or (initial := self.cone.initial_rows(k)) is None
        return self._mapped(checked_representation(self.cone, k).rows if few else initial)

    def violated(self, S: np.ndarray, search: Search, guide: np.ndarray | None) -> sparse.csr_array:
        """Rows of size 1 that S violates. `guide` is an X whose columns are promising points."""
        if self.rays is None:
            return self._squares(S, search, guide)
        if not len(self.rays):
            return self.first()
        starts = None
        if guide is not None and self.exact:
            starts = np.maximum(guide, 0)[guide.diagonal() > 1e-6 * np.abs(guide).max()]
        return self._mapped(self.cone.separate(self.rays @ S @ self.rays.T, replace(search, starts=starts)))

    def nearly_zero(self, S: np.ndarray, search: Search, guide: np.ndarray | None) -> sparse.csr_array:
        """The rows at which a copositive S is least."""
        if self.rays is None:
            return self.violated(S - 0.01 * np.abs(self.basis.T @ S @ self.basis).max() * np.eye(self.n), search, guide)
        inverse = np.linalg.pinv(self.rays).sum(axis=1) if not self.exact and (self.rays < 0).any() else np.ones(self.n)
        size = np.abs(self.rays @ S @ self.rays.T).max(initial=0)
        return self.violated(S - 0.01 * size * np.outer(inverse, inverse), search, guide)

    def _mapped(self, found: object) -> sparse.csr_array:
        assert self.rays is not None
        rows = checked_rows(self.cone, found, len(self.rays))
        if not self.exact:
            rays = sparse.csr_array(self.rays)
            rows = sparse.csr_array(rows @ sparse.kron(rays, rays, format="csr"))
        return scale_rows(np.ldexp(1.0, -np.frexp(abs(rows).sum(axis=1))[1]), rows)

    def _squares(self, S: np.ndarray, search: Search, guide: np.ndarray | None) -> sparse.csr_array:
        V = self.basis
        lowest = np.linalg.eigh(V.T @ S @ V)[1].T[:2]
        starts = [lowest, -lowest, search.rng.normal(size=(STARTS, V.shape[1])), *(R[:1] for R in self.lorentz)]
        if guide is not None:
            X = V.T @ guide @ V
            leading = np.linalg.eigh(X)[1].T[-2:]
            starts += [leading, -leading, (X @ self.G.T).T[search.rng.permutation(len(self.G))[: 2 * STARTS]]]
        minima = minima_on_sphere(V.T @ S @ V, self.G, self.lorentz, self.inside, np.vstack(starts), search.check)
        points = self._checked(minima[((minima @ V.T @ S @ V) * minima).sum(axis=1) < 0])
        rows = (points[:, :, None] * points[:, None, :]).reshape(-1, self.n**2)
        return sparse.csr_array(rows[rows @ S.ravel() < 0])


def _deep_point(G: np.ndarray, lorentz: list[np.ndarray]) -> np.ndarray:
    """The x in the unit ball with Gx >= 0 that is deepest inside the Lorentz cones, or 0 if none is inside."""
    n = G.shape[1]
    if not lorentz:
        return np.zeros(n)
    G, cones = G / np.linalg.norm(G, axis=1, keepdims=True), [R / np.abs(R).max() for R in lorentz]
    parts = [np.eye(n + 1, k=-1), np.pad(G, ((0, 0), (0, 1))), *(np.hstack([R, -np.eye(len(R), 1)]) for R in cones)]
    A, segments = sparse.csr_array(np.vstack(parts)), [(LORENTZ, n + 1), (LINEAR, len(G))]
    segments += [(LORENTZ, len(R)) for R in cones]
    program = ConeProgram.of(-np.eye(1, n + 1, n)[0], A, np.eye(1, A.shape[0])[0], segments)
    found = through_clarabel.answer(program, Clock(), 1e-9).x
    x = np.zeros(n) if found is None else found[:n]
    depth = min(R[0] @ x - np.linalg.norm(R[1:] @ x) for R in cones)
    return x if depth > LEAST_DEPTH - 1e3 * (G @ x).min(initial=0) else np.zeros(n)


def _cleaned(points: np.ndarray) -> np.ndarray:
    points = points / np.abs(points).sum(axis=1, keepdims=True)
    return np.where(np.abs(points) > 1e-14, points, 0)
