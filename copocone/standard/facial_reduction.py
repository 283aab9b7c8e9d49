"""Facial reduction in floats: the search for combinations of the constraints that expose a face of the cone.

If W = sum y_i A_i is a PSD matrix P plus a nonnegative matrix N, and the right-hand sides combine to 0, then every
feasible X has PX = 0, and is 0 wherever N is positive (Borwein and Wolkowicz, 1981). On that face, further combinations
may do the same. This module only proposes such steps: `checks.faces` proves each, or charges for its residual.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flint import fmpq
from scipy import linalg, sparse

from copocone.exact.rational import exactly, simplest
from copocone.runtime.clock import OutOfTime
from copocone.runtime.sparse_rows import reduce_rows, scale_rows, without_columns
from copocone.standard.complementary import Intersection, Subspace, admissible_weights, most_interior
from copocone.standard.unmixing import NEGLIGIBLE_ENTRY, Unmixed, unmixed

MOST_ROUNDS = 4
# The guess at an interior point is I plus this multiple of E. It counts if it stays this far inside.
OFF_DIAGONAL = 0.5
INTERIOR = 1e-3
# The search is cubic in the constraints, and holds a dense matrix for each. Past these, it takes only single rows.
MOST_GENERATORS = 1500
MOST_ENTRIES = 6e7
# Up to this many entries get a generator each: the known zeros, or at last all, for a sum that is PSD only with them.
MOST_FREE_ENTRIES = 250
# An entry of a unit normal below this is 0, and normals this close to the span of others depend on them.
NEGLIGIBLE_NORMAL = 1e-9
# The weights of an exact step are sought among fractions with at most this denominator, and keep this many bits.
LARGEST_DENOMINATOR = 10**5
FRACTION_ERROR = 1e-11
BITS = 24


@dataclass(frozen=True, eq=False)
class Span:
    """Every feasible X has <W, X> <= 0 for W = sum y_i matrices[i], if y'sides = 0 and each signs[i] y_i >= 0.

    Each row of `matrices` is symmetric, of order n, and flattened. If y misses its sides by a little, <W, X> is at
    most that. `exact` gives `matrices.data` and `sides` in fractions.
    """

    n: int
    matrices: sparse.csr_array
    sides: np.ndarray
    signs: np.ndarray
    exact: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


@dataclass(frozen=True, eq=False)
class Exposure:
    """One step. On the face so far, W(y) = root' root + N. N is positive on `zeros`, and else 0 or on a known zero.

    If there is a root, N is `entries`. `fractions` proposes y and those entries for an exact proof. A step with a
    `combination` has no y: that is a nonnegative combination of the normals so far, whose variables must all be 0.
    """

    y: np.ndarray
    root: np.ndarray
    entries: np.ndarray
    zeros: np.ndarray
    fractions: Callable[[], tuple[np.ndarray, np.ndarray] | None] | None = None
    combination: np.ndarray | None = None


def exposures(span: Span, check: Callable[[], None]) -> list[Exposure]:
    """The steps of a facial reduction. There are none if some feasible X is positive and definite.

    If `check` finds the time used up, the steps so far are returned.
    """
    if len(span.sides) == 1 and span.sides.any():
        return []
    search = _Search(span, check)
    search.by_single_rows()
    if len(span.sides) <= MOST_GENERATORS and not search.steps:
        if search.sees_interior():
            return []
        search.unmix()
    with suppress(OutOfTime):
        _search_in_rounds(search)
    return search.steps


def _search_in_rounds(search: _Search) -> None:
    for _ in range(MOST_ROUNDS):
        count = len(search.steps)
        search.by_nonnegative_sum()
        search.by_semidefinite_sum(search.open_zeros())
        search.by_normals()
        if len(search.steps) == count:
            search.by_mixed_sum()
        if len(search.steps) == count:
            break


@dataclass(eq=False)
class _Search:
    span: Span
    check: Callable[[], None]
    steps: list[Exposure] = field(default_factory=list)

    def __post_init__(self) -> None:
        n, matrices = self.span.n, self.span.matrices
        self.zeros = np.zeros((n, n), dtype=bool)
        self.normals = np.zeros((0, n))
        self.basis = np.eye(n)
        lengths = np.sqrt(reduce_rows(np.add, matrices.data**2, matrices))
        #: The generators are the span's rows times these powers of two, and then perhaps unmixed.
        self.factors = np.ldexp(1.0, -np.frexp(lengths)[1])
        self.matrices = scale_rows(self.factors, matrices)
        self.sides = self.span.sides * self.factors[:, None]
        self.unmixed: Unmixed | None = None

    def sees_interior(self) -> bool:
        """Whether a matrix near I + E is positive, definite and orthogonal to every W. Then there is no face."""
        n, count = self.span.n, len(self.factors)
        space = Subspace(n, self.matrices, sparse.csr_array((count, 0)), self.sides)
        X = np.eye(n) + OFF_DIAGONAL
        X -= space.projection(X)
        return bool(X.min() > INTERIOR and not linalg.lapack.dpotrf(X - INTERIOR * np.eye(n))[1])

    def unmix(self) -> None:
        if self.matrices.shape[0] * self.matrices.shape[1] > MOST_ENTRIES:
            return
        # The sides must not decide the pivots, since they may be of any size.
        self.unmixed = unmixed(self.matrices, np.flatnonzero(self.span.signs == 0))
        if self.unmixed is not None:
            sides = self.unmixed.mixing @ self.sides
            self.matrices = self.unmixed.table
            self.sides = np.where(np.abs(sides) > NEGLIGIBLE_ENTRY * np.abs(sides).max(axis=0), sides, 0)

    def _weights(self, weights: np.ndarray) -> np.ndarray:
        """The y of the span for weights of the generators."""
        return (weights if self.unmixed is None else weights @ self.unmixed.mixing) * self.factors

    def _exact_weights(self, weights: np.ndarray) -> np.ndarray:
        factors = exactly(self.factors)
        if self.unmixed is not None:
            assert self.span.exact is not None
            rows, given = self.unmixed.rows, self.span.matrices
            numbers = sparse.csr_array((np.arange(1, given.nnz + 1), given.indices, given.indptr), given.shape)
            values = np.array([fmpq(0), *self.span.exact()[0]])
            block = values[numbers[rows][:, self.unmixed.pivots].toarray()] * factors[rows, None]
            weights = self.unmixed.exact_weights(weights, block)
        return weights * factors

    def _add(self, step: Exposure) -> None:
        self.steps.append(step)
        zeros = self.zeros | step.zeros
        empty = zeros.diagonal()
        self.zeros = zeros | empty | empty[:, None]
        roots = step.root / np.linalg.norm(step.root, axis=1, keepdims=True)
        if len(roots) or empty.any():
            stacked = np.vstack([self.normals, roots, np.eye(len(empty))[empty]])
            _, values, directions = linalg.svd(stacked, lapack_driver="gesvd")
            rank = int((values > NEGLIGIBLE_NORMAL).sum())
            self.normals, self.basis = directions[:rank], directions[rank:].T

    def _masked(self) -> sparse.csr_array:
        """The matrices without their entries where X is known to be 0."""
        return without_columns(self.matrices, self.zeros.ravel())

    def by_single_rows(self) -> None:
        """Take the rows of one sign with the side 0 at once. There may be too many for a dense solve."""
        span, n = self.span, self.span.n
        least, most = (reduce_rows(extreme, span.matrices.data, span.matrices) for extreme in (np.minimum, np.maximum))
        y = 1.0 * (least > 0) - (most < 0)
        y = y * ~span.sides.any(axis=1) * (y * span.signs >= 0) * self.factors
        if y.any():
            entries = np.zeros((n, n))
            zeros = (y @ span.matrices).reshape(n, n) > 0
            self._add(Exposure(y, np.zeros((0, n)), entries, zeros))

    def by_nonnegative_sum(self) -> None:
        n, masked = self.span.n, self._masked()
        rows = self._rows_in_use(masked)
        i, j = np.divmod(np.unique(masked.indices), n)
        i, j = i[i <= j], j[i <= j]
        if not 0 < len(rows) <= MOST_GENERATORS or not len(i):
            return
        vectors = sparse.hstack([masked[rows][:, i * n + j], self._slacks(rows)], format="csr")
        space = Subspace(0, sparse.csr_array((len(rows), 0)), vectors, self.sides[rows])
        found = most_interior(space, self.check)
        if found is not None and (new := found.support[: len(i)]).any():
            zeros = np.zeros((n, n), dtype=bool)
            zeros[i[new], j[new]] = zeros[j[new], i[new]] = True
            self._add(self._exposure(space, found, rows, np.zeros((0, 2), dtype=int), np.zeros((0, n)), zeros))

    def open_zeros(self) -> np.ndarray:
        """The known zeros between variables that need not vanish, if they are few."""
        alive = ~self.zeros.diagonal()
        places = np.argwhere(np.triu(self.zeros & np.outer(alive, alive)))
        return places if len(places) <= MOST_FREE_ENTRIES else places[:0]

    def by_mixed_sum(self) -> None:
        """Seek a sum that is neither PSD nor nonnegative, with a generator for each entry of a small matrix."""
        alive = ~self.zeros.diagonal()
        places = np.argwhere(np.triu(np.outer(alive, alive), 1))
        if 0 < len(places) <= MOST_FREE_ENTRIES:
            self.by_semidefinite_sum(places)

    def by_semidefinite_sum(self, places: np.ndarray) -> None:
        """The entries at `places` may be taken off W: any amount where X is known to be 0, and else a positive one."""
        n, order = self.span.n, self.basis.shape[1]
        is_free = self.zeros[tuple(places.T)]
        # Where every zero has a generator, a row that holds nothing else adds nothing.
        rows = self._rows_in_use(self._masked() if is_free.any() else self.matrices)
        count = len(rows) + len(places)
        if not order or not len(rows) or count > MOST_GENERATORS or count * n * n > MOST_ENTRIES:
            return
        matrices = sparse.vstack([self.matrices[rows], -_unit_matrices(places, n)], format="csr")
        if order < n:
            restricted = self.basis.T @ matrices.toarray().reshape(count, n, n) @ self.basis
            matrices = sparse.csr_array(restricted.reshape(count, -1))
        signed = sparse.eye_array(len(places), format="csr")[:, ~is_free]
        vectors = sparse.block_diag([self._slacks(rows), signed], format="csr")
        space = Subspace(order, matrices, vectors, np.pad(self.sides[rows], ((0, len(places)), (0, 0))))
        if (found := most_interior(space, self.check)) is None:
            return
        zeros = np.zeros((n, n), dtype=bool)
        i, j = places[~is_free][found.support[len(found.support) - signed.shape[1] :]].T
        zeros[i, j] = zeros[j, i] = True
        if len(found.root) or zeros.any():
            self._add(self._exposure(space, found, rows, places, found.root @ self.basis.T, zeros))

    def by_normals(self) -> None:
        """The variables of a nonnegative combination of the normals are all 0."""
        n, alive = self.span.n, np.flatnonzero(~self.zeros.diagonal())
        if len(self.normals) <= n - len(alive):
            return
        count = len(self.normals)
        vectors = np.where(np.abs(self.normals) > NEGLIGIBLE_NORMAL**1.5, self.normals, 0)[:, alive]
        space = Subspace(0, sparse.csr_array((count, 0)), sparse.csr_array(vectors), np.zeros((count, 0)))
        if (found := most_interior(space, self.check)) is not None:
            combination = np.bincount(alive, (found.y @ vectors) * found.support, minlength=n)
            empty = Exposure(0 * self.factors, np.zeros((0, n)), np.zeros((n, n)), np.diag(combination > 0))
            self._add(replace(empty, combination=combination))

    def _rows_in_use(self, matrices: sparse.csr_array) -> np.ndarray:
        return np.flatnonzero((np.diff(matrices.indptr) > 0) | self.sides.any(axis=1))

    def _slacks(self, rows: np.ndarray) -> sparse.csr_array:
        """A column for each weight that has a sign."""
        signs = self.span.signs[rows]
        return sparse.diags_array(1.0 * signs, format="csr")[:, signs != 0]

    def _exposure(
        self,
        space: Subspace,
        found: Intersection,
        rows: np.ndarray,
        places: np.ndarray,
        root: np.ndarray,
        zeros: np.ndarray,
    ) -> Exposure:
        def parts(weights: np.ndarray, zero: Any) -> tuple[np.ndarray, np.ndarray]:
            """The weights of the generators, and the entries."""
            own, entries = np.full(len(self.factors), zero), np.full(zeros.shape, zero)
            own[rows] = weights[: len(rows)]
            i, j = places.T
            entries[i, j] = entries[j, i] = weights[len(rows) :]
            return own, entries

        def fractions() -> tuple[np.ndarray, np.ndarray] | None:
            if (weights := _in_fractions(admissible_weights(space, found), found.y)) is None:
                return None
            own, entries = parts(weights, fmpq(0))
            return self._exact_weights(own), entries

        own, entries = parts(found.y, 0.0)
        y = self._weights(own)
        return Exposure(np.where(y * self.span.signs < 0, 0, y), root, entries, zeros, fractions)


def _unit_matrices(places: np.ndarray, n: int) -> sparse.csr_array:
    i, j = places.T
    owners = np.tile(np.arange(len(places)), 2)
    return sparse.csr_array((np.ones(len(owners)), (owners, np.append(i * n + j, j * n + i))), (len(places), n * n))


def _in_fractions(basis: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """A point next to y in the span of the columns, if that span has an echelon basis of small fractions."""
    if not basis.shape[1]:
        return None
    free = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    echelon = np.linalg.solve(basis[free].T, basis.T).T
    values, places = np.unique(echelon.round(13), return_inverse=True)
    fractions = np.empty(len(values), dtype=object)
    for k, value in enumerate(values.tolist()):
        fractions[k] = simplest(value, LARGEST_DENOMINATOR) if abs(value) > FRACTION_ERROR else fmpq(0)
        if abs(float(fractions[k]) - value) > FRACTION_ERROR:
            return None
    return fractions[places].reshape(echelon.shape) @ exactly(np.round(y[free] / np.abs(y).max() * 2**BITS))
