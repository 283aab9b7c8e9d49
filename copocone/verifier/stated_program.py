"""A quadratic program as a certificate states it, and the bound that its cases show.

The cases (`steps.py`) start from the program after its substitutions and its presolve, which are replayed here.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

from flint import fmpq

from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.substitution import ExactProgram, substituted
from copocone.verifier import steps
from copocone.verifier.fields import Field, maximises, require
from copocone.verifier.matrices import Triangle
from copocone.verifier.work import Tally

# A substitution copies the lists of the program, and about this many entries take one step.
COPIES_PER_STEP = 10


class StatedProgram:
    quadratic_rows: Sequence[QuadraticRow] = ()

    def __init__(self, data: Field) -> None:
        members = ("Q", "c", "constant", "sense", "rows", "ranges", "integer", "pairs", "curved")
        self.data = data.only("kind", *members, "substitutions", "derived", "presolve", "divisor")
        n = data["c"].variables()
        self.Q = symmetric_rows(data["Q"].triangle(n))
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
        Q = {i: {j: sign * a for j, a in row.items()} for i, row in self.Q.items()}
        objective = Quadratic(Q, nonzeros(sign * self.c), sign * self.constant)
        program = ExactProgram(self.constraints, objective, self.quadratic_rows)
        work = Tally("the substitutions")
        for step in self.data["substitutions"].optional_entries():
            rows = len(program.constraints.rows) + len(program.quadratic_rows)
            work.add((len(self.c) + rows + len(self.constraints.pairs) + program.objective.size) // COPIES_PER_STEP)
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

    def bound_by_cases(self, cases: Field) -> fmpq:
        """Return the lower bound on the program, as one to minimise, that the cases show."""
        if (least := steps.minimum_over_cases(self.root, cases)) is None:
            raise CertificateError("every case is empty, which is a proof of infeasibility and not of a bound")
        return self.rounded(least)

    def rounded(self, lower: fmpq) -> fmpq:
        """Return the bound on the program that follows from one on the presolved program, and from its lattice."""
        divisor = self.data["divisor"].nonnegative() if self.data["divisor"] else fmpq(1)
        if divisor and (lattice := steps.lattice_of(self.root, divisor)) is not None:
            lower = lattice.above(lower)
        # The lattice holds only on the presolved box. A point that the cutoff has removed may lie anywhere above it.
        return lower if self.root.cutoff is None else min(lower, self.root.cutoff)

    def check_no_cutoff(self) -> None:
        require(self.root.cutoff is None, "after a cutoff, no proof shows that nothing is feasible")

    def check_all_empty(self, cases: Field) -> None:
        """A case is also empty if its bound is above every value that the objective has on the box."""
        self.check_no_cutoff()
        if (least := steps.minimum_over_cases(self.root, cases)) is not None:
            negated = (-self.root.objective).least(self.root.box)
            require(negated is not None and least > -negated, "a case is not empty")


def nonzeros(entries: Iterable[fmpq]) -> Vector:
    return {j: entry for j, entry in enumerate(entries) if entry}


def symmetric_rows(triangle: Triangle) -> dict[int, Vector]:
    """Return the rows of a symmetric matrix that are not zero, without their zeros."""
    rows: dict[int, Vector] = {}
    for (i, j), value in triangle.items():
        if value:
            rows.setdefault(i, {})[j] = rows.setdefault(j, {})[i] = value
    return rows


def _range(field: Field) -> Range:
    lower, upper = (bound.number() if bound else None for bound in field.entries(2))
    return lower, upper


def _quadratic_row(row: Field, n: int) -> QuadraticRow:
    Q: dict[int, Vector] = {}
    for (i, j), value in row.only("P", "q", "range")["P"].triangle(n).items():
        Q.setdefault(i, {})[j] = Q.setdefault(j, {})[i] = value
    return Quadratic(Q, row["q"].sparse(n)), _range(row["range"])
