"""Multipliers that are copositive only on a face, made copositive by a large multiple of an exposing vector.

Equations may force a completely positive X onto a face BX = 0. The relaxation is then solved on that face, and the
Gram matrices of its multiplier are definite only on the null space of B. An exposing vector is a direction of the
multipliers with A'y = 0 and b'y = 0 that adds B'MB to each Gram matrix, for a definite M. A large enough multiple of it
makes them definite (Finsler's lemma), and leaves the bound as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from copocone.checks.general.cone_points import depths
from copocone.contract.blocks import triangle
from copocone.engines import through_clarabel
from copocone.modelling import conic_forms
from copocone.modelling.conic_forms import ConicForm
from copocone.modelling.membership import layout_for
from copocone.run.general.lifting import MULTIPLES
from copocone.run.general.side import matrix_of
from copocone.run.general.solved_side import SolvedSide
from copocone.runtime.clock import Clock
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR, SEMIDEFINITE, ZERO, ConeProgram
from copocone.standard.general.constraint_faces import ConstraintFace

# The direction is sought to this tolerance. Its inequalities below this share of its size are then made equations.
TOLERANCE = 1e-8
TIGHT = 1e-6
LSQR_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Exposing:
    """A `direction` of the relaxation's multipliers for constraint k, whose inner cone off the face is `whole`."""

    k: int
    whole: ConicForm
    direction: np.ndarray

    def lifted(self, solved: SolvedSide) -> SolvedSide:
        """Return the side with the multiple of the direction that leaves the Gram matrices deepest, after rounding."""
        start = self._slacks(solved)
        step = self._slacks(solved.with_vector(self.direction))
        cones = ConeProgram.of(np.zeros(0), sparse.csr_array((len(start), 0)), start, self.whole.segments)
        blocks = cones.kinds == SEMIDEFINITE
        least = [depths(cones, start + t * step, EPS * t * np.abs(step))[blocks].min() for t in MULTIPLES]
        return solved.with_vector(solved.found.vector + MULTIPLES[np.argmax(least)] * self.direction)

    def _slacks(self, solved: SolvedSide) -> np.ndarray:
        Y = matrix_of(solved.side.form.constraints[self.k], solved.side.multipliers(solved.found.vector))
        return self.whole.R @ Y.ravel() + self.whole.U @ solved.auxiliary(self.k)


def exposing_vectors(solved: SolvedSide, faces: list[ConstraintFace | None], clock: Clock) -> list[Exposing]:
    """Return a direction for each completely positive constraint that a relaxation has on a face, if one is found."""
    found = []
    for k, face in enumerate(faces):
        constraint = solved.side.form.constraints[k]
        if face is None or constraint.copositive or not len(face.normals) or k not in solved.side.fixed:
            continue
        cone = solved.side.cones.of(constraint)
        if constraint.domain is None:
            whole = conic_forms.over_orthant(layout_for(cone, constraint.n))
        else:
            whole = conic_forms.over_domain(cone, constraint.domain, constraint.n)
        whole = conic_forms.with_rays(whole, solved.side.fixed[k].rays)
        is_on_face = _block_lengths(whole) != _block_lengths(solved.side.fixed[k])
        if is_on_face and (direction := _direction(solved, k, whole, face.normals, clock)) is not None:
            found.append(Exposing(k, whole, direction))
    return found


def _block_lengths(conic_form: ConicForm) -> list[int]:
    return [length for kind, length in conic_form.segments if kind == SEMIDEFINITE]


def _direction(solved: SolvedSide, k: int, whole: ConicForm, normals: np.ndarray, clock: Clock) -> np.ndarray | None:
    """Return the exposing vector as multipliers of the solved program, or None."""
    form = solved.side.form
    constraint = form.constraints[k]
    shape = triangle(constraint.n)
    linear = np.flatnonzero(form.kinds <= LINEAR)
    signed = form.kinds[linear] == LINEAR
    data = sparse.hstack([form.A, sparse.csr_array(form.b[:, None])], format="csr")
    B = linalg.orth((normals if whole.basis is None else normals @ whole.basis).T, rcond=1e-10)
    within = triangle(len(B)).unpacking.T @ sparse.kron(B, B) @ triangle(B.shape[1]).unpacking
    # Over a domain only the last block is on the face. The other curved cones stay as they are.
    count = len(_block_lengths(whole)) if constraint.domain is None else 1
    gram = sparse.kron(sparse.eye_array(count), within)
    after = len(whole.rays)
    before = whole.R.shape[0] - gram.shape[0] - after
    gram = sparse.vstack([sparse.csr_array((before, gram.shape[1])), gram, sparse.csr_array((after, gram.shape[1]))])
    # The variables are the multipliers of the linear rows, the packed Y, its u, and each packed M.
    A = sparse.block_array(
        [
            [data[linear].T, data[constraint.rows].T @ shape.unpacking, None, None],
            [sparse.eye_array(len(linear), format="csr")[signed], None, None, None],
            [None, whole.R @ shape.unpacking, whole.U, -gram],
            [None, None, None, sparse.eye_array(gram.shape[1])],
        ],
        format="csr",
    )
    segments = [(ZERO, data.shape[1]), (LINEAR, int(signed.sum()))]
    segments += [(LINEAR if kind == LINEAR else ZERO, length) for kind, length in whole.segments]
    segments += [(SEMIDEFINITE, within.shape[1])] * count
    if (x := _deep_ray(A, segments, clock)) is None:
        return None
    multipliers, Y, u, _ = np.split(x, np.cumsum([len(linear), len(shape), whole.U.shape[1]]))
    direction = np.zeros(len(solved.program.b))
    direction[linear] = multipliers
    direction[solved.side.assembly.places[k][0] :][: len(Y)] = Y * shape.scale
    direction[solved.cone_rows(k)[-1] + 1 :][: len(u)] = -u
    return direction


def _deep_ray(A: sparse.csr_array, segments: list[tuple[int, int]], clock: Clock) -> np.ndarray | None:
    """Return a small x with Ax in the cones and each block at least the identity. Its equations hold to rounding."""
    cones = ConeProgram.of(np.zeros(A.shape[1]), A, np.zeros(A.shape[0]), segments)
    identities = cones.centre * (cones.kinds == SEMIDEFINITE)
    answer = through_clarabel.answer(ConeProgram.of(A.T @ cones.centre, A, -identities, segments), clock, TOLERANCE)
    if answer.status != "optimal" or answer.x is None:
        return None
    x = answer.x
    slacks = A @ x
    equations = A[(cones.kinds == ZERO) | ((cones.kinds == LINEAR) & (slacks < TIGHT * slacks.max()))]
    for _ in range(2):
        x = x - lsqr(equations, equations @ x, atol=EPS, btol=EPS, iter_lim=LSQR_STEPS)[0]
    return x
