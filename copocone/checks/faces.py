"""The gate for a face: each step of a facial reduction is proved in fractions, or its residual is bounded.

A face that is proved costs a bound nothing. One that holds only up to the rounding of the data lets X leave it by
about the square root of that, and `checks.lower` charges for the distance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from flint import fmpq

from copocone.exact.faces import ExactFace, product, squares_of
from copocone.exact.rational import approximately, exactly, intended, solve_near
from copocone.exact.writing import vanishing_data, written
from copocone.standard.faces import Face, Residual, implied_rows
from copocone.standard.facial_reduction import Exposure, Span, exposures
from copocone.standard.form import EPS, StandardForm
from copocone.standard.presolve import Presolved

# A step whose residual is larger than this, on scaled data, is left unused, and so are those after it.
LARGEST_RESIDUAL = 1e-9
# A combination that is this negative, beside its least entry on the zeros, does not cover them.
COVERING_ERROR = 1e-11


@dataclass(frozen=True, eq=False)
class ExactStep:
    """W(y) - entries - mixed(T) = V' Diag(weights) V + N, with N >= 0 off the known zeros, where `entries` lies."""

    y: np.ndarray
    entries: np.ndarray | None = None
    T: np.ndarray | None = None
    squares: tuple[np.ndarray, np.ndarray] | None = None


def face_of(form: StandardForm, check: Callable[[], None] = lambda: None) -> Face | None:
    """The face that the constraints of a scaled standard form show, with the constraints that it implies."""

    @cache
    def exact_data() -> tuple[np.ndarray, np.ndarray]:
        return form.given.values(form.A), form.given.sides(form.b, np.arange(form.m), intended)[:, None]

    face = find_face(Span(form.n, form.A, form.b[:, None], -form.signs, exact_data), check)
    if face is None:
        return None
    used = np.flatnonzero(np.any([step.y for step in face.steps], axis=0))
    is_rounded = face.exact is None and bool(form.given.rounded(used).any())
    return replace(face, implied=implied_rows(form, face), is_rounded=is_rounded)


def find_face(span: Span, check: Callable[[], None] = lambda: None) -> Face | None:
    """The face that combinations of the span expose, or None if they expose none."""
    if not (steps := exposures(span, check)):
        return None
    prover = _Prover(span)
    proved = 0
    while proved < len(steps) and prover.proves(steps[proved]):
        proved += 1
    normals = approximately(prover.face.normals)
    normals /= np.abs(normals).max(axis=1, keepdims=True)
    face = Face(normals, prover.face.zeros, np.zeros(len(span.sides), dtype=bool))
    taken = proved
    while taken < len(steps) and (charged := _charged(span, face, steps[taken])) is not None:
        face, taken = charged, taken + 1
    if not taken:
        return None
    face = replace(face, steps=tuple(replace(step, fractions=None) for step in steps[:taken]))
    face = replace(face, covering=_covering(span, face))
    if taken == proved:
        return replace(face, exact=prover.face, proof=tuple(prover.steps))
    return replace(face, combination=_only_square(face))


class _Prover:
    """The steps that have been proved in fractions, and their face."""

    def __init__(self, span: Span) -> None:
        self.span = span
        self.face = ExactFace.whole(span.n)
        self.steps: list[ExactStep] = []
        self._data: tuple[np.ndarray, np.ndarray] | None = None

    def proves(self, step: Exposure) -> bool:
        if step.combination is not None:
            return self._by_normals(step.combination)
        if step.fractions is None:
            return self._by_signs(step.y)
        proposal = step.fractions() if self.span.exact is not None else None
        return proposal is not None and self._by_sum(step, *proposal)

    def _take(self, step: ExactStep, zeros: np.ndarray) -> bool:
        self.steps.append(step)
        self.face = self.face.narrowed(zeros, self.face.normals[:0] if step.squares is None else step.squares[1])
        return True

    def _by_signs(self, y: np.ndarray) -> bool:
        """Rows that are nonnegative one by one need no arithmetic, since a float has the sign of what it stands for."""
        span, used = self.span, np.flatnonzero(y)
        rows = span.matrices[used]
        is_nonnegative = (rows.data * np.repeat(y[used], np.diff(rows.indptr)) >= 0).all()
        if not is_nonnegative or span.sides[used].any() or (y * span.signs < 0).any():
            return False
        return self._take(ExactStep(exactly(y)), (y @ span.matrices).reshape(span.n, span.n) > 0)

    def _by_normals(self, combination: np.ndarray) -> bool:
        """For c = B't >= 0, the nonnegative matrix cc' is mixed(tc' / 2)."""
        B, support = self.face.normals, combination > 0
        guess = exactly(combination[self.face.pivots])
        t = solve_near(B[:, ~support].T, [fmpq(0)] * int((~support).sum()), list(guess))
        if t is None or not ((c := product(t[None], B)[0])[support] > 0).all():
            return False
        step = ExactStep(exactly(np.zeros(len(self.span.sides))), T=np.outer(t, c) / fmpq(-2))
        return self._take(step, np.outer(support, support))

    def _by_sum(self, step: Exposure, y: np.ndarray, entries: np.ndarray) -> bool:
        if (W := self._combined(y)) is None:
            return False
        known = self.face.zeros
        if not len(step.root) and not step.entries.any():
            is_valid = (W[~known] >= 0).all() and (W[step.zeros] > 0).all()
            return bool(is_valid) and self._take(ExactStep(y), W > 0)
        if (entries[~known] < 0).any() or not (entries[step.zeros] > 0).all():
            return False
        T, rest = self.face.split(W - entries)
        if (squares := squares_of(rest)) is None or len(squares[0]) != len(step.root):
            return False
        return self._take(ExactStep(y, entries * known.astype(int), T, squares), entries > 0)

    def _combined(self, y: np.ndarray) -> np.ndarray | None:
        """W(y), if y has its signs and meets its sides."""
        span = self.span
        assert span.exact is not None
        self._data = values, sides = self._data or span.exact()
        if (y * span.signs < 0).any() or product(y[None], sides).any():
            return None
        W = np.full(span.n**2, fmpq(0))
        for i in np.flatnonzero(y):
            row = slice(span.matrices.indptr[i], span.matrices.indptr[i + 1])
            W[span.matrices.indices[row]] += y[i] * values[row]
        return W.reshape(span.n, span.n)


def _charged(span: Span, face: Face, step: Exposure) -> Face | None:
    """The face after a step in floats, with bounds on how far X may leave it. None if that is too far."""
    if step.combination is not None:
        residual, least = _combination_residual(face, step.combination)
    else:
        residual, least = _sum_residual(span, face, step)
    size = min(least, float((step.root**2).sum(axis=1).min(initial=np.inf)))
    if not size > 0 or not residual.at(1.0) <= _allowed(face) * size:
        return None
    zeros = face.zeros | step.zeros
    empty = zeros.diagonal()
    units = np.eye(span.n)[empty & ~face.zeros.diagonal()]
    # The roots are scaled like the earlier normals, so that none is lost beside the others.
    largest = float(np.abs(step.root).max(initial=0)) or 1.0
    normal_residual = face.normal_residual.plus(residual, bool(len(step.root)) / largest**2 + bool(len(units)) / least)
    return replace(
        face,
        normals=np.vstack([face.normals, step.root / largest, units]),
        zeros=zeros | empty | empty[:, None],
        normal_residual=normal_residual,
        zero_residual=face.zero_residual.plus(residual, 1 / least),
    )


def _allowed(face: Face) -> float:
    """A step on a face that is inexact itself has the square root of that face's residual in its own."""
    return LARGEST_RESIDUAL if face.normal_residual == Residual() else LARGEST_RESIDUAL**0.5


def _combination_residual(face: Face, c: np.ndarray) -> tuple[Residual, float]:
    """A bound on c'Xc, from the parts of c in the span of the normals and across it, and the least c_j^2."""
    inside = float(c @ c) / face.least_singular_value**2
    across = np.linalg.norm(face.basis.T @ c) + np.sqrt(inside) * 8 * len(c) * EPS * np.linalg.norm(face.normals)
    return Residual(0.0, 2 * float(across) ** 2).plus(face.normal_residual, 2 * inside), float((c[c > 0] ** 2).min())


def _sum_residual(span: Span, face: Face, step: Exposure) -> tuple[Residual, float]:
    """A bound on <root' root + N, X> over the new zeros, and the least entry of N there."""
    n, y = span.n, step.y
    W = (y @ span.matrices).reshape(n, n)
    N = step.entries if len(step.root) or step.entries.any() else W * (step.zeros | face.open_zeros)
    rest = W - N - step.root.T @ step.root
    counts = np.bincount(span.matrices.indices, minlength=n * n).reshape(n, n) + len(step.root) + 6
    terms = (np.abs(y) @ abs(span.matrices)).reshape(n, n) + np.abs(N) + np.abs(step.root.T) @ np.abs(step.root)
    errors = EPS * counts * terms
    misses = np.abs(y @ span.sides) + EPS * (len(y) + 2) * (np.abs(y) @ np.abs(span.sides))
    residual = Residual(float(misses.sum()), 0.0)
    if len(face.normals):
        across = face.complement
        M = rest @ across - across @ (across.T @ rest @ across) / 2
        errors += EPS * (n + 4) * (np.abs(M) @ np.abs(across.T) + np.abs(across) @ np.abs(M.T) + np.abs(rest))
        rest = rest - M @ across.T - across @ M.T
        residual = residual.plus(face.linear_distance(), 2 * float(np.linalg.norm(M)))
    # N may be negative only on the known zeros. A trace of that elsewhere counts as an error.
    rest = rest + np.minimum(N, 0) * ~face.open_zeros
    residual = residual.plus(face.zero_residual, -float(N[face.open_zeros].min(initial=0)))
    return residual.plus(Residual(0.0, max(float((errors - rest).max()), 0.0))), float(
        N[step.zeros].min(initial=np.inf)
    )


def _covering(span: Span, face: Face) -> np.ndarray | None:
    """Weights for a nonnegative W that is at least 1 on the open zeros, if the first steps give one."""
    y = np.zeros(len(span.sides))
    for step in face.steps if face.open_zeros.any() else ():
        if len(step.root) or step.entries.any() or step.combination is not None:
            break
        # Enough of the earlier steps makes up for what this one has on their zeros.
        earlier, W = y @ span.matrices, step.y @ span.matrices
        covered = earlier > COVERING_ERROR * earlier.max()
        y = y * (1 - (W[covered] / earlier[covered]).min(initial=0)) + step.y
        W = y @ span.matrices
        least = W[face.open_zeros.ravel()].min()
        if least > 0 and W.min() > -COVERING_ERROR * least:
            return y / least
    return None


def _only_square(face: Face) -> np.ndarray | None:
    """The weights that combine to B'B, if one plain step has given all the normals."""
    squares = [step for step in face.steps if len(step.root)]
    if len(squares) != 1 or squares[0].entries.any() or len(squares[0].root) != len(face.normals):
        return None
    return squares[0].y / np.abs(squares[0].root).max() ** 2


def written_steps(presolved: Presolved, *more: ExactStep) -> list[dict[str, Any]]:
    """The proof of the face, and any further steps, as a certificate holds them."""
    assert presolved.face is not None
    rows, factors = np.flatnonzero(presolved.kept), exactly(presolved.scaling.rows[presolved.kept])
    steps = []
    for step in (*presolved.face.proof, *more):
        data: dict[str, Any] = {"y": [[int(rows[k]), written(-step.y[k] * factors[k])] for k in np.flatnonzero(step.y)]}
        entries = None if step.entries is None else -step.entries
        if terms := vanishing_data(entries, None if step.T is None else -step.T):
            data["vanishing"] = terms
        if step.squares is not None:
            data["squares"] = {"weights": written(step.squares[0]), "vectors": written(step.squares[1])}
        steps.append(data)
    return steps
