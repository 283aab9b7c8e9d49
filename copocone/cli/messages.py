"""Errors, warnings and exit statuses: never a traceback."""

import json
import os
import sys
import warnings
from typing import Any

import click

from copocone.errors import CopoconeError, InputError, TooLargeError

FAILURE, BAD_INPUT = 1, 2
DEBUG = "COPOCONE_DEBUG"


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def say(text: str, *, err: bool = False) -> None:
    """Print a line, whatever the terminal's encoding can hold."""
    stream = sys.stderr if err else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say_json(record: dict[str, Any]) -> None:
    say(json.dumps(record, allow_nan=False, default=str))


def complain(kind: str, message: object) -> None:
    say(f"{kind}: {printable(message)}", err=True)


def exit_status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError | TooLargeError) else FAILURE


def explanation(error: BaseException) -> str:
    if isinstance(error, CopoconeError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return f"unexpected {type(error).__name__}: {error}. Set {DEBUG}=1 to see where."


class PoliteGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except Exception as error:
                if os.environ.get(DEBUG):
                    raise
                complain("error", explanation(error))
                ctx.exit(exit_status(error))
