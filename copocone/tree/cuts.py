"""Separation of the odd clique inequalities, which include the triangle and the McCormick inequalities.

For an odd number k of coordinates with signs s, the sum of s_a s_b t_a t_b over their pairs is at least -(k - 1) / 2.
That holds at the vertices of the box, where (s't)^2 >= 1, and so on all of it, since the sum is linear in each t_a.
These are the clique inequalities of the cut polytope (Barahona and Mahjoub, 1986). For k = 3 they are the triangle
inequalities, and those that hold t_0 = 1 are McCormick's.

A cut is stored as a row of signed coordinates, counted from 1 and in rising order, and padded with zeros.
"""

from __future__ import annotations

import numpy as np

from copocone.runtime.compiled import compiled, inlined
from copocone.tree.problem_data import Terms

# The most coordinates in a cut.
WIDTH = 7
NO_CUTS = np.zeros((0, WIDTH), dtype=np.int32)
# For each coordinate, a round adds this many triangles, and makes this many searches for cuts of 5 and of 7.
TRIANGLES = 10
SEARCHES = {5: 12, 7: 10}
# A search ends after this many sweeps, in case the iterate is not quite symmetric.
MAX_SWEEPS = 20
# A cut is added only if it is violated by this much. The larger it is, the more it costs ADMM, and the more it needs.
MIN_VIOLATION = 1e-7
MIN_TRIANGLE_VIOLATION = 100 * MIN_VIOLATION
MIN_CLIQUE_VIOLATION = 1e-3
# The local search counts in 16 bits, with this many steps to 1, so that a sum of WIDTH entries cannot overflow.
QUANTA = 4096
# Its loops are fastest if their length is a multiple of this.
LANES = 64
# Cuts are compared by their products with this vector. A collision only loses a cut.
_HASH = np.random.default_rng(0).integers(2**62, size=WIDTH)


def separate(
    Y: np.ndarray, first_slack: int, scales: np.ndarray, known: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the cuts that Y violates most, without those that are `known`.

    Slacks appear only in McCormick inequalities, which are ranked in the units `scales`. With `rng`, cuts on five and
    seven coordinates are separated too.
    """
    variable_block = np.ascontiguousarray(Y[:first_slack, :first_slack])
    candidates = [_most_violated(*_mccormick(Y, scales), max(TRIANGLES * len(Y), len(Y) ** 2 // 8))]
    candidates.append(_most_violated(*_triangles(variable_block), TRIANGLES * first_slack))
    short = _quantised(variable_block)
    for size, count in SEARCHES.items():
        if rng is not None and first_slack >= size:
            starts = rng.random((count * first_slack, size))
            candidates.append(_most_violated(*_local_search(variable_block, short, starts), count * first_slack))
    cuts = np.concatenate(candidates)
    _, first_indices = np.unique(np.concatenate([known, cuts]) @ _HASH, return_index=True)
    new = first_indices[first_indices >= len(known)] - len(known)
    return cuts[np.sort(new)]


def _most_violated(cuts: np.ndarray, violations: np.ndarray, count: int) -> np.ndarray:
    return cuts if len(cuts) <= count else cuts[np.argpartition(-violations, count)[:count]]


@compiled
def _mccormick(Y: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the most violated McCormick inequality of each pair of coordinates, and the violations."""
    order = len(Y)
    count = 0
    cuts = np.zeros((order * order // 2, WIDTH), dtype=np.int32)
    violations = np.empty(order * order // 2)
    for i in range(1, order):
        for j in range(i + 1, order):
            same_signs = abs(Y[0, i] + Y[0, j]) - Y[i, j]
            opposite_signs = abs(Y[0, i] - Y[0, j]) + Y[i, j]
            violation = (max(same_signs, opposite_signs) - 1) / (scales[i] * scales[j])
            if violation > MIN_VIOLATION:
                relative_sign = 1 if same_signs > opposite_signs else -1
                sign = -1 if Y[0, i] + relative_sign * Y[0, j] > 0 else 1
                cuts[count, 0] = 1
                cuts[count, 1] = sign * (i + 1)
                cuts[count, 2] = sign * relative_sign * (j + 1)
                violations[count] = violation
                count += 1
    return cuts[:count], violations[:count]


@compiled
def _triangles(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pair i < j the most violated triangle inequality with a k > j, and the violations."""
    order = len(Y)
    count = 0
    cuts = np.zeros((order * order // 2, WIDTH), dtype=np.int32)
    violations = np.empty(order * order // 2)
    for i in range(1, order):
        for j in range(i + 1, order):
            deepest = 1 + MIN_TRIANGLE_VIOLATION
            third = 0
            for k in range(j + 1, order):
                depth = max(abs(Y[i, k] + Y[j, k]) - Y[i, j], abs(Y[i, k] - Y[j, k]) + Y[i, j])
                if depth > deepest:
                    deepest = depth
                    third = k
            if third:
                same_signs = abs(Y[i, third] + Y[j, third]) - Y[i, j]
                opposite_signs = abs(Y[i, third] - Y[j, third]) + Y[i, j]
                relative_sign = 1 if same_signs > opposite_signs else -1
                sign = -1 if Y[i, third] + relative_sign * Y[j, third] > 0 else 1
                cuts[count, 0] = i + 1
                cuts[count, 1] = relative_sign * (j + 1)
                cuts[count, 2] = sign * (third + 1)
                violations[count] = deepest - 1
                count += 1
    return cuts[:count], violations[:count]


def _quantised(Y: np.ndarray) -> np.ndarray:
    """Return Y in short integers, with its rows padded to a whole number of vector registers."""
    short = np.zeros((len(Y), -(-len(Y) // LANES) * LANES), dtype=np.int16)
    short[:, : len(Y)] = np.rint(QUANTA * np.fmin(np.fmax(Y, -1), 1))
    return short


@compiled
def _local_search(Y: np.ndarray, short: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return violated cuts and their violations, from a local search for each row of random numbers in `starts`.

    It swaps one signed coordinate at a time, while that increases the violation in `short`, the quantised Y.
    `gradient` is short @ signs, and `outside` is 1 for the coordinates that are not in the cut.
    """
    order, width = short.shape
    size = starts.shape[1]
    count = 0
    cuts = np.zeros((len(starts), WIDTH), dtype=np.int32)
    violations = np.empty(len(starts))
    members = np.empty(size, dtype=np.int64)
    signs = np.zeros(order, dtype=np.int16)
    outside = np.ones(width, dtype=np.int16)
    gradient = np.empty(width, dtype=np.int16)
    for start in starts:
        gradient[:] = 0
        for a in range(size):
            j = int(start[a] * order)
            while not outside[j]:
                j = (j + 1) % order
            members[a] = j
            outside[j] = 0
            signs[j] = -1 if gradient[j] > 0 else 1
            _add(gradient, short, j, signs[j])
        idle = 0
        for swap in range(MAX_SWEEPS * size):
            a = swap % size
            j = members[a]
            _add(gradient, short, j, -signs[j])
            outside[j] = 1
            gain = np.int16(0)
            for k in range(width):
                gain = max(gain, np.int16(np.int16(abs(gradient[k])) * outside[k]))
            idle += 1
            if gain > -signs[j] * gradient[j]:
                j = 0
                while abs(gradient[j]) * outside[j] != gain:
                    j += 1
                members[a] = j
                signs[j] = -1 if gradient[j] > 0 else 1
                idle = 1
            outside[j] = 0
            _add(gradient, short, j, signs[j])
            if idle >= size:
                break
        violation = 1.0 - size
        for a in range(size):
            outside[members[a]] = 1
            for b in range(a):
                violation -= 2 * signs[members[a]] * signs[members[b]] * Y[members[a], members[b]]
        if violation > MIN_CLIQUE_VIOLATION:
            first_sign = signs[members.min()]
            for member in members:
                position = 0
                for other in members:
                    position += int(other < member)
                cuts[count, position] = first_sign * signs[member] * (member + 1)
            violations[count] = violation
            count += 1
    return cuts[:count], violations[:count]


@inlined
def _add(gradient: np.ndarray, short: np.ndarray, j: int, sign: int) -> None:
    for k in range(len(gradient)):
        gradient[k] += sign * short[j, k]


def terms_of(cuts: np.ndarray) -> Terms:
    """Return the cuts as quadratic rows in t."""
    return Terms(*_terms_of(cuts))


@compiled
def _terms_of(cuts: np.ndarray) -> tuple[np.ndarray, ...]:
    starts = np.zeros(len(cuts) + 1, dtype=np.int64)
    lower = np.empty(len(cuts))
    for r in range(len(cuts)):
        size = 3 if cuts[r, 3] == 0 else 5 if cuts[r, 5] == 0 else 7
        starts[r + 1] = starts[r] + size * (size - 1) // 2
        lower[r] = -(size // 2)
    first = np.empty(starts[-1], dtype=np.int64)
    second = np.empty(starts[-1], dtype=np.int64)
    values = np.empty(starts[-1])
    e = 0
    for cut in cuts:
        for b in range(1, WIDTH):
            if cut[b] == 0:
                break
            for a in range(b):
                first[e] = abs(cut[a]) - 1
                second[e] = abs(cut[b]) - 1
                values[e] = 1.0 if (cut[a] > 0) == (cut[b] > 0) else -1.0
                e += 1
    return starts, first, second, values, lower, np.full(len(cuts), np.inf)


def relabelled(cuts: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cuts that carry over to a child, in its coordinates, and a mask that marks them in `cuts`.

    `numbers` holds each coordinate's signed number in the child: 1 or -1 if it is now fixed, and 0 if it is gone.
    """
    new = _renumbered(cuts, numbers)
    is_complete = ((new == 0) == (cuts == 0)).all(axis=1)
    repeats_constant = (np.abs(new) == 1).sum(axis=1) > 1
    kept = is_complete & ~repeats_constant
    new = new[kept]
    # Sort each cut with its padding last, and make its first sign positive.
    keys = np.where(new == 0, np.iinfo(np.int32).max, np.abs(new))
    new = np.take_along_axis(new, np.argsort(keys, axis=1), axis=1)
    return new * np.sign(new[:, :1]), kept


def reduced_to_bounds(cuts: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the child's coordinates whose bounds some triangles have become, and a mask that marks those in `cuts`.

    Such a triangle has two members that are fixed at the same sign. `numbers` is as in `relabelled`.
    """
    new = _renumbered(cuts[:, :3], numbers)
    constants = np.where(np.abs(new) == 1, new, 0).sum(axis=1)
    coordinates = np.abs(new).max(axis=1) - 1
    is_bound = (cuts[:, 3] == 0) & (np.abs(constants) == 2) & (coordinates > 0)
    return coordinates[is_bound], is_bound


def _renumbered(cuts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.sign(cuts) * np.append(0, numbers).astype(np.int32)[np.abs(cuts)]
