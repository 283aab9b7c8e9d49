"""The gate for a bound on a standard form that comes from a quadratic program over a slice of its face.

Every feasible X is a sum of w_k x_k x_k' with each x_k on the face and l'x_k = 1. If the equations combine to ll' on
the face, they fix the sum of the w_k. So <C, X> is at least that sum times the least x'Cx on the slice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.evidence import NOT_SAFE, Bound, Verdict
from copocone.checks.safety import Safe
from copocone.errors import CertificateError
from copocone.exact.faces import ExactFace
from copocone.exact.rational import approximately, exactly, intended
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram
from copocone.standard.slices import positive_combination, square_multipliers
from copocone.verifier.slices import checked_slice

# On a face that holds only up to rounding, a vector is in a span if it is this near, relatively.
SPAN_ERROR = 1e-8
# A bound on such a face gives up this share of its size.
PADDING = 1e-8


@dataclass(frozen=True, eq=False)
class SliceProof:
    """sum y_i A_i - entries - mixed(T) = ll', with b'y = `weight`, and l + B'`positive` > 0 in the program's units."""

    y: np.ndarray
    entries: np.ndarray
    T: np.ndarray
    weight: fmpq
    positive: np.ndarray


@dataclass(frozen=True, eq=False)
class SliceBound(Bound):
    """`proof` writes the bound as a certificate holds it."""

    proof: Callable[[], dict[str, Any]]


def proved_slice(
    form: StandardForm, face: ExactFace, program: QuadraticProgram, units: np.ndarray
) -> SliceProof | None:
    """The proof that the program, in the variables x / units, holds a slice on which X has a fixed weight."""
    last = program.A[[-1]].toarray()[0] / program.row_lower[-1]
    if (guess := positive_combination(approximately(face.normals * units), last)) is None:
        return None
    positive = exactly(guess)
    try:
        normaliser = checked_slice(face, program.constraints, units, positive) / units
    except CertificateError:
        return None
    if (found := square_multipliers(form, face, normaliser)) is None:
        return None
    y, entries = found
    used = np.flatnonzero(y)
    rows = form.keeping(used)
    W = np.full(form.n**2, fmpq(0))
    np.add.at(W, rows.A.indices, np.repeat(y[used], np.diff(rows.A.indptr)) * rows.given.values(rows.A))
    T, rest = face.split(W.reshape(form.n, form.n) - entries - np.outer(normaliser, normaliser))
    weight = y[used] @ form.given.sides(form.b, used, intended)
    holds = not (rest.any() or entries[~face.zeros].any() or form.signs[used].any()) and weight > 0
    return SliceProof(y, entries, T, weight, positive) if holds else None


def is_nearly_a_slice(face: Face, program: QuadraticProgram) -> bool:
    """The checks of `verifier.slices` in floats, for a program whose rows are the face's normals and then l'x = 1."""
    rows = program.A.toarray()
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    normals = rows[:-1]
    normaliser = program.A[[-1]].toarray()[0] / program.row_lower[-1]
    for j in np.flatnonzero(program.integer).tolist():
        others = ~face.zeros[j]
        difference = (normaliser - np.eye(1, program.n, j)[0])[others]
        nearest = normals[:, others].T @ np.linalg.lstsq(normals[:, others].T, difference, rcond=SPAN_ERROR)[0]
        if np.abs(difference - nearest).max(initial=0) > SPAN_ERROR * max(np.abs(normaliser).max(), 1):
            return False
    return positive_combination(normals, normaliser) is not None


def slice_bound(value: float, safe: Safe, proved: SliceProof | None, proof: Callable[[], dict[str, Any]]) -> SliceBound:
    """A bound on the program as one on the form. It is safe only on a slice that is proved."""
    if proved is None:
        return SliceBound(value - PADDING * abs(value), NOT_SAFE, proof)
    return SliceBound(value, safe, proof)


def empty_slice(verdict: Verdict, proved: SliceProof | None, proof: Callable[[], dict[str, Any]]) -> Verdict | None:
    """An X of positive weight needs a point of the slice."""
    if proved is None or verdict.status != "infeasible":
        return None
    return Verdict("infeasible", verdict.safe, SliceBound(np.inf, verdict.safe, proof))
