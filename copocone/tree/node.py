"""Processing a node: propagate its bounds, and hand it to a relaxation, which prunes, tightens or branches.

A job and its results are plain data, so any thread or process can do the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from copocone.exact.box import Vector
from copocone.exact.rational import binary
from copocone.exact.writing import written
from copocone.runtime import threads
from copocone.runtime.compilation import now
from copocone.tree import tightening
from copocone.tree.problem_data import ProblemData
from copocone.tree.pseudocosts import Observation, Pseudocosts, gain_of
from copocone.tree.splits import Box, Branching

# About the seconds that a node takes before its relaxation.
PROPAGATION_SECONDS = 1e-4
# A plunge ends after about this many seconds, so that its points and bounds are reported.
PLUNGE_SECONDS = 0.05
# A path may split unbounded ranges this often. The node then waits for a better cutoff.
MOST_UNBOUNDED_SPLITS = 200
# The share of the work that keeps a relaxation in the race.
TOKEN_SHARE = 0.02


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


class Evidence(Sized, Protocol):
    """Multipliers that the gate has checked."""

    def step(self) -> list[Any]:
        """Return them as a step of a certificate."""


class BoundEvidence(Evidence, Protocol):
    @property
    def value(self) -> float: ...


class Origin(NamedTuple):
    """The branching that made a node: as an observation that lacks its gain, and the parent's bound."""

    move: Observation
    bound: float


@dataclass(frozen=True, eq=False)
class Node:
    """A box, and a lower bound on the objective at its feasible points that are below the cutoff."""

    lb: np.ndarray
    ub: np.ndarray
    dual_bound: float = -math.inf
    warm: Sized | None = None
    depth: int = 0
    #: How often the node has returned to the queue without branching. It then does not count as a new node.
    passes: int = 0
    origin: Origin | None = None
    unbounded_splits: int = 0
    #: A variable whose unbounded range cannot be split further. Only a better cutoff can close such a node.
    stuck_on: int | None = None


@dataclass(eq=False)
class NodeResult:
    """The result of processing a node, in the order in which a proof lists it."""

    cutoff: float
    #: The steps of the propagation.
    steps: np.ndarray
    refutation: Evidence | None = None
    bound: BoundEvidence | None = None
    #: The steps that tighten the box below the cutoff.
    narrowings: list[Evidence] = field(default_factory=list)
    branching: tuple[Any, ...] | None = None
    children: list[Node] = field(default_factory=list)
    #: The child in which a good point is most likely.
    first_child: int = 0
    #: A lower bound on the objective at the node's feasible points that are in no child.
    pruned_bound: float = math.inf
    #: The relaxation's solution, as the moment matrix of (1, x) or its first row, and whether x appears feasible.
    moments: np.ndarray | None = None
    is_feasible: bool = False
    observations: list[Observation] = field(default_factory=list)
    #: An estimate of the seconds spent, which does not depend on the machine.
    work: float = PROPAGATION_SECONDS

    def prune(self, dual_bound: float) -> None:
        self.pruned_bound = min(self.pruned_bound, dual_bound)

    def narrow(self, narrowings: Sequence[Evidence], cutoff: float) -> None:
        if narrowings:
            self.narrowings += narrowings
            self.prune(cutoff)

    def revisit(self, node: Node, box: Box, dual_bound: float, warm: Sized | None) -> None:
        """Return the node to the queue, as its own only child."""
        child = Node(box.lb, box.ub, dual_bound, warm, node.depth, node.passes + 1, node.origin, node.unbounded_splits)
        self.children = [child]

    def branch(self, node: Node, box: Box, split: Branching | None, value: float, warm: Sized | None) -> None:
        """Make the children of a branching, given the node's own bound. With none, its bound stays below the cutoff."""
        dual_bound = max(value, node.dual_bound)
        is_unbounded = np.isinf(box.ub - box.lb)
        splits_unbounded = split is not None and split.step[0] == "split" and bool(is_unbounded[split.step[1]])
        count = node.unbounded_splits + splits_unbounded
        if split is None and not is_unbounded.any():
            self.prune(dual_bound)
        elif split is None or count > MOST_UNBOUNDED_SPLITS:
            reach = np.abs(np.nan_to_num([box.lb, box.ub], posinf=0, neginf=0)).max(axis=0)
            self.revisit(node, box, dual_bound, warm)
            self.children = [replace(self.children[0], stuck_on=int(np.where(is_unbounded, reach, -1).argmax()))]
        else:
            self.branching = split.step
            self.first_child = split.first
            for side, (lb, ub) in enumerate(split.boxes):
                origin = None
                if split.distances and value > -math.inf:
                    origin = Origin(Observation(split.kind, split.step[1], side, split.distances[side]), value)
                self.children.append(Node(lb, ub, dual_bound, warm, node.depth + 1, 0, origin, count))


class NodeRelaxation(Protocol):
    """One way to bound the nodes of a tree."""

    name: str
    data: ProblemData
    #: Whether threads can share its nodes.
    is_threaded: bool
    #: Whether a node is so quick that plunging pays.
    is_cheap: bool

    @property
    def root_work(self) -> float:
        """About the seconds until the root has a first bound."""

    @property
    def least_share(self) -> float:
        """The share of the leader's work that it gets, however far its bound trails."""

    def process(self, job: Job, node: Node, box: Box, result: NodeResult, stop: Callable[[], bool]) -> None:
        """Fill in the result for a node whose propagated box, which it may tighten, is not known to be empty."""


@dataclass(frozen=True, eq=False)
class Job:
    """Process a node and, while `work` lasts, its best descendants. `seconds` is a remote worker's time limit.

    The job plunges into a child whose dual bound is below `plunge_below`.
    """

    relaxation: NodeRelaxation
    node: Node
    cutoff: float
    seed: int
    pseudocosts: Pseudocosts
    plunge_below: float = -math.inf
    work: float = 0.0
    seconds: float = math.inf
    most_nodes: float = math.inf


def process_job(job: Job, stop: Callable[[], bool] | None = None) -> list[tuple[int, NodeResult]]:
    """Return each result with the index of its node: 0 for the job's node, and then the children as they were made."""
    deadline = now() + job.seconds
    stop = stop or (lambda: now() > deadline)
    job = replace(job, pseudocosts=job.pseudocosts.copy())
    work = 0.0
    nodes = [job.node]
    open_indices = [0]
    index = 0
    results: list[tuple[int, NodeResult]] = []
    with threads.blas(1), np.errstate(all="ignore"):
        while True:
            open_indices.remove(index)
            result = _process_node(job, nodes[index], stop)
            job.pseudocosts.add(result.observations)
            results.append((index, result))
            index = len(nodes) + result.first_child
            open_indices += [len(nodes) + k for k, child in enumerate(result.children) if child.stuck_on is None]
            nodes += result.children
            work += result.work
            # The caller should see a feasible point at once, and each pass of the root.
            if result.is_feasible or not open_indices or len(results) >= job.most_nodes or stop():
                break
            plunges = index in open_indices and nodes[index].depth and nodes[index].dual_bound < job.plunge_below
            if work >= max(job.work, PLUNGE_SECONDS * bool(plunges)):
                break
            if not plunges:
                index = min(open_indices, key=lambda k: nodes[k].dual_bound)
    # The warm starts of processed nodes are large, and need not be sent back.
    processed = {id(nodes[index]) for index, _ in results}
    for _, result in results[:-1]:
        result.children = [replace(child, warm=None) if id(child) in processed else child for child in result.children]
    return results


def _process_node(job: Job, node: Node, stop: Callable[[], bool]) -> NodeResult:
    """Return the result of one pass over a node. It has no children if the node is infeasible or pruned."""
    data = job.relaxation.data
    box = Box(data, node.lb.copy(), node.ub.copy())
    steps = tightening.propagate(data, box.lb, box.ub, job.cutoff)
    result = NodeResult(job.cutoff, steps)
    if tightening.uses_cutoff(data, steps):
        result.prune(job.cutoff)
    if not tightening.is_empty(steps):
        job.relaxation.process(job, node, box, result, stop)
    is_last_pass = len(result.children) != 1
    if node.origin is not None and is_last_pass:
        gain = gain_of(node.origin.bound, math.inf if result.bound is None else result.bound.value, job.cutoff)
        result.observations.append(node.origin.move._replace(gain=gain))
    return result


def written_ranges(variables: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> list[Any]:
    """Return new bounds as a certificate lists them. An infinite one is left as it was."""

    def bound(value: float) -> Any:
        return written(binary(value)) if math.isfinite(value) else None

    return [[j, bound(low), bound(high)] for j, low, high in zip(variables.tolist(), lb, ub, strict=True)]


def sparse_fractions(values: np.ndarray) -> Vector:
    return {k: binary(values[k]) for k in np.flatnonzero(values).tolist()}
