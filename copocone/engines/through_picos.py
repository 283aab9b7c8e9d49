"""Any cone, on either side, through PICOS and a solver that it knows."""

from __future__ import annotations

import logging
import math
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import picos

from copocone.engines.task import Task
from copocone.errors import SolverError
from copocone.modelling.conic import Conic
from copocone.modelling.from_picos import Reading
from copocone.modelling.relaxation import Dual, Primal
from copocone.modelling.to_picos import Stated
from copocone.runtime import interrupts
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import Answer, ConeProgram

log = logging.getLogger(__name__)

# PICOS would let CVXOPT run a million iterations; one that has not converged after this many never does.
CVXOPT_ITERATIONS = 80
# CVXOPT divides by zero when it cannot reach its tolerance, so each retry asks for less.
CVXOPT_ATTEMPTS = (
    ("chol", 1e-9),
    ("chol", 1e-7),
    ("ldl", 1e-8),
    ("ldl", 1e-6),
    ("chol", 1e-4),
    ("ldl", 1e-3),
)
# LDL factors the whole system dense, so it is tried only up to this many equations.
MOST_LDL_EQUATIONS = 6000
# A solution found at a looser tolerance than this does not count as converged.
LOOSEST_TOLERANCE = 1e-6
# An integer solver stops at this share of `tol`. The default gap of PICOS, 1e-4, would be too wide.
INTEGER_GAP_SHARE = 0.1

# CVXOPT keeps its options in global state.
_one_at_a_time = threading.RLock()
_TOLERANCES = ("rel_prim_fsb_tol", "rel_dual_fsb_tol", "abs_ipm_opt_tol", "rel_ipm_opt_tol")
_OPPOSITE = {"infeasible": "unbounded", "unbounded": "infeasible"}


def solve(task: Task, solver: str) -> None:
    conic = Conic.of(task.form, task.layout, task.face)
    fewer_in_dual = 0 < len(conic.b) + conic.cones.shape[0] < len(conic.c) and task.face is None
    side = Dual.of(conic) if fewer_in_dual else Primal.of(conic)
    for status, solution in attempts(side.problem, solver, task.clock, task.max_iterations, duals=True):
        status = _OPPOSITE.get(status, status) if fewer_in_dual else status
        w, y, blocks = side.read(solution)
        task.outcome.iterations += solution.info.get("cvxopt_sol", {}).get("iterations", 0)
        if np.isfinite(w).all():
            task.submit_solution(status, w, conic.multipliers(y), blocks)
        if task.outcome.status != "not_converged":
            return


def answers(
    program: ConeProgram, integer: np.ndarray, reading: Reading, solver: str, clock: Clock, tol: float
) -> Iterator[Answer]:
    """Yield the answers to a program with the user's integers and other cones. With 'auto', PICOS picks a solver."""
    try:
        stated = Stated(program, integer, reading)
        if solver == "auto":
            solver = stated.capable_solver()
    except Exception as error:
        interrupts.reraise(error)
        raise SolverError(f"no installed solver of PICOS takes this program: {' '.join(str(error).split())}") from error
    has_integers = bool(integer.any())
    gap = INTEGER_GAP_SHARE * tol if has_integers else 0.0
    options: dict[str, Any] = {"rel_bnb_opt_tol": gap, "abs_bnb_opt_tol": None} if has_integers else {}
    for status, solution in _with_duals_if_any(stated.problem, solver, clock, not has_integers, options):
        x = None if status in _OPPOSITE else stated.point(solution)
        y = None if x is None or has_integers else stated.multipliers(solution)
        yield Answer(status, x, y, gap=0.0 if x is None else gap * abs(program.c @ x), solver=solver)


def _with_duals_if_any(
    problem: picos.Problem, solver: str, clock: Clock, duals: bool, options: dict[str, Any]
) -> Iterator[tuple[str, picos.Solution]]:
    """Yield the attempts, without multipliers if asking for them fails.

    PICOS fails to read CVXOPT's multipliers of a geometric program with equations, though it has solved it.
    """
    try:
        yield from attempts(problem, solver, clock, duals=duals, **options)
    except SolverError:
        if not duals:
            raise
        yield from attempts(problem, solver, clock, duals=False, **options)


def attempts(
    problem: picos.Problem, solver: str, clock: Clock, max_iterations: int | None = None, **options: Any
) -> Iterator[tuple[str, picos.Solution]]:
    """Yield a status and a solution for each setting that does not crash. The problem's variables stay unset."""
    options.update(
        solver=None if solver == "auto" else solver,
        apply_solution=False,
        primals=None,
        verbosity=0,
        license_warnings=False,
        verify_prediction=False,
    )
    options["duals"] = None if options.get("duals") else False
    failure: Exception | None = None
    solved = False
    for setting, tolerance in _settings(problem, solver, max_iterations):
        clock.check()
        if solver != "cvxopt" and clock.remaining < math.inf:
            setting["timelimit"] = max(1, math.ceil(clock.remaining))
        try:
            with _one_at_a_time, _deadline(clock), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                solution = problem.solve(**options, **setting)
        except Exception as error:
            interrupts.reraise(error)
            log.info("%s failed with %s: %r", solver, setting, error)
            failure = error
            if solver != "scip" or not _scip_found_infeasible(problem):
                continue
            solution = picos.Solution({}, problemStatus="infeasible")
        solved = True
        status = _status(solution)
        if status == "not_converged" and max_iterations is not None:
            status = "iteration_limit"
        yield "not_converged" if tolerance > LOOSEST_TOLERANCE else status, solution
    if not solved:
        raise SolverError(f"{solver} failed: {type(failure).__name__}: {failure}") from failure


def _scip_found_infeasible(problem: picos.Problem) -> bool:
    """Whether SCIP proved infeasibility. PICOS then fails, since it asks for a value before the status."""
    with suppress(AttributeError):
        return bool(problem.strategy.solver.int.getStatus() == "infeasible")
    return False


def _settings(problem: picos.Problem, solver: str, max_iterations: int | None) -> list[tuple[dict[str, Any], float]]:
    """Return the options of each attempt, with the tolerance that they ask for."""
    if solver != "cvxopt":
        return [({"max_iterations": max_iterations}, 0.0)]
    equations = sum(map(_length, problem.constraints.values())) + sum(v.dim for v in problem.variables.values())
    limit = max_iterations or CVXOPT_ITERATIONS
    return [
        (
            {"cvxopt_kktsolver": kkt, "max_iterations": limit, **dict.fromkeys(_TOLERANCES, tolerance)},
            tolerance,
        )
        for kkt, tolerance in CVXOPT_ATTEMPTS
        if kkt != "ldl" or equations <= MOST_LDL_EQUATIONS
    ]


def _length(constraint: Any) -> int:
    try:
        return len(constraint)
    except NotImplementedError:
        return 1


def _status(solution: picos.Solution) -> str:
    if solution.problemStatus in ("infeasible", "unbounded"):
        return solution.problemStatus
    return "optimal" if solution.primalStatus == "optimal" else "not_converged"


@contextmanager
def _deadline(clock: Clock) -> Iterator[None]:
    """Stop CVXOPT at the deadline. It has no time limit, but its main loop is Python, so a profile hook can."""
    if clock.remaining == math.inf or sys.getprofile() is not None:
        yield
        return

    def check_clock(frame: Any, event: str, _: Any) -> None:
        if event == "c_return" and frame.f_globals.get("__name__", "").startswith("cvxopt"):
            clock.check()

    sys.setprofile(check_clock)
    try:
        yield
    finally:
        sys.setprofile(None)
