"""A program over the ordinary cones: min c'x subject to Ax + b in K. Its dual is max -b'y with A'y = c, y in K*."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.contract.blocks import triangle

ZERO, LINEAR, LORENTZ, SEMIDEFINITE = range(4)
#: A kind of cone and its number of rows. A semidefinite block is packed as `contract.blocks.Triangle` says.
Segment = tuple[int, int]


def row_kinds(segments: Sequence[Segment]) -> np.ndarray:
    """Return the kind of cone that each row belongs to."""
    kinds, lengths = np.array(segments, dtype=int).reshape(-1, 2).T
    return np.repeat(kinds, lengths)


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """`terms` and `constants` are the sizes of what was added up in A and b, which bound their rounding."""

    c: np.ndarray
    A: sparse.csr_array
    b: np.ndarray
    segments: Sequence[Segment]
    terms: sparse.csr_array
    constants: np.ndarray

    @staticmethod
    def of(c: np.ndarray, A: sparse.csr_array, b: np.ndarray, segments: Sequence[Segment]) -> ConeProgram:
        return ConeProgram(c, A, b, [segment for segment in segments if segment[1]], abs(A), np.abs(b))

    @cached_property
    def kinds(self) -> np.ndarray:
        """The kind of each row."""
        return row_kinds(self.segments)

    @cached_property
    def _blocks(self) -> dict[Segment, np.ndarray]:
        starts: dict[Segment, list[int]] = {}
        for segment, start in zip(self.segments, np.cumsum([0, *(n for _, n in self.segments)]), strict=False):
            if segment[0] > LINEAR:
                starts.setdefault(segment, []).append(start)
        return {segment: np.add.outer(first, np.arange(segment[1])) for segment, first in starts.items()}

    def blocks(self, kind: int) -> Iterator[np.ndarray]:
        """The rows of the cones of one kind: an array for each size, with a line for each cone."""
        return (rows for segment, rows in self._blocks.items() if segment[0] == kind)

    @property
    def polyhedral(self) -> bool:
        return not self._blocks

    @cached_property
    def centre(self) -> np.ndarray:
        """A point at depth 1 inside K and K*, and 0 in the rows of equations."""
        centre = 1.0 * (self.kinds == LINEAR)
        for rows in self.blocks(LORENTZ):
            centre[rows[:, 0]] = 1
        for rows in self.blocks(SEMIDEFINITE):
            order = order_of(rows.shape[1])
            centre[rows] = triangle(order).pack(np.eye(order))
        return centre

    @cached_property
    def used(self) -> np.ndarray:
        """The rows that some variable moves."""
        return abs(self.A).sum(axis=1) > 0

    def without_cost(self) -> ConeProgram:
        return replace(self, c=0 * self.c)


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver proposes. For 'infeasible' y is a ray of the dual, and for 'unbounded' x is a ray.

    `gap` is how far the solver was allowed to leave c'x from the optimum, where it has no y to show for it.
    """

    status: str
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    iterations: int = 0
    gap: float = 0.0
    solver: str = ""


def order_of(packed: int) -> int:
    return math.isqrt(2 * packed)
