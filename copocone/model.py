"""A copositive program in standard form."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from copocone.bounds import Bounds
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.errors import InputError
from copocone.formats.programs.lp_writer import encoded_lp
from copocone.formats.programs.model_writer import MODEL_WRITERS
from copocone.proofs.certify import certify
from copocone.reformulation.detected_family import detect_family
from copocone.reformulation.lifted import Lifted
from copocone.run.family import Family, Plain
from copocone.run.model_steps import ModelSteps
from copocone.run.options import Options
from copocone.run.progress import Progress
from copocone.run.reduction import stated_face
from copocone.run.refinement import Refinement
from copocone.run.sandwich import Sandwich
from copocone.run.start import checked_start
from copocone.run.symmetric import check_size
from copocone.run.timeline import interruptible
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.runtime.saving import write_atomically
from copocone.standard.form import StandardForm, checked_form
from copocone.symmetry.group import symmetry_of

if TYPE_CHECKING:
    import picos

Cone = str | ConeApproximation

NO_LIFT = "the model is too large for a cone, so the dual bound is from linear programs at most: refine strengthens it"


class Model:
    """A completely positive program in standard form, together with its copositive dual.

    The primal minimises ⟨C, X⟩ subject to ⟨A_i, X⟩ = b_i, with X completely positive. The dual maximises b'y subject to
    C - sum y_i A_i copositive. The data is copied. The properties describe the program as it was stated,
    [before any presolve](reformulations.md#the-presolve).

    Parameters
    ----------
    C : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse.
    A : sequence of (n, n) array_like, optional
        The symmetric matrices of the constraints, dense or sparse.
    b : (m,) array_like, optional
        The right-hand sides.
    senses : sequence of str, optional
        "==", "<=" or ">=" for each constraint. By default all are equations.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> model = cc.Model(np.eye(2), [np.ones((2, 2))], [1])
    >>> bounds = model.bound()
    >>> round(bounds.lower, 4), round(bounds.upper, 4)
    (0.5, 0.5)
    """

    def __init__(self, C: Any, A: Any = None, b: Any = None, senses: Any = None) -> None:
        self._form = checked_form(C, A, b, senses)
        self._family: Family = Plain()

    @cached_property
    def _form(self) -> StandardForm:
        """The form on which the cones are solved. A large quadratic program is lifted only when this is read."""
        return self._family.standard_form()

    @property
    def _light_form(self) -> StandardForm:
        """The form to hand a family that is asked about its own problem. For that, a large lift is not built."""
        unlifted = self._family.unlifted
        return self._form if unlifted is None else unlifted.standard_form()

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
        """A copy of the objective's matrix."""
        return self._stated.C.copy()

    @property
    def A(self) -> list[sparse.csr_array]:
        """Copies of the constraints' matrices."""
        return [self._stated.matrix(i).tocsr() for i in range(self.m)]

    @property
    def b(self) -> np.ndarray:
        """A copy of the right-hand sides."""
        return self._stated.b.copy()

    @property
    def senses(self) -> list[str]:
        """The sense of each constraint: "==", "<=" or ">="."""
        return self._stated.senses

    @property
    def problem(self) -> str:
        """What the model stands for: 'cop', or a family such as 'stqp' or 'clique'."""
        return self._family.kind

    @interruptible
    def bound(
        self,
        inner: Cone | None = registry.DEFAULT_INNER,
        outer: Cone | None = "adaptive",
        r: int = 0,
        *,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        progress: Progress = None,
        seed: int = 0,
        max_iterations: int | None = None,
        symmetry: Any = True,
    ) -> Bounds:
        """Return a lower and an upper bound on the optimum, from an inner and an outer cone.

        On Ctrl-C, the best bounds so far are returned. If a quadratic program is too large to lift and no cone is
        named, the dual bound is that of its [linear relaxation](limits.md#programs-with-no-lift).

        Parameters
        ----------
        inner : str, ConeApproximation or None
            A [cone](cones.md) inside the copositive cone. It gives the dual bound, which is the lower one of a minimum.
            None skips this side.
        outer : str, ConeApproximation or None
            A cone around the copositive cone. It gives a feasible point, and so the primal bound. None skips this side.
        r : int
            The level of each cone that is given by name and has levels.
        solver : str
            An [engine](cones.md#engines), or a solver that PICOS knows. "auto" chooses one for each side.
        tol : float
            The relative accuracy of each relaxation, and the relative gap that counts as "optimal".
        time_limit : float, optional
            Seconds, after which the best bounds so far are returned. It is [overshot only a little](limits.md#time).
        progress : callable or bool, optional
            A function that is called with each `Step`, and may raise `StopIteration` to end the run. True prints
            [a log](controls.md#the-log) to standard error, and False nothing. By default only a terminal gets the log.
        seed : int
            The seed of the random searches. One seed gives one result, on one machine and without a time limit.
        max_iterations : int, optional
            The most iterations for each engine.
        symmetry : bool or sequence of permutations
            True finds the program's [symmetry](symmetry.md) and reduces the relaxations by it, and False ignores it.
            Permutations of the rows of X, counted from 0, are checked and taken as the generators of the group.

        Returns
        -------
        Bounds
            The bounds, and the points behind them.

        Raises
        ------
        InputError
            If a cone is unknown or on the wrong side, both cones are None, or an option is not valid.
        TooLargeError
            If the problem is past a [limit](limits.md).
        SolverError
            If every engine fails, and there is no bound on either side.

        Examples
        --------
        >>> import copocone as cc
        >>> model = cc.problems.stqp(cc.gallery.horn())
        >>> round(model.bound().lower, 3)
        -0.106
        >>> model.bound(inner="K", r=1).lower > -1e-4
        True
        """
        cones = registry.both_sides(inner, outer, r)
        options = Options(solver, tol, time_limit, progress, seed, max_iterations, certify=certify, symmetry=symmetry)
        is_bare = isinstance(inner, registry.Unnamed) and outer == "adaptive" and options.solver == "auto"
        if is_bare and not self._family.fits and (family := self._family.unlifted) is not None:
            bounds = _without_lift(family, replace(options, root_only=True))
            is_open = bounds.status in ("bounded", "time_limit", "interrupted")
            return replace(bounds, notes=(*bounds.notes, NO_LIFT)) if is_open else bounds
        for cone in filter(None, cones):
            check_size(self._form, cone, options)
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
        inner: Cone | None = None,
        symmetry: Any = True,
        start: Any = None,
        node_limit: int | None = None,
    ) -> Bounds:
        """Return bounds that are strengthened, the cheapest step first, until they [meet](optima.md) or time runs out.

        For a standard QP or a stable set this ends with an exact search, and for another quadratic program with branch
        and bound. On Ctrl-C, the best bounds so far are returned.

        Parameters
        ----------
        gap : float
            The [relative gap](optima.md#the-relative-gap) at which to stop. It must be positive.
        time_limit : float, optional
            Seconds, after which the best bounds so far are returned. It is [overshot only a little](limits.md#time).
        solver : str
            An [engine](cones.md#engines), or a solver that PICOS knows. "auto" chooses one for each side.
        progress : callable or bool, optional
            A function that is called with each `Step`, and may raise `StopIteration` to end the run. True prints
            [a log](controls.md#the-log) to standard error, and False nothing. By default only a terminal gets the log.
        seed : int
            The seed of the random searches. One seed gives one result, on one machine and without a time limit.
        executor : concurrent.futures.Executor or Dask client, optional
            Workers that [share the nodes of the tree](batches.md#one-tree-on-many-workers).
        inner : str or ConeApproximation, optional
            An inner cone or hierarchy, a plugin's too, to solve first and to climb from its level.
        symmetry : bool or sequence of permutations
            True finds the program's [symmetry](symmetry.md) and reduces the relaxations by it, and False ignores it.
            Permutations of the rows of X, counted from 0, are checked and taken as the generators of the group.
        start : array_like or dict, optional
            A [point to begin with](controls.md#a-start-point): a vector like `Bounds.x`, or values by name, where a
            missing name stands for 0. One that is not feasible gets a warning, and serves as a guess.
        node_limit : int, optional
            The [most nodes](controls.md#a-node-limit) of the tree. A run that reaches it is "bounded", with a note.

        Returns
        -------
        Bounds
            The bounds. Their `history` records each step.

        Raises
        ------
        InputError
            If an option is not valid, or `start` has the wrong length or an unknown name.
        SolverError
            If every engine fails, and there is no bound on either side.

        Examples
        --------
        >>> import networkx as nx
        >>> import copocone as cc
        >>> bounds = cc.problems.stable_set(nx.petersen_graph()).refine()
        >>> bounds.status, round(bounds.lower)
        ('optimal', 4)
        """
        options = Options(
            solver,
            arguments.number(gap, "gap", strict=True),
            time_limit,
            progress,
            seed,
            executor=executor,
            certify=certify,
            symmetry=symmetry,
            node_limit=node_limit,
        )
        point = None if start is None else checked_start(start, self._light_form, self._family)
        cone = None if inner is None else registry.resolve(inner, 0, "inner", "inner")
        asks_for_lift = cone is not None or options.solver != "auto" or not isinstance(options.symmetry, bool)
        family = None if asks_for_lift else self._family.unlifted
        if family is not None and not (family.fits and family.needs_cone):
            return _without_lift(family, options, point)
        sandwich = Sandwich(self._form, *self._detected(options), scale_free=cone is None or cone.scale_free)
        return Refinement(ModelSteps(sandwich, point), cone).run()

    def _detected(self, options: Options) -> tuple[Family, Options]:
        """The family with whatever structure a plain model shows, and the options with the time that is left."""
        if not isinstance(options.symmetry, bool) and self._family.stated is not None:
            # The run works on a presolved model with other rows, whose symmetry it finds by itself.
            symmetry_of(self._family.stated.form, options.symmetry, Clock())
            options = replace(options, symmetry=True)
        if not isinstance(self._family, Plain):
            return self._family, options
        clock = Clock.after(options.time_limit)
        family = detect_family(self._form, self._family, clock)
        return family, options.with_time_left(clock)

    def relax(self, cone: Cone = "P+N", r: int = 0, side: str = "primal") -> picos.Problem:
        """Return the program with `cone` in place of the copositive cone, as a new PICOS problem.

        Parameters
        ----------
        cone : str or ConeApproximation
            An inner or an outer [cone](cones.md).
        r : int
            Its level, if it is given by name.
        side : {"primal", "dual"}
            The primal has the variable "X", and the dual the variable "y".

        Returns
        -------
        picos.Problem
            The problem, not yet solved.

        Raises
        ------
        InputError
            If the cone or the side is unknown.
        TooLargeError
            If the problem is past a [limit](limits.md).

        Examples
        --------
        >>> import copocone as cc
        >>> problem = cc.problems.stqp([[1, 0], [0, 1]]).relax()
        >>> _ = problem.solve(solver="cvxopt")
        >>> round(problem.value, 4)
        0.5
        """
        from copocone.modelling.relaxation import relax

        if side not in ("primal", "dual"):
            raise InputError(f"side is {side!r}, but must be 'primal' or 'dual'")
        chosen = registry.resolve(cone, r, "cone")
        family = self._family if self._family.stated is None else self._family.stated.family
        face = stated_face(self._stated, family) if chosen.side == "inner" else None
        return relax(self._stated, face, family.sign, chosen, side)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `copocone.read` [reads back](formats.md#writing-a-model).

        Parameters
        ----------
        path : str or path
            The file. With the suffix `.lp` it holds the quadratic program, in your own variables, rows and sense. With
            `.json`, `.npz` or `.mat` it holds the standard form: `C`, `A`, `b` and `senses`. A file that exists is
            replaced in a single step.

        Raises
        ------
        InputError
            If the suffix is none of those, the model has no LP form, or the file cannot be written.
        TooLargeError
            If the file's content is past a [limit](limits.md).

        Examples
        --------
        >>> import copocone as cc
        >>> cc.problems.box_qp([[-1, 2], [2, -2]]).write("box.lp")
        >>> round(cc.read("box.lp").refine().upper, 3)
        -2.0
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path is of type {type(path).__name__}, but must be the name of a file")
        suffix = PurePath(path).suffix.lower()
        refusal = f"cannot write {os.fspath(path)!r}"
        if suffix in MODEL_WRITERS:
            content = MODEL_WRITERS[suffix](self.C, self.A, self.b, self.senses)
        elif suffix != ".lp":
            raise InputError(f"{refusal}: the suffix must be one of .lp, {', '.join(MODEL_WRITERS)}")
        elif (data := self._family.as_program()) is None:
            raise InputError(f"{refusal}: a model of the kind {self.problem!r} has no LP form, so use .json")
        else:
            content = encoded_lp(data)
        write_atomically(path, content)

    def _statements(self) -> list[dict[str, Any]]:
        """Each way in which a certificate may state this model's problem."""
        return [
            family.problem_data(self._light_form) for family in dict.fromkeys((self._family, self._family.branching))
        ]

    def __repr__(self) -> str:
        return f"<Model ({self.problem}): {self._family.summary(self._light_form)}>"


def model_of(form: StandardForm, family: Family) -> Model:
    """The model that a problem family has built."""
    model = Model.__new__(Model)
    model._form, model._family = form, family
    return model


def lifted_model(family: Lifted) -> Model:
    """The model of a quadratic program. A large one is not lifted yet."""
    if family.unlifted is None:
        return model_of(family.standard_form(), family)
    model = Model.__new__(Model)
    model._family = family
    return model


def _without_lift(family: Family, options: Options, start: np.ndarray | None = None) -> Bounds:
    """The bounds from the local search and the tree alone."""
    sandwich = Sandwich(family.standard_form(), family, replace(options, symmetry=False))
    return Refinement(ModelSteps(sandwich, start)).run()
