"""The gate for a bound on a standard form that comes from a quadratic program over a slice of its face.

Every feasible X is a sum of w_k x_k x_k' with each x_k on the face and l'x_k = 1. If the equations combine to ll' on
the face, they fix the sum of the w_k. So <C, X> is at least that sum times the least x'Cx on the slice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.evidence import NOT_SAFE, Bound, Verdict
from copocone.checks.faces import ExactStep
from copocone.checks.safety import Safe
from copocone.errors import CertificateError
from copocone.exact.faces import ExactFace
from copocone.exact.rational import approximately, exactly, intended
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram
from copocone.standard.slices import multipliers_for, nonnegative_combination, nonnegative_on_face, positive_combination
from copocone.verifier.slices import checked_slice

# On a face that holds only up to rounding, an integer variable counts as at most 1 if it is within about this of that.
BOUND_ERROR = 1e-9
# A bound on such a face gives up this share of its size.
ROUNDED_FACE_PADDING = 1e-8


@dataclass(frozen=True, eq=False)
class SliceProof:
    """`square` combines the constraints to ll', with b'y = `weight`. In the program's units, l + B'`positive` > 0.

    If the face lacks the zeros that make the integer variables 0 or 1, then `binaries` is the step that shows them.
    """

    square: ExactStep
    weight: fmpq
    positive: np.ndarray
    binaries: ExactStep | None


@dataclass(frozen=True, eq=False)
class SliceBound(Bound):
    """`proof` writes the bound as a certificate holds it."""

    proof: Callable[[], dict[str, Any]]


def proved_slice(
    form: StandardForm, face: ExactFace, program: QuadraticProgram, units: np.ndarray
) -> SliceProof | None:
    """The proof that the program, in the variables x / units, holds a slice on which X has a fixed weight."""
    last = exactly(program.A[[-1]].toarray()[0], intended) / intended(program.row_lower[-1])
    if (guess := positive_combination(approximately(face.normals * units), approximately(last))) is None:
        return None
    positive = exactly(guess)
    normaliser = last / units
    if (square := _combination(form, face, np.outer(normaliser, normaliser))) is None or square[1] <= 0:
        return None
    proof = SliceProof(*square, positive, None)
    if _is_slice(face, program, units, positive):
        return proof
    if (N := _products_with_complements(face, normaliser, program.integer, units)) is None:
        return None
    if (zero := _combination(form, face, N)) is None or zero[1] != 0:
        return None
    narrowed = face.narrowed(N > 0, face.normals[:0])
    if len(narrowed.normals) > len(face.normals) or not _is_slice(narrowed, program, units, positive):
        return None
    return replace(proof, binaries=zero[0])


def _is_slice(face: ExactFace, program: QuadraticProgram, units: np.ndarray, positive: np.ndarray) -> bool:
    try:
        checked_slice(face, program.constraints, units, positive)
    except CertificateError:
        return False
    return True


def _combination(form: StandardForm, face: ExactFace, target: np.ndarray) -> tuple[ExactStep, fmpq] | None:
    """Equations that combine to the target on the face, and the value that they give its product with X."""
    if (found := multipliers_for(form, face, target)) is None:
        return None
    y, entries = found
    used = np.flatnonzero(y)
    rows = form.keeping(used)
    W = np.full(form.n**2, fmpq(0))
    np.add.at(W, rows.A.indices, np.repeat(y[used], np.diff(rows.A.indptr)) * rows.given.values(rows.A))
    T, rest = face.split(W.reshape(form.n, form.n) - entries - target)
    if rest.any() or entries[~face.zeros].any() or form.signs[used].any():
        return None
    return ExactStep(y, entries, T), y[used] @ form.given.sides(form.b, used, intended)


def _products_with_complements(
    face: ExactFace, normaliser: np.ndarray, integer: np.ndarray, units: np.ndarray
) -> np.ndarray | None:
    """A nonnegative matrix whose form is the sum of x_j (l'x - x_j / units_j) over the integer variables, on the face.

    There is one if the face bounds each of them by its unit, which is Burer's key assumption.
    """
    N = np.full(face.zeros.shape, fmpq(0))
    for j in np.flatnonzero(integer):
        complement = normaliser.copy()
        complement[j] -= 1 / units[j]
        if (row := nonnegative_on_face(face.normals, complement)) is None:
            return None
        N[j] = row
    return N + N.T if integer.any() and (N >= 0).all() else None


def is_nearly_a_slice(face: Face, program: QuadraticProgram) -> bool:
    """The checks of `verifier.slices` in floats, for a program whose rows are the face's normals and then l'x = 1."""
    rows = program.A.toarray()
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    normals = rows[:-1]
    normaliser = program.A[[-1]].toarray()[0] / program.row_lower[-1]
    for j in np.flatnonzero(program.integer).tolist():
        # Where x_j > 0, the variables that are paired with it are 0.
        others = ~face.zeros[j]
        complement = (normaliser - np.eye(1, program.n, j)[0])[others]
        if nonnegative_combination(normals[:, others], complement + BOUND_ERROR) is None:
            return False
    return positive_combination(normals, normaliser) is not None


def slice_bound(value: float, safe: Safe, proved: SliceProof | None, proof: Callable[[], dict[str, Any]]) -> SliceBound:
    """A bound on the program as one on the form. It is safe only on a slice that is proved."""
    if proved is None:
        return SliceBound(value - ROUNDED_FACE_PADDING * abs(value), NOT_SAFE, proof)
    return SliceBound(value, safe, proof)


def empty_slice(verdict: Verdict, proved: SliceProof | None, proof: Callable[[], dict[str, Any]]) -> Verdict | None:
    """An X of positive weight needs a point of the slice."""
    if proved is None or verdict.status != "infeasible":
        return None
    return Verdict("infeasible", verdict.safe, SliceBound(np.inf, verdict.safe, proof))
