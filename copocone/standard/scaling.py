"""Scaling of the objective, the rows, the variables and X, before any engine runs.

Every factor is a power of two, so that scaling is exact. Other forms choose their factors by their own structure, and
round them with `power_of_two`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from copocone.runtime.sparse_rows import largest_in_rows, reduce_rows, scale_rows
from copocone.standard.form import StandardForm, violation
from copocone.standard.prior_bounds import diagonal_bounds

# The product of two factors must not overflow.
LARGEST_EXPONENT = 500
# The sizes of the variables are sought in this many rounds.
ROUNDS = 30
# Variables whose sizes are within this ratio are left as they are.
HARMLESS_RATIO = 16
# The sizes stay within 2^this of each other, so that no product of data overflows.
WIDEST_EXPONENT = 60


@dataclass(frozen=True, eq=False)
class Scaling:
    """X becomes mass * D^-1 X D^-1 for D = Diag(units). Then C is multiplied by `objective`, and A_i by `rows[i]`."""

    objective: float
    rows: np.ndarray
    mass: float
    units: np.ndarray

    @staticmethod
    def of(form: StandardForm, *, balance: bool = False) -> Scaling:
        """Only with `balance` do the variables get units of their own, which changes most cones."""
        units = _balancing_units(form) if balance else np.ones(form.n)
        form = in_units(form, units)
        rows = _reciprocal(largest_in_rows(form.A))
        b = np.abs(rows * form.b) * (np.diff(form.A.indptr) > 0)
        # A loose inequality says nothing of the size of X; a constraint that X = 0 breaks does.
        binding = b[violation(np.zeros(form.m), form.b, form.signs) > 0]
        size = binding.max() if binding.size else min(b[b > 0], default=1.0)
        mass = float(_reciprocal(np.sqrt(1 / _reciprocal(size))) ** 2)
        return Scaling(float(_reciprocal(np.abs(form.C).max())), rows, mass, units)

    def apply(self, form: StandardForm) -> StandardForm:
        form = in_units(form, self.units)
        A, b = scale_rows(self.rows, form.A), form.b * self.rows * self.mass
        return StandardForm(form.C * self.objective, A, b, form.signs, form.noise * self.objective, form.given)

    def original(self, X: np.ndarray) -> np.ndarray:
        """A matrix X of the scaled form as one of the form itself."""
        return X * (self.units / self.mass) * self.units[:, None]

    @property
    def unit(self) -> float:
        """What one unit of the scaled objective is worth."""
        return 1 / (self.objective * self.mass)


def power_of_two(exponents: np.ndarray, widest: int) -> np.ndarray:
    """2 to the nearest integers, which are kept within `widest` of 0."""
    return np.exp2(np.clip(np.round(exponents), -widest, widest))


def _reciprocal(size: np.ndarray | float) -> np.ndarray:
    """The power of two that brings each size into [1, 2), within a range that cannot overflow."""
    return power_of_two(np.where(size > 0, 1 - np.frexp(size)[1], 0), LARGEST_EXPONENT)


def typical_sizes(form: StandardForm) -> np.ndarray:
    """A variable with a ceiling has that size. Any other grows until it matters in some constraint."""
    sizes = np.sqrt(diagonal_bounds(form))
    known = (sizes > 0) & (sizes < np.inf)
    sizes = np.where(known, sizes, sizes[known].min() if known.any() else 1.0)
    if known.all():
        return sizes
    held = np.bincount(form.A.indices // form.n, minlength=form.n) > 0
    objective = sparse.csr_array(np.abs(form.C).reshape(1, -1))
    for rows, b, free in ((form.magnitudes, np.abs(form.b), held & ~known), (objective, np.zeros(1), ~held)):
        i, j = np.divmod(rows.indices, form.n)
        for _ in range(ROUNDS if free.any() else 0):
            terms = rows.data * sizes[i] * sizes[j]
            largest, weight = np.maximum(reduce_rows(np.maximum, terms, rows), b), np.zeros(form.n)
            np.maximum.at(weight, i, terms / np.repeat(largest, np.diff(rows.indptr)))
            growing = free & (weight > 0) & (weight < 0.5)
            if not growing.any():
                break
            sizes[growing] /= np.sqrt(weight[growing])
    return sizes


def _balancing_units(form: StandardForm) -> np.ndarray:
    """The units that bring the variables to one size. They are all 1 if the sizes are near enough already."""
    exponents = np.log2(typical_sizes(form))
    if not np.log2(HARMLESS_RATIO) < np.ptp(exponents) < np.inf:
        return np.ones(form.n)
    return power_of_two(exponents - np.median(exponents), WIDEST_EXPONENT)


def in_units(form: StandardForm, units: np.ndarray) -> StandardForm:
    """The form in X', where X = Diag(units) X' Diag(units)."""
    if (units == 1).all():
        return form
    factors = np.outer(units, units)
    A = sparse.csr_array(
        (form.A.data * factors.ravel()[form.A.indices], form.A.indices, form.A.indptr), form.A.shape, copy=True
    )
    return StandardForm(form.C * factors, A, form.b, form.signs, form.noise * factors.max(), form.given)
