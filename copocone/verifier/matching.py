"""Whether two descriptions of a problem state the same problem, exactly."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from flint import fmpq

from copocone.errors import CertificateError
from copocone.verifier.fields import Field

#: These members belong to the proof. The verifier checks that they keep the optimum.
PROOF_MEMBERS = ("units", "substitutions", "derived", "presolve", "divisor")
#: A value in a message is cut to this many characters.
SHOWN_CHARACTERS = 60
#: What a member means when it is left out.
DEFAULTS = {"sense": "min", "constant": 0, "side": "primal", "curved": []}


def check_same(stated: Field, expected: Field) -> None:
    """Raise CertificateError at the first place where a verified problem differs from the expected one."""
    _compare(_canonical(stated), _canonical(expected), stated.place)


def _canonical(problem: Field) -> dict[str, Any]:
    """The problem with its numbers as fractions, its sets sorted, and no stored zeros."""
    given = {name: value for name, value in problem.value.items() if value is not None and name not in PROOF_MEMBERS}
    members = Field({**DEFAULTS, **given}, problem.place)
    readers: dict[str, Callable[[Field], Any]] = {
        "A": lambda matrices: [_entries(matrix) for matrix in matrices.entries()],
        "c": _entries if given["kind"] == "program" else _plain,
        "variables": lambda variables: [f"{name!r} of length {length}" for name, length in variables.value],
        "constraints": lambda constraints: [_constraint(constraint) for constraint in constraints.entries()],
        "rows": _rows,
        "curved": _rows,
        "integer": lambda indices: dict.fromkeys(indices.value, "an integer"),
        "pairs": _pairs,
        "edges": _entries if given["kind"] == "max-cut" else _pairs,
        "Q": _entries if given["kind"] == "qp" else _plain,
    }
    names = ["kind", *sorted(members.value.keys() - {"kind"})]
    return {name: readers.get(name, _plain)(members[name]) for name in names}


def _plain(field: Field) -> Any:
    """Return the value with each number in it as a fraction."""
    if isinstance(field.value, list):
        return [_plain(entry) for entry in field.entries()]
    if isinstance(field.value, dict):
        return {name: _plain(field[name]) for name in field.value}
    is_word = field.value is None or (isinstance(field.value, str) and not field.value[-1:].isdigit())
    return field.value if is_word else field.number()


def _entries(field: Field) -> dict[Any, fmpq]:
    """Return the nonzeros of a triangle or a sparse vector, by their indices."""
    values = {tuple(entry.value[:-1]): entry.entries()[-1].number() for entry in field.entries()}
    return {place: value for place, value in values.items() if value}


def _pairs(field: Field) -> dict[Any, str]:
    return {tuple(sorted(pair)): "listed" for pair in field.value}


def _rows(field: Field) -> list[dict[str, Any]]:
    return [
        {name: (_plain if name == "range" else _entries)(row[name]) for name in row.value} for row in field.entries()
    ]


def _constraint(field: Field) -> dict[str, Any]:
    return {
        "cone": field["cone"].value,
        "A": [_entries(row) for row in field["A"].entries()],
        "b": _plain(field["b"]),
        "domain": _plain(field["domain"]),
    }


def _compare(stated: Any, expected: Any, place: str) -> None:
    if isinstance(stated, dict) and isinstance(expected, dict):
        for key in dict.fromkeys([*stated, *expected]):
            step = f".{key}" if isinstance(key, str) else str(list(key) if isinstance(key, tuple) else [key])
            _compare(stated.get(key), expected.get(key), place + step)
    elif isinstance(stated, list) and isinstance(expected, list) and len(stated) == len(expected):
        for k, (own, other) in enumerate(zip(stated, expected, strict=True)):
            _compare(own, other, f"{place}[{k}]")
    elif type(stated) is not type(expected) or stated != expected:
        found = f"{place} is {_described(stated)} in the certificate, but {_described(expected)} in the problem given"
        raise CertificateError(f"the certificate is about another problem: {found}")


def _described(value: Any) -> str:
    if isinstance(value, list | dict):
        return f"of length {len(value)}"
    return "absent" if value is None else str(value)[:SHOWN_CHARACTERS]
