"""Solution files: a line `name value` for each variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import dropwhile, takewhile
from typing import Any

import numpy as np

from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.source import Source
from copocone.formats.text.decoding import Line, lines, quote
from copocone.formats.text.numerals import is_number, to_float
from copocone.runtime import storage

# The lines of SCIP's and MIPLIB's files that hold no variable.
HEADINGS = ("solution status:", "objective value:", "=obj=")
NO_SOLUTION = ("no solution available", "=infeas=")
# SCIP adds variables with these names, or with names that start so, when it reads a model.
LP_OBJECTIVE = "quadobjvar"
MPS_OBJECTIVE = "qmatrixvar"
SCIP_VARIABLES = (LP_OBJECTIVE, MPS_OBJECTIVE, "indslack_")
# SCIP allows a row an absolute violation of 1e-6. A rounding error below this needs no allowance.
HARMLESS_ROUNDING = 1e-7
# In a line of HiGHS's table, the value follows the index and two bounds.
PRIMAL_COLUMN = 3


def encoded_solution(values: Mapping[Any, float]) -> bytes:
    """Return the file, with every digit of each value."""
    words = solution_words(values)
    return "".join(
        f"{word} {number_text(value)}\n" for word, value in zip(words, values.values(), strict=True)
    ).encode()


def objective_entry(data: ProgramData, x: np.ndarray) -> dict[str, float]:
    """Return the variable that SCIP adds for a quadratic objective, with its value, or nothing if it adds none.

    SCIP bounds that variable by x'Qx, so a large value is moved to the feasible side by its rounding error.
    """
    name = data.objective_variable
    if name is None or name in data.names or not storage.count(data.Q):
        return {}
    value = float(x @ data.Q @ x)
    error = (storage.count(data.Q) + 2) * np.finfo(float).eps * float(np.abs(x) @ np.abs(data.Q) @ np.abs(x))
    if error > HARMLESS_ROUNDING:
        value += -error if data.maximise else error
    return {name: float(value)}


def number_text(value: float) -> str:
    """Return the shortest text that is read as the same float."""
    return str(int(value)) if value % 1 == 0 and abs(value) < 2**53 else repr(float(value))


def solution_words(names: Iterable[Any]) -> list[str]:
    """Return a different word for each name. A space would end a name, and becomes an underscore."""
    return distinct_words(map(str, names), _word)


def _word(name: str) -> str:
    return "".join(char if char.isprintable() and not char.isspace() else "_" for char in name) or "_"


def read_solution(source: Source) -> dict[str, float]:
    """Return the values by name in a file as SCIP, Gurobi, HiGHS or `encoded_solution` writes it."""
    content = list(lines(source, comments=()))
    if not content:
        raise source.error("the file is empty")
    readers = {"Model status": _highs_entries, "Columns": _highs_table_entries}
    values: dict[str, float] = {}
    for number, name, value in readers.get(content[0].text, _plain_entries)(source, content):
        if name in values and not name.startswith(SCIP_VARIABLES):
            raise source.error(f"{quote(name)} has two values. Keep one.", number)
        values[name] = to_float(value, source.place(number))
    return values


def _plain_entries(source: Source, content: Iterable[Line]) -> Iterator[tuple[int, str, str]]:
    for number, text in content:
        fields = text.partition("(obj:")[0].split()
        is_entry = len(fields) == 2 and fields[0] != "#" and is_number(fields[1])
        if text.lower().startswith(NO_SOLUTION):
            raise source.error("the file says that there is no solution", number)
        if text.lower().startswith(HEADINGS) or (text.startswith("#") and not is_entry):
            continue
        if len(fields) != 2:
            raise source.error(f"expected a name and a value, but found {quote(text)}", number)
        yield number, fields[0], fields[1]


def _highs_entries(source: Source, content: list[Line]) -> Iterator[tuple[int, str, str]]:
    """Yield the primal values, which are the first list of columns. A sparse list adds each column's index."""
    primal = takewhile(lambda line: not line.text.startswith(("# Rows", "# Dual")), content)
    columns = list(dropwhile(lambda line: not line.text.startswith("# Columns"), primal))
    if not columns:
        raise source.error("the file says that there is no solution")
    is_sparse = "-" in columns[0].text
    entries = (Line(number, text.rpartition(" ")[0] if is_sparse else text) for number, text in columns[1:])
    return _plain_entries(source, entries)


def _highs_table_entries(source: Source, content: list[Line]) -> Iterator[tuple[int, str, str]]:
    for number, text in takewhile(lambda line: line.text != "Rows", content[2:]):
        *cells, name = text.split()
        numbers = [cell for cell in cells if is_number(cell) or cell.endswith("inf")]
        if len(numbers) <= PRIMAL_COLUMN:
            raise source.error(f"expected a column's index, bounds, value and name, but found {quote(text)}", number)
        yield number, name, numbers[PRIMAL_COLUMN]
