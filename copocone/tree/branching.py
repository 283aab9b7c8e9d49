"""Splitting a node where its relaxation is furthest from a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from copocone.tree.frame import Frame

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


def branching(frame: Frame, C: np.ndarray, Y: np.ndarray, multipliers: np.ndarray) -> Branching | None:
    """`multipliers` are those of the products. None if nothing is left to split."""
    statement, own, free = frame.statement, slice(1, frame.own), frame.free
    t = np.clip(Y[0, own], -1, 1)
    spread = np.abs(Y[own, own] - np.outer(t, t))
    x = frame.middle[1:].copy()
    x[free] += frame.halves[own] * t
    scores = np.zeros(statement.n)
    scores[free] = _scores(frame, C, spread, x, multipliers)
    doubts = np.where(frame.two_valued[: len(t)], 1 - t**2, np.abs(x - x.round())[free] * statement.integer[free])
    if (doubts > UNDECIDED).any():
        merits = doubts * (scores[free] + 1e-3 * (scores.max() or 1))
        j = free[np.argmax(merits * (doubts > UNDECIDED))]
        return _choice(frame, scores, j) or _split(frame, j, x[j])
    if (found := _pair(frame, x, UNDECIDED**2)) is not None:
        return found
    widths = frame.ub - frame.lb
    wide = widths > NARROWEST * np.maximum(frame.reach[1:], 1e-6 * (statement.ub - statement.lb))
    if not (wide := wide | (statement.integer & (widths > 0))).any():
        return _pair(frame, x, -1.0)
    relative = widths / np.maximum(statement.ub - statement.lb, 1e-300)
    # A narrow range counts for less, so that in the end every variable is split.
    scores *= relative
    j = int(np.argmax(wide * (scores + 1e-6 * relative * (scores.max() or 1))))
    return _pair(frame, x, 0.0, scores) or _split(frame, j, x[j])


def _scores(frame: Frame, C: np.ndarray, spread: np.ndarray, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """What each variable's products cost the bound: in the objective, and in the quadratic rows that x breaks."""
    statement, own = frame.statement, slice(1, frame.own)
    weights, products, z = np.abs(C[own, own]), statement.products, np.append(1, x)
    if len(products.lower) > len(statement.pairs):
        owners, halves = products.owners, np.append(0, (statement.ub - statement.lb) / 2)
        levels = np.bincount(owners, products.values * z[products.first] * z[products.second], len(multipliers))
        variation = np.abs(products.values) * halves[products.first] * halves[products.second]
        sizes = np.maximum(np.bincount(owners, variation, len(multipliers)), 1e-300)
        broken = np.minimum(np.abs(levels - np.clip(levels, products.lower, products.upper)) / sizes, 1)
        usual = np.abs(multipliers) @ sizes + np.abs(C).sum() - abs(C[0, 0]) or 1.0
        prices = np.abs(multipliers) + BROKEN_PRICE * usual * broken / max(broken.max(), 1e-300) / sizes
        priced = products._replace(values=np.abs(products.values)).combined(prices, len(z))
        weights = weights + frame.framed(priced)[own, own]
    # The second term decides once the relaxation is a point, and only the accuracy of its bound is wanting.
    return (weights * spread).sum(axis=1) + 1e-5 * (weights.sum(axis=1) + np.abs(C[0, own]))


def _with(frame: Frame, j: Any, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    lb, ub = frame.lb.copy(), frame.ub.copy()
    lb[j], ub[j] = np.maximum(lb[j], lower), np.minimum(ub[j], upper)
    return lb, ub


def _split(frame: Frame, j: int, at: float) -> Branching:
    lower, upper = float(frame.lb[j]), float(frame.ub[j])
    if frame.statement.concave[j]:
        return Branching(("ends", int(j)), [_with(frame, j, lower, lower), _with(frame, j, upper, upper)])
    if frame.statement.integer[j]:
        at = min(max(float(np.floor(at)), lower), upper - 1)
        return Branching(("split", int(j), at), [_with(frame, j, lower, at), _with(frame, j, at + 1, upper)])
    at = float(np.clip(at, lower + (upper - lower) / 4, upper - (upper - lower) / 4))
    return Branching(("split", int(j), at), [_with(frame, j, lower, at), _with(frame, j, at, upper)])


def _pair(frame: Frame, x: np.ndarray, least: float, scores: np.ndarray | None = None) -> Branching | None:
    """The pair that x breaks most, if by more than `least`. With `scores`, only one of the best variable."""
    pairs, reach = frame.statement.pairs, frame.reach[1:]
    open_pairs = (reach[pairs] > 0).all(axis=1)
    if scores is not None:
        open_pairs &= (pairs == scores.argmax()).any(axis=1)
    broken = np.where(open_pairs, np.abs(x / np.maximum(reach, 1e-300))[pairs].prod(axis=1), -np.inf)
    if not (broken > least).any():
        return None
    k = int(broken.argmax())
    return Branching(("pair", k), [_with(frame, j, 0, 0) for j in pairs[k]])


def _choice(frame: Frame, scores: np.ndarray, j: int) -> Branching | None:
    """If x_j is in a row that chooses one binary, a case for each binary of the row that scores most."""
    statement = frame.statement
    if not len(statement.choices) or not (rows := statement.A[statement.choices])[:, [j]].nnz:
        return None
    free = 1.0 * (frame.lb < frame.ub)
    undecided = (rows @ frame.lb == 0) & (rows @ free > 1)
    merits = np.where(undecided, rows @ scores / np.maximum(rows @ free, 1), -1)
    if merits.max() < 0:
        return None
    best = int(merits.argmax())
    members = [int(k) for k in rows[[best]].indices if free[k]]
    boxes = [_with(frame, members[:place], 0, 0) for place in range(len(members))]
    for (lb, _), k in zip(boxes, members, strict=True):
        lb[k] = 1
    return Branching(("choice", int(statement.choices[best]), members), boxes)
