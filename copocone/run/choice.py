"""Which engines may run a cone, in which order."""

from __future__ import annotations

import difflib
import logging
import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

from copocone import limits
from copocone.contract import sizes
from copocone.contract.approximation import ConeApproximation, Size
from copocone.engines import time_estimates
from copocone.engines.task import Task, Unsuited
from copocone.errors import CopoconeError, InputError, SolverError
from copocone.runtime import interrupts
from copocone.standard.form import StandardForm

log = logging.getLogger(__name__)

MODULES = {
    "rowgen": "rowgen.generation",
    "splitting": "splitting.iteration",
    "scs": "through_scs",
    "clarabel": "through_clarabel",
}
ALIASES = {"highs": "rowgen", "admm": "splitting"}
# Up to this many variables and blocks, an interior-point method is quick, so `auto` may fall back on one.
SMALL_VARIABLES = 700
SMALL_BLOCKS = 500
# Where one stands behind it, a first-order engine that needs more iterations than this hands over.
ITERATIONS_BEFORE_HANDOVER = 4000


def checked_solver(solver: Any) -> str:
    if not isinstance(solver, str):
        raise InputError(f"solver is {solver!r}, but must be a name, such as 'auto' or 'cvxopt'")
    name = ALIASES.get(solver.lower(), solver.lower())
    if name in ("auto", "cvxopt", *MODULES):
        return name
    import picos

    names = ["auto", *MODULES, *picos.available_solvers()]
    if name in names:
        return name
    if name in picos.solvers.all_solvers():
        raise InputError(f"solver is {solver!r}, which PICOS knows but is not installed. Use one of {names}")
    hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, names, n=1))
    raise InputError(f"solver is {solver!r}, an unknown solver.{hint} Use one of {names}")


def plan(form: StandardForm, cone: ConeApproximation, solver: str, timed: bool) -> list[str]:
    """The engines to try. A request that none of them can hold is refused here, before anything is built.

    An engine of ours that does not take this kind of cone leaves the choice to `auto`.
    """
    n, m = form.n, form.m
    if cone.adaptive:
        return ["rowgen"]
    size = sizes.size_of(cone, n)

    def lifted(size: Size) -> int:
        """The constraints in terms of the cone's rows."""
        return 48 * min(m * size.rows, form.A.nnz * (size.nonzeros // n**2 + 1))

    def require(estimate: Callable[[Size], int], use: str) -> None:
        sizes.check_fits(cone, n, lambda size: estimate(size) + lifted(size), use)

    if solver == "clarabel":
        require(sizes.sparse_interior_point_bytes, "in clarabel")
        return [solver]
    if solver not in ("auto", *MODULES):
        dense = solver == "cvxopt"
        require(
            lambda size: sizes.interior_point_bytes(size, m) if dense else sizes.modelling_bytes(size),
            f"in {solver}",
        )
        return [solver]
    small = (
        sizes.interior_point_variables(size, m) <= SMALL_VARIABLES
        and sum(size.blocks.values()) <= SMALL_BLOCKS
        and sizes.interior_point_bytes(size, m) <= min(limits.MEMORY.value, 2e8)
    )
    fallback = ["clarabel", "cvxopt"] * small
    if size.blocks:
        require(sizes.first_order_bytes, "to be solved")
        if solver in ("splitting", "scs"):
            return [solver]
        return ["splitting"] * (cone.side == "inner") + fallback + ["scs"]
    if cone.initial_rows(n) is None:
        require(sizes.stored_bytes, "to be stored")
    elif not timed and size.rows > limits.SCANNED_ROWS.value:
        advice = sizes.what_fits(cone, n, lambda size: size.rows <= limits.SCANNED_ROWS.value)
        limits.SCANNED_ROWS.check(size.rows, f"{cone} at n = {n} has", f"{advice} With a time limit it may run.")
    return ["rowgen"] + fallback * (solver != "rowgen")


def run(task: Task, engines: list[str]) -> None:
    """Try the engines in turn until one converges."""
    failures, limit, finished = [], task.max_iterations, None
    for place, engine in enumerate(engines):
        if finished and engine == "scs":
            break  # A first-order method will not finish what the others could not.
        if finished == "clarabel" and task.outcome.lower is not None and task.outcome.lower.value > -math.inf:
            break  # CVXOPT takes longer to stop at the same place.
        task.outcome.engine = engine
        handover = engine == "splitting" and limit is None and "cvxopt" in engines[place:]
        task.max_iterations = ITERATIONS_BEFORE_HANDOVER if handover else limit
        try:
            _solve(task, engine)
        except Unsuited as reason:
            if len(engines) == 1:
                raise InputError(f"solver is {engine!r}, which cannot run {task.cone}: {reason}") from None
            continue
        except Exception as error:
            interrupts.reraise(error)
            if isinstance(error, CopoconeError) and not isinstance(error, SolverError):
                raise
            log.info("%s failed on %s", engine, task.cone, exc_info=True)
            failures.append(str(error) if isinstance(error, SolverError) else f"{engine} failed: {error!r}")
            continue
        finished = engine
        if handover and task.outcome.status == "iteration_limit":
            task.outcome.status = "not_converged"
        if task.outcome.status != "not_converged":
            return
    if not finished:
        raise SolverError(f"no engine could solve {task.cone}: {'; '.join(failures)}")
    task.outcome.engine = finished


def require_time(task: Task, engine: str) -> None:
    """Skip a cone that could not be set up, and give one bound, in the time that is left."""
    if engine == "rowgen" or task.clock.remaining == math.inf or (size := task.cone.size(task.form.n)) is None:
        return
    seconds = time_estimates.building_seconds(size) + time_estimates.pass_seconds(size)
    if engine != "convexity":
        seconds += time_estimates.pass_seconds(size) if engine == "splitting" else time_estimates.handover_seconds(size)
    if engine == "cvxopt":
        seconds += time_estimates.interior_point_seconds(size, task.form.m)
    time_estimates.require_time(task.clock, seconds)


def _solve(task: Task, engine: str) -> None:
    require_time(task, engine)
    if engine in MODULES:
        import_module(f"copocone.engines.{MODULES[engine]}").solve(task)
    else:
        import_module("copocone.engines.through_picos").solve(task, engine)
    if engine != "rowgen" and task.outcome.status == "unbounded" and not task.layout.groups:
        import_module("copocone.engines.rowgen.generation").prove_unbounded(task, task.layout.rows)
