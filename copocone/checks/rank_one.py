"""The gate for a point X = weight * vv' of a standard form, where v is given in fractions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from copocone.checks.evidence import Checked, outward
from copocone.checks.safety import Safe
from copocone.exact.rational import approximately, exactly, intended
from copocone.standard.form import EPS, StandardForm, violation

# A point meets computed constraints if it misses them by at most the first share of their terms. Its value then moves
# by the second share of its own terms.
ROUNDED_MISS = 1e-13
ROUNDED_VALUE = 1e-9
# Sums of integers are exact in floats up to this size.
EXACT_SUMS = 2.0**50


def checked_rank_one(form: StandardForm, v: np.ndarray, weight: Any) -> Checked | None:
    """An upper bound on the form with the factor of X in floats, or None if X is not feasible."""
    point = approximately(v) * math.sqrt(weight)
    X = np.outer(point, point).ravel()
    misses = violation(form.A @ X, form.b, form.signs)
    if (point < 0).any() or (misses > ROUNDED_MISS * (form.magnitudes @ X + np.abs(form.b))).any():
        return None
    is_exact = _meets_exactly(form, v, weight)
    if not is_exact and not form.given.rounded(np.arange(form.m)).any():
        return None
    terms = float(np.abs(form.C).ravel() @ X)
    is_whole = not (form.C % 1).any() and not (point % 1).any() and terms < EXACT_SUMS
    error = (8 * form.n * EPS if is_exact else ROUNDED_VALUE) * terms + form.noise * X.sum()
    value = outward(float(form.C.ravel() @ X), 0.0 if is_whole and is_exact else error, maximise=False)
    return Checked(value, Safe(is_exact), point)


def _meets_exactly(form: StandardForm, v: np.ndarray, weight: Any) -> bool:
    used = np.flatnonzero(v)
    A = form.A[:, (used[:, None] * form.n + used).ravel()].tocoo()
    values = -exactly(form.b, intended)
    np.add.at(values, A.row, exactly(A.data, intended) * (weight * np.outer(v[used], v[used]).ravel())[A.col])
    return all(value == 0 or sign * value > 0 for value, sign in zip(values, form.signs.tolist(), strict=True))
