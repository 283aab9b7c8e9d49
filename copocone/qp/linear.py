"""Linear and mixed-integer programs over a quadratic program's linear constraints, solved by HiGHS.

They give variable bounds (optimisation-based bound tightening), Farkas multipliers, and the feasible point nearest to
a target. HiGHS works in floats, so bounds and multipliers count only after a check in fractions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import highspy
import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.engines.highs import TOLERANCE, quiet_highs, ray_of, run_highs
from copocone.exact.box import Constraints, Derived, Vector, unproved_bounds
from copocone.exact.rational import binary, simplest
from copocone.runtime.clock import Clock
from copocone.runtime.sparse_rows import largest_in_rows, scale_rows
from copocone.standard.quadratic_program import QuadraticProgram

# A derived bound whose exact value is not found is moved outward by about this share of its size.
DERIVED_BOUND_PADDING = 2.0**-16
# A finite bound is derived again only in a program this small.
MOST_RETIGHTENED = 300
# In a large sparse program, no bound is derived if the solves, times the rows and columns of each, are more than this.
MOST_TIGHTENING_WORK = 4e6
# Nodes for HiGHS, and then for branching on complementary pairs, in one search for a feasible point.
MOST_NODES = 2000
MOST_BRANCHES = 300
# HiGHS's status "infeasible" counts, though not as safe, at this tolerance and for data within this ratio.
LOOSE_TOLERANCE = 1e-6
MODEST_RANGE = 1e6
# HiGHS refuses a lower bound that it takes for +inf, or an upper one for -inf. So bounds past this are relaxed to it.
LARGEST_BOUND = 1e19
# For bound tightening, HiGHS is told to treat every bound below this as finite.
HIGHS_INFINITY = 1e300
# The padding of an integer variable's bound stays well below 1, so that rounding removes it.
LARGEST_INTEGER_PADDING = 0.125
# A variable of a complementarity pair counts as zero up to this size, which is HiGHS's tolerance.
ZERO_IN_PAIR = 1e-9
# The nearest point is only a start for a local search, so a rough one will do.
NEAREST_POINT_GAP = 0.1
# A continuous variable is optimised afterwards, so its distance only breaks ties.
CONTINUOUS_WEIGHT = 0.01


def _highs_with(program: QuadraticProgram) -> tuple[highspy.Highs, np.ndarray]:
    """Return HiGHS loaded with the rows and bounds, and the factor by which each row is scaled."""
    highs = quiet_highs()
    sizes = largest_in_rows(program.A)
    factors = np.ldexp(1.0, -np.frexp(sizes)[1])
    highs.addVars(program.n, np.minimum(program.lb, LARGEST_BOUND), np.maximum(program.ub, -LARGEST_BOUND))
    _add_rows(highs, scale_rows(factors, program.A), program.row_lower * factors, program.row_upper * factors)
    return highs, factors


def _add_rows(highs: highspy.Highs, rows: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
    lower = np.minimum(lower, LARGEST_BOUND)
    upper = np.maximum(upper, -LARGEST_BOUND)
    highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _relaxation(program: QuadraticProgram) -> tuple[highspy.Highs, np.ndarray]:
    highs, factors = _highs_with(program.balanced)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("infinite_bound", HIGHS_INFINITY)
    return highs, factors


def _with_valid_signs(program: QuadraticProgram, y: np.ndarray) -> np.ndarray:
    """Return y with 0 for each multiplier whose sign refers to an infinite side of its row. Such entries are noise."""
    return np.where(np.isinf(np.where(y > 0, program.row_upper, program.row_lower)), 0, y)


def _fractions(y: np.ndarray, convert: Callable[[float], fmpq]) -> Vector:
    return {i: convert(y[i]) for i in np.flatnonzero(y).tolist()}


def farkas_multipliers(program: QuadraticProgram) -> Iterator[Vector]:
    """Yield candidates for Farkas multipliers, which prove the rows infeasible."""
    highs, factors = _relaxation(program)
    if run_highs(highs, Clock()) == "infeasible" and (ray := ray_of(highs, "infeasible")) is not None:
        y = _with_valid_signs(program, -ray * factors)
        if y.any():
            for convert in (simplest, binary):
                yield _fractions(y / np.abs(y).max(), convert)


def derived_bounds(
    program: QuadraticProgram, constraints: Constraints, variables: np.ndarray, least_gains: Callable[..., float]
) -> tuple[list[Derived] | None, list[tuple[int, bool]]]:
    """Return the bounds that the rows imply for the marked variables, and the (variable, is upper) where HiGHS failed.

    `program` is `constraints` in floats. None stands for rows that HiGHS finds contradictory. A bound is kept if it
    gains more than `least_gains(width, declared, derived)`.
    """
    widths = program.ub - program.lb
    in_rows = np.bincount(program.A.indices, minlength=program.n) > 0
    wanted = np.flatnonzero(variables & in_rows & (np.isinf(widths) | (program.n <= MOST_RETIGHTENED)))
    lines = program.n + program.A.shape[0]
    # The first solve starts from nothing, and takes about an iteration for each row.
    is_dear = sparse.issparse(program.Q) and (len(wanted) + program.A.shape[0]) * lines > MOST_TIGHTENING_WORK
    if not program.A.shape[0] or is_dear:
        return [], []
    highs, factors = _relaxation(program)
    if run_highs(highs, Clock()) == "infeasible":
        return None, []
    claims: list[Derived] = []
    padded: dict[tuple[int, bool], Derived] = {}
    missed: list[tuple[int, bool]] = []
    for j in wanted.tolist():
        bounds, found = _extreme_values(program, highs, factors, j)
        missed += [(j, upper) for upper in (False, True) if upper not in found]
        step = _padding(bounds, program.integer[j])
        for upper, y in found.items():
            declared = program.ub[j] if upper else program.lb[j]
            value = step * (math.ceil(bounds[1] / step) + 1 if upper else math.floor(bounds[0] / step) - 1)
            gain = declared - value if upper else value - declared
            if gain > least_gains(widths[j], declared, value):
                claims.append(Derived(j, upper, simplest(bounds[upper]), _fractions(y, simplest)))
                padded[j, upper] = Derived(j, upper, binary(value), _fractions(y, binary))
    # The exact bound is tried first, since a padded one leaves a thin strip of slack that slows every solver.
    while failures := {claim[:2] for claim in unproved_bounds(constraints, claims)}:
        claims = [claim for claim in claims if claim[:2] not in failures]
        missed += sorted(failures - padded.keys())
        claims += [padded.pop(key) for key in sorted(failures) if key in padded]
    return claims, missed


def _extreme_values(
    program: QuadraticProgram, highs: highspy.Highs, factors: np.ndarray, j: int
) -> tuple[list[float], dict[bool, np.ndarray]]:
    """Return the least and the greatest x_j, and the multipliers of each by "is upper".

    Where HiGHS finds no optimum, the value is the declared bound and there are no multipliers.
    """
    bounds = [program.lb[j], program.ub[j]]
    multipliers = {}
    unit = program.units[j]
    for upper in (False, True):
        highs.changeColCost(j, -1.0 if upper else 1.0)
        if run_highs(highs, Clock()) == "optimal":
            solution = highs.getSolution()
            bounds[upper] = solution.col_value[j] * unit
            multipliers[upper] = _with_valid_signs(program, -np.array(solution.row_dual) * factors * unit)
    highs.changeColCost(j, 0.0)
    return bounds, multipliers


def _padding(bounds: list[float], is_integer: bool) -> float:
    """Return the power of two to whose multiples a variable's bounds are rounded outward."""
    size = max([abs(bound) for bound in bounds if math.isfinite(bound)], default=0) or 1
    step = DERIVED_BOUND_PADDING * 2.0 ** math.frexp(size)[1]
    return min(step, LARGEST_INTEGER_PADDING) if is_integer else step


def equation_multipliers(B: sparse.csr_array, slopes: np.ndarray) -> np.ndarray | None:
    """Return the multipliers of min slopes'v subject to Bv = 0, v >= 0 and v_0 = 1, or None if HiGHS finds none."""
    highs = quiet_highs()
    m, n = B.shape
    size = np.abs(slopes).max() or 1.0
    first = np.eye(1, n)[0]
    factors = 1 / largest_in_rows(B)
    highs.addVars(n, first, np.where(first, 1, np.inf))
    highs.changeColsCost(n, np.arange(n, dtype=np.int32), slopes / size)
    _add_rows(highs, scale_rows(factors, B), np.zeros(m), np.zeros(m))
    if run_highs(highs, Clock()) != "optimal":
        return None
    return np.array(highs.getSolution().row_dual) * factors * size


def infeasible_by_highs(program: QuadraticProgram, clock: Clock) -> bool:
    """Return whether the unscaled data has a modest range, and HiGHS finds it infeasible at a loose tolerance."""
    sizes = np.abs(np.concatenate([program.A.data, program.lb, program.ub, program.row_lower, program.row_upper]))
    sizes = np.append(sizes[(sizes > 0) & (sizes < np.inf)], 1)
    if sizes.max() > MODEST_RANGE * sizes.min():
        return False
    repairer = Repairer(program, LOOSE_TOLERANCE)
    return repairer.nearest(np.zeros(program.n), clock) is None and repairer.infeasible


class Repairer:
    """Finds the feasible point nearest to a target, in a weighted l1 distance."""

    def __init__(self, program: QuadraticProgram, tolerance: float = TOLERANCE) -> None:
        self.program = program
        self.lb = program.lb
        self.ub = program.ub
        n = program.n
        #: Set when a complete search has found that no point is feasible.
        self.infeasible = False
        self._highs = highs = _highs_with(program)[0]
        self._all = np.arange(n, dtype=np.int32)
        # Distance is linear in a variable with two values. Any other gets a column for |x - target|.
        self._two_valued = program.integer & (self.ub - self.lb <= 1)
        self._general = np.flatnonzero(~self._two_valued)
        k = len(self._general)
        pick = sparse.eye_array(n, format="csr")[self._general]
        highs.addVars(k, np.zeros(k), np.full(k, np.inf))
        if k:
            rows = sparse.block_array([[pick, sparse.eye_array(k)], [-pick, sparse.eye_array(k)]], format="csr")
            _add_rows(highs, rows, np.zeros(2 * k), np.full(2 * k, np.inf))
        integer = self._all[program.integer]
        highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), dtype=np.uint8))
        highs.setOptionValue("mip_rel_gap", NEAREST_POINT_GAP)
        highs.setOptionValue("mip_max_nodes", MOST_NODES)
        highs.setOptionValue("mip_feasibility_tolerance", tolerance)
        highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        self._own_rows = highs.getNumRow()

    def add_tangents(self, x: np.ndarray) -> None:
        """Add the linearisations of the quadratic rows that x violates. They may cut off feasible points."""
        rows = self.program.all_rows
        misses = rows.misses(x)
        violated = np.abs(misses) > LOOSE_TOLERANCE * rows.sizes(x)
        violated[: self.program.A.shape[0]] = False
        J = rows.jacobian(x)[violated]
        limits = J @ x - misses[violated]
        factors = np.ldexp(1.0, -np.frexp(largest_in_rows(J))[1])
        is_above = misses[violated] > 0
        lower = np.where(is_above, -np.inf, limits * factors)
        upper = np.where(is_above, limits * factors, np.inf)
        _add_rows(self._highs, scale_rows(factors, J), lower, upper)

    def drop_tangents(self) -> None:
        tangents = np.arange(self._own_rows, self._highs.getNumRow(), dtype=np.int32)
        self._highs.deleteRows(len(tangents), tangents)

    def nearest(self, target: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Return a feasible point near the target, or None. Violated complementarity pairs are branched on."""
        self._set_target(np.clip(target, self.lb, self.ub))
        pairs = self.program.pairs
        # The search is depth first. A node is the mask of the variables that are fixed at zero.
        stack = [np.zeros(self.program.n, dtype=bool)]
        complete = True
        for _ in range(MOST_BRANCHES + 2 * len(pairs)):
            if not stack:
                self.infeasible = complete and self._highs.getNumRow() == self._own_rows
                break
            zero = stack.pop()
            x, conclusive = self._solve(zero, clock)
            complete &= conclusive
            if x is None:
                continue
            violated = pairs[(np.abs(x[pairs]) > ZERO_IN_PAIR).all(axis=1)]
            if not len(violated):
                smaller = pairs[np.arange(len(pairs)), np.abs(x[pairs]).argmin(axis=1)]
                x[smaller] = 0
                return x
            for j in sorted(set(violated[0]), key=lambda j: -abs(target[j])):
                if self.lb[j] <= 0 <= self.ub[j]:
                    stack.append(zero | (self._all == j))
        return None

    def _set_target(self, target: np.ndarray) -> None:
        """Make the distance from the target HiGHS's objective."""
        program = self.program
        general = self._general
        widths = self.ub - self.lb
        scales = np.where((widths > 0) & (widths < np.inf), widths, 1.0)
        weights = np.where(program.integer, 1.0, CONTINUOUS_WEIGHT) / scales
        linear = np.zeros(program.n)
        linear[self._two_valued] = 1 - 2 * (target[self._two_valued] - self.lb[self._two_valued])
        costs = np.concatenate([linear, weights[general]])
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        for row, value in enumerate(np.concatenate([target[general], -target[general]]), program.A.shape[0]):
            self._highs.changeRowBounds(row, value, np.inf)

    def _solve(self, zero: np.ndarray, clock: Clock) -> tuple[np.ndarray | None, bool]:
        """Return a point with the `zero` variables at 0, or None, and whether that answer is conclusive."""
        highs = self._highs
        highs.changeColsBounds(len(zero), self._all, np.where(zero, 0, self.lb), np.where(zero, 0, self.ub))
        status = run_highs(highs, clock)
        if status == "infeasible" or highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, status == "infeasible"
        x = np.clip(highs.getSolution().col_value[: len(zero)], self.lb, self.ub)
        return np.where(self.program.integer, x.round(), x), True
