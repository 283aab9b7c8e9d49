"""The gate for a quadratic program: its points, its refutations, and the bounds that intervals and trees give.

A point counts once an exactly feasible one is proved to lie next to it, and a refutation once the verifier accepts
it. The leaves of a tree cover the box, so the least of their bounds is a bound for the program.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from flint import fmpq

from copocone.checks.evidence import Bound, Checked, Verdict
from copocone.checks.qp import linear_points, quadratic_points
from copocone.checks.safety import SAFE
from copocone.errors import CertificateError
from copocone.exact.box import Vector
from copocone.exact.combination import Combination, Term
from copocone.exact.deduction import Deduction
from copocone.exact.rational import binary, directed
from copocone.exact.writing import written, written_step
from copocone.runtime import storage
from copocone.standard.form import EPS
from copocone.standard.quadratic_program import QuadraticProgram
from copocone.verifier.fields import Field
from copocone.verifier.steps import minimum_over_cases

# A cutoff keeps the points that reach it, so the proof of an interval bound uses a cutoff this share below the bound.
# If the bound is 0, the share is taken of LEAST_STEP.
BELOW = fmpq(1, 2**60)
LEAST_STEP = fmpq(1, 2**200)


class Cases(Protocol):
    """A proof that a certificate lists as cases."""

    def cases(self, rows: Sequence[Vector]) -> list[Any]:
        """Return the steps, given the linear rows of the presolved program in fractions."""


@dataclass(frozen=True, eq=False)
class CasesBound(Bound):
    """A lower bound that rests on cases, and so has no multipliers of the model."""

    proof: Cases


@dataclass(frozen=True)
class Refutation:
    """Steps that split the box of a program, before its presolve, into cases that each end in a contradiction."""

    steps: list[Any]


@dataclass(frozen=True)
class _ByIntervals:
    """The proof that intervals keep the objective above a value."""

    value: fmpq

    def cases(self, rows: Sequence[Vector]) -> list[Any]:
        return [["cutoff", written(self.value)], ["broken", "objective"]]


@dataclass(frozen=True)
class _ByCombination:
    """The proof that weighted terms keep the objective above a value."""

    terms: Sequence[tuple[Term, fmpq]]
    value: fmpq

    def cases(self, rows: Sequence[Vector]) -> list[Any]:
        return [["linear", [written_step((*term, weight)) for term, weight in self.terms], written(self.value)]]


def checked_point(program: QuadraticProgram, x: np.ndarray) -> Checked | None:
    """Return a point next to x, with a value in the program's sense that some feasible point reaches, or None."""
    if program.quadratic_rows:
        return quadratic_points.proved(program, x)
    return linear_points.proved(program, x)


def refuted(program: QuadraticProgram, refutation: Refutation) -> Verdict | None:
    """Return the verdict "infeasible" if the verifier accepts every step."""
    root = Deduction(program.constraints, program.objective, program.exact_quadratic_rows)
    try:
        least = minimum_over_cases(root, Field(written_step(refutation.steps), "cases"))
    except CertificateError:
        return None
    return Verdict("infeasible", SAFE, refutation) if least is None else None


def tree_bound(leaf_bounds: Iterable[float], proof: Cases) -> CasesBound:
    """Return the least bound of a tree's leaves, open ones too. Each comes from `boxes.safe_value` or is a cutoff."""
    return CasesBound(min(leaf_bounds), SAFE, proof)


def empty_tree(bound: CasesBound, greatest_value: float) -> Verdict | None:
    """Return the verdict "infeasible" if the tree's bound is above every value of the objective on the box."""
    return Verdict("infeasible", bound.safe, bound.proof) if bound.value >= greatest_value else None


def interval_bound(program: QuadraticProgram, state: Deduction, data_error: float) -> CasesBound | None:
    """Return the bound from the ranges of the variables alone. `program` is the presolved `state` in floats."""
    if np.isfinite(program.ub - program.lb).all():
        least = _least_by_terms(program, data_error)
    else:
        exact = state.objective.least(state.box)
        least = -math.inf if exact is None else directed(exact, up=False)
    if state.cutoff is not None:
        least = min(least, directed(state.cutoff, up=False))
    if not math.isfinite(least):
        return None
    value = binary(least)
    return CasesBound(least, SAFE, _ByIntervals(value - (abs(value) or LEAST_STEP) * BELOW))


def combination_bound(state: Deduction, terms: Sequence[tuple[Term, fmpq]]) -> CasesBound | None:
    """Return the bound that weighted terms give on the presolved program, computed in fractions, if it is finite."""
    if (least := Combination(state, fmpq(1), terms).least) is None:
        return None
    value = directed(least if state.cutoff is None else min(least, state.cutoff), up=False)
    return CasesBound(value, SAFE, _ByCombination(terms, binary(value))) if math.isfinite(value) else None


def _least_by_terms(program: QuadraticProgram, data_error: float) -> float:
    """Return a lower bound on the cost over a finite box, term by term. It is no stronger than `Quadratic.least`."""
    lb, ub = program.lb, program.ub
    i, j, values = storage.nonzeros(program.Q)
    coefficients = 2 * program.sign * values[i < j]
    i, j = i[i < j], j[i < j]
    products = np.min([coefficients * first[i] * second[j] for first in (lb, ub) for second in (lb, ub)], axis=0)

    squares = program.sign * program.Q.diagonal()
    slopes = program.sign * program.c
    vertices = np.clip(np.divide(-slopes, 2 * squares, out=lb.copy(), where=squares > 0), lb, ub)
    parabolas = np.min([(squares * x + slopes) * x for x in (lb, ub, vertices)], axis=0)

    reach = np.maximum(np.abs(lb), np.abs(ub))
    error = 16 * EPS * program.terms(reach) + 2 * EPS * data_error * reach.sum() ** 2
    return math.fsum([program.sign * program.constant, *products, *parabolas]) - error
