"""Zip archives, which `.npz` and `.xlsx` files are."""

import io
import struct
import zipfile
import zlib

from copocone.errors import InputError
from copocone.formats.source import Source
from copocone.limits import FILE_SIZE

DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def is_zip(source: Source) -> bool:
    return source.data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def unpack(source: Source) -> dict[str, bytes]:
    """Every member by name, if together they stay within the limit on a file's size."""
    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            members = archive.infolist()
            FILE_SIZE.check(sum(member.file_size for member in members), f"{source.place()} unpacks to")
            return {member.filename: _read(archive, member) for member in members}
    except InputError:
        raise
    except DAMAGE:
        raise source.error("the zip archive is damaged, cut off, encrypted or not deflated") from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # The declared size may be false. Only for these methods does `read(size)` unpack no more than that.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as file:
        return file.read(member.file_size + 1)
