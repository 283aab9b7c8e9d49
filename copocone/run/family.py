"""A model's family: the way from its standard form back to the user's own problem.

A run sees only the standard form. It asks the `Family` for what depends on the problem behind it: values in the user's
units, feasible points, a tree, and the problem as a certificate states it. `Plain` is the family of a bare form.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copocone.bounds import CANCELLED
from copocone.checks.evidence import Bound, Doubt, Solution, Verdict, outward
from copocone.errors import counted
from copocone.exact.lattice import Lattice
from copocone.exact.rational import tidy
from copocone.exact.writing import numbers, triangle_entries, written
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.violations import FEASIBILITY_TOLERANCE, violations
from copocone.runtime.clock import Clock
from copocone.standard.faces import Face
from copocone.standard.form import EPS, StandardForm, violation
from copocone.standard.presolve import Presolved
from copocone.standard.prior_bounds import PriorBounds
from copocone.standard.scaling import Scaling

Found = Solution | Verdict | Doubt

# The share of a usual search that is spent near the user's start. With less, it may skip its repairs.
START_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Effort:
    """The inputs of a local search. `relaxed` is the inner relaxation's X, once there is one.

    `share` scales the work, which is counted in rounds and not in seconds, so that one seed gives one result.
    """

    rng: np.random.Generator
    clock: Clock
    relaxed: np.ndarray | None = None
    share: float = 1.0
    #: The point to beat.
    best: Solution | None = None

    def rounds(self, usual: int) -> int:
        return math.ceil(self.share * usual)

    def near(self, x: np.ndarray) -> Effort:
        """The effort of a short search from the user's start, given as the first row of the moment matrix of (1, x)."""
        return replace(self, relaxed=np.append(1, x)[None], share=START_SHARE)

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    def likely_row(self) -> int:
        """A row of the relaxed X, drawn by the size of its diagonal entry."""
        assert self.relaxed is not None
        weights = np.maximum(self.relaxed.diagonal(), 1e-12)
        return int(self.rng.choice(len(weights), p=weights / weights.sum()))


class StatedModel:
    """The model as the user sees it, where a run works on a presolved one."""

    form: StandardForm
    family: Family

    def point(self, solution: Solution) -> np.ndarray:
        """The v for which X = vv' is this solution."""
        raise NotImplementedError

    def relaxed(self, X: np.ndarray) -> np.ndarray | None:
        """A relaxed X of the presolved model as one of this model, if a linear map takes it there."""
        raise NotImplementedError


class Family:
    """One problem, as its family states it. Each family in `copocone.problems` has a subclass."""

    kind: str
    maximise: bool
    #: The values that the objective can take, if they are discrete.
    lattice: Lattice | None = None
    #: Whether the standard form is known to have the same optimum as the problem, not just a lower one.
    exact = True
    #: Whether `decode` turns the points of the standard form into feasible points of the problem.
    decodes = False
    #: Whether the family has a local `search`.
    searches = False
    #: Whether a point from that search makes a solve of the adaptive outer cone needless.
    search_suffices = True
    #: Whether branch and bound can close the gap.
    branches = False
    #: Whether the problem is convex, so that P+N is likely to close the gap with no tree.
    convex = False
    #: What a variable's value by name, as in a solution file, adds to its entry of `Bounds.x`.
    named_offset = 0
    #: Whether the only constraint is <E, X> = 1.
    is_over_simplex = False
    #: None if the user sees the model on which a run works.
    stated: StatedModel | None = None
    #: The user's label of each variable, if there are any.
    labels: list[Any] | None = None
    #: Whether the standard form is within the limits, and whether a run works on it and not on a trivial relaxation.
    fits = True
    lifts = True
    #: The same family for a run that does without the standard form, if that is large and the tree needs none.
    unlifted: Family | None = None
    #: Whether a cone is likely to close a gap that the tree would not.
    needs_cone = False

    @property
    def has_unbounded_ranges(self) -> bool:
        """Whether a tree would meet a variable with no bound."""
        return False

    @property
    def sign(self) -> int:
        """The sign that turns <C, X> into the user's objective, if one does."""
        return -1 if self.maximise else 1

    def from_user(self, value: float) -> float:
        """The user's objective as a value of the standard form."""
        return self.sign * value

    def bound_to_user(self, lower: float) -> float:
        """A lower bound on the standard form as a bound in the user's units, rounded to the safe side."""
        return self.sign * lower

    def value_to_user(self, upper: float) -> float:
        """The same for an upper bound."""
        return self.sign * upper

    def standard_form(self) -> StandardForm:
        """The form on which a run works, for a family that builds it on demand."""
        raise NotImplementedError

    def decode(self, point: np.ndarray) -> Solution | None:
        """The feasible point that a nonnegative vector of the standard form suggests, if any."""
        return None

    def search(self, effort: Effort) -> Iterator[Found]:
        """Feasible points, as they are found."""
        return iter(())

    def exact_search(self, best: Solution | None) -> Iterator[Solution | int | Bound] | None:
        """The problem's own exact search, if it has one.

        It yields its work, each better point, and at its end a lower bound on the standard form.
        """
        return None

    @property
    def branching(self) -> Family:
        """The family in whose terms the tree grows, and is proved."""
        return self

    def grow_tree(self, sandwich: Any, outcome: Any) -> None:
        """Branch and cut, until the run's bounds are settled."""
        raise NotImplementedError

    def free_bound(self) -> Bound | None:
        """A lower bound on the standard form that needs no solver."""
        return None

    def cases(self, tree: Any) -> list[Any]:
        """The record of a tree as a certificate holds it."""
        raise NotImplementedError

    def refutation_data(self, form: StandardForm, verdict: Verdict) -> tuple[dict[str, Any], list[Any]]:
        """The problem, and the cases of a verdict that rests on them, as a certificate holds them."""
        raise NotImplementedError

    def multipliers(self, form: StandardForm, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A y and a P with C - sum y_i A_i - P >= 0 that would prove the point optimal, if they are at hand."""
        return None

    def structure(self) -> tuple[PriorBounds | None, Face | None]:
        """The a-priori bounds on X and the face, if known by construction. The presolve seeks whichever is None."""
        return None, None

    def verdict(self) -> Verdict | None:
        """A verdict of infeasible or unbounded that was found while the model was built."""
        return None

    def confirmed(self, verdict: Verdict) -> Verdict | Doubt:
        """What a verdict on the standard form means for the problem."""
        return verdict

    def sizes(self, form: StandardForm, X: np.ndarray) -> tuple[float, float]:
        """The error to allow in the objective at a feasible X, and the size of a usual term of the objective.

        Together they give the floor of the relative gap, through `bounds.floor_at`.
        """
        blur = CANCELLED * float(np.vdot(np.abs(form.C), X))
        return blur, usual_size(form.C) * (float(X.sum()) or Scaling.of(form).mass ** -1)

    def sizes_at(self, solution: Solution) -> tuple[float, float] | None:
        """The same at a point of the problem, if they need no X."""
        return None

    def advice(self, solution: Solution | None) -> Iterator[str]:
        """What in the problem's data may be the cause of a gap."""
        return iter(())

    def reported(self, x: np.ndarray) -> np.ndarray:
        """A feasible point without the auxiliary variables that the family has added."""
        return x

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        """A feasible point in the words of the problem, for a report."""
        labels = self.labels or [f"x{j + 1}" for j in range(len(x))]
        return {"x": dict(zip(labels, map(float, x), strict=True))}

    def variable_names(self, form: StandardForm) -> list[Any]:
        """The name of each entry of `Bounds.x`."""
        return self.labels or numbered(form.n)

    def as_program(self) -> ProgramData | None:
        """The problem as a quadratic program in the user's own variables and rows, if it is one."""
        return None

    def summary(self, form: StandardForm) -> str:
        """The size of the problem in the user's own terms, for a `repr`."""
        data = self.as_program()
        return f"order {form.n}, {counted(form.m, 'constraint')}" if data is None else data.summary()

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        """A phrase for each constraint that a vector like `Bounds.x` violates by more than a solver's tolerance."""
        data = self.as_program()
        return iter(()) if data is None else violations(data, x)

    def start_point(self, x: np.ndarray) -> np.ndarray:
        """A v >= 0 for which X = vv' stands for a vector like `Bounds.x`, which need not be feasible."""
        return np.maximum(x, 0)

    def from_start(self, x: np.ndarray, effort: Effort) -> Iterator[Found]:
        """The user's start if it is feasible, before any look at the clock, and then feasible points near it."""
        point = self.start_point(x)
        if point.any() and (solution := self.decode(point)) is not None:
            yield solution

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        """The problem as a certificate holds it. The verifier has its own statement of what that means."""
        raise NotImplementedError

    def point_data(self, solution: Solution) -> Any:
        """A feasible point as a certificate holds it."""
        return written(tidy(solution.point))

    def quadratic_data(self, Q: np.ndarray, c: np.ndarray) -> dict[str, Any]:
        return {"kind": self.kind, "Q": numbers(Q), "c": numbers(c), "sense": "max" if self.maximise else "min"}


@dataclass(eq=False)
class Plain(Family):
    """A copositive program that stands for itself.

    The user's objective is `constant` plus <C, X> or, to `maximise`, minus that.
    """

    maximise: bool = False
    constant: float = 0.0
    #: Whether the user's program is the one in y, whose sense is the opposite.
    dual: bool = False
    #: The form after its reductions, in balanced units, if those have been taken already.
    presolved: Presolved | None = None

    kind = "cop"

    def from_user(self, value: float) -> float:
        return self.sign * (value - self.constant)

    def bound_to_user(self, lower: float) -> float:
        return self._shifted(lower, not self.maximise)

    def value_to_user(self, upper: float) -> float:
        return self._shifted(upper, self.maximise)

    def _shifted(self, value: float, down: bool) -> float:
        total = self.sign * value + self.constant
        return outward(total, EPS * abs(self.constant) * math.isfinite(total), down)

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        for j in np.flatnonzero(x < -FEASIBILITY_TOLERANCE):
            yield f"its entry {j} is {x[j]:.9g}, but must be at least 0"
        values = form.A @ np.outer(x, x).ravel()
        misses = violation(values, form.b, form.signs)
        for i in np.flatnonzero(misses > FEASIBILITY_TOLERANCE * np.maximum(np.abs(values), 1)):
            yield f"the row x'A[{i}]x is {values[i]:.9g}, but must be {form.senses[i]} {form.b[i]:.9g}"

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        objective = {"sense": "max" if self.maximise != self.dual else "min", "constant": numbers(self.constant)}
        objective |= {"side": "dual"} if self.dual else {}
        return {"kind": self.kind, "C": numbers(form.C), **constraint_data(form), **objective}


def numbered(n: int) -> list[str]:
    """The names of variables that have none of their own."""
    return [f"x{j + 1}" for j in range(n)]


def constraint_data(form: StandardForm) -> dict[str, Any]:
    """A form's constraints as a certificate holds them."""
    A = [triangle_entries(matrix.row, matrix.col, matrix.data) for matrix in map(form.matrix, range(form.m))]
    return {"A": A, "b": numbers(form.b), "senses": form.senses}


def usual_size(coefficients: np.ndarray) -> float:
    """The lower quartile of the sizes that are not 0, which a few huge or tiny ones do not move."""
    sizes = np.abs(coefficients[coefficients != 0])
    return float(np.quantile(sizes, 0.25, method="lower")) if len(sizes) else 1.0
