"""Bounds that quadratic rows and the objective put on the variables. Floats propose them, and fractions check them."""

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
from copocone.qp.propagation import END, Step, gains
from copocone.standard.quadratic_program import QuadraticProgram, float_bounds

LARGEST_ELLIPSOID = 150
# A row whose variables times its terms are more than this is not taken one variable at a time.
MOST_SHAVING = 5e4
SHAVING_MARGIN = 1e-9


def inverse_root(Q: np.ndarray) -> np.ndarray | None:
    """A W of short fractions with WQW' nearly the identity, if Q is clearly positive definite."""
    if len(Q) > LARGEST_ELLIPSOID or not len(Q) or (Q.diagonal() <= 0).any():
        return None
    units = 1 / np.sqrt(Q.diagonal())
    balanced = Q * np.outer(units, units)
    if np.linalg.eigvalsh(balanced)[0] < 1e-10:
        return None
    return linalg.solve_triangular(np.linalg.cholesky(balanced), np.diag(units), lower=True)


def by_intervals(state: Deduction, budget: Budget) -> Iterator[Step]:
    """Take and list the steps that each row gives for each of its variables."""
    for k in [*range(len(state.quadratic_rows)), None] if state.quadratic_rows else ():
        for side, limit in state.sides(k):
            terms = len(side.c) + sum(map(len, side.Q.values()))
            for j in sorted(side.variables) if terms * len(side.variables) <= MOST_SHAVING else ():
                budget.spend(4 * terms)
                for upper, value in _proposals(state, side, limit, j):
                    if not state.crossed and gains(state, j, upper, value):
                        with suppress(CertificateError):
                            state.shave(k, j, upper, value)
                            yield "shave", "objective" if k is None else k, j, END[upper], value


def _proposals(state: Deduction, side: Quadratic, limit: fmpq, j: int) -> Iterator[tuple[bool, fmpq]]:
    """A simple fraction first, where the end is nearly one."""
    from copocone.qp.parabolas import allowed_range

    if is_fixed(state.box[j]) or (rest := side.least(state.box, {j})) is None:
        return
    if any(abs(number) > 10**100 for number in (limit, rest, *state.box[j]) if number is not None):
        return
    (low, least_slope), (high, most_slope) = float_bounds([state.box[j], side.coefficient(j, state.box)])
    margin = SHAVING_MARGIN * nearest(abs(limit) + abs(rest)) + 1e-30
    bounds = allowed_range(nearest(side.square(j)), (least_slope, most_slope), nearest(limit - rest), margin, low, high)
    for upper, bound in zip((False, True), bounds, strict=True):
        if abs(bound) < 1e100:
            whole = fmpq(binary(bound).floor() if upper else binary(bound).ceil())
            for value in [whole] if j in state.integer else [simplest(bound, 100), binary(bound)]:
                if j in state.integer or abs(nearest(value) - bound) <= 1e-6 * max(abs(bound), 1e-3):
                    yield upper, clipped(value, state.box[j])


def _short_above(radius: fmpq) -> fmpq:
    value = nearest(radius)
    return binary(float(np.float32(1.000001 * value)) if 1e-30 < value < 1e30 else 2 * value)


def by_ellipsoids(program: QuadraticProgram, state: Deduction) -> Iterator[Step]:
    """Take and list the box of each row that is strictly convex in the variables of its products."""
    for k, row in enumerate(program.quadratic_rows):
        support = np.unique(row.P.indices)
        P = row.P[support][:, support].toarray()
        sign = 1 if P.trace() > 0 else -1
        if not np.isfinite(row.upper if sign > 0 else row.lower) or (W := inverse_root(sign * P)) is None:
            continue
        centre, factor = list(exactly(-sign * W.T @ (W @ row.q[support]) / 2)), fmpq_mat(exactly(W).tolist())
        if (needed := state.radii(support.tolist(), centre, factor, k)) is None or max(needed, default=ZERO) > 10**100:
            continue
        radii = list(map(_short_above, needed))
        sides = zip(support.tolist(), centre, radii, strict=True)
        bounds = [(j, upper, z + r if upper else z - r) for j, z, r in sides for upper in (False, True)]
        if any(gains(state, j, upper, clipped(value, state.box[j])) for j, upper, value in bounds):
            state.by_ellipsoid(support.tolist(), centre, factor, radii, k)
            yield "ball", k, support.tolist(), centre, factor.tolist(), radii
