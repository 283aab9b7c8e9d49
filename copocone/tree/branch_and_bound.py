"""The main loop of branch and bound: it hands out the nodes, collects their results, and calls the primal heuristic.

Each relaxation has its own open nodes, which cover the box, and `race.py` shares the work among them. They share the
incumbent, and the best of their dual bounds is the tree's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from copocone import limits
from copocone.checks.evidence import Solution
from copocone.checks.qp.gate import CasesBound, empty_tree, tree_bound
from copocone.engines import time_estimates
from copocone.engines.task import Outcome
from copocone.run.family import Effort, Found
from copocone.run.sandwich import Sandwich
from copocone.runtime.clock import Clock, OutOfTime
from copocone.tree.convex_node import convex_relaxation
from copocone.tree.linear.relaxation import LinearRelaxation
from copocone.tree.node import NodeRelaxation, NodeResult
from copocone.tree.open_nodes import OpenNodes
from copocone.tree.problem_data import ProblemData
from copocone.tree.race import Maker, Race
from copocone.tree.semidefinite_node import SemidefiniteRelaxation
from copocone.tree.worker_pool import WorkerPool

# The heuristic's effort at the root and at another node, as shares of a full local search.
ROOT_SEARCH_SHARE = 0.1
NODE_SEARCH_SHARE = 0.02
# After each search that fails, the next waits for this much more of the tree's work,
# and this multiple of the last wait, up to a maximum. Cheap nodes are many, so there the wait grows faster.
SEARCH_PAUSE = 0.002
CHEAP_PAUSE_GROWTH = 1.5
MAX_SEARCH_PAUSE = 0.15
MAX_CHEAP_SEARCH_PAUSE = 1.0
# A search has failed unless it improves the incumbent by this share. Less may be only a more accurate local optimum.
MIN_IMPROVEMENT = 1e-6
# A gap within the resolution must halve in this many nodes, or floating point is taken to be at its limit.
STALL_NODES = 300
# A semidefinite node treats a bound of this magnitude as infinite, and takes this many bytes for each entry.
INFINITE_BOUND = 1e50
SEMIDEFINITE_BYTES = 350
# With no time limit, the tree gives up if the gap does not halve in this many passes, and a range that it has split is
# still unbounded. To count splits would not do: each bounded piece may take twice as long as the one before it.
MOST_PASSES_TO_HALVE = 10_000
# Once a node is stuck, the others get this many more passes to find a better cutoff.
NODES_AFTER_STUCK = 1000
# It also gives up if it still has no finite bound after this many passes.
MOST_PASSES_WITHOUT_BOUND = 3000
# Under a node limit, one job may take this share of the nodes that are left, so that several can run at once.
JOB_NODE_SHARE = 0.1


def _is_bounded(data: ProblemData) -> bool:
    return bool((np.maximum(-data.program.lb, data.program.ub) < INFINITE_BOUND).all())


def _semidefinite(data: ProblemData) -> NodeRelaxation | None:
    fits = SEMIDEFINITE_BYTES * data.order**2 <= limits.MEMORY.value and data.order <= limits.ORDER.value
    return SemidefiniteRelaxation(data) if fits and _is_bounded(data) else None


def _convex(data: ProblemData) -> NodeRelaxation | None:
    return convex_relaxation(data) if _is_bounded(data) else None


#: The kinds of node. The first applies to every program.
RELAXATIONS: tuple[Maker, ...] = (LinearRelaxation, _semidefinite, _convex)


class BranchAndBound:
    """One tree. It offers its bounds and points to the best bounds of `sandwich`.

    `search` is the primal heuristic, which starts from a moment matrix of (1, x), and `solution` checks a point.
    `resolution` returns the gap that a solver's tolerance may leave at the incumbent.
    """

    def __init__(
        self,
        data: ProblemData,
        search: Callable[[Effort], Iterator[Found]],
        solution: Callable[[np.ndarray], Solution | None],
        resolution: Callable[[Solution], float],
        sandwich: Sandwich,
        outcome: Outcome,
    ) -> None:
        self._data = data
        self._search = search
        self._solution = solution
        self._resolution = resolution
        self._sandwich = sandwich
        self._outcome = outcome
        self._best = sandwich.best
        self._objective_limit = data.objective_limit
        #: The solution of the root's semidefinite relaxation, as the moment matrix of (1, x).
        self.root: np.ndarray | None = None

        # Linear rows confine the relaxation to a face of the semidefinite cone, which changes the time of a node.
        on_a_face = bool(data.program.A.shape[0])
        root_seconds = time_estimates.node_seconds(data.order, on_a_face=on_a_face)
        slowdown = time_estimates.slowdown(root_seconds, sandwich.clock)
        self._root_seconds = slowdown * root_seconds
        self._result_seconds = slowdown * time_estimates.REPORTING * sandwich.best.form.n**2
        # The nodes stop early enough for the last one to be bounded, and for the result to be made.
        overrun = slowdown * time_estimates.overrun_seconds(data.order, on_a_face=on_a_face) + self._result_seconds
        self._semidefinite_reserve = max(0.0, overrun - time_estimates.GRACE)
        self._has_time = self._root_seconds + self._result_seconds <= sandwich.clock.remaining + time_estimates.GRACE
        makers = RELAXATIONS if self._has_time and not sandwich.options.root_only else RELAXATIONS[:1]
        self._race = Race(data, list(makers))
        self._pool = WorkerPool(sandwich.options.executor, data.program.n, self._clock_of(self._race.trees[0]))
        #: Marks the variables that have been split while they were unbounded.
        self._was_split_unbounded = np.zeros(data.program.n, dtype=bool)
        self._gap_to_halve = math.inf
        self._halved_at = 0
        self._stuck_since: int | None = None
        self._reference_gap = math.inf
        self._reference_nodes = 0
        self._search_pause = 0.0
        self._work_since_search = 0.0
        self._has_searched_root = False

    @property
    def _cutoff(self) -> float:
        """The dual bound at which a node is pruned, in the program's units."""
        return min(self._best.cutoff * self._best.presolved.scaling.unit, self._objective_limit)

    def _clock_of(self, tree: OpenNodes) -> Clock:
        """Return the clock at which the nodes of this search must stop."""
        clock = self._sandwich.clock
        reserve = max(self._result_seconds - time_estimates.GRACE, 0.0)
        return replace(
            clock, deadline=clock.deadline - (reserve if tree.relaxation.is_cheap else self._semidefinite_reserve)
        )

    def run(self) -> None:
        """Process nodes until the gap is closed or has stalled, or none is left. At the limit, raise `OutOfTime`."""
        best = self._best
        pool = self._pool
        self._outcome.engine = "branch and cut"
        try:
            # The simplex method is far quicker on a sparse program than predicted, and gives a bound if it is stopped.
            is_dense = isinstance(self._data.program.Q, np.ndarray)
            is_late = self._race.trees[0].relaxation.root_work > self._sandwich.clock.remaining
            if not self._has_time and is_dense and is_late:
                self._search_instead()
            while not (best.settled() or self._has_stalled() or self._gives_up() or self._has_finished()):
                if self._sandwich.options.root_only and self._race.trees[0].root is None:
                    self._outcome.status = "paused"
                    return
                self._submit_jobs()
                if not pool.running:
                    break
                # The root needs no reserve: it is known to fit, at least with one iteration.
                clock = pool.clock if self._outcome.iterations else self._sandwich.clock
                clock.check()
                self._record(pool.oldest_results())
        except KeyboardInterrupt:
            self._drop_root_unless_within(0.0)
            raise
        finally:
            pool.close()
            self._drop_root_unless_within(self._sandwich.clock.remaining)
        if self._has_finished():
            self._report()
            best.offer(empty_tree(self._dual_bound(), self._objective_limit))
        if best.verdict:
            self._outcome.status = best.verdict.status
        elif best.settled():
            self._outcome.status = "optimal"
        else:
            self._outcome.status = "finished" if self._nodes_left >= 1 else "node_limit"

    def _has_finished(self) -> bool:
        """Return whether a search has pruned all of its nodes."""
        busy = {entry.job.relaxation for entry in self._pool.running}
        idle = [tree for tree in self._race.trees if not tree.queue and tree.relaxation not in busy]
        return any(not tree.stuck and tree.pruned_bound >= self._cutoff for tree in idle)

    @property
    def unbounded_variable(self) -> int | None:
        """A variable on which the tree has branched in vain: it is stuck, or still unbounded in an open node."""
        for tree in self._race.trees:
            if tree.stuck:
                return tree.stuck[0][1].stuck_on
        split = np.flatnonzero(self._was_split_unbounded)
        queued = (node for tree in self._race.trees for node in tree.queue)
        for node in chain(queued, (entry.job.node for entry in self._pool.running)) if len(split) else ():
            if (is_unbounded := np.isinf(node.ub[split] - node.lb[split])).any():
                return int(split[is_unbounded.argmax()])
        return None

    def _is_endless(self) -> bool:
        """Return whether the gap has not halved for `MOST_PASSES_TO_HALVE` passes, with an unbounded range open."""
        lower, upper = self._best.bounds()
        passes = self._outcome.iterations
        if upper - lower < self._gap_to_halve / 2:
            self._gap_to_halve = upper - lower
            self._halved_at = passes
        if passes - self._halved_at <= MOST_PASSES_TO_HALVE:
            return False
        self._halved_at = passes
        return self.unbounded_variable is not None

    def _gives_up(self) -> bool:
        """Return whether branching on unbounded ranges is taken never to end."""
        passes = self._outcome.iterations
        has_waited = passes > MOST_PASSES_WITHOUT_BOUND and self._was_split_unbounded.any()
        if has_waited and self._dual_bound().value == -math.inf:
            return True
        if not all(tree.stuck for tree in self._race.trees):
            self._stuck_since = None
            return self._sandwich.clock.deadline == math.inf and self._is_endless()
        self._stuck_since = passes if self._stuck_since is None else self._stuck_since
        return passes - self._stuck_since > NODES_AFTER_STUCK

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
        """Fill the pool with the nodes that the race chooses."""
        pool = self._pool
        for search in self._race.trees:
            search.reopen_stuck(self._cutoff)
        while pool.has_capacity and (tree := self._next_search()) is not None:
            if (numbered := tree.next_job(self._cutoff, self._sandwich.options.seed)) is None:
                if self._has_finished():
                    return
                continue
            pool.clock = min(pool.clock, self._clock_of(tree), key=lambda clock: clock.deadline)
            number, job = numbered
            job = replace(job, most_nodes=max(1.0, np.floor(JOB_NODE_SHARE * self._nodes_left)))
            pool.start(number, job, alone=not (tree.queue or pool.running))

    @property
    def _nodes_left(self) -> float:
        """The nodes that the limit allows beyond those that are done or may be done by running jobs."""
        timeline = self._sandwich.timeline
        if timeline.node_limit == math.inf:
            return math.inf
        return timeline.node_limit - timeline.nodes - sum(entry.job.most_nodes for entry in self._pool.running)

    def _next_search(self) -> OpenNodes | None:
        """Return the search that gets the next job. At the node limit, only a root that has begun goes on."""
        if self._nodes_left >= 1:
            return self._race.next(self._cutoff)
        return next((tree for tree in self._race.trees if tree.queue and tree.root and tree.root[1].passes), None)

    def _record(self, results: list[tuple[int, NodeResult]]) -> None:
        """Record the results of the oldest job, queue its open nodes, and run the heuristic."""
        number, job, _ = self._pool.running[0]
        tree = next(tree for tree in self._race.trees if tree.relaxation is job.relaxation)
        nodes = tree.record(number, job.node, results, diving=math.isinf(self._best.upper_value))
        # The job has counted in the dual bound until here, where its children do. So an interrupt loses no node.
        self._pool.running.popleft()
        self._race.note(tree, tree.dual_bound(entry.job for entry in self._pool.running))
        for index, result in results:
            self._outcome.iterations += 1
            self._sandwich.timeline.nodes += result.bound is not None and not nodes[index].passes
            if result.branching and result.children[0].unbounded_splits > nodes[index].unbounded_splits:
                self._was_split_unbounded[result.branching[1]] = True
        self._report()
        for index, result in results:
            self._search_from(result, tree, at_root=nodes[index].depth == 0)

    def _dual_bound(self) -> CasesBound:
        """Return the best global dual bound, with its proof."""
        jobs = [entry.job for entry in self._pool.running]
        value, tree = max(((tree.dual_bound(jobs), tree) for tree in self._race.trees), key=lambda pair: pair[0])
        leaves = [value, self._objective_limit]
        return tree_bound(leaves, replace(tree.proof, claim=min(leaves)))

    def _report(self) -> None:
        self._sandwich.timeline.open_nodes = max(len(tree.queue) for tree in self._race.trees) + len(self._pool.running)
        bound = self._dual_bound()
        # With no incumbent, a bound at the objective limit means infeasibility, which `run` reports.
        is_informative = -math.inf < bound.value < self._objective_limit
        if is_informative or math.isfinite(self._best.upper_value):
            self._best.offer_unscaled(bound)

    def _search_from(self, result: NodeResult, tree: OpenNodes, *, at_root: bool) -> None:
        """Run the primal heuristic from a node's relaxation, unless it is pausing or the node is cut off."""
        sandwich = self._sandwich
        best = self._best
        self._work_since_search += result.work
        if result.moments is None or result.bound is None:
            return
        if not np.isfinite(result.moments).all():
            return
        is_cheap = tree.relaxation.is_cheap
        if at_root and len(result.moments) > 1:
            self.root = result.moments
        if result.bound.value >= self._cutoff:
            return
        if result.is_feasible:
            best.offer(self._solution(result.moments[0, 1:]))
        is_due = not result.children or (at_root and not is_cheap) or self._work_since_search >= self._search_pause
        if not is_due or result.bound.value >= self._cutoff:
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
        pause = SEARCH_PAUSE + self._search_pause * (CHEAP_PAUSE_GROWTH if is_cheap else 1)
        self._search_pause = 0.0 if improved else min(pause, MAX_CHEAP_SEARCH_PAUSE if is_cheap else MAX_SEARCH_PAUSE)
        self._work_since_search = 0.0
