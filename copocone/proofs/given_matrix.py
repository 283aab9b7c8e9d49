"""The matrix of a question about copositivity, in fractions."""

from __future__ import annotations

import numbers
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from flint import fmpq

from copocone.errors import InputError, shape_text
from copocone.exact.rational import in_floats
from copocone.runtime import arguments
from copocone.verifier.fields import check_order


def exact_matrix(M: Any) -> np.ndarray:
    """The symmetric part of M in fractions. A float is the binary number that it is."""
    entries = np.array(M, dtype=object) if isinstance(M, list | tuple) else None
    if entries is None and isinstance(M, np.ndarray) and M.dtype.kind in "Oiu":
        entries = np.asarray(M).astype(object)
    if entries is None or entries.ndim != 2 or not all(map(_is_exact, entries.flat)):
        floats = _floats(M if entries is None else entries)
        wide = isinstance(M, np.ndarray) and M.dtype == np.longdouble
        entries = (np.asarray(M) if wide else floats).astype(object) if entries is None else entries
    if entries.shape[0] != entries.shape[1] or not entries.size:
        raise InputError(f"M is {shape_text(entries.shape)}, but must be a square matrix, at least 1 x 1")
    check_order(len(entries), "M")
    matrix = np.array([_fraction(entry) for entry in entries.flat], dtype=object).reshape(entries.shape)
    if (matrix != matrix.T).any():
        arguments.symmetric_matrix(in_floats(matrix), "M")
        return (matrix + matrix.T) / 2
    return matrix


def _floats(M: Any) -> np.ndarray:
    """Any finite floats will do, since the work is in fractions."""
    with suppress(TypeError, ValueError, OverflowError):
        plain = isinstance(M, np.ndarray) and M.ndim == 2 and not np.ma.is_masked(M)
        if plain and (M.dtype.kind == "f" or all(isinstance(entry, numbers.Real) for entry in M.flat)):
            check_order(len(M), "M")
            if np.isfinite(floats := np.array(M, dtype=float)).all():
                return floats
    return arguments.dense_matrix(M.tolist() if isinstance(M, np.ndarray) and M.dtype == object else M, "M")


def _is_exact(entry: Any) -> bool:
    return isinstance(entry, numbers.Rational)


def _fraction(entry: Any) -> fmpq:
    if isinstance(entry, numbers.Rational):
        return fmpq(int(entry.numerator), int(entry.denominator))
    return fmpq(*(entry if isinstance(entry, Decimal | np.longdouble) else float(entry)).as_integer_ratio())
