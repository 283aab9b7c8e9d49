"""The gate for points under quadratic constraints.

Newton's method polishes a point, and several candidates are made from it: points in fractions, and small boxes in
which the tight rows should have an exact solution. A candidate is safe only if `exact.enclosure` proves it in
fractions, so the tolerances here decide only which candidates are tried. Rows that look computed may be violated by
their rounding, and the value is then not safe.
"""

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
from copocone.checks.qp.linear_points import LEAST_SCALE
from copocone.checks.qp.polishing import JACOBIAN_RANK_TOLERANCE, ROUGH_FLOOR, SNAP, blocks, move_scales, polished
from copocone.checks.safety import SAFE
from copocone.errors import CertificateError
from copocone.exact.box import Constraints, Range
from copocone.exact.enclosure import Enclosure, plain
from copocone.exact.intervals import Quadratic, QuadraticRow
from copocone.exact.pivoting import clipped
from copocone.exact.rational import approximately, binary, directed, exactly, intended, nearest, simplest, tidy
from copocone.standard.form import EPS
from copocone.standard.quadratic_program import QuadraticProgram

# A point is polished if it violates no row by more than this share of the row's terms.
POLISHABLE = 1e-6
# Polishing moves a point this share of the terms inside a tight inequality, so that rounding cannot violate it.
POLISH_MARGIN = 1e-12
# A polished point, and a row that looks computed, may be off by this share of the terms.
ROW_TOLERANCE = 1e-11
# In a row's terms, a variable near zero counts with this share of its scale in fine tests.
FINE_FLOOR = 1e-4
# A rank is judged relative to the largest pivot, or to this if all columns are tiny.
PIVOT_FLOOR = 1e-3
# In a second attempt, a variable within this share of its scale of a bound is put on it.
WIDE_SNAP = 1e-6
# A variable next to a bound has little room to move. It is the last choice for that, by at most this factor.
LEAST_PREFERENCE = 1e-5
# An entry of an inverse this small beside its row is what rounding has left of zero.
INVERSE_NOISE = 1e-14
# A point this close to simple fractions, relative to its scales, is tried as those fractions first.
SIMPLE_POINT_DISTANCE = 1e-7
# Where rows are tangent, a local solver stops far from their common point. It is sought with these denominators.
DENOMINATORS = (2000, 100, 10)
# A value that is not proved allows for this multiple of the estimated distance to a feasible point.
CAUTION = 4.0
# Polishing and enclosures take the Jacobian dense. Past this size, only exact points are sought.
MOST_JACOBIAN_ENTRIES = 1e7


def _independent_columns(M: np.ndarray, share: float) -> np.ndarray:
    """Return the indices of columns that span the range of M, up to the relative tolerance `share`."""
    if not M.size:
        return np.zeros(0, dtype=int)
    R, order = linalg.qr(M, mode="r", pivoting=True, check_finite=False)
    threshold = share * max(abs(R[0, 0]), PIVOT_FLOOR)
    rank = int((np.abs(R.diagonal()) > threshold).sum())
    return order[:rank]


def proved(program: QuadraticProgram, x: np.ndarray) -> Checked | None:
    """Return a point next to x with its value, or None. It is safe unless it violates computed rows by rounding."""
    if (found := enclosure(program, x)) is not None:
        cost = directed(found.range_of(program.objective)[1], up=True)
        return Checked(program.sign * cost, SAFE, _centre(found), proof=found)
    if (found := _up_to_rounding(program, x)) is None:
        return None
    cost = directed(found.range_of(program.objective)[1], up=True)
    value = outward(program.sign * cost, _cost_of_violations(program, found), program.maximise)
    return Checked(value, NOT_SAFE, _centre(found))


def _is_too_large_to_polish(program: QuadraticProgram) -> bool:
    return program.all_rows.m * program.n > MOST_JACOBIAN_ENTRIES


def _centre(found: Enclosure) -> np.ndarray:
    return approximately(np.array(found.point, dtype=object)) + 0.0


def _up_to_rounding(program: QuadraticProgram, x: np.ndarray) -> Enclosure | None:
    """Return a proof that a point next to x meets the typed rows exactly, and the computed ones to their tolerances."""
    rows = program.all_rows
    computed = np.append(program.rounded_rows, [row.rounded for row in program.quadratic_rows])
    # Rows of integer variables alone must hold exactly.
    computed &= rows.sizes(1.0 * ~program.integer + np.abs(x)) > rows.sizes(x)
    if not computed.any() or _is_too_large_to_polish(program) or not _is_near(program, x):
        return None
    x, free, tight = polished(program, x, 0.0)
    slacks = _tolerances(program, x) * computed
    linear = program.A.shape[0]
    ranges = list(map(_widened, program.constraints.row_ranges, slacks))
    constraints = replace(program.constraints, row_ranges=ranges)
    exact_quadratic_rows = [
        (row, _widened(sides, slack))
        for (row, sides), slack in zip(program.exact_quadratic_rows, slacks[linear:], strict=True)
    ]
    candidates = chain(
        [plain(list(exactly(x, intended))), _enclosed(program, exactly(x, intended), free, tight & ~computed)],
        map(plain, bilinear_points(constraints, exact_quadratic_rows, x, free, move_scales(program, x))),
    )
    return _first_proved(candidates, constraints, exact_quadratic_rows)


def _widened(sides: Range, slack: float) -> Range:
    lower, upper = sides
    return None if lower is None else lower - binary(slack), None if upper is None else upper + binary(slack)


def _curvatures(program: QuadraticProgram) -> np.ndarray:
    return np.array([np.abs(row.P.data).max(initial=np.finfo(float).tiny) for row in program.quadratic_rows])


def _tolerances(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    """Return how far each row may be violated, if it looks computed.

    The terms of a quadratic row grow with the square of the distance from the origin. |gradient|^2 / max|P| is their
    size about the row's own centre, which no shift changes.
    """
    linear = program.A.shape[0]
    sizes = program.all_rows.sizes(np.abs(x) + FINE_FLOOR * move_scales(program, x))[linear:]
    with np.errstate(over="ignore"):
        centred = program.all_rows.gradient_norms(x)[linear:] ** 2 / _curvatures(program)
    return np.append(program.tolerances(x), ROW_TOLERANCE * np.minimum(sizes, centred))


def _cost_of_violations(program: QuadraticProgram, found: Enclosure) -> float:
    """Return what the objective may lose on the way to a feasible point.

    Tight rows that no enclosure proves are dependent, or nearly so. Where they touch with the radius of curvature R,
    a point at the distance d from each may be sqrt(dR) from their common point.
    """
    rows = program.all_rows
    x = _centre(found)
    linear = program.A.shape[0]
    functions = [
        (Quadratic({}, row), sides)
        for row, sides in zip(program.constraints.rows, program.constraints.row_ranges, strict=True)
    ]
    activities = [(function.at(found.point), sides) for function, sides in [*functions, *program.exact_quadratic_rows]]
    misses = np.array(
        [abs(nearest(activity - clipped(activity, sides))) for activity, sides in activities]
    ) + EPS * rows.sizes(x)
    lengths = rows.gradient_norms(x, 1.0 * ~program.integer)
    slacks = np.minimum(rows.at(x) - rows.lower, rows.upper - rows.at(x))
    tight = (slacks <= 100 * (_tolerances(program, x) + misses)) & (lengths > 0)
    distance = (misses[tight] / lengths[tight]).max(initial=0)
    with np.errstate(over="ignore"):
        radius = (lengths[linear:] / _curvatures(program))[tight[linear:]].max(initial=0)
    reach = CAUTION * (distance + np.sqrt(distance * min(radius, np.linalg.norm(move_scales(program, x)))))
    moves = np.minimum(reach, program.ub - program.lb) * ~program.integer
    return float((np.abs(2 * program.Q @ x + program.c) + np.abs(program.Q) @ moves) @ moves)


def _is_near(program: QuadraticProgram, x: np.ndarray, share: float = POLISHABLE) -> bool:
    """Return whether integers and pairs hold exactly, and each row up to this share of its terms."""
    if not np.isfinite(x).all():
        return False
    if (x[program.integer] % 1).any() or (x[program.pairs] != 0).all(axis=1).any():
        return False
    floor = ROUGH_FLOOR if share == POLISHABLE else FINE_FLOOR
    sizes = program.all_rows.sizes(np.abs(x) + floor * move_scales(program, x))
    return bool((np.abs(program.all_rows.misses(x)) <= share * sizes).all())


def enclosure(program: QuadraticProgram, x: np.ndarray) -> Enclosure | None:
    """Return a proof that a feasible point lies next to x, or None."""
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
    """Yield enclosures that may contain a feasible point next to x, the cheap and likely ones first."""
    scales = move_scales(program, x)
    simple = exactly(x, partial(simplest, largest_denominator=DENOMINATORS[0]))
    floats = approximately(simple)
    if (np.abs(floats - x) <= SIMPLE_POINT_DISTANCE * scales).all() and _is_near(program, floats, ROW_TOLERANCE):
        yield plain(list(simple))

    def enclosed(margin: float, snap: float) -> Iterator[Enclosure]:
        point, free, pinned = polished(program, x, margin, snap)
        if not _is_near(program, point, ROW_TOLERANCE):
            return
        yield _enclosed(program, exactly(point, intended), free, pinned)
        # Rows are often dependent only because others hold some variables at simple fractions. Those then stay there.
        tidied = tidy(point)
        is_simple = np.array([value.q <= DENOMINATORS[0] for value in tidied])
        if (is_simple & free).any():
            yield _enclosed(program, tidied, free & ~is_simple, pinned)

    def bilinear(start: np.ndarray, free: np.ndarray) -> Iterator[Enclosure]:
        return map(plain, bilinear_points(program.constraints, program.exact_quadratic_rows, start, free, scales))

    if _is_too_large_to_polish(program):
        yield from bilinear(x, (program.lb < x) & (x < program.ub))
        yield plain(list(exactly(x, intended)))
        return
    yield from enclosed(POLISH_MARGIN, SNAP)
    yield from enclosed(0.0, SNAP)
    yield from bilinear(x, (program.lb < x) & (x < program.ub))
    yield from enclosed(POLISH_MARGIN, WIDE_SNAP)
    yield from enclosed(POLISH_MARGIN, -SNAP)
    for margin, snap in ((0.0, SNAP), (POLISH_MARGIN, SNAP), (100 * POLISH_MARGIN, WIDE_SNAP)):
        point, free, _ = polished(program, x, margin, snap)
        if _is_near(program, point):
            yield from bilinear(point, free)

    yield plain(list(exactly(x, intended)))
    for denominator in DENOMINATORS:
        simple = exactly(x, partial(simplest, largest_denominator=denominator))
        if _is_near(program, approximately(simple), ROW_TOLERANCE):
            yield plain(list(simple))


def _enclosed(program: QuadraticProgram, centre: np.ndarray, free: np.ndarray, tight: np.ndarray) -> Enclosure:
    """Return an unchecked box around a point in fractions, in which independent tight rows should hold exactly."""
    x = approximately(centre)
    rows = program.all_rows
    scales = move_scales(program, x)
    point = list(centre)
    sizes = np.maximum(rows.sizes(np.abs(x) + ROUGH_FLOOR * scales), LEAST_SCALE)
    J = rows.slopes(x, tight, free) * scales[free] / sizes[tight, None]
    room = (np.minimum(x - program.lb, program.ub - x)[free] / scales[free]).clip(LEAST_PREFERENCE, 1)
    independent: list[int] = []
    basis: list[int] = []
    inverses = []
    for i, j in blocks(J):
        i = i[_independent_columns(J[np.ix_(i, j)].T, JACOBIAN_RANK_TOLERANCE)]
        j = j[_independent_columns(J[np.ix_(i, j)] * room[j], 0.0)[: len(i)]]
        if len(j) == len(i) > 0:
            independent += i.tolist()
            basis += j.tolist()
            inverse = np.linalg.pinv(J[np.ix_(i, j)])
            inverses.append(inverse * (np.abs(inverse) > INVERSE_NOISE * np.abs(inverse).max(axis=1, keepdims=True)))
    if not inverses:
        return plain(point)
    chosen = np.flatnonzero(tight)[independent]
    moving = np.flatnonzero(free)[basis]
    G = linalg.block_diag(*inverses) * scales[moving, None] / sizes[chosen]
    exact_inverse = fmpq_mat(*G.shape)
    for k, column in np.argwhere(G).tolist():
        exact_inverse[k, column] = binary(G[k, column])
    activities = rows.at(x)
    sides = np.where(activities - rows.lower <= rows.upper - activities, rows.lower, rows.upper)[chosen]
    radii = 2 * np.abs(G) @ (np.abs(activities[chosen] - sides) + 8 * EPS * sizes[chosen])
    return Enclosure(
        point,
        dict(zip(moving.tolist(), map(binary, radii), strict=True)),
        dict(zip(chosen.tolist(), map(intended, sides), strict=True)),
        exact_inverse,
    )
