"""Growing the tree: handing out the nodes, the bound that they give together, and the searches between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from copocone.checks.evidence import Solution
from copocone.checks.qp.gate import CasesBound, empty_tree, tree_bound
from copocone.engines import time_estimates
from copocone.engines.task import Outcome
from copocone.run.family import Effort, Found
from copocone.run.sandwich import Sandwich
from copocone.runtime.clock import OutOfTime
from copocone.tree.node import Job, Node, NodeResult
from copocone.tree.node_queue import NodeQueue
from copocone.tree.problem_data import ProblemData
from copocone.tree.proof import Proof
from copocone.tree.worker_pool import WorkerPool

# The shares of a usual search that start from the root's relaxation, and from another node's.
ROOT_SEARCH = 0.1
NODE_SEARCH = 0.02
# After each search that finds nothing, the next waits for this much more of the tree's work, up to a most.
SEARCH_PAUSE = 0.002
LONGEST_PAUSE = 0.15
# A gap that is within the resolution must halve in this many nodes, or floating point is taken to be at its limit.
PATIENCE = 300


class BranchAndBound:
    """`search` starts from a relaxation, given as the products of (1, x). `root` is the root's.

    `resolution` gives the gap, at the best solution, that a solver's tolerance may leave.
    """

    def __init__(
        self,
        data: ProblemData,
        search: Callable[[Effort], Iterator[Found]],
        resolution: Callable[[Solution], float],
        sandwich: Sandwich,
        outcome: Outcome,
    ) -> None:
        self._resolution, self._halved = resolution, (math.inf, 0)
        self.data, self._search, self._sandwich, self._outcome = data, search, sandwich, outcome
        self._best, self._objective_limit, self._proof = sandwich.best, data.objective_limit, Proof(data)
        on_a_face = bool(data.program.A.shape[0])
        root_seconds = time_estimates.node_seconds(data.order, on_a_face=on_a_face)
        slowdown = time_estimates.slowdown(root_seconds, sandwich.clock)
        self._root_seconds = slowdown * root_seconds
        self._result_seconds = slowdown * time_estimates.REPORTING * sandwich.best.form.n**2
        # The nodes stop early enough for the last one to be bounded, and for the result to be made.
        overrun = slowdown * time_estimates.overrun_seconds(data.order, on_a_face=on_a_face) + self._result_seconds
        self._clock = replace(
            sandwich.clock, deadline=sandwich.clock.deadline - max(0.0, overrun - time_estimates.GRACE)
        )
        self._pool = WorkerPool(sandwich.options.executor, data.program.n, self._clock)
        self._waiting = NodeQueue()
        self._waiting.add(0, Node(data.program.lb, data.program.ub), seeking=False)
        self._pruned_bound, self._numbered = math.inf, 1
        self._pause = self._rested = 0.0
        self._searched_root = False
        self.root: np.ndarray | None = None

    @property
    def _cutoff(self) -> float:
        return min(self._best.cutoff * self._best.presolved.scaling.unit, self._objective_limit)

    def run(self) -> None:
        best, pool = self._best, self._pool
        self._outcome.engine = "branch and cut"
        try:
            if self._root_seconds + self._result_seconds > self._sandwich.clock.remaining + time_estimates.GRACE:
                self._search_instead()
            while not (best.settled() or self._stalled()):
                self._hand_out()
                if not pool.running:
                    break
                # The root is known to fit, at least with one iteration.
                (self._clock if self._outcome.iterations else self._sandwich.clock).check()
                self._take(pool.first_result())
        except KeyboardInterrupt:
            self._drop_root_unless_within(0.0)
            raise
        finally:
            pool.close()
            self._drop_root_unless_within(self._sandwich.clock.remaining)
        if not self._waiting and not pool.running:
            best.offer(empty_tree(self._bound(), self._objective_limit))
        self._outcome.status = best.verdict.status if best.verdict else "optimal" if best.settled() else "finished"

    def _drop_root_unless_within(self, seconds: float) -> None:
        """Do without the root's relaxation, which no bound needs, if the caller could not lift it in time."""
        if time_estimates.LIFTING_SHARE * self._root_seconds + self._result_seconds > seconds + time_estimates.GRACE:
            self.root = None

    def _search_instead(self) -> None:
        """Give the time to the local search, since the root could not be bounded in it."""
        sandwich = self._sandwich
        clock = replace(sandwich.clock, deadline=sandwich.clock.deadline - self._result_seconds)
        clock.check()
        for found in sandwich.family.search(Effort(sandwich.rng, clock)):
            self._best.offer(found)
            if sandwich.closed:
                return
            clock.check()
        raise OutOfTime

    def _stalled(self) -> bool:
        (lower, upper), best, nodes = self._best.bounds(), self._best.solution, self._outcome.iterations
        if best is None or not self._halved[0] / 2 < upper - lower <= self._resolution(best):
            self._halved = upper - lower, nodes
        return nodes - self._halved[1] > PATIENCE

    def _hand_out(self) -> None:
        while self._waiting and self._pool.has_capacity:
            number, node = self._waiting.pop()
            if node.dual_bound >= self._cutoff:
                self._pruned_bound = min(self._pruned_bound, node.dual_bound)
                continue
            alone = not (self._waiting or self._pool.running)
            self._pool.start(number, Job(self.data, node, self._cutoff, self._sandwich.options.seed), alone=alone)

    def _take(self, results: list[tuple[int, NodeResult]]) -> None:
        """Record the oldest job's visits. The job counts in the bound until its children do."""
        number, job, _ = self._pool.running[0]
        nodes = [(number, job.node)]
        for place, result in results:
            numbers = range(self._numbered, self._numbered + len(result.children))
            self._proof.add(nodes[place][0], result, numbers)
            nodes += zip(numbers, result.children, strict=True)
            self._numbered = numbers.stop
            self._pruned_bound = min(self._pruned_bound, result.pruned_bound)
            self._outcome.iterations += 1
            self._sandwich.timeline.nodes += result.bound is not None and not nodes[place][1].revisited
        visited = {place for place, _ in results}
        for place, (number, node) in enumerate(nodes):
            if place not in visited:
                self._waiting.add(number, node, seeking=math.isinf(self._best.upper_value))
        self._pool.running.popleft()
        self._report()
        for place, result in results:
            self._search_from(result, nodes[place][1].depth == 0)

    def _bound(self) -> CasesBound:
        running = [job.node.dual_bound for _, job, _ in self._pool.running]
        leaves = [self._pruned_bound, self._objective_limit, self._waiting.dual_bound, *running]
        return tree_bound(leaves, replace(self._proof, claim=min(leaves)))

    def _report(self) -> None:
        self._sandwich.timeline.open_nodes = len(self._waiting) + len(self._pool.running)
        bound = self._bound()
        if -math.inf < bound.value < self._objective_limit or math.isfinite(self._best.upper_value):
            self._best.offer_unscaled(bound)

    def _search_from(self, result: NodeResult, at_root: bool) -> None:
        sandwich, best = self._sandwich, self._best
        self._rested += result.work
        if result.moments is None or result.bound is None or not np.isfinite(result.moments).all():
            return
        self.root = result.moments if at_root else self.root
        too_soon = result.children and not at_root and self._rested < self._pause
        if too_soon or result.bound.value >= self._cutoff:
            return
        before = best.upper_value
        share = ROOT_SEARCH if at_root else NODE_SEARCH
        first = at_root and not self._searched_root and self._root_seconds < time_estimates.GRACE
        self._searched_root |= at_root
        clock = sandwich.clock.at_least(time_estimates.ROUNDING_SECONDS) if first else sandwich.clock
        clock.check()
        for found in self._search(Effort(sandwich.rng, clock, result.moments, share, best.solution)):
            best.offer(found)
            clock.check()
        gained = best.upper_value < before - 1e-6 * abs(best.upper_value)
        self._pause = 0.0 if gained else min(self._pause + SEARCH_PAUSE, LONGEST_PAUSE)
        self._rested = 0.0
