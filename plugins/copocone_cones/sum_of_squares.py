"""The inner semidefinite hierarchy K_r."""

import math
from itertools import combinations

import numpy as np

import copocone as cc
from copocone_cones.monomials import gram_form, gram_form_monomials, gram_form_size


class SumOfSquares(cc.ConeApproximation):
    """K_r: the matrices S for which (sum x_i^2)^r * sum S_ij x_i^2 x_j^2 is a sum of squares.

    The form is even in each variable, so the Gram matrix splits into one block for each set of variables
    that have an odd exponent. A set of r + 2 variables only says that a coefficient is nonnegative, which
    the rows allow already (Parrilo, 2000).
    """

    name = "K"
    side = "inner"

    def representation(self, n: int) -> cc.Representation:
        return gram_form(n, self.r, self._families(n))

    def block_monomials(self, n: int) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
        return gram_form_monomials(n, self._families(n))

    def size(self, n: int) -> cc.Size:
        return gram_form_size(n, self.r, [(math.comb(n, odd), degree) for odd, degree in self._patterns(n)])

    def _families(self, n: int) -> list[tuple[np.ndarray, int]]:
        patterns = self._patterns(n)
        return [(np.array(list(combinations(range(n), odd)), dtype=np.int32), degree) for odd, degree in patterns]

    def _patterns(self, n: int) -> list[tuple[int, int]]:
        """Each number of odd exponents, with the degree that is left for the squares of the variables."""
        return [(odd, (self.r + 2 - odd) // 2) for odd in range(self.r % 2, min(self.r, n) + 1, 2)]


@cc.hookimpl
def copocone_cones() -> list[type[cc.ConeApproximation]]:
    return [SumOfSquares]
