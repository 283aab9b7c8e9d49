"""The outer polyhedral hierarchy O_r."""

import numpy as np
from scipy import sparse

import copocone as cc
from copocone_cones.monomials import count, exponents, monomials, outer_products


class Grid(cc.ConeApproximation):
    """O_r: the matrices S with z'Sz >= 0 for every integer z >= 0 whose sum is at most r + 2.

    Polyhedral, with the row zz' for each such z whose entries have no common divisor (Yıldırım, 2012).
    """

    name = "O"
    side = "outer"

    def representation(self, n: int) -> cc.Representation:
        Z = sparse.vstack([exponents(n, monomials(n, d)) for d in range(1, self.r + 3)], format="csr")
        return cc.Representation(outer_products(Z[_divisors(Z) == 1]))

    def size(self, n: int) -> cc.Size:
        rows: dict[int, int] = {}
        nonzeros: dict[int, int] = {}
        for d in range(1, self.r + 3):
            # A point of sum d is a multiple of exactly one point without a common divisor.
            smaller = [k for k in range(1, d) if d % k == 0]
            entries = n * count(n, d - 1) + n * (n - 1) * count(n, d - 2)
            rows[d] = count(n, d) - sum(rows[k] for k in smaller)
            nonzeros[d] = entries - sum(nonzeros[k] for k in smaller)
        return cc.Size(sum(rows.values()), sum(nonzeros.values()))

    def initial_rows(self, n: int) -> sparse.csr_array:
        return outer_products(exponents(n, monomials(n, 1)))

    def separate(self, S: np.ndarray, search: cc.Search) -> sparse.csr_array:
        from copocone_cones.scan import most_negative

        points, values = [], []
        # Every smaller grid is part of one of these.
        for d in range((self.r + 2) // 2 + 1, self.r + 3):
            factors, found = most_negative(S, d, search, less_diagonal=False)
            points.append(exponents(len(S), factors))
            values.append(found / d**2)
        best = np.argsort(np.concatenate(values), kind="stable")[: search.limit]
        Z = sparse.vstack(points, format="csr")[best]
        Z.data /= np.repeat(_divisors(Z), np.diff(Z.indptr))
        return outer_products(Z)


def _divisors(Z: sparse.csr_array) -> np.ndarray:
    return np.gcd.reduceat(Z.data.astype(np.int64), Z.indptr[:-1])


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [Grid]
