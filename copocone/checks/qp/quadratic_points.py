"""The gate for points under quadratic constraints: Newton's method polishes them, and fractions prove them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from flint import fmpq_mat
from scipy import linalg

from copocone.checks.evidence import NOT_SAFE, Checked, outward
from copocone.checks.qp.bilinear import bilinear_points
from copocone.checks.safety import SAFE
from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range
from copocone.exact.enclosure import Enclosure, plain
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.pivoting import clipped
from copocone.exact.rational import approximately, binary, directed, exactly, intended, nearest, simplest
from copocone.standard.form import EPS
from copocone.standard.quadratic_program import QuadraticProgram

# As shares of a row's terms: a point is polished if it misses by no more than NEAR, a tight inequality is given
# MARGIN, and a computed row holds to TOLERANCE.
POLISHABLE = 1e-6
MARGIN = 1e-12
TOLERANCE = 1e-11
JACOBIAN_RANK_TOLERANCE = 1e-8
# Where rows only touch, a local solver ends far from their common point. It is sought with these denominators.
DENOMINATORS = (2000, 100, 10)
# A value that is not proved pays for this multiple of the estimated distance to a feasible point.
CAUTION = 4.0


def independent_columns(M: np.ndarray, share: float) -> np.ndarray:
    """Columns that span what all of them do."""
    if not M.size:
        return np.zeros(0, dtype=int)
    R, order = linalg.qr(M, mode="r", pivoting=True, check_finite=False)
    return order[: int((np.abs(R.diagonal()) > share * max(abs(R[0, 0]), 1e-3)).sum())]


def proved(program: QuadraticProgram, x: np.ndarray) -> Checked | None:
    """Return a point next to x with its value. It is safe unless it misses computed rows, by their rounding."""
    if (found := enclosure(program, x)) is not None:
        cost = directed(found.range_of(program.objective)[1], up=True)
        return Checked(program.sign * cost, SAFE, _centre(found))
    if (found := _up_to_rounding(program, x)) is None:
        return None
    cost = directed(found.range_of(program.objective)[1], up=True)
    value = outward(program.sign * cost, _cost_of_violations(program, found), program.maximise)
    return Checked(value, NOT_SAFE, _centre(found))


def _centre(found: Enclosure) -> np.ndarray:
    return approximately(np.array(found.point, dtype=object)) + 0.0


def _up_to_rounding(program: QuadraticProgram, x: np.ndarray) -> Enclosure | None:
    """Return a proof that a point next to x meets the typed rows exactly, and the computed ones to their tolerances."""
    rows = program.all_rows
    computed = np.append(program.rounded_rows, [row.rounded for row in program.quadratic_rows])
    # Rows of integers alone have no rounding to forgive.
    computed &= rows.sizes(1.0 * ~program.integer + np.abs(x)) > rows.sizes(x)
    if not computed.any() or not _is_near(program, x):
        return None
    x, free, tight = _polished(program, x, 0.0)
    slacks = _tolerances(program, x) * computed
    linear = program.A.shape[0]
    ranges = list(map(_widened, program.constraints.row_ranges, slacks))
    constraints = replace(program.constraints, row_ranges=ranges)
    exact_quadratic_rows = [
        (row, _widened(sides, slack))
        for (row, sides), slack in zip(program.exact_quadratic_rows, slacks[linear:], strict=True)
    ]
    candidates = chain(
        [plain(list(exactly(x, intended))), _enclosed(program, x, free, tight & ~computed)],
        map(plain, bilinear_points(constraints, exact_quadratic_rows, x, free, _scales(program, x))),
    )
    return _first_proved(candidates, constraints, exact_quadratic_rows)


def _widened(sides: Range, slack: float) -> Range:
    lower, upper = sides
    return None if lower is None else lower - binary(slack), None if upper is None else upper + binary(slack)


def _curvatures(program: QuadraticProgram) -> np.ndarray:
    return np.array([np.abs(row.P.data).max(initial=np.finfo(float).tiny) for row in program.quadratic_rows])


def _tolerances(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return how far each row may be missed, if it is computed.

    The terms of a quadratic row grow with the square of the distance from the origin. |gradient|^2 / max|P| is their
    size about the row's own centre, which no shift changes.
    """
    linear = program.A.shape[0]
    sizes = program.all_rows.sizes(np.abs(x) + 1e-4 * _scales(program, x))[linear:]
    with np.errstate(over="ignore"):
        centred = (program.all_rows.slopes(x)[linear:] ** 2).sum(axis=1) / _curvatures(program)
    return np.append(program.tolerances(x), TOLERANCE * np.minimum(sizes, centred))


def _cost_of_violations(program: QuadraticProgram, found: Enclosure) -> float:
    """Return what the objective may lose on the way to a feasible point.

    Tight rows that no enclosure proves are dependent, or nearly so. Where they touch with the radius of curvature R,
    a point at the distance d from each may be sqrt(dR) from their common point.
    """
    rows, x, linear = program.all_rows, _centre(found), program.A.shape[0]
    functions = [
        (Quadratic({}, row), sides)
        for row, sides in zip(program.constraints.rows, program.constraints.row_ranges, strict=True)
    ]
    activities = [(function.at(found.point), sides) for function, sides in [*functions, *program.exact_quadratic_rows]]
    misses = np.array(
        [abs(nearest(activity - clipped(activity, sides))) for activity, sides in activities]
    ) + EPS * rows.sizes(x)
    slopes = rows.slopes(x) * ~program.integer
    lengths = np.linalg.norm(slopes, axis=1)
    slacks = np.minimum(rows.at(x) - rows.lower, rows.upper - rows.at(x))
    tight = (slacks <= 100 * (_tolerances(program, x) + misses)) & (lengths > 0)
    distance = (misses[tight] / lengths[tight]).max(initial=0)
    with np.errstate(over="ignore"):
        radius = (lengths[linear:] / _curvatures(program))[tight[linear:]].max(initial=0)
    reach = CAUTION * (distance + np.sqrt(distance * min(radius, np.linalg.norm(_scales(program, x)))))
    moves = np.minimum(reach, program.ub - program.lb) * ~program.integer
    return float((np.abs(2 * program.Q @ x + program.c) + np.abs(program.Q) @ moves) @ moves)


def _is_near(program: QuadraticProgram, x: np.ndarray, share: float = POLISHABLE) -> bool:
    if not np.isfinite(x).all() or (x[program.integer] % 1).any() or (x[program.pairs] != 0).all(axis=1).any():
        return False
    sizes = program.all_rows.sizes(np.abs(x) + (1e-2 if share == POLISHABLE else 1e-4) * _scales(program, x))
    return bool((np.abs(program.all_rows.misses(x)) <= share * sizes).all())


def _scales(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(x), np.minimum(program.ub - program.lb, program.units)) * ~program.integer


def enclosure(program: QuadraticProgram, x: np.ndarray) -> Enclosure | None:
    """A proof that a feasible point lies next to x."""
    if not _is_near(program, x):
        return None
    return _first_proved(_candidates(program, x), program.constraints, program.exact_quadratic_rows)


def _first_proved(
    candidates: Iterable[Enclosure], constraints: Constraints, exact_quadratic_rows: list[QuadraticRow]
) -> Enclosure | None:
    for candidate in candidates:
        with suppress(CertificateError):
            candidate.check(constraints, exact_quadratic_rows)
            return candidate
    return None


def _candidates(program: QuadraticProgram, x: np.ndarray) -> Iterator[Enclosure]:
    simple = exactly(x, lambda value: simplest(value, 2000))
    floats = approximately(simple)
    if (np.abs(floats - x) <= 1e-7 * _scales(program, x)).all() and _is_near(program, floats, TOLERANCE):
        yield plain(list(simple))
    for margin, snap in ((MARGIN, 1e-9), (0.0, 1e-9), (MARGIN, 1e-6), (MARGIN, -1e-9)):
        point, free, tight = _polished(program, x, margin, snap)
        if _is_near(program, point, TOLERANCE):
            yield _enclosed(
                program, point, free, tight & (not margin or program.all_rows.lower == program.all_rows.upper)
            )
    # A point that was proved before has its margins already, and a certificate must find its proof again.
    inside = (program.lb < x) & (x < program.ub)
    yield from map(
        plain, bilinear_points(program.constraints, program.exact_quadratic_rows, x, inside, _scales(program, x))
    )
    for margin, snap in ((0.0, 1e-9), (MARGIN, 1e-9), (100 * MARGIN, 1e-6)):
        point, free, _ = _polished(program, x, margin, snap)
        if _is_near(program, point):
            yield from map(
                plain,
                bilinear_points(program.constraints, program.exact_quadratic_rows, point, free, _scales(program, x)),
            )
    yield plain(list(exactly(x, intended)))
    for denominator in DENOMINATORS:
        simple = exactly(x, partial(simplest, largest_denominator=denominator))
        if _is_near(program, approximately(simple), TOLERANCE):
            yield plain(list(simple))


def _polished(
    program: QuadraticProgram, x: np.ndarray, margin: float, snap: float = 1e-9
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method on the tight rows. Returns the point, the variables that may move, and those rows.

    A variable within `snap` of a bound is put there. A negative `snap` moves it that far inside instead.
    """
    rows, scales, lb, ub = program.all_rows, _scales(program, x), program.lb, program.ub
    fixed = program.integer | (np.isin(np.arange(program.n), program.pairs) & (x == 0)) | (lb == ub)
    if snap > 0:
        x = np.where(fixed, x, np.where(x - lb <= snap * scales, lb, np.where(ub - x <= snap * scales, ub, x)))
    else:
        x = np.where(fixed, x, np.clip(x, lb - snap * scales, ub + snap * scales))
    free, activities, sizes = ~fixed & (lb < x) & (x < ub), rows.at(x), rows.sizes(np.abs(x) + 1e-2 * scales)
    low = activities - rows.lower <= rows.upper - activities
    tight = np.minimum(activities - rows.lower, rows.upper - activities) <= POLISHABLE / 100 * sizes
    inward = margin * sizes * (rows.lower < rows.upper)
    targets = np.where(low, rows.lower + inward, rows.upper - inward)[tight]
    for _ in range(4 * bool(tight.any() and free.any())):
        sized = np.maximum(sizes[tight], 1e-300)
        J = rows.slopes(x)[np.ix_(tight, free)] * scales[free] / sized[:, None]
        x[free] -= scales[free] * linalg.lstsq(J, (rows.at(x)[tight] - targets) / sized, JACOBIAN_RANK_TOLERANCE)[
            0
        ].clip(-1, 1)
    return np.clip(x, lb, ub), free, tight


def _enclosed(program: QuadraticProgram, x: np.ndarray, free: np.ndarray, tight: np.ndarray) -> Enclosure:
    rows, scales, point = program.all_rows, _scales(program, x), list(exactly(x, intended))
    sizes = np.maximum(rows.sizes(np.abs(x) + 1e-2 * scales), 1e-300)
    J = rows.slopes(x) * (scales * free) / sizes[:, None]
    chosen = np.flatnonzero(tight)[independent_columns(J[tight].T, JACOBIAN_RANK_TOLERANCE)]
    moving = independent_columns(J[chosen], 0.0)[: len(chosen)]
    if not len(chosen) or len(moving) < len(chosen):
        return plain(point)
    G = np.linalg.pinv(J[np.ix_(chosen, moving)]) * scales[moving, None] / sizes[chosen]
    activities = rows.at(x)
    sides = np.where(activities - rows.lower <= rows.upper - activities, rows.lower, rows.upper)[chosen]
    radii = 2 * np.abs(G) @ (np.abs(activities[chosen] - sides) + 8 * EPS * sizes[chosen])
    return Enclosure(
        point,
        dict(zip(moving.tolist(), map(binary, radii), strict=True)),
        dict(zip(chosen.tolist(), map(intended, sides), strict=True)),
        fmpq_mat(exactly(G).tolist()),
    )
