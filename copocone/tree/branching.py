"""Branching at a semidefinite node: choose how to split it, given the solution of its relaxation.

A fractional integer variable comes first, then a violated complementarity pair, and then spatial branching on a
continuous variable. Variables are scored by the errors |Y_ij - t_i t_j| of their products, weighted by the objective
and the quadratic rows. The scores are heuristic, and no bound rests on them.
"""

from __future__ import annotations

import numpy as np

from copocone.tree import splits
from copocone.tree.pseudocosts import INTEGER, Pseudocosts
from copocone.tree.splits import Box, Branching
from copocone.tree.subproblem import DIVISOR_FLOOR, Subproblem

# An integer variable is fractional if the relaxation misses integrality by more than this.
FRACTIONAL = 1e-2
# The most violated quadratic row gets this share of the total weight, in addition to its multiplier.
VIOLATION_WEIGHT = 0.1
# Shares of the best score that break ties: by fractionality among integers, and by width in spatial branching.
FRACTIONALITY_TIE_BREAK = 1e-3
WIDTH_TIE_BREAK = 1e-6
# The weight of the coefficients alone. It decides when the relaxation has rank one but its bound is still inaccurate.
COEFFICIENT_TIE_BREAK = 1e-5


def branching(
    subproblem: Subproblem, C: np.ndarray, Y: np.ndarray, multipliers: np.ndarray, pseudocosts: Pseudocosts
) -> Branching | None:
    """Return the branching for a node, or None if nothing is left to split.

    C and Y are the relaxation's objective and solution. `multipliers` belong to the rows `ProblemData.products`.
    """
    program = subproblem.data.program
    variables = subproblem.variables
    free = subproblem.free
    t = np.clip(Y[0, variables], -1, 1)
    product_errors = np.abs(Y[variables, variables] - np.outer(t, t))
    x = subproblem.midpoint[1:].copy()
    x[free] += subproblem.radii[variables] * t
    scores = np.zeros(program.n)
    scores[free] = _scores(subproblem, C, product_errors, x, multipliers)

    distances = np.abs(x - x.round())[free] * program.integer[free]
    fractionality = np.where(subproblem.two_valued[: len(t)], 1 - t**2, distances)
    fractional = fractionality > FRACTIONAL
    box = Box(subproblem.data, subproblem.lb, subproblem.ub)
    if not fractional.any():
        return splits.on_pair(box, x, FRACTIONAL**2) or _spatial(box, x, scores)
    merits = fractionality * (scores[free] + FRACTIONALITY_TIE_BREAK * (scores.max() or 1))
    fractions = np.clip(x[free] - np.floor(x[free]), FRACTIONAL, 1 - FRACTIONAL)
    moves = np.array([fractions, 1 - fractions])
    # The errors of products say nothing of a variable that is in none. Then the observed gains decide.
    if not subproblem.data.is_in_product[free[fractional]].all():
        merits = (pseudocosts.per_unit(INTEGER, free) * moves + DIVISOR_FLOOR**0.5).prod(axis=0)
    k = int(np.argmax(np.where(fractional, merits, -1)))
    split = splits.on_variable(box, free[k], x[free[k]])._replace(kind=INTEGER, distances=tuple(moves[:, k].tolist()))
    return splits.on_partition_row(box, scores, free[k]) or split


def _scores(
    subproblem: Subproblem, C: np.ndarray, product_errors: np.ndarray, x: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """Return for each unfixed variable an estimate of what the errors of its products cost the bound."""
    variables = subproblem.variables
    weights = np.abs(C[variables, variables])
    if subproblem.data.program.quadratic_rows:
        weights = weights + _row_weights(subproblem, C, x, multipliers)[variables, variables]
    coefficients = weights.sum(axis=1) + np.abs(C[0, variables])
    return (weights * product_errors).sum(axis=1) + COEFFICIENT_TIE_BREAK * coefficients


def _row_weights(subproblem: Subproblem, C: np.ndarray, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Return the weight of each product in the quadratic rows, by their multipliers and their violations at x."""
    program = subproblem.data.program
    rows = subproblem.data.products
    entry_rows = rows.entry_rows
    z = np.append(1, x)
    activities = np.bincount(entry_rows, rows.values * z[rows.first] * z[rows.second], len(multipliers))
    root_radii = np.append(0, (program.ub - program.lb) / 2)
    variation = np.abs(rows.values) * root_radii[rows.first] * root_radii[rows.second]
    sizes = np.maximum(np.bincount(entry_rows, variation, len(multipliers)), DIVISOR_FLOOR)
    violations = np.abs(activities - np.clip(activities, rows.lower, rows.upper))
    violations = np.minimum(violations / sizes, 1)
    total = np.abs(multipliers) @ sizes + np.abs(C).sum() - abs(C[0, 0]) or 1.0
    weights = np.abs(multipliers) + VIOLATION_WEIGHT * total * violations / max(violations.max(), DIVISOR_FLOOR) / sizes
    absolute_rows = rows._replace(values=np.abs(rows.values))
    return subproblem.scaled(absolute_rows.combined(weights, len(z)))


def _spatial(box: Box, x: np.ndarray, scores: np.ndarray) -> Branching | None:
    """Branch on the best variable whose domain is wide enough, or on a violated pair that holds it."""
    wide = splits.is_wide(box)
    if not wide.any():
        return splits.on_pair(box, x, min_violation=-1.0)
    # A narrow domain counts for less, so that every variable is split eventually.
    relative_widths = splits.relative_widths(box)
    scores = scores * relative_widths
    merits = scores + WIDTH_TIE_BREAK * relative_widths * (scores.max() or 1)
    j = int(np.argmax(wide * merits))
    return splits.on_pair(box, x, 0.0, int(scores.argmax())) or splits.on_variable(box, j, x[j])
