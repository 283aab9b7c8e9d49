"""Checks on the arrays that binary files hold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from copocone.errors import InputError
from copocone.limits import MEMORY, ORDER, check_densifiable

OBJECT_BYTES = 200  # a short string or a small array in a list
FRACTION_BYTES = 120  # a Fraction, its two integers and the pointer to it


@dataclass(frozen=True)
class Unreadable:
    """A variable that we do not read. It is an error only if it is needed."""

    reason: str


COMPLEX = Unreadable("is complex, but entries must be real")


def check_order(n: int, place: str, exact: bool = False) -> None:
    """Refuse a dense matrix of order n before it is allocated."""
    ORDER.check(n, f"{place}: the order of the matrix is")
    MEMORY.check(n * n * (FRACTION_BYTES if exact else 8), f"{place}: the matrix needs")


def check_sparse_order(n: int, place: str, exact: bool = False) -> None:
    """Refuse a matrix of order n of which the file lists only some entries, before it is made dense."""
    check_order(n, place, exact)
    check_densifiable(n, f"{place}: the matrix")


def check_length(count: int, place: str) -> None:
    """Refuse a list of strings or cells before it is built: it takes far more room than its bytes do."""
    MEMORY.check(count * OBJECT_BYTES, f"{place}: a list in the file needs")


def real_array(value: Any, what: str, *, infinite: bool = False) -> Any:
    """A dense or sparse array of float64, finite unless `infinite` allows otherwise.

    `what` starts a message: 'model.mat: C'.
    """
    if isinstance(value, Unreadable):
        raise InputError(f"{what} {value.reason}")
    sparse = scipy.sparse.issparse(value)
    if not sparse and not isinstance(value, np.ndarray):
        raise InputError(f"{what} is not an array of numbers")
    MEMORY.check(8 * value.size, f"{what} needs")
    with np.errstate(all="ignore"):
        array: Any = value.astype(float) if sparse else np.array(value, dtype=float, order="C")
    entries = array.data if sparse else array
    finite = np.isfinite(entries) | (infinite & np.isinf(entries))
    if not finite.all():
        first = int(finite.argmin())
        index = [axis[first] for axis in array.coords] if sparse else np.unravel_index(first, array.shape)
        position = ", ".join(str(k + 1) for k in index) or "1"
        raise InputError(f"{what} has an entry that is not finite, at ({position}) counting from 1")
    return array


def is_plausible(shape: tuple[int, ...]) -> bool:
    """Whether NumPy can hold the shape. No data bounds the other sides of an empty array, so we do."""
    return len(shape) <= 32 and min(shape, default=0) >= 0 and (all(shape) or math.prod(filter(None, shape)) < 2**31)
