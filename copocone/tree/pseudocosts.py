"""Pseudocosts (Bénichou and others, 1971): the mean gain of the bound for each unit by which a branching moves a point.

The unit is the distance to an integer, or the error of a variable's products. Those two kinds are kept apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: The kinds of branching.
INTEGER, SPATIAL = range(2)
# With no cutoff, an infeasible child counts as a gain of this share of the bound's size.
INFEASIBLE_GAIN = 0.1


class Observation(NamedTuple):
    """The gain for each unit in one child of a branching on a variable. `side` is 0 below the split, and 1 above."""

    kind: int
    variable: int
    side: int
    gain: float


def gain_of(before: float, after: float, cutoff: float) -> float:
    """Return how far a bound has risen. Past the cutoff nothing is gained."""
    gain = max(min(after, cutoff) - before, 0.0)
    return gain if gain < math.inf else INFEASIBLE_GAIN * (abs(before) or 1.0)


class Pseudocosts:
    def __init__(self, n: int) -> None:
        self._sums = np.zeros((2, 2, n))
        self._counts = np.zeros((2, 2, n))

    def copy(self) -> Pseudocosts:
        other = Pseudocosts(0)
        other._sums = self._sums.copy()
        other._counts = self._counts.copy()
        return other

    def add(self, observations: list[Observation]) -> None:
        for kind, variable, side, gain in observations:
            if math.isfinite(gain):
                self._sums[kind, side, variable] += gain
                self._counts[kind, side, variable] += 1

    def per_unit(self, kind: int, variables: np.ndarray) -> np.ndarray:
        """Return the mean gain of each side and variable. With no observation, it is the mean of all variables."""
        sums = self._sums[kind]
        counts = self._counts[kind]
        usual = sums.sum() / max(counts.sum(), 1) or 1.0
        own = counts[:, variables]
        return np.where(own > 0, sums[:, variables] / np.maximum(own, 1), usual)

    def least_counts(self, kind: int, variables: np.ndarray) -> np.ndarray:
        """Return for each variable the number of observations of its rarer side."""
        return self._counts[kind][:, variables].min(axis=0)
