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
    #: The most entries that `pack` adds up.
    summands = 0

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        return self.shape.pack(matrices)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        return self.shape.unpack(packed)


@dataclass(frozen=True, eq=False)
class Frame:
    """A face in one group of blocks: a stack of orthonormal columns, of which the first `ranks` span it.

    A stack of one serves every block.
    """

    vectors: np.ndarray
    ranks: np.ndarray

    @property
    def bases(self) -> np.ndarray:
        """The columns within the face, filled up with zero columns to one width."""
        width = max(self.ranks.max(), 1)
        return self.vectors[:, :, :width] * (np.arange(width) < self.ranks[:, None, None])


def psd_factor(matrices: np.ndarray, V: np.ndarray | None = None) -> np.ndarray:
    """For each symmetric matrix, an L such that LL' is the nearest PSD matrix: of the form VRV', if V is given."""
    if V is not None:
        return V @ psd_factor(V.mT @ matrices @ V)
    values, vectors = np.linalg.eigh(matrices)
    used = (values > 0).any(axis=0)
    return vectors[:, :, used] * np.sqrt(np.maximum(values[:, None, used], 0))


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
    """A cone at order n. `gram` acts on the packed blocks.

    Symmetry reduction has a subclass with no explicit `rows`, so engines and the gate use the methods below.
    """

    #: If `gram` acts on other coordinates: the isometry from those to the packed blocks.
    split: sparse.csr_array | None = None
    #: A mask of constraints that an engine may leave out.
    redundant: np.ndarray | None = None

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

    @property
    def parts(self) -> list[Group]:
        """The stacks of matrices of which the Gram variables are the packed form."""
        return self.groups

    def factors(self, blocks: np.ndarray, basis: np.ndarray | None) -> list[np.ndarray]:
        """Return a stack of L for each part, with LL' near its blocks, and with columns in the span of `basis`."""
        return [psd_factor(P, basis) for _, P in self.blocks(blocks)]

    def frames(self, basis: np.ndarray, complement: np.ndarray | None = None) -> list[Frame]:
        """Return a face of X, given by orthonormal columns, as a face of each group. That takes `shares`."""
        vectors = basis if complement is None else np.hstack([basis, complement])
        return [Frame(vectors[None], np.array([basis.shape[1]]))]

    def evened(self, units: np.ndarray) -> np.ndarray:
        """Return the nearest units of the variables that `congruence` can take."""
        return units

    def congruence(self, factors: np.ndarray) -> np.ndarray:
        """Return the factor of each Gram variable when each block of order n is scaled by these on both sides."""
        scale = np.ones(self.gram.shape[1])
        for group in self.groups:
            if group.shape.order == self.n:
                scale[group.span] = np.tile(np.outer(factors, factors).take(group.shape.upper), len(group.members))
        return scale

    def values(self, S: np.ndarray) -> np.ndarray:
        """Return each row applied to S."""
        return self.rows @ S.ravel()

    def magnitudes(self, S: np.ndarray) -> np.ndarray:
        """Return the same with the absolute values of the rows."""
        return abs(self.rows) @ S.ravel()

    def constraint_rows(self, A: sparse.csr_array) -> sparse.csr_array:
        """Return constraints on X as constraints on the weights of the rows."""
        return (A @ self.rows.T).tocsr()

    @cached_property
    def longest_row(self) -> int:
        """The most roundings in one of `values`."""
        return int(np.diff(self.rows.indptr).max(initial=0))

    @property
    def is_nonnegative(self) -> bool:
        """Whether no row has a negative coefficient."""
        return bool(self.rows.data.min(initial=0) >= 0)

    def greatest_weights(self, box: np.ndarray) -> np.ndarray | None:
        """Return a bound on each row's weight when X <= box box', if each row is a multiple of one entry."""
        if self.entries is None:
            return None
        i, j = self.entries
        return box[i] * box[j] * np.where(i == j, 1, 2) / self.masses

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
