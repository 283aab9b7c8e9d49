"""The gate for rays, along which a quadratic program is unbounded.

Along x + td each row and the objective are parabolas in t. Let x be feasible, and let each parabola of a row either
bend away from the row's sides, or be a line that does not approach them. Then x + td is feasible for every large t.
Since d is rational, infinitely many such t keep the integer variables whole. All of this is checked in fractions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from flint import fmpq

from copocone.checks.evidence import NOT_SAFE, Verdict
from copocone.checks.qp import linear_points, quadratic_points
from copocone.checks.safety import SAFE
from copocone.exact.box import Range, Vector
from copocone.exact.enclosure import Enclosure, plain
from copocone.exact.intervals import Quadratic
from copocone.exact.pivoting import ZERO, Budget, BudgetExhausted
from copocone.exact.rational import approximately, binary, exactly, intended, looks_rounded, simplest, solve_near
from copocone.runtime import storage
from copocone.standard.form import EPS
from copocone.standard.quadratic_program import QuadraticProgram

# A component of a ray, or its rate in a row, is zero if it is this small beside the others.
NEGLIGIBLE_RATE = 1e-9
# A step of a local solver is a ray only up to this share, since it also settles the variables that stay finite.
SETTLING_RATE = 1e-3
# A ray's components are first tried as fractions with denominators up to this.
RAY_DENOMINATOR = 1000


def unboundedness(program: QuadraticProgram, x: np.ndarray, d: np.ndarray) -> Verdict | None:
    """Return the verdict "unbounded" if the objective is unbounded on an exactly feasible ray next to x + t d."""
    if not np.isfinite(d).all() or (start := _start(program, x)) is None:
        return None
    verdict = None
    for ray in _rays(program, x, d):
        if not _recedes(program, start, ray):
            continue
        curvature, _, slope = _parabola(program.objective, start, ray)
        if curvature < 0 or (curvature == 0 and slope < 0):
            return Verdict("unbounded", SAFE)
        # A Q that was computed as a singular product keeps a trace of curvature in its null space.
        sizes = np.abs(approximately(ray))
        used = np.flatnonzero(ray)
        flat = 2 * curvature <= binary(100 * EPS * sizes @ np.abs(program.Q) @ sizes)
        steep = 2 * slope < -binary(math.sqrt(EPS) * (np.abs(program.c) + np.abs(program.Q) @ np.abs(x)) @ sizes)
        if flat and steep and looks_rounded(storage.block(program.Q, used)).any():
            verdict = Verdict("unbounded", NOT_SAFE)
    return verdict


def _start(program: QuadraticProgram, x: np.ndarray) -> Enclosure | None:
    """Return a checked enclosure of a feasible point next to x, or None."""
    if program.quadratic_rows:
        return quadratic_points.enclosure(program, x)
    if not program.is_nearly_feasible(x):
        return None
    try:
        point = linear_points.exact_point(program, x, Budget(linear_points.POINT_WORK))
    except BudgetExhausted:
        return None
    return None if point is None else plain(list(point))


def _rays(program: QuadraticProgram, x: np.ndarray, d: np.ndarray) -> Iterator[np.ndarray]:
    """Yield directions in fractions next to d, exactly parallel to the rows to which d is nearly parallel.

    The later candidates also lie in the null space of Q.
    """
    d = np.where(np.isinf(np.where(d > 0, program.ub, program.lb)), d, 0)
    if not d.any():
        return
    relative = np.abs(d / program.units)
    supports = {
        tuple(np.flatnonzero(relative > least * relative.max())): None for least in (NEGLIGIBLE_RATE, 0, SETTLING_RATE)
    }
    for used in map(np.array, supports):
        A = program.all_rows.jacobian(x)[:, used].toarray()
        part = d[used] / np.abs(d[used]).max()
        along = A[np.abs(A @ part) <= 100 * NEGLIGIBLE_RATE * (np.abs(A) @ np.abs(part))]
        order = np.argsort(relative[used], kind="stable")
        for rows in (along, np.vstack([along, storage.block(program.Q, used)])):
            for guess in (exactly(part, lambda value: simplest(value, RAY_DENOMINATOR)), exactly(part)):
                solved = solve_near(exactly(rows[:, order], intended), [ZERO] * len(rows), list(guess[order]))
                ray = np.full(program.n, ZERO)
                ray[used[order]] = solved
                if ray.any():
                    yield ray


def _parabola(function: Quadratic, start: Enclosure, ray: np.ndarray) -> tuple[fmpq, fmpq, fmpq]:
    """Return the coefficient of t^2 in function(x + t ray), and the range of that of t over the x of the enclosure."""
    product: Vector = {}
    for i in function.Q:
        if ray[i]:
            for j, a in function.Q[i].items():
                product[j] = product.get(j, ZERO) + a * ray[i]
    curvature = sum((a * ray[j] for j, a in product.items()), ZERO)
    rate = sum((a * ray[j] for j, a in function.c.items()), ZERO)
    least, greatest = start.range_of(Quadratic({}, {j: 2 * a for j, a in product.items()}, rate))
    return curvature, least, greatest


def _stays_within(sides: Range, curvature: fmpq, least_slope: fmpq, greatest_slope: fmpq) -> bool:
    """Return whether a parabola that starts within the sides is within them for all large t."""
    may_fall = curvature < 0 or (curvature == 0 and least_slope < 0)
    may_rise = curvature > 0 or (curvature == 0 and greatest_slope > 0)
    return (sides[0] is None or not may_fall) and (sides[1] is None or not may_rise)


def _recedes(program: QuadraticProgram, start: Enclosure, ray: np.ndarray) -> bool:
    """Return whether the bounds, the pairs and the rows hold far along the ray, from any feasible x in `start`."""
    constraints = program.constraints
    if not all(_stays_within(bounds, ZERO, rate, rate) for rate, bounds in zip(ray, constraints.ranges, strict=True)):
        return False
    for pair in constraints.pairs:
        if not any(start.point[j] == 0 and ray[j] == 0 and j not in start.radii for j in pair):
            return False
    linear = zip((Quadratic({}, row) for row in constraints.rows), constraints.row_ranges, strict=True)
    rows = [*linear, *program.exact_quadratic_rows]
    return all(_stays_within(sides, *_parabola(function, start, ray)) for function, sides in rows)
