"""Splitting a node where its relaxation is furthest from a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from copocone.tree.subproblem import Subproblem

# A discrete choice is still open if the relaxation misses it by this much.
UNDECIDED = 1e-2
# A range this narrow, beside its own ends or its width at the root, is not split.
NARROWEST = 1e-11
# A row that is broken by all its size counts as this share of what the multipliers price.
BROKEN_PRICE = 0.1


class Branching(NamedTuple):
    """A step of a proof, and the boxes of its cases. The step "choice" lists a row's binaries, of which one is 1."""

    step: tuple[Any, ...]
    boxes: list[tuple[np.ndarray, np.ndarray]]


def branching(subproblem: Subproblem, C: np.ndarray, Y: np.ndarray, multipliers: np.ndarray) -> Branching | None:
    """`multipliers` are those of the products. None if nothing is left to split."""
    data, first_slack, free = subproblem.data, slice(1, subproblem.first_slack), subproblem.free
    t = np.clip(Y[0, first_slack], -1, 1)
    spread = np.abs(Y[first_slack, first_slack] - np.outer(t, t))
    x = subproblem.midpoint[1:].copy()
    x[free] += subproblem.radii[first_slack] * t
    scores = np.zeros(data.program.n)
    scores[free] = _scores(subproblem, C, spread, x, multipliers)
    doubts = np.where(
        subproblem.two_valued[: len(t)], 1 - t**2, np.abs(x - x.round())[free] * data.program.integer[free]
    )
    if (doubts > UNDECIDED).any():
        merits = doubts * (scores[free] + 1e-3 * (scores.max() or 1))
        j = free[np.argmax(merits * (doubts > UNDECIDED))]
        return _choice(subproblem, scores, j) or _split(subproblem, j, x[j])
    if (found := _pair(subproblem, x, UNDECIDED**2)) is not None:
        return found
    widths = subproblem.ub - subproblem.lb
    wide = widths > NARROWEST * np.maximum(subproblem.magnitudes[1:], 1e-6 * (data.program.ub - data.program.lb))
    if not (wide := wide | (data.program.integer & (widths > 0))).any():
        return _pair(subproblem, x, -1.0)
    relative = widths / np.maximum(data.program.ub - data.program.lb, 1e-300)
    # A narrow range counts for less, so that in the end every variable is split.
    scores *= relative
    j = int(np.argmax(wide * (scores + 1e-6 * relative * (scores.max() or 1))))
    return _pair(subproblem, x, 0.0, scores) or _split(subproblem, j, x[j])


def _scores(
    subproblem: Subproblem, C: np.ndarray, spread: np.ndarray, x: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """What each variable's products cost the bound: in the objective, and in the quadratic rows that x breaks."""
    data, first_slack = subproblem.data, slice(1, subproblem.first_slack)
    weights, products, z = np.abs(C[first_slack, first_slack]), data.products, np.append(1, x)
    if len(products.lower) > len(data.program.pairs):
        entry_rows, radii = products.entry_rows, np.append(0, (data.program.ub - data.program.lb) / 2)
        levels = np.bincount(entry_rows, products.values * z[products.first] * z[products.second], len(multipliers))
        variation = np.abs(products.values) * radii[products.first] * radii[products.second]
        sizes = np.maximum(np.bincount(entry_rows, variation, len(multipliers)), 1e-300)
        broken = np.minimum(np.abs(levels - np.clip(levels, products.lower, products.upper)) / sizes, 1)
        usual = np.abs(multipliers) @ sizes + np.abs(C).sum() - abs(C[0, 0]) or 1.0
        prices = np.abs(multipliers) + BROKEN_PRICE * usual * broken / max(broken.max(), 1e-300) / sizes
        priced = products._replace(values=np.abs(products.values)).combined(prices, len(z))
        weights = weights + subproblem.scaled(priced)[first_slack, first_slack]
    # The second term decides once the relaxation is a point, and only the accuracy of its bound is wanting.
    return (weights * spread).sum(axis=1) + 1e-5 * (weights.sum(axis=1) + np.abs(C[0, first_slack]))


def _with(subproblem: Subproblem, j: Any, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    lb, ub = subproblem.lb.copy(), subproblem.ub.copy()
    lb[j], ub[j] = np.maximum(lb[j], lower), np.minimum(ub[j], upper)
    return lb, ub


def _split(subproblem: Subproblem, j: int, at: float) -> Branching:
    lower, upper = float(subproblem.lb[j]), float(subproblem.ub[j])
    if subproblem.data.concave[j]:
        return Branching(("ends", int(j)), [_with(subproblem, j, lower, lower), _with(subproblem, j, upper, upper)])
    if subproblem.data.program.integer[j]:
        at = min(max(float(np.floor(at)), lower), upper - 1)
        return Branching(("split", int(j), at), [_with(subproblem, j, lower, at), _with(subproblem, j, at + 1, upper)])
    at = float(np.clip(at, lower + (upper - lower) / 4, upper - (upper - lower) / 4))
    return Branching(("split", int(j), at), [_with(subproblem, j, lower, at), _with(subproblem, j, at, upper)])


def _pair(subproblem: Subproblem, x: np.ndarray, least: float, scores: np.ndarray | None = None) -> Branching | None:
    """The pair that x breaks most, if by more than `least`. With `scores`, only one of the best variable."""
    pairs, magnitudes = subproblem.data.program.pairs, subproblem.magnitudes[1:]
    open_pairs = (magnitudes[pairs] > 0).all(axis=1)
    if scores is not None:
        open_pairs &= (pairs == scores.argmax()).any(axis=1)
    broken = np.where(open_pairs, np.abs(x / np.maximum(magnitudes, 1e-300))[pairs].prod(axis=1), -np.inf)
    if not (broken > least).any():
        return None
    k = int(broken.argmax())
    return Branching(("pair", k), [_with(subproblem, j, 0, 0) for j in pairs[k]])


def _choice(subproblem: Subproblem, scores: np.ndarray, j: int) -> Branching | None:
    """If x_j is in a row that chooses one binary, a case for each binary of the row that scores most."""
    data = subproblem.data
    if not len(data.partition_rows) or not (rows := data.program.A[data.partition_rows])[:, [j]].nnz:
        return None
    free = 1.0 * (subproblem.lb < subproblem.ub)
    undecided = (rows @ subproblem.lb == 0) & (rows @ free > 1)
    merits = np.where(undecided, rows @ scores / np.maximum(rows @ free, 1), -1)
    if merits.max() < 0:
        return None
    best = int(merits.argmax())
    members = [int(k) for k in rows[[best]].indices if free[k]]
    boxes = [_with(subproblem, members[:place], 0, 0) for place in range(len(members))]
    for (lb, _), k in zip(boxes, members, strict=True):
        lb[k] = 1
    return Branching(("choice", int(data.partition_rows[best]), members), boxes)
