"""Primal heuristics for a quadratic program: a multistart local search.

Targets come from the relaxation's solution, from random sampling and from perturbing the incumbent. Each is repaired
to the nearest point that meets the linear constraints, and improved by continuous and integer descent. A program with
only bounds gets a tabu search. The points are proposals, which `checks.qp` must accept.
"""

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
# Beyond this many variables each start is expensive, so there are fewer.
SMALL = 100
# Moves of two integer variables at once are tried while their table of rows has at most this many entries.
MOST_PAIR_MOVES = 2e7
# Of the improving moves that meet the linear rows, this many are checked against all constraints.
MOST_CHECKED_MOVES = 200
# A move must improve by this share of the largest change, which is well above rounding.
LEAST_IMPROVEMENT = 1e-12
# One tabu search updates at most this many gradient entries.
TABU_WORK = 10**7
# Continuous and integer descent alternate at most this often.
DESCENT_ROUNDS = 10
# A coordinate this small beside the largest may be a rounded zero.
COORDINATE_NOISE = 1e-13
# A column of the relaxation is divided by its first entry, or by this if that is smaller.
LEAST_DIVISOR = 1e-9


def first_point(program: QuadraticProgram) -> Checked | None:
    """Return a point that is proved feasible, or None. Only under quadratic rows is more than one start tried."""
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
        self.program = program
        self.lb = program.lb
        self.ub = program.ub
        self.W = W
        self.effort = effort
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

        program = self.program
        effort = self.effort
        Q = program.sign * program.Q
        c = program.sign * program.c
        steps = min(STEPS_PER_VARIABLE * program.n, TABU_WORK // program.n)
        for target in islice(self._targets(), effort.rounds(BOX_STARTS)):
            x = np.clip(np.where(program.integer, target.round(), target), self.lb, self.ub)
            x = tabu_search(Q, c, self.lb, self.ub, program.integer, x, steps, effort.seed())
            if self._improves(x):
                yield x
                yield descend(program, x, ~program.integer & (self.lb < self.ub), effort.clock)
            effort.clock.check()

    def _in_general(self) -> Iterator[np.ndarray | Unbounded]:
        program = self.program
        share = min(1, (SMALL / program.n) ** 2)
        starts = 2 if program.convex else self.effort.rounds(max(5, round(STARTS * share)))
        if program.quadratic_rows:
            starts = (starts + 1) // 2
        for target in islice(self._targets(), starts):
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
        """Yield x, the local minimum reached from it, and that minimum with its tiny entries set to zero."""
        yield x
        x = self._local_minimum(x)
        yield x
        # Noise in place of a zero violates a row whose other terms are all zero.
        yield np.where(np.abs(x) < COORDINATE_NOISE * np.abs(x).max(), 0, x)

    def _targets(self) -> Iterator[np.ndarray]:
        """Yield starting points for ever.

        The first is the relaxation's mean. Then come, in turn, a column of the relaxation, a Gaussian sample with its
        covariance, a uniform sample and a perturbation of the incumbent.
        """
        rng = self.effort.rng
        Y = self.effort.relaxed
        n = self.program.n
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
                yield self.W @ column / max(column[0], LEAST_DIVISOR)
                yield mean + spread @ rng.normal(size=n)
            # An unbounded variable is sampled at large values too, since rays are found from there.
            far = 10 ** rng.uniform(0, 3)
            low = np.where(np.isfinite(self.lb), self.lb, np.minimum(self.ub, 0) - far)
            high = np.where(np.isfinite(self.ub), self.ub, np.maximum(low, 0) + far)
            anywhere = rng.uniform(low, high)
            yield anywhere
            if self.best is not None:
                two_valued = self.program.integer & (self.ub - self.lb == 1)
                flipped = np.where(two_valued, 2 * low + 1 - self.best, anywhere)
                perturbed = rng.random(n) < rng.uniform(1, 2 + n / 10) / n
                yield np.where(perturbed, flipped, self.best)

    def _local_minimum(self, x: np.ndarray) -> np.ndarray:
        """Return the point reached by alternating descent in the continuous and in the integer variables."""
        program = self.program
        rng = self.effort.rng
        minimise = slsqp.local_minimum if program.quadratic_rows else descend
        for _ in range(DESCENT_ROUNDS):
            free = ~program.integer & (self.lb < self.ub)
            # The zero variable of each pair stays zero. If both are zero, one is chosen at random.
            nonzero = x[program.pairs] != 0
            kept_zero = np.where(nonzero.any(axis=1), nonzero[:, 0], rng.random(len(nonzero)) < 0.5).astype(int)
            free[program.pairs[np.arange(len(kept_zero)), kept_zero]] = False
            x = minimise(program, x, free, self.effort.clock)
            moved = self._integer_descent(x)
            if moved is x:
                break
            x = moved
        return x

    def _integer_descent(self, x: np.ndarray) -> np.ndarray:
        """Return the point reached by 1-opt and 2-opt moves. It is x itself if no move improves it."""
        columns = np.flatnonzero(self.program.integer)
        for _ in range(10 * len(columns)):
            moved = self._best_neighbour(x, columns)
            if moved is None:
                break
            x = moved
        return x

    def _best_neighbour(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Return the best feasible improvement on x by unit steps in one or two of the `columns`, or None."""
        program = self.program
        up = columns[x[columns] < self.ub[columns]]
        down = columns[x[columns] > self.lb[columns]]
        # Move k adds d[k] to variable j[k]. The last move is the empty one, so that the pairs include the single moves.
        j = np.concatenate([up, down, [0]])
        d = np.concatenate([np.ones(len(up)), -np.ones(len(down)), [0]])
        try_pairs = len(j) ** 2 * (program.A.shape[0] + 1) <= MOST_PAIR_MOVES
        others = slice(None) if try_pairs else slice(-1, None)

        alone = d * (2 * program.Q @ x + program.c)[j] + d**2 * program.Q[j, j]
        together = 2 * np.outer(d, d[others]) * program.Q[np.ix_(j, j[others])]
        change = program.sign * (alone[:, None] + alone[others] + together)
        first, second = np.nonzero(change < -LEAST_IMPROVEMENT * np.abs(change).max())
        order = np.argsort(change[first, second], kind="stable")
        first = first[order]
        second = np.arange(len(j))[others][second[order]]

        effects = program.A[:, j].toarray().T * d[:, None]
        values = program.A @ x + effects[first] + effects[second]
        slack = program.tolerances(np.abs(x) + 1)
        fits = ((values >= program.row_lower - slack) & (values <= program.row_upper + slack)).all(axis=1)
        for moves in np.column_stack([first, second])[fits][:MOST_CHECKED_MOVES]:
            trial = x + np.bincount(j[moves], d[moves], minlength=program.n)
            if program.is_nearly_feasible(trial):
                return trial
        return None
