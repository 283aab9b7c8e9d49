"""Colour refinement of a standard form: colours of rows, entries and constraints that every symmetry keeps.

A colour is a 64-bit hash, and sums of colours wrap around, so they do not depend on the order of their terms. Two
things of different colours are never exchanged by a symmetry. A collision of hashes only makes colours coarser.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.runtime.clock import Clock
from copocone.standard.form import StandardForm

# Nearly all data is stable after three rounds. A path needs n / 2, which the search for automorphisms does faster.
MOST_ROUNDS = 12
# A dense matrix is handled in pieces of about this many entries, which stay in the cache.
PIECE_ENTRIES = 2**16


def hashed(values: np.ndarray) -> np.ndarray:
    """Return an odd hash of each float or unsigned integer, by the finaliser of SplitMix64."""
    # Adding 0 turns -0.0 into 0.0.
    bits = (values + 0.0).view(np.uint64) if values.dtype.kind == "f" else values.astype(np.uint64)
    bits += np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits | np.uint64(1)


def pieces(count: int, width: int) -> Iterator[slice]:
    """Yield slices that cover `count` rows of this width."""
    step = max(1, PIECE_ENTRIES // width)
    for start in range(0, count, step):
        yield slice(start, start + step)


class Terms:
    """The entries of the constraints: `values[t]` is at (`i[t]`, `j[t]`) in the constraint `owners[t]`.

    A constraint with one value in all n^2 places, such as <E, X> = 1, is kept by every permutation. Its entries are
    left out, and its value is in `headers`, the hash of each constraint's sense and right-hand side.
    """

    def __init__(self, form: StandardForm) -> None:
        self.n = form.n
        A = form.A
        self.constants = np.zeros(form.m)
        for k in np.flatnonzero(np.diff(A.indptr) == form.n**2):
            values = A.data[A.indptr[k] : A.indptr[k + 1]]
            if values.min() == values.max():
                self.constants[k] = values[0]
        self.varying = np.flatnonzero(self.constants == 0)
        self.A: sparse.csr_array = A if len(self.varying) == form.m else A[self.varying]
        self.owners = np.repeat(self.varying, np.diff(self.A.indptr))
        self.i, self.j = np.divmod(self.A.indices, form.n)
        self.values = hashed(self.A.data)
        self.headers = hashed(hashed(hashed(form.b) + hashed(form.signs + 0.0) * np.uint64(3)) + hashed(self.constants))

    def constraint_colours(self, rows: np.ndarray) -> np.ndarray:
        """Return the colour of each constraint, given the colours of X's rows."""
        sums = np.zeros(len(self.headers), dtype=np.uint64)
        np.add.at(sums, self.owners, hashed(self.values + rows[self.i] * rows[self.j]))
        return hashed(self.headers + sums)

    def colours(self, constraints: np.ndarray) -> np.ndarray:
        """Return the colour of each entry, given those of the constraints."""
        return hashed(self.values * constraints[self.owners])


@dataclass(frozen=True, eq=False)
class Colouring:
    """Colours of X's rows and of the constraints. If it `is_stable`, another round would split no class."""

    rows: np.ndarray
    constraints: np.ndarray
    costs: np.ndarray
    terms: Terms
    is_stable: bool

    @cached_property
    def entries(self) -> np.ndarray:
        """The colour of each entry of X, from its cost and its coefficients. It takes the memory of `costs`."""
        np.add.at(self.costs.reshape(-1), self.terms.A.indices, self.terms.colours(self.constraints))
        return self.costs


def is_shared(colours: np.ndarray) -> np.ndarray:
    """Return which places have a colour that another has too."""
    _, classes, sizes = np.unique(colours, return_inverse=True, return_counts=True)
    return sizes[classes] > 1


def refined_colouring(form: StandardForm, clock: Clock, most_colours: float = math.inf) -> Colouring | None:
    """Return the colouring, or None as soon as the rows have more than `most_colours` colours, or all differ."""
    n = form.n
    most_colours = min(most_colours, n - 1)
    if len(set(form.C.diagonal().tolist())) > most_colours:
        return None
    costs = np.empty((n, n), dtype=np.uint64)
    for piece in pieces(n, n):
        costs[piece] = hashed(form.C[piece])
    rows = hashed(hashed(costs.diagonal()) + costs.sum(axis=1))
    classes = len(np.unique(rows))
    if classes > most_colours:
        return None
    terms = Terms(form)
    for _ in range(MOST_ROUNDS):
        clock.check()
        constraints = terms.constraint_colours(rows)
        sums = costs @ rows
        neighbours = np.where(terms.i == terms.j, np.uint64(1), rows[terms.j])
        np.add.at(sums, terms.i, terms.colours(constraints) * neighbours)
        rows = hashed(hashed(rows) + sums)
        before = classes
        classes = len(np.unique(rows))
        if classes > most_colours:
            return None
        if classes == before:
            break
    return Colouring(rows, constraints, costs, terms, is_stable=classes == before)
