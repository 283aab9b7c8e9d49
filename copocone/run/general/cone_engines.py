"""The choice of engines for a program over the ordinary cones, by their estimated cost.

Clarabel's time is predictable, and grows with the sixth power of a block's order. An iteration of the splitting is
cheap, but their number is unknown. So the splitting goes first where Clarabel's time would buy enough iterations, and
gets no more than that time. A wrong choice then costs at most about twice the right one.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copocone import limits
from copocone.engines import time_estimates
from copocone.engines.splitting.cone_iteration import ConeSplitting, Goal
from copocone.errors import SolverError
from copocone.modelling.from_picos import Reading
from copocone.run.options import Options
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import Answer, ConeProgram

log = logging.getLogger(__name__)

# Clarabel factors a dense matrix for each block, of the order of its packed entries. Past this sum of their cubes,
# which one block of order 75 has, it is not tried. It needs this many bytes for each entry of those matrices.
MOST_INTERIOR_WORK = 2.4e10
INTERIOR_BYTES = 40
# The splitting goes first if Clarabel's time buys this many iterations, which most programs need. It gets at most this
# many, and at most this share of the time that Clarabel would leave.
USUAL_ITERATIONS = 500
MOST_ITERATIONS = 20_000
SPARE_SHARE = 0.5
# The values of `solver` that copocone runs itself. Any other solver is called through PICOS.
DIRECT_SOLVERS = ("auto", "clarabel", "scs", "rowgen", "splitting")


class ConeEngines:
    """The solvers of one side of one run. Row generation and the splitting stay warm between calls.

    The splitting must know which side of an answer gives the bound, so it runs only if there is a `goal`.
    """

    def __init__(self, reading: Reading, options: Options, goal: Goal | None = None) -> None:
        from copocone.engines.rowgen.growing_lp import GrowingLP

        self.reading = reading
        self.tol = options.tol
        self._lp = GrowingLP()
        self._splitting = None if goal is None else ConeSplitting(goal, options.tol)
        self.solver = (reading.problem.options.solver or "auto") if options.solver == "auto" else options.solver

    @property
    def lacks_duality(self) -> bool:
        """Whether the program has integers or other cones, so that multipliers prove nothing of its optimum."""
        return bool(self.reading.unread or self.reading.form.integer.any())

    def answers(self, program: ConeProgram, clock: Clock) -> Iterator[Answer]:
        """Yield the answer of each engine in turn, until the caller accepts one."""
        failures = []
        names = self._plan(program, clock)
        for name in names:
            try:
                yield from self._answers(name, program, clock)
            except SolverError as error:
                log.info("%s failed", name, exc_info=True)
                failures.append(str(error))
        if len(failures) == len(names):
            raise SolverError("; ".join(failures))

    def second_opinion(self, program: ConeProgram, clock: Clock) -> Answer:
        """Return an answer with multipliers or a ray, for a solver that gives neither. It ignores integrality."""
        name = "clarabel" if _suits_clarabel(program) else "scs"
        return next(self._answers(name, program, clock))

    def _plan(self, program: ConeProgram, clock: Clock) -> list[str]:
        if self.lacks_duality or self.solver not in DIRECT_SOLVERS:
            return ["auto" if self.solver in DIRECT_SOLVERS else self.solver]
        if self.solver in ("clarabel", "scs"):
            return [self.solver]
        if program.polyhedral:
            return ["rowgen", "clarabel"]
        general = ["clarabel", "scs"] if _suits_clarabel(program) else ["scs"]
        # Without a cost there is no price for a margin, and such a program is solved only for a verdict.
        if self._splitting is None or not program.c.any():
            return general
        is_cheaper = _iterations_before_clarabel(program, clock) >= USUAL_ITERATIONS
        if self.solver == "splitting" or is_cheaper or not _clarabel_can_finish(program, clock):
            return ["splitting", *general]
        return general

    def _by_splitting(self, program: ConeProgram, clock: Clock) -> Answer:
        """Return the splitting's answer. If it fails, the later programs of this side go to the other engines."""
        assert self._splitting is not None
        is_last = not _clarabel_can_finish(program, clock)
        is_unlimited = is_last or self.solver == "splitting"
        iterations = MOST_ITERATIONS if is_unlimited else _iterations_before_clarabel(program, clock)
        try:
            return self._splitting.answer(program, clock, iterations, is_last=is_last)
        except SolverError:
            self._splitting = None
            raise

    def _answers(self, name: str, program: ConeProgram, clock: Clock) -> Iterator[Answer]:
        from copocone.engines import through_clarabel, through_picos, through_scs

        if not len(program.b) and not self.reading.unread:
            status = "unbounded" if program.c.any() else "optimal"
            yield Answer(status, -program.c, program.b, solver="none")
        elif name == "rowgen":
            yield replace(self._lp.answer(program, clock, self.tol), solver=name)
        elif name == "splitting":
            yield replace(self._by_splitting(program, clock), solver=name)
        elif name == "clarabel":
            limits.MEMORY.check(_clarabel_bytes(program), "in clarabel, the program needs about")
            time_estimates.require_time(clock, 10 * time_estimates.MULTIPLYING * time_estimates.block_work(program, 3))
            yield replace(through_clarabel.answer(program, clock, self.tol), solver=name)
        elif name == "scs":
            yield replace(through_scs.answer(program, clock, self.tol), solver=name)
        else:
            integer = np.pad(self.reading.form.integer, (0, len(program.c) - len(self.reading.form.c)))
            yield from through_picos.answers(program, integer, self.reading, name, clock, self.tol)


def _clarabel_bytes(program: ConeProgram) -> int:
    return INTERIOR_BYTES * time_estimates.block_work(program, 2)


def _suits_clarabel(program: ConeProgram) -> bool:
    return time_estimates.block_work(program, 3) <= MOST_INTERIOR_WORK


def _clarabel_can_finish(program: ConeProgram, clock: Clock) -> bool:
    return _suits_clarabel(program) and time_estimates.clarabel_seconds(program) <= clock.remaining


def _iterations_before_clarabel(program: ConeProgram, clock: Clock) -> int:
    """Return how many iterations of the splitting take as long as Clarabel would, and still leave it time."""
    seconds = time_estimates.clarabel_seconds(program)
    seconds = min(seconds, SPARE_SHARE * max(clock.remaining - seconds, 0))
    return min(int(seconds / time_estimates.splitting_seconds(program)), MOST_ITERATIONS)
