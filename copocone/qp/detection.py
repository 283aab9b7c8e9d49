"""A `Model` that is Burer's reformulation written by hand: the program behind it, whose search gives it points."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Solution
from copocone.checks.qp import linear_points
from copocone.checks.rank_one import checked_rank_one
from copocone.exact.pivoting import Budget, BudgetExhausted
from copocone.exact.rational import exactly, intended
from copocone.exact.writing import written
from copocone.qp.active_set import Unbounded
from copocone.qp.reduction import Reduction
from copocone.qp.search import Search
from copocone.run.family import Effort, Plain
from copocone.standard.faces import find_face
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram


def with_search(form: StandardForm, family: Plain) -> Plain:
    """The family of a plain model, with a search if its constraints are those of Burer's reformulation."""
    anchors = np.flatnonzero(
        (np.diff(form.A.indptr) == 1) & (form.signs == 0) & (form.b * form.diagonals.sum(axis=1) > 0)
    )
    for anchor in anchors[:3].tolist():
        if (found := _Recovery(form, anchor).result()) is not None:
            return DetectedProgram(maximise=family.maximise, constant=family.constant, given=form, recovered=found)
    return family


@dataclass(frozen=True, eq=False)
class Recovered:
    """X = weight * vv' is feasible for v = steps * x, where x is feasible in `program` and x[first] is 1."""

    program: QuadraticProgram
    steps: np.ndarray
    weight: Any
    first: int
    #: Whether each linear constraint comes with its square, so that no X is better than the best vv'.
    squared: bool


class _Recovery:
    def __init__(self, form: StandardForm, anchor: int) -> None:
        self.form, self.anchor = form, anchor
        self.first, self.coefficient = (int(form.matrix(anchor).row[0]), float(form.matrix(anchor).data[0]))
        self.steps, self.binary = np.ones(form.n), np.zeros(form.n, dtype=bool)
        self.linear: list[tuple[int, np.ndarray]] = []
        self.pairs: list[tuple[int, int]] = []

    def result(self) -> Recovered | None:
        form, face = self.form, find_face(self.form)
        others = (k for k in range(form.m) if k != self.anchor)
        if not all(self._takes(k) or (face is not None and face.implied[k]) for k in others):
            return None
        if face is None and not self.binary.any():
            return None
        weight = intended(form.b[self.anchor]) / intended(self.coefficient)
        rows, scale = [k for k, _ in self.linear], float(weight)
        A, sides, signs = (
            np.array([a for _, a in self.linear]).reshape(-1, form.n),
            form.b[rows] / scale,
            form.signs[rows],
        )
        normals = np.zeros((0, form.n)) if face is None else face.normals
        homogeneous = A - np.outer(sides, np.eye(form.n)[self.first])
        spanned = np.linalg.matrix_rank(np.vstack([normals, homogeneous]), rtol=1e-9) if len(A) + len(normals) else 0
        squared = not signs.any() and spanned == (np.linalg.matrix_rank(normals, rtol=1e-9) if len(normals) else 0)
        if len(normals) and (not len(A) or spanned > np.linalg.matrix_rank(homogeneous, rtol=1e-9)):
            A, sides, signs = (
                np.vstack([A, normals]),
                np.pad(sides, (0, len(normals))),
                np.pad(signs, (0, len(normals))),
            )
        Q, one = scale * form.C * np.outer(self.steps, self.steps), np.arange(form.n) == self.first
        program = QuadraticProgram(
            Q,
            np.zeros(form.n),
            0.0,
            False,
            sparse.csr_array(A * self.steps),
            np.where(signs >= 0, sides, -np.inf),
            np.where(signs <= 0, sides, np.inf),
            1.0 * one,
            np.where(one | self.binary, 1, np.inf),
            self.binary,
            np.array(self.pairs, dtype=int).reshape(-1, 2),
            [f"x{j + 1}" for j in range(form.n)],
        )
        return Recovered(program, self.steps, weight, self.first, bool(squared))

    def _takes(self, k: int) -> bool:
        """Whether constraint k is linear in the first column, or makes a variable two-valued, or products zero."""
        matrix, first, sign, zero = self.form.matrix(k), self.first, self.form.signs[k], self.form.b[k] == 0
        i, j, values = matrix.row, matrix.col, matrix.data
        inner = (i != first) & (j != first)
        if not inner.any():
            self.linear.append((k, np.bincount(i + j - first, values, minlength=self.form.n)))
            return True
        if (
            zero
            and inner.all()
            and (i != j).all()
            and abs(np.sign(values).sum()) == len(values)
            and sign * values[0] <= 0
        ):
            self.pairs += [(a, b) for a, b in zip(i.tolist(), j.tolist(), strict=True) if a < b]
            return True
        variable = i[inner][0]
        if zero and not sign and len(values) == 3 and inner.sum() == 1 and {*i.tolist()} == {first, variable}:
            self.steps[variable], self.binary[variable] = -2 * values[~inner][0] / values[inner][0], True
            return bool(self.steps[variable] > 0)
        return False


@dataclass(eq=False, kw_only=True)
class DetectedProgram(Plain):
    """A point counts by the model's own constraints, so nothing rests on the recovery being right."""

    given: StandardForm
    recovered: Recovered

    searches = True

    @property
    def search_suffices(self) -> bool:  # type: ignore[override]
        return self.recovered.squared

    def search(self, effort: Effort) -> Iterator[Solution]:
        (reduction := Reduction(self.recovered.program)).run()
        if reduction.suspect:
            return
        program, first = reduction.reduced, self.recovered.first
        # The search expects the homogenising variable first, with the value 1.
        order = np.roll(np.arange(program.n), -first)
        relaxed = None if effort.relaxed is None else effort.relaxed[np.ix_(order, order)]
        relaxed = None if relaxed is None else relaxed / float(self.recovered.weight)
        W = np.eye(program.n)[:, order] / (self.recovered.steps * program.units)[:, None]
        search = Search(program.balanced, W, Effort(effort.rng, effort.clock, relaxed, effort.share))
        for x in search:
            if not isinstance(x, Unbounded) and (solution := self._solution(x * program.units)) is not None:
                search.best = x
                yield solution

    def _solution(self, x: np.ndarray) -> Solution | None:
        form, (program, steps, weight) = (
            self.given,
            (self.recovered.program, self.recovered.steps, self.recovered.weight),
        )
        if not program.is_nearly_feasible(x := np.clip(x, program.lb, program.ub)):
            return None
        exact = None
        with suppress(BudgetExhausted):
            exact = linear_points.exact_point(program, x, Budget(linear_points.POINT_WORK))
        v = (exactly(x) if exact is None else exact) * exactly(steps, intended)
        if (found := checked_rank_one(form, v, weight)) is None:
            return None
        return Solution(self.value_to_user(found.value), found.safe, found.vector, found.vector, v)

    def point_data(self, solution: Solution) -> Any:
        return {"weights": written([self.recovered.weight]), "vectors": written([solution.own])}
