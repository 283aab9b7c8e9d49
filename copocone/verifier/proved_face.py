"""The face of the completely positive cone on which a certificate shows every feasible X to lie.

This is facial reduction (Borwein and Wolkowicz, 1981) in fractions. If -sum y_i A_i is a sum of squares plus a
nonnegative matrix, and b'y >= 0, then its inner product with a feasible X is both at least 0 and at most 0. So X
annihilates the vector of each square, and is 0 wherever the nonnegative matrix is positive.
"""

from __future__ import annotations

import numpy as np
from flint import fmpq

from copocone.exact.faces import ExactFace, product
from copocone.verifier.fields import Field, require
from copocone.verifier.matrices import add_triangle, filled, weighted_vectors


def vanishing(face: ExactFace, data: Field) -> np.ndarray:
    """The matrix that a proof states, once it is checked to be orthogonal to every X on the face."""
    n = len(face.zeros)
    V = filled(n, 0)
    if not data:
        return V
    if data.only("entries", "mixed")["entries"]:
        entries = data["entries"].triangle(n)
        require(all(face.zeros[place] for place in entries), f"{data.place} has an entry where X need not be 0")
        add_triangle(V, entries)
    if data["mixed"]:
        V += face.mixed(data["mixed"].rows(n, len(face.normals)))
    return V


def reduced(face: ExactFace, W: np.ndarray, step: Field) -> ExactFace:
    """The face after one step, for a W that is known to have <W, X> <= 0 at every feasible X."""
    rest = W + vanishing(face, step["vanishing"])
    normals = face.normals[:0]
    if step["squares"]:
        weights, vectors = weighted_vectors(step["squares"], len(W))
        rest -= product(vectors.T * weights, vectors)
        normals = vectors[weights > fmpq(0)]
    require((rest[~face.zeros] >= 0).all(), f"{step.place} leaves a negative entry")
    return face.narrowed(rest > 0, normals)
