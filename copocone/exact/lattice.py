"""An objective whose values lie on a lattice, so that a bound may be rounded to it."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq

from copocone.exact.rational import binary, intended

EPS = float(np.finfo(float).eps)
# A divisor is sought among the fractions of the smallest coefficient with at most this denominator.
MOST_PARTS = 10**6
# A lattice whose values are known no better than this share of its step is not used.
LARGEST_ERROR = 1e-6


@dataclass(frozen=True)
class Lattice:
    """The objective of each feasible point is within `error` of offset + k * step, for some integer k."""

    step: fmpq
    offset: fmpq
    error: fmpq

    def above(self, bound: fmpq) -> fmpq:
        """The least that an objective of at least `bound` can be."""
        k = ((bound - self.error - self.offset) / self.step).ceil()
        return max(bound, self.offset + k * self.step - self.error)

    def below(self, bound: fmpq) -> fmpq:
        return -Lattice(self.step, -self.offset, self.error).above(-bound)


def lattice_of(coefficients: np.ndarray, errors: np.ndarray, magnitudes: np.ndarray, offset: fmpq) -> Lattice | None:
    """The lattice of offset + sum of coefficients[k] * z_k, over integers z_k of size up to reaches[k].

    Each coefficient is known up to its entry of `errors`. Data in other units is then still found to have a divisor.
    """
    used = (magnitudes > 0) & (np.abs(coefficients) > errors)
    if (step := _divisor(np.abs(coefficients[used]), errors[used])) is None:
        return None
    is_exact = not errors.any() and step == int(step)
    distances = np.abs(coefficients - step * np.round(coefficients / step))
    error = float((distances + errors + (not is_exact) * 2 * EPS * np.abs(coefficients)) @ magnitudes) * (1 + 1e-9)
    return Lattice(intended(step), offset, binary(error)) if error <= LARGEST_ERROR * step else None


def _divisor(sizes: np.ndarray, errors: np.ndarray) -> float | None:
    if not len(sizes):
        return None
    if not (sizes % 1).any() and sizes.max() < 2.0**53:
        return float(np.gcd.reduce(sizes.astype(np.int64)))
    smallest = int(sizes.argmin())
    ratios, parts = sizes / sizes[smallest], 1
    tolerances = ratios * (errors / sizes + errors[smallest] / sizes[smallest] + 4 * EPS)
    while (off := np.abs(ratios * parts - np.round(ratios * parts)) > tolerances * parts).any():
        more = Fraction(float(ratios[off.argmax()] * parts)).limit_denominator(MOST_PARTS // parts).denominator
        if more == 1:
            return None
        parts *= more
    step = float(sizes.max() / np.round(ratios.max() * parts))
    short = float(f"{step:.12g}")
    return short if abs(short - step) <= 8 * EPS * step else step
