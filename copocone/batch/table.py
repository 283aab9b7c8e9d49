"""The table of results: a CSV file that grows a row at a time, and from which a run resumes."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from copocone.formats.source import Source
from copocone.formats.text.decoding import decode_verbatim
from copocone.runtime.saving import write_atomically

VERSION = 2
COLUMNS = (
    "file",
    "problem",
    "status",
    "lower",
    "upper",
    "gap",
    "safe",
    "seconds",
    "inner",
    "outer",
    "message",
    "options",
    "sha256",
    "relative_gap",
    "version",
)
# The columns that a table of version 1 lacks.
LATER_COLUMNS = ("relative_gap",)
# A row with one of these statuses is replaced when its file is run again.
UNFINISHED = ("error", "interrupted")
# A spreadsheet takes a cell that starts with one of these for a formula. An apostrophe in front keeps it text.
FORMULA_STARTS = ("=", "+", "-", "@", "'", " ")


class Key(NamedTuple):
    """What makes two runs the same: the file's name and content, and the options."""

    file: str
    sha256: str
    options: str


def as_text(text: str) -> str:
    return f"'{text}" if text.startswith(FORMULA_STARTS) else text


class Table:
    def __init__(self, path: str) -> None:
        self.path, self._columns, self._rows = Path(path), list(COLUMNS), list[dict[str, str]]()
        self.is_ours = self.path.is_file() and self.path.stat().st_size > 0
        if self.is_ours:
            self._load(Source(path, self.path.read_bytes()))
        self._finished = {self._key(row) for row in self._rows if row["status"] not in UNFINISHED}

    def _load(self, source: Source) -> None:
        lines = decode_verbatim(source).split("\n")
        try:
            header, *rows = [next(csv.reader([line]), []) for line in lines]
        except csv.Error:
            header, rows = [], []
        if not set(COLUMNS) <= {*header, *LATER_COLUMNS} or len(set(header)) < len(header):
            raise source.error(
                "this is not a table of copocone's, with commas between its columns: name another --output"
            )
        self._columns = header
        for number, cells in enumerate(rows, 2):
            row = dict(zip(header, cells, strict=False))
            whole = len(cells) == len(header) and row["version"].isdecimal()
            # A last line without its end was cut short by a kill. Its file is simply run again.
            if not whole and any(cells) and number < len(lines):
                raise source.error("this row is damaged: mend or remove it", number)
            if whole and (len(row["version"]) > 9 or int(row["version"]) > VERSION):
                raise source.error(f"this row has a version newer than {VERSION}: upgrade copocone", number)
            self._rows += [row] * whole

    @staticmethod
    def _key(row: Mapping[str, str]) -> Key:
        return Key(os.path.abspath(row["file"].removeprefix("'")), row["sha256"], row["options"])

    def has(self, key: Key) -> bool:
        return key._replace(file=os.path.abspath(key.file)) in self._finished

    def start(self, keys: Iterable[Key]) -> None:
        """Write the table afresh, without the unfinished rows of the runs that are about to be repeated.

        If rows are to come, an older table gains the columns that it lacks. They go before `version`, since a row whose
        last cell is a version is known to be whole.
        """
        again = {(os.path.abspath(key.file), key.options) for key in keys}
        for name in LATER_COLUMNS:
            if again and name not in self._columns:
                self._columns.insert(self._columns.index("version"), name)
        kept = (row for row in self._rows if row["status"] not in UNFINISHED or self._key(row)[::2] not in again)
        write_atomically(self.path, self._encoded([dict(zip(self._columns, self._columns, strict=True)), *kept]))

    def add(self, key: Key, values: Mapping[str, Any]) -> None:
        """Append a row in one write. Text must be printable; a float keeps every digit."""
        row = {**values, **key._asdict(), "version": VERSION}
        cells = {name: as_text(value) if isinstance(value, str) else repr(value) for name, value in row.items()}
        with self.path.open("ab") as stream:
            stream.write(self._encoded([cells]))
            stream.flush()
            if self.path.is_file():
                os.fsync(stream.fileno())

    def _encoded(self, rows: list[dict[str, str]]) -> bytes:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()
