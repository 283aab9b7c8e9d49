"""Telling the user how a run is going."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from copocone.bounds import Step, rounded
from copocone.errors import InputError
from copocone.runtime import interrupts

# A run shorter than this shows nothing.
QUIET_SECONDS = 1.0
REFRESH_SECONDS = 0.25

Progress = Callable[[Step], object] | bool | None


class CallbackFailed(BaseException):
    """Carries an error in the user's `progress` past the handlers that recover from solvers."""


class Reporter:
    """Calls `progress` if it is a function. Otherwise shows a live line on a terminal, unless it is False."""

    def __init__(self, progress: Progress) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise InputError(f"progress is {progress!r}, but must be a function, True, False or None")
        self._function = progress if callable(progress) else None
        self._display = progress in (None, True) and _on_terminal(sys.stderr)
        self._live: Any = None
        self._last = time.monotonic()

    @property
    def is_silent(self) -> bool:
        return not (self._function or self._display)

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
        elif self._display and step.seconds > QUIET_SECONDS:
            self._show(step)

    def _show(self, step: Step) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        lower, upper = rounded(step.lower, up=False, digits=8), rounded(step.upper, up=True, digits=8)
        nodes = f"  nodes {step.nodes} done, {step.open_nodes} open" if step.nodes else ""
        text = Text(
            f"{step.name}  lower {lower}  upper {upper}  gap {step.relative_gap:.1e}{nodes}  {step.seconds:.0f} s"
        )
        if self._live is None:
            # Standard output may be a pipe, and is left alone.
            self._live = Live(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._live.start()
        self._live.update(text, refresh=True)

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()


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
