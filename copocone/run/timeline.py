"""A run's account of itself: the clock, the steps taken, and the bounds after each."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import ParamSpec

import numpy as np

from copocone.bounds import Bounds, SideReport, Step
from copocone.contract.approximation import ConeApproximation
from copocone.engines.task import Outcome
from copocone.errors import SolverError
from copocone.run.options import Options
from copocone.run.progress import CallbackFailed, Reporter
from copocone.runtime import arguments, compilation, interrupts, threads
from copocone.runtime.clock import Clock, OutOfTime

log = logging.getLogger(__name__)

# The seconds after which a silent run first says that it is still going.
FIRST_REMINDER = 60.0

Arguments = ParamSpec("Arguments")


def interruptible(call: Callable[Arguments, Bounds]) -> Callable[Arguments, Bounds]:
    """Make a public call return bounds whenever Ctrl-C comes, and however often. In its set-up they are infinite."""

    @functools.wraps(call)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Bounds:
        results: list[Bounds] = []
        # Python's own handler is in charge while ours is installed and removed.
        with suppress(KeyboardInterrupt), interrupts.deferred():
            interrupts.completes(lambda: results.append(call(*arguments, **options)), interrupts.Phase.SET_UP)
        return results[0] if results else Bounds(-math.inf, math.inf, "interrupted", safe=True)

    return guarded


class Timeline:
    """The clock and the record of one run.

    `bounds` returns the current lower and upper bound, and the floor of their relative gap. `point` returns the best
    feasible point. `history` holds each change of the bounds, `reports` the last step of each side, and `failures` the
    messages of the engines that have failed.
    """

    def __init__(
        self,
        options: Options,
        bounds: Callable[[], tuple[float, float, float]],
        point: Callable[[], np.ndarray | None] = lambda: None,
    ) -> None:
        self._bounds = bounds
        self._point = point
        self.node_limit = math.inf if options.node_limit is None else options.node_limit
        self._reporter = Reporter(options.progress)
        self._start = compilation.now()
        # The name of the running step. Bounds that arrive outside any step are recorded under this one.
        self._name = "fallback"
        self.clock = Clock.after(options.time_limit, self._heartbeat)
        self._reminder = FIRST_REMINDER if options.reminds and options.time_limit is None else math.inf
        self.history: list[Step] = []
        self.reports: dict[str, SideReport] = {}
        self.failures: list[str] = []
        #: The nodes of a tree that have been bounded, and those that wait.
        self.nodes = self.open_nodes = 0

    def run(self, steps: Callable[[], None], blas_threads: int = 1) -> str:
        """Take the steps, and return the status for a gap that stays open: "bounded", "time_limit" or "interrupted"."""
        if blas_threads > 1 and self.clock.deadline < math.inf:
            # BLAS threads that wait for a core make a step many times as long as predicted.
            blas_threads = min(blas_threads, threads.idle())
        try:
            with interrupts.ensured(), threads.blas(blas_threads):
                if not interrupts.completes(steps):
                    return "interrupted"
        except CallbackFailed as carrier:
            assert carrier.__cause__ is not None
            raise carrier.__cause__ from None
        finally:
            self._reporter.close()
            self._reporter = Reporter(False)
        if self.has_reached_node_limit:
            return "bounded"
        cut_short = any(report.status == "time_limit" for report in self.reports.values())
        return "time_limit" if cut_short or not self.clock.remaining else "bounded"

    @contextmanager
    def step(self, side: str, cone: ConeApproximation | str) -> Iterator[Outcome]:
        """Account for one step. Its deadline or its failure ends the step, not the run."""
        if isinstance(cone, str):
            name, level = cone, None
        else:
            name, level = cone.name, cone.r if cone.has_levels else None
        began = compilation.now()
        outcome = Outcome()
        enclosing = self._name
        fresh = SideReport(name, level, "", "", 0.0)
        self._name = fresh.label
        try:
            yield outcome
        except OutOfTime:
            outcome.status = "time_limit"
        except (KeyboardInterrupt, Exception) as error:
            if interrupts.is_interrupt(error):
                outcome.status = "interrupted"
                raise KeyboardInterrupt from None
            if not isinstance(error, SolverError):
                raise
            outcome.status = "failed"
            if str(error) not in self.failures:
                self.failures.append(str(error))
        finally:
            # Consecutive steps of one side with the same cone add up to one report.
            earlier = self.reports[side] if self.last(side) == fresh.label else fresh
            seconds = earlier.seconds + compilation.now() - began
            iterations = earlier.iterations + outcome.iterations
            self.reports[side] = SideReport(
                name, level, outcome.engine, outcome.status, seconds, iterations, outcome.symmetry
            )
            log.info("%s side: %s", side, self.reports[side])
        self.record()
        self._name = enclosing

    def last(self, side: str) -> str | None:
        """The cone of that side's last step."""
        return self.reports[side].label if side in self.reports else None

    def status(self, side: str) -> str | None:
        return self.reports[side].status if side in self.reports else None

    @property
    def has_reached_node_limit(self) -> bool:
        return self.status("inner") == "node_limit"

    def record(self) -> None:
        """Note the bounds, if they or the step have changed."""
        step = self._now()
        if not self.history or replace(self.history[-1], seconds=step.seconds) != step:
            self.history.append(step)
            self._reporter.report(step)

    def _now(self) -> Step:
        lower, upper, floor = map(float, self._bounds())
        seconds = compilation.now() - self._start
        return Step(self._name, seconds, lower, upper, floor, self.nodes, self.open_nodes, self._point())

    def _heartbeat(self) -> None:
        if self._reporter.due:
            self._reporter.report(self._now())
        elif compilation.now() - self._start > self._reminder and self._reporter.is_silent:
            self._reminder *= 2
            now = self._now()
            arguments.warn(
                f"refine has run for {now.seconds:.0f} s, and the optimum is about between {now.lower:.6g} and "
                f"{now.upper:.6g}. It may not end: press Ctrl-C for the bounds so far, or give a time_limit"
            )
