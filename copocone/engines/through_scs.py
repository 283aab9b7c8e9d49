"""SCS, a first-order method, for a large relaxation that the splitting does not solve."""

from __future__ import annotations

import math
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import scs
from scipy import sparse

from copocone.contract.approximation import Size
from copocone.engines import time_estimates
from copocone.engines.task import Task
from copocone.errors import SolverError
from copocone.modelling.conic import Conic
from copocone.runtime import forked
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, Answer, ConeProgram, order_of

MOST_ITERATIONS = 50_000
# SCS measures residuals row by row, while a bound pays for the worst of them times <E, X>. So its tolerance is
# this share of `tol`, but no less than it can reach.
TOLERANCE_SHARE = 0.01
LEAST_TOLERANCE = 1e-10
# SCS reads a time limit of 0 as none, so it gets at least this many seconds.
LEAST_SECONDS = 1e-3
# SCS looks at the clock once in this many iterations, each of which takes about this many passes over the cone.
CLOCK_EVERY = 25
PASSES = 1.5
# A program with more rows and columns than this is solved in a child process, since SCS cannot be stopped while it
# factors. The child is killed this many seconds after the deadline, which is later than `allowance` aims to end.
MOST_IN_PROCESS = 300
KILLED_AFTER = time_estimates.GRACE + 0.25

STATUSES = {
    scs.SOLVED: "optimal",
    scs.SOLVED_INACCURATE: "not_converged",
    scs.INFEASIBLE: "infeasible",
    scs.INFEASIBLE_INACCURATE: "infeasible",
    scs.UNBOUNDED: "unbounded",
    scs.UNBOUNDED_INACCURATE: "unbounded",
}


def solve(task: Task) -> None:
    conic = Conic.of(task.form, task.layout)
    task.submit_answer(conic, answer(conic.program(), task.clock, task.tol, task.max_iterations))


def answer(program: ConeProgram, clock: Clock, tol: float, max_iterations: int | None = None) -> Answer:
    """Return SCS's answer to the program."""
    # SCS wants Ax + s = b with s in cones that are sorted by kind, and packs a triangle as we do.
    order = np.argsort(program.kinds, kind="stable")
    counts = np.bincount(program.kinds, minlength=2)
    orders = [order_of(length) for kind, length in program.segments if kind == SEMIDEFINITE]
    lorentz = [length for kind, length in program.segments if kind == LORENTZ]
    clock.check()
    accuracy = max(TOLERANCE_SHARE * tol, LEAST_TOLERANCE)
    wanted = max_iterations or MOST_ITERATIONS
    seconds, iterations = allowance(Size(len(order), program.A.nnz, Counter(orders)), clock.remaining, wanted)
    work = partial(
        _solved,
        {"A": sparse.csc_matrix(-program.A[order]), "b": program.b[order], "c": program.c},
        {"z": int(counts[ZERO]), "l": int(counts[LINEAR]), "q": lorentz, "s": orders},
        eps_abs=accuracy,
        eps_rel=accuracy,
        max_iters=iterations,
        time_limit_secs=seconds if seconds < math.inf else 0.0,
        verbose=False,
    )
    result = work() if sum(program.A.shape) <= MOST_IN_PROCESS else forked.stoppable(work, clock, KILLED_AFTER)
    info = result["info"]
    if info["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    used_allowance = iterations <= info["iter"] < wanted
    late = used_allowance or info["solve_time"] >= 1000 * seconds or not clock.remaining
    stopped = info["iter"] == max_iterations or late
    if info["status_val"] not in STATUSES and not stopped:
        raise SolverError(f"scs ended with the status {info['status']!r}")
    status = STATUSES.get(info["status_val"], "not_converged")
    y = np.zeros(len(order))
    y[order] = result["y"]
    if stopped and status != "optimal":
        status = "time_limit" if late else "iteration_limit"
    return Answer(status, np.nan_to_num(result["x"]), np.nan_to_num(y), info["iter"])


def _solved(data: dict[str, Any], cones: dict[str, Any], **settings: Any) -> dict[str, Any]:
    return scs.SCS(data, cones, **settings).solve()


def allowance(size: Size, remaining: float, iterations: int) -> tuple[float, int]:
    """Return the seconds and iterations to give SCS, whose own clock leaves out its set-up and is seldom read."""
    iteration_seconds = PASSES * time_estimates.pass_seconds(size)
    after_setup = remaining - time_estimates.handover_seconds(size)
    available = after_setup + time_estimates.GRACE - time_estimates.pass_seconds(size)
    between_checks = CLOCK_EVERY * iteration_seconds
    if available < 2 * between_checks:
        affordable = max(1, min(iterations, int(available / iteration_seconds)))
        return max(after_setup, LEAST_SECONDS), affordable
    return max(min(after_setup, available - between_checks), LEAST_SECONDS), iterations
