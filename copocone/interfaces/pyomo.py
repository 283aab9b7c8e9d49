"""Importing this module registers `SolverFactory("copocone")` with Pyomo."""

from __future__ import annotations

import re
import time
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

import copocone
from copocone.bounds import Bounds
from copocone.errors import InputError
from copocone.interfaces.options import refine_options
from copocone.interfaces.pyomo_reader import Reader
from copocone.runtime import arguments

__all__ = ["Solver"]

STATUSES = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "bounded": (SolverStatus.ok, TerminationCondition.feasible),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
}
NODE_LIMIT = SolverStatus.aborted, TerminationCondition.maxEvaluations
BOUNDED_WITHOUT_POINT = SolverStatus.warning, TerminationCondition.noSolution
# Pyomo's arguments about the files that other solvers read and write. This one has none.
FILE_ARGUMENTS = ("keepfiles", "symbolic_solver_labels", "logfile", "solnfile", "io_options", "report_timing")


@pyo.SolverFactory.register("copocone", doc="Global optima of nonconvex and mixed-integer quadratic programs")
class Solver(OptSolver):
    """The solver that Pyomo's `SolverFactory("copocone")` returns.

    Parameters
    ----------
    **keywords : optional
        Those of any Pyomo solver, such as `options`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import copocone.interfaces.pyomo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var(domain=pyo.Integers, bounds=(-1, 2))
    >>> model.cost = pyo.Objective(expr=-model.x**2)
    >>> results = pyo.SolverFactory("copocone").solve(model)
    >>> model.x.value, results.bounds.status
    (2.0, 'optimal')
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "copocone", **keywords})
        self._version = tuple(map(int, re.findall(r"\d+", copocone.__version__)[:3]))
        for capability in ("linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2"):
            self._capabilities[capability] = True

    def warm_start_capable(self) -> bool:
        """Return True, since `solve` takes `warmstart`."""
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        warmstart: bool = False,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        **keywords: Any,
    ) -> SolverResults:
        """Solve a quadratic Pyomo model globally.

        Parameters
        ----------
        model : Pyomo model or block
            A model that `from_model` reads. It need not be convex.
        tee : bool
            Whether to show the progress, and to print the bounds at the end.
        load_solutions : bool
            Whether to set the variables to the best point. If not, `model.solutions.load_from(results)` does that.
        warmstart : bool
            Whether to start from the variables' values.
        options : dict, optional
            The options of `Model.refine`, also under [other solvers' names](interfaces.md#options). They override the
            solver's own `options` for this call.
        options_string : str
            Options as text, such as "mipgap=0.01 timelimit=60".
        **keywords : optional
            More options, such as `timelimit`. Pyomo's arguments about files, such as `keepfiles`, have no effect.

        Returns
        -------
        SolverResults
            Pyomo's results, with the `Bounds` as the attribute `bounds`.

        Raises
        ------
        InputError
            If the model is not quadratic, or an option is not valid.
        SolverError
            If every engine fails, and there is no bound on either side.
        """
        began = time.perf_counter()
        if arguments.tool_of(model) != "pyomo":
            raise InputError(f"model is of type {type(model).__name__}, but must be a Pyomo model")
        keywords = {name: value for name, value in keywords.items() if name not in FILE_ARGUMENTS}
        from_text = self._options_string_to_dict(options_string)
        settings = refine_options({"progress": bool(tee)}, self.options, options or {}, from_text, keywords)
        reader = Reader(model)
        values = [variable.value for variable in reader.variables]
        has_start = warmstart and any(value is not None for value in values)
        start = [value or 0 for value in values] if has_start else None
        bounds = reader.builder.model().refine(**settings, start=start)
        if tee:
            print(bounds)
        results = _results(model, reader, bounds)
        results.solver.wallclock_time = time.perf_counter() - began
        if load_solutions and bounds.x is not None:
            # A block has no list of solutions of its own.
            getattr(model, "solutions", ModelSolutions(model)).load_from(results)
            results.solution.clear()
        return results


def _status(bounds: Bounds) -> tuple[SolverStatus, TerminationCondition]:
    if bounds.status == "bounded" and bounds.inner is not None and bounds.inner.status == "node_limit":
        return NODE_LIMIT
    if bounds.status == "bounded" and bounds.x is None:
        return BOUNDED_WITHOUT_POINT
    return STATUSES[bounds.status]


def _results(model: Any, reader: Reader, bounds: Bounds) -> SolverResults:
    results = SolverResults()
    results.solver.name = "copocone"
    status, condition = _status(bounds)
    results.solver.status = status
    results.solver.termination_condition = condition
    results.solver.termination_message = "; ".join((bounds.status, *bounds.notes))
    results.solver.statistics.branch_and_bound.number_of_bounded_subproblems = bounds.nodes
    results.problem.name = model.name
    results.problem.sense = pyo.maximize if reader.builder.maximise else pyo.minimize
    results.problem.lower_bound = bounds.lower
    results.problem.upper_bound = bounds.upper
    results.problem.number_of_variables = len(reader.variables)
    results.problem.number_of_constraints = len(reader.constraints)
    results.problem.number_of_objectives = int(reader.objective is not None)
    # An ordinary attribute would become a section of the results, which Pyomo could not write as YAML or JSON.
    vars(results)["bounds"] = bounds
    if bounds.x is None:
        return results
    solution = Solution()
    solution.status = SolutionStatus.optimal if bounds.status == "optimal" else SolutionStatus.feasible
    solution.gap = bounds.upper - bounds.lower
    symbols = SymbolMap()
    for (name, value), variable in zip(bounds.solution["x"].items(), reader.variables, strict=True):
        symbols.addSymbol(variable, name)
        solution.variable[name] = {"Value": value}
    if reader.objective is not None:
        solution.objective[reader.objective.name] = {"Value": bounds.lower if reader.builder.maximise else bounds.upper}
    results.solution.insert(solution)
    vars(results)["_smap"] = symbols
    return results
