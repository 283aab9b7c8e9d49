"""Both sides of a relaxation as PICOS problems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
from scipy import linalg, sparse

from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Group
from copocone.contract.sizes import check_fits, face_bytes
from copocone.modelling.conic import Conic
from copocone.modelling.membership import constant, fresh_variable, layout_for, semidefinite, weights_of
from copocone.standard.dependence import essential_rows
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm

# On a face, equalities this close to dependent are dependent.
FACE_RANK = 1e-9
# Even on its face, such a program may have no interior, and CVXOPT then cannot reach PICOS's usual 1e-8.
FACE_TOLERANCE = 1e-7


def relax(form: StandardForm, face: Face | None, sign: int, cone: ConeApproximation, side: str) -> picos.Problem:
    """The relaxation for a user, with the variable X or y, and `sign` times the objective of the form."""
    layout = layout_for(cone, form.n)
    if face is None or not len(face.normals) or not face.basis.size or layout.shares is None:
        face = None
    else:
        check_fits(cone, form.n, face_bytes, "as PICOS constraints on a face")
    conic = Conic.of(form, layout, face)
    if side == "dual":
        problem = Dual.of(conic, "y", sign).problem
    else:
        w, ties = weights_of(layout, picos.SymmetricVariable("X", form.n))
        problem = Primal.of(conic, w, sign).problem
        for tie in ties:
            problem.add_constraint(tie)
    if face is not None:
        problem.options.update(**dict.fromkeys(("*_fsb_tol", "*_ipm_opt_tol"), FACE_TOLERANCE))
    return problem


@dataclass(frozen=True, eq=False)
class Primal:
    """min c'w. Each of `linear` is a constraint, with the matrix that combines it from the rows of [A; zero]."""

    problem: picos.Problem
    conic: Conic
    w: Any
    linear: list[tuple[sparse.csr_array, Any]]
    blocks: list[Any]

    @staticmethod
    def of(conic: Conic, w: Any = None, sign: int = 1) -> Primal:
        w = fresh_variable("w", len(conic.c)) if w is None else w
        problem = picos.Problem()
        problem.set_objective("min" if sign > 0 else "max", constant(sign * conic.c).T * w)
        A = sparse.vstack([conic.A, conic.zero], format="csr")
        b, signs = (np.append(part, np.zeros(conic.zero.shape[0])) for part in (conic.b, conic.signs))
        equal, signed = _orthonormal(A, b, signs) if conic.rotation else _independent(A, b, signs)
        unequal = sparse.diags_array(signs, shape=(len(b), len(b)), format="csr")[signs != 0]
        linear = []
        if equal is None:
            # CVXOPT crashes on contradictory equalities, but sees that this is infeasible.
            problem.add_constraint(picos.sum(w) <= -1)
        elif equal.shape[0]:
            linear.append((equal, constant(equal @ A) * w == constant(equal @ b)))
        if unequal.shape[0]:
            linear.append((unequal, constant(unequal @ A) * w >= constant(unequal @ b)))
        if signed.any():
            problem.add_constraint(constant(sparse.eye_array(len(signed), format="csr")[signed]) * w >= 0)
        blocks = semidefinite(conic.cones, w, conic.groups)
        for constraint in (*(constraint for _, constraint in linear), *blocks):
            problem.add_constraint(constraint)
        return Primal(problem, conic, w, linear, blocks)

    def read(self, solution: picos.Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w, y and the cone's packed blocks."""
        conic, duals, m = self.conic, solution.duals, len(self.conic.b)
        y = np.zeros(m + conic.zero.shape[0])
        for mix, constraint in self.linear:
            y += mix.T @ _values(duals.get(constraint), mix.shape[0])
        blocks = _packed([duals.get(block) for block in self.blocks], conic.groups)
        return _values(solution.primals.get(self.w), len(conic.c)), y[:m], conic.blocks(blocks, y[m:])


def _independent(A: sparse.csr_array, b: np.ndarray, signs: np.ndarray) -> tuple[sparse.csr_array | None, np.ndarray]:
    """CVXOPT takes no dependent equalities. This picks independent ones, or None if they contradict each other,
    and says which weights need their sign imposed."""
    essential = essential_rows(A, b, signs)
    picked = sparse.eye_array(len(b), format="csr")[essential.keep & (signs == 0)]
    return picked if essential.conflict is None else None, np.ones(A.shape[1], dtype=bool)


def _orthonormal(A: sparse.csr_array, b: np.ndarray, signs: np.ndarray) -> tuple[sparse.csr_array | None, np.ndarray]:
    """The same on a face, whose equalities hold rounding errors. A weight that they fix at zero is left without
    its sign, which would leave the program no interior."""
    picked = sparse.eye_array(len(b), format="csr")[signs == 0]
    rows = (picked @ A).toarray()
    scales = 1 / np.maximum(np.linalg.norm(rows, axis=1), FACE_RANK)
    U, values, V = linalg.svd(rows * scales[:, None], full_matrices=False, lapack_driver="gesvd")
    used = values > FACE_RANK * values[0]
    mix = sparse.csr_array((U[:, used] / values[used]).T * scales) @ picked
    point = V[used].T @ (mix @ b)
    if np.abs((rows @ point - picked @ b) * scales).max() > 100 * FACE_RANK * np.abs(point).max():
        return None, np.ones(len(point), dtype=bool)
    fixed = (V[used] ** 2).sum(axis=0) > 1 - 1e-12
    return mix, ~fixed | (point < -FACE_RANK * np.abs(point).max())


@dataclass(frozen=True, eq=False)
class Dual:
    """max b'y."""

    problem: picos.Problem
    conic: Conic
    variables: list[Any]
    rows: Any

    @staticmethod
    def of(conic: Conic, name: str = "y", sign: int = 1) -> Dual:
        problem, m = picos.Problem(), len(conic.b)
        # With no constraints there is still one y, held at 0: PICOS solves no problem without a variable.
        y = picos.RealVariable(name, max(m, 1))
        problem.set_objective("max" if sign > 0 else "min", constant(sign * conic.b if m else [1]).T * y)
        slack = constant(conic.c) - constant(conic.A.T) * y if m else constant(conic.c)
        variables = [y]
        for label, matrix in (("P", conic.cones), ("free", conic.zero)):
            variables.append(fresh_variable(label, matrix.shape[0]) if matrix.shape[0] else None)
            if matrix.shape[0]:
                slack = slack - constant(matrix.T) * variables[-1]
        rows = problem.add_constraint(slack >= 0)
        signs = conic.signs if m else np.array([-1])
        if signs.any():
            signed = sparse.diags_array(signs.astype(float), format="csr")[signs != 0]
            problem.add_constraint(constant(signed) * y >= 0)
        for block in semidefinite(sparse.eye_array(conic.cones.shape[0], format="csr"), variables[1], conic.groups):
            problem.add_constraint(block)
        return Dual(problem, conic, variables, rows)

    def read(self, solution: picos.Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        conic = self.conic
        lengths = (len(conic.b), conic.cones.shape[0], conic.zero.shape[0])
        y, blocks, free = (_values(solution.primals.get(v), k) for v, k in zip(self.variables, lengths, strict=True))
        return _values(solution.duals.get(self.rows), len(conic.c)), y, conic.blocks(blocks, free)


def _values(value: Any, length: int) -> np.ndarray:
    if value is None or not length:
        return np.zeros(length)
    return np.array(picos.expressions.data.load_data(value, sparse=False)[0], dtype=float).ravel()


def _packed(duals: list[Any], groups: list[Group]) -> np.ndarray:
    """The multipliers of `semidefinite`'s constraints as one packed vector."""
    parts, remaining = [np.zeros(0)], iter(duals)
    for group in groups:
        order = group.shape.order
        if order == 1:
            parts.append(_values(next(remaining), len(group.members)))
        else:
            parts += [group.shape.pack(_values(next(remaining), order**2)) for _ in group.members]
    return np.concatenate(parts)
