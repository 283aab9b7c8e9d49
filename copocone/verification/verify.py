"""`copocone.verify`."""

from __future__ import annotations

import os
from typing import Any

from copocone.errors import InputError
from copocone.proofs.certificate import Certificate
from copocone.verifier.claims import proved_statement


def verify(certificate: Certificate | str | os.PathLike[str], against: Any = None) -> str:
    """The statement that a certificate, or the file of one, proves. Raises CertificateError if it does not.

    `against` is the `Model`, `Program`, matrix or file that the certificate must be about, exactly.
    """
    if isinstance(certificate, str | os.PathLike):
        certificate = Certificate.load(certificate)
    if not isinstance(certificate, Certificate):
        raise InputError(f"certificate is of type {type(certificate).__name__}, but must be a Certificate or a path")
    statement = proved_statement(certificate.content)
    if against is not None:
        from copocone.verification.against import check_against

        check_against(certificate.content["problem"], against)
    return statement
