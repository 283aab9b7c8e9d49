"""A dimod model as a quadratic program."""

from __future__ import annotations

import math
from typing import Any

import dimod

from copocone.errors import InputError
from copocone.interfaces.builder import Builder, reading
from copocone.interfaces.polynomial import Polynomial, combination, fraction

# dimod gives an integer variable this bound where the user gives none.
NO_INTEGER_BOUND = 2**53 - 1
PENALTY_POWERS = {"linear": 1, "quadratic": 2}


class Reader:
    """Reads a binary, quadratic or constrained quadratic model. The variables keep their order."""

    def __init__(self, model: Any) -> None:
        self.builder = Builder()
        self._variables = {label: self._variable(model, label) for label in model.variables}
        is_constrained = isinstance(model, dimod.ConstrainedQuadraticModel)
        with reading("the objective"):
            self.builder.objective = self._function(model.objective if is_constrained else model)
        for label, comparison in model.constraints.items() if is_constrained else ():
            with reading(f"the constraint {label!r}"):
                self._constraint(str(label), comparison)

    def _variable(self, model: Any, label: Any) -> Polynomial:
        kind = model.vartype if isinstance(model, dimod.BinaryQuadraticModel) else model.vartype(label)
        if kind is dimod.SPIN:
            return self.builder.add_spin(label)
        if kind is dimod.BINARY:
            return self.builder.add_variable(label, 0, 1, integer=True)
        lower = float(model.lower_bound(label))
        upper = float(model.upper_bound(label))
        if kind is dimod.INTEGER:
            lower = -math.inf if lower == -NO_INTEGER_BOUND else lower
            upper = math.inf if upper == NO_INTEGER_BOUND else upper
        return self.builder.add_variable(label, lower, upper, integer=kind is dimod.INTEGER)

    def _function(self, model: Any) -> Polynomial:
        x = self._variables
        linear = combination((fraction(bias), x[v]) for v, bias in model.iter_linear())
        quadratic = combination((fraction(bias), x[u] * x[v]) for u, v, bias in model.iter_quadratic())
        return quadratic + linear + Polynomial.number(model.offset)

    def _constraint(self, name: str, comparison: Any) -> None:
        excess = self._function(comparison.lhs) - Polynomial.number(comparison.rhs)
        lower = -math.inf if comparison.sense is dimod.sym.Sense.Le else 0
        upper = math.inf if comparison.sense is dimod.sym.Sense.Ge else 0
        if not comparison.lhs.is_soft():
            self.builder.add_row(name, excess, lower, upper)
            return
        penalty = comparison.lhs.penalty()
        if penalty not in PENALTY_POWERS:
            raise InputError(f"its penalty is {penalty!r}, but must be 'linear' or 'quadratic'")
        excesses = [side for side, limit in ((excess, upper), (-excess, lower)) if limit == 0]
        violation = self.builder.add_violation(f"violation of {name}", excesses)
        self.builder.objective += violation.power(PENALTY_POWERS[penalty]).times(fraction(comparison.lhs.weight()))
