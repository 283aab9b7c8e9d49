"""Processing a node: propagate, solve the relaxation, bound, and then prune, tighten or branch.

The relaxation only proposes multipliers. The dual bound comes from `checks/qp/boxes.py`, and is valid for any of them.
A job and its results are plain data, so any thread or process can do the work.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from copocone.checks.qp.boxes import Lagrangian, safe_value
from copocone.runtime import threads
from copocone.standard.trust_region import RANK_TOLERANCE
from copocone.tree import tightening
from copocone.tree.branching import Branching, branching
from copocone.tree.problem_data import ProblemData
from copocone.tree.relaxation import Relaxation, WarmStart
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


@dataclass(frozen=True, eq=False)
class Node:
    """A box, and a lower bound on the objective at its feasible points that are below the cutoff."""

    lb: np.ndarray
    ub: np.ndarray
    dual_bound: float = -math.inf
    warm: WarmStart | None = None
    depth: int = 0
    #: Whether the node has returned to the queue without branching. It then does not count as a new node.
    revisited: bool = False


@dataclass(frozen=True, eq=False)
class BoundProof:
    """A node's dual bound `value`, and what a certificate needs to prove it."""

    labels: np.ndarray
    rows: np.ndarray
    multipliers: Multipliers
    shift: float
    value: float
    #: The shift of a reduced-cost tightening, and the new lb and ub. A bound that has not moved is infinite.
    tightened: tuple[float, np.ndarray, np.ndarray] | None = None


@dataclass(eq=False)
class NodeResult:
    """The result of processing a node, in the order in which a proof lists it."""

    cutoff: float
    #: The steps of the propagation.
    steps: np.ndarray
    #: Multipliers of the linear rows that prove the node infeasible.
    farkas: np.ndarray | None = None
    bound: BoundProof | None = None
    branching: tuple[Any, ...] | None = None
    children: list[Node] = field(default_factory=list)
    #: A lower bound on the objective at the node's feasible points that are in no child.
    pruned_bound: float = math.inf
    #: The relaxation's solution, as the moment matrix of (1, x).
    moments: np.ndarray | None = None
    #: An estimate of the seconds spent, which does not depend on the machine.
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    """Process a node and, while `work` lasts, its best descendants. `seconds` is a remote worker's time limit."""

    data: ProblemData
    node: Node
    cutoff: float
    seed: int
    work: float = 0.0
    seconds: float = math.inf


def process_job(job: Job, stop: Callable[[], bool] | None = None) -> list[tuple[int, NodeResult]]:
    """Return each result with the index of its node: 0 for the job's node, and then the children as they were made."""
    deadline = time.monotonic() + job.seconds
    stop = stop or (lambda: time.monotonic() > deadline)
    work_left = job.work
    nodes = [job.node]
    open_indices = [0]
    results: list[tuple[int, NodeResult]] = []
    with threads.blas(1), np.errstate(all="ignore"):
        while open_indices:
            index = min(open_indices, key=lambda k: nodes[k].dual_bound)
            open_indices.remove(index)
            result = _process_node(job, nodes[index], stop)
            results.append((index, result))
            open_indices += range(len(nodes), len(nodes) + len(result.children))
            nodes += result.children
            work_left -= result.work
            if work_left <= 0 or stop():
                break
    # The warm starts of processed nodes are large, and need not be sent back.
    processed = {id(nodes[index]) for index, _ in results}
    for _, result in results:
        result.children = [replace(child, warm=None) if id(child) in processed else child for child in result.children]
    return results


def _process_node(job: Job, node: Node, stop: Callable[[], bool]) -> NodeResult:
    """Return the result of one pass over a node. It has no children if the node is infeasible or pruned."""
    lb = node.lb.copy()
    ub = node.ub.copy()
    steps = tightening.propagate(job.data, lb, ub, job.cutoff)
    result = NodeResult(job.cutoff, steps, work=_work(order=0, rounds=1))
    if tightening.uses_cutoff(job.data, steps):
        result.pruned_bound = job.cutoff
    if tightening.is_empty(steps):
        return result
    subproblem = Subproblem(job.data, lb, ub)
    result.farkas = _farkas_multipliers(subproblem)
    if result.farkas is not None:
        return result

    relaxation = Relaxation(subproblem, node.warm, job.seed)
    rounds_before = relaxation.rounds
    try:
        tailed_off = _solve(relaxation, job.cutoff, node.depth == 0, stop)
    except np.linalg.LinAlgError:
        relaxation = Relaxation(subproblem, None, job.seed)
        tailed_off = True
    result.work += _work(subproblem.order, relaxation.rounds - rounds_before)
    result.moments = subproblem.moments(relaxation.Y)

    multipliers = relaxation.best_multipliers.rounded()
    lagrangian = subproblem.lagrangian(multipliers)
    shift = lagrangian.trust_region.best_shift
    value = safe_value(lagrangian, shift)
    result.bound = BoundProof(subproblem.labels, subproblem.rows, multipliers, shift, value)
    dual_bound = max(value, node.dual_bound)
    if dual_bound >= job.cutoff:
        result.pruned_bound = min(result.pruned_bound, dual_bound)
        return result

    warm = relaxation.warm
    # A node that is tightened, or whose bound still rises, returns to the queue as its own only child.
    if (tightened := tightening.by_reduced_costs(subproblem, lagrangian, job.cutoff)) is not None:
        tightening_shift, new_lb, new_ub = tightened
        moved_lb = np.where(new_lb > lb, new_lb, -np.inf)
        moved_ub = np.where(new_ub < ub, new_ub, np.inf)
        result.bound = replace(result.bound, tightened=(tightening_shift, moved_lb, moved_ub))
        result.pruned_bound = job.cutoff
        result.children = [Node(new_lb, new_ub, dual_bound, warm, node.depth, revisited=True)]
    elif not tailed_off:
        result.children = [Node(lb, ub, dual_bound, warm, node.depth, revisited=True)]
    elif (split := _branch(relaxation, lagrangian, value, job.cutoff)) is not None:
        start = None if _has_diverged(relaxation.estimates, dual_bound, job.cutoff) else replace(warm, estimates=())
        result.branching = split.step
        result.children = [Node(*box, dual_bound, start, node.depth + 1) for box in split.boxes]
    else:
        # No branching can help, so the node is a leaf whose bound stays below the cutoff.
        result.pruned_bound = min(result.pruned_bound, dual_bound)
    return result


def _work(order: int, rounds: int) -> float:
    """Return about the seconds that these rounds take on a typical core."""
    return rounds * (1e-3 + 1.5e-6 * order**2 + 5e-9 * order**3)


def _branch(relaxation: Relaxation, lagrangian: Lagrangian, value: float, cutoff: float) -> Branching | None:
    """Return the branching, or None if none can help, as when the objective varies less than its rounding error."""
    subproblem = relaxation.subproblem
    multipliers = relaxation.multipliers.products
    trust_region = lagrangian.trust_region
    rounding_error = trust_region.value(trust_region.best_shift) - value
    only_bounds_bind = not len(subproblem.rows) and not multipliers.any()
    if only_bounds_bind and relaxation.variation < rounding_error < cutoff - value:
        return None
    return branching(subproblem, relaxation.C, relaxation.Y, multipliers)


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


def _farkas_multipliers(subproblem: Subproblem) -> np.ndarray | None:
    """Return multipliers of the linear rows that prove the box infeasible, if one of two candidates does.

    The first is the residual of the least-squares solution of Bt = 0. The second gives the hyperplane through that
    solution which is normal to it.
    """
    subspace = subproblem.subspace
    B = subspace.B
    if not len(B):
        return None
    for y in (B @ subspace.origin, -subspace.inverse.T @ subspace.origin):
        row = y @ B
        least_activity = row[0] - np.abs(row[1:]).sum()
        tolerance = np.abs(y) @ (subproblem.row_errors + RANK_TOLERANCE * (1 + np.abs(B).sum(axis=1)))
        if least_activity > tolerance:
            # Zero the multipliers of sides that the box implies: they are redundant, and a proof cannot cite them.
            needed = np.where(y * subproblem.binding_sides < 0, 0.0, y / subproblem.row_norms)
            return np.bincount(subproblem.rows, needed, minlength=len(subproblem.data.program.row_lower))
    return None
