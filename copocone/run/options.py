"""The options of a run, checked."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from copocone.run import choice
from copocone.run.progress import Progress
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.symmetry.group import Wanted, checked_symmetry


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    tol: float = 1e-6
    time_limit: float | None = None
    progress: Progress = None
    seed: int = 0
    max_iterations: int | None = None
    executor: Executor | None = None
    #: Makes the certificate from the best bounds of a run, and the seconds that it took.
    certify: Callable[[Any, float], Any] | None = None
    #: Whether a long run with no time limit, which shows no progress, warns that it is still going.
    reminds: bool = False
    symmetry: Wanted = True
    node_limit: int | None = None
    #: Whether each `Step` gets the best point. A `Program` has no `Bounds.x`, and so its steps have none.
    reports_points: bool = True
    #: Whether a tree has only linear nodes, and ends with its root.
    root_only: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", choice.checked_solver(self.solver))
        object.__setattr__(self, "executor", arguments.executor(self.executor))
        object.__setattr__(self, "symmetry", checked_symmetry(self.symmetry))
        arguments.number(self.tol, "tol", strict=True)
        arguments.whole_number(self.seed, "seed")
        if self.time_limit is not None:
            arguments.number(self.time_limit, "time_limit")
        if self.node_limit is not None:
            arguments.whole_number(self.node_limit, "node_limit")
        if self.max_iterations is not None:
            arguments.whole_number(self.max_iterations, "max_iterations", least=1)

    def with_time_left(self, clock: Clock, share: float = 1.0) -> Options:
        """Return these options with a share of the clock's remaining time as their limit, if they have a limit."""
        return replace(self, time_limit=None if self.time_limit is None else share * clock.remaining)
