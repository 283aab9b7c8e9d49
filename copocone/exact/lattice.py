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
# The error is summed in floats. This relative margin covers the rounding of that sum.
SUM_MARGIN = 1e-9
# Floats hold every integer below this.
EXACT_INTEGERS = 2.0**53
# The relative rounding error allowed in a ratio of two coefficients.
RATIO_ROUNDING = 4 * EPS
# A step is replaced by its decimal of this many digits, if the two differ by no more than rounding.
STEP_DIGITS = 12
STEP_ROUNDING = 8 * EPS


@dataclass(frozen=True)
class Lattice:
    """The objective of each feasible point is within `error` of offset + k * step, for some integer k."""

    step: fmpq
    offset: fmpq
    error: fmpq

    def above(self, bound: fmpq) -> fmpq:
        """Return a lower bound on the objective, rounded up to the lattice."""
        k = ((bound - self.error - self.offset) / self.step).ceil()
        return max(bound, self.offset + k * self.step - self.error)

    def below(self, bound: fmpq) -> fmpq:
        """Return an upper bound on the objective, rounded down to the lattice."""
        return -Lattice(self.step, -self.offset, self.error).above(-bound)


def lattice_of(coefficients: np.ndarray, errors: np.ndarray, magnitudes: np.ndarray, offset: fmpq) -> Lattice | None:
    """Return the lattice of offset + sum of coefficients[k] * z_k, over integers |z_k| <= magnitudes[k], or None.

    Each coefficient is known up to its entry of `errors`. Data in other units is then still found to have a divisor.
    """
    used = (magnitudes > 0) & (np.abs(coefficients) > errors)
    step = _divisor(np.abs(coefficients[used]), errors[used])
    if step is None:
        return None
    is_exact = not errors.any() and step == int(step)
    rounding = 0.0 if is_exact else 2 * EPS
    distances = np.abs(coefficients - step * np.round(coefficients / step))
    error = float((distances + errors + rounding * np.abs(coefficients)) @ magnitudes) * (1 + SUM_MARGIN)
    return Lattice(intended(step), offset, binary(error)) if error <= LARGEST_ERROR * step else None


def _divisor(sizes: np.ndarray, errors: np.ndarray) -> float | None:
    """Return a common divisor of positive floats, up to their errors, or None if none is found."""
    if not len(sizes):
        return None
    if not (sizes % 1).any() and sizes.max() < EXACT_INTEGERS:
        return float(np.gcd.reduce(sizes.astype(np.int64)))
    smallest = int(sizes.argmin())
    ratios = sizes / sizes[smallest]
    tolerances = ratios * (errors / sizes + errors[smallest] / sizes[smallest] + RATIO_ROUNDING)
    # Grow a common denominator of the ratios until each is a whole number of parts.
    parts = 1
    while True:
        multiples = ratios * parts
        fractional = np.abs(multiples - np.round(multiples)) > tolerances * parts
        if not fractional.any():
            break
        first = Fraction(float(multiples[fractional.argmax()]))
        denominator = first.limit_denominator(MOST_PARTS // parts).denominator
        if denominator == 1:
            return None
        parts *= denominator
    step = float(sizes.max() / np.round(ratios.max() * parts))
    short = float(f"{step:.{STEP_DIGITS}g}")
    return short if abs(short - step) <= STEP_ROUNDING * step else step
