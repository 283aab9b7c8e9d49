"""`copocone.from_model`."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from copocone.errors import InputError
from copocone.model import Model
from copocone.runtime import arguments


def from_model(model: Any) -> Model:
    """Return the model of a quadratic problem that is stated in PICOS, CVXPY, Pyomo or dimod.

    The problem need not be convex, and may have integer variables and quadratic constraints. It is read once, with its
    parameters' current values, and is not changed. [Other modelling tools](interfaces.md) lists what is read.

    Parameters
    ----------
    model : picos.Problem, cvxpy.Problem, Pyomo model or dimod model
        A dimod model is a `BinaryQuadraticModel`, a `QuadraticModel` or a `ConstrainedQuadraticModel`.

    Returns
    -------
    Model
        Its bounds are in the problem's own sense, and include the objective's constant. `Bounds.solution["x"]` holds
        the value of each scalar variable by name, such as "y" or "X[0,1]", and `Bounds.x` the same values in order.

    Raises
    ------
    InputError
        If a term is not quadratic, or a parameter has no value. The message names the constraint and the term.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import picos
    >>> import copocone as cc
    >>> x = picos.IntegerVariable("x", 2, lower=-1, upper=2)
    >>> problem = picos.Problem()
    >>> problem.set_objective("min", x[0] * x[1] + x[0] + 5)
    >>> bounds = cc.from_model(problem).refine()
    >>> bounds.upper, bounds.solution
    (2.0, {'x': {'x[0]': -1.0, 'x[1]': 2.0}})
    """
    if (tool := arguments.tool_of(model)) is None:
        raise InputError(
            f"model is of type {type(model).__name__}, but must be a PICOS or CVXPY Problem, a Pyomo model, "
            "or a binary, quadratic or constrained quadratic model of dimod"
        )
    return import_module(f"copocone.interfaces.{tool}_reader").Reader(model).builder.model()
