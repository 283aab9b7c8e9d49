"""The state of the search with one relaxation: its open nodes, its pseudocosts and its proof.

Every feasible point that matters lies in an open node, in a running job, or in a part that has been pruned. So the
least of their dual bounds is a lower bound on the optimum at any moment, also after a time limit or an interrupt.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from copocone.tree.node import Job, Node, NodeRelaxation, NodeResult
from copocone.tree.node_queue import NodeQueue
from copocone.tree.proof import Proof
from copocone.tree.pseudocosts import Pseudocosts

# A job plunges while the bound stays within this share of the gap. One job in this many plunges to a leaf.
PLUNGE_SHARE = 0.25
FULL_PLUNGE_EVERY = 10


class OpenNodes:
    """`history` holds the dual bound after each job, with the work so far."""

    def __init__(self, relaxation: NodeRelaxation, root: Node, number: int = 0, proof: Proof | None = None) -> None:
        self.relaxation = relaxation
        self.proof = proof or Proof(relaxation.data)
        self.queue = NodeQueue()
        self.queue.add(number, root, diving=False)
        self.pseudocosts = Pseudocosts(len(root.lb))
        self.pruned_bound = math.inf
        #: The nodes that only a better cutoff can close, each with its number and the cutoff at which it was left.
        self.stuck: list[tuple[int, Node, float]] = []
        #: The last pass of the root, with its number, until the root branches.
        self.root: tuple[int, Node] | None = (number, root)
        self.work = 0.0
        self.history: list[tuple[float, float]] = []
        self._next_number = number + 1
        self._jobs = 0

    def dual_bound(self, running: Iterable[Job]) -> float:
        own = (job.node.dual_bound for job in running if job.relaxation is self.relaxation)
        return min(self.pruned_bound, self.queue.dual_bound, *own, *(node.dual_bound for _, node, _ in self.stuck))

    def reopen_stuck(self, cutoff: float) -> None:
        """Queue the stuck nodes again that were left at a worse cutoff."""
        for entry in [entry for entry in self.stuck if cutoff < entry[2]]:
            self.queue.add(*entry[:2], diving=False)
            self.stuck.remove(entry)

    def next_job(self, cutoff: float, seed: int) -> tuple[int, Job] | None:
        """Return the next node's number and job, after pruning the nodes that the cutoff has overtaken."""
        while self.queue:
            number, node = self.queue.pop()
            if node.dual_bound >= cutoff:
                self.pruned_bound = min(self.pruned_bound, node.dual_bound)
                continue
            self._jobs += 1
            plunge_below = -math.inf
            if self.relaxation.is_cheap:
                is_full = self._jobs % FULL_PLUNGE_EVERY == 0 or math.isinf(cutoff - node.dual_bound)
                plunge_below = cutoff if is_full else node.dual_bound + PLUNGE_SHARE * (cutoff - node.dual_bound)
            return number, Job(self.relaxation, node, cutoff, seed, self.pseudocosts.copy(), plunge_below)
        return None

    def record(self, number: int, node: Node, results: list[tuple[int, NodeResult]], *, diving: bool) -> list[Node]:
        """Record the results of the job on this node, and queue what it has left open. Return the job's nodes."""
        numbers = [number]
        nodes = [node]
        for index, result in results:
            child_numbers = range(self._next_number, self._next_number + len(result.children))
            self._next_number = child_numbers.stop
            self.proof.add(numbers[index], result, child_numbers)
            numbers += child_numbers
            nodes += result.children
            self.pruned_bound = min(self.pruned_bound, result.pruned_bound)
            self.pseudocosts.add(result.observations)
            self.work += result.work
        processed = {index for index, _ in results}
        self.root = None
        for index, child in enumerate(nodes):
            if index in processed:
                continue
            if child.stuck_on is not None:
                self.stuck.append((numbers[index], child, results[0][1].cutoff))
            else:
                self.queue.add(numbers[index], child, diving=diving)
            if not child.depth:
                self.root = numbers[index], child
        return nodes
