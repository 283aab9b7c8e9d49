"""A semidefinite node: solve its relaxation in rounds, bound it, and then prune, tighten or branch.

The relaxation only proposes multipliers. The dual bound comes from `checks/qp/boxes.py`, and is valid for any of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copocone.checks.qp.boxes import Lagrangian, safe_value
from copocone.exact.rational import binary
from copocone.exact.writing import written, written_step
from copocone.standard.trust_region import RANK_TOLERANCE
from copocone.tree import ellipsoids
from copocone.tree.branching import branching
from copocone.tree.node import TOKEN_SHARE, Job, Node, NodeResult, sparse_fractions, written_ranges
from copocone.tree.problem_data import ProblemData
from copocone.tree.relaxation import Relaxation, WarmStart
from copocone.tree.splits import Box, Branching
from copocone.tree.subproblem import Multipliers, Subproblem

# Cutting has tailed off if the gain of the last two rounds, repeated this many times, would not reach the cutoff.
PATIENCE = 4.0
ROOT_PATIENCE = 30.0
# Branching on a set partitioning row makes many children, so it pays to wait this many times as long.
PARTITION_PATIENCE = 4
# A node has at least this many rounds before it branches, and more while its iterate is above the cutoff.
MIN_ROUNDS = 3
MIN_ROOT_ROUNDS = 8
MIN_ROUNDS_ABOVE_CUTOFF = 12
MAX_ROUNDS = 400
# After this many rounds a node returns to the queue, so that its bound is reported and the cutoff can improve.
ROUNDS_PER_PASS = 12
FIRST_PASS_ROUNDS = 3
# About the bytes that a proof takes for each of its cuts and coordinates.
CUT_BYTES = 40
COORDINATE_BYTES = 32


@dataclass(frozen=True, eq=False)
class LagrangianBound:
    """A node's dual bound `value`, and what a certificate needs to prove it. The program has this many `pairs`."""

    labels: np.ndarray
    rows: np.ndarray
    multipliers: Multipliers
    pairs: int
    shift: float
    value: float

    @property
    def nbytes(self) -> int:
        multipliers = self.multipliers
        return CUT_BYTES * len(multipliers.cuts) + multipliers.products.nbytes + COORDINATE_BYTES * len(self.labels)

    def step(self) -> list[Any]:
        return ["bound", self.written_multipliers(), written(binary(self.value))]

    def written_multipliers(self) -> dict[str, Any]:
        multipliers = self.multipliers
        unit = self.multipliers.unit
        pairs = self.pairs
        weights = (multipliers.weights / unit).astype(np.int64).tolist()
        return {
            "coordinates": (self.labels[1:] - 1).tolist(),
            "rows": self.rows.tolist(),
            "unit": written(binary(unit)),
            "diagonal": (-multipliers.diagonal / unit).astype(np.int64).tolist(),
            "cuts": [
                [weight, *filter(None, cut)] for weight, cut in zip(weights, multipliers.cuts.tolist(), strict=True)
            ],
            "pairs": written_step(sparse_fractions(multipliers.products[:pairs])),
            "curved": written_step(sparse_fractions(multipliers.products[pairs:])),
            "shift": written(binary(self.shift)),
        }


@dataclass(frozen=True, eq=False)
class Confinement:
    """The new bounds on some variables that a Lagrangian's ellipsoid gives. A bound that has not moved is infinite."""

    lagrangian: LagrangianBound
    variables: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @property
    def nbytes(self) -> int:
        return 3 * self.lb.nbytes

    def step(self) -> list[Any]:
        return ["confine", self.lagrangian.written_multipliers(), written_ranges(self.variables, self.lb, self.ub)]


@dataclass(frozen=True, eq=False)
class Farkas:
    """Multipliers of the linear rows that prove a node infeasible."""

    y: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.y.nbytes

    def step(self) -> list[Any]:
        return written_step(("empty", sparse_fractions(self.y)))


class SemidefiniteRelaxation:
    """The `NodeRelaxation` by Shor's relaxation with cuts. Every variable must be bounded."""

    name = "semidefinite"
    least_share = TOKEN_SHARE
    is_threaded = True
    is_cheap = False

    def __init__(self, data: ProblemData) -> None:
        self.data = data
        self.root_work = _work(data.order, FIRST_PASS_ROUNDS)

    def process(self, job: Job, node: Node, box: Box, result: NodeResult, stop: Callable[[], bool]) -> None:
        result.work += _work(order=0, rounds=1)
        subproblem = Subproblem(self.data, box.lb.copy(), box.ub.copy())
        if (y := farkas_multipliers(subproblem)) is not None:
            result.refutation = Farkas(y)
            return

        assert node.warm is None or isinstance(node.warm, WarmStart)
        relaxation = Relaxation(subproblem, node.warm, job.seed)
        rounds_before = relaxation.rounds
        try:
            tailed_off = _solve(relaxation, job.cutoff, node.depth == 0, stop)
        except np.linalg.LinAlgError:
            relaxation = Relaxation(subproblem, None, job.seed)
            tailed_off = True
        result.work += _work(subproblem.order, relaxation.rounds - rounds_before)
        result.moments = subproblem.moments(relaxation.Y)

        lagrangian, bound = lagrangian_bound(subproblem, relaxation.best_multipliers)
        result.bound = bound
        dual_bound = max(bound.value, node.dual_bound)
        if dual_bound >= job.cutoff:
            result.prune(dual_bound)
            return

        warm = relaxation.warm
        # A node that is tightened, or whose bound still rises, returns to the queue as its own only child.
        if confine(subproblem, lagrangian, bound, box, result) or not tailed_off:
            result.revisit(node, box, dual_bound, warm)
            return
        start = None if _has_diverged(relaxation.estimates, dual_bound, job.cutoff) else replace(warm, estimates=())
        result.branch(node, box, _branch(relaxation, lagrangian, bound.value, job), bound.value, start)


def lagrangian_bound(subproblem: Subproblem, multipliers: Multipliers) -> tuple[Lagrangian, LagrangianBound]:
    """Return the Lagrangian of these multipliers, once they are rounded, and its safe bound."""
    multipliers = multipliers.rounded()
    lagrangian = subproblem.lagrangian(multipliers)
    shift = lagrangian.trust_region.best_shift
    pairs = len(subproblem.data.program.pairs)
    value = safe_value(lagrangian, shift)
    return lagrangian, LagrangianBound(subproblem.labels, subproblem.rows, multipliers, pairs, shift, value)


def confine(
    subproblem: Subproblem, lagrangian: Lagrangian, bound: LagrangianBound, box: Box, result: NodeResult
) -> bool:
    """Tighten the box to the points at which the Lagrangian is below the cutoff, and return whether that has paid."""
    tightened = ellipsoids.by_reduced_costs(subproblem, lagrangian, result.cutoff)
    if tightened is None:
        return False
    shift, lb, ub = tightened
    moved = np.flatnonzero((lb > box.lb) | (ub < box.ub))
    moved_lb = np.where(lb > box.lb, lb, -np.inf)[moved]
    moved_ub = np.where(ub < box.ub, ub, np.inf)[moved]
    result.narrow([Confinement(replace(bound, shift=shift), moved, moved_lb, moved_ub)], result.cutoff)
    box.lb[:] = lb
    box.ub[:] = ub
    return True


def _work(order: int, rounds: int) -> float:
    """Return about the seconds that these rounds take on a typical core."""
    return rounds * (1e-3 + 1e-6 * order**2 + 3e-9 * order**3)


def _branch(relaxation: Relaxation, lagrangian: Lagrangian, value: float, job: Job) -> Branching | None:
    """Return the branching, or None if none can help, as when the objective varies less than its rounding error."""
    subproblem = relaxation.subproblem
    multipliers = relaxation.multipliers.products
    trust_region = lagrangian.trust_region
    rounding_error = trust_region.value(trust_region.best_shift) - value
    only_bounds_bind = not len(subproblem.rows) and not multipliers.any()
    if only_bounds_bind and relaxation.variation < rounding_error < job.cutoff - value:
        return None
    return branching(subproblem, relaxation.C, relaxation.Y, multipliers, job.pseudocosts)


def _has_diverged(estimates: list[float], dual_bound: float, cutoff: float) -> bool:
    """Return whether many rounds have ended at over twice the gap that is proved, which makes a bad warm start."""
    if len(estimates) < MIN_ROUNDS_ABOVE_CUTOFF:
        return False
    gap = cutoff - dual_bound
    return not max(estimates[-3:]) >= dual_bound - gap


def _solve(relaxation: Relaxation, cutoff: float, is_root: bool, stop: Callable[[], bool]) -> bool:
    """Run one pass of rounds, and return whether more of them would gain too little."""
    if relaxation.subproblem.order == 1:
        return True
    estimates = relaxation.estimates
    for _ in range(ROUNDS_PER_PASS if relaxation.rounds else FIRST_PASS_ROUNDS):
        if relaxation.round(cutoff, stop) >= cutoff:
            # If an earlier estimate has reached the cutoff too, the safe bound fell short of it, and may do so again.
            return len(estimates) > 1 and max(estimates[:-1]) >= cutoff
        if stop():
            return False
        if _has_tailed_off(relaxation, cutoff, is_root):
            return True
    return False


def _has_tailed_off(relaxation: Relaxation, cutoff: float, is_root: bool) -> bool:
    """Return whether the bound rises too slowly to reach the cutoff."""
    estimates = relaxation.estimates
    if len(estimates) < (MIN_ROOT_ROUNDS if is_root else MIN_ROUNDS):
        return False
    if len(estimates) >= MAX_ROUNDS:
        return True
    if relaxation.value >= cutoff and len(estimates) < MIN_ROUNDS_ABOVE_CUTOFF:
        return False
    patience = ROOT_PATIENCE if is_root else PATIENCE
    if len(relaxation.subproblem.data.partition_rows):
        patience *= PARTITION_PATIENCE
    latest = max(estimates[-2:])
    gain = latest - max(estimates[-4:-2])
    # The negation also catches NaN.
    return not latest + patience * gain >= cutoff


def farkas_multipliers(subproblem: Subproblem) -> np.ndarray | None:
    """Return multipliers of the linear rows that prove the box infeasible, if one of two candidates does.

    The first is the residual of the least-squares solution of Bt = 0. The second gives the hyperplane through that
    solution which is normal to it.
    """
    subspace = subproblem.subspace
    B = subspace.B
    if not len(B):
        return None
    for y in (B @ subspace.origin, -subspace.inverse.T @ subspace.origin):
        if (proof := farkas_proof(subproblem, y)) is not None:
            return proof
    return None


def farkas_proof(subproblem: Subproblem, y: np.ndarray) -> np.ndarray | None:
    """Return the multipliers of the linear rows, if y'Bt is positive on the whole box."""
    B = subproblem.subspace.B
    row = y @ B
    least_activity = row[0] - np.abs(row[1:]).sum()
    tolerance = np.abs(y) @ (subproblem.row_errors + RANK_TOLERANCE * (1 + np.abs(B).sum(axis=1)))
    if not least_activity > tolerance:
        return None
    # Zero the multipliers of sides that the box implies: they are redundant, and a proof cannot cite them.
    needed = np.where(y * subproblem.binding_sides < 0, 0.0, y / subproblem.row_norms)
    return np.bincount(subproblem.rows, needed, minlength=len(subproblem.data.program.row_lower))
