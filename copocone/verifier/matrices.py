"""Symmetric matrices in fractions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from flint import fmpq

from copocone.exact.faces import product
from copocone.verifier.fields import Field
from copocone.verifier.work import addition_steps, check_bits, check_steps, common_denominator_length, total_length

#: A symmetric matrix by its entries (i, j) with i <= j.
Triangle = Mapping[tuple[int, int], fmpq]


def filled(n: int, value: int) -> np.ndarray:
    return np.full((n, n), fmpq(value), dtype=object)


def add_triangle(S: np.ndarray, matrix: Triangle, factor: fmpq | int = 1) -> np.ndarray:
    """Add factor * matrix to the symmetric S in place, and return S."""
    if not factor:
        return S
    for (i, j), value in matrix.items():
        S[i, j] = S[j, i] = S[i, j] + factor * value
    return S


def weighted_vectors(field: Field, n: int, *, nonnegative: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The nonnegative weights of a sum of squares, and its vectors as rows."""
    weights = field.only("weights", "vectors")["weights"].vector(nonnegative=True)
    vectors = field["vectors"].rows(n, len(weights), nonnegative=nonnegative)
    lengths = (np.count_nonzero(v) * w.height_bits() + total_length(v) for w, v in zip(weights, vectors, strict=True))
    check_bits(n * int(max(lengths, default=0)), f"a square of {field.place}")
    # Short fractions with different denominators have a long sum.
    bits = common_denominator_length(weights) + 2 * max(map(common_denominator_length, vectors.T), default=0)
    check_bits(n * n * bits, f"the sum of the squares of {field.place}")
    check_steps(n * n * addition_steps(bits), f"the sum of the squares of {field.place}")
    return weights, vectors


def sum_of_squares(field: Field, n: int, *, nonnegative: bool = False) -> np.ndarray:
    """The sum of weights[k] * vectors[k] vectors[k]', which is PSD, and completely positive if `nonnegative`."""
    weights, vectors = weighted_vectors(field, n, nonnegative=nonnegative)
    return product(vectors.T * weights, vectors)
