"""`copocone.verify`."""

from __future__ import annotations

import os
from typing import Any

from copocone.errors import InputError
from copocone.proofs.certificate import Certificate
from copocone.verifier.claims import proved_statement


def verify(certificate: Certificate | str | os.PathLike[str], against: Any = None) -> str:
    """Return the statement that a certificate proves, after checking it in exact arithmetic.

    Parameters
    ----------
    certificate : Certificate, str or path
        A certificate, or its file.
    against : Model, Program, array_like or path, optional
        The problem, matrix or file that the certificate must be about, exactly.

    Returns
    -------
    str
        The statement that is proved.

    Raises
    ------
    CertificateError
        If the certificate does not prove its claim, or is about another problem.
    InputError
        If `certificate` is neither a certificate nor a readable file.

    Examples
    --------
    >>> import networkx as nx
    >>> import copocone as cc
    >>> model = cc.problems.stable_set(nx.cycle_graph(5))
    >>> print(cc.verify(model.bound().certificate(), against=model))
    The stability number of this graph on 5 vertices is exactly 2: it has no stable set of 3 vertices.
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
