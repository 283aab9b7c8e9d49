"""Standard forms in fractions, and the check of a lower bound on one.

The bound is weak duality: if C - sum y_i A_i is copositive, then <C, X> >= b'y for each feasible X. Rounded multipliers
seldom satisfy that exactly, so a proof may add a `shift` times the all-ones matrix E, and a nonnegative `patch`. Their
cost is subtracted from the bound, using a-priori bounds on X.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation, Representation, Size
from copocone.contract.product import Product
from copocone.errors import CertificateError, InputError
from copocone.exact.faces import ExactFace
from copocone.exact.rational import exactly
from copocone.exact.supports import SupportSearch
from copocone.verifier.fields import FRACTION_BYTES, Field, require
from copocone.verifier.matrices import Triangle, add_triangle, filled, sum_of_squares
from copocone.verifier.orbits import check_by_orbits
from copocone.verifier.proved_face import reduced, vanishing
from copocone.verifier.slices import check_by_slice
from copocone.verifier.third_parties import note_use_of
from copocone.verifier.work import LONG_BITS, check_bits, check_steps, cone_steps, replay

#: The members of any proof by multipliers.
MULTIPLIERS = ("y", "shift", "vanishing", "copositive")


@dataclass(frozen=True, eq=False)
class ExactForm:
    """min <C, X> with sign * (<A_i, X> - b_i) >= 0, or = 0 where the sign is 0, over completely positive X.

    Every X that stands for a feasible point has <E, X> <= mass and X <= uu' for u = upper_bounds, if known.
    """

    C: np.ndarray
    A: list[Triangle]
    b: list[fmpq]
    signs: list[int]
    mass: fmpq | None = None
    upper_bounds: list[Any] | None = None
    #: The equations of a lift. They help in making a proof, and play no part in checking one.
    equations: list[dict[int, fmpq]] | None = None

    @property
    def n(self) -> int:
        return len(self.C)

    def equation_rows(self) -> np.ndarray:
        return np.array([[row.get(k, fmpq(0)) for k in range(self.n)] for row in self.equations or ()], dtype=object)

    def slack(self, C: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return C - sum y_i A_i."""
        S = C.copy()
        for multiplier, matrix in zip(y, self.A, strict=True):
            add_triangle(S, matrix, -multiplier)
        return S


def proved_lower(form: ExactForm, C: np.ndarray, proof: Field) -> fmpq:
    """The lower bound on <C, X> that a proof shows.

    S = C - sum y_i A_i + shift * E + patch is copositive on the face, so <C, X> >= b'y - shift * <E, X> - <patch, X>.
    """
    face = proved_face(form, proof.only(*MULTIPLIERS, "patch", "mass", "face")["face"])
    value, shift, patch = _checked_multipliers(form, C, proof, face)
    for (i, j), amount in patch.items():
        upper_bounds = form.upper_bounds or [None] * form.n
        require(
            None not in (upper_bounds[i], upper_bounds[j]), f"{proof.place}.patch is on X[{i}, {j}], which has no bound"
        )
        value -= (1 if i == j else 2) * amount * upper_bounds[i] * upper_bounds[j]
    if not shift:
        return value
    mass = _proved_mass_bound(form, C, proof["mass"], face, value) if proof["mass"] else form.mass
    if mass is None:
        raise CertificateError(f"{proof.place}.shift is not 0, but nothing bounds <E, X>")
    return value - shift * mass


def _proved_mass_bound(form: ExactForm, C: np.ndarray, proof: Field, face: ExactFace, cutoff: fmpq) -> fmpq:
    """Return a bound on <E, X> over the feasible X with <C, X> <= cutoff.

    Any other X already satisfies the lower bound that is being proved.
    """
    proof.only(*MULTIPLIERS, "patch", "slope")
    slope = proof["slope"].nonnegative() if proof["slope"] else fmpq(0)
    value, shift, patch = _checked_multipliers(form, slope * C + filled(form.n, -1), proof, face)
    require(shift < 1 and not patch, f"{proof.place} needs a shift below 1 and no patch")
    mass = (slope * cutoff - value) / (1 - shift)
    return max(mass, fmpq(0)) if slope else mass


def proved_face(form: ExactForm, steps: Field) -> ExactFace:
    """The face that the steps of a facial reduction show, which is the whole cone if there are none."""
    face = ExactFace.whole(form.n)
    for count, step in enumerate(steps.optional_entries(), 1):
        check_steps(count * form.n**2, steps.place)
        y = np.full(len(form.b), fmpq(0), dtype=object)
        for i, value in step.only("y", "vanishing", "squares")["y"].sparse(len(y)).items():
            y[i] = value
        require(_dual_objective(form, y, step) >= 0, f"{step.place} has b'y < 0")
        face = reduced(face, form.slack(filled(form.n, 0), y), step)
    return face


def _dual_objective(form: ExactForm, y: np.ndarray, proof: Field) -> fmpq:
    """Return b'y, after checking the sign of each multiplier."""
    for i, sign in enumerate(form.signs):
        require(sign * y[i] >= 0, f"{proof.place}.y[{i}] has the wrong sign for its inequality")
    return sum((value * rhs for value, rhs in zip(y, form.b, strict=True)), fmpq(0))


def _checked_multipliers(form: ExactForm, C: np.ndarray, proof: Field, face: ExactFace) -> tuple[fmpq, fmpq, Triangle]:
    """Return b'y, the shift and the patch, after checking that the shifted slack matrix is copositive."""
    value = _dual_objective(form, proof["y"].vector(len(form.b)), proof)
    S, shift, patch = shifted_slack(form, C, proof, face)
    check_copositive(S, proof["copositive"], face=face)
    return value, shift, patch


def shifted_slack(form: ExactForm, C: np.ndarray, proof: Field, face: ExactFace) -> tuple[np.ndarray, fmpq, Triangle]:
    """The matrix that a proof claims to be copositive, and the shift and the patch in it."""
    shift = proof["shift"].nonnegative() if proof["shift"] else fmpq(0)
    patch = proof["patch"].triangle(form.n) if proof["patch"] else {}
    require(all(amount >= 0 for amount in patch.values()), f"{proof.place}.patch has a negative entry")
    y = proof["y"].vector(len(form.b))
    copies = (len(matrix) * multiplier.height_bits() for matrix, multiplier in zip(form.A, y, strict=True))
    check_bits(C.size * shift.height_bits() + max(copies, default=0), f"the slack matrix of {proof.place}")
    S = form.slack(C, y) + shift
    if proof["vanishing"]:
        S += vanishing(face, proof["vanishing"])
    return add_triangle(S, patch), shift, patch


def check_copositive(S: np.ndarray, proof: Field, *, strict: bool = False, face: ExactFace | None = None) -> None:
    """Raise CertificateError unless the proof shows that S is copositive: strictly if `strict`, on a face if given."""
    method = proof["method"].choice("cone", "orbits", "search", "slice")
    if method == "search":
        _check_by_search(S, proof, strict)
        return
    require(not strict, f"{proof.place}: this method shows no strictness without a margin")
    if method == "cone":
        _check_decomposition(S, proof)
    elif method == "orbits":
        check_by_orbits(S, proof)
    else:
        check_by_slice(S, face or ExactFace.whole(len(S)), proof)


def _check_decomposition(S: np.ndarray, proof: Field) -> None:
    """Check that S lies in the inner approximation that the proof names."""
    cone = named_cone(proof.only("method", "cone", "r", "orders", "blocks"))
    note_use_of(cone)
    if proof["orders"]:
        cone = _on_diagonal_blocks(cone, S, proof["orders"])
    n = len(S)
    size = cone.size(n)
    if size is not None:
        # Refuse a wrong number of blocks before the cone is built.
        _check_cone_fits(cone, n, size)
        proof["blocks"].entries(sum(size.blocks.values()))
    negative = np.flatnonzero(residuals(representation_of(cone, n), S, proof["blocks"]) < 0)
    if len(negative):
        raise CertificateError(f"{proof.place}: row {negative[0]} of the cone {cone} is negative")


def _on_diagonal_blocks(cone: ConeApproximation, S: np.ndarray, given: Field) -> ConeApproximation:
    """Return the cone on each diagonal block of these orders, after checking that S is nonnegative outside them."""
    orders = [order.index(len(S) + 1, start=1) for order in given.entries()]
    require(sum(orders) == len(S), f"{given.place} does not sum to {len(S)}")
    owners = np.repeat(np.arange(len(orders)), orders)
    require((S[owners != owners[:, None]] >= 0).all(), f"{given.place}: an entry outside the blocks is negative")
    return Product(cone, orders)


def _check_by_search(S: np.ndarray, proof: Field, strict: bool) -> None:
    """Replay the search over supports on S."""
    proof.only("method", "scale")
    scale = proof["scale"].nonnegative() if proof["scale"] else None
    require(scale != 0, f"{proof.place}.scale is 0")
    M = integer_matrix(S, scale)
    search = SupportSearch(M, strict)
    largest = max(max(map(abs, row)) for row in M)
    replay(search, proof.place, largest.bit_length())
    require(search.negative is None, f"{proof.place}: the search finds that the matrix is not copositive")
    require(not strict or search.zero is None, f"{proof.place}: the search finds a zero, so the matrix is not strict")


def integer_matrix(S: np.ndarray, scale: fmpq | None = None) -> list[list[int]]:
    """scale * S rounded down, whose copositivity implies that of S. By default nothing is rounded."""
    scale = fmpq(math.lcm(*{int(entry.q) for entry in S.flat})) if scale is None else scale
    check_steps(S.size * (1 + scale.height_bits() // LONG_BITS), "bringing the matrix to integers")
    return [[int((entry * scale).floor()) for entry in row] for row in S.tolist()]


def named_cone(proof: Field) -> ConeApproximation:
    try:
        return registry.resolve(proof["cone"].text(), proof["r"].index(), f"{proof.place}.cone", "inner")
    except InputError as error:
        raise CertificateError(str(error)) from None


def representation_of(cone: ConeApproximation, n: int) -> Representation:
    if (size := cone.size(n)) is not None:
        _check_cone_fits(cone, n, size)
    return cone.representation(n)


def _check_cone_fits(cone: ConeApproximation, n: int, size: Size) -> None:
    limits.MEMORY.check(FRACTION_BYTES * (size.nonzeros + size.rows), f"in fractions, {cone} at n = {n} needs about")
    check_steps(cone_steps(size, cone.r), f"{cone} at n = {n}")


def residuals(representation: Representation, S: np.ndarray, blocks: Field) -> np.ndarray:
    """rows @ S - gram @ blocks, where each coefficient of the cone is the exact value of its float."""
    sizes = representation.block_sizes
    result = _applied(representation.rows, S.ravel())
    grams = [sum_of_squares(block, n).ravel() for block, n in zip(blocks.entries(len(sizes)), sizes, strict=True)]
    return result - _applied(representation.gram, np.concatenate(grams)) if grams else result


def _applied(matrix: Any, vector: np.ndarray) -> np.ndarray:
    """Return the exact product of a CSR matrix of floats and a vector of fractions."""
    result = np.full(matrix.shape[0], fmpq(0), dtype=object)
    used = np.diff(matrix.indptr) > 0
    if used.any():
        result[used] = np.add.reduceat(exactly(matrix.data) * vector[matrix.indices], matrix.indptr[:-1][used])
    return result
