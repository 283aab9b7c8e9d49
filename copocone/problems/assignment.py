"""The quadratic assignment problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from copocone import limits
from copocone.checks.evidence import Solution
from copocone.contract.sizes import check_liftable
from copocone.errors import counted
from copocone.exact.writing import numbers
from copocone.formats.programs.program_data import ProgramData
from copocone.model import Model, lifted_model
from copocone.problems.mixed_binary import over_box
from copocone.reformulation.lifted import Lifted
from copocone.run.family import Effort, numbered
from copocone.runtime import arguments
from copocone.runtime.labels import Labels
from copocone.standard.form import StandardForm

RESTARTS = 20
STEPS_PER_FACILITY = 100


def qap(flow: Any, distance: Any) -> Model:
    """Return the model of the quadratic assignment problem.

    It minimises the sum of `flow[i, j] * distance[p[i], p[j]]` over the permutations p.

    Parameters
    ----------
    flow : (n, n) array_like
        The flow between each two facilities. It need not be symmetric.
    distance : (n, n) array_like
        The distance between each two locations. It need not be symmetric.

    Returns
    -------
    Model
        `Bounds.x` is p, counted from 0. `Bounds.solution["locations"]` is p counted from 1. The pandas labels of
        `distance` name the locations, and those of `flow` make it a dictionary by facility.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.
    TooLargeError
        If the model, whose order is n^2 + 1, is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> cc.problems.qap([[0, 1], [0, 0]], [[0, 5], [2, 0]]).bound().x.tolist()
    [1, 0]
    """
    facilities = Labels()
    locations = Labels()
    F = arguments.dense_matrix(facilities.square(flow, "flow"), "flow")
    D = arguments.dense_matrix(locations.square(distance, "distance"), "distance", ("flow", len(F)))
    limits.ORDER.check(F.size + 1, f"for {len(F)} facilities, the order of the model is")
    check_liftable(F.size + 1)
    return lifted_model(Assignment(F, D, facilities.names, locations.names))


class Assignment(Lifted):
    """x[n i + k] is 1 if facility i is at location k. Two variables of one row or one column have product 0."""

    kind = "qap"
    presolves = may_skip_lift = False
    named_offset = 1

    def __init__(
        self, F: np.ndarray, D: np.ndarray, facilities: list[Any] | None = None, locations: list[Any] | None = None
    ) -> None:
        self.facilities = facilities
        self.locations = locations or list(range(1, len(D) + 1))
        self.F = F
        self.D = D
        n = len(F)
        Q = np.kron(F, D)
        ones = np.ones((1, n))
        A = sparse.vstack([sparse.kron(np.eye(n), ones), sparse.kron(ones, np.eye(n))], format="csr")
        A = sparse.csr_array(A)
        A.eliminate_zeros()
        pairs = np.column_stack(sparse.triu(A.T @ A, 1, format="csr").nonzero())
        box = over_box((Q + Q.T) / 2, np.zeros(n * n), np.zeros(n * n), np.ones(n * n), maximise=False, integer=True)
        super().__init__(replace(box, A=A, row_lower=np.ones(2 * n), row_upper=np.ones(2 * n), pairs=pairs))

    def data_error(self) -> float:
        largest = float(np.abs(self.F).max() * np.abs(self.D).max())
        return largest if (self.F % 1).any() or (self.D % 1).any() or largest >= 2.0**52 else 0.0

    def search(self, effort: Effort) -> Iterator[Solution]:
        from copocone.local.assignment_tabu import tabu_search

        n = len(self.F)
        Y = effort.relaxed
        for start in range(effort.rounds(RESTARTS)):
            scores = effort.rng.random(n * n) if Y is None else Y[effort.likely_row() if start else 0, 1:]
            p = scipy.optimize.linear_sum_assignment(scores.reshape(n, n), maximize=True)[1].astype(np.int64)
            p = tabu_search(self.F.copy(), self.D.copy(), p, STEPS_PER_FACILITY * n, effort.seed())
            if (found := self.solution(np.eye(n)[p].ravel())) is not None:
                yield found

    # The lift is (1, x) itself.
    search_near = search

    def present(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self.F.shape).argmax(axis=1)

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        locations = [self.locations[k] for k in x]
        return {"locations": dict(zip(self.facilities, locations, strict=True)) if self.facilities else locations}

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        return {"kind": self.kind, "flow": numbers(self.F), "distance": numbers(self.D)}

    def point_data(self, solution: Solution) -> list[Any]:
        return solution.x.tolist()

    def variable_names(self, form: StandardForm) -> list[Any]:
        return numbered(len(self.F))

    def as_program(self) -> ProgramData:
        places = range(1, len(self.F) + 1)
        names = [f"x({i},{k})" for i in places for k in places]
        rows = [f"{kind}({i})" for kind in ("facility", "location") for i in places]
        return replace(super().as_program(), names=names, row_names=rows, ordered_sets=())

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        for k in np.setdiff1d(np.arange(len(x)), x):
            yield f"no facility is at location {k}, counted from 0"

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return the permutation matrix that is nearest to x. A concave cost moves few facilities."""
        distances = np.abs(x[:, None] - np.arange(len(x)))
        return np.eye(len(x))[scipy.optimize.linear_sum_assignment(np.sqrt(distances))[1]].ravel()

    def summary(self, form: StandardForm) -> str:
        return counted(len(self.F), "facility", "facilities")
