"""The gate for a lower bound over a polyhedral inner cone whose rows are never all listed.

The cone's own separation is exact by its contract. So the least shift at which it finds no violated row puts S + tE in
the cone, and the bound is b'y minus t times a bound on <E, X>.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from copocone.checks.lower import (
    CONVERGED_RESIDUAL,
    DUAL_TOLERANCE,
    Lower,
    dual_objective,
    less,
    shift_for,
    slack_error,
)
from copocone.checks.safety import Safe
from copocone.contract.approximation import ConeApproximation
from copocone.standard.form import StandardForm

# What the contract of `separate` lets a cone overlook, doubled.
SEPARATION_ERROR = 2e-13
# Each step of the shift is enlarged by this share, to cover its own rounding.
STEP_PADDING = 1e-12
# If a row is reported as violated by an amount that rounds to 0, the shift grows by its size over this.
STALLED_DIVISOR = 1000

Separation = Callable[[np.ndarray], sparse.csr_array]


def separated_lower(
    form: StandardForm,
    cone: ConeApproximation,
    y: np.ndarray,
    separate: Separation,
    violated: sparse.csr_array,
    mass: float,
    likely_mass: float,
) -> Lower:
    """Return the bound from y, whose S violates these rows.

    `mass` is a proved bound on <E, X>, or infinite. `likely_mass` is an estimate, which is finite once the engine has
    converged. It takes the place of an infinite `mass` if y is nearly feasible, and the bound is then not safe.
    """
    S = form.slack(y)
    shift = _least_shift(S, separate, violated)
    is_safe = mass < math.inf
    if shift == math.inf and likely_mass < math.inf:
        # E cannot repair some row of this cone, so a small violation is taken as the solver's tolerance.
        shift = 10 * -float((violated @ S.ravel()).min())
        is_safe = False
        shift = shift if shift <= CONVERGED_RESIDUAL else math.inf
    # The separation overlooks a matrix of small entries, which this part of the shift outweighs.
    shift += SEPARATION_ERROR * (np.abs(S).max() + shift) + slack_error(form, y).max()
    if mass == math.inf and likely_mass < math.inf:
        terms = np.abs(form.C) + (form.magnitudes.T @ np.abs(y)).reshape(S.shape)
        if not separate(S + DUAL_TOLERANCE * terms).shape[0]:
            mass = likely_mass
    objective = dual_objective(form, y)
    return Lower(less(objective, shift * mass if shift else 0.0), Safe(is_safe), cone, y, objective, shift)


def _least_shift(S: np.ndarray, separate: Separation, violated: sparse.csr_array) -> float:
    """Return a t for which the separation finds S + tE in the cone. It is infinite if E cannot repair some row."""
    shift = 0.0
    while violated.shape[0] and shift < math.inf:
        step = shift_for(violated @ (S + shift).ravel(), violated.sum(axis=1))
        # Rounding may make the step 0 although a row is violated, so each round must add something.
        least_step = SEPARATION_ERROR * np.abs(S).max()
        if not step:
            least_step = max(least_step, shift / STALLED_DIVISOR)
        shift += max(step * (1 + STEP_PADDING), least_step)
        if shift < math.inf:
            violated = separate(S + shift)
    return shift
