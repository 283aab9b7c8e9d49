"""The points among which an adaptive outer cone searches: a cone of vectors, less those that meet a forbidden pair.

Over a polyhedral cone, x'Sx is minimised on the unit sphere by an active-set method. A projected gradient step chooses
a face, and the point then moves towards the least eigenvector of S on that face. The Rayleigh quotient falls all along
that arc, so the point stops only at a new active row. Nothing here is proved: these are only proposals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy
from scipy import linalg

from copocone.local.over_domain import ZERO_TOLERANCE, minima_on_sphere

# The most projected gradient steps from one start, and the gain in the normalised form that is worth another.
MOST_STEPS = 12
LEAST_DESCENT = 1e-10
# A projection that is shorter than this share of its point is only rounding.
NEGLIGIBLE_PROJECTION = 1e-6
# An entry below this share of a point's largest is taken for 0.
NEGLIGIBLE_COORDINATE = 1e-12
# A unit vector is moved onto the rows with less slack than the first, unless the second holds already.
NEARLY_ACTIVE = 1e-6
EXACTLY_ACTIVE = 1e-15
# Two unit vectors that agree to this many decimals are the same.
DECIMALS = 7


@dataclass(frozen=True, eq=False)
class Region:
    """The x = basis @ u with Gu >= 0 and each Ru in the Lorentz cone, and with x_i x_j = 0 wherever `zeros` is set.

    `basis` has orthonormal columns, and G has unit rows. `inside` is a u that is strictly inside the Lorentz cones.
    """

    basis: np.ndarray
    G: np.ndarray
    lorentz: list[np.ndarray] = field(default_factory=list)
    inside: np.ndarray | None = None
    zeros: np.ndarray | None = None

    @staticmethod
    def of_orthant(normals: np.ndarray, zeros: np.ndarray | None) -> Region:
        """Return the x >= 0 with normals @ x = 0."""
        basis = null_space(normals) if len(normals) else np.eye(normals.shape[1])
        return Region(basis, unit_rows(basis), zeros=zeros)

    def restricted(self, S: np.ndarray) -> np.ndarray:
        """Return the same quadratic form on the region, without the parts of S that no point of it sees."""
        S = S if self.zeros is None else np.where(self.zeros, 0, S)
        return self.basis @ (self.basis.T @ S @ self.basis) @ self.basis.T

    def nearest(self, points: np.ndarray, check: Callable[[], None]) -> np.ndarray:
        """Return a unit vector next to each point, where there is one. It may still miss a Lorentz cone by rounding."""
        found = []
        for point in points:
            check()
            part = self._convex_part(point)
            u = _projected(part.basis.T @ point, part.G)
            if np.linalg.norm(u) > NEGLIGIBLE_PROJECTION * np.linalg.norm(point):
                found.append(part.basis @ self._pulled_inside(_snapped(u, part.G)))
        return self._distinct(found)

    def minima(self, S: np.ndarray, starts: np.ndarray, check: Callable[[], None]) -> np.ndarray:
        """Return distinct local minima of x'Sx over the unit vectors, one per row."""
        if self.lorentz:
            assert self.inside is not None
            V = self.basis
            return self._distinct(
                list(minima_on_sphere(V.T @ S @ V, self.G, self.lorentz, self.inside, starts @ V, check) @ V.T)
            )
        S = S / (np.abs(S).max() or 1)
        found = []
        for start in starts:
            check()
            x = self._descended(S, start, start)
            if x is not None and self.zeros is not None:
                # The variables that the minimum has left may make way for others, in the order of their slopes.
                slopes = S @ x
                x = self._descended(S, x, np.where(x > ZERO_TOLERANCE, np.abs(slopes).max() + x, -slopes))
            if x is not None:
                found.append(x)
        return self._distinct(found)

    def _descended(self, S: np.ndarray, start: np.ndarray, priorities: np.ndarray) -> np.ndarray | None:
        part = self._convex_part(priorities)
        u = _projected(part.basis.T @ start, part.G)
        if np.linalg.norm(u) <= NEGLIGIBLE_PROJECTION * np.linalg.norm(start):
            return None
        minimum = _local_minimum(part.basis.T @ S @ part.basis, part.G, u / np.linalg.norm(u))
        return part.basis @ _snapped(minimum, part.G)

    def _convex_part(self, priorities: np.ndarray) -> Region:
        """Return the part on a maximal set of variables with no forbidden pair, which is chosen greedily."""
        if self.zeros is None:
            return self
        allowed = ~self.zeros.diagonal()
        for j in np.argsort(-priorities, kind="stable"):
            if allowed[j]:
                allowed = allowed & ~self.zeros[j]
        if self.basis.shape[1] == len(self.basis):
            return Region(np.eye(len(allowed))[:, allowed], np.eye(allowed.sum()))
        basis = self.basis @ null_space(self.basis[~allowed])
        basis[~allowed] = 0
        return Region(basis, unit_rows(basis))

    def _pulled_inside(self, u: np.ndarray) -> np.ndarray:
        for R in self.lorentz:
            assert self.inside is not None
            u = u + self.inside * max(-_depth(R @ u), 0) / _depth(R @ self.inside)
        return u

    def _distinct(self, found: list[np.ndarray]) -> np.ndarray:
        points = np.array(found).reshape(-1, len(self.basis))
        points = points / np.linalg.norm(points, axis=1, keepdims=True)
        points = np.where(np.abs(points) > NEGLIGIBLE_COORDINATE, points, 0)
        return points[np.sort(np.unique(points.round(DECIMALS), axis=0, return_index=True)[1])]


def unit_rows(G: np.ndarray) -> np.ndarray:
    """Return the rows that are not 0, each of length 1."""
    lengths = np.linalg.norm(G, axis=1)
    return G[lengths > ZERO_TOLERANCE] / lengths[lengths > ZERO_TOLERANCE, None]


def null_space(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the null space of rows whose lengths are at most about 1."""
    if not rows.size:
        return np.eye(rows.shape[1])
    Q, R, _ = linalg.qr(rows.T, pivoting=True, check_finite=False)
    return Q[:, (np.abs(R.diagonal()) > ZERO_TOLERANCE).sum() :]


def _depth(v: np.ndarray) -> float:
    return float(v[0] - np.linalg.norm(v[1:]))


def _projected(u: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Return the projection onto Gu >= 0, which is u less its projection onto the polar cone."""
    if not G.size or (G @ u >= 0).all():
        return u
    if G.shape[0] == G.shape[1] and (G.diagonal() == 1).all():
        return np.maximum(u, 0)
    with suppress(RuntimeError):
        moved = u + scipy.optimize.nnls(G.T, -u)[0] @ G
        if (G @ moved).min() >= -ZERO_TOLERANCE * np.linalg.norm(moved):
            return moved
    return 0 * u


def _snapped(u: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Return u moved onto its nearly active rows. A tiny slack would give the solver a tiny coefficient."""
    slacks = G @ u / np.linalg.norm(u)
    is_near = slacks < NEARLY_ACTIVE
    if (np.abs(slacks[is_near]) < EXACTLY_ACTIVE).all():
        return u
    Z = null_space(G[is_near])
    moved = Z @ (Z.T @ u)
    return moved if moved.any() and (G @ moved).min() >= -NEGLIGIBLE_COORDINATE * np.linalg.norm(moved) else u


def _local_minimum(S: np.ndarray, G: np.ndarray, u: np.ndarray) -> np.ndarray:
    step = 0.5 / (np.linalg.norm(S, 2) or 1)
    for _ in range(MOST_STEPS):
        value = u @ S @ u
        moved = _projected(u - step * (S @ u - value * u), G)
        if not moved.any():
            break
        moved = _least_on_face(S, G, moved / np.linalg.norm(moved))
        if moved @ S @ moved > value + LEAST_DESCENT:
            break
        u = moved
        if u @ S @ u > value - LEAST_DESCENT:
            break
    return u


def _least_on_face(S: np.ndarray, G: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the point that u reaches by moving towards the least eigenvector of each face that it comes to."""
    active = G @ u <= ZERO_TOLERANCE
    Z = null_space(G[active])
    while Z.shape[1]:
        target = Z @ np.linalg.eigh(Z.T @ S @ Z)[1][:, 0]
        target = target if target @ u >= 0 else -target
        here = np.maximum(G @ u, 0)
        there = G @ target
        blocking = np.flatnonzero(~active & (there < -NEGLIGIBLE_COORDINATE))
        if not len(blocking):
            return target
        shares = here[blocking] / (here[blocking] - there[blocking])
        u = u + shares.min() * (target - u)
        u = u / np.linalg.norm(u)
        row = blocking[shares.argmin()]
        active[row] = True
        Z = _orthogonal_to(G[row], Z)
    return u


def _orthogonal_to(row: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Return orthonormal columns for the part of Z's span that is orthogonal to a row, by one reflection."""
    v = row @ Z
    v[0] += math.copysign(math.sqrt(v @ v), v[0])
    return Z[:, 1:] - np.outer(Z @ v, 2 * v[1:] / (v @ v))
