"""The typical size of each variable, as far as the data tells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.form import StandardForm
from copocone.standard.prior_bounds import diagonal_bounds

ROUNDS = 30
# Variables whose sizes are within this ratio are left as they are.
HARMLESS_RATIO = 16
# The sizes stay within 2^this of each other, so that no product of data overflows.
WIDEST_EXPONENT = 60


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


def balancing_units(form: StandardForm) -> np.ndarray | None:
    """Powers of two d for which X = Diag(d) X' Diag(d) gives X' variables of one size. None if X has them."""
    exponents = np.log2(typical_sizes(form))
    if not np.log2(HARMLESS_RATIO) < np.ptp(exponents) < np.inf:
        return None
    return np.exp2(np.clip(np.round(exponents - np.median(exponents)), -WIDEST_EXPONENT, WIDEST_EXPONENT))


def in_units(form: StandardForm, units: np.ndarray) -> StandardForm:
    factors = np.outer(units, units)
    A = sparse.csr_array(
        (form.A.data * factors.ravel()[form.A.indices], form.A.indices, form.A.indptr), form.A.shape, copy=True
    )
    return StandardForm(form.C * factors, A, form.b, form.signs, form.noise * factors.max(), form.given)
