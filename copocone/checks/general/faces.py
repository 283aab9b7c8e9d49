"""The face of each cone constraint of a general form, by the facial reduction that a `Model` gets.

Linear conditions Xa = 0 are taken first, since their multipliers may be thousands. They enter the search for the rest
as one square. A `Domain` enters it as an image of the orthant, in the slacks of its inequalities.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.checks.faces import find_face
from copocone.exact.faces import ExactFace
from copocone.exact.rational import exactly, intended, whole_multiples
from copocone.local.region import null_space, unit_rows
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.faces import Face
from copocone.standard.facial_reduction import Span
from copocone.standard.general import constraint_faces
from copocone.standard.general.constraint_faces import ROUNDING, ConstraintFace, Lifting
from copocone.standard.general.general_form import ConeConstraint, GeneralForm
from copocone.standard.general.general_presolve import GeneralPresolve
from copocone.standard.general.null_spaces import exact_null_basis, null_basis, on_null_space

# The search takes at most this share of the time that is left.
FACE_SHARE = 0.5
# A lifting weighs each step of the reduction this many times the next, whose errors it must outweigh.
PRECEDENCE = 64.0
# Products of the integers in a basis are exact in floats up to this size.
LARGEST_INTEGER = 2**20
# The search over a domain holds a dense matrix for each combination, up to this many entries in all.
MOST_DENSE_ENTRIES = 4e6


def faces_of(presolve: GeneralPresolve, clock: Clock) -> list[ConstraintFace | None]:
    """Return the face of each cone constraint, if it has one that is found in time. They are sought only once."""
    if presolve.faces is None:
        presolve.faces = [None] * len(presolve.form.constraints)
        with suppress(OutOfTime):
            for k, face in enumerate(_faces(presolve, clock.share(FACE_SHARE).check)):
                presolve.faces[k] = face
    return presolve.faces


def _faces(presolve: GeneralPresolve, check: Callable[[], None]) -> Iterator[ConstraintFace | None]:
    """Constraints with the same combinations share the work, and their array of normals."""
    forms = presolve.form, presolve.unscaled
    owners = constraint_faces.owners_of_variables(presolve.form)
    columns = [sparse.csr_array(form.A.T) for form in forms]
    known: dict[tuple[object, ...], ConstraintFace | None] = {}
    for k, constraint in enumerate(presolve.form.constraints):
        check()
        found = _span(forms, columns, constraint, np.flatnonzero(owners == k), complete=presolve.complete)
        if found is None:
            yield None
            continue
        span, variables, is_exact = found
        parts = span.matrices.indptr, span.matrices.indices, span.matrices.data, span.sides, span.signs
        key = (span.n, constraint.copositive, is_exact, id(constraint.domain), *(part.tobytes() for part in parts))
        if key not in known:
            known[key] = _face(span, constraint, check, is_exact=is_exact)
        face = known[key]
        if face is not None and face.lifting is not None:
            face = replace(face, lifting=replace(face.lifting, variables=variables))
        yield face


def _span(
    forms: tuple[GeneralForm, GeneralForm],
    columns: list[sparse.csr_array],
    constraint: ConeConstraint,
    variables: np.ndarray,
    *,
    complete: bool,
) -> tuple[Span, np.ndarray, bool] | None:
    """Return a constraint's combinations, the variables that they move, and whether their data is exact."""
    if constraint.n < 2 or (constraint.copositive and not (complete and len(variables))):
        return None
    if constraint.copositive:
        pairs = zip(forms, columns, strict=True)
        moves, given = (constraint_faces.span_of_multipliers(*pair, constraint, variables) for pair in pairs)
        return None if moves is None or given is None else (_with_fractions(moves[0], given[0]), moves[1], True)
    rows, stated = (constraint_faces.span_of_rows(form, constraint) for form in forms)
    return None if rows is None or stated is None else (_with_fractions(rows[0], stated[0]), variables, stated[1])


def _with_fractions(scaled: Span, given: Span) -> Span:
    """Return the scaled span with the decimals that the user typed, from which it differs by powers of two."""

    def fractions(values: np.ndarray, typed: np.ndarray) -> np.ndarray:
        return exactly(typed, intended) * exactly(values / np.where(typed != 0, typed, 1))

    def exact() -> tuple[np.ndarray, np.ndarray]:
        return fractions(scaled.matrices.data, given.matrices.data), fractions(scaled.sides, given.sides)

    return replace(scaled, exact=exact)


def _face(
    span: Span, constraint: ConeConstraint, check: Callable[[], None], *, is_exact: bool
) -> ConstraintFace | None:
    n = span.n
    is_plain = constraint.domain is None
    linear = constraint_faces.linear_normals(span) if constraint.copositive or not is_plain else np.zeros((0, n))
    if is_plain and not len(linear):
        rows = np.arange(len(span.signs))
        to_orthant = np.eye(n)
        face = find_face(span, check)
    elif (image := _on_orthant(span, constraint, linear)) is None:
        face = None
    else:
        reduced, rows, to_orthant = image
        face = find_face(reduced, check)
    if face is not None and not is_plain and not _is_tight(face):
        face = None
    if face is None and not len(linear):
        return None
    normals = linear if face is None else _independent(np.vstack([linear, face.normals @ to_orthant]))
    if face is not None and is_plain and not len(linear):
        normals = face.normals
    basis = _whole_basis(face.exact) if face is not None and face.exact and is_plain and not len(linear) else None
    lifting = None
    if constraint.copositive:
        lifting = _lifting(span, linear, None if face is None else (face, rows, to_orthant))
    return ConstraintFace(
        normals,
        face.zeros if face is not None and is_plain else None,
        null_basis(normals) if basis is None else basis,
        tight=face is None or _is_tight(face),
        proved=is_exact and basis is not None,
        lifting=lifting,
    )


def _is_tight(face: Face) -> bool:
    return face.exact is not None or face.normal_residual.at(1.0) <= ROUNDING


def _independent(normals: np.ndarray) -> np.ndarray:
    return null_space(null_space(unit_rows(normals)).T).T


def _whole_basis(face: ExactFace) -> np.ndarray | None:
    """Return columns that span the face exactly, if they are small integers up to a power of two."""
    basis = exact_null_basis(face.normals)[0]
    columns = [whole_multiples(column)[1] for column in basis.T]
    if any(abs(value) > LARGEST_INTEGER for column in columns for value in column):
        return None
    whole = np.array(columns, dtype=float).reshape(basis.T.shape).T
    return np.ldexp(whole, 1 - np.frexp(np.abs(whole).max(axis=0))[1])


def _on_orthant(
    span: Span, constraint: ConeConstraint, linear: np.ndarray
) -> tuple[Span, np.ndarray, np.ndarray] | None:
    """Return the span in variables v >= 0 that cover the domain, the combinations that it keeps, and a map from x to v.

    The v are the slacks of the inequalities, and the positive and negative parts of what those leave open. One more
    combination, the last, is the square of the equations among the v. Lorentz cones are left out.
    """
    n = span.n
    if constraint.domain is None:
        G = np.eye(n)
        V = null_space(linear)
    else:
        G = unit_rows(constraint.domain.matrices(n)[0])
        V = np.linalg.qr(on_null_space(constraint.domain, n)[0])[0]
        V = V @ null_space(linear @ V)
    if not V.size:
        return None
    probes = V @ np.random.default_rng(0).normal(size=(V.shape[1], 2))
    products = np.outer(*probes.T).ravel()
    is_seen = np.abs(span.matrices @ products) > ROUNDING * abs(span.matrices).sum(axis=1) * np.abs(products).max()
    rows = np.flatnonzero(is_seen | span.sides.any(axis=1))
    lines = null_space(G @ V)
    from_orthant = V @ np.hstack([np.linalg.pinv(G @ V, rtol=1e-10), lines, -lines])
    to_orthant = np.vstack([G, (V @ lines).T / 2, -(V @ lines).T / 2])
    order = len(to_orthant)
    if not is_seen.any() or len(rows) * max(order, n) ** 2 > MOST_DENSE_ENTRIES:
        return None
    equations = np.pad(null_space((G @ V).T).T, ((0, 0), (0, 2 * lines.shape[1])))
    matrices = from_orthant.T @ span.matrices[rows].toarray().reshape(-1, n, n) @ from_orthant
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    matrices = np.where(np.abs(matrices) > ROUNDING / 100 * sizes, matrices, 0) * is_seen[rows, None, None]
    matrices = np.concatenate([(matrices + matrices.mT) / 2, [equations.T @ equations]]).reshape(len(rows) + 1, -1)
    sides = np.pad(span.sides[rows], ((0, 1), (0, 0)))
    return Span(order, sparse.csr_array(matrices), sides, np.pad(span.signs[rows], (0, 1))), rows, to_orthant


def _lifting(span: Span, linear: np.ndarray, found: tuple[Face, np.ndarray, np.ndarray] | None) -> Lifting:
    n = span.n
    weights = np.zeros(len(span.signs))
    square = np.zeros((n, n))
    if found is not None:
        face, rows, to_orthant = found
        for step in face.steps:
            y = np.bincount(rows, step.y[: len(rows)], minlength=len(weights))
            size = np.abs(y @ span.matrices).max()
            if size > ROUNDING * np.abs(step.y).max():
                root = step.root @ to_orthant
                weights = weights * PRECEDENCE + y / size
                square = square * PRECEDENCE + root.T @ root / size
    W = (weights @ span.matrices).reshape(n, n)
    size = np.abs(W).max() or 1.0
    free = span.signs == 0
    return Lifting(
        np.zeros(0, dtype=int), weights / size, square / size, (W - square) / size, linear, free, span.sides[free]
    )
