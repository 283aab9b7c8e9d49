"""The exact points, with their weights, of which a solved side makes a completely positive matrix."""

from __future__ import annotations

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.checks.upper import points_of
from copocone.errors import CertificateError
from copocone.exact.faces import product
from copocone.exact.ranges import rational_column_space
from copocone.exact.rational import approximately, exactly, simplest, solve_near
from copocone.run.general.solved_side import SolvedSide
from copocone.standard.general.constraint_faces import ConstraintFace
from copocone.verifier.general.constraints import ExactDomain

# A weight below this share of the largest is rounding.
NO_WEIGHT = 1e-15
# A point is on a face, or on a row of its domain, if it misses it by at most this share of its size.
ON_FACE = 1e-7
# The normals of a face are sought as fractions with at most this denominator.
LARGEST_DENOMINATOR = 10**6
# A point is taken for one in such fractions if it is this near, which is a few roundings.
ROUNDING = 1e-14
# A point is rounded to this many bits before it is moved onto a face, so that the fractions stay short.
FACE_BITS = 44


def weighted_points(
    solved: SolvedSide, k: int, face: ConstraintFace | None, domain: ExactDomain | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return points d as rows of fractions, and float weights w, with sum w dd' next to the matrix of constraint k.

    Each point is exactly in the domain, and on the face if that has rational normals.
    """
    n = solved.side.form.constraints[k].n
    weights = solved.cone_values()[solved.cone_rows(k)]
    used = np.flatnonzero(weights > NO_WEIGHT * weights.max(initial=0))
    if k in solved.side.cut_pools:
        rows = solved.side.cut_pools[k].rows[used]
        matrix = rows.matrix
        points = _exact_points(matrix, list(rows.points), n)
    else:
        conic_form = solved.side.fixed[k]
        if conic_form.U.shape[1]:
            raise CertificateError("the outer cone is not polyhedral, so its matrix has no factorisation")
        matrix = sparse.csr_array(conic_form.R)[used]
        points = _exact_points(matrix, [None] * len(used), n)
    kept = points.any(axis=1).astype(bool)
    if face is not None and face.tight:
        kept &= _move_onto(face, points, domain)
    lengths = (approximately(points) ** 2).sum(axis=1)
    traces = matrix @ np.eye(n).ravel()
    kept &= (points >= 0).all(axis=1) if domain is None else domain.contains(points)
    return points[kept], (weights[used] * traces)[kept] / lengths[kept]


def _exact_points(matrix: sparse.csr_array, known: list[np.ndarray | None], n: int) -> np.ndarray:
    points = np.full((len(known), n), fmpq(0), dtype=object)
    for row, point in enumerate(known):
        if point is not None:
            points[row] = point if point.dtype == object else exactly(point)
    unknown = [row for row, point in enumerate(known) if point is None]
    if unknown:
        if (roots := points_of(matrix[unknown], n)) is None:
            raise CertificateError("the rows of the outer cone are not squares dd' of points")
        points[unknown] = exactly(roots)
    return points


def _move_onto(face: ConstraintFace, points: np.ndarray, domain: ExactDomain | None) -> np.ndarray:
    """Move the points that are nearly on the face exactly onto it, in place, and return which they are."""
    floats = approximately(points)
    on_face = np.ones(len(points), dtype=bool)
    if face.zeros is not None:
        on_face = ((floats @ face.zeros) * floats).sum(axis=1) == 0
    if not len(face.normals):
        return on_face
    normals = exact_normals(face)
    on_face &= _is_tight(face.normals, floats).all(axis=1)
    G = None if domain is None else approximately(domain.G)
    for k in np.flatnonzero(on_face & product(points, normals.T).any(axis=1)):
        d = floats[k]
        if (simple := _simple_multiple(d)) is not None:
            points[k] = simple
            continue
        rows = normals
        if domain is not None and G is not None:
            rows = np.vstack([normals, domain.H, domain.G[_is_tight(G, d[None])[0]]])
        # The largest entries move, and the zeros stay.
        support = np.argsort(-np.abs(d))[: np.count_nonzero(d)]
        unit = np.ldexp(1.0, np.frexp(np.abs(d).max())[1] - FACE_BITS)
        start = exactly(np.round(d[support] / unit) * unit)
        moved = solve_near(rows[:, support], [fmpq(0)] * len(rows), list(start))
        assert moved is not None
        points[k, support] = moved
        on_face[k] = np.abs(approximately(moved) - d[support]).max() <= ON_FACE * np.abs(d).max()
    return on_face


def _simple_multiple(d: np.ndarray) -> np.ndarray | None:
    """Return the multiple of d in small fractions, if it has one. A vertex may have to meet more than the normals."""
    scaled = d / np.abs(d).max()
    simple = exactly(scaled, lambda value: simplest(value, LARGEST_DENOMINATOR))
    return simple if np.abs(approximately(simple) - scaled).max() <= ROUNDING else None


def exact_normals(face: ConstraintFace) -> np.ndarray:
    """Return a guess, in small fractions, at rows that span the face's normals."""
    rows = [_simple_multiple(row) for row in face.normals]
    if all(row is not None for row in rows):
        return np.array(rows)
    orthonormal = np.linalg.svd(face.normals, full_matrices=False)[2]
    return rational_column_space(orthonormal.T @ orthonormal, 0.5, LARGEST_DENOMINATOR)[0]


def _is_tight(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    sizes = np.outer(np.abs(points).max(axis=1), np.abs(rows).sum(axis=1))
    return np.abs(points @ rows.T) <= ON_FACE * sizes
