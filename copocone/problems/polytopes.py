"""Quadratics over the hull of a few points, which are standard QPs in the weights of those points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from copocone import limits
from copocone.checks.evidence import Solution
from copocone.checks.families import hull_error, hull_point
from copocone.errors import InputError, counted, shape_text
from copocone.exact.writing import numbers
from copocone.formats.programs.violations import FEASIBILITY_TOLERANCE
from copocone.model import Model, model_of
from copocone.run.family import Family, numbered
from copocone.runtime import arguments
from copocone.runtime.labels import Labels
from copocone.standard.form import StandardForm, over_simplex

# The active-set method takes about one step for each vertex. It is allowed this many.
NNLS_STEPS = 100


def polytope_qp(Q: Any, c: Any, vertices: Any, sense: str = "min") -> Model:
    """Return the model that optimises x'Qx + c'x over the convex hull of some points.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    c : (n,) array_like or None
        The linear term of the objective. None means zero.
    vertices : (k, n) array_like
        One point in each row.
    sense : {"min", "max"}
        Whether to minimise or to maximise.

    Returns
    -------
    Model
        A model of order k. `Bounds.x` is the best point found, of length n.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.problems.polytope_qp([[1, 0], [0, 1]], None, [[2, 0], [0, 2]]).bound().x.round(2).tolist()
    [1.0, 1.0]
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables)
    V = arguments.real_array(variables.columns(vertices, "vertices"), "vertices")
    if V.ndim != 2 or V.shape[1] != len(Q) or not len(V):
        shape = shape_text(V.shape)
        raise InputError(f"vertices is {shape}, but Q is {len(Q)} x {len(Q)}: give one vertex in each row")
    return Hull("polytope-qp", Q, c, V, arguments.maximises(sense), variables.names).model()


def l1_ball(Q: Any, c: Any = None, sense: str = "min") -> Model:
    """Return the model that optimises x'Qx + c'x over the l1 ball, the hull of the unit vectors and their negatives.

    To minimise a Q with no positive entry and no linear term, abs(x) is as good as x, so the model has half the order
    (Bomze, Frommlet and Rubey, 2007).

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
    >>> round(cc.problems.l1_ball([[0, 1], [1, 0]]).bound().lower, 3)
    -0.5
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables)
    maximise = arguments.maximises(sense)
    units = np.eye(len(Q))
    half = not c.any() and ((Q >= 0) if maximise else (Q <= 0)).all()
    return Hull("l1-ball", Q, c, units if half else np.vstack([units, -units]), maximise, variables.names).model()


@dataclass(eq=False)
class Hull(Family):
    kind: str
    Q: np.ndarray
    c: np.ndarray
    vertices: np.ndarray
    maximise: bool
    labels: list[Any] | None = None

    decodes = True

    def model(self) -> Model:
        V = self.vertices
        limits.ORDER.check(len(V), "the number of vertices is")
        quadratic = V @ self.Q @ V.T
        linear = V @ self.c
        C = arguments.real_array((quadratic + quadratic.T + linear[:, None] + linear) / 2, "on the vertices, Q")
        return model_of(over_simplex(self.sign * C, noise=hull_error(self.Q, self.c, np.abs(V))), self)

    def decode(self, point: np.ndarray) -> Solution:
        weights = point / point.sum()
        found = hull_point(self.Q, self.c, self.vertices, weights, self.maximise)
        return Solution(found.value, found.safe, x=found.vector, point=weights)

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        vertices = {} if self.kind == "l1-ball" else {"vertices": numbers(self.vertices)}
        return self.quadratic_data(self.Q, self.c) | vertices

    def variable_names(self, form: StandardForm) -> list[Any]:
        return self.labels or numbered(len(self.c))

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        if self.kind == "l1-ball":
            if (norm := np.abs(x).sum()) > 1 + FEASIBILITY_TOLERANCE:
                yield f"its l1 norm is {norm:.9g}, but must be at most 1"
            return
        distance = np.linalg.norm(self.start_point(x) @ self.vertices - x)
        if distance > FEASIBILITY_TOLERANCE * max(np.abs(x).max(), 1):
            yield f"its distance from the hull of the vertices is {distance:.3g}"

    def start_point(self, x: np.ndarray) -> np.ndarray:
        """Return the weights of the nearest point of the hull.

        Least squares over w >= 0 of (V - x)'w = 0 and sum w = 1 gives a multiple of them.
        """
        is_half_ball = self.kind == "l1-ball" and len(self.vertices) == len(x)
        if is_half_ball:
            return np.abs(x) if x.any() else np.ones(len(x))
        offsets = (self.vertices - x).T
        matrix = np.vstack([offsets / (np.abs(offsets).max() or 1), np.ones(len(self.vertices))])
        weights = scipy.optimize.nnls(matrix, np.eye(1, len(matrix), len(x))[0], maxiter=NNLS_STEPS * matrix.shape[1])[
            0
        ]
        return weights / weights.sum()

    def summary(self, form: StandardForm) -> str:
        sizes = f"{'maximise' if self.maximise else 'minimise'}, {counted(len(self.c), 'variable')}"
        return sizes if self.kind == "l1-ball" else f"{sizes}, {counted(len(self.vertices), 'vertex', 'vertices')}"
