"""The gate for a lower bound over a polyhedral inner cone whose rows are never all listed.

The cone's own separation is exact by its contract. So the least shift at which it finds no violated row puts S + tE in
the cone, and `checks.lower` prices that shift.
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
    """The bound from y, whose S violates these rows.

    `mass` is a proved bound on <E, X>, or infinite. `likely_mass` is finite once the engine has converged, and prices
    the residual of a y that is only nearly feasible.
    """
    S = form.slack(y)
    shift, is_safe = _least_shift(S, separate, violated), mass < math.inf
    if shift == math.inf and likely_mass < math.inf:
        # E cannot repair some row of this cone, so a small violation is taken as the solver's tolerance.
        shift, is_safe = 10 * -float((violated @ S.ravel()).min()), False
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
    """A t for which the separation finds S + tE in the cone. It is infinite if E cannot repair some row."""
    shift = 0.0
    while violated.shape[0] and shift < math.inf:
        step = shift_for(violated @ (S + shift).ravel(), violated.sum(axis=1))
        # Rounding may leave a row violated by nothing, so each round must add something.
        least_step = (
            SEPARATION_ERROR * np.abs(S).max() if step else max(SEPARATION_ERROR * np.abs(S).max(), shift / 1000)
        )
        shift += max(step * (1 + 1e-12), least_step)
        if shift < math.inf:
            violated = separate(S + shift)
    return shift
