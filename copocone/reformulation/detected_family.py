"""A plain model that is a quadratic program, with that program's search and tree."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from copocone.checks.evidence import Solution
from copocone.checks.qp import linear_points
from copocone.checks.rank_one import checked_rank_one, fitting_weight
from copocone.checks.slices import is_nearly_a_slice, proved_slice
from copocone.engines.task import Outcome
from copocone.errors import TooLargeError
from copocone.exact.pivoting import Budget, BudgetExhausted
from copocone.exact.rational import approximately, exactly
from copocone.exact.writing import written
from copocone.qp.active_set import Unbounded
from copocone.qp.presolve import QuadraticPresolve
from copocone.qp.search import Search
from copocone.reformulation.detection import Detected, detected
from copocone.reformulation.slice_tree import SliceTree
from copocone.run.family import Effort, Plain
from copocone.run.reduction import FACE_SHARE, reduced
from copocone.run.sandwich import Sandwich
from copocone.runtime import threads
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import StandardForm

# Newton's method takes a point of computed data onto the model's own equations in this many steps.
NEWTON_STEPS = 3
NEWTON_CUTOFF = 1e-9


def detect_family(form: StandardForm, family: Plain, clock: Clock | None = None) -> Plain:
    """Return a `DetectedProgram` if the form is a quadratic program, and else the plain family. Both are presolved."""
    clock = clock or Clock()
    presolved = reduced(form, family, clock, scale_free=True)
    family = replace(family, presolved=presolved)
    with suppress(OutOfTime, np.linalg.LinAlgError), threads.blas(1):
        if (found := detected(presolved.form, presolved.face, clock.share(FACE_SHARE))) is not None:
            shared = {field.name: getattr(family, field.name) for field in fields(Plain)}
            return DetectedProgram(**shared, given=form, found=found)
    return family


@dataclass(eq=False, kw_only=True)
class DetectedProgram(Plain):
    """A point counts by the model's own constraints, so nothing rests on the detection being right."""

    given: StandardForm
    found: Detected

    searches = True

    @property
    def search_suffices(self) -> bool:  # type: ignore[override]
        return self.found.whole

    @cached_property
    def _tree(self) -> SliceTree | None:
        """The tree, if the program's points are a whole slice of the face."""
        presolved, found = self.presolved, self.found
        assert presolved is not None
        if (face := presolved.face) is None or not found.whole:
            return None
        with threads.blas(1):
            proved = (
                None if face.exact is None else proved_slice(presolved.form, face.exact, found.program, found.steps)
            )
            if proved is None and not is_nearly_a_slice(face, found.program):
                return None
        try:
            return SliceTree(self.given, self, presolved, found, proved)
        except TooLargeError:
            return None

    @property
    def branches(self) -> bool:  # type: ignore[override]
        return self._tree is not None and not self._tree.lifted.has_unbounded_ranges

    def grow_tree(self, sandwich: Sandwich, outcome: Outcome) -> None:
        assert self._tree is not None
        self._tree.grow(sandwich, outcome, self.solution)

    @cached_property
    def reduction(self) -> QuadraticPresolve:
        reduction = QuadraticPresolve(self.found.program)
        reduction.run()
        return reduction

    @property
    def _units(self) -> np.ndarray:
        """The v of the model is these times the program's x, up to a common factor."""
        assert self.presolved is not None
        return self.found.steps * exactly(self.presolved.scaling.units)

    def search(self, effort: Effort) -> Iterator[Solution]:
        moments = None if effort.relaxed is None else self._moments(effort.relaxed)
        return self._search(replace(effort, relaxed=moments))

    def from_start(self, x: np.ndarray, effort: Effort) -> Iterator[Solution]:
        program = self.found.program
        x = self.start_point(x) / approximately(self._units)
        if not (scale := approximately(self.found.normaliser * self.found.steps) @ x) > 0:
            return
        x = np.where(program.integer, (x / scale).round(), x / scale)
        if (solution := self.solution(x)) is not None:
            yield solution
        effort.clock.check()
        yield from self._search(effort.near(x))

    def _search(self, effort: Effort) -> Iterator[Solution]:
        if self.reduction.suspect:
            return
        search = Search(self.reduction.reduced, None, effort)
        for x in search:
            if not isinstance(x, Unbounded) and (solution := self.solution(x)) is not None:
                search.best = x
                yield solution

    def _moments(self, X: np.ndarray) -> np.ndarray | None:
        """An X of the model as the matrix of the products of (1, x)."""
        normaliser = approximately(self.found.normaliser * self.found.steps)
        G = np.vstack([normaliser, np.eye(len(X))]) / approximately(self._units)
        moments = G @ X @ G.T
        return moments / moments[0, 0] if moments[0, 0] > 0 else None

    def solution(self, x: np.ndarray) -> Solution | None:
        """The point of the model for a point of the program, if it passes the gate."""
        program = self.found.program
        x, exact = np.clip(x, program.lb, program.ub), None
        if program.is_nearly_feasible(x):
            with suppress(BudgetExhausted):
                exact = linear_points.exact_point(program, x, Budget(linear_points.POINT_WORK))
        v = (exactly(x) if exact is None else exact) * self._units
        found = checked_rank_one(self.given, v)
        if found is None and (weight := fitting_weight(self.given, v)) is not None:
            v = exactly(self._polished(approximately(v) * float(weight) ** 0.5))
            found = checked_rank_one(self.given, v)
        if found is None:
            return None
        return Solution(self.value_to_user(found.value), found.safe, found.vector, found.vector, v)

    def _polished(self, v: np.ndarray) -> np.ndarray:
        """v moved within its support onto the equations v'A_i v = b_i."""
        form, v = self.given, v.copy()
        used, rows = np.flatnonzero(v), np.flatnonzero(form.signs == 0)
        matrices = form.A[rows][:, (used[:, None] * form.n + used).ravel()].toarray().reshape(len(rows), len(used), -1)
        sizes = np.abs(matrices) @ v[used] @ v[used] + np.abs(form.b[rows]) + np.finfo(float).tiny
        for _ in range(NEWTON_STEPS):
            slopes = matrices @ v[used] * v[used] / sizes[:, None]
            misses = form.b[rows] / sizes - slopes.sum(axis=1)
            v[used] *= 1 + np.linalg.lstsq(2 * slopes, misses, rcond=NEWTON_CUTOFF)[0].clip(-0.5, 0.5)
        return v

    def point_data(self, solution: Solution) -> Any:
        assert solution.own is not None
        return {"weights": written([fitting_weight(self.given, solution.own)]), "vectors": written([solution.own])}
