"""The main loop of branch and bound: it hands out the nodes, collects their results, and calls the primal heuristic.

Every feasible point that matters lies in an open node, in a running job, or in a part that has been pruned. So the
least of their dual bounds is a lower bound on the optimum at any moment, also after a time limit or an interrupt.
"""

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

# The heuristic's effort at the root and at another node, as shares of a full local search.
ROOT_SEARCH_SHARE = 0.1
NODE_SEARCH_SHARE = 0.02
# After each search that fails, the next waits for this much more of the tree's work, up to a maximum.
SEARCH_PAUSE = 0.002
MAX_SEARCH_PAUSE = 0.15
# A search has failed unless it improves the incumbent by this share. Less may be only a more accurate local optimum.
MIN_IMPROVEMENT = 1e-6
# A gap within the resolution must halve in this many nodes, or floating point is taken to be at its limit.
STALL_NODES = 300


class BranchAndBound:
    """One tree. It offers its bounds and points to the best bounds of `sandwich`.

    `search` is the primal heuristic, which starts from a moment matrix of (1, x). `resolution` returns the gap that a
    solver's tolerance may leave at the incumbent.
    """

    def __init__(
        self,
        data: ProblemData,
        search: Callable[[Effort], Iterator[Found]],
        resolution: Callable[[Solution], float],
        sandwich: Sandwich,
        outcome: Outcome,
    ) -> None:
        program = data.program
        self._data = data
        self._search = search
        self._resolution = resolution
        self._sandwich = sandwich
        self._outcome = outcome
        self._best = sandwich.best
        self._objective_limit = data.objective_limit
        self._proof = Proof(data)
        #: The solution of the root's relaxation, as the moment matrix of (1, x).
        self.root: np.ndarray | None = None

        # Linear rows confine the relaxation to a face of the semidefinite cone, which changes the time of a node.
        on_a_face = bool(program.A.shape[0])
        root_seconds = time_estimates.node_seconds(data.order, on_a_face=on_a_face)
        slowdown = time_estimates.slowdown(root_seconds, sandwich.clock)
        self._root_seconds = slowdown * root_seconds
        self._result_seconds = slowdown * time_estimates.REPORTING * sandwich.best.form.n**2
        # The nodes stop early enough for the last one to be bounded, and for the result to be made.
        overrun = slowdown * time_estimates.overrun_seconds(data.order, on_a_face=on_a_face) + self._result_seconds
        reserve = max(0.0, overrun - time_estimates.GRACE)
        self._clock = replace(sandwich.clock, deadline=sandwich.clock.deadline - reserve)

        self._pool = WorkerPool(sandwich.options.executor, program.n, self._clock)
        self._queue = NodeQueue()
        self._queue.add(0, Node(program.lb, program.ub), diving=False)
        self._next_number = 1
        self._pruned_bound = math.inf
        self._reference_gap = math.inf
        self._reference_nodes = 0
        self._search_pause = 0.0
        self._work_since_search = 0.0
        self._has_searched_root = False

    @property
    def _cutoff(self) -> float:
        """The dual bound at which a node is pruned, in the program's units."""
        return min(self._best.cutoff * self._best.presolved.scaling.unit, self._objective_limit)

    def run(self) -> None:
        """Process nodes until the gap is closed or has stalled, or none is left. At the limit, raise `OutOfTime`."""
        best = self._best
        pool = self._pool
        self._outcome.engine = "branch and cut"
        try:
            if self._root_seconds + self._result_seconds > self._sandwich.clock.remaining + time_estimates.GRACE:
                self._search_instead()
            while not (best.settled() or self._has_stalled()):
                self._submit_jobs()
                if not pool.running:
                    break
                # The root needs no reserve: it is known to fit, at least with one iteration.
                clock = self._clock if self._outcome.iterations else self._sandwich.clock
                clock.check()
                self._record(pool.oldest_results())
        except KeyboardInterrupt:
            self._drop_root_unless_within(0.0)
            raise
        finally:
            pool.close()
            self._drop_root_unless_within(self._sandwich.clock.remaining)
        if not self._queue and not pool.running:
            best.offer(empty_tree(self._dual_bound(), self._objective_limit))
        if best.verdict:
            self._outcome.status = best.verdict.status
        else:
            self._outcome.status = "optimal" if best.settled() else "finished"

    def _drop_root_unless_within(self, seconds: float) -> None:
        """Discard the root's relaxation, which no bound needs, if the caller could not lift it in time."""
        if time_estimates.LIFTING_SHARE * self._root_seconds + self._result_seconds > seconds + time_estimates.GRACE:
            self.root = None

    def _search_instead(self) -> None:
        """Give the time to the local search, since the root could not be bounded in it."""
        sandwich = self._sandwich
        clock = replace(sandwich.clock, deadline=sandwich.clock.deadline - self._result_seconds)
        clock.check()
        for candidate in sandwich.family.search(Effort(sandwich.rng, clock)):
            self._best.offer(candidate)
            if sandwich.closed:
                return
            clock.check()
        raise OutOfTime

    def _has_stalled(self) -> bool:
        """Return whether the gap has been within the resolution for `STALL_NODES` nodes without halving."""
        lower, upper = self._best.bounds()
        gap = upper - lower
        incumbent = self._best.solution
        nodes = self._outcome.iterations
        is_stalling = incumbent is not None and self._reference_gap / 2 < gap <= self._resolution(incumbent)
        if not is_stalling:
            self._reference_gap = gap
            self._reference_nodes = nodes
        return nodes - self._reference_nodes > STALL_NODES

    def _submit_jobs(self) -> None:
        """Fill the pool from the queue, and prune the nodes that the cutoff has overtaken."""
        while self._queue and self._pool.has_capacity:
            number, node = self._queue.pop()
            if node.dual_bound >= self._cutoff:
                self._pruned_bound = min(self._pruned_bound, node.dual_bound)
                continue
            job = Job(self._data, node, self._cutoff, self._sandwich.options.seed)
            self._pool.start(number, job, alone=not (self._queue or self._pool.running))

    def _record(self, results: list[tuple[int, NodeResult]]) -> None:
        """Record the results of the oldest job, queue its open nodes, and run the heuristic."""
        oldest = self._pool.running[0]
        numbers = [oldest.number]
        nodes = [oldest.job.node]
        for index, result in results:
            child_numbers = range(self._next_number, self._next_number + len(result.children))
            self._next_number = child_numbers.stop
            self._proof.add(numbers[index], result, child_numbers)
            numbers += child_numbers
            nodes += result.children
            self._pruned_bound = min(self._pruned_bound, result.pruned_bound)
            self._outcome.iterations += 1
            if result.bound is not None and not nodes[index].revisited:
                self._sandwich.timeline.nodes += 1
        processed = {index for index, _ in results}
        for index, node in enumerate(nodes):
            if index not in processed:
                self._queue.add(numbers[index], node, diving=math.isinf(self._best.upper_value))
        # The job has counted in the dual bound until here, where its children do. So an interrupt loses no node.
        self._pool.running.popleft()
        self._report()
        for index, result in results:
            self._search_from(result, at_root=nodes[index].depth == 0)

    def _dual_bound(self) -> CasesBound:
        """Return the global dual bound, with its proof."""
        running = [entry.job.node.dual_bound for entry in self._pool.running]
        leaves = [self._pruned_bound, self._objective_limit, self._queue.dual_bound, *running]
        return tree_bound(leaves, replace(self._proof, claim=min(leaves)))

    def _report(self) -> None:
        self._sandwich.timeline.open_nodes = len(self._queue) + len(self._pool.running)
        bound = self._dual_bound()
        # With no incumbent, a bound at the objective limit means infeasibility, which `run` reports.
        is_informative = -math.inf < bound.value < self._objective_limit
        if is_informative or math.isfinite(self._best.upper_value):
            self._best.offer_unscaled(bound)

    def _search_from(self, result: NodeResult, *, at_root: bool) -> None:
        """Run the primal heuristic from a node's relaxation, unless it is pausing or the node is cut off."""
        sandwich = self._sandwich
        best = self._best
        self._work_since_search += result.work
        if result.moments is None or result.bound is None:
            return
        if not np.isfinite(result.moments).all():
            return
        if at_root:
            self.root = result.moments
        is_pausing = result.children and not at_root and self._work_since_search < self._search_pause
        if is_pausing or result.bound.value >= self._cutoff:
            return

        clock = sandwich.clock
        if at_root and not self._has_searched_root:
            self._has_searched_root = True
            # A small program gets to round its first relaxation even at the time limit.
            if self._root_seconds < time_estimates.GRACE:
                clock = clock.at_least(time_estimates.ROUNDING_SECONDS)
        clock.check()
        previous_value = best.upper_value
        share = ROOT_SEARCH_SHARE if at_root else NODE_SEARCH_SHARE
        for candidate in self._search(Effort(sandwich.rng, clock, result.moments, share, best.solution)):
            best.offer(candidate)
            clock.check()
        improved = best.upper_value < previous_value - MIN_IMPROVEMENT * abs(best.upper_value)
        self._search_pause = 0.0 if improved else min(self._search_pause + SEARCH_PAUSE, MAX_SEARCH_PAUSE)
        self._work_since_search = 0.0
