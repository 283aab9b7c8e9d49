"""The bytes of one input file, read once."""

import gzip
import io
import os
import sys
import zlib
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import BinaryIO

from copocone.errors import InputError
from copocone.limits import FILE_SIZE

GZIP_MAGIC = b"\x1f\x8b"
CHUNK = 1 << 20


@dataclass(frozen=True)
class Source:
    """A file's name, for messages, and its content, already decompressed."""

    name: str
    data: bytes = field(repr=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Source":
        """Read a file, or standard input for `-`. Gzip is found by content, not by suffix."""
        name = os.fsdecode(path)
        empty = cls("standard input" if name == "-" else name, b"")
        data = empty._read(name)
        if data.startswith(GZIP_MAGIC):
            try:
                data = _drain(gzip.GzipFile(fileobj=io.BytesIO(data)), f"{empty.place()} unpacks to at least")
            except EOFError:
                raise empty.error("the gzip data is cut off. Copy or download the file again.") from None
            except (OSError, zlib.error):
                raise empty.error("the gzip data is damaged. Copy or download the file again.") from None
        return cls(empty.name, data)

    @property
    def suffix(self) -> str:
        """The suffix in lower case, without `.gz`: '.csv' for `Q.CSV.gz`, and '' if there is none."""
        return PurePath(self.name.lower().removesuffix(".gz")).suffix

    def place(self, line: int | None = None) -> str:
        """The start of a message: 'Q.csv, line 3'."""
        name = self.name if self.name.isprintable() and self.name else repr(self.name)
        return name if line is None else f"{name}, line {line}"

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.place(line)}: {message}")

    def _read(self, path: str) -> bytes:
        what = f"{self.place()} holds at least"
        if "\0" in path:
            raise self.error("no such file")
        if path != "-" and os.path.isdir(path):
            raise self.error("this is a folder. Name a file in it.")
        try:
            if path == "-":
                if sys.stdin is None or sys.stdin.closed:
                    raise self.error("it is closed")
                return _drain(sys.stdin.buffer, what)
            with open(path, "rb") as file:
                FILE_SIZE.check(os.fstat(file.fileno()).st_size, what)
                return _drain(file, what)
        except FileNotFoundError:
            raise self.error("no such file") from None
        except PermissionError:
            raise self.error("no permission to read it") from None
        except OSError as error:
            raise self.error(f"it cannot be read: {error.strerror or error}") from None


def _drain(stream: io.BufferedIOBase | BinaryIO, what: str) -> bytes:
    # A pipe or a gzip stream has no size to check in advance.
    content = io.BytesIO()
    while chunk := stream.read(CHUNK):
        FILE_SIZE.check(content.tell() + len(chunk), what)
        content.write(chunk)
    return content.getvalue()
