"""An ordering for a sparse factorisation, whose work is counted beforehand, since it cannot be stopped."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from copocone.runtime.compiled import compiled

# The count ends at this many entries of the factor, which takes a tenth of a second.
MOST_ENTRIES = 30_000_000


def quick_ordering(system: sparse.csr_array) -> tuple[np.ndarray, float]:
    """Return the better of two orderings of a symmetric matrix, and the products in its factorisation.

    One suits a few dense rows, and the other a band.
    """
    orderings = np.argsort(np.diff(system.indptr), kind="stable"), reverse_cuthill_mckee(system, symmetric_mode=True)
    permuted = (system[ordering][:, ordering] for ordering in orderings)
    works = [_work(M.indptr.astype(np.int64), M.indices.astype(np.int64)) for M in permuted]
    return orderings[int(np.argmin(works))], min(works)


@compiled
def _work(starts: np.ndarray, columns: np.ndarray) -> float:
    """Return the sum of the squared column counts. Each row of the factor is a subtree of the elimination tree."""
    order = len(starts) - 1
    parents = np.full(order, -1)
    visited = np.full(order, -1)
    counts = np.zeros(order)
    entries = 0
    for row in range(order):
        for place in range(starts[row], starts[row + 1]):
            node = columns[place]
            while node < row and visited[node] != row:
                visited[node] = row
                counts[node] += 1
                entries += 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
        if entries > MOST_ENTRIES:
            return np.inf
    return float((counts**2).sum())
