"""The choice of engines for one relaxation of a `Model`, and the loop that tries them in turn.

Our own engines go first: row generation for a polyhedral cone, and the splitting for an inner cone with semidefinite
blocks. Interior-point methods follow if the relaxation is small, and SCS is the last resort.
"""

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
SMALL_BYTES = 2e8
# Up to this many rows, constraints and Gram entries, a reduced relaxation goes to an interior-point method first.
SMALL_REDUCED = 1000
# If an interior-point method can take over, the splitting stops after this many iterations.
ITERATIONS_BEFORE_HANDOVER = 4000
# The memory to allow for one nonzero of the constraints, with its indices and the copies that an engine makes.
BYTES_PER_NONZERO = 48


def checked_solver(solver: Any) -> str:
    """Return the standard name of the solver, or raise an `InputError` if it is unknown or not installed."""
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
    """Return the engines to try, in order. A cone too large for them is refused here, before anything is built.

    If the named engine does not support this kind of cone, `auto` chooses the engine.
    """
    n = form.n
    m = form.m
    if cone.adaptive:
        return ["rowgen"]
    size = sizes.size_of(cone, n)

    def constraint_bytes(size: Size) -> int:
        """Return the memory for the constraints, written in terms of the cone's rows."""
        return BYTES_PER_NONZERO * min(m * size.rows, form.A.nnz * (size.nonzeros // n**2 + 1))

    def require(estimate: Callable[[Size], int], use: str) -> None:
        sizes.check_fits(cone, n, lambda size: estimate(size) + constraint_bytes(size), use)

    if solver == "clarabel":
        require(sizes.sparse_interior_point_bytes, "in clarabel")
        return [solver]
    if solver == "cvxopt":
        require(lambda size: sizes.interior_point_bytes(size, m), "in cvxopt")
        return [solver]
    if solver not in ("auto", *MODULES):
        require(sizes.modelling_bytes, f"in {solver}")
        return [solver]
    fallback = ["clarabel", "cvxopt"] if _suits_interior_point(size, m) else []
    if size.blocks:
        require(sizes.first_order_bytes, "to be solved")
        if solver in ("splitting", "scs"):
            return [solver]
        if cone.side == "inner":
            return ["splitting", *fallback, "scs"]
        return [*fallback, "scs"]
    if cone.initial_rows(n) is None:
        require(sizes.stored_bytes, "to be stored")
    elif not timed and size.rows > limits.SCANNED_ROWS.value:
        advice = sizes.what_fits(cone, n, lambda size: size.rows <= limits.SCANNED_ROWS.value)
        limits.SCANNED_ROWS.check(size.rows, f"{cone} at n = {n} has", f"{advice} With a time limit it may run.")
    return ["rowgen"] if solver == "rowgen" else ["rowgen", *fallback]


def plan_reduced(size: Size, m: int, solver: str) -> list[str]:
    """Return the engines to try, in order, on a cone that a symmetry has reduced to this size."""
    what = f"reduced by its symmetry, the relaxation has {limits.count(size.rows)} rows: it needs about"
    if solver in ("auto", "rowgen"):
        limits.MEMORY.check(sizes.first_order_bytes(size), what)
        if size.rows + sizes.packed_entries(size) + m <= SMALL_REDUCED:
            return ["clarabel", "splitting"]
        return ["splitting", *(["clarabel", "cvxopt"] if _suits_interior_point(size, m) else []), "scs"]
    if solver in ("splitting", "scs"):
        limits.MEMORY.check(sizes.first_order_bytes(size), what)
    else:
        limits.MEMORY.check(max(sizes.interior_point_bytes(size, m), sizes.sparse_interior_point_bytes(size)), what)
    return [solver]


def _suits_interior_point(size: Size, m: int) -> bool:
    has_few_variables = sizes.interior_point_variables(size, m) <= SMALL_VARIABLES
    has_few_blocks = sum(size.blocks.values()) <= SMALL_BLOCKS
    fits_in_memory = sizes.interior_point_bytes(size, m) <= min(limits.MEMORY.value, SMALL_BYTES)
    return has_few_variables and has_few_blocks and fits_in_memory


def run(task: Task, engines: list[str]) -> None:
    """Try the engines in turn until one converges."""
    failures = []
    limit = task.max_iterations
    last_answered = None  # The last engine that returned without an error, converged or not.
    for place, engine in enumerate(engines):
        if last_answered and engine == "scs":
            break  # A first-order method will not finish what the others could not.
        has_bound = task.outcome.lower is not None and task.outcome.lower.value > -math.inf
        if last_answered == "clarabel" and has_bound and engine == "cvxopt":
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
        last_answered = engine
        if handover and task.outcome.status == "iteration_limit":
            task.outcome.status = "not_converged"
        if task.outcome.status != "not_converged":
            return
    if not last_answered:
        raise SolverError(f"no engine could solve {task.cone}: {'; '.join(failures)}")
    task.outcome.engine = last_answered


def require_time(task: Task, engine: str | None = None) -> None:
    """Raise `OutOfTime` unless the engine can set the cone up, and give one bound, in the time that is left.

    With no engine, the time is that of building the cone and checking multipliers that are already known.
    """
    if engine == "rowgen" or task.clock.remaining == math.inf:
        return
    size = task.cone.size(task.form.n) if task.reduced is None else task.reduced.size
    if size is None:
        return
    seconds = time_estimates.building_seconds(size) + task.pass_seconds
    if engine == "splitting":
        seconds += time_estimates.pass_seconds(size)
    elif engine is not None:
        seconds += time_estimates.handover_seconds(size)
    if engine == "cvxopt":
        seconds += time_estimates.interior_point_seconds(size, task.form.m)
    time_estimates.require_time(task.clock, seconds)


def _solve(task: Task, engine: str) -> None:
    require_time(task, engine)
    if engine in MODULES:
        import_module(f"copocone.engines.{MODULES[engine]}").solve(task)
    else:
        import_module("copocone.engines.through_picos").solve(task, engine)
    claims_unbounded = engine != "rowgen" and task.outcome.status == "unbounded"
    if claims_unbounded and not task.layout.groups:
        import_module("copocone.engines.rowgen.generation").prove_unbounded(task, task.layout.rows)
