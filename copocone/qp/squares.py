"""A large sparse convex objective as a sum of squares of short linear forms, and the bound that those give.

With Q = sum w_k a_k a_k', the objective is its tangent at x* plus sum w_k (a_k'x - a_k'x*)^2. The squares are never
negative, and the multipliers of the rows bound the tangent. The gate charges whatever rounding has left over.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from flint import fmpq
from scipy import sparse
from scipy.sparse.linalg import splu

from copocone.engines.splitting.fill import quick_ordering
from copocone.exact.combination import Term
from copocone.exact.rational import binary
from copocone.qp.interior import Minimum
from copocone.runtime import storage
from copocone.standard.quadratic_program import QuadraticProgram

# The squares may have this many products in all, since the gate expands them in fractions.
MOST_PRODUCTS = 1e6
# The diagonal is raised by this share, so that a singular matrix has a factor too.
DIAGONAL_SHIFT = 1e-11


class Squares(NamedTuple):
    """The sum of weights[k] (forms[k] @ x)^2."""

    forms: sparse.csr_array
    weights: np.ndarray


def squares_of(program: QuadraticProgram) -> Squares | None:
    """Return the squares of a sparse objective, or None unless it is convex and they are few."""
    if not sparse.issparse(program.Q):
        return None
    Q = sparse.csr_array(program.sign * program.Q)
    used = np.flatnonzero(storage.used(Q))
    if not len(used) or (Q.diagonal()[used] <= 0).any():
        return None
    excess = 2 * Q.diagonal() - abs(Q).sum(axis=1)
    is_dominant = (excess >= -DIAGONAL_SHIFT * Q.diagonal()).all()
    return _by_dominance(Q, excess) if is_dominant else _by_factoring(Q, used)


def _by_dominance(Q: sparse.csr_array, excess: np.ndarray) -> Squares | None:
    """Return a square (x_i +- x_j)^2 for each product, and one for each diagonal entry that those leave positive."""
    i, j, values = storage.nonzeros(sparse.triu(Q, 1))
    if 4 * len(values) > MOST_PRODUCTS:
        return None
    identity = sparse.eye_array(len(excess), format="csr")
    pairs = identity[i] + sparse.diags_array(np.sign(values)) @ identity[j]
    forms = sparse.vstack([pairs, identity[excess > 0]], format="csr")
    return Squares(forms, np.append(np.abs(values), excess[excess > 0]))


def _by_factoring(Q: sparse.csr_array, used: np.ndarray) -> Squares | None:
    """Return the columns of L and the diagonal of D in Q = LDL'."""
    ordering, products = quick_ordering(Q[used][:, used])
    if products > MOST_PRODUCTS:
        return None
    used = used[ordering]
    shifted = Q[used][:, used] + sparse.diags_array(DIAGONAL_SHIFT * Q.diagonal()[used])
    try:
        factors = splu(sparse.csc_array(shifted), "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    weights = factors.U.diagonal()
    if (factors.perm_r != factors.perm_c).any() or not (weights > 0).all():
        return None
    placing = sparse.eye_array(Q.shape[0], format="csr")[used[np.argsort(factors.perm_c)]]
    return Squares(sparse.csr_array(factors.L.T @ placing), weights)


def tangent_terms(program: QuadraticProgram, squares: Squares, minimum: Minimum) -> list[tuple[Term, fmpq]]:
    """Return the weighted terms that bound the objective by its value at the minimum."""
    forms = squares.forms
    columns = forms.indices.tolist()
    entries = list(map(binary, forms.data.tolist()))
    vectors = (dict(zip(columns[a:b], entries[a:b], strict=True)) for a, b in pairwise(forms.indptr.tolist()))
    points = map(binary, (forms @ minimum.x).tolist())
    terms: list[tuple[Term, fmpq]] = [
        (("square", vector, point), binary(weight))
        for vector, point, weight in zip(vectors, points, squares.weights.tolist(), strict=True)
    ]
    y = minimum.y
    has_side = np.isfinite(np.where(y > 0, program.row_lower, program.row_upper))
    return terms + [(("row", i), binary(y[i])) for i in np.flatnonzero(has_side & (y != 0)).tolist()]
