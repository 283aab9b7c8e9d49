"""Both sides of a relaxation as PICOS problems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
from scipy import sparse

from copocone.approximation import ConeApproximation
from copocone.engines.blocks import Group
from copocone.engines.conic import Conic
from copocone.engines.faces import Face
from copocone.engines.presolve import essential_rows
from copocone.engines.sizes import check_fits, face_bytes
from copocone.membership import constant, fresh_variable, layout_for, semidefinite, weights_of
from copocone.standard_form import StandardForm


def relax(form: StandardForm, face: Face | None, sign: int, cone: ConeApproximation, side: str) -> picos.Problem:
    """The relaxation for a user, with the variable X or y, and `sign` times the objective of the form."""
    layout = layout_for(cone, form.n)
    if face is None or not face.basis.size or layout.shares is None:
        face = None
    else:
        check_fits(cone, form.n, face_bytes, "as PICOS constraints on a face")
    conic = Conic.of(form, layout, face)
    if side == "dual":
        return Dual.of(conic, "y", sign).problem
    w, ties = weights_of(layout, picos.SymmetricVariable("X", form.n))
    problem = Primal.of(conic, w, sign).problem
    for tie in ties:
        problem.add_constraint(tie)
    return problem


@dataclass(frozen=True, eq=False)
class Primal:
    """min c'w. `equalities` are the rows kept of [A; zero], since CVXOPT takes no dependent ones."""

    problem: picos.Problem
    conic: Conic
    w: Any
    equalities: tuple[np.ndarray, Any]
    inequalities: tuple[np.ndarray, Any]
    blocks: list[Any]

    @staticmethod
    def of(conic: Conic, w: Any = None, sign: int = 1) -> Primal:
        w = fresh_variable("w", len(conic.c)) if w is None else w
        problem = picos.Problem()
        problem.set_objective("min" if sign > 0 else "max", constant(sign * conic.c).T * w)
        A = sparse.vstack([conic.A, conic.zero], format="csr")
        b, signs = (np.append(part, np.zeros(conic.zero.shape[0])) for part in (conic.b, conic.signs))
        keep, contradiction = essential_rows(A, b, signs)
        if contradiction is not None:
            # CVXOPT crashes on contradictory equalities, but sees that this is infeasible.
            keep = np.zeros_like(keep)
            problem.add_constraint(picos.sum(w) <= -1)
        equal, unequal = np.flatnonzero(keep & (signs == 0)), np.flatnonzero(keep & (signs != 0))
        flip = sparse.diags_array(signs[unequal].astype(float), shape=(len(unequal), len(unequal)))
        equality = constant(A[equal]) * w == constant(b[equal]) if len(equal) else None
        inequality = constant(flip @ A[unequal]) * w >= constant(flip @ b[unequal]) if len(unequal) else None
        blocks = semidefinite(conic.cones, w, conic.groups)
        for constraint in (equality, inequality, w >= 0, *blocks):
            if constraint is not None:
                problem.add_constraint(constraint)
        return Primal(problem, conic, w, (equal, equality), (unequal, inequality), blocks)

    def read(self, solution: picos.Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w, y and the cone's packed blocks."""
        conic, duals = self.conic, solution.duals
        m = len(conic.b)
        y = np.zeros(m + conic.zero.shape[0])
        rows, constraint = self.equalities
        y[rows] = _values(duals.get(constraint), len(rows))
        rows, constraint = self.inequalities
        y[rows] = _values(duals.get(constraint), len(rows)) * conic.signs[rows]
        blocks = _packed([duals.get(block) for block in self.blocks], conic.groups)
        return _values(solution.primals.get(self.w), len(conic.c)), y[:m], conic.blocks(blocks, y[m:])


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
