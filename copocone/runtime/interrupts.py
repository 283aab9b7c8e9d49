"""Ctrl-C, which stops the work but never the report of what the work has reached."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import Enum, auto
from types import FrameType

# Code that is unwinding from one Ctrl-C gets this many seconds before another is raised in it.
UNWINDING_SECONDS = 2.0
SIGNALS = tuple(signal.valid_signals())


class Phase(Enum):
    """Ctrl-C is raised in a set-up and in the steps of a run. At other times it is only noted."""

    SET_UP = auto()
    STEPS = auto()
    DEFERRED = auto()


class _State(threading.local):
    """`phase` is None where Python's own handler is in charge."""

    phase: Phase | None = None
    requested = False
    stopped_at = -math.inf


_state = _State()


def requested() -> bool:
    """Whether Ctrl-C has come since the outermost `deferred` block began."""
    return _state.requested


def check() -> None:
    """Raise a Ctrl-C that is still due. Compiled code, a callback or a finaliser may have swallowed it."""
    if _state.requested and _state.phase is not Phase.DEFERRED:
        _state.stopped_at = time.monotonic()
        raise KeyboardInterrupt


def request() -> None:
    """Act as if Ctrl-C had come, in this thread."""
    if _state.phase is None:
        raise KeyboardInterrupt
    _state.requested = True
    check()


def is_interrupt(error: BaseException) -> bool:
    """Whether the error is Ctrl-C or comes of it, like the SystemError of a compiled function that was returning."""
    if isinstance(error, KeyboardInterrupt) or (_state.requested and isinstance(error, Exception)):
        return True
    cause = error.__cause__
    return isinstance(error, SystemError) and cause is not None and is_interrupt(cause)


def reraise(error: BaseException) -> None:
    """Raise Ctrl-C if the error comes of it, so that it is not taken for a solver's failure."""
    if is_interrupt(error):
        raise KeyboardInterrupt from None


@contextmanager
def deferred() -> Iterator[None]:
    """Note Ctrl-C in this block without raising it, except inside `completes`. The outermost block forgets it."""
    enclosing = _state.phase
    signals = _raising_signals() if enclosing is None else []
    try:
        _state.phase = Phase.DEFERRED
        for number in signals:
            signal.signal(number, _handle)
        yield
    finally:
        if enclosing is None:
            _restore(signals)
        else:
            if _state.requested:
                # The result of this block is on its way to the caller.
                _state.stopped_at = time.monotonic()
            _state.phase = enclosing


def ensured() -> AbstractContextManager[None]:
    """A `deferred` block, unless the caller is inside one already."""
    return deferred() if _state.phase is None else nullcontext()


@contextmanager
def postponed() -> Iterator[Callable[[], bool]]:
    """Raise Ctrl-C only at the end of this block. It gives the function that tells a solver's callback to stop."""
    if _state.phase is Phase.DEFERRED:
        yield lambda: False
        return
    with deferred():
        yield requested
        if requested():
            raise KeyboardInterrupt


def completes(work: Callable[[], object], phase: Phase = Phase.STEPS) -> bool:
    """Do the work inside a `deferred` block, and return False if Ctrl-C has stopped it.

    The end of a run's steps also ends the set-up around them, since all that follows is their result.
    """
    after = Phase.STEPS if _state.phase is Phase.STEPS else Phase.DEFERRED
    try:
        _state.phase = phase
        check()
        work()
        _state.phase = after
    except BaseException as error:
        _state.phase = after
        if not is_interrupt(error):
            raise
        _state.requested = True
        _state.stopped_at = time.monotonic()
    return not _state.requested


def completes_afresh(work: Callable[[], object]) -> bool:
    """Like `completes`, for work that saves the result of an interrupted run, and that only a new Ctrl-C stops."""
    earlier = _state.requested
    _state.requested = False
    _state.stopped_at = -math.inf
    try:
        return completes(work)
    finally:
        _state.requested |= earlier


def _raising_signals() -> list[int]:
    """The signals that raise KeyboardInterrupt here. A handler of the user's own is left alone."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [number for number in SIGNALS if signal.getsignal(number) in (signal.default_int_handler, _handle)]


def _restore(signals: list[int]) -> None:
    try:
        for number in signals:
            if signal.getsignal(number) is _handle:
                signal.signal(number, signal.default_int_handler)
    finally:
        vars(_state).clear()


def _handle(number: int, frame: FrameType | None) -> None:
    if _state.phase is None:
        raise KeyboardInterrupt
    first = not _state.requested
    _state.requested = True
    if first and _is_importing(frame):
        _state.stopped_at = time.monotonic()
    elif time.monotonic() - _state.stopped_at > UNWINDING_SECONDS:
        check()


def _is_importing(frame: FrameType | None) -> bool:
    """Whether the work is inside an import. An extension that is left half imported cannot be imported again."""
    while frame is not None and frame.f_code is not completes.__code__:
        if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
            return True
        frame = frame.f_back
    return False
