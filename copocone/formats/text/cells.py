"""Rows of text cells, and the square matrix that they spell."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from copocone.errors import InputError
from copocone.formats.arrays import check_order
from copocone.formats.text.decoding import quote
from copocone.formats.text.numerals import ELLIPSES, is_number, not_a_number, to_floats, to_fraction
from copocone.limits import ORDER

THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
GROUPED = re.compile(r"[+-]?\d{1,3}(?:[,.' ]\d{3})+(?:[.,]\d+)?")
# Room for titles, labels and a size line around a matrix of the largest order.
LABEL_ALLOWANCE = 100


@dataclass(frozen=True, slots=True)
class Row:
    """The cells of a line, from the first to the last that is not empty, after `indent` empty ones."""

    place: str
    indent: int
    width: int
    packed: str  # One string takes a fraction of the memory of a string for each cell.

    @classmethod
    def of(cls, place: str, cells: Sequence[str]) -> "Row":
        whole = "\0".join(cells).rstrip("\0")
        packed = whole.lstrip("\0")
        return cls(place, len(whole) - len(packed), packed.count("\0") + 1 if packed else 0, packed)

    @property
    def cells(self) -> list[str]:
        return self.packed.split("\0")

    @property
    def first(self) -> str:
        return self.packed.partition("\0")[0]

    def without_first(self) -> "Row":
        return Row(self.place, self.indent + 1, self.width - 1, self.packed.partition("\0")[2])

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


def collect(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold anything. Stops as soon as there are too many."""
    kept: list[Row] = []
    most = ORDER.value + LABEL_ALLOWANCE
    for row in rows:
        if row.width:
            kept.append(row)
        if len(kept) > most:
            ORDER.check(len(kept), f"{row.place}: the number of rows reaches")
    return kept


def check_width(text: str, separator: str | None, place: str) -> None:
    """Refuse a line of far too many cells before it is split."""
    if len(text) > 1 << 20:
        most = int(min(2 * ORDER.value + LABEL_ALLOWANCE, len(text)))
        if (found := len(text.split(separator, most))) > most:
            ORDER.check(found, f"{place}: the number of entries reaches")


def check_triangle(rows: Sequence[Row]) -> None:
    widths = [row.width for row in rows]
    if len(rows) > 1 and list(range(1, len(rows) + 1)) in (widths, widths[::-1]):
        half = "lower" if widths[0] == 1 else "upper"
        raise rows[0].error(
            f"the rows hold only the {half} triangle, and the rest could be zero or its mirror image. "
            "Write the full matrix."
        )


def check_rectangle(rows: Sequence[Row]) -> None:
    check_triangle(rows)
    indent = min(row.indent for row in rows)
    widths = [row.width for row in rows]
    usual = len(rows) if len(rows) in widths else sorted(widths)[len(rows) // 2]
    for row in rows:
        if row.first in ELLIPSES:
            raise not_a_number(row.first, row.place)
        if row.indent > indent:
            raise row.error("the first cell is empty. Write 0 for a zero.")
        if row.width != usual:
            hint = "Is a cell empty, or the line cut off?"
            if row.width > usual:
                hint = "Does a number hold a comma or a space?"
            raise row.error(
                f"this row has {row.width} {'entry' if row.width == 1 else 'entries'}, but another has {usual}. {hint}"
            )


def to_matrix(rows: Sequence[Row], exact: bool) -> np.ndarray:
    """The square matrix in rows that hold nothing but its entries."""
    check_rectangle(rows)
    rows = with_decimal_points(rows)
    n, width = len(rows), rows[0].width
    if n != width:
        for row in rows:  # A stray word explains the shape better than the shape does.
            to_floats(row.cells, row.place, row.indent + 1)
        raise rows[0].error(f"the matrix that starts here is {n} x {width}, not square.{_advice(n, width)}")
    check_order(n, rows[0].place, exact)
    matrix = np.empty((n, n), dtype=object if exact else float)
    for i, row in enumerate(rows):
        if exact:
            cells = enumerate(row.cells, row.indent + 1)
            matrix[i] = [to_fraction(cell, f"{row.place}, entry {k}") for k, cell in cells]
        else:
            matrix[i] = to_floats(row.cells, row.place, row.indent + 1)
    return matrix


def _advice(n: int, width: int) -> str:
    if width == n + 1:
        return " If a column holds a linear term or labels, remove it; otherwise a row is missing."
    if n == width + 1:
        return " If a row holds a linear term or labels, remove it; otherwise a column is missing."
    return ""


def with_decimal_points(rows: Sequence[Row]) -> Sequence[Row]:
    """Turn decimal commas into points, if the whole table shows that this is what they are."""
    doubtful: tuple[Row, str] | None = None
    certain: tuple[Row, str] | None = None
    for row in rows:
        for cell in row.cells if "," in row.packed and not certain else ():
            if THOUSANDS.fullmatch(cell):
                doubtful = doubtful or (row, cell)
            elif "," in cell and is_number(cell.replace(",", ".")):
                certain = certain or (row, cell)
            elif "," in cell and GROUPED.fullmatch(cell):
                raise row.error(f"{quote(cell)} has a thousands separator. Save the numbers without one.")
    if certain:
        for row in rows:
            if "." in row.packed:
                cell = next(cell for cell in row.cells if "." in cell)
                raise row.error(
                    f"{quote(cell)} has a point, but {quote(certain[1])} has a decimal comma. "
                    "Use one decimal mark and no thousands separator."
                )
        return [replace(row, packed=row.packed.replace(",", ".")) for row in rows]
    if doubtful:
        raise doubtful[0].error(
            f"the comma in {quote(doubtful[1])} could be a decimal mark or a thousands separator. "
            "Save the numbers with a decimal point and no thousands separator."
        )
    return rows
