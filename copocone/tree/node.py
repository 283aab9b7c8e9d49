"""The work on one node, and on a small subtree. It needs only plain data, so any worker can do it."""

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

# A node is split when this many times the gain of its last two rounds would not reach the goal.
PATIENCE = 4.0
ROOT_PATIENCE = 30.0
# A choice has many children, so it pays to wait this much longer.
CHOICE_PATIENCE = 4
# A node has at least this many rounds, and at most this many more while its iterate is already above the goal.
LEAST_ROUNDS = 3
ROOT_ROUNDS = 8
HOPEFUL_ROUNDS = 12
# A visit ends after this many rounds, and the node waits again, so that its bound shows and the goal can move.
VISIT_ROUNDS = 12
FIRST_VISIT_ROUNDS = 3
MOST_ROUNDS = 400


@dataclass(frozen=True, eq=False)
class Node:
    """A box. Its points that still count are worth at least `floor`. It is `seen` if it has had a visit already."""

    lb: np.ndarray
    ub: np.ndarray
    dual_bound: float = -math.inf
    warm: WarmStart | None = None
    depth: int = 0
    revisited: bool = False


@dataclass(frozen=True, eq=False)
class BoundProof:
    """What a bound on a box rests on. `narrowed` holds a second shift, and the ends that the cutoff moves by it."""

    labels: np.ndarray
    rows: np.ndarray
    multipliers: Multipliers
    shift: float
    value: float
    tightened: tuple[float, np.ndarray, np.ndarray] | None = None


@dataclass(eq=False)
class NodeResult:
    """What became of a node, in the order of a proof. `given_up` bounds the points that no child holds."""

    cutoff: float
    steps: np.ndarray
    farkas: np.ndarray | None = None
    bound: BoundProof | None = None
    branching: tuple[Any, ...] | None = None
    children: list[Node] = field(default_factory=list)
    pruned_bound: float = math.inf
    moments: np.ndarray | None = None
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    """Visit a node and, while `work` lasts, its best descendants. A job that travels has `seconds` to stop by."""

    data: ProblemData
    node: Node
    cutoff: float
    seed: int
    work: float = 0.0
    seconds: float = math.inf


def process_job(job: Job, stop: Callable[[], bool] | None = None) -> list[tuple[int, NodeResult]]:
    """Each visit with its node's number: 0 for the job's own, and then the children as they were made."""
    deadline, work = time.monotonic() + job.seconds, job.work
    stop = stop or (lambda: time.monotonic() > deadline)
    nodes, waiting, results = [job.node], [0], list[tuple[int, NodeResult]]()
    with threads.blas(1), np.errstate(all="ignore"):
        while waiting and not (results and (work <= 0 or stop())):
            waiting.remove(number := min(waiting, key=lambda k: nodes[k].dual_bound))
            result = _process_node(job, nodes[number], stop)
            results.append((number, result))
            waiting += range(len(nodes), len(nodes) + len(result.children))
            nodes += result.children
            work -= result.work
    done = {id(nodes[number]) for number, _ in results}
    for _, result in results:
        result.children = [replace(child, warm=None) if id(child) in done else child for child in result.children]
    return results


def _process_node(job: Job, node: Node, stop: Callable[[], bool]) -> NodeResult:
    data, lb, ub = job.data, node.lb.copy(), node.ub.copy()
    result = NodeResult(job.cutoff, tightening.propagate(data, lb, ub, job.cutoff), work=_work(0, 1))
    if tightening.uses_cutoff(data, result.steps):
        result.pruned_bound = job.cutoff
    if tightening.is_empty(result.steps):
        return result
    subproblem = Subproblem(data, lb, ub)
    if (y := _farkas_multipliers(subproblem)) is not None:
        result.farkas = y
        return result
    relaxation = Relaxation(subproblem, node.warm, job.seed)
    before = relaxation.rounds
    try:
        stalled = _solve(relaxation, job.cutoff, node.depth == 0, stop)
    except np.linalg.LinAlgError:
        relaxation, stalled = Relaxation(subproblem, None, job.seed), True
    result.work += _work(subproblem.order, relaxation.rounds - before)
    multipliers = relaxation.best[1].rounded()
    lagrangian = subproblem.lagrangian(multipliers)
    value = safe_value(lagrangian, lagrangian.trust_region.best_shift)
    result.bound = BoundProof(
        subproblem.labels, subproblem.rows, multipliers, lagrangian.trust_region.best_shift, value
    )
    result.moments, dual_bound = subproblem.moments(relaxation.Y), max(value, node.dual_bound)
    if dual_bound >= job.cutoff:
        result.pruned_bound = min(result.pruned_bound, dual_bound)
        return result
    warm = relaxation.warm
    if (tightened := tightening.by_reduced_costs(subproblem, lagrangian, job.cutoff)) is not None:
        shift, low, high = tightened
        moved = shift, np.where(low > lb, low, -np.inf), np.where(high < ub, high, np.inf)
        result.bound, result.pruned_bound = replace(result.bound, tightened=moved), job.cutoff
        result.children = [Node(low, high, dual_bound, warm, node.depth, revisited=True)]
    elif not stalled:
        result.children = [Node(lb, ub, dual_bound, warm, node.depth, revisited=True)]
    elif (split := _split(relaxation, lagrangian, value, job.cutoff)) is not None:
        start = None if _astray(relaxation.estimates, dual_bound, job.cutoff) else replace(warm, estimates=())
        result.branching, result.children = (
            split.step,
            [Node(*box, dual_bound, start, node.depth + 1) for box in split.boxes],
        )
    else:
        result.pruned_bound = min(result.pruned_bound, dual_bound)
    return result


def _work(order: int, rounds: int) -> float:
    """About the seconds that these rounds take on a usual core."""
    return rounds * (1e-3 + 1.5e-6 * order**2 + 5e-9 * order**3)


def _split(relaxation: Relaxation, lagrangian: Lagrangian, value: float, cutoff: float) -> Branching | None:
    """None also where the objective varies less over the box than rounding costs, so that no split could help."""
    subproblem, products = relaxation.subproblem, relaxation.multipliers.products
    rounding = lagrangian.trust_region.value(lagrangian.trust_region.best_shift) - value
    only_the_box = not len(subproblem.rows) and not products.any()
    if only_the_box and relaxation.variation < rounding < cutoff - value:
        return None
    return branching(subproblem, relaxation.C, relaxation.Y, products)


def _astray(estimates: list[float], dual_bound: float, cutoff: float) -> bool:
    """Whether many rounds have ended with twice the gap that is already proved. Such a state is no good start."""
    return len(estimates) >= HOPEFUL_ROUNDS and not max(estimates[-3:]) >= dual_bound - (cutoff - dual_bound)


def _solve(relaxation: Relaxation, cutoff: float, root: bool, stop: Callable[[], bool]) -> bool:
    """Run the rounds of one visit. Returns whether more of them would gain too little."""
    if relaxation.subproblem.order == 1:
        return True
    estimates, partition_rows = relaxation.estimates, len(relaxation.subproblem.data.partition_rows)
    patience = (ROOT_PATIENCE if root else PATIENCE) * (CHOICE_PATIENCE if partition_rows else 1)
    for _ in range(VISIT_ROUNDS if relaxation.rounds else FIRST_VISIT_ROUNDS):
        estimate = relaxation.round(cutoff, stop)
        if estimate >= cutoff or stop():
            return estimate >= cutoff and len(estimates) > 1 and max(estimates[:-1]) >= cutoff
        if len(estimates) >= (ROOT_ROUNDS if root else LEAST_ROUNDS):
            magnitudes = max(estimates[-2:]) + patience * (max(estimates[-2:]) - max(estimates[-4:-2]))
            hopeful = relaxation.value >= cutoff and len(estimates) < HOPEFUL_ROUNDS
            if (not magnitudes >= cutoff and not hopeful) or len(estimates) >= MOST_ROUNDS:
                return True
    return False


def _farkas_multipliers(subproblem: Subproblem) -> np.ndarray | None:
    """Multipliers of the rows, if no point of the box comes near to solving their equations.

    One that leans on an end which only the box gives its row adds nothing, and has no end to lean on in a proof.
    """
    B, origin = subproblem.subspace.B, subproblem.subspace.origin
    for y in (B @ origin, -subproblem.subspace.inverse.T @ origin) if len(B) else ():
        combined = y @ B
        slack = np.abs(y) @ (subproblem.row_errors + RANK_TOLERANCE * (1 + np.abs(B).sum(axis=1)))
        if combined[0] - np.abs(combined[1:]).sum() > slack:
            needed = np.where(y * subproblem.binding_sides < 0, 0.0, y / subproblem.lengths)
            return np.bincount(subproblem.rows, needed, minlength=len(subproblem.data.program.row_lower))
    return None
