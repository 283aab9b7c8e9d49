"""The semidefinite relaxation of a node, solved in rounds of ADMM with cuts added and dropped between them.

It minimises <C, Y> over the PSD matrices Y, which stand for tt', subject to Y_00 = 1, BY = 0, Y_jj <= 1, the
linearised quadratic rows and the cuts. That is Shor's relaxation, strengthened by the cuts. Nothing here needs to be
accurate: it only proposes multipliers, from which `checks/qp/boxes.py` computes a safe bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from copocone.engines.splitting.hildreth import Rows
from copocone.engines.splitting.with_cuts import FIRST_BALANCE, CutSplitting, Tuning
from copocone.runtime.compiled import compiled
from copocone.standard.trust_region import TrustRegion
from copocone.tree import cuts
from copocone.tree.problem_data import Terms
from copocone.tree.subproblem import DIVISOR_FLOOR, Multipliers, Subproblem

# The iterations of a round. With linear rows ADMM converges more slowly, and cuts that are chosen early do not last.
ITERATIONS = 29
LONG_ITERATIONS = 50
# Where most variables are two-valued, the iterate rests near a vertex while the multipliers have far to go. Equal steps
# would then keep raising the penalty, until the bound is mostly noise. Other programs need a more accurate iterate.
DISCRETE = Tuning(period=7, dual_step_ratio=2.0, min_balance=2.0)
CONTINUOUS = Tuning(period=4, dual_step_ratio=0.6, min_balance=0.1)
# Up to this order a round is long and in double precision, since the interpreter's overhead dominates.
SMALL_ORDER = 24
# Cuts on five and seven coordinates are separated from this round on, counted from the root.
FIRST_ROUND_OF_LARGE_CUTS = 4
# Single precision serves while the bound is below the cutoff by this share of the objective's variation.
SINGLE_PRECISION_GAP = 3e-7
# A variable is measured from a bound if the equations' least-norm solution, or the iterate, is this far from 0.
OFF_CENTRE_BY_ROWS = 0.25
OFF_CENTRE_BY_ITERATE = 0.5
# The scales of the coordinates stay in this range, and a slack's coefficient counts as at least the last value.
MIN_SCALE = 1e-3
MAX_SCALE = 2.0
MIN_SLACK_COEFFICIENT = 1e-9
# Y_00 = 1 is all that fixes the size of the coordinates that are measured from a bound. If they outweigh it, ADMM
# swings between Y = 0 and a far too large Y. So they are shrunk until their part of the trace is at most this.
MAX_TRACE = 3.0
# A variance counts as larger by this when a child's start is conditioned on its variable, since Y is inaccurate.
VARIANCE_RIDGE = 1e-2
# A row that varies by at most this share of its constant is mostly rounding error, and is dropped.
MIN_ROW_VARIATION = 1e-10
# About the bytes of a warm start's Python objects.
WARM_START_OVERHEAD = 2000


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The final state of a relaxation, in the coordinates of its subproblem."""

    labels: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    Y: np.ndarray
    multipliers: Multipliers
    balance: float
    #: The number of rounds since the root, and the estimate of the bound after each round on this box.
    rounds: int
    estimates: tuple[float, ...]
    #: The best estimate of the last pass, which is -inf before the first.
    value: float

    @property
    def nbytes(self) -> int:
        return self.Y.nbytes + 2 * self.multipliers.cuts.nbytes + self.multipliers.products.nbytes + WARM_START_OVERHEAD


class Relaxation:
    """C and Y are in the coordinates t. ADMM runs in w, with t = offsets + scales * w, for sparse, well-scaled rows."""

    def __init__(self, subproblem: Subproblem, warm: WarmStart | None, seed: int) -> None:
        warm = _transferred(warm, subproblem) if warm else _cold_start(subproblem)
        self.subproblem = subproblem
        self.C = subproblem.scaled(subproblem.data.F)
        self.Y = warm.Y
        #: A bound on how far the objective is from its value at the centre of the box.
        self.variation = float(np.abs(self.C).sum() - abs(self.C[0, 0]))
        self.multipliers = warm.multipliers
        self.rounds = warm.rounds
        self.estimates = list(warm.estimates)
        self.best_multipliers = warm.multipliers
        self._best_estimate = -np.inf
        self._seed = seed

        self._offsets, self._units = _offsets_and_scales(subproblem, warm.Y[0])
        self._scales = self._units * _shrinkage(warm.Y, self._offsets, self._units)
        self._t_to_w = _affine_map(-self._offsets[1:] / self._scales[1:], 1 / self._scales[1:])
        self._w_to_t = _affine_map(self._offsets[1:], self._scales[1:])
        self._model_rows = _stacked(self._diagonal_rows(), self._product_rows())
        subspace = subproblem.subspace
        basis = np.zeros((subproblem.order, 0))
        if len(subspace.B):
            basis = np.linalg.qr(self._t_to_w @ np.column_stack([subspace.origin, subspace.directions]))[0]
        C = self._w_to_t.T @ self.C @ self._w_to_t
        Y = self._t_to_w @ warm.Y @ self._t_to_w.T
        is_discrete = 2 * subproblem.two_valued.sum() > len(subproblem.free)
        self._splitting = CutSplitting(C, basis, Y, warm.value, warm.balance, DISCRETE if is_discrete else CONTINUOUS)

    @property
    def warm(self) -> WarmStart:
        return WarmStart(
            labels=self.subproblem.labels,
            centres=self.subproblem.centres,
            radii=self.subproblem.radii,
            Y=self.Y,
            multipliers=self.multipliers,
            balance=self._splitting.balance,
            rounds=self.rounds,
            estimates=tuple(self.estimates),
            value=self._best_estimate,
        )

    @property
    def value(self) -> float:
        """The objective at the iterate. It is no bound: it may approach the optimum from either side."""
        return float(np.vdot(self.C, self.Y))

    def _diagonal_rows(self) -> Rows:
        """Return the rows t_j^2 <= 1, which are equations for the two-valued coordinates."""
        indices = np.arange(self.subproblem.order)
        ones = np.ones(self.subproblem.order - 1)
        lower = np.where(self.subproblem.two_valued, 1, -np.inf)
        return self._rows_in_w(Terms(indices, indices[1:], indices[1:], ones, lower, ones))

    def _product_rows(self) -> Rows:
        """Return the complementarity pairs and the quadratic rows, changed from z = (1, x) to w."""
        subproblem = self.subproblem
        count = subproblem.first_slack
        labels = subproblem.labels[:count]
        radii = subproblem.radii[:count]
        offsets = subproblem.midpoint.copy()
        offsets[labels] += radii * self._offsets[:count]
        scales = np.zeros(len(offsets))
        scales[labels] = radii * self._scales[:count]
        coordinates = np.zeros(len(offsets), dtype=np.int64)
        coordinates[labels] = np.arange(count)
        return Rows(*_substituted(subproblem.data.products, offsets, scales, coordinates, subproblem.order))

    def _rows_in_w(self, rows_in_t: Terms) -> Rows:
        order = self.subproblem.order
        return Rows(*_substituted(rows_in_t, self._offsets, self._scales, np.arange(order), order))

    def _next_cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the active cuts followed by newly separated ones, and their multipliers."""
        active = self.multipliers.weights > 0
        pool = self.multipliers.cuts[active]
        weights = self.multipliers.weights[active]
        if not self.rounds:
            return pool, weights
        rng = np.random.default_rng([self._seed, self.rounds]) if self.rounds >= FIRST_ROUND_OF_LARGE_CUTS else None
        new = cuts.separate(self.Y, self.subproblem.first_slack, self._units, pool, rng)
        return np.concatenate([pool, new]), np.append(weights, np.zeros(len(new)))

    def round(self, cutoff: float, stop: Callable[[], bool]) -> float:
        """Renew the cuts, iterate, and return an estimate of the bound. The estimate is not safe."""
        subproblem = self.subproblem
        pool, weights = self._next_cuts()
        rows = _stacked(self._model_rows, self._rows_in_w(cuts.terms_of(pool)))
        start = np.concatenate([self.multipliers.diagonal, self.multipliers.products, weights])
        is_small = subproblem.order <= SMALL_ORDER
        single_precision = not is_small and cutoff - self._best_estimate > SINGLE_PRECISION_GAP * self.variation
        iterations = LONG_ITERATIONS if is_small or len(subproblem.rows) else ITERATIONS
        y = self._splitting.run(rows, start, iterations, single_precision, stop)

        diagonal, products, weights = np.split(y, [subproblem.order - 1, len(self._model_rows.lower)])
        self.multipliers = Multipliers(diagonal, products, pool, weights)
        self.Y = self._w_to_t @ self._splitting.Y @ self._w_to_t.T
        M = self._t_to_w.T @ self._splitting.dual(rows, y) @ self._t_to_w
        trust_region = TrustRegion(M, subproblem.subspace)
        estimate = trust_region.value(trust_region.best_shift)
        self.rounds += 1
        self.estimates.append(estimate)
        if estimate > self._best_estimate:
            self._best_estimate = estimate
            self.best_multipliers = self.multipliers
        return estimate


def _offsets_and_scales(subproblem: Subproblem, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and scales of the coordinates w, given the current point t.

    A variable near a bound is measured from it. A slack is measured from its binding side, as a distance from its row.
    """
    origin = subproblem.subspace.origin
    B = subproblem.subspace.B
    variables = subproblem.variables
    slacks = slice(subproblem.first_slack, None)
    offsets = np.sign(t) * (np.abs(t) > OFF_CENTRE_BY_ITERATE)
    scales = np.ones(subproblem.order)
    if len(B):
        off_centre = np.abs(origin) > OFF_CENTRE_BY_ROWS
        off_centre[slacks] = False
        offsets[off_centre] = np.sign(origin[off_centre])
        scales[off_centre] = MAX_SCALE
        row_norms = np.linalg.norm(B[:, variables] * scales[variables], axis=1)
        coefficients = np.abs(B[:, slacks])
        slack_scales = row_norms @ (coefficients > 0) / np.maximum(coefficients.sum(axis=0), MIN_SLACK_COEFFICIENT)
        offsets[slacks] = subproblem.binding_sides[subproblem.has_slack]
        scales[slacks] = np.minimum(slack_scales, MAX_SCALE)
    scales = np.maximum(scales, MIN_SCALE)
    offsets[0] = 1.0
    scales[0] = 0.0
    return offsets, scales


def _shrinkage(Y: np.ndarray, offsets: np.ndarray, scales: np.ndarray) -> float:
    """Return the factor for all scales that keeps the coordinates with an offset within `MAX_TRACE`."""
    shifted = np.flatnonzero(offsets[1:]) + 1
    squares = (Y.diagonal() - 2 * offsets * Y[0] + offsets**2)[shifted] / scales[shifted] ** 2
    # A slack that is far from its side counts as no more than a variable at its other bound.
    trace = np.minimum(squares, 4).sum()
    return float(np.sqrt(max(1.0, trace / MAX_TRACE)))


def _affine_map(offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the matrix that takes (1, u) to (1, offsets + factors * u)."""
    matrix = np.diag(np.append(1.0, factors))
    matrix[1:, 0] = offsets
    return matrix


def _cold_start(subproblem: Subproblem) -> WarmStart:
    origin = np.clip(subproblem.subspace.origin, -1, 1)
    Y = np.outer(origin, origin) + np.diag(1 - origin**2)
    diagonal = np.zeros(subproblem.order - 1)
    products = np.zeros(len(subproblem.data.products.lower))
    multipliers = Multipliers(diagonal, products, cuts.NO_CUTS, np.zeros(0))
    return WarmStart(
        subproblem.labels, subproblem.centres, subproblem.radii, Y, multipliers, FIRST_BALANCE, 0, (), -np.inf
    )


def _transferred(warm: WarmStart, child: Subproblem) -> WarmStart:
    """Return a parent's warm start in the coordinates of its child."""
    same_box = np.array_equal(warm.radii, child.radii) and np.array_equal(warm.centres, child.centres)
    if same_box and warm.estimates:
        return warm
    # The shared coordinates are at `old` in the parent, and at `new` in the child.
    _, old, new = np.intersect1d(warm.labels[1:], child.labels[1:], assume_unique=True, return_indices=True)
    old += 1
    new += 1
    radii = np.where(child.radii[new] > 0, child.radii[new], np.inf)
    T = np.zeros((child.order, len(warm.labels)))
    T[0, 0] = 1
    T[new, 0] = (warm.centres[old] - child.centres[new]) / radii
    T[new, old] = warm.radii[old] / radii
    Y = T @ _conditioned(warm, child) @ T.T
    # Restore Y_jj <= 1, and keep Y PSD.
    shrink = 1 / np.sqrt(np.maximum(Y.diagonal(), 1))
    Y *= np.outer(shrink, shrink)
    multipliers = _transferred_multipliers(warm, child, old, new)
    return WarmStart(
        child.labels, child.centres, child.radii, Y, multipliers, warm.balance, warm.rounds, (), warm.value
    )


def _conditioned(warm: WarmStart, child: Subproblem) -> np.ndarray:
    """Return the parent's Y, read as the moments of a normal distribution, given the values that the child has fixed.

    The other variables move with the fixed ones, so the linear rows still about hold.
    """
    is_variable = (warm.labels > 0) & (warm.labels <= child.data.program.n)
    mean = warm.Y[0]
    covariance = warm.Y - np.outer(mean, mean)
    for k in np.flatnonzero(is_variable & ~np.isin(warm.labels, child.labels)):
        value = (child.midpoint[warm.labels[k]] - warm.centres[k]) / max(warm.radii[k], DIVISOR_FLOOR)
        slopes = covariance[k] / (abs(covariance[k, k]) + VARIANCE_RIDGE)
        mean = np.clip(mean + slopes * (value - mean[k]), -1, 1)
        covariance -= np.outer(slopes, covariance[k])
    return covariance + np.outer(mean, mean)


def _transferred_multipliers(warm: WarmStart, child: Subproblem, old: np.ndarray, new: np.ndarray) -> Multipliers:
    """Return the parent's multipliers for the child's rows, scaled down as the domains have shrunk."""
    parent = warm.multipliers
    # Like the entries of a cut, the index of `ratios` counts the coordinates from 1.
    ratios = np.ones(len(warm.labels) + 1)
    ratios[old + 1] = np.clip(child.radii[new] / np.maximum(warm.radii[old], DIVISOR_FLOOR), 0, 1)
    diagonal = np.zeros(child.order - 1)
    diagonal[new - 1] = parent.diagonal[old - 1] * ratios[old + 1] ** 2
    diagonal = np.where(child.two_valued, diagonal, np.minimum(diagonal, 0))

    # A variable that the child has fixed becomes t_0 or -t_0, by the side on which it lies.
    numbers = np.zeros(len(warm.labels), dtype=int)
    variables = np.flatnonzero(warm.labels[1:] <= child.data.program.n) + 1
    numbers[variables] = np.sign(child.midpoint[warm.labels[variables]] - warm.centres[variables])
    numbers[0] = 1
    numbers[old] = new + 1
    pool, kept = cuts.relabelled(parent.cuts, numbers)
    weights = parent.weights * ratios[np.abs(parent.cuts)].prod(axis=1)
    # A cut that has become 2 (1 + t_j) >= 0 is (1 + t_j)^2 + (1 - t_j^2), so the row t_j^2 <= 1 takes its weight.
    coordinates, is_bound = cuts.reduced_to_bounds(parent.cuts, numbers)
    diagonal -= np.bincount(coordinates - 1, weights[is_bound], len(diagonal))
    return Multipliers(diagonal, parent.products, pool, weights[kept])


def _stacked(top: Rows, bottom: Rows) -> Rows:
    starts = np.append(top.starts, top.starts[-1] + bottom.starts[1:])
    return Rows(starts, *(np.concatenate(parts) for parts in zip(top[1:], bottom[1:], strict=True)))


@compiled
def _substituted(
    terms: Terms, offsets: np.ndarray, scales: np.ndarray, coordinates: np.ndarray, order: int
) -> tuple[np.ndarray, ...]:
    """Return the fields of the `Rows` that result from z_i = offsets[i] + scales[i] * w[coordinates[i]]."""
    starts = np.zeros(len(terms.starts), dtype=np.int64)
    places = np.empty(3 * len(terms.values), dtype=np.uint32)
    values = np.empty(3 * len(terms.values))
    lower = terms.lower.copy()
    upper = terms.upper.copy()
    linear = np.zeros(order)
    count = 0
    for r in range(len(lower)):
        constant = 0.0
        variation = 0.0
        for e in range(terms.starts[r], terms.starts[r + 1]):
            i, j = terms.first[e], terms.second[e]
            value = terms.values[e]
            constant += value * offsets[i] * offsets[j]
            linear[coordinates[i]] += value * scales[i] * offsets[j]
            linear[coordinates[j]] += value * scales[j] * offsets[i]
            if scales[i] != 0 and scales[j] != 0:
                places[count] = coordinates[i] * order + coordinates[j]
                values[count] = value * scales[i] * scales[j]
                variation += abs(values[count])
                count += 1
        # Store the linear terms, and clear them for the next row.
        for e in range(terms.starts[r], terms.starts[r + 1]):
            for k in (coordinates[terms.first[e]], coordinates[terms.second[e]]):
                if linear[k] != 0:
                    places[count] = k
                    values[count] = linear[k]
                    variation += abs(linear[k])
                    linear[k] = 0.0
                    count += 1
        if variation <= MIN_ROW_VARIATION * abs(constant):
            count = starts[r]
        starts[r + 1] = count
        lower[r] -= constant
        upper[r] -= constant
    return starts, places[:count], values[:count], lower, upper
