"""Elimination of epigraph variables, which only stand for a part of the objective, as t in "min t with t >= g(x)".

`exact.substitution` takes each of them out in fractions. The floats of the result are the nearest ones, and the
program keeps its objective in fractions too, so that no proof rests on a rounded quotient.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.errors import CertificateError
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.rational import intended, nearest
from copocone.exact.substitution import Definition, ExactProgram, substituted
from copocone.runtime import storage
from copocone.runtime.arguments import LARGEST_ENTRY
from copocone.standard.quadratic_constraint import QuadraticConstraint
from copocone.standard.quadratic_program import QuadraticProgram, float_bounds, float_rows

#: The symmetric P of each row that has x'Px added to it.
Products = Mapping[int, sparse.coo_array]


def with_quadratic_rows(program: QuadraticProgram, products: Products) -> QuadraticProgram:
    """Return the program in which the rows with products have become quadratic constraints."""
    if not products:
        return program
    A, lower, upper = program.A, program.row_lower, program.row_upper
    quadratic_rows = tuple(
        QuadraticConstraint(P, A[i : i + 1], float(lower[i]), float(upper[i])) for i, P in products.items()
    )
    linear = np.setdiff1d(np.arange(len(lower)), list(products))
    return replace(
        program, A=A[linear], row_lower=lower[linear], row_upper=upper[linear], quadratic_rows=quadratic_rows
    )


def without_epigraph_variables(program: QuadraticProgram) -> tuple[QuadraticProgram, list[Definition]]:
    """Return the program without its epigraph variables, and their definitions in the order of substitution."""
    if not program.quadratic_rows and np.count_nonzero(program.c) != 1:
        return program, []
    exact = ExactProgram(program.constraints, program.objective, program.exact_quadratic_rows)
    definitions = []
    while (step := next(_substitutions(exact), None)) is not None:
        exact, definition = step
        definitions.append(definition)
    return (_in_floats(program, exact) if definitions else program), definitions


def _substitutions(program: ExactProgram) -> Iterator[tuple[ExactProgram, Definition]]:
    """Yield the valid substitutions that help: those by a quadratic row, and those of an objective that is t alone."""
    objective = program.objective
    first_quadratic = len(program.constraints.rows)
    is_alone = not objective.Q and len(objective.c) == 1
    rows_of: dict[int, list[int]] = {}
    for k, (function, _) in enumerate(program.rows):
        for t in function.c.keys() & objective.c.keys():
            rows_of.setdefault(t, []).append(k)
    for t, rows in sorted(rows_of.items()):
        if len(rows) == 1 and (is_alone or rows[0] >= first_quadratic):
            with suppress(CertificateError):
                result, definition = substituted(program, t, rows[0])
                if _fits_floats(result):
                    yield result, definition


def _fits_floats(program: ExactProgram) -> bool:
    """Return whether floats represent the rows' sides exactly, and the objective without overflow or underflow."""
    objective = program.objective
    sides = [side for _, row_range in program.rows for side in row_range if side]
    costs = [objective.constant, *objective.c.values(), *(a for row in objective.Q.values() for a in row.values())]
    largest = int(LARGEST_ENTRY)
    in_range = all(abs(value) < largest and abs(value) * largest > 1 for value in (*sides, *filter(None, costs)))
    return in_range and all(intended(nearest(side)) == side for side in sides)


def _in_floats(program: QuadraticProgram, exact: ExactProgram) -> QuadraticProgram:
    """Return `program` with the data of `exact`, rounded to the nearest floats."""
    n = program.n
    sign = program.sign
    objective = exact.objective
    row_lower, row_upper = float_bounds(exact.constraints.row_ranges)
    lb, ub = float_bounds(exact.constraints.ranges)
    P, q = float_parts(objective, n)
    return replace(
        program,
        Q=storage.stored(sign * P),
        c=sign * q.toarray()[0] + 0.0,
        constant=sign * nearest(objective.constant),
        exact_objective=objective,
        A=float_rows(exact.constraints.rows, n),
        row_lower=row_lower,
        row_upper=row_upper,
        lb=lb,
        ub=ub,
        quadratic_rows=tuple(_float_row(row, n) for row in exact.quadratic_rows),
    )


def _float_row(row: QuadraticRow, n: int) -> QuadraticConstraint:
    function, row_range = row
    lower, upper = float_bounds([row_range])
    return QuadraticConstraint(*float_parts(function, n), float(lower[0]), float(upper[0]), row)


def float_parts(function: Quadratic, n: int) -> tuple[sparse.coo_array, sparse.csr_array]:
    """Return the matrix and the linear part of a function, in the nearest floats."""
    places = sorted((i, j) for i, row in function.Q.items() for j in row)
    values = np.array([nearest(function.Q[i][j]) for i, j in places], dtype=float)
    P = sparse.coo_array((values, tuple(np.array(places, dtype=int).reshape(-1, 2).T)), (n, n))
    return P, float_rows([dict(sorted(function.c.items()))], n)
