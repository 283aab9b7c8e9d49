"""The gate for a point X = weight * vv' of a standard form, where v is given in fractions."""

from __future__ import annotations

import math

import numpy as np
from flint import fmpq

from copocone.checks.evidence import Checked, outward
from copocone.checks.safety import Safe
from copocone.exact.rational import approximately, exactly, intended
from copocone.runtime.sparse_rows import largest_in_rows
from copocone.standard.form import EPS, EXACT_SUMS, StandardForm, violation

# A point meets computed constraints if it misses them by at most the first share of their terms. Its value then moves
# by the second share of its own terms.
ROUNDED_MISS = 1e-13
ROUNDED_VALUE = 1e-9


def fitting_weight(form: StandardForm, v: np.ndarray) -> fmpq | None:
    """The positive w for which w vv' meets the equation that says most about the size of X, if there is one."""
    sizes = np.abs(form.b) * (form.signs == 0) / np.maximum(largest_in_rows(form.A), np.finfo(float).tiny)
    row = int(sizes.argmax())
    level = _levels(form.keeping(np.array([row])), v)[0]
    return intended(form.b[row]) / level if level * intended(form.b[row]) > 0 else None


def checked_rank_one(form: StandardForm, v: np.ndarray) -> Checked | None:
    """An upper bound on the form from the multiple of vv' that fits, with its factor in floats, if that is feasible."""
    if (weight := fitting_weight(form, v)) is None:
        return None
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


def _levels(form: StandardForm, v: np.ndarray) -> np.ndarray:
    """Each v'A_i v, in fractions."""
    used = np.flatnonzero(v)
    A = form.A[:, (used[:, None] * form.n + used).ravel()].tocoo()
    levels = np.full(form.m, fmpq(0))
    np.add.at(levels, A.row, exactly(A.data, intended) * np.outer(v[used], v[used]).ravel()[A.col])
    return levels


def _meets_exactly(form: StandardForm, v: np.ndarray, weight: fmpq) -> bool:
    excesses = weight * _levels(form, v) - exactly(form.b, intended)
    return all(excess == 0 or sign * excess > 0 for excess, sign in zip(excesses, form.signs.tolist(), strict=True))
