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
# Limits on the entries that are converted to fractions, and on the work of the exact test of copositivity.
MOST_ENTRIES = 5e5
SEARCH_WORK = 3e5
# When multipliers are corrected so that entries cancel, singular values below this share of the largest are ignored.
CANCELLATION_RANK_TOLERANCE = 1e-10
# Multipliers are first tried as fractions with denominators up to these.
RAY_DENOMINATORS = (64, 10**6)


def entrywise_ray(form: StandardForm, prior_bounds: PriorBounds, y: np.ndarray) -> Lower:
    """Return the bound that y gives on the form without its objective, from the signs of the slack's entries alone."""
    form = form.feasibility
    least_entry = float((form.slack(y).ravel() - slack_error(form, y)).min())
    shift = max(0.0, -least_entry)
    objective = dual_objective(form, y)
    value = less(objective, shift * prior_bounds.mass if shift else 0.0)
    return Lower(value, Safe(prior_bounds.bounded), None, y, objective, shift)


def checked_ray(form: StandardForm, ray: Lower) -> Verdict | None:
    """Return the verdict "infeasible" if the ray passes. Its proof, if it has one, is the multipliers in fractions."""
    needs_no_correction = not ray.shift and ray.mixed is None and not ray.zero_weight
    proved_in_floats = (ray.safe or needs_no_correction) and ray.value > _rounding_of_sides(form, ray.y)
    if proved_in_floats and ray.cone is not None:
        return Verdict("infeasible", SAFE)
    exact = _made_exact(form, ray.y)
    if proved_in_floats and not (exact and exact.safe):
        return Verdict("infeasible", SAFE)
    return exact


def _rounding_of_sides(form: StandardForm, y: np.ndarray) -> float:
    """Return how much of b'y may be the rounding of right-hand sides that look computed."""
    used = np.flatnonzero(y * form.b)
    return SIDE_ROUNDING * float(np.abs(form.b * y)[used] @ form.given.rounded(used))


def _made_exact(form: StandardForm, y: np.ndarray) -> Verdict | None:
    """Return the verdict from multipliers in fractions next to y, or None.

    It is not safe if they work only after entries that look computed have been moved by their rounding.
    """
    verdict = None
    supports = [np.ones(form.n, dtype=bool)]
    not_forced, _ = variables_not_forced_to_zero(form)
    if not not_forced.all():
        supports.append(not_forced)
    for remaining in supports:
        columns = np.flatnonzero(np.outer(remaining, remaining))
        emptied = np.diff(form.A[:, columns].indptr) == 0
        for rows, guess, zeros in _guesses(form, y * (~emptied | (form.b != 0)), columns):
            A = form.given.entries(form.A, rows, columns, intended)
            b = form.given.sides(form.b, rows, intended)
            margin = _rounding_of_sides(form, np.bincount(rows, guess, form.m))
            rounded = form.given.rounded(rows)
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
    """Return the verdict "infeasible" if some constraint fails once the variables that are forced to 0 are removed."""
    if not (form.b == 0).any():
        return None
    remaining, _ = variables_not_forced_to_zero(form)
    if remaining.all():
        return None
    emptied = form.magnitudes @ np.outer(remaining, remaining).ravel() == 0
    clear = np.abs(form.b) > SIDE_ROUNDING * np.abs(form.b).max() * form.given.rounded(np.arange(form.m))
    violated = np.flatnonzero((violation(0 * form.b, form.b, form.signs) > 0) & emptied & clear)
    if not len(violated):
        return None
    y = np.sign(form.b) * (np.arange(form.m) == violated[0])
    return Verdict("infeasible", SAFE, exactly(y))


def variables_not_forced_to_zero(form: StandardForm) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Return the mask of the variables that are not forced to 0, and the forcing constraints in the order found.

    A constraint with right-hand side 0 and coefficients of one sign can force X_jj = 0 for each of its diagonal
    entries. Each such constraint is listed with the sign of its multiplier.
    """
    remaining = np.ones(form.n, dtype=bool)
    steps: list[tuple[int, int]] = []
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
    """Yield the rows with significant multipliers, those multipliers, and the entries of A'y that should be 0."""
    for negligible in NEGLIGIBLE_SHARES:
        rows = np.flatnonzero(np.abs(y) > negligible * np.abs(y).max(initial=0))
        if not len(rows) or len(rows) * len(columns) > MOST_ENTRIES:
            continue
        A = form.A[rows][:, columns].toarray()
        guess = y[rows] / np.abs(y).max()
        terms = np.abs(guess) @ np.abs(A)
        zeros = np.flatnonzero((terms > 0) & (np.abs(guess @ A) <= negligible * terms))
        if len(zeros):
            relative = (A[:, zeros] * guess[:, None] / terms[zeros]).T
            correction = linalg.lstsq(relative, relative.sum(axis=1), cond=CANCELLATION_RANK_TOLERANCE)[0]
            guess = guess * (1 - correction)
        yield rows, clip_signs(guess, form.signs[rows]), zeros


def _fractions(guess: np.ndarray, cancelling: np.ndarray) -> Iterator[np.ndarray]:
    """Yield multipliers in fractions next to the guess. The last make the `cancelling` columns sum to exactly 0."""
    if not guess.any():
        return
    for denominator in RAY_DENOMINATORS:
        yield exactly(guess / np.abs(guess).max(), partial(simplest, largest_denominator=denominator))
    yield exactly(guess)
    if cancelling.size:
        solved = solve_near(cancelling.T, [fmpq(0)] * cancelling.shape[1], list(exactly(guess)))
        if solved is not None:
            yield solved


def _is_copositive(entries: np.ndarray) -> bool:
    """Return whether the flattened matrix of fractions is proved copositive within SEARCH_WORK."""
    if not (entries < 0).any():
        return True
    matrix = entries.reshape(math.isqrt(len(entries)), -1)
    search = SupportSearch(integer_matrix(matrix), strict=False)
    work = 0
    for spent in search:
        work += spent
        if work > SEARCH_WORK:
            return False
    return search.negative is None
