"""The time that this process has spent compiling, and the notice that says so."""

from __future__ import annotations

import logging
import sys
import time

log = logging.getLogger(__name__)

NOTICE = (
    "compiling some inner loops for this machine. That takes a few seconds, happens once, "
    "and does not count against a time limit"
)


class _State:
    """Numba compiles under one lock, so only one thread at a time changes this."""

    depth = 0
    #: The seconds of the compilations that have ended, and when the current one began, if there is one.
    account: tuple[float, float | None] = (0.0, None)
    has_announced = False
    announces_always = False


def announce_always() -> None:
    """Print the notice also if nobody is watching standard error, as a command does."""
    _State.announces_always = True


def begin() -> None:
    if not _State.depth:
        _State.account = _State.account[0], time.monotonic()
    _State.depth += 1
    if not _State.has_announced:
        _State.has_announced = True
        log.info(NOTICE)
        is_watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        if is_watched or (_State.announces_always and sys.stderr is not None):
            print(f"note: {NOTICE}", file=sys.stderr, flush=True)


def end() -> None:
    _State.depth -= 1
    spent, began = _State.account
    if not _State.depth and began is not None:
        _State.account = spent + time.monotonic() - began, None


def now() -> float:
    """Return the seconds on a monotonic clock that stands still during compilation."""
    spent, began = _State.account
    return (time.monotonic() if began is None else began) - spent
