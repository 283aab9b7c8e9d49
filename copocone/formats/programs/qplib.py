"""QPLIB files (Furini et al., 2019): sections in a fixed order, chosen by a type of three letters."""

import itertools
import re
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse

from copocone.errors import InputError
from copocone.formats.arrays import check_length
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.source import Source
from copocone.formats.text.decoding import Line, lines, quote
from copocone.formats.text.numerals import is_number, to_float, to_integer, to_limit
from copocone.limits import check_nonzeros
from copocone.runtime import storage

T = TypeVar("T")

PROBLEM_TYPE = re.compile(r"[LDCQ][CBMIG][NBLDCQ]", re.IGNORECASE)  # objective, variables, constraints
SENSE = re.compile(r"(min|max)(?:imi[sz]e)?", re.IGNORECASE)
COMMENTS = ("!", "#", "%")
REMARK = re.compile(r"[!#%]")
LIBRARY_NAME = re.compile(r"QPLIB_\d+", re.IGNORECASE)
LIBRARY_REMARK = re.compile(r"quadratic\s+terms", re.IGNORECASE)
HESSIAN_REMARK = re.compile(r"hessian|tri?angle|\bH\b", re.IGNORECASE)
CONTINUOUS, INTEGER, BINARY = 0, 1, 2
MOST_TITLES = 100


class _Sections:
    """The lines of a file, taken in order. A line holds its values, and then any remark."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.rest = lines(source, COMMENTS)
        self.line = Line(0, "")

    @property
    def place(self) -> str:
        return self.source.place(self.line.number)

    def error(self, message: str) -> InputError:
        return self.source.error(message, self.line.number)

    def at_end(self) -> bool:
        following = list(itertools.islice(self.rest, 1))
        self.rest = itertools.chain(following, self.rest)
        return not following

    def fields(self, count: int, what: str, has_name: bool = False) -> list[str]:
        if (line := next(self.rest, None)) is None:
            raise self.error(f"the file ends before {what}. Is it cut off?")
        self.line = line
        fields = (line.text if has_name else REMARK.split(line.text, maxsplit=1)[0]).split(maxsplit=count + 2)
        extra = fields[count:]
        # A remark may start with a number, as in '9 lines of values', but a number alone is data out of place.
        if len(fields) < count or (extra and is_number(extra[0]) and not (extra[1:] and extra[1][0].isalpha())):
            raise self.error(f"expected {what}, but found {quote(line.text)}. Is a count above it wrong?")
        return fields[:count]

    def value(self, what: str, convert: Callable[[str, str], T]) -> T:
        return convert(self.fields(1, what)[0], f"{self.place} ({what})")

    def count(self, what: str) -> int:
        if (count := self.value(f"the number of {what}", to_integer)) < 0:
            raise self.error(f"the number of {what} is negative")
        return count

    def entries(self, what: str, shape: tuple[int, ...], convert: Callable[[str, str], T]) -> dict[tuple[int, ...], T]:
        """A count, and as many lines of indices and a value. The keys count from 0."""
        return self.listed(self.count(what), what, shape, convert)

    def listed(
        self, count: int, what: str, shape: tuple[int, ...], convert: Callable[[str, str], T]
    ) -> dict[tuple[int, ...], T]:
        found: dict[tuple[int, ...], T] = {}
        expected = f"one of the {quote(count)} {what} ({'index, ' * len(shape)}value)"
        for _ in range(count):
            *tokens, value = self.fields(len(shape) + 1, expected, has_name=convert is _to_name)
            place = self.place
            key = tuple(to_integer(token, place) - 1 for token in tokens)
            for index, size in zip(key, shape, strict=True):
                if not 0 <= index < size:
                    raise self.error(f"index {quote(index + 1)} in the {what} is not between 1 and {size}")
            if key in found:
                raise self.error(f"the {what} list {quote(' '.join(tokens))} twice. Keep one entry.")
            found[key] = convert(value, place)
        return found

    def vector(self, what: str, size: int, convert: Callable[[str, str], float]) -> np.ndarray:
        """A default, and the entries that differ from it."""
        vector = np.full(size, self.value(f"the default of the {what}", convert), dtype=float)
        for key, value in self.entries(f"non-default {what}", (size,), convert).items():
            vector[key] = value
        return vector

    def limits(self, what: str, size: int, infinity: float) -> np.ndarray:
        vector = self.vector(what, size, to_limit)
        return np.where(np.abs(vector) >= infinity, np.copysign(np.inf, vector), vector)


def read_qplib(source: Source) -> ProgramData:
    """The program in a file of any type."""
    sections = _Sections(source)
    name, (objective, variables, constraints), maximise = _read_head(sections)
    has_rows = constraints not in "NB"
    if not (n := sections.count("variables")):
        raise sections.error("the program has no variables")
    check_nonzeros(n, f"{sections.place}: the number of variables is {quote(n)}")
    m = sections.count("constraints") if has_rows else 0
    check_length(m, sections.place)
    if m > len(source.data):
        raise sections.error(f"{m} constraints are declared, but the file is too short to state them")

    Q = _form({} if objective == "L" else _read_quadratic(sections, name, "objective", (n, n)), n)
    c = sections.vector("linear objective terms", n, to_float)
    constant = sections.value("the objective constant", to_float)
    by_row: dict[int, dict[tuple[int, ...], float]] = {}
    for key, value in _read_quadratic(sections, name, "constraint", (m, n, n)).items() if constraints in "DCQ" else ():
        by_row.setdefault(key[0], {})[key[1:]] = value
    products = {i: P for i in sorted(by_row) if (P := _form(by_row[i], n)).nnz}
    A = _sparse(sections.entries("linear constraint terms", (m, n), to_float) if has_rows else {}, (m, n))
    if not (infinity := sections.value("the value for infinity", to_limit)) > 0:
        raise sections.error("the value for infinity must be positive")
    row_lower = sections.limits("left-hand sides", m, infinity) if has_rows else np.zeros(0)
    row_upper = sections.limits("right-hand sides", m, infinity) if has_rows else np.zeros(0)
    lb, ub, integer = _read_domains(sections, variables, n, infinity)

    sections.vector("starting values", n, to_limit)
    if has_rows:
        sections.vector("starting constraint multipliers", m, to_limit)
    sections.vector("starting bound multipliers", n, to_limit)
    # The library's solution files count from 2, since the objective is their first variable.
    letters = np.where(integer, np.where((lb >= 0) & (ub <= 1), "b", "i"), "x")
    names = _read_names(sections, "variable names", [f"{letter}{k}" for k, letter in enumerate(letters, 2)])
    row_names = [f"c{k + 1}" for k in range(m)]
    if has_rows or not sections.at_end():
        row_names = _read_names(sections, "constraint names", row_names)
    if surplus := next(sections.rest, None):
        raise source.error(f"found {quote(surplus.text)} after the last section", surplus.number)
    return ProgramData(
        storage.stored(Q), c, constant, maximise, A, row_lower, row_upper, lb, ub, integer, names, row_names, products
    )


def _read_head(sections: _Sections) -> tuple[str, tuple[str, ...], bool]:
    """The name, the letters of the type, and whether to maximise. Titles may stand above the name."""
    seen: list[Line] = []
    words = ["", ""]
    for line in itertools.islice(sections.rest, MOST_TITLES):
        seen.append(line)
        words.append(REMARK.split(line.text, maxsplit=1)[0].split()[0])
        if PROBLEM_TYPE.fullmatch(words[-2]) and (sense := SENSE.fullmatch(words[-1])):
            sections.line = line
            return words[-3], tuple(words[-2].upper()), sense[1].lower() == "max"
    if not seen:
        raise sections.source.error(
            "the file holds no program" if sections.source.data.strip() else "the file is empty"
        )
    if len(seen) < 3:
        raise sections.source.error("the file ends before the name, the type and the sense are given", seen[-1].number)
    if PROBLEM_TYPE.fullmatch(words[3]):
        expected, line = "'minimize' or 'maximize'", seen[2]
    else:
        expected, line = "a problem type such as 'QCL'", seen[1]
    raise sections.source.error(f"expected {expected}, but found {quote(line.text)}", line.number)


def _read_quadratic(sections: _Sections, name: str, part: str, shape: tuple[int, ...]) -> dict[tuple[int, ...], float]:
    """An entry `i j v` off the diagonal adds v x_i x_j / 2 in the library, but v x_i x_j in GALAHAD's files."""
    what = f"quadratic {part} terms"
    count = sections.count(what)
    place, remark = sections.place, sections.line.text
    terms = sections.listed(count, what, shape, to_float)
    from_library = bool(LIBRARY_NAME.match(name) or LIBRARY_REMARK.search(remark))
    says_hessian = bool(HESSIAN_REMARK.search(remark))
    mirrored = says_hessian and not from_library
    crossed = [key for key, value in terms.items() if key[-1] != key[-2] and value]
    if crossed and from_library == says_hessian:
        warnings.warn(
            f"{place}: assuming that an entry 'i j v' adds v x_i x_j / 2, as in the QPLIB library. To confirm that, "
            "make the remark on this line '# quadratic terms'. If the entries are one triangle of the Hessian, "
            "as in GALAHAD, make it '# Hessian' and give the problem a name that does not start with 'QPLIB_'.",
            stacklevel=3,
        )
    if mirrored:
        for *row, i, j in crossed:
            if terms.get((*row, j, i)):
                raise InputError(
                    f"{place}: these entries are one triangle of a Hessian, "
                    f"but list both '{i + 1} {j + 1}' and '{j + 1} {i + 1}'. Keep one."
                )
        terms.update({(*key[:-2], key[-1], key[-2]): terms[key] for key in crossed})
    return terms


def _form(terms: dict[tuple[int, ...], float], n: int) -> scipy.sparse.coo_array:
    return storage.mirrored({pair: value / 4 for pair, value in terms.items()}, n)


def _read_domains(
    sections: _Sections, variables: str, n: int, infinity: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if variables == "B":
        return np.zeros(n), np.ones(n), np.ones(n, dtype=bool)
    lb, ub = sections.limits("lower bounds", n, infinity), sections.limits("upper bounds", n, infinity)
    if variables in "CI":
        return lb, ub, np.full(n, variables == "I")
    kinds = sections.vector("variable types", n, _to_kind)
    binary = kinds == BINARY
    return np.where(binary, np.maximum(lb, 0), lb), np.where(binary, np.minimum(ub, 1), ub), kinds != CONTINUOUS


def _read_names(sections: _Sections, what: str, names: list[str]) -> list[str]:
    for (k,), name in sections.entries(what, (len(names),), _to_name).items():
        names[k] = name
    return names


def _to_name(token: str, place: str) -> str:
    return token


def _to_kind(token: str, place: str) -> int:
    if (kind := to_integer(token, place)) not in (CONTINUOUS, INTEGER, BINARY):
        raise InputError(f"{place}: a variable type is 0 (continuous), 1 (integer) or 2 (binary), not {quote(kind)}")
    return kind


def _sparse(entries: dict[tuple[int, ...], float], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    matrix = scipy.sparse.csr_array((np.array(list(entries.values()), dtype=float), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
