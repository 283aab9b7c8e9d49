"""The gate for a linear node: a safe bound from any multipliers of its rows (Neumaier and Shcherbina, 2004).

For any y, c'v = y'Av + (c - A'y)'v. The rows' sides bound the first term, and the columns' bounds the second, with
every rounding error counted against us. A column with no bound needs a reduced cost whose sign is certain. If it is 0
up to rounding, the multipliers are corrected and checked in fractions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from copocone.exact.combination import Combination, Monomial, Term, expanded
from copocone.exact.deduction import Deduction
from copocone.exact.rational import binary, directed, solve_near
from copocone.standard.form import EPS

# Each coefficient, side and bound is the float nearest to a fraction, or a short sum of products of such floats.
DATA_ROUNDINGS = 16
# A reduced cost this small beside its terms is meant to be 0.
CANCELLED = 1e-7
# The correction in fractions is tried on a system of at most this many entries.
LARGEST_CORRECTION = 200_000


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """min cost'v + constant subject to row_lower <= Av <= row_upper and lower <= v <= upper.

    A holds `values` at (`rows`, `columns`), in the order of its rows, which begin at `starts`. `sizes` holds the sum of
    the absolute values of the parts of each. `cost_error` bounds the error of each cost and of the constant.
    """

    cost: np.ndarray
    constant: float
    cost_error: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class DualBound:
    """What the multipliers y prove about `objective_weight` times the objective: it is at least `value`.

    The reduced cost of each column is within `errors` of `reduced`.
    """

    def __init__(self, lp: LinearProgram, y: np.ndarray, objective_weight: float) -> None:
        self.lp = lp
        self.objective_weight = objective_weight
        sides = np.where(y > 0, lp.row_lower, lp.row_upper)
        #: The rows that are used, and their multipliers. One whose side is infinite is left out.
        self.used = np.flatnonzero((y != 0) & np.isfinite(sides + y))
        self.y = y[self.used]
        y = np.zeros(len(y))
        y[self.used] = self.y
        weights = y[lp.rows]
        count = len(lp.cost)
        self._share = (len(self.used) + count + DATA_ROUNDINGS) * EPS
        self.reduced = objective_weight * lp.cost - np.bincount(lp.columns, weights * lp.values, count)
        self.sizes = objective_weight * np.abs(lp.cost) + np.bincount(lp.columns, np.abs(weights) * lp.sizes, count)
        self.errors = self._share * self.sizes + objective_weight * lp.cost_error[1:]
        low = self.reduced - self.errors
        high = self.reduced + self.errors
        # Zero times an infinite bound is NaN, which `fmin` skips. Only a column with no bound and no cost has four.
        parts = np.fmin(np.fmin(low * lp.lower, low * lp.upper), np.fmin(high * lp.lower, high * lp.upper))
        has_no_cost = (low == 0) & (high == 0)
        parts[has_no_cost] = 0.0
        self.is_unbounded = ~np.isfinite(parts)
        self._parts = np.where(self.is_unbounded, 0.0, parts)
        by_rows = self.y * sides[self.used]
        constant = objective_weight * (lp.constant - lp.cost_error[0])
        size = np.abs(by_rows).sum() + np.abs(self._parts).sum() + abs(constant)
        self._finite_sum = float(by_rows.sum() + self._parts.sum() + constant - self._share * size)
        is_finite = math.isfinite(self._finite_sum) and not self.is_unbounded.any()
        self.value = self._finite_sum if is_finite else -math.inf

    def implied_bounds(self, count: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """Return bounds on the first `count` columns over the feasible points whose objective is at most the cutoff."""
        limit = self.objective_weight * cutoff if self.objective_weight else 0.0
        reduced = self.reduced[:count]
        errors = self.errors[:count]
        parts = self._parts[:count]
        others_are_bounded = self.is_unbounded[:count] == self.is_unbounded.sum()
        slack = limit - self._finite_sum + parts
        slack += 4 * EPS * (abs(limit) + abs(self._finite_sum) + np.abs(parts))
        # The exact reduced cost times x_j is at most the slack.
        slopes = np.abs(reduced) - np.where(slack > 0, errors, -errors)
        reach = slack / slopes
        reach += 4 * EPS * np.abs(reach)
        is_usable = others_are_bounded & (np.abs(reduced) > 2 * errors) & np.isfinite(reach)
        return np.where(is_usable & (reduced < 0), -reach, -np.inf), np.where(is_usable & (reduced > 0), reach, np.inf)

    @property
    def cancelled_columns(self) -> np.ndarray | None:
        """The columns with a missing bound whose reduced costs are meant to be 0, or None if that would not suffice."""
        is_cancelled = np.abs(self.reduced) <= CANCELLED * np.maximum(self.sizes, EPS * self.sizes.max(initial=0))
        if (self.is_unbounded & ~is_cancelled).any():
            return None
        return np.flatnonzero(is_cancelled & np.isinf(self.lp.upper - self.lp.lower))


def corrected(
    state: Deduction, objective_weight: int, terms: Sequence[Term], weights: np.ndarray, cancelled: Sequence[Monomial]
) -> tuple[float, list[fmpq]] | None:
    """Return a safe bound and its weights in fractions, near the given ones, that leave nothing of those monomials."""
    if len(terms) * len(cancelled) > LARGEST_CORRECTION:
        return None
    # The largest weights take the correction, since they keep their signs.
    order = np.argsort(-np.abs(weights), kind="stable").tolist()
    equations = {monomial: k for k, monomial in enumerate(cancelled)}
    M = np.full((len(equations), len(terms)), fmpq(0))
    for column, k in enumerate(order):
        for monomial, a in expanded(state, terms[k], fmpq(1))[0]:
            if monomial in equations:
                M[equations[monomial], column] += a
    costs = Combination(state, fmpq(objective_weight), []).remainder
    wanted = [costs.get(monomial, fmpq(0)) for monomial in cancelled]
    solution = solve_near(M, wanted, [binary(weights[k]) for k in order])
    if solution is None:
        return None
    exact = list(solution[np.argsort(order)])
    least = Combination(state, fmpq(objective_weight), zip(terms, exact, strict=True)).least
    return None if least is None else (directed(least, up=False), exact)
