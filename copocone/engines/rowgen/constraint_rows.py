"""The rows that an adaptive outer cone gives one matrix constraint, over its domain and on its face.

Each point d of the domain gives a valid row <dd', S> >= 0, whether or not it is on the face. The face only says where
to look: a point off it can have no weight in a feasible X.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from copocone.checks.general.domain_points import DomainPoints
from copocone.checks.upper import points_of
from copocone.contract.approximation import ConeApproximation, Search
from copocone.contract.blocks import checked_representation, checked_rows
from copocone.contract.domain import Domain
from copocone.engines import through_clarabel
from copocone.exact.rational import approximately, exactly
from copocone.local.factors import factors
from copocone.local.over_domain import extreme_rays
from copocone.local.region import Region, null_space, unit_rows
from copocone.runtime.clock import Clock
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.general.cone_program import LINEAR, LORENTZ, ConeProgram
from copocone.standard.general.null_spaces import on_null_space

# A search takes this many starts of each kind.
STARTS = 8
# The cone's whole representation is where the search starts, up to this many rows.
MOST_FIRST_ROWS = 2000
# It is where a first bound is sought, up to this many.
MOST_SPARSE_ROWS = 20_000
# A unit vector counts as strictly inside a Lorentz cone from this depth on.
LEAST_DEPTH = 1e-8
# A row is violated from this share of the matrix on.
VIOLATION = 1e-9
# A copositive matrix is lowered by this share of its size, which makes its zeros negative.
LOWERING = 0.01
# A column of X counts from this share of the largest diagonal entry on.
LEAST_COLUMN = 1e-6
# The neighbours of a point differ from it by about these shares.
DISTANCES = (0.1, 0.02, 0.003)
# An entry of a point below this share of its largest is rounding.
NOISE = 1e-14
# One batch of points has at most this many entries in its rows.
MOST_ENTRIES = 1_000_000
# A point of the orthant is rounded to this many bits, so that its outer product is exact in floats.
BITS = 26


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of an outer cone. Row k is a positive multiple of dd' for d = points[k], unless that is None.

    Each d lies exactly in the domain. It is an array of floats or of fractions.
    """

    matrix: sparse.csr_array
    points: Sequence[np.ndarray | None]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: np.ndarray) -> Rows:
        places = np.arange(len(self))[chosen]
        return Rows(self.matrix[places], [self.points[k] for k in places])

    def __add__(self, other: Rows) -> Rows:
        return Rows(sparse.vstack([self.matrix, other.matrix], format="csr"), [*self.points, *other.points])

    def vectors(self, n: int) -> np.ndarray:
        """Return the points that are known, in floats."""
        known = [d for d in self.points if d is not None]
        return np.array([approximately(d) if d.dtype == object else d for d in known]).reshape(-1, n)


class ConstraintRows:
    """A polyhedral region with few extreme rays is the orthant in their weights, where the cone itself searches.

    The face is the x with normals @ x = 0, and x_i x_j = 0 wherever `zeros` is set. The rows are `exact` if floats
    hold them without rounding.
    """

    def __init__(
        self,
        cone: ConeApproximation,
        n: int,
        domain: Domain | None = None,
        normals: np.ndarray | None = None,
        zeros: np.ndarray | None = None,
    ) -> None:
        self.cone = cone
        self.n = n
        normals = np.zeros((0, n)) if normals is None else normals
        self.exact = domain is None and not len(normals)
        self._gate = None if domain is None else DomainPoints(domain, n)
        if domain is None:
            self.region = Region.of_orthant(unit_rows(normals), zeros if zeros is not None and zeros.any() else None)
        else:
            self.region = _region_of(domain, normals, n)
        #: The Lorentz cones have no point of the domain strictly inside. A point that misses such a domain by a
        #: rounding may be the square root of that away from it, so none is used.
        self.lacks_interior = self.region.inside is not None and not self.region.inside.any()
        self._rays = self._extreme_rays()

    def _extreme_rays(self) -> Rows | None:
        """Return the rows of the region's extreme rays, if they are few and it is not the whole orthant."""
        if self.lacks_interior or not self.region.basis.size:
            return self.at(np.zeros((0, self.n)))
        if self.exact or self.region.lorentz or (rays := extreme_rays(self.region.G)) is None:
            return None
        return self.at(rays @ self.region.basis.T)

    @property
    def _is_empty(self) -> bool:
        return self._rays is not None and not len(self._rays)

    def at(self, points: np.ndarray) -> Rows:
        """Return the rows of points that are nearly in the region. A point that fails the check is left out."""
        points = points / np.abs(points).max(axis=1, keepdims=True)
        points = np.where(np.abs(points) > NOISE, points, 0)
        if self._gate is None:
            vectors = np.maximum(points, 0)
            vectors = np.round(vectors * 2**BITS) / 2**BITS if self.exact else vectors
            return self._allowed(Rows(_outer_products(vectors), list(vectors)))
        inside = None if self.region.inside is None else self.region.basis @ self.region.inside
        checked = [d for x in points if (d := self._gate.exact_point(x, inside)) is not None]
        return Rows(_outer_products(np.array([approximately(d) for d in checked]).reshape(-1, self.n)), checked)

    def first(self) -> Rows:
        """Return the rows with which the cone starts."""
        if self._is_empty or (self._rays is None and not self.exact):
            return self.at(np.zeros((0, self.n)))
        k = self.n if self._rays is None else len(self._rays)
        few = k * k <= 2 * MOST_FIRST_ROWS or (initial := self.cone.initial_rows(k)) is None
        return self._from_cone(checked_representation(self.cone, k).rows if few else initial)

    def for_first_bound(self, X: np.ndarray | None) -> Rows:
        """Return rows that add little to the work of a solve: the sparse ones that `first` leaves out, and Xe.

        With the built-in cone they hold each diagonally dominant matrix, plus a multiple of that one dense product.
        """
        rows = self.at(np.zeros((0, self.n)))
        if not self.exact:
            return rows
        if 2 * MOST_FIRST_ROWS < self.n**2 <= 2 * MOST_SPARSE_ROWS:
            rows += self._from_cone(checked_representation(self.cone, self.n).rows)
        if X is not None and np.isfinite(X).all() and (sums := X.sum(axis=1)).max() > 0:
            rows += self.at(np.maximum(sums, 0)[None])
        return rows

    def violated(self, S: np.ndarray, search: Search, centre: np.ndarray | None = None) -> Rows:
        """Return rows that S violates. The search starts from `search.starts`, among others.

        `centre` is a matrix that is copositive on the face. Rows that cut off a point between it and S are deeper
        than those that only cut off S, so they are sought too (Ben-Ameur and Neto, 2007).
        """
        S = self._normalised(S)
        rows = self._minima(S, search)
        if centre is not None:
            rows += self._minima(self._normalised(S + 4 * self._normalised(centre)), search)
        return rows[rows.matrix @ S.ravel() < -VIOLATION]

    def nearly_zero(self, S: np.ndarray, search: Search) -> Rows:
        """Return the rows at which a copositive S is least."""
        S = self._normalised(S)
        if self.exact or (self._rays is not None and self._gate is None):
            return self._minima(S - LOWERING, search)
        return self._minima(S - LOWERING * np.eye(self.n), search)

    def columns(self, X: np.ndarray) -> np.ndarray:
        """Return the columns of a relaxed X, as rows. Over a domain, they are its products with the domain's rows."""
        sides = np.eye(self.n) if self._gate is None else self.region.G @ self.region.basis.T
        heads = [self.region.basis @ R[0] for R in self.region.lorentz]
        sides = np.vstack([sides, *heads])
        sizes = np.einsum("ki,ki->k", sides @ X, sides)
        return (sides @ X)[sizes > LEAST_COLUMN * sizes.max(initial=0)]

    def around(self, X: np.ndarray, count: int, search: Search) -> Rows:
        """Return rows from the columns and factors of a relaxed X, with about `count` neighbours of the factors.

        Equations that X meets are met only nearly by the factors alone. Their neighbours make up the difference.
        """
        if self._is_empty:
            return self.first()
        region = self.region
        V = region.basis
        found = region.nearest(factors(V.T @ X @ V, region.G, search.rng, search.check) @ V.T, search.check)
        points = np.vstack([found, region.nearest(self.columns(X), search.check), self._near(found, count, search)])
        return self.at(points[np.cumsum(np.count_nonzero(points, axis=1) ** 2) <= MOST_ENTRIES])

    def _near(self, points: np.ndarray, count: int, search: Search) -> np.ndarray:
        """Return pairs of points of the region on opposite sides of these."""
        if not len(points):
            return points
        count = min(count, MOST_ENTRIES // np.count_nonzero(points, axis=1).max() ** 2)
        centres = points[np.arange(count // 2) % len(points)]
        distances = search.rng.choice(DISTANCES, size=(len(centres), 1))
        steps = distances * search.rng.normal(size=centres.shape) * (np.abs(centres) + 0.1 / np.sqrt(self.n))
        return self.region.nearest(np.vstack([centres + steps, centres - steps]), search.check)

    def _normalised(self, S: np.ndarray) -> np.ndarray:
        if not self.exact or self.region.zeros is not None:
            S = self.region.restricted(S)
        return (S + S.T) / (2 * np.abs(S).max() or 1)

    def _minima(self, S: np.ndarray, search: Search) -> Rows:
        """Return rows at which S, whose entries are at most about 1, is negative."""
        if self._is_empty:
            return self.first()
        if self._rays is None and not self.exact:
            points = self.region.minima(S, self._starts(S, search), search.check)
            return self.at(points[np.einsum("ki,ki->k", points @ S, points) < 0])
        zeros = self.region.zeros
        if self._rays is not None:
            rays = self._rays.vectors(self.n)
            S = rays @ S @ rays.T
            zeros = None if zeros is None else rays @ zeros @ rays.T > 0
            search = replace(search, starts=None)
        elif search.starts is not None:
            starts = np.maximum(search.starts, 0)
            search = replace(search, starts=starts[starts.any(axis=1)])
        # So high an entry keeps every local minimum off the pair.
        S = S if zeros is None else np.where(zeros, 4 * np.abs(S).max(), S)
        return self._from_cone(self.cone.separate(S, search))

    def _starts(self, S: np.ndarray, search: Search) -> np.ndarray:
        V = self.region.basis
        lowest = np.linalg.eigh(V.T @ S @ V)[1].T[:2]
        spread = search.rng.normal(size=(STARTS, V.shape[1]))
        spread[::2] = search.rng.exponential(size=(len(spread[::2]), len(self.region.G))) ** 3 @ self.region.G
        starts = np.vstack([lowest, -lowest, spread, *(R[:1] for R in self.region.lorentz)]) @ V.T
        if search.starts is None:
            return starts
        return np.vstack([starts, search.starts[search.rng.permutation(len(search.starts))[: 3 * STARTS]]])

    def _from_cone(self, found: object) -> Rows:
        """Return the cone's own rows, which are in the weights of the extreme rays if the region has its own."""
        k = self.n if self._rays is None else len(self._rays)
        rows = checked_rows(self.cone, found, k)
        weights = points_of(rows, k)
        if self._rays is None:
            return self._allowed(Rows(_of_size_one(rows), [None] * rows.shape[0] if weights is None else list(weights)))
        rays = self._rays.vectors(self.n)
        if weights is None:
            mapped = rows @ sparse.kron(sparse.csr_array(rays), sparse.csr_array(rays), format="csr")
            return self._allowed(Rows(_of_size_one(sparse.csr_array(mapped)), [None] * rows.shape[0]))
        vectors = weights @ rays
        if self._gate is None:
            return self._allowed(Rows(_outer_products(vectors), list(vectors)))
        exact_rays = np.array(self._rays.points)
        return Rows(_outer_products(vectors), [exactly(w[w > 0]) @ exact_rays[w > 0] for w in weights])

    def _allowed(self, rows: Rows) -> Rows:
        zeros = self.region.zeros
        return rows if zeros is None else rows[abs(rows.matrix) @ zeros.ravel() == 0]


def _outer_products(points: np.ndarray) -> sparse.csr_array:
    n = points.shape[1]
    supports = [np.flatnonzero(d) for d in points]
    values = [np.outer(d[support], d[support]).ravel() for d, support in zip(points, supports, strict=True)]
    columns = [(support[:, None] * n + support).ravel() for support in supports]
    entries = np.concatenate([np.zeros(0), *values]), np.concatenate([np.zeros(0, dtype=int), *columns])
    return _of_size_one(sparse.csr_array((*entries, np.cumsum([0, *map(len, values)])), (len(points), n * n)))


def _of_size_one(rows: sparse.csr_array) -> sparse.csr_array:
    """Return the rows times powers of four, which keep the square roots of their diagonals exact."""
    return scale_rows(np.ldexp(1.0, -2 * (np.frexp(abs(rows).sum(axis=1))[1] // 2)), rows)


def _region_of(domain: Domain, normals: np.ndarray, n: int) -> Region:
    V, G, lorentz = on_null_space(domain, n)
    basis, triangular = np.linalg.qr(V)
    within = null_space(unit_rows(normals) @ basis)
    inverse = np.linalg.inv(triangular)
    G = np.vstack([G, *(R for R in lorentz if len(R) == 1)])
    G = G[G.any(axis=1)] @ inverse
    G = unit_rows(G / np.linalg.norm(G, axis=1, keepdims=True) @ within)
    cones = [R @ inverse @ within for R in lorentz if len(R) > 1]
    cones = [R for R in cones if R.any()]
    return Region(basis @ within, G, cones, _deep_point(G, cones) if cones else None)


def _deep_point(G: np.ndarray, lorentz: list[np.ndarray]) -> np.ndarray:
    """Return the x in the unit ball with Gx >= 0 that is deepest inside the Lorentz cones, or 0 if none is inside."""
    n = G.shape[1]
    cones = [R / np.abs(R).max() for R in lorentz]
    parts = [np.eye(n + 1, k=-1), np.pad(G, ((0, 0), (0, 1))), *(np.hstack([R, -np.eye(len(R), 1)]) for R in cones)]
    A = sparse.csr_array(np.vstack(parts))
    segments = [(LORENTZ, n + 1), (LINEAR, len(G)), *((LORENTZ, len(R)) for R in cones)]
    program = ConeProgram.of(-np.eye(1, n + 1, n)[0], A, np.eye(1, A.shape[0])[0], segments)
    found = through_clarabel.answer(program, Clock(), 1e-9).x
    x = np.zeros(n) if found is None else found[:n]
    depth = min(R[0] @ x - np.linalg.norm(R[1:] @ x) for R in cones)
    return x if depth > LEAST_DEPTH - 1e3 * (G @ x).min(initial=0) else np.zeros(n)
