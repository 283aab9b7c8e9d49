"""Quadratic programs, rebuilt from a certificate's data.

A bound is proved either by cases (`steps.py`), or by multipliers on the completely positive reformulation
(`exact/lifting.py`). Both start from the program after its substitutions and its presolve, which are replayed here.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from flint import fmpq, fmpq_mat

from copocone import limits
from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.deduction import Deduction
from copocone.exact.enclosure import Enclosure, plain
from copocone.exact.faces import product
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.lifting import Lift, lift
from copocone.exact.substitution import ExactProgram, substituted
from copocone.verifier import steps
from copocone.verifier.exact_form import ExactForm, proved_lower
from copocone.verifier.families import Problem, maximises
from copocone.verifier.fields import FRACTION_BYTES, Field, check_order, require
from copocone.verifier.matrices import Triangle, add_triangle, filled

ZERO = fmpq(0)
ONE = fmpq(1)


class QuadraticProgram(Problem):
    quadratic_rows: Sequence[QuadraticRow] = ()

    def __init__(self, data: Field) -> None:
        members = ("Q", "c", "constant", "sense", "rows", "ranges", "integer", "pairs", "curved")
        self.data = data.only("kind", *members, "substitutions", "derived", "presolve", "divisor")
        n = data["c"].order()
        self.Q = add_triangle(filled(n, 0), data["Q"].triangle(n))
        self.c = data["c"].vector(n)
        self.constant = data["constant"].number()
        self.maximise = maximises(data)
        rows = [row.only("terms", "range") for row in data["rows"].entries()]
        pairs = [[variable.index(n) for variable in pair.entries(2)] for pair in data["pairs"].entries()]
        self.constraints = Constraints(
            rows=[row["terms"].sparse(n) for row in rows],
            row_ranges=[_range(row["range"]) for row in rows],
            ranges=[_range(bounds) for bounds in data["ranges"].entries(n)],
            integer=[entry.index(n) for entry in data["integer"].entries()],
            pairs=[(i, j) for i, j in pairs],
        )
        self.quadratic_rows = [_quadratic_row(row, n) for row in data["curved"].optional_entries()]
        self.noun = f"this quadratic program in {n} variables"

    @cached_property
    def program(self) -> ExactProgram:
        """The program, as one to minimise, after its substitutions."""
        sign = -1 if self.maximise else 1
        Q = {i: row for i, entries in enumerate(self.Q.tolist()) if (row := _sparse(entries, sign))}
        objective = Quadratic(Q, _sparse(self.c.tolist(), sign), sign * self.constant)
        program = ExactProgram(self.constraints, objective, self.quadratic_rows)
        for step in self.data["substitutions"].optional_entries():
            variable, number = step.entries(2)
            t = variable.index(len(self.c))
            k = number.index(len(program.rows))
            try:
                program = substituted(program, t, k)[0]
            except CertificateError as error:
                raise CertificateError(f"{step.place}: {error}") from None
        return program

    @cached_property
    def root(self) -> Deduction:
        """The program after its presolve."""
        state = Deduction(self.program.constraints, self.program.objective, self.program.quadratic_rows)
        if self.data["derived"]:
            steps.derive(state, self.data["derived"])
        for step in self.data["presolve"].optional_entries():
            steps.take(state, step)
        return state

    def bound(self, proof: Field) -> fmpq:
        lower = self._by_cases(proof) if proof["cases"] else proved_lower(self.form, self.form.C, proof)
        divisor = self.data["divisor"].nonnegative() if self.data["divisor"] else ONE
        if divisor and (lattice := steps.lattice_of(self.root, divisor)) is not None:
            lower = lattice.above(lower)
        # The lattice holds only on the presolved box. A point that the cutoff has removed may lie anywhere above it.
        if self.root.cutoff is not None:
            lower = min(lower, self.root.cutoff)
        return -lower if self.maximise else lower

    def _by_cases(self, proof: Field) -> fmpq:
        if (least := steps.minimum_over_cases(self.root, proof.only("cases")["cases"])) is None:
            raise CertificateError("every case is empty, which is a proof of infeasibility and not of a bound")
        return least

    def check_infeasible(self, proof: Field) -> None:
        require(self.root.cutoff is None, "after a cutoff, no proof shows that nothing is feasible")
        if proof["cases"]:
            # A case is also empty if its bound is above every value that the objective has on the box.
            if (least := steps.minimum_over_cases(self.root, proof.only("cases")["cases"])) is not None:
                negated = (-self.root.objective).least(self.root.box)
                require(negated is not None and least > -negated, "a case is not empty")
        else:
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
        box = self.root.box
        binaries = 0
        for j in set(self.constraints.integer):
            lower, upper = box[j]
            if lower is None or upper is None:
                raise CertificateError("an integer variable has no bounds")
            binaries += (upper.floor() - lower.ceil()).bit_length()
        check_order(binaries, "the lift")
        lifted = lift(self.root.constraints, box)
        check_order(lifted.order, "the lift")
        return lifted

    def value_at(self, point: Field) -> fmpq:
        enclosure = self._enclosure(point) if isinstance(point.value, dict) else plain(list(self._variables(point)))
        try:
            enclosure.check(self.program.constraints, self.program.quadratic_rows)
        except CertificateError as error:
            raise CertificateError(f"{point.place}{error}") from None
        return (-1 if self.maximise else 1) * enclosure.range_of(self.program.objective)[1]

    def _enclosure(self, data: Field) -> Enclosure:
        data.only("point", "radii", "levels", "inverse")
        point = list(self._variables(data["point"]))
        radii = data["radii"].sparse(len(point))
        levels = data["levels"].sparse(len(self.program.rows))
        size = len(radii)
        inverse = data["inverse"].rows(size, size)
        return Enclosure(point, radii, levels, fmpq_mat(size, size, inverse.ravel().tolist()))

    def _variables(self, point: Field) -> np.ndarray:
        return point.vector(len(self.c))


class Assignment(QuadraticProgram):
    """The quadratic assignment problem, in the entries of a permutation matrix. A point is a permutation."""

    def __init__(self, data: Field) -> None:
        self.data = data.only("kind", "flow", "distance", "divisor")
        n = self.size = data["flow"].order()
        check_order(n * n + 1, "the lift")
        Q = np.kron(data["flow"].square(n), data["distance"].square(n))
        self.Q = (Q + Q.T) / 2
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
        n = data.only("kind", "n", "edges", "divisor")["n"].order()
        weights = add_triangle(filled(n, 0), data["edges"].triangle(n, diagonal=False))
        self.data = data
        self.Q = -weights
        self.c = weights.sum(axis=1)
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


def _sparse(entries: list[fmpq], sign: int) -> Vector:
    return {j: sign * entry for j, entry in enumerate(entries) if entry}


def _range(field: Field) -> Range:
    lower, upper = (bound.number() if bound else None for bound in field.entries(2))
    return lower, upper


def _quadratic_row(row: Field, n: int) -> QuadraticRow:
    Q: dict[int, Vector] = {}
    for (i, j), value in row.only("P", "q", "range")["P"].triangle(n).items():
        Q.setdefault(i, {})[j] = Q.setdefault(j, {})[i] = value
    return Quadratic(Q, row["q"].sparse(n)), _range(row["range"])


def _symmetric_product(left: Vector, right: Vector) -> Triangle:
    """Return the symmetric A with v'Av = (left @ v) (right @ v)."""
    result: dict[tuple[int, int], fmpq] = {}
    for i, a in left.items():
        for j, b in right.items():
            key = (min(i, j), max(i, j))
            result[key] = result.get(key, ZERO) + (a * b if i == j else a * b / 2)
    return result
