"""Branching at a linear node: reliability branching (Achterberg, Koch and Martin, 2005) on integers and on products.

A fractional integer variable comes first, then a violated pair, and then a variable of a violated product. Among those,
pseudocosts predict the gain of each child. A variable with too few observations has its children solved on trial.
"""

from __future__ import annotations

import math

import numpy as np

from copocone.tree import splits
from copocone.tree.linear.node_program import NodeProgram
from copocone.tree.pseudocosts import INTEGER, SPATIAL, Observation, Pseudocosts, gain_of
from copocone.tree.splits import Box, Branching

# An integer variable is fractional, and a pair's variable is not zero, past this distance.
FRACTIONAL = 1e-6
# A product counts as met up to this share of its size, and a row up to this share of its terms.
PRODUCT_TOLERANCE = 1e-9
ROW_TOLERANCE = 1e-7
# A variable is reliable after this many observations of each child.
RELIABLE = 2
# At most this many variables are tried at a node, and no more after this many that are not the best.
MOST_TRIALS = 12
LOOKAHEAD = 4
# Each gain is raised by this share of the largest, so that the other child's still matters in their product. It is also
# raised by these shares of the gap, for an integer and for a continuous variable, below which a gain says little.
LEAST_GAIN = 1e-4
LEAST_GAP_SHARES = (1e-4, 1e-2)
# The errors in violated rows have this weight beside the errors that the multipliers price.
VIOLATION_WEIGHT = 0.2
# A continuous variable is split this far from its value towards the middle of its range.
PULL_TO_MIDDLE = 0.2
TINY = 1e-300


class Brancher:
    """Chooses how to split one node. `is_feasible` says whether the relaxation's point meets all constraints."""

    def __init__(self, program: NodeProgram, box: Box, pseudocosts: Pseudocosts) -> None:
        linearisation = program.linearisation
        self._program = program
        self._box = box
        self._pseudocosts = pseudocosts
        self._n = n = linearisation.n
        self.observations: list[Observation] = []
        self.x = x = program.columns[:n]
        self._fractions = x - np.floor(x)
        data = linearisation.data
        self._is_fractional = data.program.integer & (np.abs(x - x.round()) > FRACTIONAL) & (box.lb < box.ub)
        self._true_products = x[linearisation.first] * x[linearisation.second]
        errors = np.abs(program.columns[n:] - self._true_products)
        self._errors = np.where(errors > PRODUCT_TOLERANCE * np.abs(self._true_products), errors, 0.0)
        self._violations = None if self._is_fractional.any() else self._row_violations()
        self.is_feasible = self._violations is not None and not self._violations.any()

    def _row_violations(self) -> np.ndarray:
        """Return by how much x violates each pair and quadratic row."""
        linearisation = self._program.linearisation
        rows = linearisation.data.products
        z = np.append(1.0, self.x)
        terms = rows.values * z[rows.first] * z[rows.second]
        activities = np.bincount(linearisation.entry_rows, terms, len(rows.lower))
        sizes = np.bincount(linearisation.entry_rows, np.abs(terms), len(rows.lower))
        violations = np.abs(activities - np.clip(activities, rows.lower, rows.upper))
        return np.where(violations > ROW_TOLERANCE * (sizes + FRACTIONAL), violations, 0.0)

    def branching(self) -> Branching | None:
        """Return the branching, or None if nothing is left to split."""
        box = self._box
        if self._violations is None:
            distances = np.array([self._fractions, 1 - self._fractions])
            return self._most_reliable(np.flatnonzero(self._is_fractional), distances, np.ones(self._n))
        if self._violations[: len(box.data.program.pairs)].any() and (found := splits.on_pair(box, self.x, 0.0)):
            return found
        is_wide = splits.is_wide(box)
        scores = self._product_scores() * is_wide
        candidates = np.flatnonzero(scores > 0)
        if len(candidates):
            distances = self._by_variable(self._errors)
            return self._most_reliable(candidates, np.array([distances, distances]), scores)
        return splits.on_widest(box, self.x, box.data.is_in_product)

    def _by_variable(self, values: np.ndarray) -> np.ndarray:
        linearisation = self._program.linearisation
        return np.bincount(linearisation.first, values, self._n) + np.bincount(linearisation.second, values, self._n)

    def _product_scores(self) -> np.ndarray:
        """Return for each variable its share of the products' errors, weighted by multipliers and by violations."""
        assert self._violations is not None
        linearisation = self._program.linearisation
        dual = self._program.dual
        rows = linearisation.quadratic_rows
        y = np.zeros(len(dual.lp.row_lower))
        y[dual.used] = np.abs(dual.y)
        y = y[linearisation.first_quadratic_row : linearisation.first_product_row]
        errors = np.append(np.zeros(self._n), self._errors)
        entries = np.abs(rows.data) * errors[rows.indices]
        is_violated = self._violations > 0
        costs = np.abs(linearisation.cost) * errors
        by_duals = costs + np.bincount(rows.indices, entries * (y * is_violated)[linearisation.entry_rows], len(errors))
        by_rows = np.bincount(rows.indices, entries * is_violated[linearisation.entry_rows], len(errors))
        shares = by_duals / (by_duals.sum() + TINY) + VIOLATION_WEIGHT * by_rows / (by_rows.sum() + TINY)
        return self._by_variable(shares[self._n :]) * np.sqrt(splits.relative_widths(self._box))

    def _split(self, j: int) -> Branching:
        return splits.on_variable(self._box, j, float(self.x[j]), PULL_TO_MIDDLE)

    def _most_reliable(self, candidates: np.ndarray, distances: np.ndarray, weights: np.ndarray) -> Branching:
        """Return the best branching by the product of its children's gains, times the variable's weight."""
        program = self._program
        value = program.bound.value
        gap = program.cutoff - value
        kind = INTEGER if self._violations is None else SPATIAL
        pseudocosts = self._pseudocosts
        distances = distances[:, candidates]
        gains = np.minimum(pseudocosts.per_unit(kind, candidates) * distances, gap)
        least = LEAST_GAIN * gains.max() + (LEAST_GAP_SHARES[kind] * gap if gap < math.inf else 0.0) + TINY
        weights = weights[candidates] * (1 + LEAST_GAIN * distances.prod(axis=0) / (distances.max() ** 2 + TINY))
        scores = np.sqrt(gains + least).prod(axis=0) * weights
        is_reliable = pseudocosts.least_counts(kind, candidates) >= RELIABLE
        order = np.argsort(-scores, kind="stable")
        untried = order[~is_reliable[order]][:MOST_TRIALS] if value > -math.inf and len(order) > 1 else order[:0]
        if len(untried):
            scores[~is_reliable] = -1.0
        idle = 0
        for k in untried.tolist():
            j = int(candidates[k])
            for side, child in enumerate(self._split(j).boxes):
                gains[side, k] = gain_of(value, program.trial(*child), program.cutoff)
                self.observations.append(Observation(kind, j, side, distances[side, k], gains[side, k]))
            best = scores.max()
            scores[k] = np.sqrt(gains[:, k] + least).prod() * weights[k]
            idle = 0 if scores[k] > best else idle + 1
            if idle >= LOOKAHEAD or gains[:, k].min() >= gap:
                break
        k = int(scores.argmax())
        split = self._split(int(candidates[k]))
        return split._replace(kind=kind, distances=tuple(distances[:, k].tolist()), first=int(gains[:, k].argmin()))
