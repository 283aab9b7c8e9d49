"""The two sets that the splitting alternates between.

The relaxation is min c'w over w in a polyhedron with Kw in a convex set. The polyhedron is w >= 0 with as many
constraints as share no weight, so its projection is exact and cheap. Kw is the packed blocks, which must be PSD,
followed by a copy of the weights that the other constraints touch, which must meet those constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from copocone.engines.splitting.polyhedron import disjoint_rows, weight_step
from copocone.engines.splitting.spectral import Projector
from copocone.engines.task import Task
from copocone.modelling.conic import vanishing_rows
from copocone.runtime import threads
from copocone.runtime.sparse_rows import reduce_rows, scale_rows, without_columns

# Lets the copy's constraints be dependent. It perturbs them by about this much.
REGULARISATION = 1e-12
# Up to this many coupled constraints, a dense factorisation is quicker than a sparse one.
DENSE_ROWS = 600
# On a face, a variable is weighted by this power of its room there, down to the least room.
ROOM_POWER = 0.25
LEAST_ROOM = 1e-3


class Operators:
    def __init__(self, task: Task, pool: Executor) -> None:
        form, layout, face = task.form, task.layout, task.face
        #: The weights that the zeros of the face hold at 0.
        self.vanishing = vanishing_rows(layout, face)
        self.A = without_columns(layout.constraint_rows(form.A), self.vanishing)
        self.transposed = self.A.T
        self.c, self.m = layout.values(form.C), form.m
        active = np.diff(self.A.indptr) > 0
        if face is not None:
            active &= ~face.implied
        if layout.redundant is not None:
            active &= ~layout.redundant
        self.simple = _simple_rows(self.A, form.b, form.signs, active)
        self.coupled = np.setdiff1d(np.flatnonzero(active), self.simple)

        # A congruence keeps blocks PSD, so the blocks may be measured in any units of the variables.
        units = layout.evened(_units(task))
        self.scale = layout.congruence(1 / units)
        bases: list[np.ndarray | None] = [None] * len(layout.groups)
        if face is not None and len(face.normals):
            bases = [frame.bases for frame in layout.frames(np.linalg.qr(face.basis / units[:, None])[0])]
        self.projectors = [
            Projector(group, basis, pool, threads.available())
            for group, basis in zip(layout.groups, bases, strict=True)
        ]
        self._split = layout.split
        self._join = None if layout.split is None else layout.split.T.tocsr()

        by_entry = layout.gram.tocsc()
        owner, gain = by_entry.indices, by_entry.data * self.scale
        weight = np.bincount(owner, gain**2, minlength=len(self.c))
        copied = np.union1d(self.A[self.coupled].indices, np.flatnonzero(weight == 0)).astype(np.intp)
        copy_gain = np.sqrt(np.where(weight > 0, weight, weight.mean())[copied])
        self.affine = _Affine(
            self.A[self.coupled][:, copied] * (1 / copy_gain), form.b[self.coupled], form.signs[self.coupled]
        )
        slacks = len(self.c) + np.arange(self.affine.slacks)
        self.owner = np.concatenate([owner, copied, slacks]).astype(np.uint32)
        self.gain = np.concatenate([gain, copy_gain, np.ones(len(slacks))])
        self.cost = np.append(self.c, np.zeros(len(slacks)))
        self.inverse = 1 / np.bincount(self.owner, self.gain**2)
        self.inverse[: len(self.c)][self.vanishing] = 0
        self.blocks = slice(0, len(owner))

        part = self.A[self.simple]
        signs = form.signs[self.simple].astype(float)
        self._constraints = (
            part.indptr.astype(np.int64),
            part.indices.astype(np.uint32),
            part.data,
            form.b[self.simple],
            signs,
        )
        self._eta, self._copy_eta = np.zeros(len(self.simple)), np.zeros(len(self.coupled))
        self.w = np.zeros(len(self.cost))
        self._penalty = 1.0
        self._scaled_cost = self.cost

    @property
    def penalty(self) -> float:
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self.forget()
        self._eta *= self._penalty / value
        self._penalty, self._scaled_cost = value, self.cost / value

    def forget(self) -> None:
        """Make the next projection exact."""
        for projector in self.projectors:
            projector.forget()

    def project(self, v: np.ndarray, residual: float, rough: bool) -> np.ndarray:
        z = np.empty_like(v)
        if self._split is None or self._join is None:
            self._project_blocks(v, z, residual, rough)
        else:
            packed = self._split @ v[self.blocks]
            projected = np.empty_like(packed)
            self._project_blocks(packed, projected, residual, rough)
            z[self.blocks] = self._join @ projected
        if len(v) > self.blocks.stop:
            z[self.blocks.stop :], self._copy_eta = self.affine.project(v[self.blocks.stop :])
        return z

    def _project_blocks(self, v: np.ndarray, out: np.ndarray, residual: float, rough: bool) -> None:
        for projector in self.projectors:
            projector(v[projector.group.span], out[projector.group.span], residual, rough)

    def residual(self, v: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Take the step in w, and return Kw - z."""
        result = np.empty_like(v)
        weight_step(
            v,
            z,
            self.owner,
            self.gain,
            self.inverse,
            self._scaled_cost,
            *self._constraints,
            self._eta,
            self.w,
            result,
        )
        return result

    def multipliers(self, v: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and the cone's packed blocks."""
        y = np.zeros(self.m)
        y[self.simple], y[self.coupled] = self._eta, self._copy_eta
        return self.penalty * y, self.penalty * self.scale * (z[self.blocks] - v[self.blocks])


class _Affine:
    """Projection onto {(u, s) : Mu - sign * s = b}, with a slack s for each inequality."""

    def __init__(self, M: sparse.sparray, b: np.ndarray, signs: np.ndarray) -> None:
        M = sparse.csr_array(M)
        self._factors = 1 / np.sqrt(reduce_rows(np.add, M.data**2, M))
        self.slacks = int(np.count_nonzero(signs))
        places = (np.flatnonzero(signs), np.arange(self.slacks))
        slacks = sparse.csr_array((-signs[signs != 0].astype(float), places), shape=(len(b), self.slacks))
        M = sparse.hstack([scale_rows(self._factors, M), slacks], format="csr")
        self._M = M.toarray() if M.nnz > 0.2 * np.prod(M.shape) else M
        self._transposed = self._M.T
        self._b = b * self._factors
        self._solve = _factorised(self._M @ self._M.T) if len(b) else np.copy

    def project(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = self._solve(self._b - self._M @ v)
        return v + self._transposed @ eta, eta * self._factors


def _factorised(gram: Any) -> Callable[[np.ndarray], np.ndarray]:
    m = gram.shape[0]
    if sparse.issparse(gram):
        if m > DENSE_ROWS and gram.nnz < 0.1 * m * m:
            shifted = sparse.csc_array(gram + REGULARISATION * sparse.eye_array(m))
            return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
        gram = gram.toarray()
    factor = linalg.cholesky(gram + REGULARISATION * np.eye(m), check_finite=False)
    return lambda right: linalg.lapack.dpotrs(factor, right)[0]


def _simple_rows(A: sparse.csr_array, b: np.ndarray, signs: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Constraints that share no weight, the sparsest first, and that some w >= 0 meets."""
    rises, falls = reduce_rows(np.maximum, A.data, A) > 0, reduce_rows(np.minimum, A.data, A) < 0
    attainable = ((b <= 0) | rises | (signs < 0)) & ((b >= 0) | falls | (signs > 0))
    rows = np.flatnonzero(active & attainable)
    order = rows[np.argsort(np.diff(A.indptr)[rows], kind="stable")]
    return np.flatnonzero(disjoint_rows(order, A.indptr.astype(np.int64), A.indices.astype(np.int64), A.shape[1]))


def _units(task: Task) -> np.ndarray:
    """The typical size of each variable, as far as the envelope tells."""
    box = task.prior_bounds.box
    units = (
        np.ones(task.form.n) if box is None or not box.any() else np.where(box > 0, box, box[box > 0].min()) / box.max()
    )
    if task.face is None or not len(task.face.normals):
        return units
    # A variable that has little room within the face, such as Burer's leading 1, is given more weight.
    room = (np.linalg.qr(task.face.basis / units[:, None])[0] ** 2).sum(axis=1)
    return (
        units * np.clip(room / np.median(room), LEAST_ROOM, 1) ** ROOM_POWER if np.median(room) > LEAST_ROOM else units
    )
