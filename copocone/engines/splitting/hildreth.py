"""Projection of a symmetric matrix on sparse rows, by coordinate ascent on their multipliers (Hildreth, 1957).

The loops are bound by memory and by mispredicted branches. So the rows are sorted by length, each entry has one
coefficient and an unsigned index, and the sweeps after the first visit only the rows that have a multiplier.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from copocone.runtime.compiled import compiled

# A row with a smaller squared norm is skipped, since dividing by it could overflow.
MIN_SQUARED_NORM = 1e-290
# An entry off the diagonal counts twice in the Frobenius norm.
ROOT_TWO = 2**0.5


class Rows(NamedTuple):
    """lower <= values @ Y.flat[places] <= upper for each row, on the upper triangle and without Y_00."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class SweptRows(NamedTuple):
    """Rows on the upper triangle with its diagonal divided by sqrt 2, where a projection moves along the row itself."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inverse_norms: np.ndarray


def swept_rows(rows: Rows, order: int) -> tuple[SweptRows, np.ndarray]:
    """Return the rows as `project` takes them, and the index in `rows` of each."""
    # A stable sort of bytes takes linear time.
    lengths = np.minimum(np.diff(rows.starts), np.iinfo(np.uint8).max).astype(np.uint8)
    sequence = np.argsort(lengths, kind="stable")
    starts, places, values, inverse_norms = _reordered(rows, sequence, order)
    return SweptRows(starts, places, values, rows.lower[sequence], rows.upper[sequence], inverse_norms), sequence


@compiled
def _reordered(rows: Rows, sequence: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    """Return the starts, places, values and inverse norms of the `SweptRows`."""
    starts = np.zeros(len(rows.starts), dtype=np.uint64)
    places = np.empty(len(rows.places), dtype=np.uint32)
    values = np.empty(len(rows.values))
    inverse_norms = np.zeros(len(sequence))
    count = 0
    for k, r in enumerate(sequence):
        norm = 0.0
        for e in range(rows.starts[r], rows.starts[r + 1]):
            places[count] = rows.places[e]
            values[count] = rows.values[e] * (ROOT_TWO if rows.places[e] % (order + 1) == 0 else 1.0)
            norm += values[count] ** 2 / 2
            count += 1
        starts[k + 1] = count
        inverse_norms[k] = 1 / norm if norm > MIN_SQUARED_NORM else 0.0
    return starts, places, values, inverse_norms


@compiled
def project(Y: np.ndarray, rows: SweptRows, multipliers: np.ndarray, sweeps: int) -> None:
    """Move the upper triangle of Y towards its projection, and update the multipliers, which Y already holds."""
    starts, places, values, lower, upper, inverse_norms = rows
    flat = Y.reshape(-1)
    for i in range(len(Y)):
        Y[i, i] /= ROOT_TWO
    working_set = np.arange(len(multipliers)).astype(np.uint32)
    for sweep in range(sweeps):
        kept = 0
        for r in working_set:
            start = starts[r]
            end = starts[r + np.uint32(1)]
            activity = 0.0
            for e in range(start, end):
                activity += values[e] * flat[places[e]]
            old = multipliers[r]
            new = max(old + (lower[r] - activity) * inverse_norms[r], 0.0)
            new += min(old + (upper[r] - activity) * inverse_norms[r], 0.0)
            if new != old:
                multipliers[r] = new
                step = (new - old) / 2
                for e in range(start, end):
                    flat[places[e]] += step * values[e]
            working_set[kept] = r
            kept += (new != 0) | (old != 0) | (sweep > 0)
        working_set = working_set[:kept]
    for i in range(len(Y)):
        Y[i, i] *= ROOT_TWO
