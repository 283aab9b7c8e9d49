"""Feasible points of a quadratic program: round the relaxation, repair, descend, and shake the best."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from copocone.checks.evidence import Checked
from copocone.checks.qp.gate import checked_point
from copocone.qp import slsqp
from copocone.qp.active_set import Unbounded, descend
from copocone.qp.linear import Repairer
from copocone.run.family import Effort
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

# Starts in a usual search, and tabu steps for each variable in a program with bounds alone.
STARTS = 60
BOX_STARTS = 30
QUADRATIC_ROW_STARTS = 12
STEPS_PER_VARIABLE = 40
# Beyond this many variables each start is dear, so there are fewer.
SMALL = 100
# Moves of two integer variables at once are tried while their table of rows has at most this many entries.
MOST_PAIR_MOVES = 2e7


def first_point(program: QuadraticProgram) -> Checked | None:
    """One local minimum that is proved feasible: next to the origin or, under quadratic rows, from a few starts."""
    effort = Effort(np.random.default_rng(0), Clock(), share=0.0)
    search = Search(program.balanced, np.zeros((program.n, 0)), effort)
    for target in islice(search._targets(), QUADRATIC_ROW_STARTS if program.quadratic_rows else 1):
        with suppress(Unbounded):
            for x in sorted((x * program.units for x in search._points_near(target)), key=program.cost):
                if (found := checked_point(program, x)) is not None and found.safe:
                    return found
    return None


class Search:
    """Proposes points, and rays as `Unbounded`. `W` takes the lifted vector v to x.

    The caller checks each point, and sets `best` to those that pass.
    """

    def __init__(self, program: QuadraticProgram, W: np.ndarray, effort: Effort) -> None:
        self.program, self.lb, self.ub, self.W, self.effort = program, program.lb, program.ub, W, effort
        self.best: np.ndarray | None = None
        self._seen: set[bytes] = set()

    @cached_property
    def repairer(self) -> Repairer:
        return Repairer(self.program)

    def __iter__(self) -> Iterator[np.ndarray | Unbounded]:
        boxed = self.program.unconstrained and np.isfinite(self.ub - self.lb).all()
        for x in self._in_box() if boxed else self._in_general():
            if isinstance(x, Unbounded) or self._improves(x):
                yield x

    def _improves(self, x: np.ndarray) -> bool:
        return self.best is None or self.program.cost(x) < self.program.cost(self.best)

    def _in_box(self) -> Iterator[np.ndarray]:
        from copocone.local.box_tabu import tabu_search

        program, effort = self.program, self.effort
        Q, c = program.sign * program.Q, program.sign * program.c
        steps = min(STEPS_PER_VARIABLE * program.n, 10**7 // program.n)
        for target in islice(self._targets(), effort.rounds(BOX_STARTS)):
            x = np.clip(np.where(program.integer, target.round(), target), self.lb, self.ub)
            x = tabu_search(Q, c, self.lb, self.ub, program.integer, x, steps, effort.seed())
            if self._improves(x):
                yield x
                yield descend(program, x, ~program.integer & (self.lb < self.ub), effort.clock)
            effort.clock.check()

    def _in_general(self) -> Iterator[np.ndarray | Unbounded]:
        program, effort = self.program, self.effort
        starts = 2 if program.convex else effort.rounds(max(5, round(STARTS * min(1, (SMALL / program.n) ** 2))))
        for target in islice(self._targets(), -(-starts // 2) if program.quadratic_rows else starts):
            try:
                yield from self._points_near(target)
            except Unbounded as ray:
                yield ray
            if self.repairer.infeasible:
                return

    def _points_near(self, target: np.ndarray) -> Iterator[np.ndarray]:
        x = self.repairer.nearest(target, self.effort.clock)
        if x is not None and x.tobytes() not in self._seen:
            self._seen.add(x.tobytes())
            yield from self.improved(x)

    def improved(self, x: np.ndarray) -> Iterator[np.ndarray]:
        yield x
        yield (x := self._local_minimum(x))
        # A coordinate that should be zero may hold noise, which a row of such terms alone does not forgive.
        yield np.where(np.abs(x) < 1e-13 * np.abs(x).max(), 0, x)

    def _targets(self) -> Iterator[np.ndarray]:
        """The relaxation's mean; then its columns, samples of its spread, random points and shakes in turn."""
        rng, Y, n = self.effort.rng, self.effort.relaxed, self.program.n
        if Y is None:
            yield np.clip(np.zeros(n), self.lb, self.ub)
        else:
            mean = self.W @ Y[0]
            values, vectors = np.linalg.eigh(self.W @ Y @ self.W.T - np.outer(mean, mean))
            spread = vectors * np.sqrt(np.maximum(values, 0))
            yield mean
        while True:
            if Y is not None:
                column = Y[self.effort.likely_row()]
                yield self.W @ column / max(column[0], 1e-9)
                yield mean + spread @ rng.normal(size=n)
            # Far out along an unbounded variable is where a ray shows.
            far = 10 ** rng.uniform(0, 3)
            low = np.where(np.isfinite(self.lb), self.lb, np.minimum(self.ub, 0) - far)
            anywhere = rng.uniform(low, np.where(np.isfinite(self.ub), self.ub, np.maximum(low, 0) + far))
            yield anywhere
            if self.best is not None:
                flipped = np.where(self.program.integer & (self.ub - self.lb == 1), 2 * low + 1 - self.best, anywhere)
                yield np.where(rng.random(n) < rng.uniform(1, 2 + n / 10) / n, flipped, self.best)

    def _local_minimum(self, x: np.ndarray) -> np.ndarray:
        program, rng = self.program, self.effort.rng
        for _ in range(10):
            # Of each pair, one that is zero stays so; where both are, either.
            free, nonzero = ~program.integer & (self.lb < self.ub), x[program.pairs] != 0
            kept_zero = np.where(nonzero.any(axis=1), nonzero[:, 0], rng.random(len(nonzero)) < 0.5).astype(int)
            free[program.pairs[np.arange(len(kept_zero)), kept_zero]] = False
            x = (slsqp.local_minimum if program.quadratic_rows else descend)(program, x, free, self.effort.clock)
            moved = self._integer_descent(x)
            if moved is x:
                break
            x = moved
        return x

    def _integer_descent(self, x: np.ndarray) -> np.ndarray:
        """Take the best feasible unit step in one or two integer variables, while there is one."""
        program, columns = self.program, np.flatnonzero(self.program.integer)
        for _ in range(10 * len(columns)):
            up, down = columns[x[columns] < self.ub[columns]], columns[x[columns] > self.lb[columns]]
            # The last move is the empty one, so that the pairs include the single moves.
            j, d = np.concatenate([up, down, [0]]), np.concatenate([np.ones(len(up)), -np.ones(len(down)), [0]])
            others = slice(None) if len(j) ** 2 * (program.A.shape[0] + 1) <= MOST_PAIR_MOVES else slice(-1, None)
            alone = d * (2 * program.Q @ x + program.c)[j] + d**2 * program.Q[j, j]
            together = 2 * np.outer(d, d[others]) * program.Q[np.ix_(j, j[others])]
            change = program.sign * (alone[:, None] + alone[others] + together)
            first, second = np.nonzero(change < -1e-12 * np.abs(change).max())
            order = np.argsort(change[first, second], kind="stable")
            first, second = first[order], np.arange(len(j))[others][second[order]]
            effects = program.A[:, j].toarray().T * d[:, None]
            values, slack = program.A @ x + effects[first] + effects[second], program.tolerances(np.abs(x) + 1)
            fits = ((values >= program.row_lower - slack) & (values <= program.row_upper + slack)).all(axis=1)
            for moves in np.column_stack([first, second])[fits][:200]:
                trial = x + np.bincount(j[moves], d[moves], minlength=program.n)
                if program.is_nearly_feasible(trial):
                    x = trial
                    break
            else:
                break
        return x
