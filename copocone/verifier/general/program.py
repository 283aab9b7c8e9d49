"""A general program: optimise constant + c'x, with each A_k x + b_k in its cone K_k.

A feasible point bounds the optimum from one side. The other side is weak duality: if each y_k is in the dual cone of
K_k and the sum of A_k'y_k is c, then c'x = sum <y_k, A_k x + b_k> - b'y >= -b'y at every feasible x.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from flint import fmpq

from copocone.verifier.families import Problem
from copocone.verifier.fields import Field, maximises, require
from copocone.verifier.general.constraints import MATRIX_CONES, Constraint, is_in_lorentz_cone, squared_length
from copocone.verifier.general.membership import check_completely_positive, check_copositive_over, check_semidefinite
from copocone.verifier.work import check_bits, end_part


class GeneralProgram(Problem):
    """`cost` is the c of the program as one to minimise."""

    def __init__(self, data: Field) -> None:
        data.only("kind", "sense", "variables", "c", "constant", "constraints")
        self.variables = 0
        for variable in data["variables"].entries():
            name, length = variable.entries(2)
            name.text()
            self.variables += length.index(2**31)
        self.maximise = maximises(data)
        self.sign = -1 if self.maximise else 1
        self.cost = {j: self.sign * value for j, value in data["c"].sparse(self.variables).items()}
        self.constant = data["constant"].number()
        self.constraints = [Constraint.read(entry, self.variables) for entry in data["constraints"].entries()]
        self.noun = f"this conic program in {self.variables} variable{'' if self.variables == 1 else 's'}"

    def value_at(self, point: Field) -> fmpq:
        x = point.only("x", "memberships")["x"].vector(self.variables)
        proofs = point["memberships"].entries(len(self.constraints))
        for constraint, proof in zip(self.constraints, proofs, strict=True):
            _check_in_cone(constraint, constraint.at(x), proof)
            end_part()
        return self.objective_at(x)

    def objective_at(self, x: np.ndarray) -> fmpq:
        return self.constant + self.sign * sum((value * x[j] for j, value in self.cost.items()), fmpq(0))

    def bound(self, proof: Field) -> fmpq:
        return self.constant + self.sign * self._dual_objective(self.cost, proof)

    def check_infeasible(self, proof: Field) -> None:
        require(self._dual_objective({}, proof) > 0, "inner shows no contradiction")

    def _dual_objective(self, cost: dict[int, fmpq], proof: Field) -> fmpq:
        """Return -b'y, after checking that y is in the dual cones and that A'y is the cost."""
        count = len(self.constraints)
        multipliers = proof.only("y", "memberships")["y"].entries(count)
        memberships = proof["memberships"].entries(count)
        residual = defaultdict(fmpq, cost)
        value = fmpq(0)
        for constraint, given, membership in zip(self.constraints, multipliers, memberships, strict=True):
            y = given.vector(len(constraint.b))
            _check_in_dual_cone(constraint, y, membership)
            copies = (len(row) * weight.height_bits() for row, weight in zip(constraint.A, y, strict=True))
            check_bits(max(copies, default=0), given.place)
            end_part()
            for weight, row, side in zip(y * constraint.multiplicities, constraint.A, constraint.b, strict=True):
                value -= weight * side
                for j, coefficient in row.items():
                    residual[j] -= weight * coefficient
        missed = next((j for j, amount in residual.items() if amount), None)
        require(missed is None, f"{proof.place}.y does not give the cost of variable {missed}")
        return value


def _check_in_cone(constraint: Constraint, values: np.ndarray, proof: Field) -> None:
    if constraint.cone == "semidefinite":
        check_semidefinite(constraint.matrix(values), proof)
    elif constraint.cone == "copositive":
        check_copositive_over(constraint.matrix(values), constraint.domain, proof)
    elif constraint.cone == "completely-positive":
        check_completely_positive(constraint.matrix(values), constraint.domain, proof)
    else:
        proof.choice(None)
        require(_is_in_cone(constraint.cone, values), f"{proof.place}: the vector is not in the {constraint.cone} cone")


def _is_in_cone(cone: str, v: np.ndarray) -> bool:
    if cone == "zero":
        return not v.any()
    if cone == "nonnegative":
        return bool((v >= 0).all())
    if cone == "lorentz":
        return is_in_lorentz_cone(v)
    return bool(min(v[:2]) >= 0 and v[0] * v[1] >= squared_length(v[2:]))


def _check_in_dual_cone(constraint: Constraint, y: np.ndarray, proof: Field) -> None:
    if constraint.cone == "zero":
        proof.choice(None)
    elif constraint.cone == "rotated":
        # The dual of |w|^2 <= uv is |w|^2 <= 4uv.
        _check_in_cone(constraint, np.append(2 * y[:2], y[2:]), proof)
    elif constraint.cone == "semidefinite" or constraint.cone not in MATRIX_CONES:
        _check_in_cone(constraint, y, proof)
    elif constraint.cone == "copositive":
        Y = constraint.matrix(y)
        rest = without_forced_rows(constraint, Y)
        require((rest <= Y).all(), f"{proof.place}: the multiplier is negative beside a 0 on the diagonal")
        check_completely_positive(rest, constraint.domain, proof)
    else:
        check_copositive_over(without_forced_rows(constraint, constraint.matrix(y)), constraint.domain, proof)


def without_forced_rows(constraint: Constraint, Y: np.ndarray) -> np.ndarray:
    """Return Y with 0 in each row and column where the constraint's matrix always has 0 on its diagonal.

    Over the orthant, such a row is nonnegative in a copositive matrix, and 0 in a completely positive one.
    """
    if constraint.domain is not None:
        return Y
    forced = constraint.zero_diagonal
    return np.where(forced | forced[:, None], 0 * Y, Y)
