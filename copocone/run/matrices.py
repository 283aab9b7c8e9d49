"""The matrices of a result, in the terms of the model as the user sees it. Each is computed when it is first read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copocone.bounds import Bounds
from copocone.run.family import Family
from copocone.run.model_bounds import ModelBounds
from copocone.standard.form import StandardForm

#: Solves the inner side of a model.
InnerSolve = Callable[[StandardForm, Family], Bounds]


@dataclass(eq=False)
class ModelMatrices:
    """Call it with the name of a field of `Bounds`. `iterate` is the X of the run's inner relaxation, as scaled.

    The multipliers of a presolved model, or of a tree's cuts, are none of the user's model. `solve` finds those.
    """

    best: ModelBounds
    iterate: np.ndarray | None
    solve: InnerSolve
    by_tree: bool

    def __call__(self, name: str) -> np.ndarray | None:
        if self.best.verdict is not None or not self.best.family.fits:
            return None
        if name == "relaxed":
            return self._relaxed
        return self._outer[name] if name in ("X", "factor") else self._inner[name]

    @cached_property
    def _outer(self) -> dict[str, np.ndarray | None]:
        solution = self.best.solution
        if solution is not None and (stated := self.best.family.stated) is not None:
            point = stated.point(solution)
            return {"X": np.outer(point, point), "factor": point[:, None]}
        X, factor = self.best.outer_point()
        return {"X": X, "factor": factor}

    @cached_property
    def _inner(self) -> dict[str, np.ndarray | None]:
        if not self.best.family.lifts:
            return {"y": self._solved.y, "S": self._solved.S}
        y, S = self.best.inner_point()
        if y is None or S is None:
            return {"y": None, "S": None}
        has_cone = self.best.by_cone is not None and self.best.by_cone.cone is not None
        if self.best.family.stated is not None or (self.by_tree and not has_cone):
            return {"y": self._solved.y, "S": self._solved.S}
        return {"y": y, "S": S}

    @cached_property
    def _relaxed(self) -> np.ndarray | None:
        if self.iterate is None:
            # Only a semidefinite root has a matrix. After other nodes, P+N is solved for one.
            return self._solved.relaxed if self.by_tree else None
        X = self.best.presolved.scaling.original(self.iterate)
        if (stated := self.best.family.stated) is None:
            return X
        mapped = stated.relaxed(X)
        return self._solved.relaxed if mapped is None else mapped

    @cached_property
    def _solved(self) -> Bounds:
        model = self.best.family.stated or self.best
        return self.solve(model.form, model.family)
