"""The standard quadratic program."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Solution
from copocone.checks.families import simplex_point
from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.model import Model, model_of
from copocone.problems.mixed_binary import over_box
from copocone.reformulation.user_program import program_data
from copocone.run.family import Family
from copocone.runtime import arguments
from copocone.runtime.labels import Labels
from copocone.standard.form import EPS, StandardForm, over_simplex


def stqp(Q: Any, c: Any = None, sense: str = "min") -> Model:
    """Return the model of the standard quadratic program: optimise x'Qx + c'x over x >= 0 with sum 1.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    c : (n,) array_like, optional
        The linear term of the objective. None means zero.
    sense : {"min", "max"}
        Whether to minimise or to maximise.

    Returns
    -------
    Model
        `Bounds.x` is the best point found.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.problems.stqp([[1, 0], [0, 3]]).bound().x.round(2).tolist()
    [0.75, 0.25]
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables)
    family = Simplex(Q, c, arguments.maximises(sense), variables.names)
    return model_of(simplex_form(Q, c, family.sign), family)


def simplex_form(Q: np.ndarray, c: np.ndarray, sign: int) -> StandardForm:
    """min sign * (x'Qx + c'x). On the simplex, c'x is the quadratic form (c'x)(e'x)."""
    return over_simplex(sign * (Q + (c[:, None] + c) / 2), noise=2 * EPS * np.abs(c).max())


@dataclass(eq=False)
class Simplex(Family):
    Q: np.ndarray
    c: np.ndarray
    maximise: bool
    labels: list[Any] | None = None

    kind = "stqp"
    decodes = True

    def decode(self, point: np.ndarray) -> Solution | None:
        found = simplex_point(self.Q, self.c, point, self.maximise)
        return Solution(found.value, found.safe, x=found.vector, point=found.vector)

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {"x": {label: value for label, value in super().describe(x)["x"].items() if value}}

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        return self.quadratic_data(self.Q, self.c)

    def as_program(self) -> ProgramData:
        n = len(self.c)
        box = over_box(self.Q, self.c, np.zeros(n), np.full(n, np.inf), maximise=self.maximise, integer=False)
        program = replace(box, A=sparse.csr_array(np.ones((1, n))), row_lower=np.ones(1), row_upper=np.ones(1))
        return replace(
            program_data(program, {}, ["sum"]), names=distinct_words(map(str, self.labels or box.names), str)
        )
