"""A relaxation as a plain conic program in the weights w of the cone's rows, for general solvers.

min c'w  subject to  Aw (==, <=, >=) b,  w >= 0,  zero @ w = 0,  every block of cones @ w PSD
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import sparse

from copocone.contract.blocks import Group, Layout, groups_of
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.general.cone_program import LINEAR, SEMIDEFINITE, ZERO, ConeProgram


@dataclass(frozen=True, eq=False)
class Conic:
    """On a face, `rotation` takes the packed blocks to their parts within it and across it, which must vanish."""

    c: np.ndarray
    A: sparse.csr_array
    b: np.ndarray
    signs: np.ndarray
    cones: sparse.csr_array
    groups: list[Group]
    zero: sparse.csr_array
    rotation: tuple[sparse.csr_array, sparse.csr_array] | None = None

    @staticmethod
    def of(form: StandardForm, layout: Layout, face: Face | None = None) -> Conic:
        c, A, cones = layout.rows @ form.C.ravel(), (form.A @ layout.rows.T).tocsr(), layout.gram.T.tocsr()
        if face is None or not len(face.normals):
            return Conic(c, A, form.b, form.signs, cones, layout.groups, sparse.csr_array((0, len(c))))
        shape, count, rank = layout.groups[0].shape, len(layout.groups[0].members), face.basis.shape[1]
        U = np.hstack([face.basis, face.complement])
        turn = shape.pack(U.T @ shape.unpack(np.eye(len(shape))) @ U).reshape(len(shape), -1).T
        turn[np.abs(turn) < 1e-15] = 0
        inside = shape.upper % form.n < rank
        within, across = (sparse.kron(sparse.eye_array(count), turn[k], format="csr") for k in (inside, ~inside))
        groups = groups_of([rank] * count)
        return Conic(c, A, form.b, form.signs, within @ cones, groups, across @ cones, (within, across))

    def program(self) -> ConeProgram:
        """The rows are those of A, with each inequality turned to >=, then `zero`, w itself and the blocks."""
        flips = np.where(self.signs == 0, 1.0, self.signs)
        A = sparse.vstack(
            [scale_rows(flips, self.A), self.zero, sparse.eye_array(len(self.c)), self.cones], format="csr"
        )
        segments = [(LINEAR if signed else ZERO, len(list(run))) for signed, run in groupby(self.signs != 0)]
        segments += [(ZERO, self.zero.shape[0]), (LINEAR, len(self.c))]
        segments += [(SEMIDEFINITE, len(group.shape)) for group in self.groups for _ in group.members]
        return ConeProgram.of(self.c, A, np.pad(-flips * self.b, (0, A.shape[0] - len(flips))), segments)

    def read(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The form's y and the cone's packed blocks, from the multipliers of that program."""
        own, free, _, blocks = np.split(y, np.cumsum([len(self.b), self.zero.shape[0], len(self.c)]))
        return own * np.where(self.signs == 0, 1.0, self.signs), self.blocks(blocks, free)

    def blocks(self, multipliers: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The cone's packed blocks, from the multipliers of `cones` and of `zero`."""
        if self.rotation is None:
            return multipliers
        return self.rotation[0].T @ multipliers + self.rotation[1].T @ free


def vanishing_rows(layout: Layout, face: Face | None) -> np.ndarray:
    """The rows of a cone whose weights must be 0, since they add to a zero of the face."""
    if face is None or not face.open_zeros.any() or layout.rows.data.min(initial=0) < 0:
        return np.zeros(layout.rows.shape[0], dtype=bool)
    return layout.rows @ (1.0 * face.open_zeros).ravel() > 0
