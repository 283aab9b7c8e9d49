"""A copositive program in standard form."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from copocone.bounds import Bounds
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.errors import InputError, TooLargeError
from copocone.proofs.certify import certify
from copocone.qp.detected_family import with_search
from copocone.run import choice
from copocone.run.family import Family, Plain
from copocone.run.options import Options
from copocone.run.progress import Progress
from copocone.run.reduction import stated_face
from copocone.run.refinement import Refinement
from copocone.run.sandwich import Sandwich
from copocone.run.timeline import interruptible
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.standard.form import StandardForm, checked_form

if TYPE_CHECKING:
    import picos

Cone = str | ConeApproximation


class Model:
    """min <C, X> subject to <A_i, X> = b_i and X completely positive.

    Its dual is max b'y subject to C - sum y_i A_i copositive. `A` is a list of matrices, dense or sparse, and
    `senses` gives "==", "<=" or ">=" for each. The data is copied, and only its symmetric part counts.
    """

    def __init__(self, C: Any, A: Any = None, b: Any = None, senses: Any = None) -> None:
        self._form = checked_form(C, A, b, senses)
        self._family: Family = Plain()

    @property
    def _stated(self) -> StandardForm:
        """The form that the user sees. A run may work on a presolved one."""
        return self._form if self._family.stated is None else self._family.stated.form

    @property
    def n(self) -> int:
        """The order of X."""
        return self._stated.n

    @property
    def m(self) -> int:
        """The number of constraints."""
        return self._stated.m

    @property
    def C(self) -> np.ndarray:
        return self._stated.C.copy()

    @property
    def A(self) -> list[sparse.csr_array]:
        return [self._stated.matrix(i).tocsr() for i in range(self.m)]

    @property
    def b(self) -> np.ndarray:
        return self._stated.b.copy()

    @property
    def senses(self) -> list[str]:
        return self._stated.senses

    @property
    def problem(self) -> str:
        """What the model stands for: 'cop', or a family such as 'stqp' or 'clique'."""
        return self._family.kind

    @interruptible
    def bound(
        self,
        inner: Cone | None = "P+N",
        outer: Cone | None = "adaptive",
        r: int = 0,
        *,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        progress: Progress = None,
        seed: int = 0,
        max_iterations: int | None = None,
    ) -> Bounds:
        """A lower and an upper bound on the optimum, from an inner and an outer cone.

        A cone is a name, an instance, or None to skip that side; `r` goes to each named cone that has levels.
        At `time_limit` seconds, after `max_iterations` of an engine, or on Ctrl-C, the bounds so far come back.
        """
        cones = registry.both_sides(inner, outer, r)
        options = Options(solver, tol, time_limit, progress, seed, max_iterations, certify=certify)
        for cone in filter(None, cones):
            choice.plan(self._form, cone, options.solver, timed=time_limit is not None)
        scale_free = all(cone.scale_free for cone in cones if cone)
        return Sandwich(self._form, *self._detected(options), scale_free=scale_free).bound(*cones)

    @interruptible
    def refine(
        self,
        gap: float = 1e-4,
        time_limit: float | None = None,
        *,
        solver: str = "auto",
        progress: Progress = None,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> Bounds:
        """Strengthen both sides, the cheapest step first, until the gap or the time limit is reached.

        `Bounds.history` records each step. For a standard QP or a graph this ends with an exact search, and
        for another quadratic program with a tree, which an `executor` shares out over its workers.
        """
        options = Options(
            solver,
            arguments.number(gap, "gap", strict=True),
            time_limit,
            progress,
            seed,
            executor=executor,
            certify=certify,
        )
        return Refinement(self._form, *self._detected(options)).run()

    def _detected(self, options: Options) -> tuple[Family, Options]:
        """The family with whatever structure a plain model shows, and the options with the time that is left."""
        if not isinstance(self._family, Plain):
            return self._family, options
        clock = Clock.after(options.time_limit)
        family = with_search(self._form, self._family, clock)
        return family, replace(options, time_limit=None if options.time_limit is None else clock.remaining)

    def relax(self, cone: Cone = "P+N", r: int = 0, side: str = "primal") -> picos.Problem:
        """The program with `cone` in place of the copositive cone, as a new PICOS problem.

        The primal has the variable "X" and the dual the variable "y".
        """
        from copocone.modelling.relaxation import relax

        if side not in ("primal", "dual"):
            raise InputError(f"side is {side!r}, but must be 'primal' or 'dual'")
        chosen = registry.resolve(cone, r, "cone")
        family = self._family if self._family.stated is None else self._family.stated.family
        face = stated_face(self._stated, family) if chosen.side == "inner" else None
        return relax(self._stated, face, family.sign, chosen, side)

    def _statements(self) -> list[dict[str, Any]]:
        """Each way in which a certificate may state this model's problem."""
        return [family.problem_data(self._form) for family in dict.fromkeys((self._family, self._family.branching))]

    def __repr__(self) -> str:
        with suppress(TooLargeError):
            return f"<Model ({self.problem}): order {self.n}, {self.m} constraint{'s' * (self.m != 1)}>"
        return f"<Model ({self.problem})>"


def model_of(form: StandardForm, family: Family) -> Model:
    """The model that a problem family has built."""
    model = Model.__new__(Model)
    model._form, model._family = form, family
    return model
