"""The choice among the relaxations of a tree, by trying them.

The relaxation whose root is predicted to be quickest starts. Another starts once that has done as much work as the
other's root would take, from the root as it has been tightened. From then on the one with the better bound gets most of
the work, and the others a share that falls with their gap at equal work. Work is counted, never timed, so the
choice is the same on every machine.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from copocone.tree.node import Node, NodeRelaxation
from copocone.tree.open_nodes import OpenNodes
from copocone.tree.problem_data import ProblemData
from copocone.tree.proof import Proof

#: Returns a relaxation of a program, or None if that kind does not apply to it.
Maker = Callable[[ProblemData], NodeRelaxation | None]

# A relaxation with dear nodes keeps pace with the leader while its root is open, up to this multiple of `root_work`.
ROOT_ALLOWANCE = 6
# A relaxation that trails gets this share of the leader's work, times this power of the ratios of their gaps.
MOST_SHARE = 0.3
GAP_POWER = 2
# A bound that is better by less than this share of the gap is no lead, and no progress.
LEAST_LEAD = 0.01


@dataclass(frozen=True, eq=False)
class _Root:
    """A pass of the root that is still open, with its number, and the proof and the pruned bound that lead to it."""

    number: int
    node: Node
    proof: Proof
    pruned_bound: float


class Race:
    """`trees` holds the searches that have started."""

    def __init__(self, data: ProblemData, makers: list[Maker]) -> None:
        self._data = data
        self._makers = list(makers)
        self.trees: list[OpenNodes] = []
        self._root = _Root(0, Node(data.program.lb, data.program.ub), Proof(data), math.inf)
        self._waiting = self._relaxations()
        self._start()

    def _relaxations(self) -> list[tuple[Maker, NodeRelaxation]]:
        """Return the relaxations that have not started and apply to the root, the quickest first."""
        node = self._root.node
        data = self._data
        if np.isfinite(node.ub - node.lb).all() and self.trees:
            data = data.on_box(node.lb, node.ub)
        made = [(maker, relaxation) for maker in self._makers if (relaxation := maker(data)) is not None]
        return sorted(made, key=lambda pair: pair[1].root_work)

    def _start(self) -> OpenNodes:
        maker, relaxation = self._waiting.pop(0)
        self._makers.remove(maker)
        root = self._root
        node = replace(root.node, warm=None, passes=min(root.node.passes, 1), stuck_on=None)
        self.trees.append(OpenNodes(relaxation, node, root.number, root.proof.copy()))
        self.trees[-1].pruned_bound = root.pruned_bound
        return self.trees[-1]

    def note(self, tree: OpenNodes, dual_bound: float) -> None:
        """Note a search's bound after a job, and its root if that has been tightened."""
        tree.history.append((tree.work, dual_bound))
        if len(self.trees) == 1 and self._makers and tree.root is not None:
            number, node = tree.root
            if (node.lb <= node.ub).all():
                self._root = _Root(number, node, tree.proof.copy(), tree.pruned_bound)
                self._waiting = self._relaxations()

    def next(self, cutoff: float) -> OpenNodes | None:
        """Return the search that should get the next job, or None if no node is open."""
        trees = [tree for tree in self.trees if tree.queue]
        if self._waiting and sum(tree.work for tree in self.trees) >= self._waiting[0][1].root_work:
            return self._start()
        if len(trees) < 2:
            return trees[0] if trees else None
        leader = trees[0]
        for tree in trees[1:]:
            if _is_ahead(_bound_at(tree, math.inf), _bound_at(leader, math.inf), cutoff):
                leader = tree
        for tree in trees:
            if tree is not leader and tree.work < _share(tree, leader, cutoff) * leader.work:
                return tree
        return leader


def _bound_at(tree: OpenNodes, work: float) -> float:
    """Return the dual bound that a search had after this much work."""
    place = bisect.bisect_right(tree.history, (work, math.inf))
    return tree.history[place - 1][1] if place else -math.inf


def _is_ahead(bound: float, other: float, cutoff: float) -> bool:
    """Return whether a bound is better than another by a share of the gap or, with no cutoff, of itself."""
    scale = cutoff - bound if cutoff < math.inf else abs(bound)
    return bound > other and not bound - other <= LEAST_LEAD * scale


def _share(tree: OpenNodes, leader: OpenNodes, cutoff: float) -> float:
    """Return the share of the leader's work that a trailing search may have."""
    is_early = tree.root is not None and tree.work < ROOT_ALLOWANCE * tree.relaxation.root_work
    if is_early and not tree.relaxation.is_cheap:
        return 1.0
    if tree.history and not _is_ahead(_bound_at(tree, math.inf), tree.history[0][1], cutoff):
        return tree.relaxation.least_share
    own_gap = cutoff - _bound_at(tree, math.inf)
    # The leader's gap counts both as it is and as it was at equal work.
    gaps = (max(cutoff - _bound_at(leader, work), 0.0) for work in (tree.work, math.inf))
    ratio = math.prod(gap / own_gap if gap < own_gap else 1.0 for gap in gaps)
    return max(MOST_SHARE * ratio**GAP_POWER, tree.relaxation.least_share)
