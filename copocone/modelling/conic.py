"""A relaxation as a plain conic program in the weights w of the cone's rows, for general solvers.

min c'w  subject to  Aw (==, <=, >=) b,  w >= 0,  zero @ w = 0,  every block of cones @ w PSD
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from scipy import sparse

from copocone.contract.blocks import Frame, Group, Layout, groups_of
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.general.cone_program import LINEAR, SEMIDEFINITE, ZERO, ConeProgram


@dataclass(frozen=True, eq=False)
class Conic:
    """On a face, `rotation` takes the packed blocks to their parts within it and across it, which must vanish.

    Under a symmetry, `split` is the layout's, and only the constraints in the mask `kept` are stated.
    """

    c: np.ndarray
    A: sparse.csr_array
    b: np.ndarray
    signs: np.ndarray
    cones: sparse.csr_array
    groups: list[Group]
    zero: sparse.csr_array
    rotation: tuple[sparse.csr_array, sparse.csr_array] | None = None
    split: sparse.csr_array | None = None
    kept: np.ndarray | None = None

    @staticmethod
    def of(form: StandardForm, layout: Layout, face: Face | None = None) -> Conic:
        c = layout.values(form.C)
        A = layout.constraint_rows(form.A)
        cones = layout.gram.T.tocsr() if layout.split is None else (layout.split @ layout.gram.T).tocsr()
        no_rows = sparse.csr_array((0, len(c)))
        conic = Conic(c, A, form.b, form.signs, cones, layout.groups, no_rows, split=layout.split)
        if layout.redundant is not None:
            kept = ~layout.redundant
            conic = replace(conic, A=A[kept], b=form.b[kept], signs=form.signs[kept], kept=kept)
        if face is None or not len(face.normals):
            return conic
        within, across, ranks = _rotation(layout.groups, layout.frames(face.basis, face.complement))
        groups = groups_of(ranks)
        return replace(conic, cones=within @ cones, groups=groups, zero=across @ cones, rotation=(within, across))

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
        return self.multipliers(own * np.where(self.signs == 0, 1.0, self.signs)), self.blocks(blocks, free)

    def multipliers(self, own: np.ndarray) -> np.ndarray:
        """The form's y, from the multipliers of `A`."""
        if self.kept is None:
            return own
        y = np.zeros(len(self.kept))
        y[self.kept] = own
        return y

    def blocks(self, multipliers: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The cone's packed blocks, from the multipliers of `cones` and of `zero`."""
        if self.rotation is not None:
            multipliers = self.rotation[0].T @ multipliers + self.rotation[1].T @ free
        return multipliers if self.split is None else self.split.T @ multipliers


def _rotation(groups: list[Group], frames: list[Frame]) -> tuple[sparse.csr_array, sparse.csr_array, list[int]]:
    """Return the maps from the packed blocks to their parts within a face and across it, and the orders within.

    The parts within are sorted by their order, and those of order 0 are left out.
    """
    within, across, ranks = [], [], []
    for group, frame in zip(groups, frames, strict=True):
        shape = group.shape
        copies = len(group.members) // len(frame.ranks)
        for U, rank in zip(frame.vectors, frame.ranks.tolist(), strict=True):
            turn = shape.pack(U.T @ shape.unpack(np.eye(len(shape))) @ U).reshape(len(shape), -1).T
            turn[np.abs(turn) < 1e-15] = 0
            inside = shape.upper % shape.order < rank
            within += [sparse.csr_array(turn[inside])] * copies
            across += [sparse.csr_array(turn[~inside])] * copies
            ranks += [rank] * copies
    by_rank = np.argsort(np.repeat(ranks, [part.shape[0] for part in within]), kind="stable")
    return sparse.block_diag(within, "csr")[by_rank], sparse.block_diag(across, "csr"), sorted(filter(None, ranks))


def vanishing_rows(layout: Layout, face: Face | None) -> np.ndarray:
    """The rows of a cone whose weights must be 0, since they add to a zero of the face."""
    if face is None or not face.open_zeros.any() or not layout.is_nonnegative:
        return np.zeros(layout.gram.shape[0], dtype=bool)
    return layout.values(1.0 * face.open_zeros) > 0
