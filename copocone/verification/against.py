"""Holding a certificate against the problem that its reader has in hand."""

from __future__ import annotations

import os
from typing import Any

from copocone.errors import CertificateError, InputError
from copocone.exact.writing import written
from copocone.formats.matrices.matrix import read_matrix
from copocone.formats.source import Source
from copocone.model import Model
from copocone.modelling.from_picos import Reading
from copocone.problems.reading import read
from copocone.program import Program
from copocone.proofs.general.statement import program_data
from copocone.proofs.given_matrix import exact_matrix
from copocone.run.general.detected_run import statements_of
from copocone.runtime import arguments
from copocone.verifier.fields import Field
from copocone.verifier.matching import check_same

MATRIX_KINDS = ("copositivity", "complete-positivity")


def check_against(problem: dict[str, Any], against: Any) -> None:
    """Raise CertificateError unless the problem of a verified certificate is this model, program, matrix or file."""
    statements = _statements(against, problem["kind"])
    expected = next((data for data in statements if data["kind"] == problem["kind"]), statements[0])
    check_same(Field(problem, "problem"), Field(expected, "problem"))


def _statements(against: Any, kind: str) -> list[dict[str, Any]]:
    """Each way in which a certificate may state the problem."""
    arguments.refuse_foreign_model(against, "against")
    is_file = isinstance(against, str | os.PathLike)
    if kind in MATRIX_KINDS and not isinstance(against, Model | Program):
        M = read_matrix(Source.load(against), exact=True) if is_file else against
        return [{"kind": kind, "M": written(exact_matrix(M))}]
    against = read(against) if is_file else against
    if not isinstance(against, Model | Program):
        raise InputError(f"against is of type {type(against).__name__}, but must be a Model, a Program or a path")
    if isinstance(against, Model):
        return against._statements()
    reading = Reading(against._problem, against._added)
    if kind != "program" and (statements := statements_of(reading)):
        return statements
    try:
        return [program_data(reading)]
    except CertificateError:
        raise CertificateError(
            "the certificate is about another problem: no certificate can state the one given"
        ) from None
