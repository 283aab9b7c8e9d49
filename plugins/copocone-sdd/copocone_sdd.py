"""Two inner cones that need no large semidefinite block (Ahmadi and Majumdar, 2019)."""

import numpy as np
from scipy import sparse

import copocone as cc


def entry_rows(n: int) -> sparse.csr_array:
    """One row for each entry of S on or above the diagonal: S_ii, or S_ij + S_ji."""
    i, j = np.triu_indices(n)
    row = np.zeros((n, n), dtype=int)
    row[i, j] = row[j, i] = np.arange(len(i))
    return sparse.csr_array((np.ones(n * n), (row.ravel(), np.arange(n * n))))


def pair_entries(n: int) -> np.ndarray:
    """For each pair i < j, where S_ii, S_ij, S_ji and S_jj are in S.ravel()."""
    i, j = np.triu_indices(n, 1)
    return np.column_stack([i * n + i, i * n + j, j * n + i, j * n + j]).ravel()


class ScaledDiagonallyDominant(cc.ConeApproximation):
    """SDD: a nonnegative matrix plus a sum of PSD matrices that each live on one 2 x 2 principal block."""

    name = "SDD"
    side = "inner"
    has_levels = False

    def representation(self, n: int) -> cc.Representation:
        rows = entry_rows(n)
        return cc.Representation(rows, gram=rows[:, pair_entries(n)], block_sizes=(2,) * (n * (n - 1) // 2))

    def size(self, n: int) -> cc.Size:
        pairs = n * (n - 1) // 2
        return cc.Size(rows=n + pairs, nonzeros=n * n + 4 * pairs, blocks={2: pairs} if pairs else {})


class DiagonallyDominant(cc.ConeApproximation):
    """DD: a nonnegative matrix plus a nonnegative combination of the matrices (e_i - e_j)(e_i - e_j)'."""

    name = "DD"
    side = "inner"
    has_levels = False

    def representation(self, n: int) -> cc.Representation:
        rows, pairs = entry_rows(n), n * (n - 1) // 2
        # A block of order 1 is a nonnegative number: here the weight of one pair's matrix.
        signs, pair = np.tile([1, -1, -1, 1], pairs), np.repeat(np.arange(pairs), 4)
        matrices = sparse.csr_array((signs, (pair_entries(n), pair)), shape=(n * n, pairs))
        return cc.Representation(rows, gram=rows @ matrices, block_sizes=(1,) * pairs)

    def size(self, n: int) -> cc.Size:
        pairs = n * (n - 1) // 2
        return cc.Size(rows=n + pairs, nonzeros=n * n + 3 * pairs, blocks={1: pairs} if pairs else {})


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [DiagonallyDominant, ScaledDiagonallyDominant]
