"""Exact Gram matrices for forms with zeros. These matrices are singular, so rounding could make them indefinite."""

from __future__ import annotations

import numpy as np
from flint import fmpq, fmpq_mat

from copocone.exact.ranges import rational_column_space
from copocone.exact.rational import approximately, solve_near
from copocone.runtime.clock import Clock
from copocone.sos.monomials import GramSpace

# An eigenvalue below the first number is taken for zero, and the range is rounded to the second as denominator.
GUESSES = ((1e-6, 1000), (1e-6, 30), (1e-3, 30))
# The rational linear system takes seconds with this many entries.
MOST_ENTRIES = 250_000


def exact_gram(space: GramSpace, G: np.ndarray, coefficients: np.ndarray, clock: Clock) -> np.ndarray | None:
    """A PSD Gram matrix near G for exactly these rational coefficients, rounded to floats; None if none is found.

    Each block is sought as VRV', where V is a guess in small fractions at its range.
    """
    for zero, denominator in GUESSES:
        ranges = [_range(G[np.ix_(group, group)], zero, denominator) for group in space.classes]
        if not clock.remaining or len(space.live) * sum(R.size + len(R) for _, R in ranges) // 2 > MOST_ENTRIES:
            return None
        if (blocks := _solved(space, ranges, coefficients)) is not None:
            return space.assemble(blocks)
    return None


def _range(block: np.ndarray, zero: float, denominator: int) -> tuple[np.ndarray, np.ndarray]:
    """A rational V and a float R with VRV' near the block."""
    V, pivots = rational_column_space(block, zero, denominator)
    return V.T, block[np.ix_(pivots, pivots)]


def _solved(
    space: GramSpace, ranges: list[tuple[np.ndarray, np.ndarray]], coefficients: np.ndarray
) -> list[np.ndarray] | None:
    # Every term of the form is live: two monomials whose product is a term are in one block.
    columns = []
    guess = []
    coefficients = coefficients[space.live]
    for block, (V, R) in zip(space.blocks, ranges, strict=True):
        places = np.searchsorted(space.live, space.places[block]).reshape(len(V), -1)
        used = [np.flatnonzero(column != 0) for column in V.T]
        for i, j in zip(*np.triu_indices(len(R)), strict=True):
            column = np.full(len(coefficients), fmpq(0), dtype=object)
            terms = np.outer(V[used[i], i], V[used[j], j]) * (1 if i == j else 2)
            np.add.at(column, places[np.ix_(used[i], used[j])], terms)
            columns.append(column)
            guess.append(fmpq(round(R[i, j] * 2**40), 2**40))
    if not columns or (solution := solve_near(np.array(columns).T, list(coefficients), guess)) is None:
        return None
    blocks = []
    start = 0
    for V, R in ranges:
        exact = np.empty(R.shape, dtype=object)
        upper = np.triu_indices(len(R))
        exact[upper] = exact.T[upper] = solution[start : start + len(upper[0])]
        start += len(upper[0])
        # -R has no positive eigenvalue exactly when its characteristic polynomial has no negative coefficient.
        if any(value < 0 for value in fmpq_mat(len(R), len(R), (-exact).ravel().tolist()).charpoly().coeffs()):
            return None
        blocks.append(approximately(V) @ approximately(exact) @ approximately(V).T)
    return blocks
