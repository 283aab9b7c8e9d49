"""Text that gives a size on its first line and only numbers below it: BoxQP, QAPLIB and rudy files."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copocone.errors import InputError
from copocone.formats.arrays import check_order
from copocone.formats.source import Source
from copocone.formats.text.cells import LABEL_ALLOWANCE, Row, with_decimal_points
from copocone.formats.text.decoding import Line, quote
from copocone.formats.text.delimited import SEPARATOR_LINE, content_lines, find_separator, split_cells
from copocone.formats.text.numerals import is_number, to_floats, to_integer

HEADER_CELL = re.compile(r"""[^\s,;|"']+""")


@dataclass(frozen=True)
class SizedText:
    """The cells of the size line, and the rows below it with their line numbers."""

    place: str
    header: list[str]
    rows: Sequence[Row]
    numbers: list[int]

    @classmethod
    def of(cls, source: Source, layout: str, widths: tuple[int, ...], most: int | None = None) -> "SizedText":
        """Read `most` lines below the titles. The size line has one of `widths`; `layout` describes it."""
        stream = content_lines(source)
        separator = None
        for line in itertools.islice(stream, LABEL_ALLOWANCE):
            header = HEADER_CELL.findall(line.text[:1000])
            if declared := SEPARATOR_LINE.fullmatch(line.text):
                separator = declared[1].strip()
            elif header and all(map(is_number, header[:2])):
                break
        else:
            raise source.error(f"found no line with {layout}" if source.data.strip() else "the file is empty")
        if len(header) not in widths:
            raise source.error(f"expected {layout}, but found {quote(line.text)}", line.number)
        body: list[Line] = list(itertools.islice(stream, most))
        if separator is None:
            separator = find_separator(body)
        rows = [split_cells(text, separator, source.place(number)) for number, text in body]
        numbers = [below.number for below, row in zip(body, rows, strict=True) if row.width]
        return cls(source.place(line.number), header, with_decimal_points([row for row in rows if row.width]), numbers)


def read_rows_of_n(text: SizedText, vectors: int, matrices: int, parts: str) -> np.ndarray:
    """The vectors and square matrices below a size n, stacked. Their rows may wrap over lines."""
    n = to_integer(text.header[0], text.place)
    if n < 1:
        raise InputError(f"{text.place}: the size is {quote(n)}, but must be at least 1")
    check_order(n, text.place)
    height = vectors + matrices * n
    values = [np.array(to_floats(row.cells, row.place, row.indent + 1)) for row in text.rows]
    found = sum(map(len, values))
    odd = [row for row in text.rows if row.width != n]
    if odd and 2 * len(odd) < len(text.rows) and (found != height * n or len(text.rows) == height):
        raise odd[0].error(f"this row has length {odd[0].width}, not {n}. {_needs(n, height, parts)}")
    if found < height * n:
        place = text.rows[-1].place if text.rows else text.place
        raise InputError(f"{place}: the file ends after {found} numbers. {_needs(n, height, parts)}")
    if found > height * n:
        surplus = int(np.searchsorted(np.cumsum([row.width for row in text.rows]), height * n, side="right"))
        raise text.rows[surplus].error(f"the numbers go on, to {found} in all. {_needs(n, height, parts)}")
    return np.concatenate(values).reshape(height, n)


def _needs(n: int, height: int, parts: str) -> str:
    return f"With n = {n}, {parts} take {height * n} numbers."
