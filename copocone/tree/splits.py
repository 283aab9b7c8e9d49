"""The ways to split a node's box: at a value of a variable, by a complementarity pair, or by a set partitioning row.

The children always cover the feasible points of the node or, for a concave variable, an optimal one.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from copocone.tree.problem_data import ProblemData
from copocone.tree.tightening import LARGEST_SPLIT

# A domain is not split once its width is this share of its magnitude. A magnitude counts as at least the second
# share of the width at the root, so that a domain around 0 also stops.
MIN_RELATIVE_WIDTH = 1e-11
MIN_MAGNITUDE = 1e-6
# A continuous variable is split no nearer to a bound than this share of its range.
LEAST_SHARE = 0.25
# A range that is this many times as wide as the point's magnitude, or as 1, is split at this multiple of the point.
LOOSE = 100.0
BEYOND_VALUE = 4.0
# A range that is this many times as wide is first split at 0.
VAST = 1e5
# An unbounded range is cut at most this many times as far from 0 as it begins.
GROWTH = 16.0
# Past this magnitude a float cannot tell an integer from the next, so an integer's range is split like any other.
LARGEST_INTEGER = 2.0**53
TINY = 1e-300


class Box(NamedTuple):
    """The bounds of a node."""

    data: ProblemData
    lb: np.ndarray
    ub: np.ndarray

    @property
    def magnitudes(self) -> np.ndarray:
        return np.maximum(-self.lb, self.ub)


class Branching(NamedTuple):
    """A step of the proof, and the bounds (lb, ub) of each child.

    The step is ("split", variable, value), ("ends", concave variable), ("pair", complementarity pair), or
    ("choice", set partitioning row, its unfixed binaries). `kind` and `distances` are for the pseudocosts, and `first`
    is the child in which a good point is most likely.
    """

    step: tuple[Any, ...]
    boxes: list[tuple[np.ndarray, np.ndarray]]
    kind: int = 0
    distances: tuple[float, ...] = ()
    first: int = 0


def is_wide(box: Box) -> np.ndarray:
    """Return the mask of the variables that can still be split."""
    program = box.data.program
    widths = box.ub - box.lb
    root_widths = np.minimum(program.ub - program.lb, VAST)
    least = MIN_RELATIVE_WIDTH * np.maximum(box.magnitudes, MIN_MAGNITUDE * root_widths)
    is_near = np.maximum(box.lb, -box.ub) < LARGEST_SPLIT
    is_countable = program.integer & (box.magnitudes < LARGEST_INTEGER)
    return np.where(np.isinf(widths), is_near, (widths > least) | (is_countable & (widths > 0)))


def relative_widths(box: Box) -> np.ndarray:
    """Return the share of its range at the root that each variable has left. A vast range counts as its magnitude."""
    program = box.data.program
    scales = np.minimum(program.ub - program.lb, VAST * np.maximum(np.maximum(box.lb, -box.ub), 1))
    return np.minimum((box.ub - box.lb) / np.maximum(scales, TINY), 1)


def _child_box(box: Box, j: Any, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the node's bounds with the variable, or list of variables, j restricted to [lower, upper]."""
    lb = box.lb.copy()
    ub = box.ub.copy()
    lb[j] = np.maximum(lb[j], lower)
    ub[j] = np.minimum(ub[j], upper)
    return lb, ub


def on_variable(box: Box, j: int, value: float, pull: float = 0.0) -> Branching:
    """Split the domain of x_j near `value`, moved by this share towards its middle.

    A concave variable is fixed at each of its bounds instead.
    """
    lower = float(box.lb[j])
    upper = float(box.ub[j])
    is_integer = box.data.program.integer[j]
    if box.data.concave[j] and upper - lower < math.inf:
        return Branching(("ends", int(j)), [_child_box(box, j, lower, lower), _child_box(box, j, upper, upper)])
    is_fractional = is_integer and value != round(value) and abs(value) < VAST
    if not is_fractional and (point := _by_magnitude(lower, upper, value)) is not None:
        value = point
    elif not is_integer or abs(value) >= LARGEST_INTEGER:
        margin = LEAST_SHARE * (upper - lower)
        value = min(max(value + pull * ((lower + upper) / 2 - value), lower + margin), upper - margin)
    if is_integer:
        value = min(max(float(math.floor(value)), lower), upper - 1)
    above = value + 1 if is_integer else value
    return Branching(("split", int(j), value), [_child_box(box, j, lower, value), _child_box(box, j, above, upper)])


def on_widest(box: Box, x: np.ndarray, allowed: np.ndarray) -> Branching | None:
    """Split a node whose point x meets everything to the tolerances, though its bound has not closed it.

    An integer that is not exactly one goes first, and then the allowed variable with the most of its range left.
    """
    integer = box.data.program.integer
    candidates = np.flatnonzero(is_wide(box) & (integer | allowed))
    if not len(candidates):
        return on_pair(box, x, -1.0)
    misses = np.abs(x - x.round()) * integer
    merits = np.where(misses > 0, 2 + misses, relative_widths(box))
    j = int(candidates[merits[candidates].argmax()])
    return on_variable(box, j, float(x[j]))


def _by_magnitude(lower: float, upper: float, value: float) -> float | None:
    """Return where to split a range that is unbounded or loose, or None for an ordinary one."""
    start = max(lower, -upper, 0.0)
    if upper - lower < LOOSE * max(start, abs(value), 1.0):
        return None
    if lower < 0 < upper and upper - lower > VAST * max(abs(value), 1.0):
        return 0.0
    least = max(2 * start, 1.0)
    reach = max(BEYOND_VALUE * abs(value), least)
    if upper - lower == math.inf:
        reach = min(reach, GROWTH * least)
    return math.copysign(reach, lower + upper)


def on_pair(box: Box, x: np.ndarray, min_violation: float, variable: int | None = None) -> Branching | None:
    """Branch on the pair that x violates most, if by more than `min_violation`. It must hold `variable`, if given."""
    pairs = box.data.program.pairs
    magnitudes = box.magnitudes
    candidates = (magnitudes[pairs] > 0).all(axis=1)
    if variable is not None:
        candidates &= (pairs == variable).any(axis=1)
    relative = np.abs(x) / np.maximum(np.where(magnitudes < np.inf, magnitudes, np.abs(x) + 1), TINY)
    violations = np.where(candidates, relative[pairs].prod(axis=1), -np.inf)
    if not (violations > min_violation).any():
        return None
    k = int(violations.argmax())
    return Branching(("pair", k), [_child_box(box, j, 0, 0) for j in pairs[k]])


def on_partition_row(box: Box, scores: np.ndarray, j: int) -> Branching | None:
    """If x_j is in a set partitioning row, branch on the best such row, with a child for each unfixed binary."""
    data = box.data
    if not len(data.partition_rows):
        return None
    rows = data.program.A[data.partition_rows]
    if not rows[:, [j]].nnz:
        return None
    is_free = (box.lb < box.ub).astype(float)
    free_counts = rows @ is_free
    undecided = (rows @ box.lb == 0) & (free_counts > 1)
    merits = np.where(undecided, rows @ scores / np.maximum(free_counts, 1), -1)
    if merits.max() < 0:
        return None
    best = int(merits.argmax())
    binaries = [int(k) for k in rows[[best]].indices if is_free[k]]
    boxes = []
    for position, k in enumerate(binaries):
        lb, ub = _child_box(box, binaries[:position], 0, 0)
        lb[k] = 1
        boxes.append((lb, ub))
    return Branching(("choice", int(data.partition_rows[best]), binaries), boxes)
