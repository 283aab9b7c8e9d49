"""Deciding whether a matrix is copositive, from the cheapest test to the dearest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import fmpq

from copocone.contract import registry
from copocone.decisions.decision import Decision, as_fractions
from copocone.errors import CopoconeError
from copocone.exact.rational import exactly, in_floats, solve_near
from copocone.exact.supports import SupportSearch
from copocone.exact.writing import written
from copocone.proofs.certificate import certificate_of
from copocone.proofs.given_matrix import exact_matrix
from copocone.runtime.clock import Clock, OutOfTime
from copocone.verifier.exact_form import integer_matrix

# The search begins with the sign tests and reductions. It may do this much work, some 50 ms, before anything is
# computed in floating point, and then about as much as each relaxation will cost before that relaxation.
FIRST_WORK = 100_000
WORK_PER_ENTRY = 100
LARGEST_FOR_K1 = 80
STARTS = 60
# A local minimum this close to zero, on scaled data, may be a zero or a witness, so it is solved for exactly.
NEAR_ZERO = 1e-9


def is_copositive(M: Any, *, time_limit: float | None = None, seed: int = 0) -> Decision:
    """Return whether x'Mx >= 0 for every x >= 0, decided exactly.

    Parameters
    ----------
    M : (n, n) array_like
        A symmetric matrix of floats, integers or Fractions. A float stands for its exact binary value.
    time_limit : float, optional
        Seconds. At the limit, or on Ctrl-C, the answer is None.
    seed : int
        The seed of the random searches. One seed gives one result, on one machine and without a time limit.

    Returns
    -------
    Decision
        Its `witness` is an x >= 0 in Fractions with x'Mx < 0 or, if M is copositive but not strictly, with x'Mx = 0.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> decision = cc.is_copositive([[1, -1], [-1, 1]])
    >>> decision.answer, decision.strict
    (True, False)
    """
    clock = Clock.after(time_limit)
    try:
        return decide(exact_matrix(M), clock, np.random.default_rng(seed))
    except OutOfTime:
        return Decision(None, "time limit")
    except KeyboardInterrupt:
        return Decision(None, "interrupted")


def decide(M: np.ndarray, clock: Clock, rng: np.random.Generator, last_work: float = math.inf) -> Decision:
    search = SupportSearch(integer_matrix(M), strict=True)
    n = len(M)

    def searched(work: float) -> Decision | None:
        for spent in search:
            clock.check()
            if (work := work - spent) < 0:
                return None
        if search.negative is not None:
            return _refuted(M, search.negative, "exact search")
        return _proved(M, fmpq(0), {"method": "search"}, search.zero, "exact search")

    def tests() -> Iterator[Decision | None]:
        yield searched(FIRST_WORK)
        for x in _candidates(M, rng):
            if (value := x @ M @ x) < 0:
                yield _refuted(M, list(x), "local search")
            if value == 0:
                search.zero = search.zero or list(x)
        yield _by_cone(M, "P+N", 0, search.zero, clock)
        if n <= LARGEST_FOR_K1:
            yield searched(WORK_PER_ENTRY * n**3)
            yield _by_cone(M, "K", 1, search.zero, clock)
        yield searched(last_work)

    return next((decision for decision in tests() if decision is not None), Decision(None, "no proof found"))


def _candidates(M: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Rational points at the lowest local minima: rounded if clearly negative, otherwise solved for."""
    from copocone.local import local_minima

    n = len(M)
    starts = np.vstack([np.ones(n), np.eye(n)[rng.permutation(n)[:STARTS]], rng.exponential(size=(STARTS, n)) ** 3])
    points, values = local_minima(in_floats(M), starts)
    for x, value in zip(points[:3], values[:3], strict=True):
        if value < -NEAR_ZERO:
            yield from (exactly(np.round(x / x.max() * 10**digits)) for digits in (1, 3, 12))
        elif value < NEAR_ZERO:
            support = np.flatnonzero(x > NEAR_ZERO)
            point = np.full(n, fmpq(0))
            block = M[np.ix_(support, support)]
            system = np.vstack([block[1:] - block[0], np.full(len(support), fmpq(1))])
            found = solve_near(system, [fmpq(0)] * (len(support) - 1) + [fmpq(1)], list(exactly(x[support])))
            if found is not None and (found >= 0).all():
                point[support] = found
                yield point


def _by_cone(M: np.ndarray, name: str, r: int, zero: list[Any] | None, clock: Clock) -> Decision | None:
    from copocone.proofs.inner_cone import decomposition_of

    cone = registry.cone(name, r)
    try:
        found = decomposition_of(M, cone, clock.share(0.5), boundary=zero is not None)
    except (CopoconeError, OutOfTime):
        return None
    return found and _proved(M, found[0], found[1], zero, str(cone))


def _refuted(M: np.ndarray, x: list[Any], method: str) -> Decision:
    certificate = certificate_of(_problem(M), {"copositive": False}, outer=written(x))
    return Decision(False, method, as_fractions(x), certificate, strict=False)


def _proved(M: np.ndarray, margin: fmpq, proof: dict[str, Any], zero: list[Any] | None, method: str) -> Decision:
    claim = {"copositive": True, "strictly": zero is None}
    inner = {"margin": written(margin), "copositive": proof}
    certificate = certificate_of(_problem(M), claim, inner, written(zero))
    return Decision(True, method, None if zero is None else as_fractions(zero), certificate, strict=zero is None)


def _problem(M: np.ndarray) -> dict[str, Any]:
    return {"kind": "copositivity", "M": written(M)}
