"""Operator splitting (ADMM, in Douglas-Rachford form) on a cone program: min c'x subject to Ax + b in K.

The state is one vector v. Its projection z onto K is the slack, and y = penalty * (z - v) lies in K*. A least-squares
step gives an x, and with it the residual f = Ax + b - z. Then y - penalty * f satisfies A'y = c.

A bound needs a feasible point or feasible multipliers, which a first-order method reaches only in the limit. So the
side that gives the bound is moved into its cones by a margin, which costs a share of the tolerance. The iterate is
feasible for the program itself as soon as its residual is below that margin. The gate still checks every answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from copocone.checks.general.cone_points import depths
from copocone.engines.splitting import cone_scaling
from copocone.engines.splitting.anderson import Anderson
from copocone.engines.splitting.cone_projection import ConeProjection
from copocone.engines.splitting.least_squares import NormalEquations
from copocone.engines.splitting.penalty import Penalty
from copocone.errors import SolverError
from copocone.runtime import threads
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import LINEAR, ZERO, Answer, ConeProgram

RELAXATION = 1.6
CHECK_EVERY = 10
# The columns have length 1, and this ridge makes dependent ones harmless. It damps a step, but moves no fixed point.
# With a much smaller one, eliminating a variable that only long rows hold is unstable.
RIDGE = 1e-7
# A column this short beside the longest is what rounding has left of a zero column, and is not scaled up.
NOISE = 1e-12
# Single precision serves until the residual is this small beside the iterate, well above its own error.
ROUGH_RESIDUAL = 1e-5
# The margin costs this share of the tolerance. It is set anew when it is off by more than this factor.
MARGIN_SHARE = 0.5
MARGIN_DRIFT = 1.3
# On scaled data the margin is at most this, even where it costs nothing.
LARGEST_MARGIN = 1e-3
# An answer keeps this share of the margin as its depth, which leaves the gate room for rounding.
DEPTH_SHARE = 0.02
# This many corrections put an answer on its equations, to rounding.
EQUATION_STEPS = 3
# The objective's error is of second order in the residuals, so they need only reach this power of `tol`.
RESIDUAL_POWER = 0.75
# Feasibility takes an eigendecomposition to test, so it waits for a residual below this multiple of the margin.
NEAR_MARGIN = 300.0
# The rows are balanced at this iteration and at each doubling of it, if a factor would be at least this large.
FIRST_RESCALING = 50
LEAST_RESCALING = 2.0
# A warm start keeps its penalty and its scales for this many iterations.
WARM_ITERATIONS = 100
# A run is abandoned if its residual has not fallen tenfold in this share of its iterations, nor in this many.
STALLED_SHARE = 0.5
STALLED_ITERATIONS = 500
PROGRESS = 0.1
# A last engine settles for any feasible answer once this share of its iterations or its time is gone. Its margin then
# starts at the size of the residual, and grows by this factor at each check.
PATIENT_SHARE = 0.7
LATE_GROWTH = 1.15


@dataclass(frozen=True)
class Goal:
    """What makes an answer useful: a feasible x if `primal`, and otherwise a feasible y.

    `tolerance` returns how far the objective may be from the optimum, given its value.
    """

    primal: bool
    tolerance: Callable[[float], float]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The end of a run: its state, and the scales and kinds of the rows to which that refers."""

    v: np.ndarray
    penalty: float
    margin: float
    scales: np.ndarray
    kinds: np.ndarray


class ConeSplitting:
    """Solves the programs of one side. Each starts from the last, if it has only gained rows and columns."""

    def __init__(self, goal: Goal, tol: float) -> None:
        self._goal = goal
        self._tol = tol
        self._warm: WarmStart | None = None

    def answer(self, program: ConeProgram, clock: Clock, iterations: int, *, is_last: bool) -> Answer:
        """Return an 'optimal' answer, or raise a `SolverError`. The splitting gives no verdict.

        If no better engine follows, `is_last` allows a feasible answer that is 'not_converged'.
        """
        clock.check()
        warm = self._warm
        if warm is not None and not np.array_equal(warm.kinds, program.kinds[: len(warm.kinds)]):
            warm = None
        with ThreadPoolExecutor(threads.available()) as pool, np.errstate(over="ignore", invalid="ignore"):
            run = _Run(program, self._goal, self._tol, clock, pool, warm)
            answer = run.iterate(iterations, is_last=is_last)
        self._warm = WarmStart(run.v, run.penalty, run.margin, run.scaled.rows, program.kinds)
        return answer


class _Scaled:
    """The program with its rows scaled, and its columns of length 1, and the factors of its least-squares problem."""

    def __init__(self, program: ConeProgram, scales: np.ndarray, clock: Clock) -> None:
        self.rows = cone_scaling.with_weighted_equations(program, scales)
        lengths = np.sqrt(program.A.power(2).T @ self.rows**2)
        self.columns = 1 / np.where(lengths > NOISE * lengths.max(), lengths, 1)
        self.A = sparse.csr_array(sparse.diags_array(self.rows) @ program.A @ sparse.diags_array(self.columns))
        self.transposed = self.A.T
        self.b = program.b * self.rows
        self.c = program.c * self.columns
        self.system = NormalEquations(self.A, RIDGE, clock)

    def fit(self, target: np.ndarray) -> np.ndarray:
        """Return the x whose Ax is nearest to the target."""
        return self.system.solve(self.transposed @ target)


class _Run:
    def __init__(
        self, program: ConeProgram, goal: Goal, tol: float, clock: Clock, pool: Executor, warm: WarmStart | None
    ) -> None:
        self.program = program
        self.goal = goal
        self.accuracy = tol**RESIDUAL_POWER
        self.clock = clock
        self.project = ConeProjection(program, pool)
        self.anderson = Anderson(len(program.b))
        self.penalty_rule = Penalty()
        # A constant row cannot move into its cone.
        self.centre = program.centre * ((program.kinds != LINEAR) | program.used)
        scales = cone_scaling.first_scales(program)
        self.v = np.zeros(len(program.b))
        if warm is not None:
            scales[: len(warm.v)] = warm.scales
            self.v[: len(warm.v)] = warm.v
        self.scaled = _Scaled(program, scales, clock)
        self.penalty = self._first_penalty() if warm is None else warm.penalty
        self.x = np.zeros(len(program.c))
        self.Ax = np.zeros(len(program.b))
        self.is_warm = warm is not None
        self._set_margin(0.0 if warm is None else warm.margin)

    def iterate(self, limit: int, *, is_last: bool) -> Answer:
        late_seconds = (1 - PATIENT_SHARE) * self.clock.remaining
        stalled_after = max(STALLED_ITERATIONS, STALLED_SHARE * limit)
        tune_from = WARM_ITERATIONS if self.is_warm else 0
        rescale_at = tune_from + FIRST_RESCALING
        milestone = math.inf
        milestone_at = 0
        size = 0.0
        rough = not self.is_warm
        is_late = False
        for iteration in range(1, limit + 1):
            self.clock.check()
            z = self.project(self.v, size, rough)
            f = self._residual(z)
            size = math.sqrt(f @ f)
            if not math.isfinite(size):
                raise SolverError("the splitting has overflowed")
            if iteration % CHECK_EVERY == 0:
                if (answer := self._answer(z, f, iteration, is_late=is_late)) is not None:
                    return answer
                rough = rough and bool(size > ROUGH_RESIDUAL * np.linalg.norm(self.v))
                if (residual := self._relative_residual(z, size)) < PROGRESS * milestone:
                    milestone = residual
                    milestone_at = iteration
                has_stalled = iteration - milestone_at > stalled_after
                if has_stalled and not is_last:
                    break
                is_spent = iteration > PATIENT_SHARE * limit or self.clock.remaining < late_seconds
                is_late = is_late or (is_last and (has_stalled or is_spent))
                if is_late:
                    self._widen_margin(f)
                else:
                    self._price_margin(z)
                    is_due = iteration >= rescale_at
                    if is_due:
                        rescale_at *= 2
                    if is_due and self._rescale(z):
                        continue
                    if iteration >= tune_from and self._review_penalty(z, iteration):
                        continue
            self.v = self.anderson.advance(self.v, RELAXATION * f, RELAXATION * size)
        raise SolverError("the splitting did not converge")

    def _first_penalty(self) -> float:
        """Return the ratio of the least y with A'y = c to the least slack."""
        scaled = self.scaled
        slack = np.linalg.norm(scaled.b - scaled.A @ scaled.fit(scaled.b))
        dual = np.linalg.norm(scaled.A @ scaled.system.solve(scaled.c))
        return Penalty.first(float(slack), float(dual))

    def _residual(self, z: np.ndarray) -> np.ndarray:
        """Move x to the minimiser of c'x + penalty / 2 |Ax + b - (2z - v)|^2, and return Ax + b - z.

        The system is solved for the change in x, so that its rounding error vanishes with the steps.
        """
        scaled = self.scaled
        shifted = z - self.b
        self.x += scaled.system.solve(scaled.transposed @ (shifted + z - self.v - self.Ax) - self.c / self.penalty)
        self.Ax = scaled.A @ self.x
        return self.Ax - shifted

    def _relative_residual(self, z: np.ndarray, size: float) -> float:
        """Return the larger of the primal and the dual residual, each relative to its side."""
        primal = max(np.linalg.norm(z), np.linalg.norm(self.b[self.program.kinds != ZERO]))
        dual = np.linalg.norm(z - self.v)
        return size / (float(min(primal, dual)) + cone_scaling.TINY)

    def _set_margin(self, margin: float) -> None:
        """Set the b and c of the program whose x, or else whose y + margin * centre, is that deep in its cones."""
        self.margin = margin
        self.b = self.scaled.b
        self.c = self.scaled.c
        if self.goal.primal:
            self.b = self.b - margin * self.centre
        else:
            self.c = self.c - margin * (self.scaled.transposed @ self.centre)

    def _price_margin(self, z: np.ndarray) -> None:
        """Set the margin that costs its share of the tolerance. Its price is the trace of the opposite side."""
        opposite = self.penalty * (z - self.v) if self.goal.primal else z
        price = abs(float(self.centre @ opposite)) + cone_scaling.TINY
        margin = min(MARGIN_SHARE * self.goal.tolerance(float(self.scaled.c @ self.x)) / price, LARGEST_MARGIN)
        if not margin / MARGIN_DRIFT < self.margin < margin * MARGIN_DRIFT:
            self._set_margin(margin)

    def _widen_margin(self, f: np.ndarray) -> None:
        """Raise the margin until it covers the residual. If even the largest does not, the side has no interior."""
        if self.margin >= LARGEST_MARGIN:
            raise SolverError("the splitting found no strictly feasible iterate")
        error = float(np.abs(f).max()) * (1.0 if self.goal.primal else self.penalty)
        self._set_margin(min(max(LATE_GROWTH * self.margin, error), LARGEST_MARGIN))

    def _review_penalty(self, z: np.ndarray, iteration: int) -> bool:
        """Change the penalty if that is due, and return whether it changed."""
        factor = self.penalty_rule.change(iteration, self.penalty, self.v, z)
        if factor is None:
            return False
        self.penalty *= factor
        self.v = z + (self.v - z) / factor
        self.anderson.reset()
        return True

    def _rescale(self, z: np.ndarray) -> bool:
        """Balance the rows if that is worth a factorisation, and return whether they changed."""
        old = self.scaled
        factors = cone_scaling.balancing_factors(self.program, old.A, z, z - self.v)
        if np.abs(np.log(factors)).max() < math.log(LEAST_RESCALING):
            return False
        self.scaled = _Scaled(self.program, old.rows * factors, self.clock)
        factors = self.scaled.rows / old.rows
        self.v = z * factors - (z - self.v) / factors
        self.x *= old.columns / self.scaled.columns
        self.Ax = self.scaled.A @ self.x
        self._set_margin(self.margin)
        self.project.forget()
        self.anderson.reset()
        self.penalty_rule = Penalty()
        return True

    def _answer(self, z: np.ndarray, f: np.ndarray, iteration: int, *, is_late: bool) -> Answer | None:
        """Return the iterate in the program's units if its side is feasible, and it is either optimal or late."""
        scaled = self.scaled
        size = float(np.linalg.norm(f))
        error = size if self.goal.primal else self.penalty * size
        if not error <= NEAR_MARGIN * self.margin:
            return None
        x = self.x
        y = self.penalty * (z - self.v)
        # The Lagrangian is accurate to second order, where each objective is only to first.
        lagrangian = float(scaled.c @ x - y @ (self.Ax + scaled.b))
        affine_y = y - self.penalty * f
        if not self.goal.primal:
            affine_y += self.margin * self.centre
        values = [float(scaled.c @ x), float(-scaled.b @ affine_y), lagrangian]
        is_closed = max(values) - min(values) <= self.goal.tolerance(lagrangian)
        is_optimal = is_closed and self._relative_residual(z, size) <= self.accuracy
        if not (is_optimal or is_late):
            return None
        if self.goal.primal:
            x = self._on_equations(x)
            vector = scaled.A @ x + scaled.b
        else:
            y = self._on_dual_equations(affine_y)
            vector = y
        depth = depths(self.program, vector - DEPTH_SHARE * self.margin * self.centre, np.zeros(len(vector)))
        is_movable = (self.program.kinds != LINEAR) | self.program.used
        if (depth[is_movable] < 0).any():
            return None
        return Answer("optimal" if is_optimal else "not_converged", x * scaled.columns, y * scaled.rows, iteration)

    def _on_equations(self, x: np.ndarray) -> np.ndarray:
        """Return x moved onto the equations. Each step leaves about 1 / EQUATION_WEIGHT^2 of their residual."""
        is_equation = self.program.kinds == ZERO
        if is_equation.any():
            for _ in range(EQUATION_STEPS):
                x = x - self.scaled.fit((self.scaled.A @ x + self.scaled.b) * is_equation)
        return x

    def _on_dual_equations(self, y: np.ndarray) -> np.ndarray:
        """Return y moved onto A'y = c, from which only the ridge and rounding keep it."""
        scaled = self.scaled
        for _ in range(EQUATION_STEPS):
            y = y + scaled.A @ scaled.system.solve(scaled.c - scaled.transposed @ y)
        return y
