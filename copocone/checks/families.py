"""The gate for the families over a simplex: their points, and the bounds that need no relaxation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from copocone.checks.evidence import Bound, Checked, outward
from copocone.checks.safety import SAFE
from copocone.exact.cliques import StableSetSearch
from copocone.exact.rational import directed, whole_multiples
from copocone.standard.form import EPS


def simplex_point(Q: np.ndarray, c: np.ndarray, weights: np.ndarray, maximise: bool) -> Checked:
    """Return the point of the simplex in proportion to nonnegative weights, with its value of x'Qx + c'x."""
    x = weights / weights.sum()
    used = np.flatnonzero(x)
    Q = Q[np.ix_(used, used)]
    v = x[used]
    # x sums to 1 only up to rounding, and the error covers that too. The value of a vertex is an entry of Q.
    is_entry = len(used) == 1 and not c.any()
    error = 0.0 if is_entry else 4 * (len(used) + 2) * EPS * float(v @ np.abs(Q) @ v + np.abs(c[used]) @ v)
    return Checked(outward(float(v @ Q @ v + c[used] @ v), error, maximise), SAFE, x)


def hull_point(Q: np.ndarray, c: np.ndarray, vertices: np.ndarray, weights: np.ndarray, maximise: bool) -> Checked:
    """Return the mean of the vertices under nonnegative weights that sum to 1, with its value of x'Qx + c'x."""
    x = weights @ vertices
    error = hull_error(Q, c, (weights @ np.abs(vertices))[None]) * np.count_nonzero(weights)
    return Checked(outward(float(x @ Q @ x + c @ x), error, maximise), SAFE, x)


def hull_error(Q: np.ndarray, c: np.ndarray, sizes: np.ndarray) -> float:
    """Return a bound on the rounding error of u'Qv + c'u, where |u| and |v| are at most rows of `sizes`."""
    terms = np.count_nonzero(sizes, axis=1).max() + 4
    return 4 * EPS * terms * float((sizes @ np.abs(Q) @ sizes.T).max() + (sizes @ np.abs(c)).max())


def stable_set(conflicts: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> Checked:
    """Return the weight of the chosen vertices, of which no two may be in conflict. The weights are fractions."""
    assert not conflicts[np.ix_(chosen, chosen)].any()
    return Checked(directed(weights[chosen].sum(), up=False), SAFE, chosen)


def bound_by_total_weight(weights: np.ndarray) -> Bound:
    """Return a lower bound on the reciprocal of any set's weight."""
    return Bound(math.nextafter(1 / directed(weights.sum(), up=True), 0), SAFE)


def heavier_stable_sets(
    conflicts: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> Iterator[np.ndarray | int | Bound]:
    """Search for a maximum-weight stable set by branch and bound, from the stable set `start`.

    Yield the work of each step, each heavier set, and at the end a lower bound on the reciprocal of the maximum weight.
    """
    unit, multiples = whole_multiples(list(weights))
    size = sum(multiples[k] for k in np.flatnonzero(start))
    search = StableSetSearch(conflicts.tolist(), size, multiples)
    for work in search:
        if search.size > size:
            size = search.size
            yield np.isin(np.arange(len(conflicts)), search.best)
        yield work
    yield Bound(directed(1 / (unit * size), up=False) * (1 - 4 * EPS), SAFE)
