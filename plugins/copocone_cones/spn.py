"""The cone P+N."""

import copocone as cc
from copocone_cones.monomials import gram_form, gram_form_monomials, gram_form_size, monomials


class SemidefinitePlusNonnegative(cc.ConeApproximation):
    """P+N: the sums of a positive semidefinite and a nonnegative matrix.

    One block of order n. Its dual is the doubly nonnegative cone. Up to n = 4 it is the copositive cone
    (Diananda, 1962).
    """

    name = "P+N"
    side = "inner"
    has_levels = False
    scale_free = True

    def representation(self, n: int) -> cc.Representation:
        return gram_form(n, 0, [(monomials(n, 0), 1)])

    def block_monomials(self, n: int) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
        return gram_form_monomials(n, [(monomials(n, 0), 1)])

    def size(self, n: int) -> cc.Size:
        return gram_form_size(n, 0, [(1, 1)])


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [SemidefinitePlusNonnegative]
