"""The search for a proof that a program's linear, integer and complementarity constraints are infeasible.

HiGHS's Farkas multipliers are tried first. Then comes a depth-first branch and bound in fractions, which closes each
leaf with Farkas multipliers of its own. `checks.qp.gate.refuted` has the verifier check the result.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from flint import fmpq

from copocone.checks.qp.gate import Refutation
from copocone.exact.box import Range, Vector
from copocone.exact.deduction import Deduction
from copocone.exact.pivoting import Budget, BudgetExhausted, Tableau
from copocone.exact.rational import approximately, binary
from copocone.qp.linear import farkas_multipliers
from copocone.qp.propagation import Step, propagated
from copocone.standard.quadratic_program import QuadraticProgram

# Rows that look computed are relaxed by this share of their terms before they are called infeasible.
ROW_ROUNDING = 1e-12
REFUTATION_WORK = 1e6


def rounding_tolerances(program: QuadraticProgram) -> Vector:
    """Return the rounding error that is allowed for each row that looks computed."""
    if not len(rounded := np.flatnonzero(program.rounded_rows).tolist()):
        return {}
    sides = np.abs(np.nan_to_num([program.row_lower, program.row_upper], posinf=0, neginf=0)).max(axis=0)
    totals = program.magnitudes @ program.units
    typical = (sides[totals > 0] / totals[totals > 0]).max(initial=0) * program.units
    sizes = np.maximum(np.abs(np.clip(0, program.lb, program.ub)), typical)
    tolerances = ROW_ROUNDING * (program.magnitudes @ sizes + sides)
    return {i: binary(tolerances[i]) for i in rounded}


def loosened(ranges: Sequence[Range], tolerances: Vector) -> list[Range]:
    """Return the ranges widened by the rows' tolerances. What they imply, the original ranges imply too."""
    return [
        (
            None if lower is None else lower - tolerances.get(i, 0),
            None if upper is None else upper + tolerances.get(i, 0),
        )
        for i, (lower, upper) in enumerate(ranges)
    ]


def refutation_or_point(program: QuadraticProgram) -> Refutation | np.ndarray | None:
    """Return a refutation, or a point that is feasible up to rounding, or None if the budget runs out first."""
    ranges = loosened(program.constraints.row_ranges, rounding_tolerances(program))
    root = Deduction(replace(program.constraints, row_ranges=ranges), program.objective)
    # Crossed bounds need no multipliers.
    candidates: Iterable[Vector] = [{}] if root.crossed else farkas_multipliers(program)
    for multipliers in candidates:
        if root.refutes(multipliers):
            return Refutation([("empty", multipliers)])
    with suppress(BudgetExhausted):
        return _through_cases(root, Budget(REFUTATION_WORK))
    return None


def _through_cases(root: Deduction, budget: Budget) -> Refutation | np.ndarray:
    """Branch on integer variables and pairs. Return the first feasible point, or the refutation if there is none."""
    steps = list(_rounded_rows(root))
    tableau = Tableau(root.rows, root.row_ranges, root.box, budget)
    # Each open case comes with the rows that are to be propagated in it.
    cases = [(root, list(range(len(root.rows))))]
    while cases:
        state, touched = cases.pop()
        budget.spend(2 * len(state.box) + len(state.rows))
        multipliers: Vector | None = {}
        if not state.crossed:
            steps += propagated(state, touched, budget)
        if not state.crossed:
            tableau.confine(state.box)
            multipliers = tableau.contradiction()
        if multipliers is not None:
            assert state.refutes(multipliers)
            steps.append(("empty", multipliers))
            continue
        x = tableau.point
        if (j := next((j for j in sorted(state.integer) if x[j].q != 1), None)) is not None:
            floor = fmpq(x[j].floor())
            steps.append(("split", j, floor))
            halves = state.halves(j, floor)
            moved = (j, j)
        elif (k := next((k for k, (i, j) in enumerate(state.pairs) if x[i] * x[j]), None)) is not None:
            steps.append(("pair", k))
            halves = state.zeros(k)
            moved = state.pairs[k]
        else:
            return approximately(np.array(x, dtype=object))
        cases += [(half, state.columns[j]) for half, j in zip(halves, moved, strict=True)][::-1]
    return Refutation(steps)


def _rounded_rows(state: Deduction) -> Iterator[Step]:
    """Round the sides of the rows that have only integer variables, and yield a step for each that changes."""
    for i, row in enumerate(state.rows):
        if row.keys() <= state.integer and any(row.values()):
            before = state.row_ranges[i]
            state.round_row(i)
            if state.row_ranges[i] != before:
                yield "round", i
