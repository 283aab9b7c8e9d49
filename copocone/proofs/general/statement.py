"""The user's program as a certificate states it."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.errors import CertificateError
from copocone.exact.writing import numbers
from copocone.modelling.from_picos import Reading
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO
from copocone.standard.general.general_form import ROTATED, ConeConstraint, GeneralForm

CONE_NAMES = {ZERO: "zero", LINEAR: "nonnegative", LORENTZ: "lorentz", ROTATED: "rotated", SEMIDEFINITE: "semidefinite"}


def program_data(reading: Reading) -> dict[str, Any]:
    """Return the `problem` of a certificate. Raises CertificateError if the format cannot state the program."""
    _check_can_be_stated(reading)
    form = reading.form
    semidefinite = iter(reading.semidefinite_rows())
    constraints = []
    for kind, rows in form.segment_rows():
        A, b = next(semidefinite) if kind == SEMIDEFINITE else (form.A[rows], form.b[rows])
        constraints.append(_constraint(CONE_NAMES[kind], A, b))
    for constraint in form.constraints:
        rows = _upper_rows(constraint)
        data = _constraint("copositive" if constraint.copositive else "completely-positive", form.A[rows], form.b[rows])
        if constraint.domain is not None:
            G, H, lorentz = constraint.domain.matrices(constraint.n)
            data["domain"] = {"G": numbers(G), "H": numbers(H), "lorentz": [numbers(R) for R in lorentz]}
        constraints.append(data)
    return {
        "kind": "program",
        "sense": "min" if reading.sign > 0 else "max",
        "variables": _variables(reading),
        "c": _sparse_rows(sparse.csr_array(reading.sign * form.c[None]))[0],
        "constant": numbers([reading.sign * form.constant])[0],
        "constraints": constraints,
    }


def stated_rows(form: GeneralForm) -> list[np.ndarray]:
    """Return the rows of the form that each constraint of the statement holds."""
    return [*(rows for _, rows in form.segment_rows()), *map(_upper_rows, form.constraints)]


def _check_can_be_stated(reading: Reading) -> None:
    if reading.form.integer.any():
        reason = "it has integer variables, and the bound on those is a solver's word"
    elif reading.unread:
        reason = f"the constraint {reading.unread[0]} is not linear, second-order or semidefinite"
    elif reading.basis is not None:
        reason = "it was solved only in other variables: state it with variables that each meet few entries"
    elif reading.converted:
        reason = "PICOS has reformulated a part of it, which may round its data: state that part by real cones"
    else:
        return
    raise CertificateError(f"there is no certificate for this program, because {reason}")


def _variables(reading: Reading) -> list[list[Any]]:
    return [[variable.name, int(variable.dim)] for variable in reading.offsets]


def _upper_rows(constraint: ConeConstraint) -> np.ndarray:
    return constraint.start + triangle(constraint.n).upper


def _constraint(cone: str, A: sparse.csr_array, b: np.ndarray) -> dict[str, Any]:
    return {"cone": cone, "A": _sparse_rows(A), "b": numbers(b)}


def _sparse_rows(A: sparse.csr_array) -> list[list[list[Any]]]:
    A = A.sorted_indices()
    entries = [list(entry) for entry in zip(A.indices.tolist(), numbers(A.data), strict=True)]
    return [entries[start:stop] for start, stop in pairwise(A.indptr)]
