"""The log of a run: a line for each real change, and on a terminal a live line below them."""

from __future__ import annotations

import math
import sys
from typing import Any

from copocone.bounds import Step, rounded

DIGITS = 8
# Without a new point or a new step, the bounds get a line once the gap has shrunk to this share of the last line's.
GAP_SHARE = 0.8
# A run whose gap is steady gets a line after this many seconds, or this share of its time so far if that is more.
STEADY_SECONDS = 5.0
STEADY_SHARE = 0.1
COLUMNS = "{:1} {:>8}  {:<12} {:>7} {:>7} {:>15} {:>15} {:>8}"
HEADING = COLUMNS.format("", "seconds", "step", "nodes", "open", "lower", "upper", "rel. gap")


class Log:
    """Prints to standard error. The lines of the first `quiet_seconds` are shown only if the run lasts longer."""

    def __init__(self, quiet_seconds: float, *, is_live: bool) -> None:
        self._quiet_seconds = quiet_seconds
        self._is_live = is_live
        self._live: Any = None
        self._waiting = [HEADING]
        self._logged: Step | None = None
        self._latest: Step | None = None

    def add(self, step: Step) -> None:
        self._latest = step
        if self._logged is None or _is_real_change(self._logged, step):
            self._keep(step)
        if step.seconds >= self._quiet_seconds:
            self._flush()
            if self._is_live:
                self._show(_line(step, is_new_point=False))

    def close(self) -> None:
        """End with the last state of the run, unless that has its line."""
        if self._live is not None:
            self._live.stop()
            self._live = None
        step = self._latest
        if step is None or self._logged is None or step.seconds < self._quiet_seconds:
            return
        if (_bounds(step), step.nodes) != (_bounds(self._logged), self._logged.nodes):
            self._keep(step)
        self._flush()

    def _keep(self, step: Step) -> None:
        is_new_point = step.x is not None and (self._logged is None or step.x is not self._logged.x)
        self._waiting.append(_line(step, is_new_point=is_new_point))
        self._logged = step

    def _flush(self) -> None:
        for line in self._waiting:
            if self._live is None:
                print(line, file=sys.stderr, flush=True)
            else:
                self._live.console.print(line, markup=False, emoji=False, highlight=False, soft_wrap=True)
        self._waiting.clear()

    def _show(self, line: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            # Standard output may be a pipe, and is left alone.
            self._live = Live(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._live.start()
        self._live.update(Text(line, style="dim", no_wrap=True), refresh=True)


def _is_real_change(logged: Step, step: Step) -> bool:
    """Return whether this step is worth a line after the last one that has one."""
    if step.seconds - logged.seconds >= max(STEADY_SECONDS, STEADY_SHARE * step.seconds):
        return True
    if _bounds(step) == _bounds(logged):
        return False
    if step.x is not logged.x or step.name != logged.name:
        return True
    if math.isfinite(logged.upper - logged.lower):
        return not step.upper - step.lower > GAP_SHARE * (logged.upper - logged.lower)
    # With no gap to measure by, a bound must become finite, or move by the same share of its own size.
    sides = (step.lower, logged.lower), (step.upper, logged.upper)
    return not all(math.isclose(new, old, rel_tol=1 - GAP_SHARE) for new, old in sides)


def _bounds(step: Step) -> tuple[str, str]:
    return rounded(step.lower, up=False, digits=DIGITS), rounded(step.upper, up=True, digits=DIGITS)


def _line(step: Step, *, is_new_point: bool) -> str:
    nodes = (step.nodes, step.open_nodes) if step.nodes else ("", "")
    gap = f"{step.relative_gap:.2e}"
    return COLUMNS.format("*" * is_new_point, f"{step.seconds:.2f}", step.name, *nodes, *_bounds(step), gap)
