"""Branching: choose how to split a node, given the solution of its relaxation.

A fractional integer variable comes first, then a violated complementarity pair, and then spatial branching on a
continuous variable. Variables are scored by the errors |Y_ij - t_i t_j| of their products, weighted by the objective
and the quadratic rows. The scores are heuristic. The bound stays valid because the children always cover the feasible
points of the node or, for a concave variable, an optimal one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from copocone.tree.subproblem import DIVISOR_FLOOR, Subproblem

# An integer variable is fractional if the relaxation misses integrality by more than this.
FRACTIONAL = 1e-2
# A domain is not split once its width is this share of its magnitude. A magnitude counts as at least the second
# share of the width at the root, so that a domain around 0 also stops.
MIN_RELATIVE_WIDTH = 1e-11
MIN_MAGNITUDE = 1e-6
# The most violated quadratic row gets this share of the total weight, in addition to its multiplier.
VIOLATION_WEIGHT = 0.1
# Shares of the best score that break ties: by fractionality among integers, and by width in spatial branching.
FRACTIONALITY_TIE_BREAK = 1e-3
WIDTH_TIE_BREAK = 1e-6
# The weight of the coefficients alone. It decides when the relaxation has rank one but its bound is still inaccurate.
COEFFICIENT_TIE_BREAK = 1e-5


class Branching(NamedTuple):
    """A step of the proof, and the bounds (lb, ub) of each child.

    The step is ("split", variable, value), ("ends", concave variable), ("pair", complementarity pair), or
    ("choice", set partitioning row, its unfixed binaries).
    """

    step: tuple[Any, ...]
    boxes: list[tuple[np.ndarray, np.ndarray]]


def branching(subproblem: Subproblem, C: np.ndarray, Y: np.ndarray, multipliers: np.ndarray) -> Branching | None:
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
    if fractional.any():
        merits = fractionality * (scores[free] + FRACTIONALITY_TIE_BREAK * (scores.max() or 1))
        j = free[np.argmax(merits * fractional)]
        return _on_partition_row(subproblem, scores, j) or _on_variable(subproblem, j, x[j])
    return _on_pair(subproblem, x, FRACTIONAL**2) or _spatial(subproblem, x, scores)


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


def _spatial(subproblem: Subproblem, x: np.ndarray, scores: np.ndarray) -> Branching | None:
    """Branch on the best variable whose domain is wide enough, or on a violated pair that holds it."""
    program = subproblem.data.program
    widths = subproblem.ub - subproblem.lb
    root_widths = program.ub - program.lb
    wide = widths > MIN_RELATIVE_WIDTH * np.maximum(subproblem.magnitudes[1:], MIN_MAGNITUDE * root_widths)
    wide |= program.integer & (widths > 0)
    if not wide.any():
        return _on_pair(subproblem, x, min_violation=-1.0)
    # A narrow domain counts for less, so that every variable is split eventually.
    relative_widths = widths / np.maximum(root_widths, DIVISOR_FLOOR)
    scores = scores * relative_widths
    merits = scores + WIDTH_TIE_BREAK * relative_widths * (scores.max() or 1)
    j = int(np.argmax(wide * merits))
    return _on_pair(subproblem, x, 0.0, int(scores.argmax())) or _on_variable(subproblem, j, x[j])


def _child_box(subproblem: Subproblem, j: Any, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the node's bounds with the variable, or list of variables, j restricted to [lower, upper]."""
    lb = subproblem.lb.copy()
    ub = subproblem.ub.copy()
    lb[j] = np.maximum(lb[j], lower)
    ub[j] = np.minimum(ub[j], upper)
    return lb, ub


def _on_variable(subproblem: Subproblem, j: int, value: float) -> Branching:
    """Split the domain of x_j near `value`. A concave variable is fixed at each of its bounds instead."""
    lower = float(subproblem.lb[j])
    upper = float(subproblem.ub[j])
    step: tuple[Any, ...]
    if subproblem.data.concave[j]:
        step = ("ends", int(j))
        domains = [(lower, lower), (upper, upper)]
    elif subproblem.data.program.integer[j]:
        point = min(max(float(np.floor(value)), lower), upper - 1)
        step = ("split", int(j), point)
        domains = [(lower, point), (point + 1, upper)]
    else:
        quarter = (upper - lower) / 4
        point = float(np.clip(value, lower + quarter, upper - quarter))
        step = ("split", int(j), point)
        domains = [(lower, point), (point, upper)]
    return Branching(step, [_child_box(subproblem, j, *domain) for domain in domains])


def _on_pair(
    subproblem: Subproblem, x: np.ndarray, min_violation: float, variable: int | None = None
) -> Branching | None:
    """Branch on the pair that x violates most, if by more than `min_violation`. It must hold `variable`, if given."""
    pairs = subproblem.data.program.pairs
    magnitudes = subproblem.magnitudes[1:]
    candidates = (magnitudes[pairs] > 0).all(axis=1)
    if variable is not None:
        candidates &= (pairs == variable).any(axis=1)
    relative = np.abs(x / np.maximum(magnitudes, DIVISOR_FLOOR))
    violations = np.where(candidates, relative[pairs].prod(axis=1), -np.inf)
    if not (violations > min_violation).any():
        return None
    k = int(violations.argmax())
    return Branching(("pair", k), [_child_box(subproblem, j, 0, 0) for j in pairs[k]])


def _on_partition_row(subproblem: Subproblem, scores: np.ndarray, j: int) -> Branching | None:
    """If x_j is in a set partitioning row, branch on the best such row, with a child for each unfixed binary."""
    data = subproblem.data
    if not len(data.partition_rows):
        return None
    rows = data.program.A[data.partition_rows]
    if not rows[:, [j]].nnz:
        return None
    is_free = (subproblem.lb < subproblem.ub).astype(float)
    free_counts = rows @ is_free
    undecided = (rows @ subproblem.lb == 0) & (free_counts > 1)
    merits = np.where(undecided, rows @ scores / np.maximum(free_counts, 1), -1)
    if merits.max() < 0:
        return None
    best = int(merits.argmax())
    binaries = [int(k) for k in rows[[best]].indices if is_free[k]]
    boxes = []
    for position, k in enumerate(binaries):
        lb, ub = _child_box(subproblem, binaries[:position], 0, 0)
        lb[k] = 1
        boxes.append((lb, ub))
    return Branching(("choice", int(data.partition_rows[best]), binaries), boxes)
