"""The one linear system of the splitting on a cone program: (A'A + ridge I) x = r, which no penalty changes.

Most variables of a relaxation are entries of a matrix such as N in P+N, and each meets only one or two rows. They are
eliminated a whole independent set at a time, which is multiple minimum-degree elimination by sparse products. What
remains is usually of the size of the user's own variables, and is inverted dense. A long row of A would fill A'A, so
it keeps a row of its own, in a quasi-definite system, which can be factored in any order (Vanderbei, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from copocone import limits
from copocone.engines import time_estimates
from copocone.engines.splitting.fill import quick_ordering
from copocone.errors import SolverError
from copocone.runtime.clock import Clock
from copocone.runtime.compiled import compiled

# A row with more entries than this stays out of A'A.
LONGEST_ROW = 30
# A round eliminates nodes up to this multiple of the least degree, and always those up to this degree.
DEGREE_MULTIPLE = 2
LOW_DEGREE = 12
# The rounds end once the system is this small, or a round would remove less than this share of it.
SMALL_ORDER = 100
LEAST_SHARE = 0.03
# What remains is inverted dense up to this order, or from this density on.
DENSE_ORDER = 500
DENSE_SHARE = 0.05
# Past this sum of squared degrees, an ordering by minimum degree may take seconds, so a quicker one is used. If that
# leaves much fill, a system up to this order is inverted dense too.
MOST_ORDERING_WORK = 1e8
LARGEST_INVERSE = 6000
# An inverse needs this many bytes for each entry while it is computed.
INVERSE_BYTES = 32


class NormalEquations:
    """Solves (A'A + ridge I) x = r."""

    def __init__(self, A: sparse.csr_array, ridge: float, clock: Clock) -> None:
        self._width = A.shape[1]
        system = _quasi_definite(A, ridge)
        self._order = system.shape[0]
        nodes = np.arange(self._order)
        pivots = [np.zeros(0, dtype=int)]
        inverses = [np.zeros(0)]
        factors = [sparse.csr_array((0, self._order))]
        while len(nodes) > SMALL_ORDER:
            clock.check()
            chosen = _low_degree_set(system)
            if chosen.mean() < LEAST_SHARE:
                break
            inverse = 1 / system.diagonal()[chosen]
            coupling = system[chosen][:, ~chosen]
            factor = sparse.csr_array(sparse.diags_array(inverse) @ coupling)
            system = sparse.csr_array(system[~chosen][:, ~chosen] - coupling.T @ factor)
            pivots.append(nodes[chosen])
            inverses.append(inverse)
            nodes = nodes[~chosen]
            shape = (len(inverse), self._order)
            factors.append(sparse.csr_array((factor.data, nodes[factor.indices], factor.indptr), shape))
        stacked = sparse.vstack(factors, format="csr")
        self._factor = stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data
        self._pivots = np.concatenate(pivots)
        self._inverses = np.concatenate(inverses)
        self._rest = nodes
        self._solve_rest = _factored(system, clock)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = np.zeros(self._order)
        x[: self._width] = right
        _forward(self._pivots, *self._factor, x)
        x[self._rest] = self._solve_rest(x[self._rest])
        _backward(self._pivots, *self._factor, self._inverses, x)
        return x[: self._width]


def _quasi_definite(A: sparse.csr_array, ridge: float) -> sparse.csr_array:
    """Return [[S'S + ridge I, L'], [L, -I]], where S has the short rows of A and L the long ones."""
    is_long = np.diff(A.indptr) > LONGEST_ROW
    short = A[~is_long]
    normal = sparse.csr_array(short.T @ short + ridge * sparse.eye_array(A.shape[1]))
    if not is_long.any():
        return normal
    long = A[is_long]
    return sparse.block_array([[normal, long.T], [long, -sparse.eye_array(long.shape[0])]], format="csr")


def _low_degree_set(system: sparse.csr_array) -> np.ndarray:
    """Return a mask of nodes of low degree, no two of which are adjacent."""
    degrees = np.diff(system.indptr)
    highest = max(DEGREE_MULTIPLE * degrees.min(), LOW_DEGREE)
    candidates = np.argsort(degrees, kind="stable")[: np.count_nonzero(degrees <= highest)]
    return _independent_set(candidates, system.indptr.astype(np.int64), system.indices.astype(np.int64))


def _factored(system: sparse.csr_array, clock: Clock) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that solves the system."""
    order = system.shape[0]
    try:
        if order <= DENSE_ORDER or system.nnz >= DENSE_SHARE * order**2:
            return _inverted(system, clock)
        if (np.diff(system.indptr) ** 2.0).sum() > MOST_ORDERING_WORK:
            ordering, work = quick_ordering(system)
            if order <= LARGEST_INVERSE and _inverse_seconds(order) < time_estimates.SPARSE_FACTORING * work:
                return _inverted(system, clock)
            if work < math.inf:
                time_estimates.require_time(clock, time_estimates.SPARSE_FACTORING * work)
                return _in_order(system, ordering)
        return splu(sparse.csc_array(system), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise SolverError(f"the splitting could not factor its linear system: {error}") from None


def _inverse_seconds(order: int) -> float:
    return 4 * time_estimates.MULTIPLYING * order**3


def _inverted(system: sparse.csr_array, clock: Clock) -> Callable[[np.ndarray], np.ndarray]:
    order = system.shape[0]
    limits.MEMORY.check(INVERSE_BYTES * order**2, "in the splitting, the program needs about")
    time_estimates.require_time(clock, _inverse_seconds(order))
    return np.linalg.inv(system.toarray()).dot


def _in_order(system: sparse.csr_array, ordering: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    permuted = sparse.csc_array(system[ordering][:, ordering])
    factors = splu(permuted, "NATURAL", 0.0, options={"SymmetricMode": True})
    places = np.argsort(ordering)
    return lambda right: factors.solve(right[ordering])[places]


@compiled
def _independent_set(candidates: np.ndarray, starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    chosen = np.zeros(len(starts) - 1, dtype=np.bool_)
    blocked = np.zeros(len(starts) - 1, dtype=np.bool_)
    for node in candidates:
        if not blocked[node]:
            chosen[node] = True
            for place in range(starts[node], starts[node + 1]):
                blocked[neighbours[place]] = True
    return chosen


@compiled
def _forward(pivots: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    for k in range(len(pivots)):
        entry = x[pivots[k]]
        for place in range(starts[k], starts[k + 1]):
            x[columns[place]] -= values[place] * entry


@compiled
def _backward(
    pivots: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, inverses: np.ndarray, x: np.ndarray
) -> None:
    for k in range(len(pivots) - 1, -1, -1):
        entry = x[pivots[k]] * inverses[k]
        for place in range(starts[k], starts[k + 1]):
            entry -= values[place] * x[columns[place]]
        x[pivots[k]] = entry
