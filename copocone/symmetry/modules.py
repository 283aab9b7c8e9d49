"""The block diagonalisation of the matrices that are constant on the orbits of their entries.

Those matrices form an algebra. Take an eigenvector u of a random symmetric member (Murota, Kanno, Kojima and Kojima,
2010). The products of the whole algebra with u span an irreducible module, with an orthonormal basis Q, and Q'YQ is
one diagonal block of each member Y. A module of complex or quaternion type comes out in its real form, so it needs no
case of its own.

The eigenvector is chosen to be fixed by the stabiliser of one point. All work is then in the space of such vectors,
whose dimension is the number of orbits in one row. Each column of Q lies in one orbit of points, so Q is sparse.

No bound rests on the accuracy of this: the gate multiplies the blocks out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.runtime.clock import Clock

# Eigenvalues this close, beside the largest, are one eigenvalue.
EQUAL_EIGENVALUES = 1e-10
# A vector this short, beside the longest, is rounding.
RANK_TOLERANCE = 1e-6
# Coefficients this small are left out of the sparse map onto the blocks.
NEGLIGIBLE = 1e-14
# The blocks are accepted if they give a random member back with this relative error.
ISOMETRY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Algebra:
    """`labels[i, j]` is the orbit of the entry (i, j). `coordinate[label]` joins each orbit with its transpose.

    A symmetric member has one coordinate for each of those, in the orthonormal basis of their indicator matrices.
    """

    labels: np.ndarray
    coordinate: np.ndarray

    @staticmethod
    def of(labels: np.ndarray) -> Algebra:
        """`labels` must use each number from 0 to its largest."""
        transposed = np.empty(labels.max() + 1, dtype=labels.dtype)
        transposed[labels] = labels.T
        lesser = np.minimum(np.arange(len(transposed)), transposed)
        return Algebra(labels, np.unique(lesser, return_inverse=True)[1])

    @cached_property
    def label_sizes(self) -> np.ndarray:
        return np.bincount(self.labels.ravel())

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of entries of each coordinate."""
        return np.bincount(self.coordinate, self.label_sizes)

    def pack(self, Y: np.ndarray) -> np.ndarray:
        """Return the coordinates of the member that is nearest to Y."""
        return np.bincount(self.coordinate, np.bincount(self.labels.ravel(), Y.ravel())) / np.sqrt(self.sizes)

    def unpack(self, coordinates: np.ndarray) -> np.ndarray:
        return (coordinates / np.sqrt(self.sizes))[self.coordinate][self.labels]


@dataclass(frozen=True, eq=False)
class Module:
    """One diagonal block, which occurs `copies` times. Row i of its basis Q is `values[cells[i]]`.

    `split` takes the coordinates of Y to sqrt(copies) Q'YQ, packed.
    """

    cells: np.ndarray
    values: sparse.csr_array
    copies: int
    split: sparse.csr_array

    @property
    def order(self) -> int:
        return self.values.shape[1]

    def lifted(self, L: np.ndarray) -> np.ndarray:
        """Return QL."""
        return (self.values @ L)[self.cells]

    def restricted(self, V: np.ndarray) -> np.ndarray:
        """Return Q'V."""
        return self.values[self.cells].T @ V


def modules_of(algebra: Algebra, clock: Clock) -> list[Module]:
    """Return one module of each kind. Their maps `split` together keep lengths. At worst there is one whole block."""
    labels = algebra.labels
    if len(algebra.coordinate) == labels.size:
        return [_whole(algebra)]
    rng = np.random.default_rng(0)
    roots = np.sqrt(algebra.sizes)
    generic = rng.standard_normal(len(roots)) / roots
    _, firsts, point_orbits, lengths = np.unique(labels.diagonal(), True, True, True)
    identity = np.zeros(len(roots))
    identity[algebra.coordinate[labels.diagonal()]] = 1
    # The entries of the projector onto all copies of the modules so far.
    covered = np.zeros(len(roots))
    modules = []
    for point in firsts[np.argsort(-lengths, kind="stable")]:
        if covered[algebra.coordinate[labels[point, point]]] > 1 - RANK_TOLERANCE:
            continue
        space = _FixedSpace(algebra, point_orbits, point)
        for u in space.eigenvectors(generic):
            clock.check()
            if not space.is_kept_by(covered, u):
                modules.append(space.module(u))
                covered += modules[-1].split.T @ (modules[-1].split @ (identity * roots)) / roots
    probe = rng.standard_normal(len(roots))
    image = sum(module.split.T @ (module.split @ probe) for module in modules)
    is_isometry = np.linalg.norm(image - probe) <= ISOMETRY_TOLERANCE * np.linalg.norm(probe)
    return modules if is_isometry else [_whole(algebra)]


def _whole(algebra: Algebra) -> Module:
    order = len(algebra.labels)
    shape = triangle(order)
    owners = algebra.coordinate[algebra.labels.ravel()[shape.upper]]
    split = sparse.csr_array((shape.scale / np.sqrt(algebra.sizes[owners]), owners, np.arange(len(shape) + 1)))
    return Module(np.arange(order), sparse.eye_array(order, format="csr"), 1, split)


class _FixedSpace:
    """The vectors that the stabiliser of one point fixes. They are constant on cells, the orbits of that stabiliser.

    A vector is held in the orthonormal basis of the cells' indicators. Row p of `action` is row `cell[p]` of the
    indicator matrix of the orbit `label[p]`, in that basis.
    """

    def __init__(self, algebra: Algebra, point_orbits: np.ndarray, point: int) -> None:
        self.algebra = algebra
        labels = algebra.labels
        count = len(algebra.coordinate)
        # The cells of one orbit of points are numbered in a run.
        _, firsts, self.cells, sizes = np.unique(point_orbits * count + labels[point], True, True, True)
        self.roots = np.sqrt(sizes)
        self.orbit_of_cell = point_orbits[firsts]
        self.lengths = np.bincount(self.orbit_of_cell)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.own_cell = self.cells[point]
        self.own_orbit = point_orbits[point]
        self.row_coordinates = algebra.coordinate[labels[point, firsts]]

        rows = labels[firsts]
        keys, places = np.unique(rows.astype(np.int64) * len(firsts) + np.arange(len(firsts))[:, None], False, True)
        self.label, self.cell = np.divmod(keys, len(firsts))
        entries = self.roots[:, None] / self.roots[self.cells]
        self.action = sparse.csr_array((entries.ravel(), (places.ravel(), np.tile(self.cells, len(firsts)))))
        self.label_starts = np.searchsorted(self.label, np.arange(count + 1))
        # The orbits of points in which the rows and the columns of each label lie.
        self.row_orbit = self.orbit_of_cell[self.cell[self.label_starts[:-1]]]
        self.column_orbit = np.empty(count, dtype=np.intp)
        self.column_orbit[rows] = point_orbits

        # The labels with their columns in the point's orbit match the cells, and are numbered as those within a run.
        self.inward = np.flatnonzero(self.column_orbit[self.label] == self.own_orbit)
        self.inward_action = self.action[self.inward]
        number = np.zeros(count, dtype=np.intp)
        number[labels[firsts, point]] = np.arange(len(firsts)) - self.starts[self.orbit_of_cell]
        self.inward_numbers = number[self.label[self.inward]]

    def eigenvectors(self, entries: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the unit projection of the point's indicator on each eigenspace of the member with these entries."""
        size = len(self.roots)
        weights = entries[self.algebra.coordinate[self.label[self.inward]]]
        gather = sparse.csr_array((weights, (self.cell[self.inward], np.arange(len(weights)))), (size, len(weights)))
        own = np.flatnonzero(self.orbit_of_cell == self.own_orbit)
        values, vectors = np.linalg.eigh((gather @ self.inward_action)[own][:, own].toarray())
        cuts = np.flatnonzero(np.diff(values) > EQUAL_EIGENVALUES * np.abs(values).max()) + 1
        for eigenspace in np.split(vectors, cuts, axis=1):
            u = np.zeros(size)
            u[own] = eigenspace @ eigenspace[self.own_cell - own[0]]
            if (length := np.linalg.norm(u)) > RANK_TOLERANCE:
                yield u / length

    def is_kept_by(self, projector: np.ndarray, u: np.ndarray) -> bool:
        """Return whether a central projector, given by its entries, takes u to itself. Otherwise it takes u to 0."""
        return bool((projector[self.row_coordinates] * self.roots) @ u > u[self.own_cell] / 2)

    def module(self, u: np.ndarray) -> Module:
        """Return the module that u generates."""
        Q, ranks = self._span(u)
        offsets = np.cumsum(ranks) - ranks
        split = self._split(Q, ranks, offsets)
        # The product split' split is a projector, divided by the number of copies.
        block = split @ np.random.default_rng(0).standard_normal(split.shape[1])
        copies = max(1, round(float(block @ block / np.sum((split.T @ block) ** 2))))
        cell, column = np.nonzero(Q)
        places = (cell, offsets[self.orbit_of_cell[cell]] + column)
        values = sparse.csr_array((Q[cell, column] / self.roots[cell], places), (len(Q), ranks.sum()))
        return Module(self.cells, values, copies, math.sqrt(copies) * split)

    def _span(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the module's basis and its dimension on each orbit of points. Those parts share their columns."""
        products = np.zeros((len(u), self.lengths.max()))
        scales = np.sqrt(self.algebra.label_sizes[self.label[self.inward]])
        products[self.cell[self.inward], self.inward_numbers] = self.inward_action @ u / scales
        least = RANK_TOLERANCE * np.abs(products).max()
        Q = np.zeros(products.shape)
        ranks = np.zeros(len(self.lengths), dtype=np.intp)
        for length in np.unique(self.lengths):
            orbits = np.flatnonzero(self.lengths == length)
            cells = self.starts[orbits, None] + np.arange(length)
            rest = products[cells, :length]
            # This is Gram-Schmidt with pivoting, on all orbits of one length at once.
            for column in range(length):
                norms = np.linalg.norm(rest, axis=1)
                longest = norms.max(axis=1)
                is_new = longest > least
                if not is_new.any():
                    break
                q = (
                    rest[np.arange(len(orbits)), :, norms.argmax(axis=1)]
                    * (is_new / np.maximum(longest, least))[:, None]
                )
                rest -= q[:, :, None] * (q[:, None, :] @ rest)
                Q[cells, column] = q
                ranks[orbits] += is_new
        return Q[:, : ranks.max()], ranks

    def _split(self, Q: np.ndarray, ranks: np.ndarray, offsets: np.ndarray) -> sparse.csr_array:
        """Return the map from the coordinates of Y to Q'YQ, packed."""
        algebra = self.algebra
        order = int(ranks.sum())
        products = self.action @ Q
        rows, columns, values = [], [], []
        for column in range(Q.shape[1]):
            by_label = sparse.csr_array((Q[self.cell, column], np.arange(len(self.cell)), self.label_starts))
            entries = by_label @ products
            label, other = np.nonzero(entries)
            i = offsets[self.row_orbit[label]] + column
            j = offsets[self.column_orbit[label]] + other
            coordinate = algebra.coordinate[label]
            value = entries[label, other] * np.where(i == j, 1.0, math.sqrt(2)) / np.sqrt(algebra.sizes[coordinate])
            kept = (i <= j) & (np.abs(value) > NEGLIGIBLE)
            rows.append((i * order - i * (i + 1) // 2 + j)[kept])
            columns.append(coordinate[kept])
            values.append(value[kept])
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), places), (order * (order + 1) // 2, len(algebra.sizes)))
