"""The gate for the points of a `Domain`: each is moved onto its tight rows, and checked in fractions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from copocone.contract.domain import Domain
from copocone.exact.box import Range
from copocone.exact.pivoting import ZERO, Budget, BudgetExhausted, Tableau, clipped
from copocone.exact.rational import approximately, binary, exactly, intended, looks_rounded, solve_near
from copocone.standard.general.null_spaces import exact_null_basis, exact_product

# As shares of its largest entry: a proposed point moves at most by NEAR, and a row within TIGHT of 0 is tight.
NEAR = 1e-7
TIGHT = 1e-10
# A row that looks computed may be missed by this share of its size, which is what rounding leaves of a 0.
ROUNDING = 2e-14
# These shares of an interior point are added to one that has ended just outside a Lorentz cone.
INWARD = (1e-14, 1e-11, 1e-8)
WORK = 1e5


class DomainPoints:
    """The domain in fractions, in the coordinates of the null space of its typed equations."""

    def __init__(self, domain: Domain, n: int) -> None:
        G, H, lorentz = domain.matrices(n)
        G = np.vstack([G, *(R for R in lorentz if len(R) == 1)])
        computed = looks_rounded(H).any(axis=1)
        self._basis, self._coordinates = exact_null_basis(H[~computed])
        linear = np.vstack([G, H[computed]])
        self._equal = np.arange(len(linear)) >= len(G)
        self._rows = exact_product(exactly(linear, intended), self._basis)
        self._floats = approximately(self._rows)
        self._slacks = ROUNDING * np.abs(linear).sum(axis=1) * looks_rounded(linear).any(axis=1)
        self._lorentz = [
            (exact_product(exactly(R, intended), self._basis), ROUNDING * np.abs(R).sum() * looks_rounded(R).any())
            for R in lorentz
            if len(R) > 1
        ]

    def exact_point(self, x: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray | None:
        """Return a point of the domain next to x, in fractions, or None if none is found.

        It meets every typed row exactly, and a computed one up to its rounding. `inside` is a point that is strictly
        inside the Lorentz cones.
        """
        size = np.abs(x).max(initial=0)
        starts = [x] if inside is None or not inside.any() else [x, *(x + share * size * inside for share in INWARD)]
        for start in starts:
            u = self._within_rows(start[self._coordinates], size)
            if u is not None and u.any() and self._within_cones(u, size):
                return _times(self._basis, u)
        return None

    def _within_rows(self, u: np.ndarray, size: float) -> np.ndarray | None:
        start = exactly(u)
        reach = binary(NEAR * size)
        box: list[Range] = [(value - reach, value + reach) for value in start]
        slacks = exactly(self._slacks * size)
        ranges: list[Range] = [(-s, s if equal else None) for s, equal in zip(slacks, self._equal, strict=True)]
        with suppress(BudgetExhausted):
            for point in self._candidates(u, ranges, box):
                pairs = zip([*point, *_times(self._rows, point)], [*box, *ranges], strict=True)
                if all(clipped(value, bounds) == value for value, bounds in pairs):
                    return point
        return None

    def _candidates(self, u: np.ndarray, ranges: list[Range], box: list[Range]) -> Iterator[np.ndarray]:
        """Yield u, then u on its tight rows, and then the simplex method's point, for nearly opposite rows."""
        start = exactly(u)
        yield start
        levels = self._floats @ u
        tight = (levels <= TIGHT * np.abs(self._floats).sum(axis=1) * np.abs(u).max()) & (self._slacks == 0)
        if (solved := solve_near(self._rows[tight], [ZERO] * int(tight.sum()), list(start))) is not None:
            yield solved
        rows = [{j: a for j, a in enumerate(row) if a} for row in self._rows]
        tableau = Tableau(rows, ranges, box, Budget(WORK), list(start))
        if tableau.contradiction() is None:
            yield np.array(tableau.point, dtype=object)

    def _within_cones(self, u: np.ndarray, size: float) -> bool:
        for R, slack in self._lorentz:
            head, *tail = _times(R, u)
            head += binary(slack * size)
            if head < 0 or head * head < sum((value * value for value in tail), ZERO):
                return False
        return True


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return exact_product(matrix, vector[:, None])[:, 0]
