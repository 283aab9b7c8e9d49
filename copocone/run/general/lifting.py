"""The way from a point that is feasible on its faces to one that is feasible as the user stated it.

A matrix that is strictly copositive on a face becomes copositive once a large enough multiple of the matrix that
exposes the face is added (Finsler's lemma). That costs nothing, so the value of the point stays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from copocone.checks.evidence import NOT_SAFE, Checked
from copocone.checks.general import cone_points
from copocone.contract.blocks import triangle
from copocone.local.region import null_space, unit_rows
from copocone.run.general.side import Side
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR, ConeProgram
from copocone.standard.general.constraint_faces import Lifting, free_move

# The multiples of the exposing matrix that are tried.
MULTIPLES = 4.0 ** np.arange(16)


def is_strict(side: Side, program: ConeProgram, x: np.ndarray) -> bool:
    """Return whether the blocks of the cone constraints are definite at x."""
    depths = cone_points.depths(program, program.A @ x + program.b, 8 * EPS * (program.terms @ np.abs(x)))
    ordinary = len(side.form.kinds)
    return bool((depths > 0)[ordinary:][program.kinds[ordinary:] > LINEAR].all())


def off_faces(side: Side, found: Checked, fixed: np.ndarray, *, provable: bool) -> Checked:
    """Return the lifted point, which is safe if it is proved to be feasible."""
    count = len(side.form.constraints)
    whole = Side(side.form, [None] * count, side.cones)
    whole.set_rays(side.rays)
    program = whole.assembly.program()
    x = found.vector.copy()
    direction = np.zeros(len(x))
    owners = np.zeros(len(x), dtype=int)
    row_owners = np.full(len(program.b), count)
    for k, face in side.faces.items():
        lifting = face.lifting
        assert lifting is not None
        conic_form = whole.fixed[k]
        row, column = whole.assembly.places[k]
        rows = np.arange(row, row + conic_form.R.shape[0])
        own = np.arange(column, column + conic_form.U.shape[1])
        row_owners[rows] = k
        owners[lifting.variables] = k
        owners[own] = k
        direction[lifting.variables] = lifting.weights
        if conic_form.along is not None:
            direction[own] = conic_form.along @ lifting.square.ravel()
        if conic_form.along_entries is not None and not len(lifting.linear):
            direction[own] = conic_form.along_entries @ lifting.entries.ravel()
        if len(lifting.linear) and conic_form.basis is not None:
            block = rows[-conic_form.segments[-1][1] :]
            free = lifting.variables[lifting.free]
            A = program.A[block]
            x[free] += _decoupling(A[:, free], A @ x + program.b[block], lifting, conic_form.basis)
            direction[free] += _decoupling(A[:, free], A @ direction, lifting, conic_form.basis)
    depths = np.array(list(_depths_along(program, x, direction, row_owners, count + 1)))
    best = np.where((depths >= 0).any(axis=0), (depths >= 0).argmax(axis=0), depths.argmax(axis=0))
    x += MULTIPLES[best][owners] * direction
    proof = cone_points.checked_point(program, x, None, fixed, provable=provable and whole.assembly.exact)
    return proof if proof is not None and proof.safe else Checked(max(found.value, float(program.c @ x)), NOT_SAFE, x)


def _decoupling(columns: sparse.csr_array, block: np.ndarray, lifting: Lifting, basis: np.ndarray) -> np.ndarray:
    """Return the move of the free variables that splits a block in two.

    The part on the null space of the linear normals stays, and the rest becomes a multiple of the identity.
    """
    shape = triangle(basis.shape[1])
    M = shape.unpack(block)[0]
    V = null_space(unit_rows(lifting.linear @ basis))
    projector = V @ V.T
    kept = projector @ M @ projector
    target = kept + np.abs(kept).max() * (np.eye(len(M)) - projector)
    return free_move(sparse.csr_array(columns.T), lifting.sides, shape.pack(target - M))


def _depths_along(
    program: ConeProgram, x: np.ndarray, direction: np.ndarray, owners: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Yield how deep each constraint's blocks are, for each multiple of the direction that is added to x."""
    nonlinear = program.kinds > LINEAR
    for multiple in MULTIPLES:
        point = x + multiple * direction
        depths = cone_points.depths(program, program.A @ point + program.b, 4 * EPS * (program.terms @ np.abs(point)))
        least = np.full(count, math.inf)
        np.minimum.at(least, owners[nonlinear], depths[nonlinear])
        yield least
