"""Quadratics over the hull of a few points, which are standard QPs in the weights of those points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from copocone import limits
from copocone.checks.evidence import Solution
from copocone.checks.families import hull_error, hull_point
from copocone.errors import InputError, shape_text
from copocone.exact.writing import numbers
from copocone.model import Model, model_of
from copocone.run.family import Family
from copocone.runtime import arguments
from copocone.standard.form import StandardForm, over_simplex


def polytope_qp(Q: Any, c: Any, vertices: Any, sense: str = "min") -> Model:
    """Optimise x'Qx + c'x over the convex hull of the rows of `vertices`. `c` may be None."""
    Q, c = arguments.quadratic(Q, c)
    V = arguments.real_array(vertices, "vertices")
    if V.ndim != 2 or V.shape[1] != len(Q) or not len(V):
        shape = shape_text(V.shape)
        raise InputError(f"vertices is {shape}, but Q is {len(Q)} x {len(Q)}: give one vertex in each row")
    return Hull("polytope-qp", Q, c, V, arguments.maximises(sense)).model()


def l1_ball(Q: Any, c: Any = None, sense: str = "min") -> Model:
    """Optimise x'Qx + c'x over the l1 ball, the hull of the unit vectors and their negatives.

    To minimise a Q with no positive entry and no linear term, |x| is as good as x, so the model has half the order
    (Bomze, Frommlet and Rubey, 2007).
    """
    Q, c = arguments.quadratic(Q, c)
    maximise, units = arguments.maximises(sense), np.eye(len(Q))
    half = not c.any() and ((Q >= 0) if maximise else (Q <= 0)).all()
    return Hull("l1-ball", Q, c, units if half else np.vstack([units, -units]), maximise).model()


@dataclass(eq=False)
class Hull(Family):
    kind: str
    Q: np.ndarray
    c: np.ndarray
    vertices: np.ndarray
    maximise: bool

    decodes = True

    def model(self) -> Model:
        V = self.vertices
        limits.ORDER.check(len(V), "the number of vertices is")
        quadratic, linear = V @ self.Q @ V.T, V @ self.c
        C = arguments.real_array((quadratic + quadratic.T + linear[:, None] + linear) / 2, "on the vertices, Q")
        return model_of(over_simplex(self.sign * C, noise=hull_error(self.Q, self.c, np.abs(V))), self)

    def decode(self, point: np.ndarray) -> Solution:
        weights = point / point.sum()
        found = hull_point(self.Q, self.c, self.vertices, weights, self.maximise)
        return Solution(found.value, found.safe, x=found.vector, point=weights)

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        vertices = {} if self.kind == "l1-ball" else {"vertices": numbers(self.vertices)}
        return self.quadratic_data(self.Q, self.c) | vertices
