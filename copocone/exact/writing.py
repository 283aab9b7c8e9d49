"""Numbers as a certificate holds them."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import fmpq

from copocone.exact.rational import exactly, intended

#: A JSON reader that uses floats holds every integer below this.
JSON_INTEGERS = 2**53


def written(value: Any) -> Any:
    """A number, or nested lists of numbers, for JSON: an integer where every reader holds it, otherwise a string."""
    if isinstance(value, list | tuple | np.ndarray):
        return [written(entry) for entry in value]
    if value is None:
        return None
    number = fmpq(int(value) if isinstance(value, np.integer) else value)
    return int(number.p) if number.q == 1 and abs(number.p) < JSON_INTEGERS else str(number)


def numbers(array: Any) -> Any:
    """Floats, each as the number that it stands for."""
    return written(exactly(np.asarray(array, dtype=float), intended).tolist())


def triangle_entries(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> list[list[Any]]:
    """Those entries of a symmetric matrix that are on or above its diagonal, as [i, j, value]."""
    upper = i <= j
    return [list(entry) for entry in zip(i[upper].tolist(), j[upper].tolist(), numbers(values[upper]), strict=True)]


def upper_triangle(matrix: Any) -> list[list[Any]]:
    """The nonzeros of a dense or sparse symmetric matrix, likewise."""
    i, j = matrix.nonzero()
    return triangle_entries(i, j, matrix[i, j]) if len(i) else []


def sparse_entries(vector: dict[int, fmpq]) -> list[list[Any]]:
    return [[k, written(value)] for k, value in vector.items()]


def written_step(step: Any) -> Any:
    """A step of a deduction: nested lists of words, numbers and sparse vectors."""
    if isinstance(step, dict):
        return sparse_entries(step)
    if isinstance(step, list | tuple):
        return [written_step(part) for part in step]
    return step if isinstance(step, str) else written(step)


def vanishing_data(entries: np.ndarray | None, T: np.ndarray | None) -> dict[str, Any]:
    """A matrix that vanishes on the face, from its entries on the zeros and its multiples of the normals."""
    data: dict[str, Any] = {}
    if entries is not None and (places := np.argwhere(np.triu(entries != 0)).tolist()):
        data["entries"] = [[i, j, written(entries[i, j])] for i, j in places]
    if T is not None and T.any():
        data["mixed"] = written(T)
    return data
