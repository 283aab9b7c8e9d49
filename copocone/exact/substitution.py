"""Substituting a variable t of the objective by the one constraint that defines it, in fractions.

Modellers often write "minimise t subject to t >= g(x)" for "minimise g(x)". At an optimum that constraint is tight,
so t = (side - g(x)) / coefficient can replace t in the objective, and the bounds of t become a range for g(x). The
presolve proposes this step and the verifier replays it, so it is part of the certificate format.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from flint import fmpq

from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range
from copocone.exact.intervals import Quadratic, QuadraticRow, scaled
from copocone.exact.pivoting import ZERO


@dataclass(frozen=True, eq=False)
class ExactProgram:
    """Minimise `objective` under the linear `constraints` and the quadratic ones."""

    constraints: Constraints
    objective: Quadratic
    quadratic_rows: Sequence[QuadraticRow]

    @property
    def rows(self) -> list[QuadraticRow]:
        """The linear rows and then the quadratic ones, each as a function and its range."""
        linear = zip(self.constraints.rows, self.constraints.row_ranges, strict=True)
        return [*((Quadratic({}, row), sides) for row, sides in linear), *self.quadratic_rows]


@dataclass(frozen=True, eq=False)
class Definition:
    """x[variable] = function(x), by row number `row`. The program without the variable holds it at 0."""

    variable: int
    row: int
    function: Quadratic


def substituted(program: ExactProgram, t: int, k: int) -> tuple[ExactProgram, Definition]:
    """The program with the same optimum in which row k has replaced variable t. Raises CertificateError if it cannot.

    If t has no bounds, a linear row is left empty and a quadratic one is removed.
    """
    constraints = program.constraints
    row, row_range = program.rows[k]
    _check_only_in_row(program, t, k)
    coefficient = row.c[t]
    cost = program.objective.c[t]
    side = _tight_side(row_range, constraints.ranges[t], coefficient, cost)

    rest = Quadratic(row.Q, {j: a for j, a in row.c.items() if j != t})
    definition = Definition(t, k, _sum(Quadratic({}, {}, side / coefficient), rest, -1 / coefficient))
    other_costs = {j: a for j, a in program.objective.c.items() if j != t}
    objective = _sum(replace(program.objective, c=other_costs), definition.function, cost)

    lower, upper = (None if bound is None else side + bound for bound in scaled(constraints.ranges[t], -coefficient))
    is_needed = lower is not None or upper is not None
    rows = list(constraints.rows)
    row_ranges = list(constraints.row_ranges)
    quadratic_rows = list(program.quadratic_rows)
    if k < len(rows):
        rows[k] = rest.c if is_needed else {}
        row_ranges[k] = lower, upper
    elif is_needed:
        quadratic_rows[k - len(rows)] = rest, (lower, upper)
    else:
        del quadratic_rows[k - len(rows)]
    ranges = [(ZERO, ZERO) if j == t else bounds for j, bounds in enumerate(constraints.ranges)]
    constraints = replace(constraints, rows=rows, row_ranges=row_ranges, ranges=ranges)
    return ExactProgram(constraints, objective, quadratic_rows), definition


def _check_only_in_row(program: ExactProgram, t: int, k: int) -> None:
    constraints = program.constraints
    functions = [function for function, _ in program.rows]
    is_discrete = t in constraints.integer or any(t in pair for pair in constraints.pairs)
    is_in_product = any(t in function.Q for function in (program.objective, *functions))
    rows_with_t = [i for i, function in enumerate(functions) if t in function.c]
    is_only_in_row = rows_with_t == [k] and functions[k].c[t] != 0
    has_cost = bool(program.objective.c.get(t))
    if is_discrete or is_in_product or not is_only_in_row or not has_cost:
        raise CertificateError(f"variable {t} must be continuous, and a linear term of the objective and row {k} alone")


def _tight_side(row_range: Range, bounds: Range, coefficient: fmpq, cost: fmpq) -> fmpq:
    """The side of the row against which the objective pushes t."""
    lower, upper = row_range
    if lower is not None and lower == upper:
        return lower
    falls = cost > 0
    side, opposite = (lower, upper) if falls == (coefficient > 0) else (upper, lower)
    own_bound = bounds[0] if falls else bounds[1]
    if side is None or opposite is not None or own_bound is not None:
        raise CertificateError("the row need not be tight at an optimum, so it does not define the variable")
    return side


def _sum(first: Quadratic, second: Quadratic, factor: fmpq) -> Quadratic:
    """first + factor * second."""
    Q = {i: dict(row) for i, row in first.Q.items()}
    c = dict(first.c)
    for total, terms in [(c, second.c), *((Q.setdefault(i, {}), row) for i, row in second.Q.items())]:
        for j, a in terms.items():
            total[j] = total.get(j, ZERO) + factor * a
            if not total[j]:
                del total[j]
    return Quadratic({i: row for i, row in Q.items() if row}, c, first.constant + factor * second.constant)
