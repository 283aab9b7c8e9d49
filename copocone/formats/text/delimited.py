"""A matrix as text: a row on each line with a separator between its entries, or in brackets."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from copocone.formats.source import Source
from copocone.formats.text import brackets
from copocone.formats.text.cells import LABEL_ALLOWANCE, Row, check_width, collect, to_matrix
from copocone.formats.text.decoding import Line, lines
from copocone.formats.text.labels import read_table
from copocone.limits import ORDER

# Excel's error values start with '#' and a percentage ends with '%', so neither sign alone is a comment.
COMMENT_LINE = re.compile(r"%|//|```|#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)")
TRAILING_COMMENT = re.compile(r"\s(?:#\s|%\s*[^\W\d])")
SEPARATOR_LINE = re.compile(r'"?sep=(.?)"?[,;]*', re.IGNORECASE)
R_LABEL = re.compile(r"^\[(\d+),\](?=\s)|\[,(\d+)\]")
QUOTED = re.compile(r'"[^"]*"')
SPACED_CELL = re.compile(r'"[^"]*"(?!\S)|\S+')
SPACED_NUMBERS = re.compile(r"[\d.]\s+[-+]?\.?\d")


def read_text_matrix(source: Source, exact: bool) -> np.ndarray:
    stream = content_lines(source)
    content = list(itertools.islice(stream, LABEL_ALLOWANCE))
    separator = None
    if content and (declared := SEPARATOR_LINE.fullmatch(content[0].text)):
        separator = declared[1].strip()
        del content[0]
    if (start := brackets.find_start(content)) is not None:
        below = itertools.chain(content[start:], stream)
        return to_matrix(brackets.read_rows(source, content[:start], below), exact)
    most = ORDER.value + 2 * LABEL_ALLOWANCE
    for line in stream:
        content.append(line)
        if len(content) > most:
            ORDER.check(len(content), f"{source.place(line.number)}: the number of rows reaches")
    if separator is None:
        separator = find_separator(content)
    rows = collect(split_cells(line.text, separator, source.place(line.number)) for line in content)
    if not rows:
        raise source.error("the file holds no numbers" if source.data.strip() else "the file is empty")
    return read_table(rows, exact)


def content_lines(source: Source) -> Iterator[Line]:
    for number, text in lines(source, comments=()):
        if COMMENT_LINE.match(text) or not text.strip(",; \t"):
            continue
        if ("#" in text or "%" in text) and '"' not in text:
            text = TRAILING_COMMENT.split(text, maxsplit=1)[0].rstrip()
        if "[" in text:
            text = R_LABEL.sub(lambda label: f"R{label[1] or label[2]}", text)
        yield Line(number, text)


def find_separator(content: Sequence[Line]) -> str:
    """The separator of the last line that has one, since titles come first. '' stands for white space."""
    for line in reversed(content):
        text = QUOTED.sub("0", line.text).rstrip(",; \t")
        for separator in ";|":
            if separator in text:
                return separator
        # With white space between the numbers, a comma is a decimal mark.
        if "," in text and not SPACED_NUMBERS.search(text):
            return ","
        if len(text.split(maxsplit=1)) > 1:
            return ""
    return next((mark for mark in ";," if content and content[-1].text.endswith(mark)), "")


def split_cells(text: str, separator: str, place: str) -> Row:
    if separator != ";":
        text = text.rstrip(";" if separator else ",; \t")
    check_width(text, separator or None, place)
    if not separator:
        cells = _split_at_spaces(text)
    elif '"' in text and separator != '"':
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = text.split(separator)
        cells = [cell.strip() for cell in cells]
    else:
        cells = text.split(separator)
        if any(space in text for space in " \t\f\v"):
            cells = [cell.strip() for cell in cells]
    if "'" in text or '"' in text:
        cells = [brackets.unquote(cell) for cell in cells]
    return Row.of(place, cells)


def _split_at_spaces(text: str) -> list[str]:
    if '"' in text:
        return SPACED_CELL.findall(text)
    if "\t" not in text or " " not in text:
        return text.split()
    # Between tabs, a label may hold spaces.
    pieces = [piece.strip() for piece in text.split("\t")]
    return [cell for piece in pieces for cell in ([piece] if piece[:1].isalpha() else piece.split())]
