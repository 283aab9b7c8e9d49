"""Telling the user how a run is going."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from copocone.bounds import Step
from copocone.errors import InputError
from copocone.run.log import Log
from copocone.runtime import interrupts

# A run shorter than this shows nothing, unless a log is asked for.
QUIET_SECONDS = 1.0
REFRESH_SECONDS = 0.25

Progress = Callable[[Step], object] | bool | None


class CallbackFailed(BaseException):
    """Carries an error in the user's `progress` past the handlers that recover from solvers."""


class Reporter:
    """Calls `progress` if it is a function. Otherwise keeps a log if it is True, or by default on a terminal."""

    def __init__(self, progress: Progress) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise InputError(f"progress is {progress!r}, but must be a function, True, False or None")
        self._function = progress if callable(progress) else None
        self._log = None
        if (progress is True and sys.stderr is not None) or (progress is None and _on_terminal(sys.stderr)):
            self._log = Log(0.0 if progress else QUIET_SECONDS, is_live=_on_terminal(sys.stderr))
        self._last = time.monotonic()

    @property
    def is_silent(self) -> bool:
        return not (self._function or self._log)

    @property
    def due(self) -> bool:
        """Whether to report even though the bounds have not moved."""
        return not self.is_silent and time.monotonic() - self._last > REFRESH_SECONDS

    def report(self, step: Step) -> None:
        self._last = time.monotonic()
        if self._function is not None:
            try:
                self._function(step if step.x is None else replace(step, x=step.x.copy()))
            except StopIteration:
                self._function = None
                interrupts.request()
            except Exception as error:
                raise CallbackFailed from error
        elif self._log is not None:
            self._log.add(step)

    def close(self) -> None:
        if self._log is not None:
            self._log.close()


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[], None]]:
    """A bar for several jobs, on a terminal only. Call what it gives as each job ends."""
    if total < 2 or not _on_terminal(sys.stderr):
        yield lambda: None
        return
    from rich import console, progress

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    terminal = console.Console(stderr=True, soft_wrap=True, highlight=False)
    with progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=_on_terminal(sys.stdout)) as bar:
        task = bar.add_task("", total=total)
        yield lambda: bar.advance(task)


def _on_terminal(stream: Any) -> bool:
    return stream is not None and stream.isatty()
