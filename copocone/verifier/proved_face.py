"""The face of the completely positive cone on which a certificate shows every feasible X to lie.

This is facial reduction (Borwein and Wolkowicz, 1981) in fractions. If -sum y_i A_i is a sum of squares plus a
nonnegative matrix, and b'y >= 0, then its inner product with a feasible X is both at least 0 and at most 0. So X
annihilates the vector of each square, and is 0 wherever the nonnegative matrix is positive.
"""

from __future__ import annotations

import numpy as np
from flint import fmpq

from copocone.verifier.fields import Field, require
from copocone.verifier.matrices import add_triangle, filled, product, weighted_vectors


class ProvedFace:
    """Every feasible X is 0 where `zeros` is True, and has `normals` @ X = 0."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.zeros = np.zeros((n, n), dtype=bool)
        self.normals = np.zeros((0, n), dtype=object)

    def vanishing(self, data: Field) -> np.ndarray:
        """The matrix that a proof states, once it is checked to be orthogonal to every X on the face."""
        V = filled(self.n, 0)
        if not data:
            return V
        if data.only("entries", "mixed")["entries"]:
            entries = data["entries"].triangle(self.n)
            require(all(self.zeros[place] for place in entries), f"{data.place} has an entry where X need not be 0")
            add_triangle(V, entries)
        if data["mixed"]:
            half = product(self.normals.T, data["mixed"].rows(self.n, len(self.normals)))
            V += half + half.T
        return V

    def reduce(self, W: np.ndarray, step: Field) -> None:
        """Take one step, for a W that is known to have <W, X> <= 0 at every feasible X."""
        rest = W + self.vanishing(step["vanishing"])
        normals = self.normals
        if step["squares"]:
            weights, vectors = weighted_vectors(step["squares"], self.n)
            rest -= product(vectors.T * weights, vectors)
            normals = np.vstack([normals, vectors[weights > fmpq(0)]])
        require((rest[~self.zeros] >= 0).all(), f"{step.place} leaves a negative entry")
        zeros = self.zeros | (rest > 0)
        # A PSD matrix with a 0 on its diagonal is 0 in that row and column.
        empty = zeros.diagonal()
        self.zeros = zeros | empty | empty[:, None]
        self.normals = normals
