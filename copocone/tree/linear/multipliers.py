"""The multipliers of a linear node as evidence: checked by the gate, and written as steps of a certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.qp.linear_bounds import DualBound, corrected
from copocone.exact.combination import Term
from copocone.exact.rational import binary
from copocone.exact.writing import written, written_step
from copocone.tree.linear.linearisation import Cuts, Linearisation
from copocone.tree.node import written_ranges

# A multiplier this small beside the largest is noise, and is dropped before a correction in fractions.
NOISE = 1e-11
# About the bytes of the Python objects of one combination.
OVERHEAD_BYTES = 800


@dataclass(frozen=True, eq=False)
class LinearBound:
    """The multipliers y of some rows show that `objective_weight` times the objective is at least `value`.

    With the weight 0, a positive value proves the node infeasible. `exact` holds the terms' weights in fractions, if
    they had to be corrected.
    """

    linearisation: Linearisation
    cuts: Cuts
    rows: np.ndarray
    y: np.ndarray
    objective_weight: float
    value: float
    exact: list[fmpq] | None = None

    @staticmethod
    def of(linearisation: Linearisation, cuts: Cuts, dual: DualBound) -> LinearBound:
        return LinearBound(linearisation, cuts, dual.used, dual.y, dual.objective_weight, dual.value)

    @property
    def nbytes(self) -> int:
        return OVERHEAD_BYTES + 2 * self.y.nbytes + 3 * self.cuts.roots.nbytes

    def _terms(self) -> tuple[list[Term], np.ndarray]:
        signed = [self.linearisation.term(row, self.cuts) for row in self.rows.tolist()]
        return [term for term, _ in signed], self.y * [sign for _, sign in signed]

    def written_terms(self) -> list[Any]:
        terms, weights = self._terms()
        exact = self.exact or map(binary, weights.tolist())
        return [written_step((*term, weight)) for term, weight in zip(terms, exact, strict=True)]

    def step(self) -> list[Any]:
        if not self.objective_weight:
            return ["infeasible", self.written_terms()]
        return ["linear", self.written_terms(), written(binary(self.value))]


@dataclass(frozen=True, eq=False)
class Narrowing:
    """The new bounds on some variables that multipliers imply. A bound that has not moved is infinite."""

    multipliers: LinearBound
    variables: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.multipliers.nbytes + 3 * self.lb.nbytes

    def step(self) -> list[Any]:
        weight = written(binary(self.multipliers.objective_weight))
        return ["narrow", weight, self.multipliers.written_terms(), written_ranges(self.variables, self.lb, self.ub)]


def checked(linearisation: Linearisation, cuts: Cuts, dual: DualBound) -> LinearBound:
    """Return what multipliers prove, after a correction in fractions if a column with no bound needs one."""
    bound = LinearBound.of(linearisation, cuts, dual)
    if bound.value > -math.inf or (columns := dual.cancelled_columns) is None:
        return bound
    n = linearisation.n
    state = linearisation.data.exact_on(dual.lp.lower[:n], dual.lp.upper[:n])
    if state is None:
        return bound
    kept = np.abs(bound.y) > NOISE * np.abs(bound.y).max(initial=0)
    cleaned = replace(bound, rows=bound.rows[kept], y=bound.y[kept])
    monomials = [linearisation.monomial(column) for column in columns.tolist()]
    found = corrected(state, int(dual.objective_weight), *cleaned._terms(), monomials)
    return bound if found is None else replace(cleaned, value=found[0], exact=found[1])
