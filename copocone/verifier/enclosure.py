"""Reading an enclosure, and counting the work of its check. `exact/enclosure.py` says what it proves."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from flint import fmpq, fmpq_mat

from copocone import limits
from copocone.errors import CertificateError
from copocone.exact.enclosure import Enclosure, Work
from copocone.exact.pivoting import ZERO
from copocone.exact.substitution import ExactProgram
from copocone.verifier.fields import Field
from copocone.verifier.work import LONG_BITS, Tally, addition_steps, common_denominator_length, longest

# An exact solve handles about this many entries of its matrix, modulo primes, in the time of one step.
RESIDUES_PER_STEP = 50


def enclosure_of(data: Field, point: Sequence[fmpq], program: ExactProgram) -> Enclosure:
    """Return the unchecked enclosure around this point."""
    radii = data["radii"].sparse(len(point))
    levels = data["levels"].sparse(len(program.rows))
    size = len(radii)
    inverse = data["inverse"].rows(size, size)
    return Enclosure(point, radii, levels, fmpq_mat(size, size, inverse.ravel().tolist()))


def worst_value(enclosure: Enclosure, program: ExactProgram, place: str) -> fmpq:
    """Return an upper bound on the objective at the feasible point that is enclosed, or raise CertificateError."""
    work = _CountedWork(f"the check of {place}")
    work.evaluating(enclosure, program)
    try:
        enclosure.check(program.constraints, program.quadratic_rows, work)
    except CertificateError as error:
        raise CertificateError(f"{place}{error}") from None
    return enclosure.range_of(program.objective)[1]


class _CountedWork(Tally, Work):
    def evaluating(self, enclosure: Enclosure, program: ExactProgram) -> None:
        """Count each term with a long coordinate or radius, which is stored once but may be in many terms."""
        lengths = (longest([value, enclosure.radii.get(j, ZERO)]) for j, value in enumerate(enclosure.point))
        steps = {j: addition_steps(bits) for j, bits in enumerate(lengths) if bits >= LONG_BITS}
        for function in (program.objective, *(row for row, _ in program.rows)) if steps else ():
            self.add(sum(steps.get(j, 0) for terms in (function.c, *function.Q.values()) for j in terms))

    def solving(self, equations: Sequence[Sequence[fmpq]]) -> None:
        n = len(equations)
        unknowns = n * (len(equations[0]) - n)
        self.add(unknowns)
        widths = [common_denominator_length(equation) + longest(equation) for equation in equations]
        # By Hadamard's inequality, no determinant of the system in integers is much longer than this.
        bits = sum(widths)
        residues = n * (1 + max(widths) // LONG_BITS) * (1 + bits // LONG_BITS)
        self.add(unknowns * (addition_steps(bits) + residues // RESIDUES_PER_STEP))
        limits.MEMORY.check(unknowns * bits // 4, "in fractions, the weights of the dependent rows need about")

    def combining(self, weight: fmpq, numbers: Collection[fmpq]) -> None:
        self.add(sum(addition_steps(weight.height_bits() + number.height_bits()) for number in numbers))
