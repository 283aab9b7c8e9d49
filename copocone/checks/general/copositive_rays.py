"""The gate for a ray of the adaptive inner cone: a matrix in floats that is proved to be copositive."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from copocone.checks.evidence import Bound
from copocone.exact.supports import SupportSearch
from copocone.modelling.conic_forms import Ray
from copocone.standard.form import EPS

# A ray has entries of at most about 1, which are multiples of 1 / GRID. Short sums of those are exact in floats.
GRID = 2**36


@dataclass(frozen=True, eq=False)
class RegionMinimum:
    """x'Sx >= `lower` on the slice normaliser'x = 1 of a region, where |x| <= `reach`. `point` is the best x found."""

    lower: Bound
    normaliser: np.ndarray
    reach: np.ndarray
    point: np.ndarray


def by_search(S: np.ndarray) -> Generator[int, None, Ray | np.ndarray]:
    """Return S, rounded up, as a ray over the orthant, or else a nonnegative x that refutes it. Yields its work."""
    whole = np.ceil(np.maximum(S, S.T) * GRID)
    search = SupportSearch([[int(entry) for entry in row] for row in whole.tolist()], strict=False)
    yield from search
    if search.negative is None:
        return Ray(whole / GRID, exact=True, by_search=True)
    largest = max(search.negative)
    return np.array([entry / largest for entry in search.negative])


def by_minimum(S: np.ndarray, minimum: RegionMinimum, *, region_is_exact: bool) -> Ray:
    """Return S plus as much of the normaliser's square as makes it copositive on the region, despite any rounding."""
    normaliser, reach = minimum.normaliser, minimum.reach
    square = np.outer(normaliser, normaliser)
    shift = max(-minimum.lower.value, 0.0)
    # Each entry moves by its rounding to the grid, by that of the sum, and by the decimal that a float was read as.
    errors = 1 / GRID + 8 * EPS * (np.abs(S) + (1 + shift) * np.abs(square))
    padding = 2 * float(reach @ errors @ reach)
    shift += padding
    matrix = np.round((S + shift * square) * GRID) / GRID
    return Ray(matrix, exact=bool(minimum.lower.safe) and region_is_exact and padding <= 1, by_search=False)
