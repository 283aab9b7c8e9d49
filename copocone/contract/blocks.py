"""A representation as the engines use it: its blocks packed, and grouped by order for batched work."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from copocone.contract.approximation import ConeApproximation, Representation
from copocone.errors import InputError
from copocone.runtime.sparse_rows import reduce_rows


@dataclass(frozen=True, eq=False)
class Triangle:
    """Symmetric matrices of one order as vectors of the same length: the upper triangle, row by row, with
    the entries off the diagonal times sqrt(2)."""

    order: int
    upper: np.ndarray
    scale: np.ndarray
    place: np.ndarray

    def __len__(self) -> int:
        return len(self.upper)

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        return (matrices.reshape(-1, self.order**2).take(self.upper, axis=1) * self.scale).ravel()

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        entries = packed.reshape(-1, len(self)) / self.scale
        return entries.take(self.place, axis=1).reshape(-1, self.order, self.order)

    @property
    def unpacking(self) -> sparse.csr_array:
        """`unpack` as a matrix. Its transpose packs the symmetric part."""
        pointers = np.arange(len(self.place) + 1)
        return sparse.csr_array((1 / self.scale[self.place], self.place, pointers))


@cache
def triangle(order: int) -> Triangle:
    i, j = np.triu_indices(order)
    place = np.zeros((order, order), dtype=np.intp)
    place[i, j] = place[j, i] = np.arange(len(i))
    return Triangle(order, i * order + j, np.where(i == j, 1.0, math.sqrt(2)), place.ravel())


@dataclass(frozen=True, eq=False)
class Group:
    """The blocks of one order: their numbers in the representation, and their span in a packed vector."""

    shape: Triangle
    members: np.ndarray
    span: slice


def groups_of(sizes: Sequence[int]) -> list[Group]:
    orders = np.array(sizes, dtype=int)
    groups = []
    start = 0
    for order in np.unique(orders).tolist():
        members = np.flatnonzero(orders == order)
        shape = triangle(order)
        groups.append(Group(shape, members, slice(start, start + len(members) * len(shape))))
        start = groups[-1].span.stop
    return groups


class Layout:
    """A cone at order n. `gram` acts on the packed blocks."""

    def __init__(self, representation: Representation, n: int) -> None:
        self.n = n
        self.rows: sparse.csr_array = representation.rows
        self.groups = groups_of(representation.block_sizes)
        self.gram = sparse.csr_array((self.rows.shape[0], 0))
        if self.groups:
            starts = np.cumsum([0, *(size**2 for size in representation.block_sizes)])
            places = np.empty(starts[-1], dtype=np.intp)
            factors = np.empty(starts[-1])
            for group in self.groups:
                shape = group.shape
                entries = starts[group.members, None] + np.arange(shape.order**2)
                places[entries] = group.span.start + len(shape) * np.arange(len(entries))[:, None] + shape.place
                factors[entries] = 1 / shape.scale[shape.place]
            self.gram = representation.gram @ sparse.csr_array((factors, places, np.arange(starts[-1] + 1)))
            self.gram.eliminate_zeros()

    @staticmethod
    def of(cone: ConeApproximation, n: int) -> Layout:
        return Layout(checked_representation(cone, n), n)

    def blocks(self, packed: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
        return ((group, group.shape.unpack(packed[group.span])) for group in self.groups)

    def matrix(self, w: np.ndarray) -> np.ndarray:
        """The X of the dual cone that the weights w give."""
        X = (self.rows.T @ w).reshape(self.n, self.n)
        return (X + X.T) / 2

    @cached_property
    def masses(self) -> np.ndarray:
        """Each row applied to E."""
        return reduce_rows(np.add, self.rows.data, self.rows)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The entry (i, j) that each row reads, if every row is a positive multiple of one entry of S."""
        rows = self.rows
        if not rows.nnz or rows.data.min() < 0 or not np.isin(np.diff(rows.indptr), (1, 2)).all():
            return None
        first = rows.indices[rows.indptr[:-1]]
        last = rows.indices[rows.indptr[1:] - 1]
        i, j = np.divmod(first, self.n)
        return (i, j) if ((last == first) | (last == j * self.n + i)).all() else None

    @cached_property
    def separable(self) -> bool:
        """Whether each Gram entry feeds exactly one row, which is what makes the splitting cheap."""
        feeds = np.bincount(self.gram.indices, minlength=self.gram.shape[1])
        return bool(self.groups) and bool((feeds == 1).all())

    @cached_property
    def shares(self) -> np.ndarray | None:
        """Positive a_j such that the blocks P_j = a_j S represent any S with no slack, if there are such.

        Then a face of X is a face of every block.
        """
        if len(self.groups) != 1 or self.groups[0].shape.order != self.n:
            return None
        shape = self.groups[0].shape
        count = len(self.groups[0].members)
        probe = np.random.default_rng(0).uniform(1, 2, len(shape))
        by_block = self.gram @ sparse.kron(sparse.eye_array(count), probe[:, None], format="csr")
        guess = lsqr(by_block, self.rows @ shape.unpack(probe).ravel(), atol=1e-14, btol=1e-14)[0]
        shares = np.round(guess, 9)
        whole = self.rows @ shape.unpacking
        parts = self.gram @ sparse.kron(shares[:, None], sparse.eye_array(len(shape)), format="csr")
        return shares if shares.min() > 0 and abs(whole - parts).max() <= 1e-14 * abs(whole).max() else None


def checked_representation(cone: ConeApproximation, n: int) -> Representation:
    representation = cone.representation(n)
    if not isinstance(representation, Representation):
        raise InputError(f"{cone}.representation({n}) returned no Representation")
    _check_columns(cone, representation.rows, n)
    return representation


def checked_rows(cone: ConeApproximation, rows: object, n: int) -> sparse.csr_array:
    """Rows that a plugin has handed over, as a CSR copy that stores no zero and no entry twice."""
    result = sparse.csr_array((0, n * n)) if rows is None else sparse.csr_array(rows, dtype=float, copy=True)
    _check_columns(cone, result, n)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _check_columns(cone: ConeApproximation, rows: sparse.csr_array, n: int) -> None:
    if rows.shape[1:] != (n * n,) or not np.isfinite(rows.data).all():
        raise InputError(f"the rows of {cone} at n = {n} must be finite and have n * n = {n * n} columns")
