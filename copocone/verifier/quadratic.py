"""Quadratic programs, rebuilt from a certificate's data.

A bound is proved either by cases (`steps.py`), or by multipliers on the completely positive reformulation
(`exact/lifting.py`). Both start from the program after its substitutions and its presolve (`stated_program.py`).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.exact.box import Constraints, Vector
from copocone.exact.enclosure import plain
from copocone.exact.faces import product
from copocone.exact.intervals import Quadratic, finite, is_finite
from copocone.exact.lifting import Lift, lift
from copocone.verifier.enclosure import enclosure_of, worst_value
from copocone.verifier.exact_form import ExactForm, proved_lower
from copocone.verifier.families import Problem
from copocone.verifier.fields import FRACTION_BYTES, Field, check_order
from copocone.verifier.matrices import Triangle
from copocone.verifier.stated_program import StatedProgram, nonzeros, symmetric_rows

ZERO = fmpq(0)
ONE = fmpq(1)


class QuadraticProgram(StatedProgram, Problem):
    def bound(self, proof: Field) -> fmpq:
        if proof["cases"]:
            lower = self.bound_by_cases(proof.only("cases")["cases"])
        else:
            lower = self.rounded(proved_lower(self.form, self.form.C, proof))
        return -lower if self.maximise else lower

    def check_infeasible(self, proof: Field) -> None:
        if proof["cases"]:
            self.check_all_empty(proof.only("cases")["cases"])
        else:
            self.check_no_cutoff()
            super().check_infeasible(proof)

    @cached_property
    def form(self) -> ExactForm:  # type: ignore[override]
        """The completely positive reformulation of the presolved program."""
        lifted = self._lift()
        products = lifted.products()
        entries = sum(len(part.left) * len(part.right) for part in products)
        limits.MEMORY.check(FRACTION_BYTES * entries, "in fractions, the lift needs about")
        C = _lifted_objective(self.program.objective, lifted)
        A = [_symmetric_product(part.left, part.right) for part in products]
        b = [part.value for part in products]
        signs = [0] * len(products)
        for matrix, sign, rhs in lifted.lifted_quadratic_rows(self.program.quadratic_rows):
            A.append(matrix)
            b.append(rhs)
            signs.append(sign)
        # <E, vv'> is the square of the sum of v.
        mass = None if None in lifted.upper_bounds else sum(filter(None, lifted.upper_bounds), ZERO) ** 2
        return ExactForm(C, A, b, signs, mass, lifted.upper_bounds, lifted.equations)

    def _lift(self) -> Lift:
        """Return the lift, after checking that its order is within the limits."""
        check_order(len(self.c), "the objective")
        box = self.root.box
        # An integer variable with no bound is continuous in the lift, which is then a relaxation.
        integer = [j for j in sorted(self.root.integer) if is_finite(box[j])]
        ranges = (finite(box[j]) for j in integer)
        check_order(sum((upper.floor() - lower.ceil()).bit_length() for lower, upper in ranges), "the lift")
        lifted = lift(replace(self.root.constraints, integer=integer), box)
        check_order(lifted.order, "the lift")
        return lifted

    def value_at(self, point: Field) -> fmpq:
        if isinstance(point.value, dict):
            centre = self._variables(point.only("point", "radii", "levels", "inverse")["point"])
            enclosure = enclosure_of(point, list(centre), self.program)
        else:
            enclosure = plain(list(self._variables(point)))
        return (-1 if self.maximise else 1) * worst_value(enclosure, self.program, point.place)

    def _variables(self, point: Field) -> np.ndarray:
        return point.vector(len(self.c))


class Assignment(QuadraticProgram):
    """The quadratic assignment problem, in the entries of a permutation matrix. A point is a permutation."""

    def __init__(self, data: Field) -> None:
        self.data = data.only("kind", "flow", "distance", "divisor")
        n = self.size = data["flow"].order()
        check_order(n * n + 1, "the lift")
        Q = np.kron(data["flow"].square(n), data["distance"].square(n))
        self.Q = {i: row for i, row in enumerate(map(nonzeros, (Q + Q.T) / 2)) if row}
        self.c = np.full(n * n, ZERO)
        self.constant = ZERO
        grid = np.arange(n * n).reshape(n, n)
        lines = [*grid.tolist(), *grid.T.tolist()]
        self.constraints = Constraints(
            rows=[dict.fromkeys(line, ONE) for line in lines],
            row_ranges=[(ONE, ONE)] * (2 * n),
            ranges=[(ZERO, ONE)] * (n * n),
            integer=list(range(n * n)),
            pairs=sorted(pair for line in lines for pair in combinations(line, 2)),
        )
        self.noun = f"this quadratic assignment problem of size {n}"

    def _variables(self, point: Field) -> np.ndarray:
        places = [entry.index(self.size) for entry in point.entries(self.size)]
        return np.array([fmpq(int(k == place)) for place in places for k in range(self.size)], dtype=object)


class Cut(QuadraticProgram):
    """The maximum cut problem. A set and its complement have the same cut, so the last vertex is fixed outside."""

    maximise = True

    def __init__(self, data: Field) -> None:
        n = data.only("kind", "n", "edges", "divisor")["n"].variables()
        edges = data["edges"].triangle(n, diagonal=False)
        self.data = data
        self.Q = symmetric_rows({edge: -weight for edge, weight in edges.items()})
        self.c = np.array([-sum(self.Q.get(i, {}).values(), ZERO) for i in range(n)], dtype=object)
        self.constant = ZERO
        self.constraints = Constraints([], [], [(ZERO, ONE)] * (n - 1) + [(ZERO, ZERO)], list(range(n)), [])
        self.noun = f"the cuts of this graph on {n} vertices"


def _lifted_objective(objective: Quadratic, lifted: Lift) -> np.ndarray:
    """Return the symmetric C for which the objective at x = Wv is v'Cv."""
    columns = range(lifted.order)
    W = np.array([[vector.get(k, ZERO) for k in columns] for vector in lifted.variables], dtype=object)
    variables = range(len(W))
    Q = np.array([[objective.Q.get(i, {}).get(j, ZERO) for j in variables] for i in variables])
    c = np.array([objective.c.get(j, ZERO) for j in variables])
    C = product(W.T, Q, W)
    C[0] += c @ W
    C[0, 0] += objective.constant
    return (C + C.T) / 2


def _symmetric_product(left: Vector, right: Vector) -> Triangle:
    """Return the symmetric A with v'Av = (left @ v) (right @ v)."""
    result: dict[tuple[int, int], fmpq] = {}
    for i, a in left.items():
        for j, b in right.items():
            key = (min(i, j), max(i, j))
            result[key] = result.get(key, ZERO) + (a * b if i == j else a * b / 2)
    return result
