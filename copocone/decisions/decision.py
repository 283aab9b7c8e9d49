"""The answer to a question about one matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from copocone.proofs.certificate import Certificate


class _OnDemand:
    """A certificate, which may be given as a function that writes it when it is first asked for."""

    def __get__(self, decision: Any, owner: Any = None) -> Certificate | None:
        if decision is None:
            return None
        fields = vars(decision)
        if callable(fields["certificate"]):
            fields["certificate"] = fields["certificate"]()
        return fields["certificate"]

    def __set__(self, decision: Any, value: Certificate | Callable[[], Certificate] | None) -> None:
        vars(decision)["certificate"] = value


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """The answer to a [question about a matrix](matrices.md).

    Its truth value is the answer. If that is None, asking for the truth value raises `ValueError`.

    Attributes
    ----------
    answer : bool or None
        None means that there is no proof either way.
    method : str
        The test that decided, or why none did.
    witness : ndarray or None
        The vector or matrix that shows the answer. `is_copositive` and `is_completely_positive` each say what it is.
    certificate : Certificate or None
        An exact proof of the answer.
    strict : bool or None
        For copositivity: whether x'Mx > 0 for every x >= 0 other than 0.
    exact : bool
        For complete positivity: False if the certificate gives only a matrix within about 1e-11 of M, relatively.
    """

    answer: bool | None
    method: str
    witness: np.ndarray | None = None
    certificate: _OnDemand = _OnDemand()
    strict: bool | None = None
    exact: bool = True

    def __bool__(self) -> bool:
        if self.answer is None:
            raise ValueError("the question is undecided: test `.answer is True`, or allow more time")
        return self.answer

    def __repr__(self) -> str:
        details = []
        if self.answer is True and self.strict is not None:
            details.append(f"strict={self.strict}")
        if not self.exact:
            details.append("to a tolerance")
        return f"<Decision: {', '.join([str(self.answer), *details, self.method])}>"


def as_fractions(values: Any) -> np.ndarray:
    array = np.array(values, dtype=object)
    entries = [Fraction(int(fmpq(entry).p), int(fmpq(entry).q)) for entry in array.flat]
    return np.array(entries, dtype=object).reshape(array.shape)
