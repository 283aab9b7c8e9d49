"""A convex node: the objective is convex, so the node's bound is that of a convex quadratic program.

Clarabel solves it without the integrality and the pairs. Its multiplier of a bound t_j <= 1 becomes half that of
t_j^2 <= 1, which has the same gradient there. So the proof, and the tightening by an ellipsoid, are those of a
semidefinite node, at the cost of one eigendecomposition.
"""

from __future__ import annotations

from collections.abc import Callable

import clarabel
import numpy as np
from scipy import sparse

from copocone.tree import cuts, splits
from copocone.tree.node import TOKEN_SHARE, Job, Node, NodeResult
from copocone.tree.problem_data import ProblemData
from copocone.tree.pseudocosts import INTEGER
from copocone.tree.semidefinite_node import Farkas, confine, farkas_multipliers, farkas_proof, lagrangian_bound
from copocone.tree.splits import Box, Branching
from copocone.tree.subproblem import Multipliers, Subproblem

# An objective counts as convex if its least eigenvalue is above minus this share of its largest. The rest is charged.
NEARLY_CONVEX = 1e-4
# A dense block past this order is left to the other relaxations.
LARGEST_ORDER = 1500
# Clarabel's tolerance, on an objective whose largest entry is 1.
TOLERANCE = 1e-11
MOST_ITERATIONS = 50
# An integer variable is fractional past this distance.
FRACTIONAL = 1e-5
# A gain counts as at least this share of the largest, so that the other child's still matters in their product.
LEAST_GAIN = 1e-6


def convex_relaxation(data: ProblemData) -> ConvexRelaxation | None:
    """Return the relaxation if it applies: to a convex objective that is no sum of squares of single variables."""
    program = data.program
    objective = data.objective
    has_cross_terms = ((objective.first > 0) & (objective.first != objective.second)).any()
    is_discrete = program.integer.any() or len(program.pairs)
    if program.quadratic_rows or not (has_cross_terms and is_discrete) or data.order > LARGEST_ORDER:
        return None
    used = 1 + np.flatnonzero(data.is_in_product & (program.lb < program.ub))
    F = data.F[np.ix_(used, used)]
    if not len(used) or (F.diagonal() < 0).any() or not F.diagonal().any():
        return None
    values = np.linalg.eigvalsh(F)
    return ConvexRelaxation(data) if values[0] >= -NEARLY_CONVEX * values[-1] else None


def _work(order: int) -> float:
    """Return about the seconds that a node of this order takes."""
    return 1.5e-3 + 6e-7 * order**2 + 3e-9 * order**3


class ConvexRelaxation:
    """The `NodeRelaxation` by a convex quadratic program. Every variable must be bounded."""

    name = "convex"
    least_share = TOKEN_SHARE
    is_threaded = False
    is_cheap = True

    def __init__(self, data: ProblemData) -> None:
        self.data = data
        self.root_work = _work(data.order)

    def process(self, job: Job, node: Node, box: Box, result: NodeResult, stop: Callable[[], bool]) -> None:
        subproblem = Subproblem(self.data, box.lb.copy(), box.ub.copy())
        result.work += _work(subproblem.order)
        t, diagonal, ray = _solved(subproblem)
        y = farkas_multipliers(subproblem) if ray is None else farkas_proof(subproblem, ray)
        if y is not None:
            result.refutation = Farkas(y)
            return
        products = np.zeros(len(self.data.products.lower))
        lagrangian, bound = lagrangian_bound(subproblem, Multipliers(diagonal, products, cuts.NO_CUTS, np.zeros(0)))
        result.bound = bound
        dual_bound = max(bound.value, node.dual_bound)
        if dual_bound >= job.cutoff:
            result.prune(dual_bound)
            return
        x = subproblem.midpoint[1:].copy()
        x[subproblem.free] += subproblem.radii[subproblem.variables] * t[: len(subproblem.free)]
        result.moments = np.append(1.0, x)[None]
        is_tighter = job.cutoff < np.inf and confine(subproblem, lagrangian, bound, box, result)
        if is_tighter and ((x < box.lb) | (x > box.ub) | (box.lb == box.ub).all()).any():
            result.revisit(node, box, dual_bound, None)
            return
        is_fractional = self.data.program.integer & (np.abs(x - x.round()) > FRACTIONAL)
        split = _on_integer(job, box, x, is_fractional) or splits.on_pair(box, x, FRACTIONAL**2)
        result.is_feasible = split is None
        result.branch(node, box, split or splits.on_widest(box, x, np.ones(len(x), dtype=bool)), bound.value, None)


def _solved(subproblem: Subproblem) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the minimiser t_1, t_2, ..., the multipliers of t_j^2 <= 1, and those of Bt = 0 if that cannot hold."""
    size = subproblem.order - 1
    if not size:
        return np.zeros(0), np.zeros(0), None
    C = subproblem.scaled(subproblem.data.F)
    B = subproblem.subspace.B
    # On the box, adding a multiple of t_j^2 - 1 only lowers the objective. It makes up for a little concavity.
    shift = max(0.0, -float(np.linalg.eigvalsh(C[1:, 1:])[0]))
    unit = float(np.abs(C[1:]).max()) or 1.0
    P = sparse.csc_matrix(np.triu(C[1:, 1:] + shift * np.eye(size)) * (2 / unit))
    A = sparse.csc_matrix(np.vstack([B[:, 1:], np.eye(size), -np.eye(size)]))
    cones = [clarabel.ZeroConeT(len(B)), clarabel.NonnegativeConeT(2 * size)]
    sides = np.append(-B[:, 0], np.ones(2 * size))
    solution = clarabel.DefaultSolver(P, C[0, 1:] * (2 / unit), A, sides, cones, _settings()).solve()
    t = np.nan_to_num(solution.x).clip(-1, 1)
    z = np.nan_to_num(solution.z, posinf=0, neginf=0)
    if "Infeasible" in str(solution.status):
        return t, np.zeros(size), z[: len(B)]
    above, below = z[len(B) :].reshape(2, size)
    return t, -unit * np.abs(above - below) / 2 - shift, None


def _settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = MOST_ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    settings.max_threads = 1
    settings.equilibrate_enable = settings.iterative_refinement_enable = False
    return settings


def _on_integer(job: Job, box: Box, x: np.ndarray, is_fractional: np.ndarray) -> Branching | None:
    """Branch on the fractional variable whose children have the best product of predicted gains."""
    candidates = np.flatnonzero(is_fractional & (box.lb < box.ub))
    if not len(candidates):
        return None
    fractions = x[candidates] - np.floor(x[candidates])
    distances = np.array([fractions, 1 - fractions])
    gains = job.pseudocosts.per_unit(INTEGER, candidates) * distances
    k = int(np.sqrt(gains + LEAST_GAIN * gains.max()).prod(axis=0).argmax())
    split = splits.on_variable(box, candidates[k], x[candidates[k]])
    return split._replace(kind=INTEGER, distances=tuple(distances[:, k].tolist()), first=int(fractions[k] > 0.5))
