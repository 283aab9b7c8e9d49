"""Row generation for polyhedral cones: solve over a few rows, add those that S violates, repeat."""

from __future__ import annotations

import itertools
import logging
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.checks.lower import (
    Lower,
    dual_objective,
)
from copocone.checks.separation import SEPARATION_ERROR, separated_lower
from copocone.checks.upper import points_of, safe_upper, unboundedness
from copocone.contract.approximation import Search
from copocone.contract.blocks import checked_rows
from copocone.engines.highs import TOLERANCE
from copocone.engines.rowgen.constraint_rows import ConstraintRows
from copocone.engines.rowgen.restricted_lp import RestrictedLP
from copocone.engines.task import Task, Unsuited
from copocone.runtime import threads
from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.form import StandardForm, over_simplex
from copocone.standard.given import Given

log = logging.getLogger(__name__)

# Up to this many rows, storing them is quicker than loading a compiled scan.
FEW_ROWS = 5000
# An adaptive cone never runs out of rows. It stops after this many searches in a row that find none, ...
PATIENCE = 3
# ... or this many rounds, plus some for each constraint, in which the value has not moved.
STALL = 25
# ... or this much work in the linear program, a few seconds' worth.
ADAPTIVE_WORK = 3e9
# A few rounds before the inner side is solved get only this much, since its solution is a far better start.
FIRST_LOOK_WORK = 3e7
# The factors of the inner X get this many neighbours for each constraint.
NEIGHBOURS = 3
# From this many constraints on, a solve with those factors takes seconds. So a first point is sought without them.
MANY_CONSTRAINTS = 1000


def solve(task: Task) -> None:
    form = task.form
    outcome = task.outcome
    oracle = Oracle(task)
    lp = RestrictedLP(form, _work(task))
    for rows in oracle.first_rows():
        lp.add(rows)
    if form.m >= MANY_CONSTRAINTS and task.guide is not None and task.recorder.upper_value == math.inf:
        _seek_first_point(task, oracle, lp)
    lp.add(oracle.seeds())
    idle = 0
    values = []
    pending = None
    try:
        for outcome.iterations in itertools.count(1):
            status = lp.solve(task.clock)
            if status == "unbounded":
                outcome.status = status
                pending = None
                return prove_unbounded(task, lp.rows)
            if status == "not_converged":
                return None
            feasible = status == "optimal"
            y = oracle.steered(lp.y)
            rows = lp.rows
            w = lp.weights
            log.debug("%s with %d rows: %s %s", task.cone, len(w), status, lp.value)
            stage = form if feasible else form.feasibility
            if feasible:
                outcome.y = y
                outcome.X = (rows.T @ w).reshape(form.C.shape)
                if not task.inner:
                    task.recorder.offer_weights(rows, w)
            values.append((feasible, lp.value))
            if task.cone.adaptive and (verdict := _enough(task, values)):
                outcome.status = verdict
                return None

            S = stage.slack(y)
            violated = oracle.violated(S, points_of(rows[w > 0], form.n) if task.cone.adaptive else None)
            depths = -(violated @ S.ravel()) / abs(violated).sum(axis=1)
            if task.cone.adaptive and not task.inner:
                lp.drop_idle()
            added = lp.add(violated[depths > TOLERANCE])
            idle = 0 if added else idle + 1
            done = idle >= (PATIENCE if task.cone.adaptive else 1)
            last = done or outcome.iterations == task.max_iterations
            # A bound costs another scan, so take one only now and then.
            if task.inner and (last or (feasible and outcome.iterations.bit_count() == 1)):
                lower = _bound(task, oracle, stage, y, violated, converged=done)
                if feasible:
                    pending = lower if done or pending is None or lower.value > pending.value else pending
                elif lower.value > 0:
                    task.recorder.prove_infeasible(lower)
                # A mass that only semidefiniteness bounds can lift an early bound past the cone's own value.
                if pending is not None and task.prior_bounds.direction is not None:
                    task.submit(pending)
            if last:
                outcome.status = status if done else "iteration_limit"
                return None
    finally:
        outcome.rows = lp.rows
        if pending is not None:
            task.submit(pending)


def _seek_first_point(task: Task, oracle: Oracle, lp: RestrictedLP) -> None:
    """Offer the best point that sparse rows give, if they give one."""
    if oracle.source is None or task.guide is None or not oracle.source.exact:
        return
    lp.add(oracle.allowed(oracle.source.for_first_bound(task.guide.X).matrix))
    if lp.solve(task.clock) == "optimal":
        task.recorder.offer_weights(lp.rows, lp.weights)


def _work(task: Task) -> float:
    if not task.cone.adaptive:
        return math.inf
    is_first_look = task.guide is None and task.max_iterations is not None
    return FIRST_LOOK_WORK if is_first_look else ADAPTIVE_WORK


class Oracle:
    """The cone's own separation, or else a search through its stored rows."""

    def __init__(self, task: Task) -> None:
        self.task = task
        cone = task.cone
        n = task.form.n
        size = cone.size(n)
        few = size is not None and size.rows <= FEW_ROWS and not cone.adaptive
        self.initial = cone.initial_rows(n)
        self.stored = self.initial is None or few
        if self.stored and task.layout.groups:
            raise Unsuited("it takes only polyhedral cones")
        self.barriers = _barriers(task.form) * cone.adaptive
        self.forbidden = task.form.magnitudes.T @ np.abs(self.barriers)
        limit = min(1000, 50 + 4 * int((self.barriers == 0).sum()))
        self.search = Search(limit, threads.available(), task.rng, None, task.clock.check)
        #: For an adaptive outer cone: its search on the face, and the inner side's S.
        self.source: ConstraintRows | None = None
        self.centre: np.ndarray | None = None
        if cone.adaptive and not task.inner and not self.stored:
            face = task.known_face
            self.source = (
                ConstraintRows(cone, n) if face is None else ConstraintRows(cone, n, None, face.normals, face.zeros)
            )

    def first_rows(self) -> list[sparse.csr_array]:
        task = self.task
        batches = [checked_rows(task.cone, self.initial, task.form.n)]
        if self.source is not None and not self.source.exact:
            batches = [self.source.first().matrix]
        if task.warm is not None and task.warm.rows is not None:
            batches.append(task.warm.rows)
        return batches

    def seeds(self) -> sparse.csr_array:
        """Return the rows that the inner side's solution suggests, if there is one."""
        task, guide = self.task, self.task.guide
        if self.source is not None and guide is not None and guide.X is not None and guide.y is not None:
            S = task.form.slack(self.steered(guide.y))
            # An inner solve that has diverged says nothing.
            if max(np.abs(S).max(), np.abs(guide.X).max()) < 1e100:
                return self._seeds(self.source, S, guide.X)
        return sparse.csr_array((0, task.form.n**2))

    def _seeds(self, source: ConstraintRows, S: np.ndarray, X: np.ndarray) -> sparse.csr_array:
        """Where the inner bound is tight, the optimal X is the inner X, and is made of the zeros of the inner S."""
        self.centre = S
        rows = source.nearly_zero(S, replace(self.search, starts=source.columns(X)))
        # With one constraint some optimum has rank one, and the search needs no factors to find it.
        if (count := int((self.barriers == 0).sum())) > 1:
            rows += source.around(X, NEIGHBOURS * count, self.search)
        return self.allowed(rows.matrix)

    def allowed(self, rows: sparse.csr_array) -> sparse.csr_array:
        return rows[rows @ self.forbidden == 0] if self.barriers.any() else rows

    def steered(self, y: np.ndarray) -> np.ndarray:
        """y with each barrier so high that no local minimum of S uses a pair of variables that it forbids."""
        if not self.barriers.any():
            return y
        y = y * (self.barriers == 0)
        return y - 4 * (np.abs(self.task.form.slack(y)).max() + 1) * self.barriers

    def violated(self, S: np.ndarray, starts: np.ndarray | None = None) -> sparse.csr_array:
        if self.source is not None:
            return self.allowed(self.source.violated(S, replace(self.search, starts=starts), self.centre).matrix)
        if not self.stored:
            rows = self.task.cone.separate(S.copy(), replace(self.search, starts=starts))
            return self.allowed(checked_rows(self.task.cone, rows, len(S)))
        rows = self.task.layout.rows
        values = (rows @ S.ravel()) / np.maximum(abs(rows).sum(axis=1), 1e-300)
        negative = np.flatnonzero(values < -SEPARATION_ERROR / 10 * np.abs(S).max())
        return rows[negative[np.argsort(values[negative], kind="stable")[: self.search.limit]]]


def _barriers(form: StandardForm) -> np.ndarray:
    """For each constraint that only sets entries off the diagonal to zero, 1 over its smallest coefficient.

    Left to the linear program, thousands of them would make it large and utterly degenerate.
    """
    A = form.A
    least, most = reduce_rows(np.minimum, A.data, A), reduce_rows(np.maximum, A.data, A)
    nearest = np.where(least > 0, least, np.where(most < 0, most, np.inf))
    on_diagonal = reduce_rows(np.add, 1.0 * (A.indices % (form.n + 1) == 0), A) > 0
    return np.where((form.b == 0) & ~on_diagonal & (form.signs * np.sign(nearest) <= 0), 1 / nearest, 0.0)


def _bound(
    task: Task,
    oracle: Oracle,
    stage: StandardForm,
    y: np.ndarray,
    violated: sparse.csr_array,
    converged: bool,
) -> Lower:
    """The bound from y. While the constraints cannot be met, a positive one proves that they never can."""
    is_ray = stage is not task.form
    mass = task.prior_bounds.mass if is_ray else task.prior_bounds.mass_below(dual_objective(stage, y))
    likely_mass = math.inf
    if converged:
        likely_mass = task.implausible_mass if is_ray or task.outcome.X is None else task.likely_mass(task.outcome.X)
    lower = separated_lower(stage, task.cone, y, oracle.violated, violated, mass, likely_mass)
    if is_ray and converged and not lower.safe:
        # This only proposes the ray. The gate decides on it.
        return replace(lower, value=lower.objective - lower.shift * likely_mass)
    return lower


def _enough(task: Task, values: list[tuple[bool, float]]) -> str | None:
    """Why an adaptive cone should stop, if it should."""
    feasible, value = values[-1]
    if feasible and task.closed(task.recorder.lower_value, task.recorder.upper_value + 0.8 * task.accuracy(value)):
        return "optimal"
    window = STALL + min(task.form.m, 50)
    if len(values) > window and values[-window][0] == feasible:
        # The longer the run, the more a window must gain, so that every run ends.
        wanted = task.accuracy(value) if feasible else 0.01 * value
        if values[-window][1] - value <= wanted * 4 ** (len(values) / window - 2):
            return "not_converged"
    return None


def prove_unbounded(task: Task, rows: sparse.csr_array) -> None:
    """An outer cone proves it with a feasible X and a direction of mass 1 along which the objective falls."""
    if task.inner:
        return
    form, unit = task.form, over_simplex(task.form.C)
    A = sparse.vstack([form.A, unit.A], format="csr")
    b = np.append(0 * form.b, 1)
    given = Given(sparse.vstack([form.given.A, unit.A], format="csr"), b)
    directions = StandardForm(form.C, A, b, np.append(form.signs, 0), form.noise, given)
    found = []
    for stage in (form.feasibility, directions):
        lp = RestrictedLP(stage)
        lp.add(rows)
        found.append(safe_upper(stage, lp.rows, lp.weights) if lp.solve(task.clock) == "optimal" else None)
    if (verdict := unboundedness(*found)) is not None:
        task.recorder.prove_unbounded(verdict)
