"""A matrix pasted from a language: `[1 2; 2 1]`, `array([[1, 2], [2, 1]])` or `{{1, 2}, {2, 1}}`."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from copocone.errors import InputError
from copocone.formats.source import Source
from copocone.formats.text.cells import LABEL_ALLOWANCE, Row, check_width, collect
from copocone.formats.text.decoding import Line, quote
from copocone.formats.text.labels import check_title

OPENING = re.compile(
    r"(?:Out\[\d+\]\s*[=:]\s*)?(?:[\w.]+\s*(?::?=|<-)\s*)?"
    r"(?:(?:\w+\.)?(?:array|[mM]atrix|tensor)\(\s*)?(?=[\[{]\s*(?:$|[\[{]|[\"']?[-+]?\.?\d))"
)
# Anything else after the last bracket, such as `/ 2`, could change the matrix.
CLOSING = re.compile(r"\s*+(?:,\s*+(?:dtype=[\w.'\"]++|shape=\([\d, ]*+\))\s*+)*+\)?\s*+;?")
PUNCTUATION = re.compile(r"([\[\]{};])")
EMPTY_CELL = re.compile(r",\s*,")
PARTNER = {"[": "]", "{": "}"}


def unquote(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'" else cell


def find_start(content: Sequence[Line]) -> int | None:
    """The index of the line that opens a matrix, if only titles stand above it."""
    for index, line in enumerate(content):
        if OPENING.match(line.text):
            return index
        if not re.search(r"[^\W\deE]", line.text):
            break
    return None


def read_rows(source: Source, titles: Sequence[Line], content: Iterator[Line]) -> list[Row]:
    for title in titles:
        check_title(Row.of(source.place(title.number), [title.text]))
    number, text = next(content)
    rows = collect(_rows(source, chain([Line(number, OPENING.sub("", text, count=1))], content)))
    if not rows:
        raise source.error("the brackets hold no numbers", number)
    return rows


def _rows(source: Source, content: Iterator[Line]) -> Iterator[Row]:
    """A row ends at its closing bracket or, where it has none of its own, at `;` or the end of the line."""
    expected: list[str] = []
    cells: list[str] = []
    place = ""
    nested = False
    for number, text in content:
        continued = not nested and text.endswith("...")  # MATLAB's mark; NumPy's rows are nested
        position = 0
        for piece in PUNCTUATION.split(text.removesuffix("...") if continued else text.removesuffix("\\")):
            position += len(piece)
            if piece in PARTNER:
                nested = nested or bool(expected)
                if cells or len(expected) == 2:
                    raise source.error("the brackets are nested more deeply than a matrix needs", number)
                expected.append(PARTNER[piece])
            elif piece in ("]", "}", ";"):
                if (piece == ";" and len(expected) == 2) or (piece != ";" and expected[-1:] != [piece]):
                    raise source.error(f"{piece!r} does not fit the brackets before it", number)
                yield Row.of(place, cells)
                cells = []
                if piece != ";":
                    expected.pop()
                if nested and not expected:
                    return _check_end(source, [Line(number, text[position:]), *islice(content, LABEL_ALLOWANCE)])
            elif not expected and piece.strip(" \t,") not in ("", ")"):
                raise source.error(f"{quote(piece.strip())} stands outside the brackets", number)
            elif expected and piece.strip(" \t,"):
                if nested and len(expected) == 1 and piece.strip(" \t,") != "...":
                    raise source.error(f"{quote(piece.strip())} stands between the rows", number)
                place = place if cells else source.place(number)
                cells += _cells(piece, source.place(number))
        if len(expected) == 1 and not continued:
            yield Row.of(place, cells)
            cells = []
    if expected:
        raise source.error(f"the file ends before the closing {expected[-1]!r}", number)


def _cells(piece: str, place: str) -> list[str]:
    spaced = piece.replace(",", " ")
    check_width(spaced, None, place)
    if EMPTY_CELL.search(piece):
        raise InputError(f"{place}: a cell is empty. Write 0 for a zero.")
    return [unquote(cell) for cell in spaced.split()] if "'" in piece or '"' in piece else spaced.split()


def _check_end(source: Source, rest: Sequence[Line]) -> None:
    text = " ".join(line.text for line in rest).strip()
    if not CLOSING.fullmatch(text):
        number = next(line.number for line in rest if line.text.strip())
        raise source.error(f"{quote(text)} stands outside the brackets", number)
