"""Operator splitting (ADMM, in Douglas-Rachford form) on a cone's representation.

The state is one vector v. Its projection z is the primal iterate, and penalty * (z - v) is the dual one, whose
blocks are PSD at every iteration. So every iterate gives a safe bound, and the best one is kept.
"""

from __future__ import annotations

import itertools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from copocone import threads
from copocone.engines.anderson import Anderson
from copocone.engines.operators import Operators
from copocone.engines.safe import Repair
from copocone.engines.task import Task, Unsuited
from copocone.errors import SolverError
from copocone.standard_form import clip_signs

T = lambda k, d: float(os.environ.get(k, d))
RELAXATION = T("RELAX", 1.6)
CHECK_EVERY = 5
ROUGH = T("ROUGH", 2e-5)
MOST_ITERATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Iterate:
    """A checked iterate. `estimate` is its bound without the margins for rounding, which cost more."""

    y: np.ndarray
    blocks: np.ndarray
    w: np.ndarray
    estimate: float
    error: float
    primal_residual: float
    dual_residual: float
    balance: float


def solve(task: Task) -> None:
    if not task.inner:
        raise Unsuited("it takes only inner cones")
    if not task.layout.separable:
        raise Unsuited("it needs each Gram entry to feed exactly one row")
    with ThreadPoolExecutor(threads.available()) as pool:
        run = Splitting(task, Operators(task, pool))
        try:
            task.outcome.status = run.iterate()
        finally:
            run.submit()


class Splitting:
    def __init__(self, task: Task, operators: Operators) -> None:
        self.task, self.operators = task, operators
        self.repair = Repair(task.layout, task.envelope)
        self.best: Iterate | None = None
        self.last: Iterate | None = None
        self.submitted: Iterate | None = None
        self.marker: Iterate | None = None

    def iterate(self) -> str:
        task, operators = self.task, self.operators
        v, anderson = self.start(), Anderson(len(operators.gain))
        rough, adapt_at, submit_at, logs = True, 10, 20, []
        for iteration in itertools.count(1):
            task.clock.check()
            task.outcome.iterations += 1
            z = operators.project(v, rough)
            f = operators.residual(v, z)
            spent = iteration in (task.max_iterations, MOST_ITERATIONS)
            if iteration % CHECK_EVERY == 0 or spent:
                now = self.measure(v, z, f)
                if os.environ.get("TRACE") and iteration % int(os.environ["TRACE"]) == 0:
                    print(iteration, f"{now.estimate:.8f} err {now.error:.1e} p {now.primal_residual:.1e} d {now.dual_residual:.1e} bal {now.balance/operators.penalty:.2g} pen {operators.penalty:.3g}", operators.projectors[0]._positive)
                if status := self.verdict(now, iteration):
                    return status
                if spent:
                    return "iteration_limit" if iteration == task.max_iterations else "not_converged"
                if rough and np.linalg.norm(f) < ROUGH * np.linalg.norm(v):
                    rough = False
                if iteration >= submit_at:
                    submit_at = iteration + min(iteration, 200)
                    self.submit()
                logs.append(self.imbalance(now))
                if iteration >= adapt_at:
                    adapt_at = iteration + max(10, iteration * T("GAP", 0.25))
                    factor = math.exp(np.clip(np.mean(logs[len(logs) // 2 :]), -2, 2))
                    logs.clear()
                    if not 1 / T("BAND", 1.5) < factor < T("BAND", 1.5) and 1e-8 < operators.penalty * factor < 1e8:
                        operators.penalty *= factor
                        v = z + (v - z) / factor
                        anderson.reset()
                        continue
            f *= RELAXATION
            v = anderson.advance(v, f) if T("AA", 1) else v + f
        raise AssertionError

    def imbalance(self, now: Iterate) -> float:
        a = math.log(T("BAL", 1) * now.balance / self.operators.penalty)
        b = 0.5 * math.log(T("RES", 1) * (now.primal_residual + 1e-300) / (now.dual_residual + 1e-300))
        return T("MIX", 0.5) * a + (1 - T("MIX", 0.5)) * b

    def start(self) -> np.ndarray:
        """Start from the last run on this cone, or else from zero with a penalty that suits the data."""
        operators, warm = self.operators, self.task.warm
        if warm is not None and warm.state is not None and len(warm.state[0]) == len(operators.gain):
            v, operators.penalty = warm.state
            return v
        v = np.zeros(len(operators.gain))
        operators.penalty = 1e9
        size = np.linalg.norm(operators.residual(v, v))
        cost = math.sqrt(operators.cost**2 @ operators.inverse)
        operators.penalty = T("INIT", 0.1) * cost / size if cost and size > 1e-6 else 1.0
        return v

    def measure(self, v: np.ndarray, z: np.ndarray, f: np.ndarray) -> Iterate:
        task, operators = self.task, self.operators
        form, layout, penalty = task.form, task.layout, operators.penalty
        y, blocks = operators.multipliers(v, z)
        y, w = clip_signs(y, form.signs), operators.w[: len(operators.c)].copy()
        residual = operators.c - operators.A.T @ y - layout.gram @ blocks
        estimate = float(form.b @ y) - self.repair(residual, task.likely_mass(layout.masses @ w))[1]
        # The Lagrangian is accurate to second order, where c'w is only to first.
        value = float(operators.c @ w)
        lagrangian = value - penalty * float((z - v) @ f)
        if not math.isfinite(lagrangian):
            raise SolverError("the splitting has overflowed")
        error = max(abs(lagrangian - estimate), 0.3 * abs(value - lagrangian))
        primal, dual = np.linalg.norm(z) + 1e-9, np.linalg.norm(z - v) + 1e-9 / penalty
        # f splits into the part that K'K sees, which is the dual residual, and the rest.
        step = np.bincount(operators.owner, operators.gain * f)
        size = float(np.linalg.norm(f))
        change = float(np.linalg.norm(z - self.z)) if hasattr(self, "z") else size
        self.z = z
        self.last = Iterate(y, blocks, w, estimate, error, size / primal, size / dual, penalty * dual / primal)
        if self.best is None or estimate > self.best.estimate or not task.envelope.bounded:
            self.best = self.last
        task.outcome.state = v, penalty
        return self.last

    def verdict(self, now: Iterate, iteration: int) -> str | None:
        task = self.task
        if task.envelope.bounded and task.closed(now.estimate, task.recorder.upper_value):
            return "optimal"
        if now.error <= 0.5 * task.accuracy(now.estimate) and now.primal_residual <= 10 * task.tol**0.75:
            return "optimal"
        return None

    def submit(self) -> None:
        task, best, last = self.task, self.best, self.last
        if best is None or last is None:
            return
        outcome = task.outcome
        outcome.X, outcome.y = task.layout.matrix(last.w), last.y
        if best is not self.submitted:
            self.submitted = best
            task.submit_multipliers(best.y, best.blocks, outcome.X if outcome.status == "optimal" else None)
