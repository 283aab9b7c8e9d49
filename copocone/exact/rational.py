"""Exact arithmetic: floats as fractions, and exact solutions next to approximate ones."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce

import numpy as np
from flint import fmpq, fmpq_mat

# Every decimal of up to 15 digits survives the trip through a float, so it can be recovered.
_FAITHFUL_DIGITS = 15
# A computed float is a decimal this short only once in a thousand times.
_TYPED_DIGITS = 13
# A float whose mantissa fits in half its bits, such as 3 / 2^40, is no rounded decimal.
_HALF_MANTISSA = 2**26
# Floats hold every integer below this.
_EXACT_INTEGERS = 2.0**53
# `tidy` takes a fraction with at most this denominator, if its relative distance is that of a few roundings.
_TIDY_DENOMINATOR = 10**4
_TIDY_TOLERANCE = 1e-14
# A fraction is short if its numerator and denominator each fit in a machine word.
_SHORT_BITS = 64
# The relative precision of a square root, in bits: about that of a float.
_ROOT_BITS = 50


def binary(value: float) -> fmpq:
    """The exact value of a float."""
    return fmpq(*float(value).as_integer_ratio())


def intended(value: float) -> fmpq:
    """The short decimal that a float stands for, such as 1/10 for 0.1; failing that, its exact value."""
    text = f"{value:.{_FAITHFUL_DIGITS}g}"
    is_short_decimal = not float(value).is_integer() and float(text) == value
    if not is_short_decimal or (math.frexp(value)[0] * _HALF_MANTISSA).is_integer():
        return binary(value)
    return fmpq(*Fraction(text).as_integer_ratio())


def simplest(value: float, largest_denominator: int = 10**6) -> fmpq:
    """The nearest fraction with a small denominator."""
    return fmpq(*Fraction(value).limit_denominator(largest_denominator).as_integer_ratio())


def exactly(array: np.ndarray, convert: Callable[[float], fmpq] = binary) -> np.ndarray:
    """An array of fractions. Equal entries are converted once."""
    values, positions = np.unique(array, return_inverse=True)
    converted = np.empty(len(values), dtype=object)
    converted[:] = [convert(value) for value in values.tolist()]
    return converted[positions.ravel()].reshape(np.shape(array))


def approximately(array: np.ndarray) -> np.ndarray:
    """The nearest floats."""
    return np.array([nearest(value) for value in array.flat], dtype=float).reshape(array.shape)


def nearest(value: fmpq | int) -> float:
    value = fmpq(value)
    return int(value.p) / int(value.q)


def solve_near(M: np.ndarray, b: Sequence[fmpq], guess: Sequence[fmpq]) -> np.ndarray | None:
    """A solution of Mw = b that keeps as many of the later entries of `guess` as it can, or None."""
    w = np.array(guess, dtype=object)
    m, k = M.shape
    if not m:
        return w
    residual = np.array(b, dtype=object) - M @ w
    reduced, rank = fmpq_mat(m, k + 1, np.column_stack([M, residual]).ravel().tolist()).rref()
    column = 0
    for row in range(rank):
        while reduced[row, column] == 0:
            column += 1
        if column == k:
            return None
        w[column] += reduced[row, k]
    return w


def feasible_weights(M: np.ndarray, b: np.ndarray, signs: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """Exact w >= 0 with Mw (==, <=, >=) b, next to the float `guess`, or None if none is found."""
    order = np.argsort(-guess, kind="stable")
    M = M[:, order]
    start = exactly(guess[order])
    tight = signs == 0
    while True:
        w = solve_near(M[tight], list(b[tight]), list(start))
        if w is None or not all(w >= 0):
            return None
        violated = np.array(signs * (M @ w - b) < 0, dtype=bool)
        if not violated.any():
            return w[np.argsort(order)]
        tight = tight | violated


def size_of(M: np.ndarray) -> fmpq:
    """A power of two near the largest entry."""
    largest = max(map(abs, M.flat))
    return fmpq(2) ** (largest.p.bit_length() - largest.q.bit_length()) if largest else fmpq(1)


def in_floats(M: np.ndarray) -> np.ndarray:
    """M / size_of(M), which no entry can overflow."""
    return approximately(M / size_of(M))


def tidy(x: np.ndarray) -> np.ndarray:
    """Return fractions next to x: simple ones, where those differ from x only by rounding."""
    fractions = []
    for value in x.tolist():
        simple = simplest(value, _TIDY_DENOMINATOR)
        is_close = abs(float(simple) - value) <= _TIDY_TOLERANCE * abs(value)
        fractions.append(simple if is_close else intended(value))
    return np.array(fractions, dtype=object)


def looks_rounded(values: np.ndarray) -> np.ndarray:
    """Which floats are probably the rounded result of a computation, rather than a number as someone typed it."""
    distinct, positions = np.unique(np.abs(values), return_inverse=True)
    with np.errstate(invalid="ignore"):
        is_integer = (distinct % 1 == 0) & (distinct < _EXACT_INTEGERS)
        has_short_mantissa = np.frexp(distinct)[0] * _HALF_MANTISSA % 1 == 0
    typed = is_integer | has_short_mantissa
    for k in np.flatnonzero(~typed):
        typed[k] = float(f"{distinct[k]:.{_TYPED_DIGITS}g}") == distinct[k]
    return ~typed[positions].reshape(np.shape(values))


def whole_multiples(values: Sequence[fmpq]) -> tuple[fmpq, list[int]]:
    """The greatest common divisor of fractions that are not all 0, and how many times each holds it."""
    unit = reduce(fmpq.gcd, values, fmpq(0))
    return unit, [int((value / unit).p) for value in values]


def directed(value: fmpq, *, up: bool) -> float:
    """The nearest float on one side."""
    result = nearest(value)
    wrong_side = binary(result) < value if up else binary(result) > value
    return math.nextafter(result, math.inf if up else -math.inf) if wrong_side else result


def shortened(value: fmpq, *, up: bool) -> fmpq:
    """The value if it is a short fraction, and otherwise the nearest float on one side."""
    return value if value.height_bits() <= _SHORT_BITS else binary(directed(value, up=up))


def root_above(value: fmpq) -> fmpq:
    """A fraction that is at least the square root of a nonnegative one, and within 2^-50 of it, relatively."""
    scaled = (int(value.p) * int(value.q)) << (2 * _ROOT_BITS)
    root = math.isqrt(scaled)
    if root * root < scaled:
        root += 1
    return fmpq(root, int(value.q) << _ROOT_BITS)


def weighted_squares(R: np.ndarray) -> tuple[list[fmpq], list[np.ndarray]] | None:
    """R as a sum of weights[k] * rows[k] rows[k]' with positive weights, if it is PSD. This is its LDL' form."""
    R, weights, rows = R.copy(), [], []
    for k in range(len(R)):
        used = np.flatnonzero(R[k])
        if not len(used):
            continue
        if R[k, k] <= 0:
            return None
        weights.append(R[k, k])
        rows.append(R[k] / R[k, k])
        R[np.ix_(used, used)] -= np.outer(R[k, used], rows[-1][used])
    return weights, rows
