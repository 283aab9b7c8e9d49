"""A cone reduced by a symmetry, as the engines and the gate use it.

A row is the mean coefficient over one orbit of monomials, so its weight is that orbit's share of <E, X>. A row reads S
only through its means over the orbits of entries. That loses nothing, since some optimal X is invariant.

The Gram variables are the coordinates of one block for each orbit of blocks. They are scaled so that lengths are those
of the full relaxation. Each feeds one row, and the isometry `split` takes them to the small diagonal blocks.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone import limits
from copocone.contract.approximation import Size
from copocone.contract.blocks import Frame, Layout, groups_of, psd_factor
from copocone.runtime.clock import Clock
from copocone.symmetry.block_orbits import BlockOrbit, ConeOrbits
from copocone.symmetry.colouring import pieces
from copocone.symmetry.modules import Algebra, Module, modules_of

# Bytes for each coefficient of the map onto the diagonal blocks, with its copies.
SPLIT_BYTES = 64


@dataclass(frozen=True, eq=False)
class OrbitPart:
    """The block that stands for `size` blocks, and the span of its coordinates. Its matrices are stacks of one."""

    algebra: Algebra
    size: int
    span: slice

    @property
    def summands(self) -> int:
        return int(self.algebra.sizes.max())

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        return self.algebra.pack(matrices) / math.sqrt(self.size)

    def unpack(self, coordinates: np.ndarray) -> np.ndarray:
        return self.algebra.unpack(coordinates * math.sqrt(self.size))[None]


class OrbitLayout(Layout):
    """`redundant` marks the constraints that an invariant X meets once it meets the others."""

    split: sparse.csr_array

    def __init__(self, orbits: ConeOrbits, redundant: np.ndarray, clock: Clock) -> None:
        tuples = orbits.tuples
        self.orbits = orbits
        self.redundant = redundant
        self.n = tuples.n
        self._joined: dict[int, np.ndarray] = {}
        self._parts: list[OrbitPart] = []
        #: Each diagonal block, with the number of the part that it belongs to.
        self._modules: list[tuple[int, Module]] = []

        tuple_sizes = tuples.sizes.astype(float)
        class_sizes = np.bincount(tuples.classes, tuple_sizes)
        variables = np.arange(self.n)[:, None]
        #: The orbits of the entries of S.
        self._entries = Algebra.of(self._orbits_of_products(np.zeros(0, dtype=np.intp), variables, clock))
        entry = self._entries.coordinate[self._entries.labels[*tuples.representatives.T[:2]]]
        #: Each row, as a mean of the means of S.
        self._means = sparse.csr_array((tuple_sizes / class_sizes[tuples.classes], (tuples.classes, entry)))

        owners, gains = [], []
        for block in orbits.blocks:
            part = self._add_part(block, clock)
            u, v = _representatives(part.algebra)
            owners.append(tuples.class_of([*block.monomial, *block.basis[u].T, *block.basis[v].T]))
            gains.append(np.sqrt(part.algebra.sizes * block.size) / class_sizes[owners[-1]])
        columns = (np.concatenate(gains), np.concatenate(owners), np.arange(self._parts[-1].span.stop + 1))
        self.gram = sparse.csc_array(columns, (len(class_sizes), len(columns[0]))).tocsr()
        self.groups = groups_of([module.order for _, module in self._modules])
        self.split = sparse.vstack([self._placed(member) for group in self.groups for member in group.members], "csr")

    def _orbits_of_products(self, monomial: np.ndarray, basis: np.ndarray, clock: Clock) -> np.ndarray:
        """Return labels, from 0 on, for the orbits of the triples (m, u, v) with u and v in the basis."""
        tuples = self.orbits.tuples
        degree = basis.shape[1]
        labels = np.empty((len(basis), len(basis)), dtype=np.int32)
        for piece in pieces(len(basis), len(basis)):
            clock.check()
            labels[piece] = tuples.orbit_of([*monomial, *basis[piece].T[:, :, None], *basis.T])
        if len(monomial) + 2 * degree < tuples.degree:
            return labels
        if degree not in self._joined:
            self._joined[degree] = tuples.joined([len(monomial), degree, degree]).astype(np.int32)
        labels = self._joined[degree][labels]
        if labels.size < len(tuples.sizes):
            return np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.int32)
        is_used = np.zeros(len(tuples.sizes), dtype=bool)
        is_used[labels] = True
        return (np.cumsum(is_used, dtype=np.int32) - 1)[labels]

    def _add_part(self, block: BlockOrbit, clock: Clock) -> OrbitPart:
        clock.check()
        order = len(block.basis)
        if self.orbits.tuples.degree == 2 and self._has_all_variables(block):
            algebra = self._entries
        elif block.is_closed:
            algebra = Algebra.of(self._orbits_of_products(block.monomial, block.basis, clock))
        else:
            algebra = Algebra.of(np.arange(order**2).reshape(order, order))
        clock.check()
        limits.MEMORY.check(SPLIT_BYTES * _split_entries(algebra), f"to split a block of order {order} takes about")
        self._modules += [(len(self._parts), module) for module in modules_of(algebra, clock)]
        start = self._parts[-1].span.stop if self._parts else 0
        self._parts.append(OrbitPart(algebra, block.size, slice(start, start + len(algebra.sizes))))
        return self._parts[-1]

    def _has_all_variables(self, block: BlockOrbit) -> bool:
        return block.is_closed and np.array_equal(block.basis, np.arange(self.n)[:, None])

    def _placed(self, member: int) -> sparse.csr_array:
        """Return the map from all coordinates onto one diagonal block."""
        number, module = self._modules[member]
        own = module.split
        indices = own.indices + np.int64(self._parts[number].span.start)
        return sparse.csr_array((own.data, indices, own.indptr), (own.shape[0], self.gram.shape[1]))

    @cached_property
    def size(self) -> Size:
        orders = Counter(module.order for _, module in self._modules)
        return Size(self.gram.shape[0], self._means.nnz + self.gram.nnz + self.split.nnz, dict(orders))

    @cached_property
    def full_entries(self) -> int:
        """The entries of the full matrices that the gate passes over."""
        return self.n**2 + sum(part.algebra.labels.size for part in self._parts)

    def __str__(self) -> str:
        orbits = self.orbits.symmetry.variable_orbits.max() + 1
        variables = f"{orbits:,} orbit{'s' * int(orbits > 1)} of variables"
        return f"{variables}, {self.size.rows:,} rows, largest block {max(self.size.blocks):,}"

    @property
    def parts(self) -> list[OrbitPart]:  # type: ignore[override]
        return self._parts

    def values(self, S: np.ndarray) -> np.ndarray:
        return self._means @ (self._entries.pack(S) / np.sqrt(self._entries.sizes))

    magnitudes = values

    @cached_property
    def longest_row(self) -> int:
        # A mean of S is a long sum, and a row's coefficients are themselves rounded sums.
        return int(self._entries.sizes.max() + 3 * np.bincount(self.orbits.tuples.classes).max()) + 16

    @property
    def is_nonnegative(self) -> bool:
        return True

    def constraint_rows(self, A: sparse.csr_array) -> sparse.csr_array:
        entries = self._entries
        coordinates = entries.coordinate.astype(np.int32)[entries.labels.ravel()[A.indices]]
        sums = sparse.csr_array((A.data, coordinates, A.indptr), (A.shape[0], len(entries.sizes)))
        return (sums @ (self._means * (1 / entries.sizes)).T).tocsr()

    def matrix(self, w: np.ndarray) -> np.ndarray:
        return self._entries.unpack(self._means.T @ w / np.sqrt(self._entries.sizes))

    @cached_property
    def masses(self) -> np.ndarray:
        return np.ones(self.gram.shape[0])

    @cached_property
    def entries(self) -> None:
        return None

    def greatest_weights(self, box: np.ndarray) -> np.ndarray | None:
        if self.orbits.tuples.degree > 2:
            return None
        return self._means @ (self._entries.pack(np.outer(box, box)) * np.sqrt(self._entries.sizes))

    @cached_property
    def shares(self) -> np.ndarray | None:
        """The moment matrices of these blocks sum to at most X, so each may be charged as if its share were 1."""
        return np.ones(len(self._parts)) if all(map(self._has_all_variables, self.orbits.blocks)) else None

    def evened(self, units: np.ndarray) -> np.ndarray:
        orbits = self.orbits.symmetry.variable_orbits
        return (np.bincount(orbits, units) / np.bincount(orbits))[orbits]

    def congruence(self, factors: np.ndarray) -> np.ndarray:
        scale = np.ones(self.gram.shape[1])
        for block, part in zip(self.orbits.blocks, self._parts, strict=True):
            if self._has_all_variables(block):
                u, v = _representatives(part.algebra)
                scale[part.span] = factors[u] * factors[v]
        return scale

    def frames(self, basis: np.ndarray, complement: np.ndarray | None = None) -> list[Frame]:
        """An invariant subspace meets each module in a subspace, on which its projector has the eigenvalue 1."""
        frames = []
        for group in self.groups:
            parts = np.array([self._modules[member][1].restricted(basis) for member in group.members])
            values, vectors = np.linalg.eigh(-parts @ parts.mT)
            frames.append(Frame(vectors, (values < -0.5).sum(axis=1)))
        return frames

    def factors(self, blocks: np.ndarray, basis: np.ndarray | None) -> list[np.ndarray]:
        """Each factor lies in one copy of each module. Its mean over the stabiliser fills the other copies."""
        columns: list[list[np.ndarray]] = [[] for _ in self._parts]
        frames = None if basis is None else self.frames(basis)
        for k, (group, P) in enumerate(self.blocks(self.split @ blocks)):
            factors = psd_factor(P, None if frames is None else frames[k].bases)
            for member, L in zip(group.members, factors, strict=True):
                number, module = self._modules[member]
                weight = (module.copies * self._parts[number].size) ** 0.25
                columns[number].append(module.lifted(weight * L[:, L.any(axis=0)]))
        return [np.hstack(own)[None] for own in columns]


def _representatives(algebra: Algebra) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of one entry of each coordinate."""
    rows = np.unique(algebra.labels.diagonal(), return_index=True)[1]
    places = np.unique(algebra.coordinate[algebra.labels[rows]], return_index=True)[1]
    row, column = np.divmod(places, len(algebra.labels))
    return rows[row], column


def _split_entries(algebra: Algebra) -> int:
    """Return about the number of nonzeros in `split`, which mixes the coordinates of each pair of point orbits."""
    u, v = _representatives(algebra)
    orbits = algebra.labels.diagonal().astype(np.int64)
    counts = np.unique(orbits[u] * len(algebra.coordinate) + orbits[v], return_counts=True)[1]
    return int((counts**2).sum())
