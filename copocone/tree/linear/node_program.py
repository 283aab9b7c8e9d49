"""The linear program of one node: its solves and its cuts, and the bounds on variables that its multipliers imply."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from copocone.checks.qp.linear_bounds import DualBound, LinearProgram
from copocone.tree import tightening
from copocone.tree.linear.linearisation import NO_CUTS, POINT_BITS, Cuts, Linearisation, short_roots
from copocone.tree.linear.multipliers import LinearBound, Narrowing, checked
from copocone.tree.linear.simplex import Basis, Simplex

# A square is cut if its column is below it by this share of its range on the box, and by this share of itself.
CUT_VIOLATION = 1e-7
CUT_ROUNDING = 1e-10
# Cutting ends when a round closes less than this share of the gap, or gains less than this share of the rounds so far.
LEAST_GAP_CLOSED = 0.03
LEAST_RELATIVE_GAIN = 0.05
# An unbounded relaxation is solved again within this multiple of the finite bounds, to find where to branch.
TRUST_RADIUS = 1e3
# A trial of a child gets this many iterations.
TRIAL_ITERATIONS = 200
# A variable this close to a bound, as a share of its range, cannot have that bound tightened enough.
AT_BOUND = 0.02
# About the bytes of a basis's Python objects.
WARM_START_OVERHEAD = 600


@dataclass(frozen=True, eq=False)
class LinearStart:
    """A basis for the fixed rows and these cuts."""

    basis: Basis | None
    cuts: Cuts
    nbytes: int


class NodeProgram:
    """After `solve`, `status` is HiGHS's, `columns` its point, and `dual` what its multipliers prove.

    The arrays lb and ub are tightened in place, and `narrowings` holds the proofs of that.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        simplex: Simplex,
        lb: np.ndarray,
        ub: np.ndarray,
        start: LinearStart | None,
        cutoff: float,
    ) -> None:
        self.linearisation = linearisation
        self.lb = lb
        self.ub = ub
        self.cutoff = cutoff
        self.cuts = linearisation.standing_cuts if start is None else start.cuts
        self.basis = None if start is None else start.basis
        self.narrowings: list[Narrowing] = []
        self._simplex = simplex
        self._integer = linearisation.data.program.integer

    @property
    def start(self) -> LinearStart:
        lines = self.linearisation.width + self.linearisation.fixed_rows
        return LinearStart(self.basis, self.cuts, WARM_START_OVERHEAD + lines + 25 * len(self.cuts.roots))

    def solve(self, rounds: int) -> LinearBound:
        """Solve with at most this many rounds of cuts. Return the safe bound, or a proof of infeasibility."""
        simplex = self._simplex
        lp = self.linearisation.on_box(self.lb, self.ub, self.cuts)
        simplex.load(lp, self.basis)
        values: list[float] = []
        while True:
            self.status = simplex.solve()
            if self.status == "not_converged" and self.basis is not None:
                self.basis = None
                simplex.load(lp, None)
                continue
            if self.status == "infeasible" and (refutation := self._refutation(lp)) is not None:
                return refutation
            is_trusted = self.status == "unbounded"
            if is_trusted:
                simplex.load(_within_trust_region(lp, self.linearisation), simplex.basis())
                simplex.solve()
            self.columns, y = simplex.solution(lp)
            self.dual = DualBound(lp, y, 1.0)
            values.append(self.dual.value if self.dual.value > -math.inf else simplex.value + lp.constant)
            new = self._violated_tangents() if len(values) <= rounds and self._is_rising(values) else NO_CUTS
            if not len(new.roots):
                break
            self.cuts = self.cuts.plus(new)
            lp = self.linearisation.on_box(self.lb, self.ub, self.cuts)
            if is_trusted:
                simplex.load(lp, simplex.basis(), len(new.roots))
            else:
                simplex.add_rows(lp, len(new.roots))
        self.bound = checked(self.linearisation, self.cuts, self.dual)
        self._drop_slack_cuts()
        self.basis = simplex.basis()
        return self.bound

    def _refutation(self, lp: LinearProgram) -> LinearBound | None:
        if (ray := self._simplex.farkas()) is None or len(ray) != len(lp.row_lower):
            return None
        found = checked(self.linearisation, self.cuts, DualBound(lp, ray, 0.0))
        return found if found.value > 0 else None

    def _is_rising(self, values: list[float]) -> bool:
        """Return whether another round of cuts is likely to pay."""
        if values[-1] >= self.cutoff and self.status != "unbounded":
            return False
        if len(values) < 3 or self.status == "unbounded":
            return True
        gain = values[-1] - values[-3]
        if self.cutoff < math.inf:
            return gain > LEAST_GAP_CLOSED * (self.cutoff - values[-3])
        return gain > LEAST_RELATIVE_GAIN * (values[-1] - values[0])

    def _violated_tangents(self) -> Cuts:
        linearisation = self.linearisation
        squares = linearisation.convex_squares
        if not len(squares):
            return NO_CUTS
        j = linearisation.first[squares]
        x = self.columns[j]
        points = short_roots(x)
        is_integer = self._integer[j] & (np.abs(x) < 2.0**POINT_BITS)
        roots = np.where(is_integer, np.floor(x), points)
        other_roots = roots + is_integer
        violations = (roots + other_roots) * x - roots * other_roots - self.columns[linearisation.n + squares]
        widths = np.minimum(self.ub[j] - self.lb[j], np.abs(x) + 1)
        is_violated = violations > np.maximum(CUT_VIOLATION * widths**2, CUT_ROUNDING * x**2)
        return Cuts(squares, roots, other_roots).keeping(is_violated & (np.abs(x) < tightening.LARGEST_SPLIT))

    def _drop_slack_cuts(self) -> None:
        cuts = self.cuts
        if not len(cuts.roots):
            return
        linearisation = self.linearisation
        x = self.columns[linearisation.first[cuts.squares]]
        slacks = self.columns[linearisation.n + cuts.squares] - x * x + (x - cuts.roots) * (x - cuts.other_roots)
        is_slack = slacks > CUT_VIOLATION * (1 + x * x)
        is_slack[: len(linearisation.standing_cuts.roots)] = False
        if is_slack.any():
            self._simplex.delete_rows(linearisation.fixed_rows + np.flatnonzero(is_slack))
            self.cuts = cuts.keeping(~is_slack)

    def trial(self, lb: np.ndarray, ub: np.ndarray) -> float:
        """Return about the value of the relaxation on a part of the box. It is no bound."""
        lb = lb.copy()
        ub = ub.copy()
        if tightening.is_empty(tightening.propagate(self.linearisation.data, lb, ub, self.cutoff)):
            return math.inf
        lp = self.linearisation.on_box(lb, ub, self.cuts)
        self._simplex.load(lp, self.basis)
        status = self._simplex.solve(TRIAL_ITERATIONS)
        return {"infeasible": math.inf, "unbounded": -math.inf}.get(status, self._simplex.value + lp.constant)

    def narrow_by_reduced_costs(self) -> float:
        """Tighten the box by the last solve's multipliers, and return the sum of the shares that the ranges lose."""
        if self.cutoff == math.inf or self.bound.exact is not None:
            return 0.0
        return self._narrow(self.dual, self.bound)

    def _narrow(self, dual: DualBound, multipliers: LinearBound) -> float:
        lb, ub = dual.implied_bounds(len(self.lb), self.cutoff)
        lb, ub = tightening.worthwhile(self.lb, self.ub, lb, ub, self._integer)
        moved = np.flatnonzero(np.isfinite(lb) | np.isfinite(ub))
        if not len(moved):
            return 0.0
        self.narrowings.append(Narrowing(multipliers, moved, lb[moved], ub[moved]))
        before = (self.ub - self.lb)[moved]
        np.maximum(self.lb, lb, out=self.lb)
        np.minimum(self.ub, ub, out=self.ub)
        left = np.maximum((self.ub - self.lb)[moved], 0) / before
        return float(len(moved) - np.nan_to_num(left, nan=0.5).sum())

    def narrow_by_optimising(self, variables: np.ndarray, most_work: float) -> float:
        """Minimise and maximise each of these variables over the relaxation, below the cutoff.

        Return the sum of the shares that the ranges lose. A bound at which some solution lies is not tried.
        """
        simplex = self._simplex
        linearisation = self.linearisation
        last_work = simplex.work + most_work
        is_open = np.zeros((2, len(self.lb)), dtype=bool)
        is_open[:, variables] = True
        basis = self.basis
        new_rows = 1
        gain = 0.0
        x = self.columns[: len(self.lb)]
        while simplex.work < last_work and (self.lb <= self.ub).all():
            widths = np.minimum(self.ub - self.lb, 1 + np.abs(x))
            distances = np.array([x - self.lb, self.ub - x])
            is_open &= distances > AT_BOUND * widths
            if not is_open.any():
                break
            # The nearest bound takes the fewest iterations.
            upper, j = np.unravel_index(np.where(is_open, np.arctan(distances / widths), 2).argmin(), is_open.shape)
            is_open[upper, j] = False
            lp = linearisation.on_box(self.lb, self.ub, self.cuts)
            probe = _with_cutoff_row(lp, self.cutoff, np.eye(1, len(lp.cost), int(j))[0] * (-1 if upper else 1))
            simplex.load(probe, basis, new_rows)
            status = simplex.solve(is_primal=True)
            if status == "infeasible":
                break
            if status != "optimal":
                continue
            basis = simplex.basis()
            new_rows = 0
            columns, y = simplex.solution(probe)
            x = columns[: len(self.lb)]
            dual = DualBound(lp, y[:-1], max(-float(y[-1]), 0.0))
            gain += self._narrow(dual, LinearBound.of(linearisation, self.cuts, dual))
        return gain


def _with_cutoff_row(lp: LinearProgram, cutoff: float, cost: np.ndarray) -> LinearProgram:
    """Return the program with another cost, and with its own as a last row."""
    used = np.flatnonzero(lp.cost)
    return replace(
        lp,
        cost=cost,
        starts=np.append(lp.starts, len(lp.values) + len(used)),
        columns=np.append(lp.columns, used),
        values=np.append(lp.values, lp.cost[used]),
        row_lower=np.append(lp.row_lower, -np.inf),
        row_upper=np.append(lp.row_upper, cutoff - lp.constant),
    )


def _within_trust_region(lp: LinearProgram, linearisation: Linearisation) -> LinearProgram:
    """Return the program with a finite bound in place of each missing one."""
    n = linearisation.n
    known = np.abs(np.concatenate([lp.lower[:n], lp.upper[:n], lp.row_lower, lp.row_upper]))
    radius = TRUST_RADIUS * known[known < tightening.LARGEST_SPLIT].max(initial=1.0)
    radii = np.where(np.arange(len(lp.cost)) < n, radius, min(radius**2, tightening.LARGEST_SPLIT * TRUST_RADIUS))
    return replace(lp, lower=np.clip(-radii, lp.lower, lp.upper), upper=np.clip(radii, lp.lower, lp.upper))
