"""The proof that a matrix is copositive by one block for each orbit of a group of permutations.

Lower each entry of S to the least in its orbit, which gives an invariant T <= S. Suppose that the coefficients of
(sum x)^r x'Tx - sum of m v'Pv have a nonnegative sum over each orbit of monomials. The mean of that polynomial over the
group then has no negative coefficient. It is (sum x)^r x'Tx less terms that are nonnegative on the orthant, so T is
copositive, and so is S. That holds for any permutations, any m and any v, so nothing rests on a cone's plugin.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.errors import CertificateError
from copocone.exact.orbits import TupleOrbits, entry_orbits
from copocone.verifier.fields import FRACTION_BYTES, Field, check_order, require
from copocone.verifier.matrices import sum_of_squares
from copocone.verifier.work import addition_steps, check_bits, check_steps, common_denominator_length, longest

# This many operations on machine integers count as one step, and each pass over a table as this many steps.
INTEGERS_PER_STEP = 20
STEPS_PER_PASS = 100
# An entry of a table of orbits takes at most this many bytes, for each place of its tuple.
TABLE_BYTES = 8


@dataclass(frozen=True, eq=False)
class OrbitSums:
    """`sums` holds the sum of the coefficients over each class of `tuples`, and `sizes` that of (sum x)^(r + 2)."""

    tuples: TupleOrbits
    sums: np.ndarray
    sizes: np.ndarray


class _Work:
    """Adds up the steps of one proof, and refuses each part before it starts."""

    def __init__(self, place: str, degree: int) -> None:
        self._degree = degree
        self._what = f"{place}: the sum over its orbits"
        self._steps = 0

    def add(self, fractions: int = 0, integers: int = 0, bits: int = 0) -> None:
        """Count operations on machine integers, and on fractions of this length."""
        self._steps += STEPS_PER_PASS + fractions * addition_steps(bits) + integers // INTEGERS_PER_STEP
        check_steps(self._steps, self._what)
        limits.MEMORY.check(FRACTION_BYTES * fractions + TABLE_BYTES * integers, f"{self._what} needs about")

    def foresee(self, orbits: int) -> None:
        """Refuse at once if the tuples will have this many orbits, and those are too many."""
        check_steps(self._steps + orbits + orbits * self._degree**2 // INTEGERS_PER_STEP, self._what)
        limits.MEMORY.check(orbits * (FRACTION_BYTES + TABLE_BYTES * self._degree**2), f"{self._what} needs about")


def check_by_orbits(S: np.ndarray, proof: Field) -> None:
    """Raise CertificateError unless the proof shows that S is copositive."""
    found = orbit_sums(S, proof)
    negative = np.flatnonzero(found.sums[found.tuples.classes] < 0)
    if len(negative):
        monomial = sorted(found.tuples.representatives[negative[0]].tolist())
        raise CertificateError(f"{proof.place}: the coefficients in the orbit of {monomial} have a negative sum")


def orbit_sums(S: np.ndarray, proof: Field) -> OrbitSums:
    """Return what the blocks of the proof leave of (sum x)^r x'Tx."""
    n = len(S)
    r = proof.only("method", "r", "generators", "blocks")["r"].index()
    limits.LEVEL.check(r, f"{proof.place}.r is")
    degree = r + 2
    work = _Work(proof.place, degree)
    generators = _permutations(proof["generators"], n)
    for _ in generators:
        work.add(integers=4 * n * n)
    entries = entry_orbits(generators)
    least = _reduced(np.minimum, S.ravel(), entries.ravel())

    tuples = TupleOrbits(generators, degree, lambda count: work.add(integers=count), work.foresee)
    bits = longest(least.values())
    check_bits(len(tuples.sizes) * bits, f"the orbits of {proof.place}")
    work.add(fractions=len(tuples.sizes), integers=len(tuples.sizes) * degree**2, bits=bits)
    first, second = tuples.representatives.T[:2]
    coefficients = np.array([least[entry] for entry in entries[first, second].tolist()], dtype=object)
    sums = np.array(list(_reduced(np.add, tuples.sizes * coefficients, tuples.classes).values()), dtype=object)
    sizes = np.array(list(_reduced(np.add, tuples.sizes, tuples.classes).values()), dtype=object)

    for block in proof["blocks"].entries():
        monomial = _variables(block.only("monomial", "basis", "squares")["monomial"], n)
        left = degree - len(monomial)
        require(left >= 0 and left % 2 == 0, f"{block.place}.monomial leaves no square of degree {degree}")
        order = block["basis"].order()
        check_order(order, block.place)
        basis = np.array([_variables(member, n, left // 2) for member in block["basis"].entries()], dtype=np.intp)
        work.add(fractions=order**2, integers=order**2 * degree**2)
        classes = tuples.class_of([*monomial, *basis.T[:, :, None], *basis.T])
        P = sum_of_squares(block["squares"], order)
        work.add(fractions=order**2, bits=common_denominator_length(P.flat) + longest(P.flat))
        totals = _reduced(np.add, P.ravel(), np.broadcast_to(classes, P.shape).ravel())
        work.add(fractions=len(totals), bits=longest(sums[list(totals)]))
        sums[list(totals)] -= list(totals.values())
    return OrbitSums(tuples, sums, sizes)


def _permutations(given: Field, n: int) -> np.ndarray:
    rows = []
    for permutation in given.entries():
        rows.append(_variables(permutation, n, n))
        require(len(set(rows[-1])) == n, f"{permutation.place} is not a permutation")
    return np.array(rows, dtype=np.intp).reshape(len(rows), n)


def _variables(given: Field, n: int, length: int | None = None) -> list[int]:
    return [variable.index(n) for variable in given.entries(length)]


def _reduced(operation: np.ufunc, values: np.ndarray, labels: np.ndarray) -> dict[int, fmpq]:
    """Return the sum, or the least, of the values that have each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    present, starts = np.unique(labels[order], return_index=True)
    return dict(zip(present.tolist(), operation.reduceat(values[order], starts), strict=True))
