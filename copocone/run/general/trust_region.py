"""A box around the inner side's solution, for the rounds in which an adaptive cone has too few rows for an optimum.

A ray says only where the cone is wrong at infinity. The optimum within a box says where it is wrong near the solution
(the boxstep method of Marsten, Hogan and Blankenship, 1975). It is used to find rows, and never as a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.run.general.side import Side, matrix_of
from copocone.standard.general.cone_program import LINEAR, ConeProgram

# The radius is a share of each entry of the centre, or of 1 in scaled units if that is more.
FIRST_RADIUS = 0.5
# It grows by the first factor in each round, and by the second if the box holds nothing more to cut off.
GROWTH = 1.3
LEAP = 8.0
LARGEST_RADIUS = 1e6


@dataclass(eq=False)
class TrustRegion:
    """The centre is the form's `variables` for a copositive constraint, and its rows' `multipliers` for any other."""

    variables: np.ndarray
    multipliers: np.ndarray
    radius: float = FIRST_RADIUS

    def widen(self, *, is_exhausted: bool) -> None:
        self.radius = min(self.radius * (LEAP if is_exhausted else GROWTH), LARGEST_RADIUS)

    def restricted(self, program: ConeProgram, side: Side) -> ConeProgram:
        """Return the program with the box. Its own rows and variables come first."""
        if any(side.form.constraints[k].copositive for k in side.cut_pools):
            program = self._with_bounds(program)
        return self._with_penalties(program, side)

    def _half_widths(self, centre: np.ndarray) -> np.ndarray:
        return self.radius * np.maximum(np.abs(centre), 1)

    def _with_bounds(self, program: ConeProgram) -> ConeProgram:
        is_used = (abs(program.A).sum(axis=0) > 0) | (program.c != 0)
        columns = np.flatnonzero(is_used[: len(self.variables)])
        centre = self.variables[columns]
        picking = sparse.eye_array(len(program.c), format="csr")[columns]
        A = sparse.vstack([program.A, picking, -picking], format="csr")
        b = np.concatenate([program.b, self._half_widths(centre) - centre, self._half_widths(centre) + centre])
        return ConeProgram.of(program.c, A, b, [*program.segments, (LINEAR, 2 * len(columns))])

    def _with_penalties(self, program: ConeProgram, side: Side) -> ConeProgram:
        """Return the program in which X may miss its rows' sum at a price, which bounds the multipliers of that."""
        rows: list[int] = []
        centres: list[float] = []
        for k in side.cut_pools:
            constraint = side.form.constraints[k]
            if not constraint.copositive:
                S = matrix_of(constraint, self.multipliers)
                upper = triangle(constraint.n).upper
                rows.extend(side.assembly.places[k][0] + np.arange(len(upper)))
                centres.extend((2 * S - np.diag(S.diagonal())).ravel()[upper])
        if not rows:
            return program
        centre = np.array(centres)
        picking = sparse.eye_array(len(program.b), format="csc")[:, rows]
        blocks = [[program.A, sparse.hstack([picking, -picking])], [None, sparse.eye_array(2 * len(rows))]]
        c = np.concatenate([program.c, self._half_widths(centre) + centre, self._half_widths(centre) - centre])
        b = np.pad(program.b, (0, 2 * len(rows)))
        segments = [*program.segments, (LINEAR, 2 * len(rows))]
        return ConeProgram.of(c, sparse.block_array(blocks, format="csr"), b, segments)
