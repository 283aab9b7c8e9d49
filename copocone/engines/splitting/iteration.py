"""Operator splitting (ADMM, in Douglas-Rachford form) on a cone's representation.

The state is one vector v. Its projection z is the primal iterate, and penalty * (z - v) is the dual one, whose
blocks are PSD at every iteration. So every iterate gives a safe bound, and the best one is kept.
"""

from __future__ import annotations

import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from copocone.checks.lower import Repair
from copocone.engines import time_estimates
from copocone.engines.splitting.anderson import Anderson
from copocone.engines.splitting.operators import Operators
from copocone.engines.splitting.penalty import Penalty
from copocone.engines.task import Task, Unsuited
from copocone.errors import SolverError
from copocone.runtime import compilation, threads
from copocone.standard.form import clip_signs

RELAXATION = 1.6
CHECK_EVERY = 5
NEARLY_CONVERGED = 1e-5
RAY_EVERY = 25
# If the safe bound falls short of its estimate this often, the margin for rounding is the cause.
MOST_DOUBTS = 6
# Single precision serves until the residual is this small beside the iterate, well above its own error.
ROUGH_RESIDUAL = 1e-5
MOST_ITERATIONS = 20_000
# A first-order method has a long tail. Once a run is past both of these, the error that it settles for grows
# with the cube of its length. Work counts the entries of the blocks; this much takes about ten seconds.
PATIENT_ITERATIONS = 500
PATIENT_WORK = 8e7
# A safe bound costs a few iterations, so it is taken about once in this much work.
SUBMIT_WORK = 10**7


@dataclass(frozen=True, eq=False)
class Iterate:
    """A checked iterate. `estimate` is its bound without the margins for rounding, which cost more.

    `error` estimates the distance from there to the relaxation's value.
    """

    y: np.ndarray
    blocks: np.ndarray
    w: np.ndarray
    estimate: float
    error: float
    infeasibility: float


def solve(task: Task) -> None:
    if not task.inner:
        raise Unsuited("it takes only inner cones")
    if not task.layout.separable:
        raise Unsuited("it needs each Gram entry to feed exactly one row")
    task.clock.check()
    with ThreadPoolExecutor(threads.available()) as pool:
        run = Splitting(task, Operators(task, pool))
        try:
            task.outcome.status = run.iterate()
        finally:
            run.submit()


class Splitting:
    def __init__(self, task: Task, operators: Operators) -> None:
        self.task, self.operators = task, operators
        self.repair = Repair(task.layout, task.prior_bounds)
        self.work = 1000 + 2 * len(operators.gain)
        self.best: Iterate | None = None
        self.last: Iterate | None = None
        self.submitted: Iterate | None = None
        self.marker: Iterate | None = None
        self.doubts = 0
        #: The time that a safe bound takes: as predicted, until one has been taken.
        self.submit_seconds = task.pass_seconds
        self.next_ray = 0

    def iterate(self) -> str:
        task, operators = self.task, self.operators
        v, anderson, penalty = self.start(), Anderson(len(operators.gain)), Penalty()
        size, rough, submit_at, limit = 0.0, True, 25, task.max_iterations or MOST_ITERATIONS
        durations = deque([self.submit_seconds], maxlen=CHECK_EVERY)
        for iteration in range(1, limit + 1):
            # An iteration is worth beginning only if there is time for a safe bound after it.
            time_estimates.require_time(task.clock, max(durations) + self.submit_seconds)
            began = compilation.now()
            task.outcome.iterations += 1
            z = operators.project(v, size, rough)
            f = operators.residual(v, z)
            size = math.sqrt(f @ f)
            # The first iteration may have loaded its loops.
            if iteration > 1:
                durations.append(compilation.now() - began)
            if iteration % CHECK_EVERY == 0 or iteration == limit:
                if (status := self.verdict(self.measure(v, z, f), iteration)) and self.confirm(status):
                    return status if self.best is not None else "not_converged"
                rough = rough and not self.doubts and bool(size > ROUGH_RESIDUAL * np.linalg.norm(v))
                if iteration >= submit_at:
                    submit_at = iteration + min(4 * iteration, 500, max(25, SUBMIT_WORK // self.work))
                    self.submit()
                if factor := penalty.change(iteration, operators.penalty, v, z):
                    operators.penalty *= factor
                    v = z + (v - z) / factor
                    anderson.reset()
                    continue
            f *= RELAXATION
            v = anderson.advance(v, f, RELAXATION * size)
        return "iteration_limit" if task.max_iterations else "not_converged"

    def start(self) -> np.ndarray:
        """Start from the last run on this cone, or else from zero with a penalty that suits the data."""
        operators, warm = self.operators, self.task.warm
        if warm is not None and warm.state is not None:
            v, operators.penalty = warm.state
            return v
        v = np.zeros(len(operators.gain))
        operators.penalty = 1e9
        size, cost = (
            np.linalg.norm(operators.residual(v, v)),
            math.sqrt(operators.cost**2 @ operators.inverse),
        )
        operators.penalty = Penalty.first(float(size), cost)
        return v

    def measure(self, v: np.ndarray, z: np.ndarray, f: np.ndarray) -> Iterate:
        task, operators = self.task, self.operators
        y, blocks = operators.multipliers(v, z)
        y, w = clip_signs(y, task.form.signs), operators.w[: len(operators.c)].copy()
        residual = operators.c - operators.transposed @ y - task.layout.gram @ blocks
        residual[operators.vanishing] = 0
        estimate = float(task.form.b @ y) - self.repair(residual, task.likely_mass(task.layout.masses @ w))[1]
        # The Lagrangian is accurate to second order, where c'w is only to first.
        value = float(operators.c @ w)
        lagrangian = value - operators.penalty * float((z - v) @ f)
        if not math.isfinite(lagrangian):
            raise SolverError("the splitting has overflowed")
        error = max(abs(lagrangian - estimate), 0.3 * abs(value - lagrangian))
        self.last = Iterate(y, blocks, w, estimate, error, float(np.linalg.norm(f) / (np.linalg.norm(z) + 1e-3)))
        if self.best is None or estimate > self.best.estimate or not task.prior_bounds.bounded:
            self.best = self.last
        task.outcome.state = v, operators.penalty
        return self.last

    def verdict(self, now: Iterate, iteration: int) -> str | None:
        """Why to stop, if there is a reason.

        Where one side is infeasible, the other's iterate grows without end, and the penalty speeds that up.
        """
        task, mass = self.task, self.task.layout.masses @ now.w
        if task.prior_bounds.bounded and task.closed(now.estimate, task.recorder.upper_value):
            return "optimal"
        if task.prior_bounds.bounded and now.estimate - 0.1 * task.accuracy(now.estimate) >= task.cutoff:
            return "good_enough"
        wanted = 0.5 * task.accuracy(now.estimate)
        if now.error <= wanted and now.infeasibility <= 10 * task.tol**0.75:
            return "optimal"
        if iteration % RAY_EVERY == 0 and self.refutes(now):
            return "infeasible"
        if mass > task.implausible_mass and not task.prior_bounds.bounded and self.operators.c @ now.w < 0:
            return "unbounded"
        lateness = min(iteration / PATIENT_ITERATIONS, iteration * self.work / PATIENT_WORK) / task.patience
        if (
            task.max_iterations is None
            and task.prior_bounds.bounded
            and lateness > 1
            and now.error <= wanted * lateness**3
        ):
            return "not_converged"
        return None

    def confirm(self, status: str) -> bool:
        """An estimate from a linearised or single-precision projection may be too good. The safe bound tells."""
        if status in ("infeasible", "unbounded"):
            return True
        self.submit(converged=status == "optimal")
        if self.best is not None or self.doubts >= MOST_DOUBTS:
            return True
        self.doubts += 1
        self.operators.forget()
        return False

    def refutes(self, now: Iterate) -> bool:
        """Whether the drift of the multipliers is a ray that proves the relaxation infeasible."""
        earlier, self.marker = self.marker, now
        if earlier is None or now.infeasibility < 0.5 * earlier.infeasibility:
            return False
        operators, y, blocks = self.operators, now.y - earlier.y, now.blocks - earlier.blocks
        residual = -(operators.transposed @ y) - self.task.layout.gram @ blocks
        residual[operators.vanishing] = 0
        correction = self.repair(residual, self.task.implausible_mass)[1]
        if not self.task.form.b @ y > correction or self.task.outcome.iterations < self.next_ray:
            return False
        # A ray that the gate turns down has cost an exact check, so the next must wait.
        self.next_ray = 2 * self.task.outcome.iterations
        return self.task.submit_ray(y, blocks)

    def submit(self, converged: bool = False) -> None:
        """Take the safe bound of the best iterate, and drop that iterate if its estimate proves too good."""
        task, best, last, outcome = self.task, self.best, self.last, self.task.outcome
        if best is None or last is None or outcome.status == "infeasible":
            return
        outcome.X, outcome.y = task.layout.matrix(last.w), last.y
        if best is self.submitted and not converged:
            return
        # A run that is close to convergence has found the size of X, which stands in for a missing envelope.
        close = max(best.error / max(abs(best.estimate), task.floor), best.infeasibility) < NEARLY_CONVERGED
        settled = converged or (close and outcome.iterations >= PATIENT_ITERATIONS)
        self.submitted, began = best, compilation.now()
        value = task.submit_multipliers(best.y, best.blocks, outcome.X if settled else None)
        self.submit_seconds = compilation.now() - began
        if value < best.estimate - 0.1 * task.accuracy(best.estimate):
            self.best = None
