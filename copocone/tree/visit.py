"""The work on one node, and on a small subtree. It needs only plain data, so any worker can do it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from copocone.checks.qp.boxes import Form, safe_value
from copocone.runtime import threads
from copocone.standard.trust_region import DEPENDENT
from copocone.tree import tightening
from copocone.tree.branching import Branching, branching
from copocone.tree.frame import Frame, Multipliers
from copocone.tree.rounds import Relaxation, Warm
from copocone.tree.statement import Statement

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
    floor: float = -math.inf
    warm: Warm | None = None
    depth: int = 0
    seen: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a bound on a box rests on. `narrowed` holds a second shift, and the ends that the cutoff moves by it."""

    names: np.ndarray
    rows: np.ndarray
    multipliers: Multipliers
    shift: float
    value: float
    narrowed: tuple[float, np.ndarray, np.ndarray] | None = None


@dataclass(eq=False)
class Visit:
    """What became of a node, in the order of a proof. `given_up` bounds the points that no child holds."""

    cutoff: float
    steps: np.ndarray
    contradiction: np.ndarray | None = None
    evidence: Evidence | None = None
    branching: tuple[Any, ...] | None = None
    children: list[Node] = field(default_factory=list)
    given_up: float = math.inf
    moments: np.ndarray | None = None
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    """Visit a node and, while `work` lasts, its best descendants. A job that travels has `seconds` to stop by."""

    statement: Statement
    node: Node
    cutoff: float
    seed: int
    work: float = 0.0
    seconds: float = math.inf


def explored(job: Job, stop: Callable[[], bool] | None = None) -> list[tuple[int, Visit]]:
    """Each visit with its node's number: 0 for the job's own, and then the children as they were made."""
    deadline, work = time.monotonic() + job.seconds, job.work
    stop = stop or (lambda: time.monotonic() > deadline)
    nodes, waiting, visits = [job.node], [0], list[tuple[int, Visit]]()
    with threads.blas(1), np.errstate(all="ignore"):
        while waiting and not (visits and (work <= 0 or stop())):
            waiting.remove(number := min(waiting, key=lambda k: nodes[k].floor))
            visit = _visit(job, nodes[number], stop)
            visits.append((number, visit))
            waiting += range(len(nodes), len(nodes) + len(visit.children))
            nodes += visit.children
            work -= visit.work
    done = {id(nodes[number]) for number, _ in visits}
    for _, visit in visits:
        visit.children = [replace(child, warm=None) if id(child) in done else child for child in visit.children]
    return visits


def _visit(job: Job, node: Node, stop: Callable[[], bool]) -> Visit:
    statement, lb, ub = job.statement, node.lb.copy(), node.ub.copy()
    visit = Visit(job.cutoff, tightening.propagated(statement, lb, ub, job.cutoff), work=_work(0, 1))
    if tightening.uses_cutoff(statement, visit.steps):
        visit.given_up = job.cutoff
    if tightening.is_empty(visit.steps):
        return visit
    frame = Frame(statement, lb, ub)
    if (y := _contradiction(frame)) is not None:
        visit.contradiction = y
        return visit
    relaxation = Relaxation(frame, node.warm, job.seed)
    before = relaxation.rounds
    try:
        stalled = _solve(relaxation, job.cutoff, node.depth == 0, stop)
    except np.linalg.LinAlgError:
        relaxation, stalled = Relaxation(frame, None, job.seed), True
    visit.work += _work(frame.order, relaxation.rounds - before)
    multipliers = relaxation.best[1].rounded()
    form = frame.form(multipliers)
    value = safe_value(form, form.trust_region.best_shift)
    visit.evidence = Evidence(frame.names, frame.rows, multipliers, form.trust_region.best_shift, value)
    visit.moments, floor = frame.moments(relaxation.Y), max(value, node.floor)
    if floor >= job.cutoff:
        visit.given_up = min(visit.given_up, floor)
        return visit
    warm = relaxation.warm
    if (narrowed := tightening.by_reduced_costs(frame, form, job.cutoff)) is not None:
        shift, low, high = narrowed
        moved = shift, np.where(low > lb, low, -np.inf), np.where(high < ub, high, np.inf)
        visit.evidence, visit.given_up = replace(visit.evidence, narrowed=moved), job.cutoff
        visit.children = [Node(low, high, floor, warm, node.depth, seen=True)]
    elif not stalled:
        visit.children = [Node(lb, ub, floor, warm, node.depth, seen=True)]
    elif (split := _split(relaxation, form, value, job.cutoff)) is not None:
        start = None if _astray(relaxation.estimates, floor, job.cutoff) else replace(warm, estimates=())
        visit.branching, visit.children = split.step, [Node(*box, floor, start, node.depth + 1) for box in split.boxes]
    else:
        visit.given_up = min(visit.given_up, floor)
    return visit


def _work(order: int, rounds: int) -> float:
    """About the seconds that these rounds take on a usual core."""
    return rounds * (1e-3 + 1.5e-6 * order**2 + 5e-9 * order**3)


def _split(relaxation: Relaxation, form: Form, value: float, cutoff: float) -> Branching | None:
    """None also where the objective varies less over the box than rounding costs, so that no split could help."""
    frame, products = relaxation.frame, relaxation.multipliers.products
    rounding = form.trust_region.value(form.trust_region.best_shift) - value
    only_the_box = not len(frame.rows) and not products.any()
    if only_the_box and relaxation.variation < rounding < cutoff - value:
        return None
    return branching(frame, relaxation.C, relaxation.Y, products)


def _astray(estimates: list[float], floor: float, cutoff: float) -> bool:
    """Whether many rounds have ended with twice the gap that is already proved. Such a state is no good start."""
    return len(estimates) >= HOPEFUL_ROUNDS and not max(estimates[-3:]) >= floor - (cutoff - floor)


def _solve(relaxation: Relaxation, cutoff: float, root: bool, stop: Callable[[], bool]) -> bool:
    """Run the rounds of one visit. Returns whether more of them would gain too little."""
    if relaxation.frame.order == 1:
        return True
    estimates, choices = relaxation.estimates, len(relaxation.frame.statement.choices)
    patience = (ROOT_PATIENCE if root else PATIENCE) * (CHOICE_PATIENCE if choices else 1)
    for _ in range(VISIT_ROUNDS if relaxation.rounds else FIRST_VISIT_ROUNDS):
        estimate = relaxation.round(cutoff, stop)
        if estimate >= cutoff or stop():
            return estimate >= cutoff and len(estimates) > 1 and max(estimates[:-1]) >= cutoff
        if len(estimates) >= (ROOT_ROUNDS if root else LEAST_ROUNDS):
            reach = max(estimates[-2:]) + patience * (max(estimates[-2:]) - max(estimates[-4:-2]))
            hopeful = relaxation.value >= cutoff and len(estimates) < HOPEFUL_ROUNDS
            if (not reach >= cutoff and not hopeful) or len(estimates) >= MOST_ROUNDS:
                return True
    return False


def _contradiction(frame: Frame) -> np.ndarray | None:
    """Multipliers of the rows, if no point of the box comes near to solving their equations.

    One that leans on an end which only the box gives its row adds nothing, and has no end to lean on in a proof.
    """
    B, origin = frame.subspace.B, frame.subspace.origin
    for y in (B @ origin, -frame.subspace.inverse.T @ origin) if len(B) else ():
        combined = y @ B
        room = np.abs(y) @ (frame.row_errors + DEPENDENT * (1 + np.abs(B).sum(axis=1)))
        if combined[0] - np.abs(combined[1:]).sum() > room:
            needed = np.where(y * frame.binding_ends < 0, 0.0, y / frame.lengths)
            return np.bincount(frame.rows, needed, minlength=len(frame.statement.row_lower))
    return None
