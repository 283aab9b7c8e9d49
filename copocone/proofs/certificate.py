"""A certificate as an object and as a file."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from copocone.errors import CertificateError, CopoconeError, InputError
from copocone.formats.source import Source
from copocone.formats.text.decoding import load_json
from copocone.runtime.notebook import html_table
from copocone.runtime.saving import write_atomically
from copocone.verifier.claims import proved_statement
from copocone.verifier.fields import FORMAT, VERSION


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A problem, a claim about it, and rational data that [proves](proofs.md) the claim.

    `Bounds.certificate()` and `Decision.certificate` give one.

    Attributes
    ----------
    content : dict
        The [JSON document](certificates.md).

    Examples
    --------
    >>> import copocone as cc
    >>> certificate = cc.is_copositive(cc.gallery.horn()).certificate
    >>> certificate.save("horn.json")
    >>> cc.Certificate.load("horn.json").statement == certificate.statement
    True
    """

    content: dict[str, Any]

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Certificate:
        """Return the certificate in a file. Only its syntax is checked: `copocone.verify` does the rest.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Certificate
            The certificate, not yet verified.

        Raises
        ------
        InputError
            If the file cannot be read.
        CertificateError
            If it is not JSON.
        """
        source = Source.load(path)
        try:
            return Certificate(load_json(source))
        except InputError as error:
            raise CertificateError(str(error)) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the certificate as JSON.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced in a single step.
        """
        write_atomically(path, encoded(self))

    @cached_property
    def statement(self) -> str:
        """What the certificate proves. The first use verifies it."""
        return proved_statement(self.content)

    def explain(self) -> str:
        """Return the statement and its proof in words. A small decomposition is shown as a sum of squares."""
        from copocone.proofs.explanation import explanation

        return explanation(self.statement, self.content)

    def _repr_html_(self) -> str:
        try:
            return html_table([("verified", self.statement)])
        except CopoconeError as error:
            return html_table([("not verified", error)])

    def __repr__(self) -> str:
        content = self.content if isinstance(self.content, dict) else {}
        return f"<Certificate: {content.get('claim')}>"


def encoded(certificate: Certificate) -> bytes:
    """JSON with a line for each member, so that the claim can be read at the top."""
    members = (f"{json.dumps(k)}: {json.dumps(v, separators=(',', ':'))}" for k, v in certificate.content.items())
    return ("{\n" + ",\n".join(members) + "\n}\n").encode()


def certificate_of(problem: dict[str, Any], claim: dict[str, Any], inner: Any = None, outer: Any = None) -> Certificate:
    head = {"format": FORMAT, "version": VERSION, "claim": claim, "problem": problem}
    return Certificate({**head, "inner": inner, "outer": outer})
