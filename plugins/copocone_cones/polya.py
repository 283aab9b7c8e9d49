"""The inner polyhedral hierarchy I_r."""

import numpy as np
from scipy import sparse

import copocone as cc
from copocone_cones.monomials import count, exponents, monomials, outer_products


class Polya(cc.ConeApproximation):
    """I_r: the matrices S for which (sum x)^r x'Sx has no negative coefficient.

    Polyhedral, with the row zz' - Diag(z) for each monomial z of degree r + 2
    (de Klerk and Pasechnik, 2002).
    """

    name = "I"
    side = "inner"

    def representation(self, n: int) -> cc.Representation:
        return cc.Representation(_rows(n, monomials(n, self.r + 2)))

    def block_monomials(self, n: int) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
        return []

    def size(self, n: int) -> cc.Size:
        return cc.Size(rows=count(n, self.r + 2), nonzeros=n * n * count(n, self.r))

    def initial_rows(self, n: int) -> sparse.csr_array:
        return _rows(n, np.repeat(monomials(n, 1), self.r + 2, axis=1))

    def separate(self, S: np.ndarray, search: cc.Search) -> sparse.csr_array:
        from copocone_cones.scan import most_negative

        return _rows(len(S), most_negative(S, self.r + 2, search, less_diagonal=True)[0])


def _rows(n: int, factors: np.ndarray) -> sparse.csr_array:
    return outer_products(exponents(n, factors), less_diagonal=True)


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [Polya]
