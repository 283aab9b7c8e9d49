"""Primal heuristics for a quadratic program: a multistart local search.

Each target is rounded, and improved by continuous and integer descent. If that gives no feasible point, dearer means
follow where the effort allows them: a dive through continuous relaxations, and the nearest point that HiGHS finds. A
program with only bounds gets a tabu search. The points are proposals, which `checks.qp` must accept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Checked
from copocone.checks.qp.gate import checked_point
from copocone.checks.qp.rays import unboundedness
from copocone.qp import sequential
from copocone.qp.active_set import Unbounded, descend
from copocone.qp.integers import Integers, tabu_steps
from copocone.qp.interior import convex_minimum, on_active_set
from copocone.qp.linear import Repairer
from copocone.qp.subproblem import local_units
from copocone.qp.sweeps import swept
from copocone.qp.targets import targets
from copocone.run.family import Effort
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_program import QuadraticProgram

# Starts in a usual search, in one of a program with bounds alone, and at most for a first point under quadratic rows.
STARTS = 50
BOX_STARTS = 30
FIRST_POINT_STARTS = 6
# Under quadratic rows, a usual search ends once it has met its best value this often, to this share of its terms.
MOST_REPEATS = 15
REPEAT_TOLERANCE = 1e-7
# Beyond this many variables each start is expensive, so there are fewer, down to the least number.
SMALL = 100
LEAST_STARTS = 5
# The active-set method is dense. It gets at most this many free variables, unless the objective is dense too.
MOST_DENSE_VARIABLES = 300
DENSE_SHARE = 0.1
# The moves of integer variables take a dense objective. A sparse one in more variables than this gets sweeps instead.
MOST_MOVED_VARIABLES = 2500
# Continuous and integer descent alternate at most this often.
DESCENT_ROUNDS = 10
# One start in this many may use the dearer means, and so may the first ones while there is no incumbent.
STARTS_PER_REPAIR = 12
FIRST_REPAIRS = 2
# A search with less than this share of the usual effort makes those first repairs only with a chance in proportion.
REPAIRING_SHARE = 0.2
# A dive solves at most this many relaxations, and after each it fixes this share of the fractional variables.
DIVE_DEPTH = 40
DIVE_SHARE = 0.2
INTEGRALITY_TOLERANCE = 1e-6
# A repair adds the tangents of the violated quadratic rows at most this often.
TANGENT_ROUNDS = 5
# A local solve has met a row if it misses it by at most this share of its terms.
ROW_TOLERANCE = 1e-8
# Under quadratic rows a check is dear and costs a point its last digits, so it must gain this share of its terms.
LEAST_GAIN = 1e-10
# A coordinate this small beside the largest may be a rounded zero.
COORDINATE_NOISE = 1e-13


def first_point(program: QuadraticProgram) -> Checked | None:
    """Return a point that is proved feasible, or None. Only under quadratic rows is more than one start tried."""
    search = Search(program, None, Effort(np.random.default_rng(0), Clock(), share=REPAIRING_SHARE))
    for target in islice(search._targets(), FIRST_POINT_STARTS if program.quadratic_rows else 1):
        with suppress(Unbounded):
            for x in sorted(search._points_near(target), key=program.cost):
                if (found := checked_point(program, x)) is not None and found.safe:
                    return found
    return None


class Search:
    """Proposes points, and rays as `Unbounded`. `W` takes the relaxation's vector to x, and is None if that is (1, x).

    The caller checks each point, and sets `best` to those that pass.
    """

    def __init__(self, program: QuadraticProgram, W: sparse.csr_array | None, effort: Effort) -> None:
        self.program = program
        self.W = W
        self.effort = effort
        self.best: np.ndarray | None = None
        #: Set when HiGHS has found that no point meets the linear rows, the integers and the pairs.
        self.infeasible = False
        self._seen: set[bytes] = set()
        self._starts = 0
        self._repairs = 0

    @cached_property
    def _repairer(self) -> Repairer:
        return Repairer(self.program.balanced)

    @cached_property
    def _integers(self) -> Integers:
        return Integers(self.program)

    def __iter__(self) -> Iterator[np.ndarray | Unbounded]:
        if (minimum := self._sparse_convex_minimum()) is not None:
            if self._improves(minimum):
                yield minimum
            if self.best is not None and self.program.is_nearly_feasible(minimum):
                return
        boxed = self.program.unconstrained and np.isfinite(self.program.ub - self.program.lb).all()
        in_box = self._in_sparse_box if sparse.issparse(self.program.Q) else self._in_box
        for x in in_box() if boxed else self._in_general():
            if isinstance(x, Unbounded) or self._improves(x):
                yield x

    def _sparse_convex_minimum(self) -> np.ndarray | None:
        """Return the minimum of a large sparse convex program, or None for any other."""
        program = self.program
        if not (sparse.issparse(program.Q) and program.convex):
            return None
        clock = self.effort.clock
        found = convex_minimum(program, program.lb, program.ub, lambda: not clock.remaining)
        return None if found is None else on_active_set(program, found.x)

    def _improves(self, x: np.ndarray) -> bool:
        program = self.program
        if self.best is None:
            return True
        margin = LEAST_GAIN * program.cost_map.sizes(x)[0] if program.quadratic_rows else 0
        return program.cost(x) < program.cost(self.best) - margin

    def _targets(self) -> Iterator[np.ndarray]:
        return targets(self.program, self.W, self.effort, lambda: self.best)

    def _in_box(self) -> Iterator[np.ndarray]:
        from copocone.local.box_tabu import tabu_search

        units = self.program.units
        program = self.program.balanced
        effort = self.effort
        Q = program.sign * program.Q
        c = program.sign * program.c
        lb, ub = program.lb, program.ub
        for target in islice(self._targets(), effort.rounds(BOX_STARTS)):
            x = np.clip(np.where(program.integer, target.round(), target / units), lb, ub)
            x = units * tabu_search(Q, c, lb, ub, program.integer, x, tabu_steps(program), effort.seed())
            if self._improves(x):
                yield x
                yield self._continuous_minimum(x, ~program.integer & (lb < ub))
            effort.clock.check()

    def _in_sparse_box(self) -> Iterator[np.ndarray]:
        """Yield points from sweeps. Annealing forgets its start, so the first target is only descended from."""
        program = self.program
        effort = self.effort
        for start, target in enumerate(islice(self._targets(), 1 + effort.rounds(BOX_STARTS))):
            x = np.clip(np.where(program.integer, target.round(), target), program.lb, program.ub)
            x = swept(program, x, effort, anneals=start > 0 and not program.convex)
            yield x
            effort.clock.check()

    def _in_general(self) -> Iterator[np.ndarray | Unbounded]:
        program = self.program
        starts = self.effort.rounds(max(LEAST_STARTS, round(STARTS * min(1, (SMALL / program.n) ** 2))))
        if starts > 2 and program.convex:
            starts = 2
        repeats_left = self.effort.rounds(MOST_REPEATS)
        for target in islice(self._targets(), starts):
            self.effort.clock.check()
            try:
                for x in self._points_near(target):
                    repeats_left -= bool(program.quadratic_rows) and self._repeats_best(x)
                    yield x
            except Unbounded as ray:
                yield ray
            if self.infeasible or repeats_left <= 0:
                return

    def _repeats_best(self, x: np.ndarray) -> bool:
        program = self.program
        tolerance = REPEAT_TOLERANCE * program.cost_map.sizes(x)[0]
        return self.best is not None and abs(program.cost(x) - program.cost(self.best)) <= tolerance

    def _points_near(self, target: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the points of one start."""
        program = self.program
        self._starts += 1
        is_discrete = program.integer.any() or len(program.pairs) > 0
        if not is_discrete and not program.quadratic_rows:
            yield from self._unless_seen(self._nearest(target))
            return
        x = None
        if self._starts == 1 and self.effort.relaxed is None and program.integer.any():
            x = self._completed(self._relaxed(target, self._integers.box()))
        if x is None:
            x = self._completed(target)
        yield from self._unless_seen(x)
        if x is None and self._may_repair():
            self._repairs += 1
            if program.integer.any() and program.quadratic_rows:
                x = self._dived(target)
            yield from self._unless_seen(self._repaired(target) if x is None else x)

    def _may_repair(self) -> bool:
        """Return whether this start may use the dearer means."""
        if self.best is None and self._repairs < FIRST_REPAIRS:
            return self.effort.rng.random() * REPAIRING_SHARE < self.effort.share
        return self._starts % STARTS_PER_REPAIR == 0

    def _unless_seen(self, x: np.ndarray | None) -> Iterator[np.ndarray]:
        if x is not None and x.tobytes() not in self._seen:
            self._seen.add(x.tobytes())
            yield from self.improved(x, is_minimum=bool(self.program.quadratic_rows))

    def _meets_rows(self, x: np.ndarray) -> bool:
        rows = self.program.all_rows
        floor = np.where(self.program.integer, 0, local_units(self.program, x))
        return bool((np.abs(rows.misses(x)) <= ROW_TOLERANCE * rows.sizes(np.abs(x) + floor)).all())

    def _completed(self, target: np.ndarray) -> np.ndarray | None:
        """Return the point of one rounding and one local solve, or None if it is not feasible."""
        program = self.program
        x: np.ndarray | None = np.clip(target, program.lb, program.ub)
        if program.integer.any():
            x = self._integers.rounded(target, self.effort.rng)
        if x is None:
            return None
        pairs = program.pairs
        # Of each pair, the smaller variable that can be zero is made so.
        sizes = np.where((program.lb <= 0) & (program.ub >= 0), np.abs(x) / program.units, np.inf)
        x[pairs[np.arange(len(pairs)), sizes[pairs].argmin(axis=1)]] = 0
        if (x < program.lb).any() or (x > program.ub).any():
            return None
        x = sequential.local_minimum(program, x, self._free(x), self.effort.clock)
        return x if self._meets_rows(x) else None

    def _relaxed(self, x: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Return a local minimum without integers and pairs, in the variables that the box has not fixed."""
        program = self.program
        fixed = program.integer & (box[0] == box[1])
        x = np.where(fixed, box[0], np.clip(x, program.lb, program.ub))
        return sequential.local_minimum(program, x, ~fixed & (program.lb < program.ub), self.effort.clock)

    def _dived(self, target: np.ndarray) -> np.ndarray | None:
        """Return a feasible point from rounding up a few variables after each relaxation, or None.

        If the next relaxation is not feasible, only the first of them is rounded up, or else down.
        """
        box = self._integers.box()
        x = self._relaxed(target, box)
        if not self._meets_rows(x):
            return None
        for _ in range(DIVE_DEPTH):
            fractional = np.flatnonzero(self.program.integer & (np.abs(x - x.round()) > INTEGRALITY_TOLERANCE))
            if not len(fractional):
                break
            order = fractional[np.argsort(-(x[fractional] % 1), kind="stable")]
            count = math.ceil(DIVE_SHARE * len(order))
            for size, rounding in dict.fromkeys([(count, np.ceil), (1, np.ceil), (1, np.floor)]):
                trial = box.copy()
                if self._integers.fix(trial, order[:size], rounding(x)) and self._meets_rows(
                    y := self._relaxed(x, trial)
                ):
                    x, box = y, trial
                    break
            else:
                break
        return self._completed(x)

    def _nearest(self, target: np.ndarray) -> np.ndarray | None:
        units = self.program.units
        x = self._repairer.nearest(target / units, self.effort.clock)
        self.infeasible = self._repairer.infeasible
        return None if x is None else x * units

    def _repaired(self, target: np.ndarray) -> np.ndarray | None:
        """Return a feasible point from HiGHS's nearest one, or None. Quadratic rows enter by their tangents."""
        program = self.program
        try:
            for _ in range(TANGENT_ROUNDS if program.integer.any() else 1):
                if (x := self._nearest(target)) is None or not program.quadratic_rows:
                    return x
                if not program.integer.any() and np.array_equal(x, target):
                    break
                if self._meets_rows(y := sequential.local_minimum(program, x, self._free(x), self.effort.clock)):
                    return y
                self._repairer.add_tangents(x / program.units)
                self._repairer.add_tangents(y / program.units)
        finally:
            self._repairer.drop_tangents()
        return None

    def improved(self, x: np.ndarray, *, is_minimum: bool = False) -> Iterator[np.ndarray]:
        """Yield x, the local minimum reached from it, and that minimum with its tiny entries set to zero.

        `is_minimum` says that x is a local minimum in its continuous variables already.
        """
        yield x
        program = self.program
        moved = x if is_minimum else self._continuous_minimum(x, self._free(x))
        if program.integer.any():
            moved = self._alternating_descent(moved)
        if not np.array_equal(moved, x):
            yield moved
        # Noise in place of a zero violates a row whose other terms are all zero.
        sizes = np.abs(moved) / program.units
        cleaned = np.where(sizes < COORDINATE_NOISE * sizes.max(), 0, moved)
        if not np.array_equal(cleaned, moved):
            yield cleaned
        if self._starts <= 1 and (program.integer & np.isinf(program.ub - program.lb)).any():
            self._seek_integer_ray(moved)

    def _seek_integer_ray(self, x: np.ndarray) -> None:
        """Raise `Unbounded` if a ray of the continuous relaxation is one of the program too, from the feasible x."""
        program = self.program
        free = self._free(x) | (program.integer & np.isinf(program.ub - program.lb))
        try:
            self._continuous_minimum(x, free)
        except Unbounded as ray:
            for start in (x, np.where(program.integer, ray.x.round(), ray.x)):
                if unboundedness(program, start, ray.d) is not None:
                    raise Unbounded(start, ray.d) from None

    def _free(self, x: np.ndarray) -> np.ndarray:
        """Return the mask of the continuous variables that may move."""
        program = self.program
        free = ~program.integer & (program.lb < program.ub)
        # The zero variable of each pair stays zero. If both are zero, one is chosen at random.
        nonzero = x[program.pairs] != 0
        at_random = self.effort.rng.random(len(nonzero)) < 0.5
        kept_zero = np.where(nonzero.any(axis=1), nonzero[:, 0], at_random).astype(int)
        free[program.pairs[np.arange(len(kept_zero)), kept_zero]] = False
        return free

    def _continuous_minimum(self, x: np.ndarray, free: np.ndarray) -> np.ndarray:
        program = self.program
        is_large = np.count_nonzero(free) > MOST_DENSE_VARIABLES or program.n > MOST_MOVED_VARIABLES
        if program.quadratic_rows or (is_large and program.objective_magnitudes.nnz < DENSE_SHARE * program.n**2):
            return sequential.local_minimum(program, x, free, self.effort.clock)
        units = program.units
        try:
            return units * descend(program.balanced, x / units, free, self.effort.clock)
        except Unbounded as ray:
            raise Unbounded(units * ray.x, units * ray.d) from None

    def _alternating_descent(self, x: np.ndarray) -> np.ndarray:
        """Return the point reached by descent in the integer and in the continuous variables, in turn."""
        if sparse.issparse(self.program.Q) and self.program.n > MOST_MOVED_VARIABLES:
            points = [swept(self.program, x, self.effort, anneals=anneals) for anneals in (False, True)]
            moved = min(points, key=self.program.cost)
            return self._continuous_minimum(moved, self._free(moved))
        moved = self._integers.exchanged(x, self.effort)
        for _ in range(DESCENT_ROUNDS):
            moved = self._integers.descended(moved, self.effort.clock)
            if np.array_equal(moved, x):
                break
            x = moved = self._continuous_minimum(moved, self._free(moved))
        return x
