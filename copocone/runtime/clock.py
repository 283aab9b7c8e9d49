"""Time limits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from copocone.runtime import arguments, interrupts
from copocone.runtime.compilation import now


class OutOfTime(BaseException):
    """Raised at a deadline. Like Ctrl-C it is no Exception, so that no solver or plugin swallows it."""


@dataclass(frozen=True)
class Clock:
    """A deadline. `heartbeat` is called at every check, which keeps a progress display alive."""

    deadline: float = math.inf
    heartbeat: Callable[[], None] = lambda: None

    @staticmethod
    def after(time_limit: float | None, heartbeat: Callable[[], None] = lambda: None) -> Clock:
        seconds = math.inf if time_limit is None else arguments.number(time_limit, "time_limit")
        return Clock(now() + seconds, heartbeat)

    @property
    def remaining(self) -> float:
        return max(0.0, self.deadline - now())

    def check(self) -> None:
        interrupts.check()
        self.heartbeat()
        if not self.remaining:
            raise OutOfTime

    def share(self, fraction: float) -> Clock:
        """A clock that runs out when this fraction of the remaining time is used."""
        return replace(self, deadline=now() + fraction * self.remaining)

    def at_least(self, seconds: float) -> Clock:
        """A clock with this many seconds left, unless that would end more than as many after the deadline."""
        return replace(self, deadline=max(self.deadline, min(now(), self.deadline) + seconds))
