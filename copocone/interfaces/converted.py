"""The family of a model that has been read from another tool."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import directed, exactly, intended
from copocone.exact.writing import written
from copocone.formats.programs.program_data import ProgramData
from copocone.qp.objective_rows import with_quadratic_rows
from copocone.reformulation.disjunctions import Disjunctive
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram


@dataclass(frozen=True)
class Unrounded:
    """The objective, as one to minimise, and each quadratic row, in fractions. None means that floats hold it.

    Rounded, a sum of squares might be unbounded below, and a small ball far from 0 might lose its radius.
    """

    objective: Quadratic | None
    quadratic_rows: list[QuadraticRow | None]


class Converted(Disjunctive):
    """Its results have the user's labels, and show the binary variables at the indices `spins` as -1 and 1.

    Each variable after the user's is the greatest of 0 and its functions in `excesses`.
    """

    def __init__(
        self,
        data: ProgramData,
        unrounded: Unrounded,
        labels: list[Any],
        spins: list[int],
        excesses: list[list[Quadratic]],
    ) -> None:
        self._excesses = excesses
        self._unrounded = unrounded
        self._labels = labels
        self._spins = spins
        super().__init__(data)

    def _stated_by(self, data: ProgramData) -> tuple[QuadraticProgram, dict[int, sparse.csr_array]]:
        program = with_quadratic_rows(*super()._stated_by(data))
        pairs = zip(program.quadratic_rows, self._unrounded.quadratic_rows, strict=True)
        rows = tuple(replace(row, unrounded=exact) for row, exact in pairs)
        return replace(program, exact_objective=self._unrounded.objective, quadratic_rows=rows), {}

    def reported(self, x: np.ndarray) -> np.ndarray:
        x = x[: len(self._labels)].copy()
        x[self._spins] = 2 * x[self._spins] - 1
        return x

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {"x": dict(zip(self._labels, self.reported(x).tolist(), strict=True))}

    def variable_names(self, form: StandardForm) -> list[Any]:
        return self._labels

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        return super().violations(form, self._as_stated(x))

    def extended(self, x: np.ndarray) -> np.ndarray:
        return super().extended(self._as_stated(x))

    def _as_stated(self, x: np.ndarray) -> np.ndarray:
        """Return the variables of the program's data, given a vector like `Bounds.x`."""
        x = x.copy()
        x[self._spins] = (x[self._spins] + 1) / 2
        point = list(exactly(x, intended))
        greatest = [max([0.0, *(directed(f.at(point), up=True) for f in each)]) for each in self._excesses]
        return np.append(x, greatest)

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        data = super().problem_data(form)
        for stated, row in zip(data["curved"], self.given.quadratic_rows, strict=True):
            stated["P"] = _triangle(row.exact[0])
        if (objective := self._unrounded.objective) is not None:
            objective = -objective if self.maximise else objective
            data["Q"] = _triangle(objective)
            data["c"] = written([objective.c.get(j, fmpq(0)) for j in range(self.given.n)])
            data["constant"] = written(objective.constant)
        return data


def _triangle(function: Quadratic) -> list[list[Any]]:
    return [[i, j, written(value)] for i, row in function.Q.items() for j, value in row.items() if i <= j]
