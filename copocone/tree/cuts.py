"""Odd cuts: the sum of s_a s_b t_a t_b over the pairs of k coordinates is at least -(k - 1) / 2 on the box.

A cut is a row of signed coordinates, each counted from 1 and in rising order, filled up with zeros. A cut of three
with the coordinate t_0 is a product of two bounds.
"""

from __future__ import annotations

import numpy as np

from copocone.runtime.compiled import compiled
from copocone.tree.problem_data import Terms

WIDTH = 7
NO_CUTS = np.zeros((0, WIDTH), dtype=np.int32)
# For each coordinate, a round adds this many triangles, and makes this many searches for cuts of 5 and of 7.
TRIANGLES = 10
SEARCHES = {5: 8, 7: 4}
# A search ends after this many sweeps, since in a large iterate rounding can look like a gain for ever.
MAX_SWEEPS = 20
MIN_VIOLATION = 1e-7
_HASH = np.random.default_rng(0).integers(2**62, size=WIDTH)


def separate(
    Y: np.ndarray, first_slack: int, scales: np.ndarray, known: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """New cuts that Y breaks. Past the first `own` coordinates are slacks, which stand only in products of bounds.

    Those products are ranked in the units `scales`. With `rng`, larger cuts are sought too.
    """
    inner = np.ascontiguousarray(Y[:first_slack, :first_slack])
    found = [_most_violated(*_products(Y, scales), max(TRIANGLES * len(Y), len(Y) ** 2 // 8))]
    found.append(_most_violated(*_triangles(inner), TRIANGLES * first_slack))
    for size, count in SEARCHES.items():
        if rng is not None and first_slack >= size:
            starts = rng.random((count * first_slack, size))
            found.append(_most_violated(*_local_search(inner, starts), count * first_slack))
    cuts = np.concatenate(found)
    keys, places = np.unique(np.concatenate([known, cuts]) @ _HASH, return_index=True)
    return cuts[np.sort(places[places >= len(known)]) - len(known)] if len(keys) else cuts


def _most_violated(cuts: np.ndarray, violations: np.ndarray, count: int) -> np.ndarray:
    return cuts if len(cuts) <= count else cuts[np.argpartition(-violations, count)[:count]]


@compiled
def _products(Y: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order, count = len(Y), 0
    cuts, violations = np.zeros((order * order // 2, WIDTH), dtype=np.int32), np.empty(order * order // 2)
    for i in range(1, order):
        for j in range(i + 1, order):
            alike, unlike = abs(Y[0, i] + Y[0, j]) - Y[i, j], abs(Y[0, i] - Y[0, j]) + Y[i, j]
            violation = (max(alike, unlike) - 1) / (scales[i] * scales[j])
            if violation > MIN_VIOLATION:
                other = 1 if alike > unlike else -1
                sign = -1 if Y[0, i] + other * Y[0, j] > 0 else 1
                cuts[count, 0], cuts[count, 1], cuts[count, 2] = 1, sign * (i + 1), sign * other * (j + 1)
                violations[count] = violation
                count += 1
    return cuts[:count], violations[:count]


@compiled
def _triangles(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each first two coordinates, the third that breaks its cut most."""
    order, count = len(Y), 0
    cuts, violations = np.zeros((order * order // 2, WIDTH), dtype=np.int32), np.empty(order * order // 2)
    for i in range(1, order):
        for j in range(i + 1, order):
            most, third = 1 + 100 * MIN_VIOLATION, 0
            for k in range(j + 1, order):
                depth = max(abs(Y[i, k] + Y[j, k]) - Y[i, j], abs(Y[i, k] - Y[j, k]) + Y[i, j])
                if depth > most:
                    most, third = depth, k
            if third:
                other = 1 if abs(Y[i, third] + Y[j, third]) - Y[i, j] > abs(Y[i, third] - Y[j, third]) + Y[i, j] else -1
                sign = -1 if Y[i, third] + other * Y[j, third] > 0 else 1
                cuts[count, 0], cuts[count, 1], cuts[count, 2] = i + 1, other * (j + 1), sign * (third + 1)
                violations[count] = most - 1
                count += 1
    return cuts[:count], violations[:count]


@compiled
def _local_search(Y: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each start, swap one coordinate and its sign at a time, while that deepens the cut."""
    order, size, count = len(Y), starts.shape[1], 0
    cuts, violations = np.zeros((len(starts), WIDTH), dtype=np.int32), np.empty(len(starts))
    members, signs, field = np.empty(size, dtype=np.int64), np.zeros(order), np.empty(order)
    for start in starts:
        signs[:], field[:] = 0.0, 0.0
        for a in range(size):
            j = int(start[a] * order)
            while signs[j] != 0:
                j = (j + 1) % order
            members[a], signs[j] = j, -1.0 if field[j] > 0 else 1.0
            _add(field, Y[j], signs[j])
        idle = 0
        for swap in range(MAX_SWEEPS * size):
            a = swap % size
            j = members[a]
            _add(field, Y[j], -signs[j])
            best, gain = j, -signs[j] * field[j] + 1e-9
            signs[j], idle = 0.0, idle + 1
            for k in range(order):
                if abs(field[k]) > gain and signs[k] == 0:
                    best, gain, idle = k, abs(field[k]), 1
            members[a], signs[best] = best, -1.0 if field[best] > 0 else 1.0
            _add(field, Y[best], signs[best])
            if idle >= size:
                break
        total = size - 1.0
        for member in members:
            total += signs[member] * field[member] - Y[member, member]
        if total < -1e-3:
            a, lead = 0, 0.0
            for j in range(order):
                if signs[j] != 0:
                    lead = lead or signs[j]
                    cuts[count, a] = int(lead * signs[j]) * (j + 1)
                    a += 1
            violations[count] = -total
            count += 1
    return cuts[:count], violations[:count]


@compiled
def _add(field: np.ndarray, row: np.ndarray, sign: float) -> None:
    for k in range(len(field)):
        field[k] += sign * row[k]


def terms_of(cuts: np.ndarray) -> Terms:
    return Terms(*_terms_of(cuts))


@compiled
def _terms_of(cuts: np.ndarray) -> tuple[np.ndarray, ...]:
    starts, lower = np.zeros(len(cuts) + 1, dtype=np.int64), np.empty(len(cuts))
    for r in range(len(cuts)):
        size = 3 if cuts[r, 3] == 0 else 5 if cuts[r, 5] == 0 else 7
        starts[r + 1], lower[r] = starts[r] + size * (size - 1) // 2, -(size // 2)
    first, second = np.empty(starts[-1], dtype=np.int64), np.empty(starts[-1], dtype=np.int64)
    values, e = np.empty(starts[-1]), 0
    for cut in cuts:
        for b in range(1, WIDTH):
            for a in range(b if cut[b] else 0):
                first[e], second[e] = abs(cut[a]) - 1, abs(cut[b]) - 1
                values[e] = 1.0 if (cut[a] > 0) == (cut[b] > 0) else -1.0
                e += 1
    return starts, first, second, values, lower, np.full(len(cuts), np.inf)


def relabelled(cuts: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cuts in a child's coordinates, and which of them are left.

    `names` holds each coordinate's signed number there: 1 or -1 if it is now fixed at an end, and 0 if it is gone.
    """
    new = np.sign(cuts) * np.append(0, labels).astype(np.int32)[np.abs(cuts)]
    kept = ((new == 0) == (cuts == 0)).all(axis=1) & ((np.abs(new) == 1).sum(axis=1) <= 1)
    new = new[kept]
    new = np.take_along_axis(new, np.argsort(np.where(new == 0, 2**30, np.abs(new)), axis=1), axis=1)
    return new * np.sign(new[:, :1]), kept
