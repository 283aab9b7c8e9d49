"""The exact search over supports, put to a floating-point S."""

from __future__ import annotations

import numpy as np

from copocone.checks.lower import Lower, dual_objective, less, slack_error
from copocone.exact.supports import SupportSearch
from copocone.standard.form import StandardForm

# Scaled data is rounded down to multiples of 1 / GRID, which is finer than any gap that can be asked for.
GRID = 2**40


def search_for(form: StandardForm, y: np.ndarray, shift: float) -> SupportSearch:
    """A search on a matrix below S + shift * E: if it finds nothing, that is copositive."""
    S = form.slack(y) - slack_error(form, y).reshape(form.C.shape)
    rounded = np.floor((np.minimum(S, S.T) + shift) * GRID) - 1
    return SupportSearch([[int(entry) for entry in row] for row in rounded.tolist()], strict=False)


def proved_bound(form: StandardForm, y: np.ndarray, shift: float, mass: float) -> Lower:
    """The bound that such a search has proved."""
    objective = dual_objective(form, y)
    return Lower(less(objective, shift * mass), True, None, y, objective, shift)
