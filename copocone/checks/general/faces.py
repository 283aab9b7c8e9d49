"""The face of each cone constraint of a general form, by the facial reduction that a `Model` gets.

Linear conditions Xa = 0 are taken first, since their multipliers may be thousands. They enter the search for the rest
as one square. A `Domain` enters it as an image of the orthant, in the slacks of its inequalities.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.checks.faces import find_face
from copocone.exact.faces import ExactFace, echelon, product
from copocone.exact.rational import approximately, exactly, intended, tidy, whole_multiples
from copocone.local.region import null_space, unit_rows
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.faces import Face
from copocone.standard.facial_reduction import Span
from copocone.standard.general import constraint_faces
from copocone.standard.general.constraint_faces import ROUNDING, ConstraintFace, Lifting
from copocone.standard.general.general_form import ConeConstraint, GeneralForm
from copocone.standard.general.general_presolve import GeneralPresolve
from copocone.standard.general.null_spaces import exact_null_basis, null_basis, sparse_pivots

# The search takes at most this share of the time that is left.
FACE_SHARE = 0.5
# A lifting weighs each step of the reduction this many times the next, whose errors it must outweigh.
PRECEDENCE = 64.0
# Products of the integers in a basis are exact in floats up to this size.
LARGEST_INTEGER = 2**20
# The search over a domain holds a matrix of fractions for each combination, up to this many entries in all.
MOST_FRACTIONS = 2e5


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
    n = face.normals.shape[1]
    pivots = sparse_pivots(approximately(face.normals)) if len(face.normals) else face.pivots
    order = np.append(pivots, np.setdiff1d(np.arange(n), pivots))
    solved, leading = echelon(face.normals[:, order])
    if (leading != np.arange(len(pivots))).any():
        return None
    basis = np.vstack([-solved[:, len(pivots) :], exactly(np.eye(n - len(pivots)))])[np.argsort(order)]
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
    G, H = (np.eye(n), np.zeros((0, n))) if constraint.domain is None else constraint.domain.matrices(n)[:2]
    V = null_basis(np.vstack([unit_rows(H), linear]))
    if not V.size:
        return None
    products = np.outer(*(V @ np.random.default_rng(0).normal(size=(V.shape[1], 2))).T).ravel()
    is_seen = np.abs(span.matrices @ products) > ROUNDING * abs(span.matrices).sum(axis=1) * np.abs(products).max()
    rows = np.flatnonzero(is_seen | span.sides.any(axis=1))
    if not is_seen.any() or (len(rows) + 1) * max(len(G), n) ** 2 > MOST_FRACTIONS:
        return None
    from_orthant, to_orthant, equations = _cover(exactly(G, intended), tidy(V.ravel()).reshape(V.shape))
    assert span.exact is not None
    values, sides = span.exact()
    matrices = []
    for i in rows:
        part = slice(span.matrices.indptr[i], span.matrices.indptr[i + 1])
        matrix = np.full(n * n, fmpq(0))
        matrix[span.matrices.indices[part]] = values[part] * int(is_seen[i])
        matrices.append(product(from_orthant.T, matrix.reshape(n, n), from_orthant).ravel())
    stacked = np.array([*matrices, product(equations.T, equations).ravel()])
    floats = sparse.csr_array(approximately(stacked))
    exact = stacked[floats.nonzero()], np.vstack([sides[rows], 0 * sides[:1]])
    signs = np.pad(span.signs[rows], (0, 1))
    return Span(len(to_orthant), floats, approximately(exact[1]), signs, lambda: exact), rows, to_orthant


def _cover(G: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the map from v to x, the map back in floats, and the equations among the v, for x = Vu with Gx >= 0."""
    slacks = product(G, V)
    independent = echelon(slacks.T)[1]
    lines = exact_null_basis(slacks)[0].T
    inverse = echelon(np.hstack([np.vstack([slacks[independent], lines]), exactly(np.eye(V.shape[1]))]))[0]
    columns = product(V, inverse[:, V.shape[1] :])
    from_slacks = np.full((len(V), len(G)), fmpq(0))
    from_slacks[:, independent] = columns[:, : len(independent)]
    from_lines = columns[:, len(independent) :]
    halves = approximately(lines) @ np.linalg.pinv(approximately(V)) / 2
    equations = exact_null_basis(slacks.T)[0].T
    return (
        np.hstack([from_slacks, from_lines, -from_lines]),
        np.vstack([approximately(G), halves, -halves]),
        np.hstack([equations, np.full((len(equations), 2 * len(lines)), fmpq(0))]),
    )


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
