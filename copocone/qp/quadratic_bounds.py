"""Variable bounds from the quadratic rows and the objective cutoff.

Shaving treats a row as a parabola in one variable, with intervals for the others. A strictly convex row is an
ellipsoid, whose bounding box bounds all of its variables. Floats propose each bound, and `exact.deduction` checks it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg

from copocone.errors import CertificateError
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import Quadratic, is_fixed
from copocone.exact.pivoting import ZERO, Budget, clipped
from copocone.exact.rational import binary, exactly, nearest, simplest
from copocone.qp.propagation import BOUND_NAMES, LARGEST_USEFUL_BOUND, Step, gains
from copocone.standard.quadratic_program import QuadraticProgram, float_bounds

# The exact check of an ellipsoid is cubic in its dimension.
LARGEST_ELLIPSOID = 150
# With a unit diagonal, a matrix counts as positive definite if its least eigenvalue is at least this.
LEAST_EIGENVALUE = 1e-10
# A row whose variables times its terms are more than this is not taken one variable at a time.
MOST_SHAVING = 5e4
# Shaving one variable costs about this many exact operations, beside those for the terms of its row.
SHAVING_WORK = 100
# A row is relaxed by this share of its terms, plus an absolute amount, so that the exact check accepts the float bound.
SHAVING_MARGIN = 1e-9
LEAST_SHAVING_MARGIN = 1e-30
# A simple fraction replaces a float bound within this relative distance. Smaller bounds count as of size SMALL_BOUND.
SIMPLE_DENOMINATOR = 100
SIMPLE_DISTANCE = 1e-6
SMALL_BOUND = 1e-3
# A radius is rounded to single precision, within that format's range, after this factor has covered the rounding.
SINGLE_RANGE = (1e-30, 1e30)
SINGLE_PADDING = 1.000001


def inverse_root(Q: np.ndarray) -> np.ndarray | None:
    """Return a W with WQW' nearly the identity, or None unless Q is small and clearly positive definite."""
    if len(Q) > LARGEST_ELLIPSOID or not len(Q) or (Q.diagonal() <= 0).any():
        return None
    units = 1 / np.sqrt(Q.diagonal())
    balanced = Q * np.outer(units, units)
    if np.linalg.eigvalsh(balanced)[0] < LEAST_EIGENVALUE:
        return None
    return linalg.solve_triangular(np.linalg.cholesky(balanced), np.diag(units), lower=True)


def by_intervals(state: Deduction, budget: Budget) -> Iterator[Step]:
    """Shave each variable of each quadratic row, and of the objective cutoff. Apply each step and yield it."""
    for k in [*range(len(state.quadratic_rows)), None]:
        for side, limit in state.sides(k):
            yield from _shaved(state, k, side, limit, budget)


def _shaved(state: Deduction, k: int | None, side: Quadratic, limit: fmpq, budget: Budget) -> Iterator[Step]:
    """Apply and yield the steps from side <= limit, which is from row k, or from the cutoff if k is None."""
    terms = side.size
    if terms * len(side.variables) > MOST_SHAVING:
        return
    for j in sorted(side.variables):
        budget.spend(4 * terms + SHAVING_WORK)
        for upper, value in _proposals(state, side, limit, j):
            if gains(state, j, upper, value) and not state.crossed:
                with suppress(CertificateError):
                    state.shave(k, j, upper, value)
                    yield "shave", "objective" if k is None else k, j, BOUND_NAMES[upper], value


def _proposals(state: Deduction, side: Quadratic, limit: fmpq, j: int) -> Iterator[tuple[bool, fmpq]]:
    """Yield candidates (is upper, value) for the bounds of x_j. A simple fraction comes before the float near it."""
    from copocone.qp.parabolas import allowed_range

    if is_fixed(state.box[j]) or (rest := side.least(state.box, {j})) is None:
        return
    if any(abs(number) > LARGEST_USEFUL_BOUND for number in (limit, rest, *state.box[j]) if number is not None):
        return
    (low, least_slope), (high, most_slope) = float_bounds([state.box[j], side.coefficient(j, state.box)])
    margin = SHAVING_MARGIN * nearest(abs(limit) + abs(rest)) + LEAST_SHAVING_MARGIN
    bounds = allowed_range(nearest(side.square(j)), (least_slope, most_slope), nearest(limit - rest), margin, low, high)
    for upper, bound in zip((False, True), bounds, strict=True):
        if not abs(bound) < float(LARGEST_USEFUL_BOUND):
            continue
        if j in state.integer:
            rounded = fmpq(binary(bound).floor() if upper else binary(bound).ceil())
            yield upper, clipped(rounded, state.box[j])
            continue
        for value in (simplest(bound, SIMPLE_DENOMINATOR), binary(bound)):
            if abs(nearest(value) - bound) <= SIMPLE_DISTANCE * max(abs(bound), SMALL_BOUND):
                yield upper, clipped(value, state.box[j])


def _short_above(radius: fmpq) -> fmpq:
    """Return a fraction with few digits that is at least the radius."""
    value = nearest(radius)
    least, most = SINGLE_RANGE
    if least < value < most:
        return binary(float(np.float32(SINGLE_PADDING * value)))
    return binary(2 * value)


def by_ellipsoids(program: QuadraticProgram, state: Deduction) -> Iterator[Step]:
    """Apply and yield the bounding box of each row that is strictly convex in the variables of its products."""
    for k, row in enumerate(program.quadratic_rows):
        support = np.unique(row.P.col)
        if len(support) > LARGEST_ELLIPSOID:
            continue
        P = np.zeros((len(support), len(support)))
        P[np.searchsorted(support, row.P.row), np.searchsorted(support, row.P.col)] = row.P.data
        sign = 1 if P.trace() > 0 else -1
        if not np.isfinite(row.upper if sign > 0 else row.lower) or (W := inverse_root(sign * P)) is None:
            continue
        centre = list(exactly(-sign * W.T @ (W @ row.q[:, support].toarray()[0]) / 2))
        factor = fmpq_mat(exactly(W).tolist())
        needed = state.radii(support.tolist(), centre, factor, k)
        if needed is None or max(needed, default=ZERO) > LARGEST_USEFUL_BOUND:
            continue
        radii = list(map(_short_above, needed))
        sides = zip(support.tolist(), centre, radii, strict=True)
        bounds = [(j, upper, z + r if upper else z - r) for j, z, r in sides for upper in (False, True)]
        if any(gains(state, j, upper, clipped(value, state.box[j])) for j, upper, value in bounds):
            state.by_ellipsoid(support.tolist(), centre, factor, radii, k)
            yield "ball", k, support.tolist(), centre, factor.tolist(), radii
