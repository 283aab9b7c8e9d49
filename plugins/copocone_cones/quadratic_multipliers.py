"""The inner semidefinite hierarchy Q_r."""

import copocone as cc
from copocone_cones.monomials import count, gram_form, gram_form_monomials, gram_form_size, monomials


class QuadraticMultipliers(cc.ConeApproximation):
    """Q_r: the S for which (sum x)^r x'Sx - sum of x^b x'P_b x has no negative coefficient, each P_b PSD.

    One block of order n for each monomial x^b of degree r (Peña, Vera and Zuluaga, 2007).
    """

    name = "Q"
    side = "inner"

    def representation(self, n: int) -> cc.Representation:
        return gram_form(n, self.r, [(monomials(n, self.r), 1)])

    def block_monomials(self, n: int) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
        return gram_form_monomials(n, [(monomials(n, self.r), 1)])

    def size(self, n: int) -> cc.Size:
        return gram_form_size(n, self.r, [(count(n, self.r), 1)])


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [QuadraticMultipliers]
