"""One side of a general form, its restriction or its relaxation: solved, checked, and grown if its cone adapts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from copocone.contract.approximation import ConeApproximation, Search
from copocone.engines.rowgen.constraint_rows import ConstraintRows, Rows
from copocone.modelling import conic_forms
from copocone.modelling.assembly import Assembly
from copocone.modelling.conic_forms import ConicForm, Ray
from copocone.modelling.membership import layout_for
from copocone.standard.general.cone_program import LINEAR, Answer, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace
from copocone.standard.general.fixed_zeros import FixedZeros, fixed_zeros
from copocone.standard.general.general_form import ConeConstraint, GeneralForm

# A row has no weight below this share of the largest, which is what an interior-point method leaves of a 0.
NO_WEIGHT = 1e-6
# A row is idle after this many rounds with no weight. Idle rows are dropped once they are this many, and most rows.
IDLE_ROUNDS = 6
MANY_IDLE = 200
# The factors of the inner X get this many neighbours for each equation that a completely positive matrix must meet.
NEIGHBOURS = 3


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


@dataclass(eq=False)
class CutPool:
    """The rows that an adaptive cone currently has for one constraint, with their points.

    `places` are their rows in the cone program, and `ages` the rounds since each last had weight.
    """

    source: ConstraintRows
    rows: Rows
    places: np.ndarray
    ages: np.ndarray
    #: The inner side's copositive matrix, and the columns of its X.
    centre: np.ndarray | None = None
    columns: np.ndarray | None = None

    def starts(self) -> np.ndarray:
        """Return the points that had weight in the last round, and the columns."""
        active = self.rows[self.ages == 0].vectors(self.source.n)
        return active if self.columns is None else np.vstack([active, self.columns])


class Side:
    def __init__(self, form: GeneralForm, faces: list[ConstraintFace | None], cones: Cones) -> None:
        self.form = form
        self.cones = cones
        #: By constraint: the faces to which a copositive one is restricted, its fixed cone, or its adaptive rows.
        self.faces: dict[int, ConstraintFace] = {}
        self.fixed: dict[int, ConicForm] = {}
        self.cut_pools: dict[int, CutPool] = {}
        #: By constraint, the rays that have been added to its fixed cone.
        self.rays: dict[int, list[Ray]] = {}
        sources: dict[tuple[object, ...], tuple[ConstraintRows, Rows]] = {}
        shared: dict[tuple[object, ...], tuple[ConicForm, bool]] = {}
        for k, (constraint, face) in enumerate(zip(form.constraints, faces, strict=True)):
            if not constraint.n:
                continue
            cone = cones.of(constraint)
            key: tuple[object, ...] = (
                constraint.n,
                constraint.copositive,
                id(constraint.domain),
                face and id(face.normals),
            )
            if cone.adaptive:
                if key not in sources:
                    conditions = (face.normals, face.zeros) if face else ()
                    source = ConstraintRows(cone, constraint.n, constraint.domain, *conditions)
                    sources[key] = source, source.first()
                source, rows = sources[key]
                self.cut_pools[k] = CutPool(source, rows, np.zeros(0, dtype=int), np.ones(len(rows), dtype=int))
                continue
            is_restricted = face is not None and constraint.copositive and constraint.domain is None
            zeros = fixed_zeros(form, constraint) if is_restricted else None
            key += (None if zeros is None else k,)
            if key not in shared:
                shared[key] = _conic_form(cone, constraint, face, zeros)
            self.fixed[k], is_on_face = shared[key]
            if face is not None and is_on_face and constraint.copositive:
                self.faces[k] = face
        self._assemble()

    def take_over(self, earlier: Side) -> None:
        """Keep the adaptive rows and the rays of a side that had other cones."""
        self.cut_pools.update({k: pool for k, pool in earlier.cut_pools.items() if k in self.cut_pools})
        self.set_rays(earlier.rays)

    def set_rays(self, rays: dict[int, list[Ray]]) -> None:
        self.rays = rays
        self._assemble()

    def _assemble(self) -> None:
        self.assembly = Assembly(self.form)
        for k in sorted([*self.fixed, *self.cut_pools]):
            if k in self.fixed:
                self.assembly.add(k, conic_forms.with_rays(self.fixed[k], self.rays.get(k, ())))
            else:
                self.cut_pools[k].places = self._placed(k, self.cut_pools[k].rows)

    def _placed(self, k: int, rows: Rows) -> np.ndarray:
        first = self.assembly.add(k, conic_forms.polyhedral(rows.matrix, self.cut_pools[k].source.exact))
        return first + np.arange(len(rows))

    def add(self, k: int, rows: Rows) -> int:
        """Give constraint k more adaptive rows, and return their number."""
        if len(rows):
            pool = self.cut_pools[k]
            pool.rows += rows
            pool.places = np.append(pool.places, self._placed(k, rows))
            pool.ages = np.append(pool.ages, np.zeros(len(rows), dtype=int))
        return len(rows)

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """Return the multiplier of each row of the form."""
        return self.assembly.mixing[: len(y)].T @ y

    def grow(self, entries: np.ndarray, multipliers: np.ndarray, search: Search) -> int:
        """Add the rows that a copositive constraint's entries violate, or a completely positive one's multipliers.

        Either may be NaN, where the solver has given a ray of the other side alone.
        """
        count = 0
        for k, pool in self.cut_pools.items():
            search.check()
            constraint = self.form.constraints[k]
            S = matrix_of(constraint, entries if constraint.copositive else multipliers)
            if np.isfinite(S).all() and S.any():
                count += self.add(k, pool.source.violated(S, replace(search, starts=pool.starts()), pool.centre))
        return count

    def seed_sparsely(self, guides: np.ndarray | None) -> None:
        """Add the rows that are likely to give some bound, and that keep the program sparse."""
        for k, pool in self.cut_pools.items():
            X = None if guides is None else matrix_of(self.form.constraints[k], guides)
            self.add(k, pool.source.for_first_bound(X))

    def seed(self, slacks: np.ndarray, guides: np.ndarray, search: Search) -> None:
        """Start from the inner side. Where it is tight, the optimal X is its X, and is made of the zeros of its S."""
        for k, pool in self.cut_pools.items():
            search.check()
            constraint = self.form.constraints[k]
            # A solver for integers gives no multipliers, and they are NaN.
            if np.isfinite(X := matrix_of(constraint, guides)).all():
                pool.columns = pool.source.columns(X)
                self.add(k, pool.source.around(X, NEIGHBOURS * self._equations_on(constraint), search))
            if np.isfinite(S := matrix_of(constraint, slacks)).all():
                pool.centre = S
                self.add(k, pool.source.nearly_zero(S, replace(search, starts=pool.columns)))

    def _equations_on(self, constraint: ConeConstraint) -> int:
        """Return about how many equations the constraint's X must meet."""
        entries = constraint.n * (constraint.n + 1) // 2
        variables = len(np.unique(self.form.A[constraint.rows].indices))
        if constraint.copositive:
            return min(variables, constraint.n)
        return min(entries, max(entries - variables, 0) + int((self.form.kinds < LINEAR).sum()))

    def age(self, program: ConeProgram, answer: Answer) -> None:
        """Count one more round for each row that has no weight in an optimal answer."""
        if answer.x is None or answer.y is None:
            return
        slacks = program.A @ answer.x + program.b
        for k, pool in self.cut_pools.items():
            weights = (answer.y if self.form.constraints[k].copositive else slacks)[pool.places]
            pool.ages = np.where(weights > NO_WEIGHT * weights.max(initial=0), 0, pool.ages + 1)

    def drop_idle(self) -> bool:
        """Drop the rows that have long had no weight, if they are many. Return whether the program is a new one."""
        idle = sum(int((pool.ages >= IDLE_ROUNDS).sum()) for pool in self.cut_pools.values())
        if idle < max(MANY_IDLE, sum(len(pool.rows) for pool in self.cut_pools.values()) / 2):
            return False
        for pool in self.cut_pools.values():
            kept = pool.ages < IDLE_ROUNDS
            pool.rows = pool.rows[kept]
            pool.ages = pool.ages[kept]
        self._assemble()
        return True


def _conic_form(
    cone: ConeApproximation, constraint: ConeConstraint, face: ConstraintFace | None, zeros: FixedZeros | None
) -> tuple[ConicForm, bool]:
    """Return a cone that does not adapt in terms of the ordinary cones, and whether it is restricted to the face."""
    if face is not None and not (face.tight and len(face.normals) and cone.side == "inner"):
        face = None
    if constraint.domain is not None:
        if face is not None:
            restricted = conic_forms.over_domain(cone, constraint.domain, constraint.n, face.normals)
            if restricted.basis is not None:
                return restricted, True
        return conic_forms.over_domain(cone, constraint.domain, constraint.n), False
    layout = layout_for(cone, constraint.n)
    if face is None or layout.shares is None:
        return conic_forms.over_orthant(layout), False
    if zeros is not None and conic_forms.is_psd_plus_nonnegative(layout):
        return conic_forms.beside_zeros(face.basis, zeros), True
    restricted = conic_forms.over_orthant(layout, face.basis)
    return replace(restricted, exact=face.proved and not constraint.copositive), True


def matrix_of(constraint: ConeConstraint, vector: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix that a vector over the form's rows holds for a constraint."""
    square = vector[constraint.rows].reshape(constraint.n, constraint.n)
    return (square + square.T) / 2


def deepened(program: ConeProgram, margin: float, *, primal: bool) -> ConeProgram:
    """The program whose x, or else whose y plus margin * centre, is that deep inside the cones."""
    centre = margin * program.centre * np.where(program.kinds == LINEAR, program.used, True)
    return replace(program, b=program.b - centre) if primal else replace(program, c=program.c - program.A.T @ centre)


def undeepened(program: ConeProgram, answer: Answer, margin: float) -> Answer:
    """An answer to a program whose dual was deepened, as one to the program itself."""
    if answer.y is None:
        return answer
    return replace(answer, y=answer.y + margin * program.centre * np.where(program.kinds == LINEAR, program.used, True))
