"""The third parties' cones on which a statement rests. The verifier takes their word that such a cone is inner."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from copocone.contract.approximation import ConeApproximation

#: The package of the built-in cones, whose representations the certificate format states.
BUILT_IN = "copocone_cones"

_trusted: ContextVar[set[str] | None] = ContextVar("trusted", default=None)


@contextmanager
def trusted_cones() -> Iterator[set[str]]:
    """Yield a set that collects a description of each third party's cone that the checks inside use."""
    cones: set[str] = set()
    token = _trusted.set(cones)
    try:
        yield cones
    finally:
        _trusted.reset(token)


def note_use_of(cone: ConeApproximation) -> None:
    package = type(cone).__module__.partition(".")[0]
    cones = _trusted.get()
    if cones is not None and package != BUILT_IN:
        cones.add(f"the cone {cone} of the plugin {package}")


def with_assumptions(statement: str, cones: set[str]) -> str:
    """Return the statement, followed by a sentence for each cone that it rests on."""
    assumptions = (f"This assumes that {cone} holds only copositive matrices." for cone in sorted(cones))
    return " ".join([statement, *assumptions])
