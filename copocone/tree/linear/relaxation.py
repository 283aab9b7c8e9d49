"""A linear node: solve its linear program, bound it, and then prune, tighten or branch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from copocone.tree.linear import separable
from copocone.tree.linear.branching import Brancher
from copocone.tree.linear.linearisation import Linearisation, product_count
from copocone.tree.linear.node_program import LinearStart, NodeProgram
from copocone.tree.linear.simplex import ITERATION_SECONDS, SOLVE_SECONDS, Simplex
from copocone.tree.node import TOKEN_SHARE, Job, Node, NodeResult
from copocone.tree.problem_data import ProblemData
from copocone.tree.splits import Box

# The rounds of cuts at the root, and at another node.
ROOT_ROUNDS = 60
NODE_ROUNDS = 4
# A node is solved again, before it branches, if tightening has removed this share of the ranges that it tried.
LEAST_MEAN_GAIN = 0.03
# The same for reduced costs, in whole ranges.
LEAST_TOTAL_GAIN = 3.0
# The root, and another node, return to the queue at most this often.
MOST_ROOT_PASSES = 12
MOST_PASSES = 3
# One pass of tightening by linear programs gets about this many seconds under quadratic rows, and this many otherwise.
TIGHTENING_WORK = 0.5
SHORT_TIGHTENING_WORK = 0.02
# A program is sparse with up to this many products for each variable.
SPARSE_PRODUCTS = 5
# The bound of a denser one is seldom good. Its root counts as dearer, by this share for each further product.
DENSITY_PENALTY = 1.0
# About the seconds that a node takes outside HiGHS.
NODE_SECONDS = 4e-4


class LinearRelaxation:
    """The `NodeRelaxation` by linear programs."""

    name = "linear"
    is_threaded = False
    is_cheap = True

    def __init__(self, data: ProblemData) -> None:
        self.data = data

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.data)

    @cached_property
    def root_work(self) -> float:
        # Each product has a column and about two rows, and the simplex method takes about an iteration for each.
        program = self.data.program
        products = product_count(self.data)
        rows = program.A.shape[0] + len(self.data.products.lower)
        work = SOLVE_SECONDS + ITERATION_SECONDS * (products + rows) * (program.n + rows + 3 * products)
        return work * (1 + DENSITY_PENALTY * max(products / program.n - SPARSE_PRODUCTS, 0))

    @cached_property
    def least_share(self) -> float:
        # Under sparse quadratic rows, the bound often stays flat until the tree is nearly done.
        program = self.data.program
        is_sparse = product_count(self.data) <= SPARSE_PRODUCTS * program.n
        return 1.0 if program.quadratic_rows and is_sparse else TOKEN_SHARE

    def process(self, job: Job, node: Node, box: Box, result: NodeResult, stop: Callable[[], bool]) -> None:
        if not (node.depth or node.passes) and self._bound_by_tangents(node, box, result, stop):
            return
        with Simplex(stop) as simplex:
            assert node.warm is None or isinstance(node.warm, LinearStart)
            program = NodeProgram(self.linearisation, simplex, box.lb, box.ub, node.warm, job.cutoff)
            self._process(job, node, box, program, result, stop)
        result.work += NODE_SECONDS + simplex.work

    def _bound_by_tangents(self, node: Node, box: Box, result: NodeResult, stop: Callable[[], bool]) -> bool:
        """Take the first pass of a large separable convex root, and return whether that has given a bound."""
        linearisation = self.linearisation
        found = separable.tangent_bound(linearisation, box, stop) if separable.is_separable(linearisation) else None
        if found is None:
            return False
        bound, x = found
        result.bound = bound
        result.moments = np.append(1.0, x)[None]
        result.work += separable.SECONDS_PER_NONZERO * (len(x) + self.data.program.A.nnz)
        result.revisit(node, box, max(bound.value, node.dual_bound), LinearStart(None, bound.cuts, bound.nbytes))
        return True

    def _process(
        self, job: Job, node: Node, box: Box, program: NodeProgram, result: NodeResult, stop: Callable[[], bool]
    ) -> None:
        is_root = node.depth == 0
        bound = program.solve(ROOT_ROUNDS if is_root else NODE_ROUNDS)
        if not bound.objective_weight:
            result.refutation = bound
            return
        result.bound = bound
        dual_bound = max(bound.value, node.dual_bound)
        if dual_bound >= job.cutoff:
            result.prune(dual_bound)
            return
        result.moments = np.append(1.0, program.columns[: len(box.lb)])[None]
        if stop():
            result.revisit(node, box, dual_bound, program.start)
            return

        # Only the first pass of the root is sure to be followed by a search for a cutoff.
        is_first = is_root and not node.passes
        may_return = node.passes < (MOST_ROOT_PASSES if is_root else MOST_PASSES)
        is_tighter = program.narrow_by_reduced_costs() >= LEAST_TOTAL_GAIN
        if is_root and may_return and not is_first:
            variables = self._nonlinear_variables(box)
            work = TIGHTENING_WORK if self.data.program.quadratic_rows else SHORT_TIGHTENING_WORK
            gain = program.narrow_by_optimising(variables, work)
            is_tighter |= gain > LEAST_MEAN_GAIN * len(variables)
        result.narrow(program.narrowings, job.cutoff)
        x = program.columns[: len(box.lb)]
        is_cut_off = bool(program.narrowings) and bool(((x < box.lb) | (x > box.ub)).any())
        if is_first or (box.lb > box.ub).any() or is_cut_off or (is_tighter and may_return):
            result.revisit(node, box, dual_bound, program.start)
            return

        brancher = Brancher(program, box, job.pseudocosts)
        result.is_feasible = brancher.is_feasible
        result.branch(node, box, brancher.branching(), bound.value, program.start)
        result.observations += brancher.observations

    def _nonlinear_variables(self, box: Box) -> np.ndarray:
        """Return the variables of products whose ranges can still shrink."""
        linearisation = self.linearisation
        variables = np.union1d(linearisation.first, linearisation.second)
        return variables[(box.ub - box.lb > self.data.program.integer)[variables]]
