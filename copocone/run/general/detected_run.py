"""A `Program` that is one side of a standard form, run as that: with its presolve, engines, gate and certificate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from copocone.bounds import Bounds
from copocone.checks.general.faces import faces_of
from copocone.contract.approximation import ConeApproximation
from copocone.contract.product import Product
from copocone.contract.sizes import size_of
from copocone.modelling.from_picos import Reading
from copocone.run.family import Plain
from copocone.run.mass import mass_proof
from copocone.run.options import Options
from copocone.run.sandwich import MASS_SHARE, Sandwich
from copocone.run.symmetric import check_size
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import StandardForm
from copocone.standard.general.general_form import GeneralForm
from copocone.standard.general.general_presolve import GeneralPresolve
from copocone.standard.general.standard_form_detection import DetectedForm, detect_standard_form, total_order

Pair = tuple[ConeApproximation | None, ConeApproximation | None]

# From this order of a block, or this many rows of a polyhedral cone, the engines for one matrix are the quicker.
LARGE_ORDER = 25
MANY_ROWS = 20_000
# The blocks share one dense matrix, of at most this order. Up to the first, it is one block to a cone like P+N.
SMALL_TOTAL = 16
LARGEST_TOTAL = 2000
# With this many equations for each variable the splitting stalls on a face. Up to this order, Clarabel is quick.
MANY_MOMENTS = 3
MOST_INTERIOR_ORDER = 75


def run_as_standard_form(
    reading: Reading,
    presolve: GeneralPresolve,
    cones: Pair,
    options: Options,
    detect_family: Callable[[StandardForm, Plain], Plain],
    refine: Callable[[Sandwich], Bounds] | None = None,
) -> Bounds | None:
    """Return the bounds of the cones, or those of `refine`, or None if the program is better run as a general form."""
    form = reading.form
    is_read_exactly = not reading.unread and not reading.converted
    largest = max((constraint.n for constraint in form.constraints), default=0)
    is_large = largest >= LARGE_ORDER or any(_has_many_rows(cone, largest) for cone in cones if cone and largest)
    prefers_standard = is_large or options.solver in ("splitting", "rowgen")
    if not is_read_exactly or not _fits_one_matrix(form, largest, prefers_standard=prefers_standard):
        return None
    detected = detect_standard_form(form)
    if detected is None:
        return None
    dual = detected.entries is None
    scale_free = all(cone.scale_free for cone in cones if cone)
    clock = Clock.after(options.time_limit)
    # Only a general run lifts multipliers from a face, and it has the better engine for fixed moments on one.
    prefers_general = dual or (options.solver == "auto" and _fixes_moments(detected.form))
    if prefers_general and any(face and len(face.normals) for face in faces_of(presolve, clock)):
        return None
    options = replace(options.with_time_left(clock), reports_points=False)
    is_one_block = len(detected.orders) <= 1 or (scale_free and detected.form.n <= largest + SMALL_TOTAL)
    if not is_one_block:
        if refine is not None:
            return None  # `refine` chooses its own cones, and builds no products of them.
        cones = (cones[0] and Product(cones[0], detected.orders), cones[1] and Product(cones[1], detected.orders))
    for cone in filter(None, cones):
        check_size(detected.form, cone, options)
    family = _family_of(reading, detected)
    sandwich = Sandwich(
        detected.form, family if dual else detect_family(detected.form, family), options, scale_free=scale_free
    )
    face = sandwich.best.presolved.face
    if dual and face is not None and len(face.normals):
        return None  # On a face, S is copositive only there, so y would not be feasible for the program.
    # Without a bound on the mass, the two sides of a standard form may differ, and its y cannot be made feasible.
    if (dual or not prefers_standard) and not _has_mass(sandwich, proof_wanted=dual):
        return None
    bounds = sandwich.bound(*cones) if refine is None else refine(sandwich)
    return (_as_dual if dual else _as_primal)(bounds, sandwich, detected, reading)


def _fits_one_matrix(form: GeneralForm, largest: int, *, prefers_standard: bool) -> bool:
    """Return whether the other constraints add few enough rows to the largest matrix, whose order is given."""
    has_copositive = any(constraint.copositive for constraint in form.constraints)
    added = total_order(form) - largest + (len(form.kinds) if has_copositive else 0)
    if not added:
        return True
    return largest + added <= LARGEST_TOTAL and (prefers_standard or added <= SMALL_TOTAL)


def _family_of(reading: Reading, detected: DetectedForm) -> Plain:
    dual = detected.entries is None
    return Plain(maximise=(reading.sign < 0) != dual, constant=reading.sign * detected.constant, dual=dual)


def statements_of(reading: Reading) -> list[dict[str, Any]]:
    """The program as a certificate states it, if one can."""
    detected = None if reading.unread or reading.converted else detect_standard_form(reading.form)
    return [] if detected is None else [_family_of(reading, detected).problem_data(detected.form)]


def _fixes_moments(form: StandardForm) -> bool:
    """Return whether a matrix of middle size has far more nonzero right-hand sides than a quadratic program."""
    count = int(((form.signs == 0) & (form.b != 0)).sum())
    return LARGE_ORDER <= form.n <= MOST_INTERIOR_ORDER and count > MANY_MOMENTS * form.n


def _has_many_rows(cone: ConeApproximation, n: int) -> bool:
    return not cone.adaptive and cone.size(n) is not None and size_of(cone, n).rows > MANY_ROWS


def _has_mass(sandwich: Sandwich, *, proof_wanted: bool) -> bool:
    best = sandwich.best
    sandwich.seek_mass(sandwich.clock)
    prior_bounds = best.presolved.prior_bounds
    if proof_wanted and prior_bounds.bounded and prior_bounds.direction is None and best.mass_proof is None:
        try:
            best.mass_proof = mass_proof(best.presolved, sandwich.clock.share(MASS_SHARE), reducer=sandwich.reducer)
        except OutOfTime:
            return False
        return best.mass_proof is not None
    return prior_bounds.bounded


def _blocks(matrix: np.ndarray | None, reading: Reading) -> Iterator[np.ndarray]:
    start = 0
    for constraint in reading.form.constraints if matrix is not None else ():
        assert matrix is not None
        yield matrix[start : start + constraint.n, start : start + constraint.n]
        start += constraint.n


def _as_primal(bounds: Bounds, sandwich: Sandwich, detected: DetectedForm, reading: Reading) -> Bounds:
    assert detected.entries is not None
    if bounds.X is None:
        return bounds
    outer = sandwich.outcomes.get("outer")
    S = (
        bounds.S
        if outer is None or outer.y is None
        else detected.form.slack(sandwich.best.presolved.multipliers(outer.y))
    )
    # Where the bounds meet, the inner side's S is a multiplier too, and it is copositive.
    S = bounds.S if bounds.status == "optimal" and bounds.S is not None else S
    solution = reading.values(detected.entries.reading @ bounds.X.ravel())
    return replace(bounds, x=None, solution=solution, duals=tuple(_blocks(S, reading)))


def _as_dual(bounds: Bounds, sandwich: Sandwich, detected: DetectedForm, reading: Reading) -> Bounds:
    """The solution is y, moved until S is copositive. The bound on that side is no better than its value."""
    if bounds.status in ("infeasible", "unbounded"):
        return replace(bounds, status="unbounded" if bounds.status == "infeasible" else "infeasible", _certify=None)
    if bounds.y is None or math.isinf(bounds.lower if reading.sign < 0 else bounds.upper):
        return bounds
    value = reading.sign * float(reading.form.c @ bounds.y + reading.form.constant)
    lower, upper = min(bounds.lower, value), max(bounds.upper, value)
    solution, duals = reading.values(bounds.y), tuple(_blocks(bounds.relaxed, reading))
    moved = replace(bounds, lower=lower, upper=upper, solution=solution, duals=duals)
    lost = bounds.status == "optimal" and moved.relative_gap > sandwich.options.tol
    return replace(moved, status="bounded") if lost else moved
