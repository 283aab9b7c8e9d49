"""The integer side of the local search: rounding with propagation, and moves that keep a point feasible."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.run.family import Effort
from copocone.runtime import storage
from copocone.runtime.clock import Clock
from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.quadratic_program import QuadraticProgram

# Moves of two variables at once are tried while there are at most this many single moves.
MOST_PAIRED_MOVES = 1000
# Of the improving moves that meet the linear rows, this many are checked against the other constraints.
MOST_CHECKED_MOVES = 50
# A move must improve by this share of the largest change, which is well above rounding.
LEAST_IMPROVEMENT = 1e-12
# A descent takes at most this many steps for each variable.
DESCENT_STEPS = 10
# A tabu search takes this many steps for each variable, and updates at most this many gradient entries.
STEPS_PER_VARIABLE = 40
TABU_WORK = 10**7
# With less than this share of the usual effort, the tabu search within rows is shorter in proportion.
FULL_TABU_SHARE = 0.1


def tabu_steps(program: QuadraticProgram) -> int:
    return min(STEPS_PER_VARIABLE * program.n, TABU_WORK // program.n)


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a matrix's arrays in the one set of types for which the loops are compiled."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)


def room_of(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return how far each linear row's activity may fall and rise."""
    sides = np.array([program.row_lower, program.row_upper], dtype=float)
    return sides - program.A @ x + np.outer([-1, 1], program.tolerances(np.abs(x) + 1))


class Integers:
    """Rounds and moves the integer variables of one program."""

    def __init__(self, program: QuadraticProgram) -> None:
        self._program = program
        self._rows = compressed(program.A)
        self._columns = compressed(program.A.tocsc())
        self._sides = np.array([program.row_lower, program.row_upper], dtype=float)

    @cached_property
    def _Q(self) -> np.ndarray:
        """The dense objective, which the moves need and the rounding does not."""
        return np.ascontiguousarray(storage.dense(self._program.Q), dtype=float)

    def box(self) -> np.ndarray:
        """Return the lower and the upper bounds, as the rows of a new array."""
        return np.array([self._program.lb, self._program.ub], dtype=float)

    def fix(self, box: np.ndarray, order: np.ndarray, target: np.ndarray) -> bool:
        """Fix the variables of `order` in the box near their targets. Return whether propagation allows that."""
        from copocone.local.rounding import fix_and_propagate

        return fix_and_propagate(self._rows, self._columns, self._sides, box, self._program.integer, order, target)

    def rounded(self, target: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """Return the target with whole integer variables, the least fractional first, or None at a contradiction."""
        program = self._program
        target = np.clip(target, program.lb, program.ub)
        columns = rng.permutation(np.flatnonzero(program.integer))
        # Among equally fractional variables the large ones come first, since a 1 decides more than a 0.
        order = columns[np.lexsort((-target[columns], np.abs(target - target.round())[columns]))]
        box = self.box()
        return np.where(program.integer, box[0], target) + 0.0 if self.fix(box, order, target) else None

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._program.sign * (2 * (self._Q @ x) + self._program.c)

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """Disjoint sets of binary variables of which a row chooses exactly one, and that only linear rows restrict."""
        program = self._program
        A = program.A
        is_plain = program.integer & (program.lb >= 0) & (program.ub <= 1)
        is_plain[program.pairs] = False
        if program.quadratic_rows:
            rows, columns = program.all_rows.pattern
            is_plain[columns[rows >= A.shape[0]]] = False
        fits = is_plain[A.indices] & (A.data == np.repeat(program.row_upper, np.diff(A.indptr))) & (A.data != 0)
        chooses_one = (program.row_lower == program.row_upper) & (reduce_rows(np.minimum, 1.0 * fits, A) > 0)
        is_taken = program.lb == program.ub
        groups = []
        for i in np.flatnonzero(chooses_one):
            row = A.indices[A.indptr[i] : A.indptr[i + 1]]
            row = row[program.ub[row] > 0]
            if len(row) > 1 and not is_taken[row].any():
                is_taken[row] = True
                groups.append(row.astype(np.int64))
        return groups

    def exchanged(self, x: np.ndarray, effort: Effort) -> np.ndarray:
        """Return the best point of a tabu search within the rows that choose one binary variable. x is feasible."""
        if not self._groups:
            return x
        from copocone.local.integer_moves import partition_tabu

        program = self._program
        members = np.concatenate(self._groups)
        group = np.repeat(np.arange(len(self._groups)), list(map(len, self._groups)))
        chosen = members[x[members] == 1]
        if not np.array_equal(group[x[members] == 1], np.arange(len(self._groups))):
            return x
        gradient = self._gradient(x)
        room = room_of(program, x)
        steps = math.ceil(tabu_steps(program) * min(1, effort.share / FULL_TABU_SHARE))
        best = partition_tabu(
            self._Q, float(program.sign), gradient, members, group, chosen, self._columns, room, steps, effort.seed()
        )
        x = x.copy()
        x[members] = 0
        x[best] = 1
        return x

    def descended(self, x: np.ndarray, clock: Clock) -> np.ndarray:
        """Return the point reached by 1-opt and 2-opt moves. It is x itself if no move improves it."""
        program = self._program
        gradient = self._gradient(x)
        for _ in range(DESCENT_STEPS * np.count_nonzero(program.integer)):
            clock.check()
            if (moved := self._best_neighbour(x, gradient)) is None:
                break
            changed = np.flatnonzero(moved != x)
            gradient += 2 * program.sign * (moved - x)[changed] @ self._Q[changed]
            x = moved
        return x

    def _best_neighbour(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        """Return the best feasible improvement on x by unit steps in one or two variables, or None."""
        from copocone.local.integer_moves import best_move

        program = self._program
        up = np.flatnonzero(program.integer & (x < program.ub))
        down = np.flatnonzero(program.integer & (x > program.lb))
        variables = np.concatenate([[0], up, down])
        steps = np.repeat([0.0, 1.0, -1.0], [1, len(up), len(down)])
        alone = steps * gradient[variables] + steps**2 * program.sign * self._Q.diagonal()[variables]
        partners = len(steps) if len(steps) <= MOST_PAIRED_MOVES else 1
        room = room_of(program, x)
        move = (-np.inf, 0, 0)
        for _ in range(MOST_CHECKED_MOVES):
            move = best_move(self._Q, float(program.sign), alone, variables, steps, self._columns, room, partners, move)
            change, *pair = move
            if change >= -LEAST_IMPROVEMENT * np.abs(alone).max():
                break
            trial = x + np.bincount(variables[pair], steps[pair], minlength=program.n)
            if program.is_nearly_feasible(trial):
                return trial
        return None
