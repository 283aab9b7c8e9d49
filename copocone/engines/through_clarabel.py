"""Clarabel, a sparse interior-point method, which suits many small blocks."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from copocone.engines import time_estimates
from copocone.engines.task import Task
from copocone.errors import SolverError
from copocone.modelling.conic import Conic
from copocone.runtime import forked, interrupts
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, Answer, ConeProgram, order_of

# Clarabel's tolerance is this share of `tol`, since a checked bound pays for its residuals many times over. It stays
# within this range: Clarabel seldom reaches less, and more would not pass the gate.
TOLERANCE_SHARE = 3e-4
TOLERANCE_RANGE = (5e-10, 1e-7)
# A solve that stalls still counts as solved at `tol`, or at this tolerance if that is larger.
REDUCED_TOLERANCE = 1e-6
MOST_ITERATIONS = 150
# With this many rows and columns together, even a dense factor takes under a second. A larger program is solved in a
# child process, since Clarabel cannot be stopped in its set-up or inside an iteration, and its fill-in is unknown.
MOST_IN_PROCESS = 1500
STATUSES = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "time_limit",
    "CallbackTerminated": "time_limit",
}
CONES = {
    ZERO: clarabel.ZeroConeT,
    LINEAR: clarabel.NonnegativeConeT,
    LORENTZ: clarabel.SecondOrderConeT,
    SEMIDEFINITE: lambda length: clarabel.PSDTriangleConeT(order_of(length)),
}


def solve(task: Task) -> None:
    conic = Conic.of(task.form, task.layout, task.face)
    found = answer(conic.program(), task.clock, task.tol, task.max_iterations)
    earlier = task.outcome.X
    try:
        task.submit_answer(conic, found)
    finally:
        # An interior point that is cut short is a worse start for a search than another engine's last iterate.
        if found.status == "time_limit" and earlier is not None:
            task.outcome.X = earlier


def answer(program: ConeProgram, clock: Clock, tol: float, max_iterations: int | None = None) -> Answer:
    """Return Clarabel's answer to the program."""
    clock.check()
    work = partial(_answer, program, clock, tol, max_iterations)
    if sum(program.A.shape) <= MOST_IN_PROCESS:
        return work()
    return forked.stoppable(work, clock, time_estimates.GRACE)


class _Termination:
    """Stops Clarabel on Ctrl-C, or before an iteration that would end too late, while it has an iterate to give."""

    def __init__(self, clock: Clock, is_interrupted: Callable[[], bool]) -> None:
        self._clock = clock
        self._is_interrupted = is_interrupted
        self._last_call = time.monotonic()

    def __call__(self, info: Any) -> bool:
        now = time.monotonic()
        seconds = now - self._last_call
        self._last_call = now
        return self._is_interrupted() or seconds > self._clock.remaining


def _settings(clock: Clock, tol: float, max_iterations: int | None) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = max_iterations or MOST_ITERATIONS
    settings.time_limit = clock.remaining
    tolerance = float(np.clip(TOLERANCE_SHARE * tol, *TOLERANCE_RANGE))
    for name in ("tol_feas", "tol_gap_abs", "tol_gap_rel"):
        setattr(settings, name, tolerance)
        setattr(settings, f"reduced_{name}", max(tol, REDUCED_TOLERANCE))
    # The multipliers of a decomposed block would have to be completed, and threads would hang a forked child.
    for name, value in (("chordal_decomposition_enable", False), ("max_threads", 1)):
        if hasattr(settings, name):
            setattr(settings, name, value)
    return settings


def _answer(program: ConeProgram, clock: Clock, tol: float, max_iterations: int | None) -> Answer:
    # Clarabel packs a triangle column by column.
    order = np.arange(len(program.b))
    for rows in program.blocks(SEMIDEFINITE):
        order[rows] = rows[:, np.lexsort(np.triu_indices(order_of(rows.shape[1])))]
    columns = np.flatnonzero((abs(program.A).sum(axis=0) > 0) | (program.c != 0))
    A = sparse.csc_matrix(-program.A[order][:, columns])
    zero_hessian = sparse.csc_matrix((len(columns), len(columns)))
    cones = [CONES[kind](length) for kind, length in program.segments]
    settings = _settings(clock, tol, max_iterations)
    try:
        solver = clarabel.DefaultSolver(zero_hessian, program.c[columns], A, program.b[order], cones, settings)
        with interrupts.postponed() as is_interrupted:
            solver.set_termination_callback(_Termination(clock, is_interrupted))
            result = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise SolverError(f"clarabel failed: {error}") from None
    x = np.zeros(len(program.c))
    x[columns] = result.x
    y = np.zeros(len(order))
    y[order] = result.z
    if not math.isfinite(x.sum() + y.sum()):
        return Answer("not_converged")
    other_status = "iteration_limit" if result.iterations == max_iterations else "not_converged"
    return Answer(STATUSES.get(str(result.status), other_status), x, y, result.iterations)
