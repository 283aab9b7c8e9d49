"""A program's linear constraints in HiGHS: derived bounds, and the nearest feasible point."""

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
PADDING = 2.0**-16
# A finite bound is derived again only in a program this small.
MOST_RETIGHTENED = 300
# Nodes for HiGHS, and then for branching on complementary pairs, in one search for a feasible point.
MOST_NODES = 2000
MOST_BRANCHES = 300
# HiGHS's word that no point is feasible counts, though not as safe, at this tolerance and for data within this ratio.
LOOSE_TOLERANCE = 1e-6
MODEST_RANGE = 1e6
# HiGHS refuses a lower end that it takes for infinite, so one past this is loosened. So is an upper one.
LARGEST_BOUND = 1e19


def _highs_with(program: QuadraticProgram) -> tuple[highspy.Highs, np.ndarray]:
    """The rows and bounds, and the factor by which each row is scaled."""
    sizes, highs = largest_in_rows(program.A), quiet_highs()
    factors = np.ldexp(1.0, -np.frexp(sizes)[1])
    highs.addVars(program.n, np.minimum(program.lb, LARGEST_BOUND), np.maximum(program.ub, -LARGEST_BOUND))
    _add_rows(highs, scale_rows(factors, program.A), program.row_lower * factors, program.row_upper * factors)
    return highs, factors


def _add_rows(highs: highspy.Highs, rows: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
    lower, upper = np.minimum(lower, LARGEST_BOUND), np.maximum(upper, -LARGEST_BOUND)
    highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _relaxation(program: QuadraticProgram) -> tuple[highspy.Highs, np.ndarray]:
    highs, factors = _highs_with(program.balanced)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("infinite_bound", 1e300)
    return highs, factors


def _with_valid_signs(program: QuadraticProgram, y: np.ndarray) -> np.ndarray:
    """Multipliers without the noise of the wrong sign, which would lean on an infinite end of its row."""
    return np.where(np.isinf(np.where(y > 0, program.row_upper, program.row_lower)), 0, y)


def _fractions(y: np.ndarray, convert: Callable[[float], fmpq]) -> Vector:
    return {i: convert(y[i]) for i in np.flatnonzero(y).tolist()}


def farkas_multipliers(program: QuadraticProgram) -> Iterator[Vector]:
    """Candidates for multipliers that show the rows to be contradictory."""
    highs, factors = _relaxation(program)
    if run_highs(highs, Clock()) == "infeasible" and (ray := ray_of(highs, "infeasible")) is not None:
        y = _with_valid_signs(program, -ray * factors)
        yield from (_fractions(y / np.abs(y).max(), convert) for convert in (simplest, binary) if y.any())


def derived_bounds(
    program: QuadraticProgram, constraints: Constraints, variables: np.ndarray, least_gains: Callable[..., float]
) -> tuple[list[Derived] | None, list[tuple[int, bool]]]:
    """Bounds that the rows put on the marked variables, each with its proof, and the ends on which HiGHS has failed.

    `program` is `constraints` in floats. None stands for rows that HiGHS finds contradictory. A bound is kept if it
    gains more than `least_gains(width, declared, derived)`.
    """
    if not program.A.shape[0]:
        return [], []
    (highs, factors), n, units = _relaxation(program), program.n, program.units
    if run_highs(highs, Clock()) == "infeasible":
        return None, []
    claims, padded, missed, widths = [], {}, [], program.ub - program.lb
    in_rows = np.bincount(program.A.indices, minlength=n) > 0
    for j in np.flatnonzero(variables & in_rows & (np.isinf(widths) | (n <= MOST_RETIGHTENED))).tolist():
        bounds, found = [program.lb[j], program.ub[j]], {}
        for upper in (False, True):
            highs.changeColCost(j, -1.0 if upper else 1.0)
            if run_highs(highs, Clock()) == "optimal":
                solution = highs.getSolution()
                bounds[upper] = solution.col_value[j] * units[j]
                found[upper] = _with_valid_signs(program, -np.array(solution.row_dual) * factors * units[j])
            else:
                missed.append((j, upper))
        highs.changeColCost(j, 0.0)
        step = (
            PADDING
            * 2.0 ** math.frexp(max([abs(bound) for bound in bounds if math.isfinite(bound)], default=0) or 1)[1]
        )
        step = min(step, 0.125) if program.integer[j] else step
        for upper, y in found.items():
            declared = program.ub[j] if upper else program.lb[j]
            value = step * (math.ceil(bounds[1] / step) + 1 if upper else math.floor(bounds[0] / step) - 1)
            gain = declared - value if upper else value - declared
            if gain > least_gains(widths[j], declared, value):
                claims.append(Derived(j, upper, simplest(bounds[upper]), _fractions(y, simplest)))
                padded[j, upper] = Derived(j, upper, binary(value), _fractions(y, binary))
    # The exact bound is tried first, since padding leaves a sliver that slows every solver.
    while failures := {claim[:2] for claim in unproved_bounds(constraints, claims)}:
        claims = [claim for claim in claims if claim[:2] not in failures]
        missed += sorted(failures - padded.keys())
        claims += [padded.pop(key) for key in sorted(failures) if key in padded]
    return claims, missed


def equation_multipliers(B: sparse.csr_array, slopes: np.ndarray) -> np.ndarray | None:
    """The multipliers of min slopes'v subject to Bv = 0, v >= 0 and v_0 = 1."""
    highs, (m, n), size = quiet_highs(), B.shape, np.abs(slopes).max() or 1.0
    first = np.eye(1, n)[0]
    factors = 1 / largest_in_rows(B)
    highs.addVars(n, first, np.where(first, 1, np.inf))
    highs.changeColsCost(n, np.arange(n, dtype=np.int32), slopes / size)
    _add_rows(highs, scale_rows(factors, B), np.zeros(m), np.zeros(m))
    return np.array(highs.getSolution().row_dual) * factors * size if run_highs(highs, Clock()) == "optimal" else None


def plainly_infeasible(program: QuadraticProgram, clock: Clock) -> bool:
    """Whether HiGHS finds no point even at a loose tolerance, in the user's own data, if that has a modest range."""
    sizes = np.abs(np.concatenate([program.A.data, program.lb, program.ub, program.row_lower, program.row_upper]))
    sizes = np.append(sizes[(sizes > 0) & (sizes < np.inf)], 1)
    if sizes.max() > MODEST_RANGE * sizes.min():
        return False
    repairer = Repairer(program, LOOSE_TOLERANCE)
    return repairer.nearest(np.zeros(program.n), clock) is None and repairer.infeasible


class Repairer:
    """Finds the feasible point nearest to a target, in a weighted l1 distance."""

    def __init__(self, program: QuadraticProgram, tolerance: float = TOLERANCE) -> None:
        lb, ub, n = program.lb, program.ub, program.n
        self.program, self.lb, self.ub = program, lb, ub
        #: Set when a search has run to its end and found that no point is feasible.
        self.infeasible = False
        self._highs = highs = _highs_with(program)[0]
        self._all = np.arange(n, dtype=np.int32)
        # Distance is linear in a variable with two values. Any other gets a column for |x - target|.
        self._two_valued = program.integer & (ub - lb <= 1)
        self._general = np.flatnonzero(~self._two_valued)
        k, pick = len(self._general), sparse.eye_array(n, format="csr")[self._general]
        highs.addVars(k, np.zeros(k), np.full(k, np.inf))
        if k:
            rows = sparse.block_array([[pick, sparse.eye_array(k)], [-pick, sparse.eye_array(k)]], format="csr")
            _add_rows(highs, rows, np.zeros(2 * k), np.full(2 * k, np.inf))
        integer = self._all[program.integer]
        highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), dtype=np.uint8))
        highs.setOptionValue("mip_rel_gap", 0.1)
        highs.setOptionValue("mip_max_nodes", MOST_NODES)
        highs.setOptionValue("mip_feasibility_tolerance", tolerance)
        highs.setOptionValue("primal_feasibility_tolerance", tolerance)

    def nearest(self, target: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Depth first over the complementary pairs that the nearest point breaks."""
        self._set_target(np.clip(target, self.lb, self.ub))
        pairs, stack, complete = self.program.pairs, [np.zeros(self.program.n, dtype=bool)], True
        for _ in range(MOST_BRANCHES + 2 * len(pairs)):
            if not stack:
                self.infeasible = complete
                break
            zero = stack.pop()
            x, conclusive = self._solve(zero, clock)
            complete &= conclusive
            if x is None:
                continue
            violated = pairs[(np.abs(x[pairs]) > 1e-9).all(axis=1)]
            if not len(violated):
                x[pairs[np.arange(len(pairs)), np.abs(x[pairs]).argmin(axis=1)]] = 0
                return x
            for j in sorted(set(violated[0]), key=lambda j: -abs(target[j])):
                if self.lb[j] <= 0 <= self.ub[j]:
                    stack.append(zero | (self._all == j))
        return None

    def _set_target(self, target: np.ndarray) -> None:
        program, general, widths = self.program, self._general, self.ub - self.lb
        # A continuous variable is optimised afterwards, so it only breaks ties.
        weights = np.where(program.integer, 1.0, 0.01) / np.where((widths > 0) & (widths < np.inf), widths, 1.0)
        linear = np.zeros(program.n)
        linear[self._two_valued] = 1 - 2 * (target[self._two_valued] - self.lb[self._two_valued])
        costs = np.concatenate([linear, weights[general]])
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        for row, value in enumerate(np.concatenate([target[general], -target[general]]), program.A.shape[0]):
            self._highs.changeRowBounds(row, value, np.inf)

    def _solve(self, zero: np.ndarray, clock: Clock) -> tuple[np.ndarray | None, bool]:
        """A point, if one is found, and whether finding none proves that there is none."""
        highs, integer = self._highs, self.program.integer
        highs.changeColsBounds(len(zero), self._all, np.where(zero, 0, self.lb), np.where(zero, 0, self.ub))
        status = run_highs(highs, clock)
        if status == "infeasible" or highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, status == "infeasible"
        x = np.clip(highs.getSolution().col_value[: len(zero)], self.lb, self.ub)
        return np.where(integer, x.round(), x), True
