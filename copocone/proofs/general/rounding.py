"""A solved side's point or multipliers as a certificate holds them: exact, and in the user's units.

The linear equations are solved exactly next to the solver's vector, with the weights of each completely positive matrix
among the unknowns. Every other cone holds the result only if the vector was strictly inside it (Peyrl and Parrilo,
2008).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.general.cone_points import depths
from copocone.contract.blocks import triangle
from copocone.exact.rational import exactly, tidy
from copocone.exact.writing import written
from copocone.proofs.general import copositive
from copocone.proofs.general.equations import Column, Scalars, Weights, solve
from copocone.proofs.general.points import weighted_points
from copocone.proofs.general.squares import squares_below
from copocone.proofs.general.statement import stated_rows
from copocone.run.general.solved_side import SolvedSide
from copocone.standard.general.cone_program import LINEAR, SEMIDEFINITE, ZERO, order_of
from copocone.standard.general.general_form import ROTATED
from copocone.standard.general.general_presolve import GeneralPresolve
from copocone.verifier.general.constraints import Constraint
from copocone.verifier.general.program import GeneralProgram, without_forced_rows

# A multiplier of the inner cone's dual may move by about the least margin with which a side is solved.
USUAL_SLACK = 1e-10
# A larger number may hold a large multiple that cancels, so it is not moved to a simple fraction.
LARGEST_TIDIED = 1e3


class Rounding:
    """The presolved form's cone constraint k is the statement's constraint `first + k`."""

    def __init__(self, problem: GeneralProgram, presolve: GeneralPresolve, solved: SolvedSide) -> None:
        self.problem = problem
        self.presolve = presolve
        self.solved = solved
        self.rows = stated_rows(presolve.original)
        self.first = len(presolve.original.segments)
        self.height = len(presolve.form.kinds)

    def point(self) -> dict[str, Any]:
        """Return the `outer` of a certificate, from the restriction."""
        balance = self.presolve.balance
        constraints = self.problem.constraints
        z = self.presolve.point(self.solved.found.vector)
        variables = Scalars([{} for _ in z], _fractions(z), balance.units.copy(), np.zeros(len(z), dtype=bool))
        groups = [variables]
        slacks = self._given(self.solved.cone_values()[: self.height].clip(0) / balance.rows[: self.height])
        has_sign = self._given(self.presolve.form.kinds == LINEAR) > 0
        right: list[fmpq] = []
        weights = {}
        for place, (constraint, rows) in enumerate(zip(constraints, self.rows, strict=True)):
            is_sum = constraint.cone == "completely-positive"
            signed = has_sign[rows]
            equations = np.flatnonzero(signed | is_sum | (constraint.cone == "zero"))
            columns: list[Column] = [{len(right) + number: fmpq(-1)} for number in range(len(equations))]
            for row in equations:
                for j, coefficient in constraint.A[row].items():
                    variables.columns[j][len(right)] = coefficient
                right.append(-constraint.b[row])
            values = slacks[rows[signed]]
            own = [columns[number] for number in np.flatnonzero(signed[equations])]
            groups.append(Scalars(own, exactly(values), values, np.ones(len(own), dtype=bool)))
            if is_sum:
                weights[place] = self._weights(place, columns)
        solve([*groups, *weights.values()], np.array(right, dtype=object))
        memberships = [
            self._membership(place, constraint.at(variables.values), weights.get(place))
            for place, constraint in enumerate(constraints)
        ]
        return {"x": written(variables.values), "memberships": memberships}

    def multipliers(self, cost: dict[int, fmpq]) -> dict[str, Any]:
        """Return the `inner` of a certificate, from the relaxation. A ray has no cost."""
        constraints = self.problem.constraints
        values, slacks = self._row_multipliers()
        has_sign = self._given(self.presolve.form.kinds == LINEAR) > 0
        groups = []
        weights = {}
        for place, (constraint, rows) in enumerate(zip(constraints, self.rows, strict=True)):
            pairs = zip(constraint.A, constraint.multiplicities, strict=True)
            columns = [{j: times * coefficient for j, coefficient in row.items()} for row, times in pairs]
            groups.append(Scalars(columns, _fractions(values[rows]), slacks[rows], has_sign[rows]))
            if constraint.cone == "copositive":
                weights[place] = self._weights(place, columns)
        right = np.array([cost.get(j, fmpq(0)) for j in range(self.problem.variables)], dtype=object)
        solve([*groups, *weights.values()], right)
        y = [group.values for group in groups]
        for place, group in weights.items():
            y[place] = y[place] + group.matrix()[np.triu_indices(constraints[place].n)]
        memberships = [self._membership(place, y[place], weights.get(place)) for place in range(len(y))]
        return {"y": written(y), "memberships": memberships}

    def _given(self, values: np.ndarray) -> np.ndarray:
        """Return values of the presolved form's first rows at their places in the form as it was given."""
        return np.bincount(self.presolve.origins[: len(values)], values, minlength=len(self.presolve.original.b))

    def _row_multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the multiplier of each given row, and how far it may move. The part that points make is left out."""
        presolve = self.presolve
        y = self.solved.found.vector
        values = self.solved.side.multipliers(y)
        kinds = presolve.form.kinds
        values[: self.height] = np.where(kinds == LINEAR, y[: self.height].clip(0), y[: self.height])
        slacks = np.full(len(values), USUAL_SLACK)
        slacks[: self.height] = np.where(kinds == ZERO, 1, depths(self.solved.program, y, 0 * y)[: self.height].clip(0))
        for kind, rows in presolve.unscaled.segment_rows():
            if kind == ROTATED:
                values[rows[:2]] = np.array([[1, 1], [1, -1]]) @ values[rows[:2]] / 2
            elif kind == SEMIDEFINITE:
                values[rows] /= triangle(order_of(len(rows))).scale
        for constraint in presolve.form.constraints:
            if constraint.copositive:
                values[constraint.rows] = slacks[constraint.rows] = 0
        factors = presolve.balance.rows * presolve.balance.cost
        values = self._given(values * factors)
        for constraint in presolve.original.constraints:
            square = values[constraint.rows].reshape(constraint.n, constraint.n)
            values[constraint.rows] = ((square + square.T) / 2).ravel()
        return values, self._given(slacks * factors)

    def _scaling(self, k: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the indices of M that the presolve has kept, and the d and t for which the solver has DMD / t.

        M is the constraint's matrix in the restriction, and its multiplier in the relaxation.
        """
        presolve = self.presolve
        given = presolve.original.constraints[k]
        constraint = presolve.form.constraints[k]
        diagonal = constraint.start + np.arange(constraint.n) * (constraint.n + 1)
        indices = (presolve.origins[diagonal] - given.start) // (given.n + 1)
        units = np.sqrt(presolve.balance.rows[diagonal])
        return (indices, units, 1.0) if self.solved.restricts else (indices, 1 / units, presolve.balance.cost)

    def _weights(self, place: int, columns: list[Column]) -> Weights:
        k = place - self.first
        constraint = self.problem.constraints[place]
        indices, units, factor = self._scaling(k)
        if not len(indices):
            return Weights(columns, np.zeros((0, constraint.n), dtype=object), np.zeros(0, dtype=object))
        face = self.presolve.faces[k] if self.presolve.faces else None
        scaled, weights = weighted_points(self.solved, k, face, constraint.domain)
        points = np.full((len(scaled), constraint.n), fmpq(0), dtype=object)
        points[:, indices] = scaled / exactly(units)
        return Weights(columns, points, exactly(weights * factor))

    def _membership(self, place: int, values: np.ndarray, weights: Weights | None) -> dict[str, Any] | None:
        """Return the proof that these entries are in the constraint's cone or, in the relaxation, in its dual."""
        constraint = self.problem.constraints[place]
        if place < self.first:
            return squares_below(constraint.matrix(values)) if constraint.cone == "semidefinite" else None
        M = constraint.matrix(values)
        if not self.solved.restricts:
            M = without_forced_rows(constraint, M)
        k = place - self.first
        if weights is None:
            return self._copositivity(k, constraint, M)
        # An index that the presolve has taken out has a square of its own.
        alone = np.setdiff1d(np.flatnonzero(M.diagonal()), self._scaling(k)[0])
        used = np.flatnonzero(weights.values)
        return {
            "weights": written([*weights.values[used], *M.diagonal()[alone]]),
            "vectors": written([*weights.points[used], *np.eye(len(M), dtype=int)[alone]]),
        }

    def _copositivity(self, k: int, constraint: Constraint, M: np.ndarray) -> dict[str, Any]:
        indices, units, factor = self._scaling(k)
        if not len(indices):
            return copositive.of_zero(None)
        presolved = self.presolve.form.constraints[k]
        cone = self.solved.side.cones.of(presolved)
        u = factor * self.solved.auxiliary(k)
        if constraint.domain is not None:
            assert presolved.domain is not None
            # Over a domain, all the units are the same.
            return copositive.over_domain(M, cone, u / units[0] ** 2, presolved.domain, constraint.domain)
        proof = {}
        if len(indices) < len(M):
            proof["indices"] = indices.tolist()
        if (units != 1).any():
            proof["units"] = written(exactly(units))
        S = M[np.ix_(indices, indices)] * exactly(np.outer(units, units))
        return proof | copositive.over_orthant(S, cone, u, self.solved.side.fixed[k].rays)


def _fractions(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) <= LARGEST_TIDIED, tidy(values), exactly(values))


def zero_multipliers(problem: GeneralProgram) -> dict[str, Any]:
    """Return the `inner` for a program whose objective is constant."""
    memberships: list[dict[str, Any] | None] = []
    for constraint in problem.constraints:
        if constraint.cone == "completely-positive":
            memberships.append(copositive.of_zero(constraint.domain))
        elif constraint.cone in ("copositive", "semidefinite"):
            memberships.append({"weights": [], "vectors": []})
        else:
            memberships.append(None)
    return {"y": [[0] * len(constraint.b) for constraint in problem.constraints], "memberships": memberships}
