"""Deciding whether a matrix is completely positive: a factor for yes, a copositive matrix for no."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeGuard

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.decisions.copositivity import decide
from copocone.decisions.decision import Decision, as_fractions
from copocone.decisions.factorisation import CLOSE, deeper_factor, distance, nearest_factor, on_cliques, rotated_factor
from copocone.errors import CopoconeError
from copocone.exact.faces import product
from copocone.exact.rational import approximately, exactly, feasible_weights, in_floats, nearest, simplest, size_of
from copocone.exact.writing import written
from copocone.model import Model
from copocone.proofs.certificate import Certificate, certificate_of
from copocone.proofs.decomposition import rounded_up
from copocone.proofs.given_matrix import exact_matrix
from copocone.runtime import arguments, threads
from copocone.runtime.clock import Clock, OutOfTime
from copocone.verifier.fields import check_order
from copocone.verifier.matrices import filled

# A factor that misses the matrix, scaled to a unit diagonal, by at most this gives "yes, to a tolerance".
FACTOR_TOLERANCE = 1e-11
# Entries with more digits than this look computed. Such a matrix is not refuted for an eigenvalue within rounding.
MOST_EXACT_DIGITS = 13
EIGENVALUE_ROUNDING = 1e-13
# How far inside the cone an exact factorisation is sought.
FACTOR_DEPTHS = (1e-3, 1e-6)
RESTARTS = 4
# Rotations aim at entries of this share of the usual one.
AIM = 0.05
# An eigenvalue above this, times the order, is no rounding.
RANK_SURE = 1e-10
LARGEST_FOR_K1 = 30
# Up to this order, diagonal dominance gives few enough columns to be tried first.
SMALL = 5
# Work for the exact search on a separating matrix, a few seconds' worth. This question may end undecided.
SEARCH_WORK = 1e7


def is_completely_positive(
    M: Any, *, time_limit: float | None = None, seed: int = 0, columns: int | None = None
) -> Decision:
    """Return whether M = BB' for some matrix B >= 0. The answer is None if neither proof is found.

    Parameters
    ----------
    M : (n, n) array_like
        A symmetric matrix of floats, integers or Fractions. A float stands for its exact binary value.
    time_limit : float, optional
        Seconds. At the limit, or on Ctrl-C, the answer is None.
    seed : int
        The seed of the random searches. One seed gives one result, on one machine and without a time limit.
    columns : int, optional
        The most columns that B may have. The answer is False if the rank of M is higher, and None if no such B is
        found.

    Returns
    -------
    Decision
        For True, its `witness` is such a B in floats, and `exact` says whether the certificate gives M itself. For
        False, the witness is a copositive S with ⟨S, M⟩ < 0; there is none if only the rank decided.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> B = cc.is_completely_positive([[2, 1], [1, 2]]).witness
    >>> np.allclose(B @ B.T, [[2, 1], [1, 2]])
    True
    """
    clock = Clock.after(time_limit)
    if columns is not None:
        arguments.whole_number(columns, "columns")
    try:
        question = _Question(M, clock, np.random.default_rng(seed), math.inf if columns is None else columns)
        with threads.blas(1):
            return next(filter(question.is_answered_by, question.tests()), Decision(None, "no proof found"))
    except OutOfTime:
        return Decision(None, "time limit")
    except KeyboardInterrupt:
        return Decision(None, "interrupted")


class _Question:
    """`scaled` is M with each variable scaled by its entry of `scales`, a power of two.

    A `plain` matrix may be factored before it is ever written in fractions, which would take longer.
    """

    def __init__(self, M: Any, clock: Clock, rng: np.random.Generator, columns: float) -> None:
        self.plain = _is_plain(M)
        self._given = np.array(M) if self.plain else exact_matrix(M)
        self.clock, self.rng, self.n, self.columns = clock, rng, len(self._given), columns
        self.too_hard = False
        diagonal = exactly(M.diagonal()) if self.plain else self._given.diagonal()
        lengths = [entry.p.bit_length() - entry.q.bit_length() if entry else 0 for entry in diagonal]
        self.scales = np.array([fmpq(2) ** (length // 2) for length in lengths], dtype=object)

    @cached_property
    def M(self) -> np.ndarray:
        return exactly(self._given) if self.plain else self._given

    @cached_property
    def scaled(self) -> np.ndarray:
        return self.M / np.outer(self.scales, self.scales)

    @cached_property
    def unit(self) -> np.ndarray:
        """`scaled` in floats. Unless M is plain, that could overflow until it is known to be nearly PSD."""
        if self.plain:
            return self._given / np.outer(*[approximately(self.scales)] * 2)
        return approximately(self.scaled)

    def is_answered_by(self, found: Decision | None) -> TypeGuard[Decision]:
        return found is not None and not (
            found.answer and found.witness is not None and found.witness.shape[1] > self.columns
        )

    def tests(self) -> Iterator[Decision | None]:
        if self.plain:
            yield from self._by_rotations()
        M = self.M
        n = self.n
        negative = np.argwhere(M < 0)
        if len(negative):
            i, j = negative[0]
            S = filled(n, 0)
            S[i, j] = S[j, i] = fmpq(1)
            yield self._refuted(S, {"method": "search"}, "a negative entry")
        # Diagonal dominance takes a column for each entry, so a dense matrix tries for fewer first.
        by_dominance = partial(self._completed, np.zeros((0, n), dtype=object), M, "diagonal dominance")
        if few := np.count_nonzero(M) <= SMALL * n:
            yield by_dominance()
        # A zero on the diagonal has no size beside which the rest of its row could be rounding.
        beside_zero_diagonal = np.argwhere((M.diagonal() == 0)[:, None] & (M != 0))
        if len(beside_zero_diagonal):
            i, j = beside_zero_diagonal[0]
            v = np.full(n, fmpq(0), dtype=object)
            v[i], v[j] = -1 - M[j, j] / M[i, j], fmpq(1)
            yield self._refuted(np.outer(v, v), {"method": "search"}, "a negative eigenvalue")
        direction = _negative_direction(self.scaled, self.clock)
        if direction is not None and not self._nearly_semidefinite():
            v = direction * max(self.scales) / self.scales
            yield self._refuted(np.outer(v, v), {"method": "search"}, "a negative eigenvalue")
        values, vectors = np.linalg.eigh(self.unit)
        if (values > RANK_SURE * n).sum() > self.columns:
            yield Decision(False, "the rank")
        root = (vectors * np.sqrt(np.abs(values)))[:, values > FACTOR_TOLERANCE] * (self.unit.diagonal() > 0)[:, None]
        if not self.plain:
            yield from self._by_rotations()
        yield None if few else by_dominance()
        yield from self._by_factors(root)
        if n <= LARGEST_FOR_K1 and not self.too_hard:
            yield self._separated(_by_relaxation(self.unit, self.clock), "K_1")

    def _nearly_semidefinite(self) -> bool:
        """Whether M looks computed, and is PSD up to rounding. The M_ij^2 / (M_ii M_jj) tell that in any units."""
        if np.linalg.eigvalsh(in_floats(self.scaled))[0] <= -EIGENVALUE_ROUNDING * self.n:
            return False
        ratios = (self.M[i, j] ** 2 / (self.M[i, i] * self.M[j, j]) for i, j in np.argwhere(self.M != 0))
        return any(max(ratio.p, ratio.q) > 10 ** (2 * MOST_EXACT_DIGITS) for ratio in ratios)

    def _widths(self, *widths: int) -> list[int]:
        return [int(min(width, self.columns)) for width in widths]

    def _by_rotations(self) -> Iterator[Decision]:
        """A positive factor of full rank, where a second one next to it leaves an exact proof."""
        values, vectors = np.linalg.eigh(self.unit)
        if values[0] <= FACTOR_TOLERANCE or not self.unit.all() or self.columns < self.n:
            return
        for width in self._widths(self.n * 3 // 2, 3 * self.n):
            B = rotated_factor(vectors * np.sqrt(values), width, AIM, self.rng, self.clock)
            if B.min() > 0 and (deeper := deeper_factor(self.unit, B)) is not None:
                yield Decision(True, "a rotated factor", self._in_units(B), partial(self._certificate_from, deeper))

    def _certificate_from(self, factor: np.ndarray) -> Certificate:
        """The proof from a factor of the scaled M that is known to leave a dominant rest."""
        vectors = exactly(factor.T)
        found = self._completed(vectors, self.scaled - product(vectors.T, vectors), "", self.scales)
        assert found is not None and found.certificate is not None
        return found.certificate

    def _in_units(self, B: np.ndarray) -> np.ndarray:
        return B[:, B.any(axis=0)] * approximately(self.scales)[:, None]

    def _starts(self, root: np.ndarray, widest: int) -> Iterator[tuple[int, np.ndarray]]:
        """Rotations that get near to a factor, the narrowest first, and then random starts."""
        unit = self.unit
        rank = root.shape[1]
        for width in self._widths(*[rank] * RESTARTS, *[min(2 * rank, widest)] * 2) if rank <= self.columns else ():
            B = on_cliques(unit, rotated_factor(root, width, 0.0, self.rng, self.clock))
            if distance(unit, B) < CLOSE:
                yield width, B
        for width in self._widths(rank, min(2 * rank, widest), *[widest] * RESTARTS):
            # A row of zeros has no unit in which to measure an error, so its row of B starts, and stays, at zero.
            yield width, self.rng.random((self.n, width)) ** 2 / np.sqrt(width) * (unit.diagonal() > 0)[:, None]

    def _by_factors(self, root: np.ndarray) -> Iterator[Decision | None]:
        n = self.n
        unit = self.unit
        rank = root.shape[1]
        (widest,) = self._widths(min(rank * (rank + 1) // 2, 4 * n))
        close = None
        for width, start in self._starts(root, widest) if widest else ():
            if close is not None and width < widest:
                continue
            B = start if distance(unit, start) <= FACTOR_TOLERANCE / 100 else nearest_factor(unit, start, self.clock)
            if distance(unit, B) <= FACTOR_TOLERANCE:
                yield self._with_simple_columns(B) if close is None or width == widest else None
                if close is None and rank == n:
                    for found in (self._from_inside(unit, B, depth) for depth in FACTOR_DEPTHS):
                        yield found and replace(found, witness=self._in_units(B))
                close = B if close is None else close
                if width == widest or n > LARGEST_FOR_K1:
                    break
            elif width == widest and close is None and not self.too_hard:
                # At the nearest completely positive X, the matrix X - M is copositive and separates.
                yield self._separated(B @ B.T - unit, "the nearest factor")
        if close is not None:
            vectors = exactly(close.T) * self.scales
            error = rounded_up(max(map(abs, (self.M - product(vectors.T, vectors)).flat)))
            yield self._proved([fmpq(1)] * len(vectors), vectors, "a numerical factor", error)

    def _from_inside(self, unit: np.ndarray, B: np.ndarray, depth: float) -> Decision | None:
        """Factor a matrix a little deeper in the cone, and make up the dominant difference exactly."""
        edges = np.where(np.eye(self.n), 0, np.minimum(unit, 1))
        deeper = unit - depth * (edges + np.diag(edges.sum(axis=1) + 1)) / self.n
        B = nearest_factor(deeper, np.hstack([B, 0.01 * self.rng.random(B.shape)]), self.clock)
        vectors = exactly(np.round(B.T * 2**36) / 2**36)
        return self._completed(vectors, self.scaled - product(vectors.T, vectors), "a rounded factor", self.scales)

    def _completed(self, vectors: np.ndarray, rest: np.ndarray, method: str, scales: Any = 1) -> Decision | None:
        """Add the e_i + e_j and the e_i that make up a rest, if that is nonnegative and diagonally dominant."""
        spare = 2 * rest.diagonal() - rest.sum(axis=1)
        if (spare < 0).any() or (rest < 0).any():
            return None
        i, j = np.nonzero(np.triu(rest != 0, 1))
        eye = exactly(np.eye(self.n))
        weights = [*[fmpq(1)] * len(vectors), *rest[i, j], *spare]
        return self._proved(weights, np.vstack([vectors, eye[i] + eye[j], eye]) * scales, method)

    def _with_simple_columns(self, B: np.ndarray) -> Decision | None:
        """On the boundary only the right columns will do, and for simple data those are often simple."""
        B = B[:, B.max(axis=0) > 1e-6] * approximately(self.scales / size_of(self.scales))[:, None]
        vectors = exactly((B / B.max(axis=0)).T, lambda value: simplest(value, 1000))
        i, j = np.triu_indices(self.n)
        if len(i) * len(vectors) > 50_000:
            return None
        guess = B.max(axis=0) ** 2
        factor = size_of(self.scales) ** 2
        weights = feasible_weights(
            (vectors[:, i] * vectors[:, j]).T, self.M[i, j] / factor, np.zeros(len(i), dtype=int), guess
        )
        return None if weights is None else self._proved(list(weights * factor), vectors, "a rational factor")

    def _separated(self, S: np.ndarray | None, method: str) -> Decision | None:
        """Spend half of a nearly copositive S's advantage on making it copositive, then prove that."""
        unit = self.unit
        if S is None or not (slack := -np.vdot(S, unit) / unit.sum()) > FACTOR_TOLERANCE * np.abs(S).max():
            return None
        grid = 2.0 ** np.floor(np.log2(slack / 8))
        exact = exactly(np.ceil(((S + S.T) / 2 + slack / 2) / grid)) / np.outer(self.scales, self.scales)
        decision = decide(exact, self.clock, self.rng, SEARCH_WORK)
        self.too_hard = decision.answer is None
        if not decision.answer or decision.certificate is None or not (exact * self.M).sum() < 0:
            return None
        inner = decision.certificate.content["inner"]
        return self._refuted(exact - fmpq(inner["margin"]), inner["copositive"], method)

    def _proved(self, weights: list[fmpq], vectors: np.ndarray, method: str, error: Any = 0) -> Decision:
        used = np.array(
            [weight != 0 and vector.any() for weight, vector in zip(weights, vectors, strict=True)], dtype=bool
        )
        kept = np.array(weights, dtype=object)[used]
        vectors = vectors[used]
        outer = {"weights": written(kept), "vectors": written(vectors)}
        certificate = certificate_of(
            self._problem, {"completely_positive": True, "distance": written(error)}, outer=outer
        )
        factor = approximately(vectors).T * np.sqrt([nearest(weight) for weight in kept])
        return Decision(True, method, factor, certificate, exact=not error)

    def _refuted(self, S: np.ndarray, proof: dict[str, Any], method: str) -> Decision:
        inner = {"S": written(S), "copositive": proof}
        return Decision(
            False, method, as_fractions(S), certificate_of(self._problem, {"completely_positive": False}, inner)
        )

    @property
    def _problem(self) -> dict[str, Any]:
        return {"kind": "complete-positivity", "M": written(self.M)}


def _is_plain(M: Any) -> bool:
    """Whether M is a symmetric array of positive floats that powers of two scale exactly, and is not small."""
    if type(M) is not np.ndarray or M.dtype != float or M.ndim != 2 or len(M) <= SMALL:
        return False
    check_order(len(M), "M")
    return np.array_equal(M, M.T) and bool(((M > 1e-100) & (M < 1e100)).all())


def _negative_direction(M: np.ndarray, clock: Clock) -> np.ndarray | None:
    """A rational v with v'Mv < 0, or None if M is PSD up to rounding. The test is exact for a small M."""
    values, vectors = np.linalg.eigh(in_floats(M))
    for digits in (1, 4, 16) if values[0] < 1e-12 * len(M) else ():
        v = exactly(np.round(vectors[:, 0] * 10.0**digits))
        if v @ M @ v < 0:
            return v
    if values[0] > 1e-12 * len(M) or len(M) > 40:
        return None
    basis = exactly(np.eye(len(M)))
    for k in range(len(M)):
        clock.check()
        if M[k, k] < 0:
            return basis[k]
        if M[k, k] > 0:
            ratios = M[k] / M[k, k]
            M = M - np.outer(M[k], ratios)
            basis = basis - np.outer(ratios, basis[k])
        elif M[k].any():
            j = int(np.flatnonzero(M[k] != 0)[0])
            return basis[j] - basis[k] * (abs(M[j, j]) + 1) / M[k, j]
    return None


def _by_relaxation(M: np.ndarray, clock: Clock) -> np.ndarray | None:
    """The S in K_1 with <S, I + E> fixed that has the least <S, M>: the dual of min X_00 with X - M along I + E."""
    n = len(M)
    A = [
        sparse.coo_array(([0.5, 0.5, -(1.0 if i == j else 0.5)], ([i, j, 0], [j, i, 0])), shape=(n, n))
        for i, j in list(zip(*np.triu_indices(n), strict=True))[1:]
    ]
    model = Model(np.eye(n, 1) @ np.eye(1, n), A, [matrix.multiply(M).sum() for matrix in A])
    try:
        limit = None if clock.remaining == np.inf else clock.remaining
        return model.bound("K", None, 1, time_limit=limit, progress=False).S
    except CopoconeError:
        return None
