"""The geometry of polyhedral cones {x : rows @ x >= 0}: whether they cover the space, and where they meet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from copocone.errors import SolverError
from copocone.runtime.clock import Clock

# A gap or an overlap thinner than this angle comes from the rounding of the data, as with sines and cosines.
THIN = 1e-10
# Keeps two rows that are opposite up to rounding from combining, with huge weights, into a third direction.
OPPOSITE_ROWS_RIDGE = 1e-14
# Directions are dropped from a face only when clearly outside it: a face taken too large only asks for more.
FACE_RANK_TOLERANCE = 1e-6


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """The distinct rows that are not zero, at length 1."""
    rows = rows[rows.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    return np.unique(rows / np.linalg.norm(rows, axis=1, keepdims=True), axis=0)


def _fit(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """The nonnegative combination of the columns nearest to the target, and its distance."""
    count = columns.shape[1]
    if not count:
        return np.zeros(0), float(np.linalg.norm(target))
    matrix = np.vstack([columns, OPPOSITE_ROWS_RIDGE * np.eye(count)])
    target = np.r_[target, np.zeros(count)]
    try:
        weights = nnls(matrix, target, maxiter=100 * len(matrix))[0]
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise SolverError(f"the faces of the cones were not found: {error}") from error
    return weights, float(np.linalg.norm(matrix @ weights - target))


def implies(rows: np.ndarray, row: np.ndarray) -> bool:
    """Whether row @ x >= 0 on the whole cone, by Farkas's lemma."""
    return _fit(rows.T, row)[1] <= THIN


def interior_point(rows: np.ndarray) -> np.ndarray | None:
    """The point nearest to 0 of the rows' convex hull is inside the cone, unless it is 0 and the cone is flat."""
    n = rows.shape[1]
    weights, distance = _fit(np.vstack([rows.T, np.ones(len(rows))]), np.r_[np.zeros(n), 1])
    return rows.T @ weights if distance > THIN else None


def uncovered_point(cones: Sequence[np.ndarray], clock: Clock) -> np.ndarray | None:
    """A point in none of the cones, found by cutting each in turn out of what is left."""
    left = [(cones[0][:0], 0)]
    while left:
        clock.check()
        region, k = left.pop()
        if (x := interior_point(region)) is None:
            continue
        while k < len(cones) and interior_point(np.vstack([region, cones[k]])) is None:
            k += 1
        if k == len(cones):
            return x
        left += [(np.vstack([region, cones[k][:i], -row]), k + 1) for i, row in enumerate(cones[k])]
    return None


@dataclass(frozen=True, eq=False)
class Face:
    """Where the cones numbered `members` meet: the x = span @ u with rows @ u >= 0. `normals` completes `span`."""

    members: tuple[int, ...]
    span: np.ndarray
    normals: np.ndarray
    rows: np.ndarray


def shared_faces(cones: Sequence[np.ndarray], clock: Clock) -> Iterator[Face]:
    """Each intersection of two or more cones that is more than the origin, with all the cones that hold it."""
    waiting: list[tuple[int, ...]] = [(k,) for k in range(len(cones))]
    tried = set(waiting)
    found = set()
    while waiting:
        clock.check()
        chosen = waiting.pop()
        rows = np.unique(np.vstack([cones[k] for k in chosen]), axis=0)
        tight = np.array([implies(rows, -row) for row in rows], dtype=bool)
        _, values, axes = scipy.linalg.svd(np.vstack([rows[tight], np.zeros(rows.shape[1])]))
        rank = int((values > FACE_RANK_TOLERANCE).sum())
        if rank == len(axes):
            continue
        members = tuple(k for k, cone in enumerate(cones) if k in chosen or all(implies(rows, row) for row in cone))
        if members in found:
            continue
        found.add(members)
        if len(members) > 1:
            span = axes[rank:].T
            # On a line a form has one sign, and inequalities add nothing.
            yield Face(members, span, axes[:rank].T, rows[~tight & (span.shape[1] > 1)] @ span)
        larger = {tuple(sorted({*members, k})) for k in range(len(cones))} - tried - {members}
        tried |= larger
        waiting += sorted(larger)
