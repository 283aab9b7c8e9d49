"""A quadratic over the simplex under quadratic constraints."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Solution
from copocone.engines.task import Outcome
from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.model import Model, model_of
from copocone.problems.mixed_binary import over_box
from copocone.problems.simplex import simplex_form
from copocone.reformulation.lifted import Lifted
from copocone.run.family import Effort, Family, Found, constraint_data
from copocone.run.sandwich import Sandwich
from copocone.runtime import arguments
from copocone.runtime.labels import Labels
from copocone.standard.form import StandardForm, checked_form
from copocone.standard.quadratic_constraint import QuadraticConstraint


def all_quadratic(Q: Any, A: Any, b: Any, senses: Any = None, *, c: Any = None, sense: str = "min") -> Model:
    """Return the model that optimises x'Qx + c'x over the simplex under quadratic constraints.

    The model is only a relaxation, since its X need not have rank one. So an outer cone's value is no bound here: only
    a feasible x gives one.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    A : sequence of (n, n) array_like
        The symmetric matrices of the constraints, each of which compares `x'A[i]x` with `b[i]`.
    b : (m,) array_like
        The right-hand sides.
    senses : sequence of str, optional
        "==", "<=" or ">=" for each constraint. By default all are equations.
    c : (n,) array_like, optional
        The linear term of the objective. None means zero.
    sense : {"min", "max"}
        Whether to minimise or to maximise.

    Returns
    -------
    Model
        `Bounds.x` is the best feasible point found, or None.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> model = cc.problems.all_quadratic([[1, 0], [0, 1]], [[[1, 0], [0, 0]]], [0.64], [">="])
    >>> model.refine().x.round(2).tolist()
    [0.8, 0.2]
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables)
    given = checked_form(Q, A, b, senses, name="Q", variables=variables)
    family = AllQuadratic(Q, c, given, arguments.maximises(sense), variables.names)
    simplex = simplex_form(Q, c, family.sign)
    rows = sparse.vstack([simplex.A, given.A], format="csr")
    b = np.append(1, given.b)
    signs = np.append(0, given.signs)
    return model_of(StandardForm(simplex.C, rows, b, signs, simplex.noise), family)


class _OverSimplex(Lifted):
    """The lift is (1, x), and the simplex needs no first entry: the model's X is the rest."""

    presolves = may_skip_lift = False

    def encoded(self, x: np.ndarray) -> np.ndarray:
        return x

    def relaxed_from(self, moments: np.ndarray) -> np.ndarray:
        return moments[1:, 1:]


@dataclass(eq=False)
class AllQuadratic(Family):
    """A case of `burer` with quadratic rows, whose points, searches and tree it uses, in a smaller model."""

    Q: np.ndarray
    c: np.ndarray
    given: StandardForm
    maximise: bool
    labels: list[Any] | None = None

    kind = "all-quadratic"
    decodes = searches = branches = True
    exact = False

    @cached_property
    def branching(self) -> Lifted:
        n = len(self.c)
        given = self.given
        one = np.ones(1)
        box = over_box(self.Q, self.c, np.zeros(n), np.ones(n), maximise=self.maximise, integer=False)
        lower = np.where(given.signs < 0, -np.inf, given.b)
        upper = np.where(given.signs > 0, np.inf, given.b)
        quadratic_rows = tuple(
            QuadraticConstraint.of(given.matrix(k), np.zeros(n), lower[k], upper[k]) for k in range(given.m)
        )
        return _OverSimplex(
            replace(
                box, A=sparse.csr_array(np.ones((1, n))), row_lower=one, row_upper=one, quadratic_rows=quadratic_rows
            )
        )

    def search(self, effort: Effort) -> Iterator[Found]:
        if (X := effort.relaxed) is None:
            return self.branching.search(effort)
        sums = np.vstack([np.ones(len(X)), np.eye(len(X))])
        return self.branching.search_near(replace(effort, relaxed=sums @ X @ sums.T))

    def decode(self, point: np.ndarray) -> Solution | None:
        return self.branching.solution(point / point.sum())

    def grow_tree(self, sandwich: Sandwich, outcome: Outcome) -> None:
        self.branching.grow_tree(sandwich, outcome)

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        return self.quadratic_data(self.Q, self.c) | constraint_data(self.given)

    def as_program(self) -> ProgramData:
        data = self.branching.as_program()
        names = distinct_words(map(str, self.labels or data.names), str)
        return replace(data, names=names, row_names=["sum", *(f"A[{k}]" for k in range(self.given.m))])

    def from_start(self, x: np.ndarray, effort: Effort) -> Iterator[Found]:
        return self.branching.from_start(x, effort)
