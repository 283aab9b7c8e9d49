"""Importing this module registers `problem.solve(method="copocone")` with CVXPY."""

from __future__ import annotations

import time
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from scipy import sparse

from copocone.errors import SolverError
from copocone.interfaces.cvxpy_reader import Reader, value_of
from copocone.interfaces.options import refine_options
from copocone.runtime import arguments

__all__ = ["solve"]

STATUSES = {
    "optimal": cp.OPTIMAL,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "bounded": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
    "interrupted": cp.USER_LIMIT,
}


def solve(problem: cp.Problem, verbose: bool = False, warm_start: bool = False, **options: Any) -> float | None:
    """Solve a quadratic CVXPY problem globally, and set its status and its variables' values.

    `problem.solve(method="copocone")` calls this. The `Bounds` are left in `problem.solver_stats.extra_stats`.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem that `from_model` reads. It need not be convex.
    verbose : bool
        Whether to show the progress, and to print the bounds at the end.
    warm_start : bool
        Whether to start from the variables' values.
    **options : optional
        The options of `Model.refine`, also under [other solvers' names](interfaces.md#options).

    Returns
    -------
    float or None
        The objective at the best point. It is infinite if the problem is infeasible or unbounded, and None if the run
        stopped before it found a point.

    Raises
    ------
    InputError
        If the problem is not quadratic, or an option is not valid.
    cvxpy.SolverError
        If every engine fails, and there is no bound on either side.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import copocone.interfaces.cvxpy
    >>> x = cp.Variable(2, integer=True, bounds=[-1, 2])
    >>> float(cp.Problem(cp.Maximize(cp.sum_squares(x))).solve(method="copocone"))
    8.0
    """
    began = time.perf_counter()
    settings = refine_options({"progress": bool(verbose)}, options)
    reader = Reader(problem)
    model = reader.builder.model()
    built = time.perf_counter()
    try:
        bounds = model.refine(**settings, start=_start(problem, reader) if warm_start else None)
    except SolverError as error:
        raise cp.SolverError(f"copocone failed: {error}") from error
    if verbose:
        print(bounds)
    status = STATUSES[bounds.status]
    values: dict[int, Any] = dict.fromkeys(reader.columns)
    if bounds.x is not None:
        padded = np.append(bounds.x, 0.0)
        values = {key: np.array(padded[columns]) for key, columns in reader.columns.items()}
    value = bounds.lower if reader.builder.maximise else bounds.upper
    for constraint in problem.constraints:
        for multiplier in constraint.dual_variables:
            multiplier.save_value(None)
    statistics = {
        cp.settings.SETUP_TIME: built - began,
        cp.settings.SOLVE_TIME: time.perf_counter() - built,
        cp.settings.NUM_ITERS: bounds.nodes,
        cp.settings.EXTRA_STATS: bounds,
    }
    problem.unpack(Solution(status, value, values, {}, statistics))
    # CVXPY has no public way to set these, outside its own chain of reductions.
    problem._solver_stats = SolverStats.from_dict(statistics, "COPOCONE")
    if status == cp.USER_LIMIT:
        arguments.warn(f"copocone stopped before it proved an optimum: {bounds!r}")
    return problem.value


def _start(problem: cp.Problem, reader: Reader) -> np.ndarray | None:
    """Return the variables' values as a vector like `Bounds.x`, with 0 for those that have none. None if none has."""
    values = {variable.id: value for variable in problem.variables() if (value := value_of(variable)) is not None}
    if not values:
        return None
    # The last entry takes the values of the entries that are always 0.
    start = np.zeros(len(reader.builder.labels) + 1)
    for key, value in values.items():
        start[reader.columns[key]] = value.toarray() if sparse.issparse(value) else value
    return start[:-1]


cp.Problem.register_solve("copocone", solve)
