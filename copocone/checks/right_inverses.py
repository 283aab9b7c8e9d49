"""Approximate right inverses of large matrices, for enclosures. Each enclosure bounds their error, so any is sound."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

# From this many rows on, the normal equations save much time. They keep half the digits up to this condition number.
MANY_ROWS = 200
LARGEST_CONDITION = 1e8
# A sparse inverse is solved for this many columns at a time, and is given up past this many nonzeros.
BATCH = 256
MOST_NONZEROS = 2e6
# Beside the largest entry of its column, a smaller one is what rounding has left of 0.
ROUNDING = 1e-15


def least_right_inverse(T: np.ndarray, cutoff: float) -> np.ndarray:
    """Return the pseudoinverse, which ignores singular values below this share of the largest."""
    if MANY_ROWS <= len(T) <= T.shape[1]:
        gram = T @ T.T
        factor, has_failed = linalg.lapack.dpotrf(gram)
        if not has_failed and linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] > 1 / LARGEST_CONDITION:
            return linalg.cho_solve((factor, False), T, check_finite=False).T
    return np.linalg.pinv(T, rcond=cutoff)


def sparse_right_inverse(T: sparse.sparray, weights: np.ndarray) -> sparse.csr_array:
    """Return the inverse of a basis whose columns have large weights, or 0 if no sparse one is found."""
    count = T.shape[0]
    nothing = sparse.csr_array(T.shape[::-1])
    costs = sparse.csr_array(abs(T) * weights)
    costs.eliminate_zeros()
    if not costs.nnz or count > T.shape[1]:
        return nothing
    # Whole numbers, since the matching may cycle on rounded sums.
    costs.data = 1 + np.round(np.log2(costs.data.max()) - np.log2(costs.data))
    try:
        columns = min_weight_full_bipartite_matching(costs)[1]
        factors = splu(sparse.csc_array(T)[:, columns])
    except (ValueError, RuntimeError):
        return nothing
    parts = []
    for start in range(0, count, BATCH):
        part = factors.solve(np.eye(count, min(BATCH, count - start), -start, order="F"))
        sizes = np.abs(part)
        parts.append(sparse.csc_array(part * (sizes > ROUNDING * sizes.max(axis=0))))
        if sum(part.nnz for part in parts) > MOST_NONZEROS or not np.isfinite(sizes.sum()):
            return nothing
    placing = sparse.eye_array(T.shape[1], format="csc")[:, columns]
    return sparse.csr_array(placing @ sparse.hstack(parts))
