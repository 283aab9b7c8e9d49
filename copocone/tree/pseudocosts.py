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
    """The gain in one child of a branching on a variable. `side` is 0 below the split, and 1 above."""

    kind: int
    variable: int
    side: int
    distance: float
    gain: float = 0.0


def gain_of(before: float, after: float, cutoff: float) -> float:
    """Return how far a bound has risen. Past the cutoff nothing is gained."""
    gain = max(min(after, cutoff) - before, 0.0)
    return gain if gain < math.inf else INFEASIBLE_GAIN * (abs(before) or 1.0)


class Pseudocosts:
    """The sums of the gains and of the distances, and their number, for each kind, side and variable."""

    def __init__(self, n: int) -> None:
        self._totals = np.zeros((3, 2, 2, n))

    def copy(self) -> Pseudocosts:
        other = Pseudocosts(0)
        other._totals = self._totals.copy()
        return other

    def add(self, observations: list[Observation]) -> None:
        for kind, variable, side, distance, gain in observations:
            if math.isfinite(gain + distance):
                self._totals[:, kind, side, variable] += gain, distance, 1

    def per_unit(self, kind: int, variables: np.ndarray) -> np.ndarray:
        """Return the mean gain of each side and variable. With no observation, it is the mean of all variables."""
        gains, distances = self._totals[:2, kind]
        usual = gains.sum() / (distances.sum() or 1.0) or 1.0
        own = distances[:, variables]
        return np.where(own > 0, gains[:, variables] / own, usual)

    def least_counts(self, kind: int, variables: np.ndarray) -> np.ndarray:
        """Return for each variable the number of observations of its rarer side."""
        return self._totals[2, kind][:, variables].min(axis=0)
