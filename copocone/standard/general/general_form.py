"""The general form: free variables, ordinary cones, and any number of copositive or completely positive matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from copocone.contract.blocks import triangle
from copocone.contract.domain import Domain
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, Segment, order_of, row_kinds
from copocone.standard.scaling import power_of_two

#: The rows (a, b, x) with |x|^2 <= ab, which become a Lorentz cone once they are scaled.
ROTATED = 4
# Data whose entries are all within this power of two of 1, but for a few, keeps its units.
HARMLESS_EXPONENT = 6
# A product of three factors must not overflow.
WIDEST_EXPONENT = 150


@dataclass(frozen=True, eq=False)
class ConeConstraint:
    """A symmetric matrix of order n that must be copositive, or else completely positive, over a domain.

    Its entries, all n * n of them, are the rows of the form from `start` on.
    """

    start: int
    n: int
    copositive: bool
    domain: Domain | None = None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.n**2)


@dataclass(frozen=True, eq=False)
class GeneralForm:
    """min c'z + constant, where the first rows of Az + b lie in the ordinary cones, and the rest in `constraints`."""

    c: np.ndarray
    constant: float
    A: sparse.csr_array
    b: np.ndarray
    segments: Sequence[Segment]
    constraints: Sequence[ConeConstraint]
    integer: np.ndarray

    @cached_property
    def kinds(self) -> np.ndarray:
        """The kind of each ordinary row."""
        return row_kinds(self.segments)

    @property
    def has_copositive(self) -> bool:
        return any(constraint.copositive for constraint in self.constraints)

    @property
    def ordinary(self) -> slice:
        return slice(0, len(self.kinds))

    @cached_property
    def filled(self) -> np.ndarray:
        """The rows that are not identically 0."""
        return (np.diff(self.A.indptr) > 0) | (self.b != 0)

    def rearranged(self, ordinary: Sequence[tuple[int, np.ndarray]], constraints: Sequence[np.ndarray]) -> GeneralForm:
        """The form with these rows as its segments, and these square arrays of rows as its cone constraints."""
        rows = np.concatenate([np.zeros(0, dtype=int), *(rows for _, rows in ordinary), *map(np.ravel, constraints)])
        starts = np.cumsum([sum(len(rows) for _, rows in ordinary), *(places.size for places in constraints)]).tolist()
        moved = [
            replace(m, start=start, n=len(places))
            for m, start, places in zip(self.constraints, starts, constraints, strict=False)
        ]
        segments = [(kind, len(rows)) for kind, rows in ordinary if len(rows)]
        return replace(self, A=self.A[rows], b=self.b[rows], segments=segments, constraints=moved)

    def segment_rows(self) -> list[tuple[int, np.ndarray]]:
        starts = np.cumsum([0, *(length for _, length in self.segments)])
        return [(kind, start + np.arange(n)) for (kind, n), start in zip(self.segments, starts, strict=False)]


def peeled(form: GeneralForm) -> tuple[GeneralForm, np.ndarray]:
    """Take out of each constraint the variables that only ask for signs, and give the old place of each new row.

    A copositive matrix with a zero on its diagonal has no negative entry in that row, and a completely positive one
    has zeros there. Such a matrix has no interior point. A variable that meets no other stands alone.
    """
    ordinary, constraints = form.segment_rows(), []
    for constraint in form.constraints:
        places = constraint.start + np.arange(constraint.n**2).reshape(constraint.n, -1)
        filled = form.filled[places]
        hollow = ~filled.diagonal()
        alone = hollow | (filled[:, ~hollow].sum(axis=1) == 1)
        if constraint.domain is None and alone.any():
            crossing = places[np.triu(filled & (hollow[:, None] | hollow), 1)]
            ordinary += [
                (LINEAR if constraint.copositive else ZERO, crossing),
                (LINEAR, places.diagonal()[alone & ~hollow]),
            ]
            places = places[np.ix_(~alone, ~alone)]
        constraints.append(places)
    origins = np.concatenate([np.zeros(0, dtype=int), *(rows for _, rows in ordinary), *map(np.ravel, constraints)])
    return form.rearranged(ordinary, constraints), origins


@dataclass(frozen=True, eq=False)
class Balance:
    """Powers of two: each row is multiplied by `rows`, z is `units` times the new variables, and c is over `cost`."""

    rows: np.ndarray
    units: np.ndarray
    cost: float

    @staticmethod
    def of(form: GeneralForm, *, congruent: bool, movable: np.ndarray) -> Balance:
        """The least squares fit of the logarithms, which is the same in any units of rows and variables.

        A row's factor is the product of two, so that a matrix is scaled by a congruence, if that is allowed.
        """
        entries = sparse.hstack([form.A, sparse.csr_array(form.b[:, None])], format="coo")
        logs, (first, second), count = np.log2(np.abs(entries.data)), _scales_of_rows(form, congruent), len(form.b)
        rows, units = np.ones(count), np.ones(len(form.c))
        if len(logs) and (logs.max() > 2 * HARMLESS_EXPONENT or _is_uneven(entries, logs)):
            columns = np.concatenate([first[entries.row], second[entries.row], count + entries.col])
            weights = np.concatenate([np.ones(2 * len(logs)), 1.0 * np.append(movable, False)[entries.col]])
            places = (np.tile(np.arange(len(logs)), 3), columns)
            incidence = sparse.csr_array((weights, places), (len(logs), count + len(units) + 1))
            lengths = np.sqrt(incidence.multiply(incidence).sum(axis=0)) + 1e-9
            # An entry that is only the noise of a cancellation must not count.
            kept = logs > np.log2(1e-15 * largest_of(entries.row, np.abs(entries.data), count))[entries.row]
            fit = lsqr((incidence / lengths).tocsr()[kept], -logs[kept], atol=1e-6, btol=1e-6)[0] / lengths
            factors = power_of_two(fit, WIDEST_EXPONENT)
            rows, units = factors[first] * factors[second], factors[count:-1]
        return Balance(rows, units, float(np.exp2(np.frexp(np.abs(form.c * units).max(initial=0))[1] - 1)))

    def apply(self, form: GeneralForm) -> GeneralForm:
        """The scaled form, in which a rotated cone has become a plain one."""
        A, b = sparse.csr_array(scale_rows(self.rows, form.A) * self.units), form.b * self.rows
        if len(heads := [rows[0] for kind, rows in form.segment_rows() if kind == ROTATED]):
            turn, a = sparse.eye_array(len(b), format="lil"), np.array(heads)
            turn[a, a] = turn[a, a + 1] = turn[a + 1, a] = 0.5
            turn[a + 1, a + 1] = -0.5
            A, b = sparse.csr_array(turn @ A), turn @ b
        segments = [(LORENTZ if kind == ROTATED else kind, length) for kind, length in form.segments]
        return replace(form, c=form.c * self.units / self.cost, A=A, b=b, segments=segments)


def largest_of(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.full(count, np.finfo(float).tiny * 1e20)
    np.maximum.at(largest, groups, values)
    return largest


def _is_uneven(entries: sparse.coo_array, logs: np.ndarray) -> bool:
    """Whether some variable, or the constants, or most of the entries, are far from the size 1."""
    columns = np.log2(largest_of(entries.col, np.abs(entries.data), entries.shape[1]))[np.unique(entries.col)]
    return max(np.abs(columns).max(), np.quantile(np.abs(logs), 0.9)) > HARMLESS_EXPONENT


def _scales_of_rows(form: GeneralForm, congruent: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the two rows that stand for its factors."""
    first, second = np.tile(np.arange(len(form.b)), (2, 1))
    for kind, rows in form.segment_rows():
        if kind == LORENTZ:
            first[rows] = second[rows] = rows[0]
        elif kind == ROTATED:
            first[rows[2:]], second[rows[2:]] = rows[:2]
        elif kind == SEMIDEFINITE:
            order = order_of(len(rows))
            first[rows], second[rows] = rows[0] + np.array(np.divmod(triangle(order).upper, order))
    for constraint in form.constraints:
        places = np.array(np.divmod(np.arange(constraint.n**2), constraint.n or 1))
        first[constraint.rows], second[constraint.rows] = constraint.start + places * (
            congruent and constraint.domain is None
        )
    return first, second
