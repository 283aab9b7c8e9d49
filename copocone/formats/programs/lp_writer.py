"""Writing a quadratic program in the part of the CPLEX LP format that all of its readers share."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError
from copocone.formats.programs.lp_tokens import SECTION
from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.scan import INFINITE
from copocone.formats.programs.solution_file import number_text
from copocone.formats.text.decoding import quote
from copocone.runtime import arguments

WIDTH = 100
# The format allows 255 characters in a name. A suffix may be added to this many.
LONGEST_NAME = 240
PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.#]*(?:\([A-Za-z0-9_,.]*\))?")
# Beside the keywords of the sections, some reader takes each of these for a keyword or a number.
RESERVED = re.compile(r"inf|infinity|nan|free|subject|such|lazy|user|int|quadobjvar|s[12]", re.IGNORECASE)


def encoded_lp(data: ProgramData) -> bytes:
    """Return the file. It warns if a variable's name cannot stand in it."""
    names = distinct_words(data.names, _word)
    renamed = [(old, new) for old, new in zip(data.names, names, strict=True) if old != new]
    if renamed:
        old, new = renamed[0]
        others = f", and {len(renamed) - 1} more names change too" if len(renamed) > 1 else ""
        arguments.warn(f"an LP file cannot hold the name {quote(old)}, so it is written as {quote(new)}{others}")
    return "".join(f"{line}\n" for line in _lines(data, names)).encode()


def _word(name: str) -> str:
    word = name.replace("[", "(").replace("]", ")")[:LONGEST_NAME]
    if not PLAIN_NAME.fullmatch(word):
        word = re.sub(r"[^A-Za-z0-9_]", "_", word)
    is_plain = PLAIN_NAME.fullmatch(word) and not SECTION.fullmatch(word) and not RESERVED.fullmatch(word)
    return word if is_plain else f"_{word}"


def _lines(data: ProgramData, names: list[str]) -> Iterator[str]:
    yield "Maximize" if data.maximise else "Minimize"
    # Every variable stands in the objective, so that a reader numbers them in the same order.
    objective = ["obj:", *map(_term, data.c, names), *_bracket(2 * data.Q, names, "] / 2")]
    yield from _wrapped([*objective, _term(data.constant, "")] if data.constant else objective)
    yield "Subject To"
    rows = list(_rows(data, names))
    sets = [f"sos{k + 1}" for k in range(len(data.ordered_sets))]
    labels = distinct_words(["obj", *(name for name, _ in rows), *sets], _word)[1:]
    for label, (_, terms) in zip(labels, rows, strict=False):
        yield from _wrapped([f"{label}:", *terms])
    is_binary = data.integer & (data.lb >= 0) & (data.ub <= 1)
    yield from _section("Bounds", _bounds(data, names))
    for keyword, members in (
        ("Binaries", np.flatnonzero(is_binary)),
        ("Generals", np.flatnonzero(data.integer & ~is_binary)),
        ("Semi-continuous", data.semicontinuous),
    ):
        yield from _section(keyword, _wrapped(names[j] for j in members))
    yield from _section("SOS", _sets(data, names, labels[len(rows) :]))
    yield "End"


def _rows(data: ProgramData, names: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each row's name and terms. Few readers take a row with two sides, so that becomes two rows."""
    conditions = {each.row: [f"{names[each.variable]} = {each.value} ->"] for each in data.indicators}
    A = data.A
    for i, name in enumerate(data.row_names):
        span = slice(A.indptr[i], A.indptr[i + 1])
        terms = [_term(value, names[j]) for j, value in zip(A.indices[span], A.data[span], strict=True)]
        if i in data.products:
            terms += _bracket(data.products[i], names, "]")
        terms = [*conditions.get(i, ()), *(terms or [_term(0.0, names[0])])]
        lower = data.row_lower[i]
        upper = data.row_upper[i]
        if lower == upper:
            yield name, [*terms, f"= {_limit(lower, name)}"]
            continue
        is_range = math.isfinite(lower) and math.isfinite(upper)
        for suffix, relation, side in (("_lower", ">=", lower), ("_upper", "<=", upper)):
            if math.isfinite(side):
                yield name + suffix * is_range, [*terms, f"{relation} {_limit(side, name)}"]


def _bounds(data: ProgramData, names: list[str]) -> Iterator[str]:
    for name, lower, upper in zip(names, data.lb, data.ub, strict=True):
        if (lower, upper) == (-math.inf, math.inf):
            yield f" {name} free"
        elif (lower, upper) != (0, math.inf):
            yield f" {_limit(lower, name)} <= {name} <= {_limit(upper, name)}"


def _sets(data: ProgramData, names: list[str], labels: list[str]) -> Iterator[str]:
    for label, ordered in zip(labels, data.ordered_sets, strict=True):
        members = (f"{names[j]}:{weight}" for weight, j in enumerate(ordered.members, 1))
        yield from _wrapped([f"{label}: S{ordered.kind}::", *members])


def _bracket(P: Any, names: list[str], end: str) -> list[str]:
    """Return the terms of x'Px for a symmetric P, in a bracket."""
    upper = sparse.triu(sparse.csr_array(P), format="coo")
    terms = [
        _term(value, f"{names[i]}^2") if i == j else _term(2 * value, f"{names[i]} * {names[j]}")
        for i, j, value in zip(upper.row, upper.col, upper.data, strict=True)
        if value
    ]
    return ["+ [", *terms, end] if terms else []


def _term(value: float, factor: str) -> str:
    return f"{'-' if value < 0 else '+'} {number_text(abs(value))} {factor}".rstrip()


def _limit(value: float, name: str) -> str:
    if math.isinf(value):
        return f"{value:+}"
    if abs(value) >= INFINITE:
        raise InputError(f"{quote(name)} has the bound {value:g}, which an LP file takes as infinite: scale the data")
    return number_text(value)


def _section(keyword: str, lines: Iterable[str]) -> list[str]:
    content = list(lines)
    return [keyword, *content] if content else []


def _wrapped(terms: Iterable[str]) -> Iterator[str]:
    line = ""
    for term in terms:
        if line and len(line) + len(term) >= WIDTH:
            yield line
            line = ""
        line += f" {term}"
    if line:
        yield line
