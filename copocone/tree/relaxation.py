"""The relaxation of one node: rounds of the splitting, with cuts added and dropped between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from copocone.engines.splitting.with_cuts import FIRST_BALANCE, CutSplitting, Rows
from copocone.runtime.compiled import compiled
from copocone.standard.trust_region import TrustRegion
from copocone.tree import cuts
from copocone.tree.problem_data import Terms
from copocone.tree.subproblem import Multipliers, Subproblem

# The iterations of a round. On a face the iterate settles more slowly, and cuts chosen before that only come and go.
ITERATIONS = 26
LONG_ITERATIONS = 50
# Up to this order a round is long and in double precision, since the interpreter's part of it would be the most.
SMALL = 24
# Cuts of five and seven are sought from this round of a branch on.
LARGER_CUTS = 4
# Single precision serves while the bound is short of its goal by this share of the objective's terms.
ROUGH = 3e-7
# A variable is measured from an end if the equations put it this far from the middle, or the iterate this far.
PRESSED = 0.25
LEANING = 0.5


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Where a relaxation ended, in its own frame. `estimates` holds its bound after each round on this box."""

    labels: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    Y: np.ndarray
    multipliers: Multipliers
    balance: float
    rounds: int
    estimates: tuple[float, ...]

    @property
    def nbytes(self) -> int:
        return self.Y.nbytes + 2 * self.multipliers.cuts.nbytes + self.multipliers.products.nbytes + 2000


class Relaxation:
    """The splitting runs in coordinates w with t = anchors + scales * w, in which its rows are sparse and even."""

    def __init__(self, subproblem: Subproblem, warm: WarmStart | None, seed: int) -> None:
        self.subproblem, self._seed, order = subproblem, seed, subproblem.order
        warm = _carried(warm, subproblem) if warm else _cold(subproblem)
        self._anchors, self._scales = _units(subproblem, warm.Y[0])
        self._inward = _affine(-self._anchors[1:] / self._scales[1:], 1 / self._scales[1:])
        self._outward = _affine(self._anchors[1:], self._scales[1:])
        self._fixed_rows = self._lasting_rows()
        self.multipliers, self.rounds, self.estimates = warm.multipliers, warm.rounds, list(warm.estimates)
        self.C = subproblem.scaled(subproblem.data.F)
        self.variation, self.Y = float(np.abs(self.C).sum() - abs(self.C[0, 0])), warm.Y
        basis = np.zeros((order, 0))
        if len(subproblem.subspace.B):
            basis = np.linalg.qr(
                self._inward @ np.column_stack([subproblem.subspace.origin, subproblem.subspace.directions])
            )[0]
        C, Y = self._outward.T @ self.C @ self._outward, self._inward @ warm.Y @ self._inward.T
        self._splitting = CutSplitting(C, basis, Y, warm.balance)
        self.best: tuple[float, Multipliers] = (-np.inf, self.multipliers)

    @property
    def warm(self) -> WarmStart:
        subproblem, balance, estimates = self.subproblem, self._splitting.balance, tuple(self.estimates)
        return WarmStart(
            subproblem.labels,
            subproblem.centres,
            subproblem.radii,
            self.Y,
            self.multipliers,
            balance,
            self.rounds,
            estimates,
        )

    @property
    def value(self) -> float:
        """The objective at the iterate, which nears the relaxation's optimum from either side."""
        return float(np.vdot(self.C, self.Y))

    def _lasting_rows(self) -> Rows:
        subproblem, places = self.subproblem, np.arange(self.subproblem.order)
        ones = np.ones(subproblem.order - 1)
        squares = Terms(places, places[1:], places[1:], ones, np.where(subproblem.two_valued, 1, -np.inf), ones)
        first_slack, radii = subproblem.labels[: subproblem.first_slack], subproblem.radii[: subproblem.first_slack]
        centres, scales, where = (
            subproblem.midpoint.copy(),
            0 * subproblem.midpoint,
            np.zeros(len(subproblem.midpoint), dtype=np.int64),
        )
        centres[first_slack] += radii * self._anchors[: subproblem.first_slack]
        scales[first_slack], where[first_slack] = (
            radii * self._scales[: subproblem.first_slack],
            places[: subproblem.first_slack],
        )
        products = Rows(*_in_units(subproblem.data.products, centres, scales, where, subproblem.order))
        return _stacked(self._rows(squares), products)

    def _rows(self, terms: Terms) -> Rows:
        return Rows(
            *_in_units(terms, self._anchors, self._scales, np.arange(self.subproblem.order), self.subproblem.order)
        )

    def round(self, cutoff: float, stop: Callable[[], bool]) -> float:
        """Renew the cuts and iterate. Returns an estimate of the bound, which only the gate can confirm."""
        subproblem, held = self.subproblem, self.multipliers
        pool, weights = held.cuts[held.weights > 0], held.weights[held.weights > 0]
        if self.rounds:
            rng = np.random.default_rng([self._seed, self.rounds]) if self.rounds >= LARGER_CUTS else None
            pool = np.concatenate([pool, cuts.separate(self.Y, subproblem.first_slack, self._scales, pool, rng)])
        rows = _stacked(self._fixed_rows, self._rows(cuts.terms_of(pool)))
        start = np.concatenate([held.diagonal, held.products, weights, np.zeros(len(pool) - len(weights))])
        small = subproblem.order <= SMALL
        rough = not small and cutoff - self.best[0] > ROUGH * self.variation
        count = LONG_ITERATIONS if small or len(subproblem.rows) else ITERATIONS
        found = self._splitting.run(rows, start, count, rough, stop)
        diagonal, products, weights = np.split(found, [subproblem.order - 1, len(self._fixed_rows.lower)])
        self.multipliers = Multipliers(diagonal, products, pool, weights)
        self.Y = self._outward @ self._splitting.Y @ self._outward.T
        trust_region = TrustRegion(
            self._inward.T @ self._splitting.dual(rows, found) @ self._inward, subproblem.subspace
        )
        self.rounds += 1
        self.estimates.append(estimate := trust_region.value(trust_region.best_shift))
        if estimate > self.best[0]:
            self.best = estimate, self.multipliers
        return estimate


def _units(subproblem: Subproblem, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slack is measured from the end that binds, as a distance from its row."""
    origin, B = subproblem.subspace.origin, subproblem.subspace.B
    anchors, scales = np.sign(mean) * (np.abs(mean) > LEANING), np.ones(subproblem.order)
    if len(B):
        slacks = np.abs(B[:, subproblem.first_slack :])
        pressed = (np.abs(origin) > PRESSED) & (np.arange(subproblem.order) < subproblem.first_slack)
        anchors[pressed], scales[pressed] = np.sign(origin[pressed]), 2.0
        lengths = np.linalg.norm(B[:, 1 : subproblem.first_slack] * scales[1 : subproblem.first_slack], axis=1)
        anchors[subproblem.first_slack :] = subproblem.binding_sides[subproblem.has_slack]
        scales[subproblem.first_slack :] = np.minimum(
            lengths @ (slacks > 0) / np.maximum(slacks.sum(axis=0), 1e-9), 2.0
        )
    anchors[0], scales[0] = 1.0, 0.0
    return anchors, np.where(np.arange(subproblem.order) > 0, np.maximum(scales, 1e-3), 0)


def _affine(offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
    matrix = np.diag(np.append(1.0, factors))
    matrix[1:, 0] = offsets
    return matrix


def _cold(subproblem: Subproblem) -> WarmStart:
    origin = np.clip(subproblem.subspace.origin, -1, 1)
    Y = np.outer(origin, origin) + np.diag(1 - origin**2)
    none = Multipliers(
        np.zeros(subproblem.order - 1), np.zeros(len(subproblem.data.products.lower)), cuts.NO_CUTS, np.zeros(0)
    )
    return WarmStart(subproblem.labels, subproblem.centres, subproblem.radii, Y, none, FIRST_BALANCE, 0, ())


def _carried(warm: WarmStart, subproblem: Subproblem) -> WarmStart:
    """A parent's end in a child's frame."""
    if (
        np.array_equal(warm.radii, subproblem.radii)
        and np.array_equal(warm.centres, subproblem.centres)
        and warm.estimates
    ):
        return warm
    _, old, new = np.intersect1d(warm.labels[1:], subproblem.labels[1:], assume_unique=True, return_indices=True)
    old, new = old + 1, new + 1
    radii = np.where(subproblem.radii[new] > 0, subproblem.radii[new], np.inf)
    T = np.zeros((subproblem.order, len(warm.labels)))
    T[0, 0], T[new, 0], T[new, old] = 1, (warm.centres[old] - subproblem.centres[new]) / radii, warm.radii[old] / radii
    Y = T @ warm.Y @ T.T
    shrink = 1 / np.sqrt(np.maximum(Y.diagonal(), 1))
    ratios, labels = np.ones(len(warm.labels) + 1), np.zeros(len(warm.labels), dtype=int)
    ratios[old + 1] = np.clip(subproblem.radii[new] / np.maximum(warm.radii[old], 1e-300), 0, 1)
    first_slack = np.flatnonzero(warm.labels[1:] <= subproblem.data.program.n) + 1
    labels[first_slack] = np.sign(subproblem.midpoint[warm.labels[first_slack]] - warm.centres[first_slack])
    labels[0], labels[old] = 1, new + 1
    before, diagonal = warm.multipliers, np.zeros(subproblem.order - 1)
    diagonal[new - 1] = before.diagonal[old - 1] * ratios[old + 1] ** 2
    diagonal = np.where(subproblem.two_valued, diagonal, np.minimum(diagonal, 0))
    pool, kept = cuts.relabelled(before.cuts, labels)
    weights = (before.weights * ratios[np.abs(before.cuts)].prod(axis=1))[kept]
    multipliers = Multipliers(diagonal, before.products, pool, weights)
    Y *= np.outer(shrink, shrink)
    return WarmStart(
        subproblem.labels, subproblem.centres, subproblem.radii, Y, multipliers, warm.balance, warm.rounds, ()
    )


def _stacked(top: Rows, bottom: Rows) -> Rows:
    starts = np.append(top.starts, top.starts[-1] + bottom.starts[1:])
    return Rows(starts, *(np.concatenate(parts) for parts in zip(top[1:], bottom[1:], strict=True)))


@compiled
def _in_units(
    terms: Terms, centres: np.ndarray, scales: np.ndarray, where: np.ndarray, order: int
) -> tuple[np.ndarray, ...]:
    """The rows after z_i = centres[i] + scales[i] * w[where[i]]. One that hardly varies is left free."""
    starts, lower, upper = np.zeros(len(terms.starts), dtype=np.int64), terms.lower.copy(), terms.upper.copy()
    places, values = np.empty(3 * len(terms.values), dtype=np.uint32), np.empty(3 * len(terms.values))
    linear, count = np.zeros(order), 0
    for r in range(len(lower)):
        constant, varying = 0.0, 0.0
        for e in range(terms.starts[r], terms.starts[r + 1]):
            i, j, value = terms.first[e], terms.second[e], terms.values[e]
            constant += value * centres[i] * centres[j]
            linear[where[i]] += value * scales[i] * centres[j]
            linear[where[j]] += value * scales[j] * centres[i]
            if scales[i] != 0 and scales[j] != 0:
                places[count], values[count] = where[i] * order + where[j], value * scales[i] * scales[j]
                varying += abs(values[count])
                count += 1
        for e in range(terms.starts[r], terms.starts[r + 1]):
            for k in (where[terms.first[e]], where[terms.second[e]]):
                if linear[k] != 0:
                    places[count], values[count] = k, linear[k]
                    varying += abs(linear[k])
                    linear[k] = 0.0
                    count += 1
        if varying <= 1e-10 * abs(constant):
            count = starts[r]
        starts[r + 1] = count
        lower[r] -= constant
        upper[r] -= constant
    return starts, places[:count], values[:count], lower, upper
