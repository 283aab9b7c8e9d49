"""One side of a general form, its restriction or its relaxation: solved, checked, and grown if its cone adapts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy import sparse

from copocone.checks.evidence import NOT_SAFE, Checked
from copocone.checks.general import cone_points
from copocone.contract.approximation import ConeApproximation, Search
from copocone.contract.domain import Domain
from copocone.engines.rowgen.constraint_rows import ConstraintRows
from copocone.modelling import conic_forms
from copocone.modelling.assembly import Assembly
from copocone.modelling.conic_forms import ConicForm
from copocone.modelling.membership import layout_for
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR, Answer, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace
from copocone.standard.general.general_form import ConeConstraint, GeneralForm

# The multiples of a face's square that are tried, to make a point on the face feasible as the user stated it.
MULTIPLES = 4.0 ** np.arange(16)


class Role(Enum):
    """A restriction has only feasible points of the program, and a relaxation has all of them."""

    RESTRICTION = "restriction"
    RELAXATION = "relaxation"

    @property
    def other(self) -> Role:
        return Role.RELAXATION if self is Role.RESTRICTION else Role.RESTRICTION


@dataclass(frozen=True)
class Cones:
    """The cone for the copositive cone constraints, and the one whose dual takes the others. Either may be unneeded."""

    primal: ConeApproximation | None
    dual: ConeApproximation | None

    def of(self, constraint: ConeConstraint) -> ConeApproximation:
        cone = self.primal if constraint.copositive else self.dual
        assert cone is not None
        return cone

    def reported(self, form: GeneralForm) -> ConeApproximation:
        """The cone under whose name this side is reported."""
        cone = self.primal if form.has_copositive or self.dual is None else self.dual
        assert cone is not None
        return cone


class Side:
    def __init__(self, form: GeneralForm, faces: list[ConstraintFace | None], cones: Cones) -> None:
        self.form, self.cones, self.assembly = form, cones, Assembly(form)
        #: The faces to which an inner cone has been restricted, and the sources of adaptive rows, by constraint.
        self.faces: dict[int, ConstraintFace] = {}
        self.sources: dict[int, ConstraintRows] = {}
        self._shared: dict[tuple[object, ...], tuple[ConicForm, ConstraintRows | None, bool]] = {}
        for k, (constraint, face) in enumerate(zip(form.constraints, faces, strict=True)):
            if constraint.n:
                conic_form, source, on_face = self._conic_form(constraint, face)
                self.assembly.add(k, conic_form)
                self.sources.update({k: source} if source else {})
                self.faces.update({k: face} if face and on_face and constraint.copositive else {})

    def _conic_form(
        self, constraint: ConeConstraint, face: ConstraintFace | None
    ) -> tuple[ConicForm, ConstraintRows | None, bool]:
        key = constraint.n, constraint.copositive, id(constraint.domain), face and id(face.normals)
        if key not in self._shared:
            self._shared[key] = _conic_form(
                self.cones.of(constraint), constraint, None if face is None else face.normals
            )
        return self._shared[key]

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """The multiplier of each row of the form."""
        return self.assembly.mixing[: len(y)].T @ y

    def grow(self, entries: np.ndarray, multipliers: np.ndarray, search: Search, guides: np.ndarray | None) -> int:
        """Add the rows that the cone constraints' entries violate or, for a completely positive one, its multipliers.

        Either may be NaN, where the solver has given a ray of the other side alone.
        """
        count = 0
        for k, source in self.sources.items():
            search.check()
            constraint = self.form.constraints[k]
            S = _matrix(constraint, entries if constraint.copositive else multipliers)
            if not (np.isfinite(S).all() and S.any()):
                continue
            rows = source.violated(S / np.abs(S).max(), search, _guide(constraint, guides))
            count += self._add(k, rows[rows @ S.ravel() < -1e-9 * np.abs(S).max()])
        return count

    def seed(self, slacks: np.ndarray, guides: np.ndarray, search: Search) -> None:
        """Where the inner bound is tight, the optimal X is made of the zeros of the inner S."""
        for k, source in self.sources.items():
            search.check()
            constraint = self.form.constraints[k]
            # A solver for integers gives no multipliers, and they are NaN.
            if np.isfinite(S := _matrix(constraint, slacks)).all():
                self._add(k, source.nearly_zero(S, search, _guide(constraint, guides)))

    def _add(self, k: int, rows: sparse.csr_array) -> int:
        if rows.shape[0]:
            self.assembly.add(k, conic_forms.polyhedral(rows, self.sources[k].exact))
        return rows.shape[0]

    def is_strict(self, program: ConeProgram, x: np.ndarray) -> bool:
        """Whether the cone constraints' blocks are definite at x."""
        depths = cone_points.depths(program, program.A @ x + program.b, 8 * EPS * (program.terms @ np.abs(x)))
        return bool((depths > 0)[len(self.form.kinds) :][program.kinds[len(self.form.kinds) :] > LINEAR].all())

    def off_faces(self, found: Checked, fixed: np.ndarray, *, provable: bool) -> Checked:
        """A point on the faces with enough of each face's square added, and its proof if there is one."""
        whole = Side(self.form, [None] * len(self.form.constraints), self.cones)
        program, ways = whole.assembly.program(), np.zeros(len(found.vector))
        owners, row_owners = np.zeros(len(ways), dtype=int), np.full(len(program.b), len(self.form.constraints))
        for k, face in self.faces.items():
            conic_form, (row, column) = whole._conic_form(self.form.constraints[k], None)[0], whole.assembly.places[k]
            own = np.arange(column, column + conic_form.U.shape[1])
            ways[face.variables], owners[face.variables], owners[own] = face.weights, k, k
            ways[own] = 0 if conic_form.along is None else conic_form.along @ (face.normals.T @ face.normals).ravel()
            row_owners[row : row + conic_form.R.shape[0]] = k
        depths = np.array(list(_depths_along(program, found.vector, ways, row_owners, len(self.form.constraints) + 1)))
        best = np.where((depths >= 0).any(axis=0), (depths >= 0).argmax(axis=0), depths.argmax(axis=0))
        x = found.vector + MULTIPLES[best][owners] * ways
        proof = cone_points.checked_point(program, x, None, fixed, provable=provable and whole.assembly.exact)
        return proof if proof is not None and proof.safe else Checked(max(found.value, program.c @ x), NOT_SAFE, x)


def _depths_along(
    program: ConeProgram, x: np.ndarray, ways: np.ndarray, owners: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """For each multiple of `ways` added to x, how deep each constraint's blocks are."""
    nonlinear = program.kinds > LINEAR
    for multiple in MULTIPLES:
        point, least = x + multiple * ways, np.full(count, math.inf)
        depths = cone_points.depths(program, program.A @ point + program.b, 4 * EPS * (program.terms @ np.abs(point)))
        np.minimum.at(least, owners[nonlinear], depths[nonlinear])
        yield least


def _conic_form(
    cone: ConeApproximation, constraint: ConeConstraint, normals: np.ndarray | None
) -> tuple[ConicForm, ConstraintRows | None, bool]:
    if cone.adaptive:
        domain = constraint.domain if normals is None else Domain(np.eye(constraint.n), normals)
        source = ConstraintRows(cone, constraint.n, domain, face=normals is not None)
        return conic_forms.polyhedral(source.first(), source.exact), source, False
    if constraint.domain is not None:
        return conic_forms.over_domain(cone, constraint.domain, constraint.n), None, False
    layout = layout_for(cone, constraint.n)
    on_face = normals is not None and cone.side == "inner" and layout.shares is not None
    return conic_forms.over_orthant(layout, normals if on_face else None), None, on_face


def _matrix(constraint: ConeConstraint, vector: np.ndarray) -> np.ndarray:
    square = vector[constraint.rows].reshape(constraint.n, constraint.n)
    return (square + square.T) / 2


def _guide(constraint: ConeConstraint, guides: np.ndarray | None) -> np.ndarray | None:
    """Return the constraint's matrix among the guides, or None if the solver has given none."""
    return _matrix(constraint, guides) if guides is not None and np.isfinite(guides[constraint.rows]).all() else None


def deepened(program: ConeProgram, margin: float, *, primal: bool) -> ConeProgram:
    """The program whose x, or else whose y plus margin * centre, is that deep inside the cones."""
    centre = margin * program.centre * np.where(program.kinds == LINEAR, program.used, True)
    return replace(program, b=program.b - centre) if primal else replace(program, c=program.c - program.A.T @ centre)


def undeepened(program: ConeProgram, answer: Answer, margin: float) -> Answer:
    """An answer to a program whose dual was deepened, as one to the program itself."""
    if answer.y is None:
        return answer
    return replace(answer, y=answer.y + margin * program.centre * np.where(program.kinds == LINEAR, program.used, True))
