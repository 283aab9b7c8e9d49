"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import stat
from collections.abc import Iterable
from pathlib import Path

from copocone.errors import InputError


def check_writable(path: str | os.PathLike[str], sparing: Iterable[str] = ()) -> None:
    """Refuse a hopeless destination before the work that would fill it, and one that is among the inputs."""
    if os.path.exists(path) and any(os.path.exists(other) and os.path.samefile(path, other) for other in sparing):
        raise InputError(f"cannot write {os.fspath(path)!r}: it is an input file")
    if (cause := _obstacle(path)) is not None:
        raise InputError(f"cannot write {os.fspath(path)!r}: {cause}")


def _obstacle(path: str | os.PathLike[str]) -> str | None:
    """Why nothing can be written where the path leads, through any symbolic links."""
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        mode = stat.S_IFREG
    except OSError as error:
        return error.strerror
    if stat.S_ISDIR(mode):
        return "it is a folder"
    if not stat.S_ISREG(mode):
        return None if os.access(path, os.W_OK) else "it cannot be written"
    target = Path(os.path.realpath(path))
    if target.parent.is_dir() and os.access(target.parent, os.W_OK):
        return None
    folder = f"it is a link to {str(target)!r}, whose folder" if os.path.islink(path) else "its folder"
    return f"{folder} does not exist or cannot be written"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    check_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):
        try:
            Path(path).write_bytes(content)  # A device or a pipe must not be replaced.
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)!r}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
