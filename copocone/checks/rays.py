"""The gate for the verdict that a standard form is infeasible.

A y with b'y > 0 refutes the constraints if -sum y_i A_i is copositive. An engine finds it only to its tolerance, and
a huge X may then be feasible all the same. So the ray needs a bound on <E, X>, or else to be made exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from flint import fmpq
from scipy import linalg

from copocone.checks.evidence import NOT_SAFE, Verdict
from copocone.checks.lower import Lower, dual_objective, less, slack_error
from copocone.checks.safety import SAFE, Safe
from copocone.exact.rational import exactly, intended, simplest, solve_near
from copocone.exact.supports import SupportSearch
from copocone.runtime.sparse_rows import reduce_rows
from copocone.standard.form import StandardForm, clip_signs, violation
from copocone.standard.given import SIDE_ROUNDING
from copocone.standard.prior_bounds import PriorBounds
from copocone.verifier.exact_form import integer_matrix

# A multiplier this small beside the largest, or an entry this small beside its terms, is meant to be 0.
NEGLIGIBLE_SHARES = (1e-13, 1e-6)
# An entry that looks computed may be off by this share of its size.
ENTRY_ROUNDING = fmpq(1, 10**12)
MOST_ENTRIES = 5e5
SEARCH_WORK = 3e5


def entrywise_ray(form: StandardForm, prior_bounds: PriorBounds, y: np.ndarray) -> Lower:
    """What y shows by the signs of the entries alone."""
    form = form.feasibility
    shift, objective = max(0.0, -float((form.slack(y).ravel() - slack_error(form, y)).min())), dual_objective(form, y)
    return Lower(
        less(objective, shift * prior_bounds.mass if shift else 0.0),
        Safe(prior_bounds.bounded),
        None,
        y,
        objective,
        shift,
    )


def checked_ray(form: StandardForm, ray: Lower) -> Verdict | None:
    """The verdict, if the ray passes. Its proof, if it has one, is the multipliers in fractions."""
    enclosed = (
        ray.safe or (not ray.shift and ray.mixed is None and not ray.zero_weight)
    ) and ray.value > _rounding_of_sides(form, ray.y)
    exact = None if enclosed and ray.cone is not None else _made_exact(form, ray.y)
    return Verdict("infeasible", SAFE) if enclosed and not (exact and exact.safe) else exact


def _rounding_of_sides(form: StandardForm, y: np.ndarray) -> float:
    used = np.flatnonzero(y * form.b)
    return SIDE_ROUNDING * float(np.abs(form.b * y)[used] @ form.given.rounded(used))


def _made_exact(form: StandardForm, y: np.ndarray) -> Verdict | None:
    verdict = None
    everything, left = np.ones(form.n, dtype=bool), held_at_zero(form)[0]
    for remaining in [everything, left][: 2 - left.all()]:
        columns = np.flatnonzero(np.outer(remaining, remaining))
        emptied = np.diff(form.A[:, columns].indptr) == 0
        for rows, guess, zeros in _guesses(form, y * (~emptied | (form.b != 0)), columns):
            A, b = form.given.entries(form.A, rows, columns, intended), form.given.sides(form.b, rows, intended)
            margin, rounded = _rounding_of_sides(form, np.bincount(rows, guess, form.m)), form.given.rounded(rows)
            for weights in _fractions(guess, A[:, zeros]):
                if (weights * form.signs[rows] < 0).any() or not float(weights @ b) > margin:
                    continue
                if _is_copositive(-(weights @ A)):
                    whole = np.full(form.m, fmpq(0))
                    whole[rows] = weights
                    return Verdict("infeasible", SAFE, whole)
                if rounded.any() and _is_copositive(abs(weights * rounded) @ abs(A) * ENTRY_ROUNDING - weights @ A):
                    verdict = Verdict("infeasible", NOT_SAFE)
    return verdict


def refuted_by_zeros(form: StandardForm) -> Verdict | None:
    """The ray of one constraint that fails once the variables that must be 0 are, if there is such a constraint."""
    if not (form.b == 0).any() or (remaining := held_at_zero(form)[0]).all():
        return None
    emptied = form.magnitudes @ np.outer(remaining, remaining).ravel() == 0
    clear = np.abs(form.b) > SIDE_ROUNDING * np.abs(form.b).max() * form.given.rounded(np.arange(form.m))
    for row in np.flatnonzero((violation(0 * form.b, form.b, form.signs) > 0) & emptied & clear):
        return Verdict("infeasible", SAFE, exactly(np.sign(form.b) * (np.arange(form.m) == row)))
    return None


def held_at_zero(form: StandardForm) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The variables that no constraint of one sign holds at 0, and the constraints that hold the others, in turn.

    Each of those comes with the sign of its multiplier.
    """
    remaining, steps = np.ones(form.n, dtype=bool), list[tuple[int, int]]()
    i, j = np.divmod(form.A.indices, form.n)
    owners = np.repeat(np.arange(form.m), np.diff(form.A.indptr))
    while True:
        data = form.A.data * (remaining[i] & remaining[j])
        positive, negative = (reduce_rows(np.minimum, sign * data, form.A) >= 0 for sign in (1, -1))
        forcing = (form.b == 0) & ((positive & (form.signs <= 0)) | (negative & (form.signs >= 0)))
        forced = forcing[owners] & (i == j) & (data != 0)
        if not forced.any():
            return remaining, steps
        steps += [(row, -1 if positive[row] else 1) for row in np.unique(owners[forced]).tolist()]
        remaining[i[forced]] = False


def _guesses(form: StandardForm, y: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The rows that count, their multipliers, and the entries of the combination that should be 0."""
    for negligible in NEGLIGIBLE_SHARES:
        rows = np.flatnonzero(np.abs(y) > negligible * np.abs(y).max(initial=0))
        if not len(rows) or len(rows) * len(columns) > MOST_ENTRIES:
            continue
        A, guess = form.A[rows][:, columns].toarray(), y[rows] / np.abs(y).max()
        terms = np.abs(guess) @ np.abs(A)
        zeros = np.flatnonzero((terms > 0) & (np.abs(guess @ A) <= negligible * terms))
        if len(zeros):
            relative = (A[:, zeros] * guess[:, None] / terms[zeros]).T
            guess = guess * (1 - linalg.lstsq(relative, relative.sum(axis=1), cond=1e-10)[0])
        yield rows, clip_signs(guess, form.signs[rows]), zeros


def _fractions(guess: np.ndarray, cancelling: np.ndarray) -> Iterator[np.ndarray]:
    if not guess.any():
        return
    for denominator in (64, 10**6):
        yield exactly(guess / np.abs(guess).max(), partial(simplest, largest_denominator=denominator))
    yield exactly(guess)
    if (
        cancelling.size
        and (solved := solve_near(cancelling.T, [fmpq(0)] * cancelling.shape[1], list(exactly(guess)))) is not None
    ):
        yield solved


def _is_copositive(entries: np.ndarray) -> bool:
    if not (entries < 0).any():
        return True
    search, work = SupportSearch(integer_matrix(entries.reshape(math.isqrt(len(entries)), -1)), strict=False), 0
    for spent in search:
        if (work := work + spent) > SEARCH_WORK:
            return False
    return search.negative is None
