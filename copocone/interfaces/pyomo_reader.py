"""A Pyomo model as a quadratic program."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import expr
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from copocone.errors import InputError
from copocone.formats.programs.program_data import OrderedSet
from copocone.interfaces.builder import Builder, quoted, reading
from copocone.interfaces.polynomial import NotQuadratic, Polynomial, total

# Any other kind of component that is active may constrain the model, and so cannot be passed over.
UNDERSTOOD = (pyo.Block, pyo.Objective, pyo.Constraint, pyo.SOSConstraint, pyo.Suffix)


class Reader:
    """Reads the active part of a model. `variables` lists those that occur in it, in the order of `Bounds.x`."""

    def __init__(self, model: Any) -> None:
        _check_components(model)
        self.builder = Builder()
        objectives = _active(model, pyo.Objective)
        constraints = _active(model, pyo.Constraint)
        sets = _active(model, pyo.SOSConstraint)
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise InputError(f"the model has {len(objectives)} active objectives, {names}: deactivate all but one")
        self.objective = objectives[0] if objectives else None
        self.constraints = constraints

        used = ComponentSet(v for part in objectives + constraints for v in expr.identify_variables(part.expr))
        used.update(v for ordered in sets for v, _ in ordered.get_items())
        # A variable may be declared outside the model, or in a block that is not active.
        declared = [v for v in model.component_data_objects(pyo.Var, descend_into=True) if v in used]
        self.variables = list(ComponentSet([*declared, *used]))
        self._polynomials = ComponentMap((v, self._variable(v)) for v in self.variables)
        self._walker = expr.StreamBasedExpressionVisitor(exitNode=self._node)

        if self.objective is not None:
            self.builder.maximise = self.objective.sense == pyo.maximize
            with reading(f"the objective {self.objective.name}"):
                self.builder.objective = self._walker.walk_expression(self.objective.expr)
        for constraint in constraints:
            with reading(f"the constraint {constraint.name}"):
                body = self._walker.walk_expression(constraint.body)
                self.builder.add_row(constraint.name, body, *_sides(constraint))
        columns = ComponentMap((v, j) for j, v in enumerate(self.variables))
        for ordered in sets:
            members = tuple(columns[v] for v, _ in sorted(ordered.get_items(), key=lambda item: _value(item[1])))
            if len(set(members)) < len(members):
                raise InputError(f"the SOS constraint {ordered.name} lists a variable twice")
            self.builder.ordered_sets.append(OrderedSet(ordered.level, members))

    def _variable(self, variable: Any) -> Polynomial:
        with reading(f"the variable {variable.name}"):
            if variable.fixed:
                value = _value(variable)
                self.builder.add_variable(variable.name, value, value, integer=False)
                return Polynomial.number(value)
            if not (variable.is_continuous() or variable.is_integer()):
                raise InputError(f"its domain {variable.domain} is neither an interval nor a range of integers")
            lower, upper = _sides(variable)
        return self.builder.add_variable(variable.name, lower, upper, integer=variable.is_integer())

    def _node(self, node: Any, parts: list[Polynomial]) -> Polynomial:
        """Return the polynomial of a node of an expression, given those of its arguments."""
        if not hasattr(node, "is_expression_type"):
            return Polynomial.number(_value(node))
        if node.is_variable_type():
            return self._polynomials[node]
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, expr.SumExpression):
            return total(parts)
        if isinstance(node, expr.NegationExpression):
            return -parts[0]
        try:
            if isinstance(node, expr.ProductExpression):
                return parts[0] * parts[1]
            if isinstance(node, expr.DivisionExpression):
                return parts[0] / parts[1]
            if not any(part.degree for part in parts):
                return self._constant(node, parts)
            if isinstance(node, expr.PowExpression) and not parts[1].degree:
                return parts[0].power(float(parts[1].constant))
            if isinstance(node, expr.Expr_ifExpression) and not parts[0].degree:
                return parts[1] if parts[0].constant else parts[2]
            raise NotQuadratic
        except NotQuadratic:
            raise InputError(f"the term {quoted(node)} is not quadratic") from None

    def _constant(self, node: Any, parts: list[Polynomial]) -> Polynomial:
        """Return the value of a parameter, or of a function of constants."""
        if isinstance(node, expr.PowExpression) and parts[1].constant == 2:
            return parts[0].power(2)
        if parts and not node.is_fixed():
            raise NotQuadratic
        return Polynomial.number(_value(node))


def _active(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=True))


def _check_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise InputError("the model is from pyomo.kernel, but must be built with pyomo.environ")
    if not model.parent_component().is_constructed():
        raise InputError("the model is abstract: pass the result of its create_instance()")
    for kind in model.collect_ctypes(active=True, descend_into=True):
        if issubclass(kind, ActiveComponent) and kind not in UNDERSTOOD:
            for component in _active(model, kind):
                raise InputError(
                    f"{component.name} is an active {kind.__name__}, which is not read: transform it into constraints"
                )
    for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=True):
        if suffix.local_name == "sosno" and len(suffix):
            raise InputError(f"the suffix {suffix.name} is not read: state its sets with SOSConstraint")


def _value(constant: Any) -> Any:
    try:
        value = pyo.value(constant, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        value = None
    if value is None or isinstance(value, str):
        raise InputError(f"{quoted(constant)} has no numerical value")
    return value


def _sides(component: Any) -> tuple[float, float]:
    """Return the lower and the upper bound of a variable or a constraint."""
    try:
        lower = component.lb
        upper = component.ub
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"its bounds cannot be evaluated: {quoted(error)}") from None
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
