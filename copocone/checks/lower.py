"""Safe lower bounds from inexact multipliers.

Any y and any blocks give a bound. Make the blocks PSD and let t be such that S + tE is then in the inner cone,
with every rounding error counted against us. For each feasible X, <C, X> >= b'y + <S, X> >= b'y - t <E, X>.

That needs a bound on <E, X>, unless t is 0. Without one, y counts only if it is feasible in its own right, up to a
small share of the terms of each entry of S. Such a bound is not safe.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from copocone.checks.evidence import NOT_SAFE, Bound
from copocone.checks.safety import SAFE, Safe
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout
from copocone.standard.faces import Face, Residual
from copocone.standard.form import EPS, StandardForm, clip_signs
from copocone.standard.prior_bounds import PriorBounds
from copocone.symmetry.block_orbits import ConeOrbits
from copocone.symmetry.layout import OrbitLayout

# A residual this small, on scaled data, is the tolerance of an engine that has converged.
CONVERGED_RESIDUAL = 1e-6
# Such a residual, where no shift repairs it, is charged this many times over.
UNREPAIRED_FACTOR = 10
# The zeros of a face get this multiple of the weight that they need, so that its rounding leaves no row negative.
ZERO_SURPLUS = 1.001
# Without a bound on <E, X>, each entry of S may miss the cone by this share of its own terms.
DUAL_TOLERANCE = 1e-8
# A multiplier this small beside the largest may be a solver's noise around 0.
MULTIPLIER_NOISE = (0.0, 1e-12, 1e-9, 1e-6)


@dataclass(frozen=True, eq=False)
class Lower(Bound):
    """A lower bound `value` on a standard form, and what it rests on.

    `objective` is b'y and `shift` is t. For each group of blocks, `factors` holds the L with P = LL'. On a
    face with complement N, `mixed` holds the M with P = LL' + NM' + MN'.
    """

    cone: ConeApproximation | None
    y: np.ndarray
    objective: float
    shift: float
    factors: list[np.ndarray] = field(default_factory=list)
    mixed: np.ndarray | None = None
    #: What is added to S on each zero of the face.
    zero_weight: float = 0.0
    #: Whether it takes a face for exact that holds only up to the rounding of the data.
    within_rounding: bool = False
    #: For a bound by symmetry, which has a factor for each of these orbits of blocks. It holds for the mean of S.
    orbits: ConeOrbits | None = None

    def times(self, factor: float) -> Lower:
        """The same bound for the cost times a power of two."""
        return replace(
            self,
            value=factor * self.value,
            y=factor * self.y,
            objective=factor * self.objective,
            shift=factor * self.shift,
            factors=[math.sqrt(factor) * L for L in self.factors],
            mixed=None if self.mixed is None else factor * self.mixed,
            zero_weight=factor * self.zero_weight,
        )


def dual_objective(form: StandardForm, y: np.ndarray) -> float:
    """b'y, rounded down."""
    return math.fsum(form.b * y) - 4 * EPS * float(np.abs(form.b) @ np.abs(y))


def slack_error(form: StandardForm, y: np.ndarray) -> np.ndarray:
    """A bound on each entry's error in `form.slack(y)`, the rounding of the data included."""
    terms = np.bincount(form.A.indices, minlength=form.n**2) + 6
    return EPS * terms * (np.abs(form.C).ravel() + form.magnitudes.T @ np.abs(y)) + form.noise


def less(objective: float, correction: float) -> float:
    """objective - correction, rounded down."""
    if not correction:
        return objective
    value = objective - correction * (1 + 1e-9)
    return -math.inf if math.isnan(value) else math.nextafter(value, -math.inf)


def shift_for(residual: np.ndarray, masses: np.ndarray) -> float:
    """The least t >= 0 with residual + t * masses >= 0; infinite if there is none."""
    rising = masses > 0
    if rising.all():
        return max(0.0, -float((residual / masses).min(initial=0.0)))
    shift = max(0.0, -float((residual[rising] / masses[rising]).min(initial=0.0)))
    return shift if (residual[~rising] + 2 * shift * masses[~rising] >= 0).all() else math.inf


class Repair:
    """The price of negative residuals, for one cone and one envelope."""

    def __init__(self, layout: Layout, prior_bounds: PriorBounds) -> None:
        self.masses, self.mass = layout.masses, prior_bounds.mass
        self.prices = None if prior_bounds.box is None else layout.greatest_weights(prior_bounds.box)

    def __call__(self, residual: np.ndarray, likely_mass: float) -> tuple[float, float]:
        """The shift t, and the correction to b'y. `likely_mass` stands in for a mass that is not bounded."""
        shift = shift_for(residual, self.masses)
        correction = shift * (self.mass if self.mass < math.inf else likely_mass) if shift else 0.0
        if self.prices is not None:
            correction = min(correction, -float(np.minimum(residual, 0) @ self.prices))
        return shift, correction


def safe_lower(
    form: StandardForm,
    cone: ConeApproximation,
    layout: Layout,
    prior_bounds: PriorBounds,
    face: Face | None,
    y: np.ndarray,
    blocks: np.ndarray,
    likely_mass: float = math.inf,
) -> Lower:
    """The bound from y and the packed blocks.

    If nothing bounds <E, X>, a y that is nearly feasible gives a bound that is not safe. `likely_mass` then says
    what its residual is worth.
    """
    lower = priced_lower(form, cone, layout, prior_bounds, face, y, blocks, likely_mass)
    if lower.safe or math.isinf(lower.value) or math.isfinite(prior_bounds.mass_below(lower.objective)):
        return lower
    largest = np.abs(lower.y).max(initial=0)
    for noise in MULTIPLIER_NOISE:
        cleaned = np.where(np.abs(lower.y) > noise * largest, lower.y, 0)
        if _is_nearly_feasible(form, layout, face, cleaned, lower):
            moved = max(lower.objective - dual_objective(form, cleaned), 0.0)
            return replace(lower, value=less(lower.value, moved))
    return replace(lower, value=-math.inf)


def lower_within_rounding(
    form: StandardForm,
    cone: ConeApproximation,
    layout: Layout,
    prior_bounds: PriorBounds,
    face: Face,
    y: np.ndarray,
    blocks: np.ndarray,
    likely_mass: float,
) -> Lower:
    """The bound for the data, within rounding of the given, that has this face exactly. It is never safe."""
    assert face.is_rounded
    ideal = replace(face, normal_residual=Residual(), zero_residual=Residual())
    lower = safe_lower(form, cone, layout, prior_bounds, ideal, y, blocks, likely_mass)
    return replace(lower, safe=NOT_SAFE, within_rounding=True)


def _is_nearly_feasible(form: StandardForm, layout: Layout, face: Face | None, y: np.ndarray, lower: Lower) -> bool:
    """Whether S is in the cone once each entry is raised by a small share of its own terms."""
    S, terms = form.slack(y), np.abs(form.C) + (form.magnitudes.T @ np.abs(y)).reshape(form.C.shape)
    if face is not None:
        S = S + lower.zero_weight * face.open_zeros
    if lower.orbits is not None:
        return _rows_hold(layout, S + DUAL_TOLERANCE * terms, lower, face)
    if face is not None and lower.mixed is not None and layout.shares is not None:
        half = lower.mixed[0] @ face.complement.T / layout.shares[0]
        if np.abs(lower.mixed / layout.shares[:, None, None] - lower.mixed[0] / layout.shares[0]).any():
            return _rows_hold(layout, S + DUAL_TOLERANCE * terms, lower, face)
        S, terms = S - half - half.T, terms + np.abs(half) + np.abs(half.T)
    if layout.entries is None or layout.shares is None or len(layout.shares) > 1:
        return _rows_hold(layout, S + DUAL_TOLERANCE * terms, replace(lower, mixed=None), None)
    # In P+N, the block can take up the residual. It is judged in the units of its own diagonal.
    S = S + DUAL_TOLERANCE * terms
    L = lower.factors[0][0]
    P = np.minimum(L @ L.T / layout.shares[0], S)
    np.fill_diagonal(P, S.diagonal())
    used = (S < 0).any(axis=0)
    if (S.diagonal()[used] <= 0).any():
        return False
    roots = np.sqrt(S.diagonal()[used])
    return bool(np.linalg.eigvalsh(P[np.ix_(used, used)] / np.outer(roots, roots)).min(initial=0) >= -DUAL_TOLERANCE)


def _rows_hold(layout: Layout, S: np.ndarray, lower: Lower, face: Face | None) -> bool:
    """Whether the blocks of a bound, or none at all, put S in the cone."""
    packed = np.zeros(layout.gram.shape[1])
    for k, (part, L) in enumerate(zip(layout.parts, lower.factors, strict=True)):
        P = L @ L.mT
        if face is not None and lower.mixed is not None:
            # A face has one part, or one for each block.
            M = lower.mixed[k : k + len(L)]
            P += M @ face.complement.T + face.complement @ M.mT
        packed[part.span] = part.pack(P)
    rows = layout.values(S)
    return bool((rows >= 0).all() or (rows >= layout.gram @ packed).all())


def priced_lower(
    form: StandardForm,
    cone: ConeApproximation,
    layout: Layout,
    prior_bounds: PriorBounds,
    face: Face | None,
    y: np.ndarray,
    blocks: np.ndarray,
    assumed_mass: float,
) -> Lower:
    """b'y less the price of the residual. If nothing bounds <E, X>, that is only an estimate, for `assumed_mass`."""
    if not (np.isfinite(y).all() and np.isfinite(blocks).all()):
        return Lower(-math.inf, SAFE, cone, np.zeros(form.m), 0.0, math.inf)
    y = clip_signs(y, form.signs)
    gram = _rebuilt(layout, face if face is not None and len(face.normals) else None, blocks)
    residual = _least_residual(form, layout, y, gram)
    loss, zero_weight = Residual(), 0.0
    if face is not None and face.open_zeros.any() and layout.is_nonnegative:
        # X is 0 there, so any multiple of the zeros may be added to S. The constraints supply it where they can.
        gains = layout.values(1.0 * face.open_zeros)
        zero_weight = ZERO_SURPLUS * shift_for(residual[gains > 0], gains[gains > 0])
        if face.covering is not None:
            y, zero_weight = y - zero_weight * face.covering, 0.0
            residual = _least_residual(form, layout, y, gram)
        else:
            residual = residual + zero_weight * gains * (1 - (layout.longest_row + 4) * EPS)
            loss = loss.plus(face.zero_residual, zero_weight)
    distance_price = 0.0
    if face is not None and gram.mixed is not None and layout.shares is not None:
        distance_price = 2 * float((np.linalg.norm(gram.mixed, axis=(1, 2)) / layout.shares).max())
        if not prior_bounds.bounded:
            loss, distance_price = loss.plus(face.linear_distance(), distance_price), 0.0
    # A loss that is linear in <E, X> becomes a part of the shift.
    objective = less(dual_objective(form, y), loss.offset)
    residual = residual - loss.rate * np.abs(layout.masses)

    mass = prior_bounds.mass_below(objective)
    is_safe = mass < math.inf
    mass = mass if is_safe else assumed_mass
    shift, correction = Repair(layout, prior_bounds)(residual, mass)
    if shift == math.inf and (worst := -float(residual.min())) <= CONVERGED_RESIDUAL:
        # E is not inside this cone, so no shift repairs its rows.
        is_safe, correction = False, UNREPAIRED_FACTOR * worst * mass
    if face is not None and distance_price:
        trace = mass if prior_bounds.box is None else min(mass, float(prior_bounds.box @ prior_bounds.box))
        correction += distance_price * face.distance(mass, trace)
    value, safe = less(objective, correction), Safe(is_safe or not shift)
    orbits = layout.orbits if isinstance(layout, OrbitLayout) else None
    return Lower(value, safe, cone, y, objective, shift, gram.factors, gram.mixed, zero_weight, orbits=orbits)


@dataclass(frozen=True, eq=False)
class _Gram:
    """Packed blocks that are PSD by construction, on the face if there is one, and the rounding of each entry."""

    packed: np.ndarray
    errors: np.ndarray
    factors: list[np.ndarray]
    mixed: np.ndarray | None


def _rebuilt(layout: Layout, face: Face | None, blocks: np.ndarray) -> _Gram:
    packed, errors = np.empty_like(blocks), np.empty_like(blocks)
    factors = layout.factors(blocks, None if face is None else face.basis)
    mixed = []
    for part, L in zip(layout.parts, factors, strict=True):
        rebuilt = L @ L.mT
        lengths = np.linalg.norm(L, axis=2)
        sizes = lengths[:, :, None] * lengths[:, None, :]
        if face is not None:
            N = face.complement
            P = part.unpack(blocks[part.span])
            M = P @ N - N @ (N.T @ P @ N) / 2
            rebuilt += M @ N.T + N @ M.mT
            sizes += np.abs(M) @ np.abs(N.T) + np.abs(N) @ np.abs(M.mT)
            mixed.append(M)
        packed[part.span] = part.pack(rebuilt)
        errors[part.span] = part.pack(sizes) * EPS * (max(L.shape[1:]) + part.summands + 8)
    return _Gram(packed, errors, factors, np.concatenate(mixed) if mixed else None)


def _least_residual(form: StandardForm, layout: Layout, y: np.ndarray, gram: _Gram) -> np.ndarray:
    """A lower bound on each row of the cone at S and the blocks, whatever the rounding."""
    S = form.slack(y).ravel()
    rounding = EPS * (layout.longest_row + np.diff(layout.gram.indptr).max(initial=0) + 4)
    margin = layout.magnitudes(slack_error(form, y) + rounding * np.abs(S))
    margin += abs(layout.gram) @ (gram.errors + rounding * np.abs(gram.packed))
    return layout.values(S) - layout.gram @ gram.packed - margin


def repriced(lower: Lower, prior_bounds: PriorBounds) -> Lower:
    """The bound from the same multipliers, once the level sets are known to be bounded."""
    value = less(lower.objective, lower.shift * prior_bounds.mass_below(lower.objective))
    return replace(lower, value=value, safe=Safe(not lower.within_rounding))


def entrywise_lower(form: StandardForm, prior_bounds: PriorBounds) -> Lower:
    """The bound that needs no solver: y = 0, and a shift that makes C nonnegative."""
    y = np.zeros(form.m)
    least = form.C.ravel() - slack_error(form, y)
    if prior_bounds.direction is not None and not form.signs[prior_bounds.direction != 0].any():
        y = prior_bounds.direction * (least / (form.A.T @ prior_bounds.direction)).min()
        least = form.slack(y).ravel() - slack_error(form, y)
    shift, objective = max(0.0, -float(least.min())), dual_objective(form, y)
    return Lower(
        less(objective, shift * prior_bounds.mass if shift else 0.0),
        Safe(prior_bounds.bounded),
        None,
        y,
        objective,
        shift,
    )
