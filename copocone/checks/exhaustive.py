"""A safe lower bound from an exact test of copositivity, for a slack matrix S in floats.

S + shift * E is rounded down to an integer matrix, and `exact.supports` tests that. A matrix that is entrywise above a
copositive one is copositive too. So b'y - shift * <E, X> is then a lower bound.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from copocone.checks.lower import Lower, dual_objective, less, slack_error
from copocone.checks.safety import SAFE
from copocone.exact.supports import SupportSearch
from copocone.standard.form import StandardForm

# Scaled data is rounded down to multiples of 1 / GRID, which is finer than any gap that can be asked for.
GRID = 2**40


class ExhaustiveSearch:
    """The search on a matrix below S + shift * E. Iterate to run it: each step yields its work.

    When it ends, either `negative` is a point that refutes the matrix, or `bound` is what it has proved.
    """

    def __init__(self, form: StandardForm, y: np.ndarray, shift: float, mass: float) -> None:
        self._form = form
        self._y = y
        self._shift = shift
        self._mass = mass
        self.negative: list[int] | None = None
        self.bound: Lower | None = None

    def __iter__(self) -> Iterator[int]:
        form = self._form
        y = self._y
        S = form.slack(y) - slack_error(form, y).reshape(form.C.shape)
        rounded = np.floor((np.minimum(S, S.T) + self._shift) * GRID) - 1
        search = SupportSearch([[int(entry) for entry in row] for row in rounded.tolist()], strict=False)
        yield from search
        self.negative = search.negative
        if self.negative is None:
            objective = dual_objective(form, y)
            self.bound = Lower(less(objective, self._shift * self._mass), SAFE, None, y, objective, self._shift)
