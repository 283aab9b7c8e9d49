"""Which solvers may take a program over the ordinary cones, in which order."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copocone import limits
from copocone.engines import time_estimates
from copocone.errors import SolverError
from copocone.modelling.from_picos import Reading
from copocone.run.options import Options
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import SEMIDEFINITE, Answer, ConeProgram

log = logging.getLogger(__name__)

# Clarabel factors a dense matrix for each block, of the order of its packed entries. Past this sum of their cubes,
# which one block of order 75 has, SCS goes first.
MOST_INTERIOR_WORK = 2.4e10
OURS = ("auto", "clarabel", "scs", "rowgen", "splitting")


class ConeEngines:
    """The solvers of one side of one run. A linear program stays warm between calls."""

    def __init__(self, reading: Reading, options: Options) -> None:
        from copocone.engines.rowgen.growing_lp import GrowingLP

        self.reading = reading
        self.tol = options.tol
        self._lp = GrowingLP()
        self.solver = (reading.problem.options.solver or "auto") if options.solver == "auto" else options.solver

    @property
    def opaque(self) -> bool:
        """Whether the program has integers or other cones, so that multipliers prove nothing of its optimum."""
        return bool(self.reading.unread or self.reading.form.integer.any())

    def answers(self, program: ConeProgram, clock: Clock) -> Iterator[Answer]:
        """Yield the answer of each engine in turn, until the caller accepts one."""
        failures = []
        names = self._plan(program)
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
        name = "clarabel" if _interior_work(program) <= MOST_INTERIOR_WORK else "scs"
        return next(self._answers(name, program, clock))

    def _plan(self, program: ConeProgram) -> list[str]:
        if self.opaque or self.solver not in OURS:
            return ["auto" if self.solver in OURS else self.solver]
        if self.solver in ("clarabel", "scs"):
            return [self.solver]
        if program.polyhedral:
            return ["rowgen", "clarabel"]
        return ["clarabel", "scs"] if _interior_work(program) <= MOST_INTERIOR_WORK else ["scs"]

    def _answers(self, name: str, program: ConeProgram, clock: Clock) -> Iterator[Answer]:
        from copocone.engines import through_clarabel, through_picos, through_scs

        if not len(program.b) and not self.reading.unread:
            status = "unbounded" if program.c.any() else "optimal"
            yield Answer(status, -program.c, program.b, solver="none")
        elif name == "rowgen":
            yield replace(self._lp.answer(program, clock, self.tol), solver=name)
        elif name == "clarabel":
            limits.MEMORY.check(40 * _interior_work(program, 2), "in clarabel, the program needs about")
            time_estimates.require_time(clock, 10 * time_estimates.MULTIPLYING * _interior_work(program))
            yield replace(through_clarabel.answer(program, clock, self.tol), solver=name)
        elif name == "scs":
            yield replace(through_scs.answer(program, clock, self.tol), solver=name)
        else:
            integer = np.pad(self.reading.form.integer, (0, len(program.c) - len(self.reading.form.c)))
            yield from through_picos.answers(program, integer, self.reading, name, clock, self.tol)


def _interior_work(program: ConeProgram, power: int = 3) -> int:
    return sum(length**power for kind, length in program.segments if kind == SEMIDEFINITE)
