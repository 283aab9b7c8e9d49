"""The adaptive outer cone."""

import numpy as np
from scipy import sparse

import copocone as cc
from copocone_cones.grid import Grid
from copocone_cones.monomials import outer_products

# Of each kind of starting point, this many.
STARTS = 24
# A point is rounded to this many bits, so that its outer product is exact in a float. At a local minimum the
# value moves only by the square of that.
BITS = 26
# Rows are dense in their support, so one search returns at most this many entries in all.
MOST_ENTRIES = 4_000_000


class Adaptive(cc.ConeApproximation):
    """The matrices S with d'Sd >= 0 for a set of points d >= 0 that grows where the program needs it.

    It starts from the points of O_0, and adds the local minima of d'Sd over the simplex that are negative.
    """

    name = "adaptive"
    side = "outer"
    has_levels = False
    adaptive = scale_free = True

    def representation(self, n: int) -> cc.Representation:
        return Grid().representation(n)

    def size(self, n: int) -> cc.Size:
        return Grid().size(n)

    def initial_rows(self, n: int) -> sparse.csr_array:
        return Grid().initial_rows(n)

    def separate(self, S: np.ndarray, search: cc.Search) -> sparse.csr_array:
        grid = _best_edges(S)
        minima = cc.local.local_minima(S, np.vstack([grid, *_starts(len(S), search)]))[0]
        points = _rounded(np.vstack([minima, grid]))
        values = np.einsum("ki,ki->k", points @ S, points) / points.sum(axis=1) ** 2
        best = np.argsort(values, kind="stable")[: min(search.limit, (values < 0).sum())]
        entries = np.cumsum(np.count_nonzero(points[best], axis=1) ** 2)
        return outer_products(sparse.csr_array(points[best[: 1 + (entries[1:] <= MOST_ENTRIES).sum()]]))


def _best_edges(S: np.ndarray) -> np.ndarray:
    """The best points of O_0: for each of the most promising variables, its best partner, or itself."""
    values = S.diagonal()[:, None] + S.diagonal() + 2 * S
    chosen = np.argsort(values.min(axis=1), kind="stable")[: 2 * STARTS]
    points = np.zeros((len(chosen), len(S)))
    points[np.arange(len(chosen)), chosen] = points[np.arange(len(chosen)), values[chosen].argmin(axis=1)] = 1
    return points


def _starts(n: int, search: cc.Search) -> list[np.ndarray]:
    rng = search.rng
    spread = rng.exponential(size=(STARTS, n)) ** rng.uniform(0.3, 4, size=(STARTS, 1))
    few = np.zeros((STARTS, n))
    few[np.arange(STARTS)[:, None], rng.integers(n, size=(STARTS, 3))] = rng.uniform(0.1, 1, size=(STARTS, 3))
    if search.starts is None or not len(search.starts):
        return [spread, few]
    given = search.starts[rng.permutation(len(search.starts))[: 4 * STARTS]]
    # Noise takes a start off any saddle between minima of equal value.
    return [spread, few, given * rng.uniform(0.9, 1.1, size=given.shape)]


def _rounded(points: np.ndarray) -> np.ndarray:
    """Points whose products are exact. One that is nearly a small integer vector becomes that vector, since
    constraints with no interior are met only by exact points."""
    result = np.round(points / points.max(axis=1, keepdims=True) * 2**BITS) / 2**BITS
    units = result / np.where(result > 1e-3, result, 1).min(axis=1, keepdims=True)
    whole = np.abs(units - units.round()).max(axis=1) < 1e-5
    result[whole] = units[whole].round()
    return result


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [Adaptive]
